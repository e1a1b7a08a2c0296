"""A compiled data plane for simple scenarios, in which a task only uploads and then shares its station's CPU.
It is several times as fast as the general kernel."""

import math
from collections.abc import Iterator
from itertools import chain, pairwise

import numpy as np

from mecnet.arrays import Floats, Ints
from mecnet.engines.clock import Clock
from mecnet.engines.fast import direct_kernel as k
from mecnet.engines.paces import packed
from mecnet.engines.plane import DataPlane
from mecnet.model import rules
from mecnet.model.equipment import Equipment
from mecnet.model.offers import Offers
from mecnet.model.records import Outcomes, Records, no_records
from mecnet.model.setup import Journal
from mecnet.scenario.events import DEMAND
from mecnet.workload.arrivals import Traffic
from mecnet.workload.tasks import Tasks, filled

_NO_OFFER = (math.nan, math.inf, math.inf, 0.0)
_BANDS = {
    rules.THRESHOLD: None,
    rules.ALWAYS: (-math.inf, math.inf, 1.0),
    rules.NEVER: (math.inf, math.inf, 0.0),
}
_UNUSED = (
    "download_time", "overhead", "channel_wait", "transfer_time", "way_there", "wasted_from", "wasted_until",
)  # fmt: skip
_NO_TASKS = no_records()
_NO_ROWS, _NO_HEAPS = np.zeros(0, np.int64), np.zeros((3, 0, 4))


def is_direct(equipment: Equipment) -> bool:
    """Whether `DirectPlane` can run a scenario: tasks can be drawn in advance, and meet only their device, an
    unshared uplink and a processor-sharing CPU that no event changes.

    Only the mechanisms listed here are accepted, so a scenario with a new mechanism uses the general kernel.
    """
    model, scheduler = equipment.model, equipment.scheduler
    changes = model.events.changes if model.events else ()
    conditions = (
        (model.arrivals, not model.arrivals.closed),
        (model.events, all(change.what in DEMAND and change.replan == "none" for change in changes)),
        (model.policy, model.policy.rule in _BANDS),
        (model.mobility, not equipment.handover_matters),
        (model.forwarding, equipment.destinations is None),
        (model.measured_link, not model.device_queues),  # A wait would change how long the upload takes.
        (model.access_delay, not model.device_queues),
        (model.cpu, not (scheduler.ranked or scheduler.static)),
    )
    always = (
        model.unequal_devices, model.uplink, model.device_queues, model.energy_weight, model.installation,
        model.game, model.speedup, model.concurrency,
    )  # fmt: skip
    served = [*always, *(mechanism for mechanism, holds in conditions if holds)]
    return not equipment.stretches and all(mechanism in served for mechanism in model.mechanisms)


def _by_station(station: Ints, rows: Ints, stations: int) -> dict[int, Ints]:
    if stations == 1 or not len(rows):
        return {0: rows}
    ends, ordered = np.zeros(stations + 1, np.int64), np.empty_like(rows)
    k.sort_by_station(station, rows, ends, ordered)
    spans = enumerate(pairwise([0, *ends[:-1].tolist()]))
    return {number: ordered[start:end] for number, (start, end) in spans if start < end}


class DirectPlane(DataPlane):
    """The quicker compiled engine for simple scenarios, in which a task only uploads and then shares its
    station's CPU. `is_direct` says which those are. In them, the stations' processes only install programs,
    and never need a load or any other state of the tasks."""

    def __init__(self, equipment: Equipment, traffic: Traffic, clock: Clock, journal: Journal) -> None:
        super().__init__(equipment, traffic, clock, journal)
        self._band = _BANDS[equipment.model.policy.rule]
        self._terms = np.full((equipment.stations, len(equipment.patience), 4), _NO_OFFER)
        self._states = np.zeros((equipment.stations, k.STATE))
        self._states[:, k.SPEED] = equipment.speed
        self._paces = np.empty((k.PACES, 3))
        self._heaps: dict[int, Floats] = {}
        self._free = np.zeros((len(equipment.scenario.layout.home), 2)) if equipment.device_queues else None

    def publish(self, station: int, offers: Offers, stretch: tuple[float, float], leaving: set[int]) -> None:
        self._terms[station] = _NO_OFFER
        for program, offer in offers.items():
            self._terms[station, program] = (offer.price, *(self._band or (offer.low, offer.high, offer.tie)))

    def _unfinished(self) -> list[int]:
        return [int(sum(counts)) for counts in self._states[:, k.RUNNING :].tolist()]

    def _serve(
        self,
        tasks: Tasks,
        rows: dict[int, Ints],
        until: float,
        lead: Floats,
        edge_delay: Floats,
        delay: Floats,
    ) -> None:
        """Runs each station's CPU up to `until`, and writes `edge_delay` and `delay`. `rows` has each
        station's offloaded tasks, which join its CPU `lead` seconds after they arise."""
        before, (opens, closes) = self._unfinished(), self.equipment.scenario.window
        late, lates = np.empty((sum(before), 3)), 0
        for station, joining in ({busy: _NO_ROWS for busy, left in enumerate(before) if left} | rows).items():
            heaps = self._heaps.get(station, _NO_HEAPS)
            if (needed := before[station] + len(joining)) > heaps.shape[1]:
                kept, heaps = heaps[:, : before[station]], np.empty((3, heaps.shape[1] + needed, 4))
                heaps[:, : before[station]], self._heaps[station] = kept, heaps
            speedup = self.equipment.speedups[station]
            line = heaps[2] if speedup.concurrency < math.inf else None
            lates = k.serve(
                self._states[station], packed(speedup), heaps[0], heaps[1], line, joining, tasks.round,
                tasks.arrival, lead, tasks.workload, self.ledger.entered, until, opens, closes, edge_delay,
                delay, late, lates, self._paces,
            )  # fmt: skip
        if lates:
            numbers, edge_delay, delay = late[:lates].T
            self.ledger.amend(numbers.astype(np.int64), {"edge_delay": edge_delay, "delay": delay})

    def _run(self, tasks: Tasks, until: float, *, rounds: bool) -> Outcomes:
        count, clock = len(tasks), self.clock
        price, (sent, server, hit, chosen) = np.empty(count), (np.empty(count, np.int64) for _ in range(4))
        free, zeros = self._free, filled(count, 0.0)
        theta, device_wait = (tasks.theta, zeros) if free is None else (tasks.theta.copy(), np.empty(count))
        drawn = (tasks.station, tasks.program, theta, tasks.tie, tasks.upload_time)
        start = taken = 0
        while start < count:
            while not rounds and clock.peek() <= tasks.arrival[start]:
                clock.step()
            stop = count if rounds else int(tasks.arrival.searchsorted(clock.peek()))
            if free is not None:
                local = (tasks.device, tasks.arrival, tasks.workload, tasks.local_time)
                k.queue_up(self._terms, start, stop, *drawn, *local, free, device_wait, np.empty((2, 2)))
            taken = k.decide(self._terms, start, stop, *drawn, price, sent, server, hit, chosen, taken)
            start = stop
        edge_delay, delay = np.full(count, math.nan), device_wait + tasks.local_time
        lead = tasks.upload_time if free is None else device_wait + tasks.upload_time
        rows = _by_station(tasks.station, chosen[:taken], self.equipment.stations)
        self._serve(tasks, rows, until, lead, edge_delay, delay)
        upload_energy = zeros
        if self.equipment.scenario.knows_power:
            upload_energy = np.empty(count)
            k.upload_energies(sent, tasks.power, tasks.band_time, upload_energy)
        return Outcomes(
            **dict.fromkeys(_UNUSED, zeros),
            arrival=tasks.arrival,
            theta=theta,
            device_wait=device_wait,
            upload_time=tasks.upload_time,
            sinr=tasks.snr,
            status=sent,
            sent=sent,
            hit=hit,
            server=server,
            price=price,
            edge_delay=edge_delay,
            delay=delay,
            upload_energy=upload_energy,
            compute_energy=tasks.local_energy * (1 - sent) if self.equipment.scenario.kappa else zeros,
        )

    def play(self, rounds: Tasks) -> Iterator[Records]:
        yield Records.of(rounds, self._run(rounds, math.inf, rounds=True))

    def stream(self) -> Iterator[Records]:
        for tasks, following in pairwise(chain(filter(len, self.traffic.blocks(large=True)), [_NO_TASKS])):
            until = float(tasks.arrival[-1]) if len(following) else math.inf
            outcomes = self._run(tasks, until, rounds=False)
            self.ledger.add(tasks, outcomes, sum(self._unfinished()) - self.ledger.pending)
            yield from self.ledger.ended()

    def step(self) -> None:
        self.clock.step()

    def busy(self) -> list[float]:
        busy: list[float] = self._states[:, k.BUSY].tolist()
        return busy

    def early_busy(self) -> list[float]:
        busy: list[float] = self._states[:, k.EARLY_BUSY].tolist()
        return busy
