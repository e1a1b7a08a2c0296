"""The uplinks that tasks met: counts of SINR and of rate in fixed bins, over an even sample of the tasks."""

import math
from itertools import count

import numpy as np

from mecnet.arrays import Floats, Ints
from mecnet.emulation.records import CLOUD, EDGE, Records
from mecnet.scenario.model import Scenario

CURVES = ("snr", "sinr", "rate_alone", "rate")
"""Of all tasks, and of uploads; then of uploads with the band to themselves, and as they really went."""
# Bins are a tenth of a decibel wide, of a SINR or of a rate in bit/s, from -100 dB to 140 dB.
_PER_DECADE, _LOWEST, _BINS = 100, -1000, 2400
_SAMPLE = 100_000
_SAMPLE_EACH = 500


def _bins(values: Floats) -> Ints:
    with np.errstate(divide="ignore"):
        bins: Ints = np.clip(np.log10(values) * _PER_DECADE - _LOWEST, 0, _BINS - 1).astype(np.int64)
    return bins


class Links:
    """`sampled` tasks, of which `uncovered` had no link. All its sums are whole numbers."""

    def __init__(self, scenario: Scenario) -> None:
        self._warmup, self._passed, devices = scenario.warmup, 0, len(scenario.layout.home)
        wanted = max(_SAMPLE / scenario.replications, _SAMPLE_EACH)
        least = max(int(min(scenario.expected_tasks() / wanted, 1e6)), 1)
        # A step that shares no factor with the number of devices meets each of them, also in rounds.
        self._step = next(step for step in count(least) if math.gcd(step, devices) == 1 or not devices)
        self._counts = np.zeros((len(CURVES), _BINS), np.int64)
        self._rises = np.zeros((2, len(scenario.layout.names)), np.int64)
        self.sampled = self.uncovered = 0

    def add(self, records: Records) -> None:
        rows = np.arange(-self._passed % self._step, len(records), self._step)
        self._passed += len(records)
        rows = rows[records.arrival[rows] >= self._warmup]
        status, bits, alone = records.status[rows], records.input[rows], records.upload_time[rows]
        snr, sinr = records.snr[rows], records.sinr[rows]
        self.sampled += len(rows)
        self.uncovered += int(np.isinf(alone).sum())
        sent = ((status == EDGE) | (status == CLOUD)) & (alone > 0) & (bits > 0)
        # Interference is worst for the uploads that it makes miss their deadline, so they count too.
        heard = (sent & (snr > 0)) | (sinr < snr)
        clear, noisy, bits, alone = _bins(snr), _bins(sinr[heard]), bits[sent], alone[sent]
        waited = alone + records.channel_wait[rows[sent]]
        curves = (clear[snr > 0], noisy, _bins(bits / alone), _bins(bits / waited))
        for counts, bins in zip(self._counts, curves, strict=True):
            counts += np.bincount(bins, minlength=_BINS)
        for sums, weights in zip(self._rises, (None, clear[heard] - noisy), strict=True):
            sums += np.bincount(records.station[rows[heard]], weights, len(sums)).astype(np.int64)

    def end_replication(self) -> None:
        self._passed = 0

    def absorb(self, other: "Links") -> None:
        self._counts += other._counts
        self._rises += other._rises
        self.sampled += other.sampled
        self.uncovered += other.uncovered

    def quantiles(self, levels: Floats) -> dict[str, Floats]:
        """Of each curve that has a sample: linear, and in bit/s."""
        return {
            name: 10 ** ((counts.cumsum().searchsorted(levels * counts.sum()) + 0.5 + _LOWEST) / _PER_DECADE)
            for name, counts in zip(CURVES, self._counts, strict=True)
            if counts.any()
        }

    def share_below(self, sinr: float) -> float:
        """Of the uploads, those whose mean SINR was below this linear one."""
        counts = self._counts[CURVES.index("sinr")]
        return float(counts[: _bins(np.array([sinr]))[0]].sum() / max(counts.sum(), 1))

    @property
    def mean_rise(self) -> float:
        """The decibels that interference took from an upload, on average over all stations."""
        return float(np.average(self.rise, weights=self._rises[0])) if self._rises[0].any() else 0.0

    @property
    def rise(self) -> Floats:
        """By station, the mean decibels that interference took from its uploads; 0 without any."""
        rise: Floats = 10 * self._rises[1] / (_PER_DECADE * np.maximum(self._rises[0], 1))
        return rise
