"""Histograms of the SNR, SINR and rate of tasks' uplinks, over an evenly spaced sample of the tasks."""

import math
from itertools import count

import numpy as np

from mecnet.arrays import Floats, Ints
from mecnet.compiled import compiled
from mecnet.model.records import CLOUD, EDGE, Records
from mecnet.model.setup import Setup

CURVES = ("snr", "sinr", "rate_alone", "rate")
"""The histograms that are kept: all tasks' SNR, uploads' SINR, the rate that each upload would have had alone
on the band, and the rate that it got."""
# The bins are 0.1 dB wide and run from -100 dB to 140 dB. A rate is binned as 10·log10 of its bit/s.
_PER_DECADE, _LOWEST, _BINS = 100, -1000, 2400
# The histograms sample about `_SAMPLE` tasks of a run, and at least `_SAMPLE_EACH` of each replication.
_SAMPLE = 100_000
_SAMPLE_EACH = 500


@compiled
def _bin(value: float) -> int:
    return int(min(max(math.log10(value) * _PER_DECADE - _LOWEST, 0), _BINS - 1)) if value > 0 else 0


@compiled
def _add(
    counts: Ints, rises: Ints, rows: tuple[int, int, int], status: Ints, station: Ints, bits: Floats,
    upload_time: Floats, channel_wait: Floats, snr: Floats, sinr: Floats,
) -> None:  # fmt: skip
    """Adds the tasks in `range(*rows)` to `counts`, which has a histogram for each of `CURVES`. For each
    station, `rises[0]` counts the uploads, and `rises[1]` sums their SNR less their SINR, in tenths of a
    decibel."""
    for row in range(rows[0], rows[1], rows[2]):
        alone, clear = upload_time[row], _bin(snr[row])
        sent = status[row] in (EDGE, CLOUD) and alone > 0 and bits[row] > 0
        counts[0, clear] += snr[row] > 0
        # Uploads that were dropped count too, since interference is worst for those that it made late.
        if (sent and snr[row] > 0) or sinr[row] < snr[row]:
            noisy = clear if sinr[row] == snr[row] else _bin(sinr[row])
            counts[1, noisy] += 1
            rises[0, station[row]] += 1
            rises[1, station[row]] += clear - noisy
        if sent:
            rate = _bin(bits[row] / alone)
            counts[2, rate] += 1
            counts[3, _bin(bits[row] / (alone + channel_wait[row])) if channel_wait[row] else rate] += 1


class Links:
    """Histograms of the uplinks' SINR and rate.

    `tasks` counts the tasks that arose after the warm-up, and `uncovered` those of them that had no link.
    With interference the histograms take every task and not a sample, since warnings quote shares of the
    uploads.
    """

    def __init__(self, setup: Setup) -> None:
        scenario = setup.scenario
        self._warmup, self._passed, devices = scenario.warmup, 0, len(scenario.layout.home)
        wanted = max(_SAMPLE / scenario.replications, _SAMPLE_EACH)
        least = 1 if setup.model.interference else max(int(min(scenario.expected_tasks() / wanted, 1e6)), 1)
        # A step that is coprime to the number of devices samples every device, even in rounds.
        self._step = next(step for step in count(least) if math.gcd(step, devices) == 1 or not devices)
        self._counts = np.zeros((len(CURVES), _BINS), np.int64)
        self._rises = np.zeros((2, len(scenario.layout.names)), np.int64)
        self.tasks = self.uncovered = 0

    def _count(self, counts: Ints, rises: Ints, records: Records, rows: tuple[int, int, int]) -> None:
        _add(
            counts, rises, rows, records.status, records.station, records.input,
            records.upload_time, records.channel_wait, records.snr, records.sinr,
        )  # fmt: skip

    def add(self, records: Records, runs: Records | None) -> None:
        """Adds a block of tasks. Under a user's protocol, the SNR is counted over the tasks, and the SINR and
        rate over all their `runs`."""
        early = int(records.arrival.searchsorted(self._warmup)) if self._warmup else 0
        rows = early + (-self._passed - early) % self._step, len(records), self._step
        self._passed += len(records)
        self.tasks += len(records) - early
        self.uncovered += int(np.count_nonzero(records.upload_time[early:] == math.inf))
        if runs is None:
            self._count(self._counts, self._rises, records, rows)
            return
        of_tasks, of_runs = np.zeros((2, *self._counts.shape), np.int64)
        self._count(of_tasks, np.zeros_like(self._rises), records, rows)
        self._count(of_runs, self._rises, runs, (int(runs.arrival.searchsorted(self._warmup)), len(runs), 1))
        self._counts += np.vstack([of_tasks[:1], of_runs[1:]])

    def end_replication(self) -> None:
        self._passed = 0

    def absorb(self, other: "Links") -> None:
        self._counts += other._counts
        self._rises += other._rises
        self.tasks += other.tasks
        self.uncovered += other.uncovered

    def quantiles(self, levels: Floats) -> dict[str, Floats]:
        """Returns the quantiles at `levels` of the uplinks' SNR and SINR, as linear ratios, and of their rate
        in bit/s. A quantity with no sample is left out."""
        return {
            name: 10 ** ((counts.cumsum().searchsorted(levels * counts.sum()) + 0.5 + _LOWEST) / _PER_DECADE)
            for name, counts in zip(CURVES, self._counts, strict=True)
            if counts.any()
        }

    def share_below(self, sinr: float) -> float:
        """Returns the share of uploads whose mean SINR was below `sinr`, a linear ratio."""
        counts = self._counts[CURVES.index("sinr")]
        return float(counts[: _bin(sinr)].sum() / max(counts.sum(), 1))

    @property
    def mean_rise(self) -> float:
        """The mean of SNR less SINR, in dB, over the uploads of all stations: their loss to interference."""
        return float(np.average(self.rise, weights=self._rises[0])) if self._rises[0].any() else 0.0

    @property
    def rise(self) -> Floats:
        """For each station, the mean of SNR less SINR over its uploads, in dB. It is 0 if there were no
        uploads."""
        rise: Floats = 10 * self._rises[1] / (_PER_DECADE * np.maximum(self._rises[0], 1))
        return rise
