"""Estimates how a stream's empty start and its end bias the time spent on shared bands, links and the
cloud."""

from collections.abc import Iterator

import numpy as np

from mecnet.analysis.measure.traffic import Routes
from mecnet.arrays import Floats, Ints
from mecnet.model.records import CLOUD, Records
from mecnet.model.setup import Setup
from mecnet.scenario.destinations import destinations_of
from mecnet.scenario.model import Scenario

_TIME, _ALONE, _PAST_END, _PAST_WARMUP, _SUMS = range(5)
_STAGES = 4


class SharedStages:
    """The stages other than a station's CPU in which later tasks can slow a task down: a shared uplink or
    downlink, backhaul links, and a cloud with limited cores."""

    def __init__(self, setup: Setup) -> None:
        model, self._scenario = setup.model, setup.scenario
        self._bands, self._cloud = (model.uplink_sharing, model.shared_downlink), model.cloud
        self._routes = Routes(setup.scenario) if model.forwards else None
        self.any = not model.arrivals.rounds and bool(any(self._bands) or self._routes)

    def times(self, records: Records, rows: Ints) -> Iterator[tuple[Floats, Floats]]:
        """Yields two arrays for each shared stage (a band, the backhaul or the cloud): the seconds that the
        tasks in `rows` spent in the stage, and the seconds that they would have spent there with no other
        task present."""
        cloud = self._cloud
        if self._bands[0]:
            alone = records.upload_time[rows]
            yield alone + records.channel_wait[rows], alone
        if self._bands[1]:
            yield records.download_time[rows], records.download_alone[rows]
        if self._routes and (routes := destinations_of(self._scenario)).capacity.size:
            route, bits = self._routes.of(records, rows), records.input[rows] + records.output[rows]
            yield records.transfer_time[rows], 2 * routes.delay[route] + bits / routes.rate[route]
        if cloud and cloud.cores:
            there = records.status[rows] == CLOUD
            yield records.edge_delay[rows] * there, records.workload[rows] / cloud.cpu * there


class Ends:
    """Estimates how the start and the end of a stream bias the time that tasks spend in each shared band,
    backhaul or cloud. It sums the time spent there after the run's end, when no new tasks compete, and the
    time that tasks were spared because the run started with empty queues."""

    def __init__(self, scenario: Scenario) -> None:
        self._warmup, self._end = scenario.window
        self._span = scenario.duration - scenario.warmup
        self._current, self._sums = np.zeros((2, _STAGES, _SUMS))

    def add(self, stages: SharedStages, records: Records) -> None:
        rows = np.flatnonzero(records.served & (records.arrival >= self._warmup))
        delay = records.delay[rows]
        beyond = records.arrival[rows] + delay - self._end
        last, long = np.flatnonzero(beyond > 0), np.flatnonzero(delay > self._warmup)
        outlasts = np.minimum(delay[long], self._end) - self._warmup
        for sums, (time, alone) in zip(self._current, stages.times(records, rows), strict=False):
            past_end = np.minimum(beyond[last], time[last]).sum()
            sums += time.sum(), alone.sum(), past_end, (time[long] * outlasts).sum()

    def end_replication(self) -> None:
        self._sums += self._current
        self._current[:] = 0

    def absorb(self, other: "Ends") -> None:
        self._sums += other._sums

    @property
    def times(self) -> Floats:
        """A row for each shared band, backhaul or cloud, with two totals in seconds: the time that tasks
        spent there, and the time that they would have spent with no other task present. Unused rows are 0."""
        return self._sums[:, [_TIME, _ALONE]]

    def effects(self) -> tuple[float, float]:
        """Returns two relative biases of the mean time spent in a shared stage (a band, the backhaul or the
        cloud): the bias because the run starts with empty queues, and the bias because arrivals stop at its
        end. Each is the largest over the stages."""
        sums = self._sums[self._sums[:, _TIME] > 0]
        time, alone, past_end, past_warmup = sums.T
        contention = np.maximum(1 - alone / time, 0)
        start, end = contention * past_warmup / (self._span * time), contention * past_end / time
        return float(start.max(initial=0.0)), float(end.max(initial=0.0))
