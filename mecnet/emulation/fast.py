"""The compiled engine: the same drawn tasks and the same records, without SimPy's events."""

import math
from collections import deque
from collections.abc import Iterable, Iterator

import numpy as np

from mecnet.arrays import Bools, Floats, Ints
from mecnet.emulation import kernels as k
from mecnet.emulation.clock import Clock
from mecnet.emulation.decisions import informed_choice
from mecnet.emulation.records import Records
from mecnet.emulation.setup import Journal, Setup
from mecnet.emulation.station import open_stations
from mecnet.scenario.events import DEMAND
from mecnet.scenario.model import Scenario
from mecnet.workload.arrivals import Traffic
from mecnet.workload.tasks import BLOCK, Tasks


def unsupported(scenario: Scenario, own_logic: bool) -> str | None:
    """Why this engine cannot run a scenario, or None if it can."""
    settings = scenario.settings
    if own_logic:
        return "a policy or controller written in Python"
    if settings.protocol:
        return "[protocol]"
    if settings.controller and settings.controller.kind != "none":
        return "[controller]"
    if settings.game.policy == "learning":
        return "devices that learn"
    if change := next((change for change in scenario.changes if change.what not in DEMAND), None):
        return f"events that change {change.key}"
    if scenario.process == "closed" and (scenario.changes or settings.mobility):
        return "a closed stream with events or mobility"
    return None


def install(setup: Setup) -> tuple[Floats, Journal]:
    """The terms of each station's offers, and their journal. Installation is left to SimPy."""
    scenario, clock, journal = setup.scenario, Clock(), Journal.blank(len(setup.plans))
    stations = open_stations(clock, setup, journal)
    clock.run()
    terms = np.full((len(stations), len(scenario.catalogue.names), 5), math.inf)
    for change in journal.changes:
        assert change.program is not None
        offer = stations[change.station].offers[change.program]
        ready = 0.0 if scenario.process == "rounds" else change.time
        terms[change.station, change.program] = offer.price, offer.low, offer.high, offer.tie, ready
    if (policy := scenario.settings.game.policy) in ("always", "never"):
        terms[..., [k.LOW, k.HIGH]] = -math.inf if policy == "always" else math.inf
    return terms.reshape(-1, 5), journal


class _Backlog:
    """Blocks wait here until each of their tasks has its edge delay, which later blocks still affect."""

    def __init__(self) -> None:
        self.first = 0
        self.delays: Floats = np.empty(0)
        self._blocks: deque[tuple[Tasks, Bools, Floats, Floats]] = deque()

    @property
    def next(self) -> int:
        return self.first + len(self.delays)

    def add(self, tasks: Tasks, offloaded: Bools, price: Floats, waits: Floats, delays: Floats) -> None:
        self._blocks.append((tasks, offloaded, price, waits))
        self.delays = np.concatenate([self.delays, delays])

    def finished(self) -> Iterator[Records]:
        while self._blocks and not (self.delays[: len(self._blocks[0][0])] == k.UNFINISHED).any():
            tasks, offloaded, price, waits = self._blocks.popleft()
            delays, self.delays = self.delays[: len(tasks)], self.delays[len(tasks) :]
            self.first += len(tasks)
            yield Records(
                **vars(tasks),
                status=offloaded.astype(np.int64),
                sent=offloaded.astype(np.int64),
                device_wait=np.zeros(len(tasks)),
                upload_energy=tasks.power * tasks.upload_time * offloaded,
                compute_energy=tasks.local_energy * ~offloaded,
                price=price,
                overhead=np.zeros(len(tasks)),
                channel_wait=waits,
                edge_delay=delays,
            )


def idle_stations(scenario: Scenario) -> Floats:
    states = np.zeros((len(scenario.layout.cpu), k.STATE))
    states[:, k.FREQUENCY], states[:, [k.OPENS, k.CLOSES]] = scenario.layout.cpu, scenario.window
    return states


def _by_station(station: Ints, rows: Ints, stations: int) -> Iterable[tuple[int, Ints]]:
    if stations == 1 or not len(rows):
        return [(0, rows)] if len(rows) else []
    rows = rows[np.argsort(station[rows], kind="stable")]
    present, starts = np.unique(station[rows], return_index=True)
    return zip(present.tolist(), np.split(rows, starts[1:]), strict=True)


def _split_statically(records: Records, cpu: Floats) -> None:
    rows = np.flatnonzero(records.status)
    games = records.round[rows] * len(cpu) + records.station[rows]
    _, game, m = np.unique(games, return_inverse=True, return_counts=True)
    records.edge_delay[rows] = records.workload[rows] * m[game] / cpu[records.station[rows]]


def run_open(
    scenario: Scenario, terms: Floats, states: Floats, blocks: Iterable[Tasks], separate: bool
) -> Iterator[Records]:
    """Tasks known in advance. With `separate`, each value of `round` starts from an empty system."""
    backlog, cpu = _Backlog(), scenario.layout.cpu
    heaps: dict[int, Floats] = {}

    def settle(until: float) -> Iterator[Records]:
        for station, own in heaps.items():
            k.settle(states[station], own, until, backlog.delays, backlog.first)
        for records in backlog.finished():
            if scenario.settings.station.sharing == "static":
                _split_statically(records, cpu)
            yield records

    for tasks in blocks:
        price, offloaded, waits = np.empty(len(tasks)), np.empty(len(tasks), bool), np.zeros(len(tasks))
        columns = (tasks.station, tasks.program, tasks.arrival, tasks.theta, tasks.tie)
        k.decide(terms, len(terms) // len(cpu), *columns, price, offloaded)
        if scenario.settings.game.policy == "informed":
            offloaded = informed_choice(tasks, price, cpu)
        number = backlog.next
        backlog.add(tasks, offloaded, price, waits, np.where(offloaded, k.UNFINISHED, np.nan))
        for station, rows in _by_station(tasks.station, np.flatnonzero(offloaded), len(cpu)):
            state, own = states[station], heaps.get(station, np.empty((3, 0, 3)))
            if (needed := int(state[k.RUNNING :].sum()) + len(rows)) > own.shape[1]:
                heaps[station] = np.empty((3, 2 * needed, 3))
                heaps[station][:, : own.shape[1]] = own
            k.serve(
                state, heaps[station], scenario.channels or 0, rows, tasks.round, tasks.arrival,
                tasks.upload_time, tasks.workload, number, waits, backlog.delays, backlog.first,
            )  # fmt: skip
        yield from settle(math.inf if separate else float(tasks.arrival[-1]))
    yield from settle(math.inf)


def _refill(traffic: Traffic, supply: Floats, used: Ints, reached: Ints, devices: Ints) -> None:
    """Gives these devices their next tasks. `reached` is the number of each one's first in the supply."""
    reached[devices] += used[devices]
    used[devices], depth = 0, supply.shape[1]
    tasks = traffic.next_tasks(devices, reached[devices], depth)
    think = traffic.think_times(devices, reached[devices], depth)
    columns = (
        think,
        tasks.program,
        tasks.workload,
        tasks.theta,
        tasks.local_time,
        tasks.upload_time,
        tasks.tie,
        tasks.device_cpu,
        tasks.input,
        tasks.output,
        tasks.download_time,
        tasks.local_energy,
        tasks.power,
    )
    supply[devices] = np.stack(columns, axis=-1).reshape(len(devices), depth, -1)


def run_closed(traffic: Traffic, terms: Floats, states: Floats) -> Iterator[Records]:
    scenario, backlog = traffic.scenario, _Backlog()
    home = scenario.layout.home
    devices = len(home)
    depth = int(max(min(2 * BLOCK / devices, scenario.expected_tasks() / devices + 2), 8))
    supply, flight = np.empty((devices, depth, k.SUPPLY)), np.full((devices, 3), -1.0)
    used, reached = np.zeros(devices, np.int64), np.zeros(devices, np.int64)
    _refill(traffic, supply, used, reached, np.arange(devices))
    # A device has one task at a time, so its station's heaps never need more rows than it has devices.
    counts = np.bincount(home, minlength=len(states))
    heaps, bases = np.empty((2, devices, 3)), np.cumsum(counts) - counts
    players = 1 << (devices + len(states) - 1).bit_length()
    times, tree = np.full(players, math.inf), np.tile(np.arange(players), 2)
    tree[:players] = players - 1
    for device, think in enumerate(supply[:, 0, k.THINK].tolist()):
        k.schedule(times, tree, device, think)
    out, owners = np.empty((6, BLOCK)), np.empty(0, np.int64)
    while times[tree[1]] < math.inf:
        waiting = len(backlog.delays)
        delays = np.concatenate([backlog.delays, np.empty(BLOCK)])
        owners = np.concatenate([owners[len(owners) - waiting :], np.empty(BLOCK, np.int64)])
        count = k.circulate(
            states, heaps, bases, scenario.channels or 0, home, terms, scenario.duration, times, tree,
            supply, used, flight, out, backlog.next, delays, owners, backlog.first,
        )  # fmt: skip
        backlog.delays, owners = delays[:waiting], owners[: waiting + count]
        device, slot = out[:2, :count].astype(np.int64)
        arrival, price, waits, taken = out[2:, :count].copy()
        _, program, *drawn = np.ascontiguousarray(supply[device, slot].T)
        tasks = Tasks(
            np.zeros(count, np.int64), home[device], device, program.astype(np.int64), arrival, *drawn
        )
        backlog.add(tasks, taken > 0, price, waits, delays[waiting : waiting + count])
        yield from backlog.finished()
        if used.max() == depth - 1:
            _refill(traffic, supply, used, reached, np.flatnonzero(used >= depth // 2))


def run_fast(traffic: Traffic, terms: Floats, journal: Journal, rounds: range) -> Iterator[Records]:
    scenario, states = traffic.scenario, idle_stations(traffic.scenario)
    if scenario.process == "closed":
        yield from run_closed(traffic, terms, states)
    else:
        yield from run_open(scenario, terms, states, traffic.blocks(rounds), scenario.process == "rounds")
    journal.busy = [k.busy_time(state) for state in states]
