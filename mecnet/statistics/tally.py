"""The running statistics of a run: sums, histograms and time series, in memory that does not grow with it."""

import math

import numpy as np

from mecnet.arrays import Floats, Ints
from mecnet.emulation.records import Records
from mecnet.emulation.setup import Journal
from mecnet.scenario.model import Scenario
from mecnet.statistics import accumulate as a

RATIOS = {
    "offload_probability": (a.OFFLOADED, a.TASKS),
    "edge_delay": (a.EDGE_DELAY, a.OFFLOADED),
    "delay": (a.DELAY, a.TASKS),
    "missed": (a.MISSED, a.TASKS),
    "cost": (a.COST, a.TASKS),
    "local_time": (a.LOCAL_TIME, a.TASKS),
    "saving": (a.SAVING, a.TASKS),
    "uploading": (a.UPLOADING, a.TASKS),
    "computing": (a.COMPUTING, a.TASKS),
    "all_computing": (a.ALL_COMPUTING, a.TASKS),
    "profit": (a.PROFIT, a.UNITS),
    "throughput": (a.DONE, a.SPAN),
    "utilisation": (a.WORK_DONE, a.CAPACITY),
}
_RATIO_NUMBERS = {name: number for number, name in enumerate(RATIOS)}
TIME_BINS = 120


def mean_cpu(scenario: Scenario, start: float, end: float) -> Floats:
    """Each station's CPU frequency, averaged over a stretch of time."""
    layout = scenario.layout
    now, mean = layout.cpu.copy(), layout.cpu.copy()
    for change in scenario.changes:
        if change.what == "cpu" and change.at < end:
            which = slice(None) if change.station is None else layout.names.index(change.station)
            mean[which] += (change.value - now[which]) * (end - max(change.at, start)) / (end - start)
            now[which] = change.value
    return mean


class Tally:
    """`peak_load` is each station's highest offered load ρ in any one replication of a stream."""

    def __init__(self, scenario: Scenario) -> None:
        self._scenario, self._rounds = scenario, scenario.process == "rounds"
        self.stations, self.programs = len(scenario.layout.names), len(scenario.catalogue.names)
        self.cells = self.stations * self.programs
        self.whole = self.cells + self.programs + self.stations
        self.peak_load = np.zeros(self.stations)
        self.sums = a.Sums(
            current=np.zeros((self.whole + 1, a.SUMS)),
            moments=np.zeros((self.whole + 1, len(RATIOS), a.MOMENTS)),
            ratios=np.array(list(RATIOS.values())),
            touched=np.zeros(self.cells + 1, np.int64),
            statuses=np.zeros((self.stations, 4), np.int64),
            offloaders=np.zeros(int(scenario.layout.counts.max()) + 1 if self._rounds else 0, np.int64),
            series=np.zeros((TIME_BINS, a.SERIES)),
            page_of=np.zeros(2 * self.cells * a.OCTAVES, np.int32),
            page_keys=np.zeros(64, np.int64),
            pages=np.zeros((64, a.BINS, 2)),
        )

    def program(self, program: int, station: int | None = None) -> int:
        """The group of a program, at one station or at all."""
        return program + (self.cells if station is None else station * self.programs)

    def station(self, station: int | None) -> int:
        return self.whole if station is None else self.cells + self.programs + station

    def moments(self, group: int, ratio: str) -> Floats:
        moments: Floats = self.sums.moments[group, _RATIO_NUMBERS[ratio]]
        return moments

    def count(self, group: int, ratio: str) -> int:
        """The tasks behind a mean."""
        return int(self.moments(group, ratio)[a.N])

    def add(self, records: Records, cost: Floats) -> None:
        """`cost` is what each station paid for its programs. A block of rounds holds whole ones."""
        scenario, r, delay = self._scenario, records, records.delay
        block = a.Block(
            r.round, r.station, r.program, r.status, r.arrival, r.workload, r.local_time, r.upload_time,
            r.device_cpu, r.price, r.edge_delay, delay, r.edge_delay.view(np.int64), delay.view(np.int64),
        )  # fmt: skip
        terms = (scenario.catalogue.deadline, cost, scenario.layout.cpu, *scenario.window)
        pace, row = 0.0 if self._rounds else TIME_BINS / scenario.duration, 0
        while (row := a.add_block(self.sums, block, row, *terms, pace)) < len(records):
            keys, pages = self.sums.page_keys, self.sums.pages
            keys, pages = np.pad(keys, (0, len(keys))), np.pad(pages, ((0, len(pages)), (0, 0), (0, 0)))
            self.sums = self.sums._replace(page_keys=keys, pages=pages)
        if self._rounds:
            a.end_unit(self.sums, cost, scenario.layout.cpu, 0.0)

    def end_replication(self, journal: Journal) -> None:
        if self._rounds:
            return
        scenario, cells = self._scenario, self.sums.current[: self.cells]
        start, span = scenario.warmup, scenario.duration - scenario.warmup
        sent = cells[:, a.WORK_SENT].reshape(self.stations, -1).sum(axis=1)
        self.peak_load = np.maximum(self.peak_load, sent / span / mean_cpu(scenario, start, start + span))
        if scenario.window[1] == math.inf:
            span = max(span, float(cells[:, a.LAST_FINISH].max()), *journal.busy)
        # A stream's utilisation is its CPUs' busy time, which also counts tasks that outlast the window.
        cells[:, a.WORK_DONE] = 0
        self.sums.current[self.station(0) : self.whole, a.WORK_DONE] = scenario.layout.cpu * journal.busy
        a.end_unit(self.sums, np.array(journal.acquisitions), scenario.layout.cpu, span)

    def quantiles(self, levels: Floats, pooled: bool) -> Floats:
        """By cell, or by program if `pooled`; then edge and end-to-end delay; then level. NaN without tasks.

        Each is the mean of the delays in its bin, so within 0.8% of the true one.
        """
        used = self.sums.page_keys[0] + 1
        page, within = np.nonzero(self.sums.pages[:used, :, 0])
        histogram, octave = np.divmod(self.sums.page_keys[page], a.OCTAVES)
        histograms = 2 * (self.programs if pooled else self.cells)
        keys: Ints = ((histogram % histograms) * a.OCTAVES + octave) * a.BINS + within
        keys, merged = np.unique(keys, return_inverse=True)
        counts, totals = (np.bincount(merged, self.sums.pages[page, within, column]) for column in (0, 1))
        sizes = np.bincount(keys // (a.OCTAVES * a.BINS), counts, histograms)
        found, filled = np.full((histograms, len(levels)), np.nan), sizes > 0
        ranks = (
            np.maximum(np.ceil(sizes[filled, None] * levels - 1e-9), 1)
            + (sizes.cumsum() - sizes)[filled, None]
        )
        found[filled] = (totals / counts)[np.searchsorted(counts.cumsum(), ranks)]
        return found.reshape(-1, 2, len(levels))
