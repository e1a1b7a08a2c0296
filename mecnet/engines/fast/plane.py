"""The compiled data plane. The kernel advances tasks to the control plane's next event, and returns."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from simpy import Event

from mecnet.engines.air import widened
from mecnet.engines.clock import Clock
from mecnet.engines.fast import state as s
from mecnet.engines.fast import tables
from mecnet.engines.fast.kernel import ROOM, Drawn, Written, advance
from mecnet.engines.fast.state import NONE, array, table
from mecnet.engines.losses import COUNTS
from mecnet.engines.plane import Announcement, DataPlane
from mecnet.engines.supply import Supply
from mecnet.game.network.routing import Routing
from mecnet.model.decisions import settled
from mecnet.model.equipment import Equipment
from mecnet.model.offers import HeardTasks, Offers
from mecnet.model.records import OUTCOME_TYPES, Outcomes, Records, no_records
from mecnet.model.setup import Journal, Message
from mecnet.workload.arrivals import Traffic
from mecnet.workload.tasks import BLOCK, Tasks

_NO_TASKS = Drawn(*(getattr(no_records(), name) for name in Drawn._fields))
_KINDS = list(_NO_TASKS._asdict().items())
# The most channel gains, one for each pair of a task and a station, that are worked out in one batch.
_PAIRS = 1 << 20


def _drawn(tasks: Tasks) -> Any:
    """Returns the columns as writable, contiguous arrays, the one form that the kernel is compiled for."""
    columns = (np.ascontiguousarray(getattr(tasks, name), like.dtype) for name, like in _KINDS)
    return Drawn(*(column if column.flags.writeable else column.copy() for column in columns))


def _blank(rows: int, late: int) -> Any:
    return Written(
        *(np.empty(rows + late, kind) for kind in OUTCOME_TYPES.values()), np.empty(late, np.int64)
    )


class CompiledPlane(DataPlane):
    """The general compiled data plane, which calls the kernel. Whenever a station's process runs, the kernel
    has already handled every task event before the clock's time."""

    def __init__(self, equipment: Equipment, traffic: Traffic, clock: Clock, journal: Journal) -> None:
        super().__init__(equipment, traffic, clock, journal)
        self._core = tables.empty_core(equipment, traffic)
        self._places = tables.empty_places(equipment, traffic)
        self._radio, self._signals = tables.empty_radio(equipment), tables.empty_signals(equipment)
        self._network, self._loop = tables.empty_network(equipment), tables.loop_of(None, 0)
        self._run, self._tasks, self._out = self._core.run[0], _NO_TASKS, _blank(0, 0)
        self._announced = 0
        self._posted: dict[int, Offers] = {}
        self._seen: dict[int, list[Any]] = {}
        self._fetching: dict[int, Event] = {}
        self.reroute(equipment.routing)
        self._make_room()

    def _post(self, row: int, offers: Offers) -> None:
        """Writes a place's offers to a row of the kernel's table of offers. Only the offers that have changed
        are written, since a station with many programs may change one offer at every miss."""
        terms = array(self._places.offers)[row].view(float).reshape(len(self.equipment.patience), -1)
        before, self._posted[row] = self._posted.get(row, {}), offers
        terms[list(before.keys() - offers.keys()), 0] = math.nan
        if new := {program: offer for program, offer in offers.items() if offer is not before.get(program)}:
            terms[list(new)] = list(new.values())

    def publish(self, station: int, offers: Offers, stretch: tuple[float, float], leaving: set[int]) -> None:
        site, flags = self._places.sites[station], array(self._places.holdings)["leaving"][station]
        site.uplink_stretch, site.downlink_stretch = stretch
        flags[:] = False
        flags[list(leaving)] = True
        self._post(station, offers)

    def announce(self, announcement: Announcement) -> None:
        places, signals, row = self._places, self._signals, self._announced
        if row == len(signals.announcements):
            more = max(row, 2 * len(places.sites) + 8)
            self._signals = signals._replace(
                announcements=tables.longer(signals.announcements, table(s.Announced, more))
            )
            self._places = places._replace(
                offers=tables.longer(places.offers, tables.no_offers(more, len(places.programs)))
            )
        site = places.sites[announcement.station]
        array(self._signals.announcements)[row] = (*announcement[1:4], site.announced)
        site.announced, self._announced = row, row + 1
        self._post(len(places.sites) + row, announcement.offers)

    def observe(self, station: int, *, alert: bool) -> None:
        site = self._places.sites[station]
        site.observed, site.alert, self._seen[station] = True, alert, []

    def reroute(self, routing: Routing) -> None:
        if routes := self.equipment.destinations:
            self._network.weights[:] = np.concatenate([routing.split[: routes.first[-1]], routing.stay])
            array(self._network.routes)["rate"] = routes.rate / routing.stretch
        if self.equipment.model.cloud:
            self._post(self.equipment.stations, self.equipment.cloud_offers(routing))

    def _call(self, control: float) -> int:
        tables_ = (self._core, self._places, self._radio, self._signals, self._network, self._loop)
        # An `int` for `control` would make numba compile the kernel a second time.
        return advance(*tables_, self._tasks, self._out, float(control))

    def _command(self, command: int, station: int = 0, argument: float = 0.0) -> None:
        self._make_room()
        run = self._run
        run.now, run.command, run.subject, run.argument = self.clock.now, command, station, argument
        self._call(math.inf)

    def set_frequency(self, station: int, frequency: float) -> None:
        self._command(s.SET_SPEED, station, frequency)

    def set_up(self, station: int, up: bool) -> None:
        site = self._places.sites[station]
        site.up = up
        if not up:
            site.outages += 1
            self._command(s.FAIL, station)

    def fetch(self, station: int, bits: float) -> Event:
        self._command(s.FETCH, station, bits)
        self._fetching[station] = done = self.clock.event()
        return done

    def load(self, station: int) -> int:
        return int(self._places.sites[station].load)

    def present(self, station: int) -> int:
        return int(self._core.servers[station].present)

    def running(self, station: int, program: int) -> int:
        return int(self._places.holdings[station, program].running)

    def revenue(self, station: int) -> float:
        return float(self._places.sites[station].revenue)

    def sightings(self, station: int) -> HeardTasks:
        self._collect_notes()
        parts, self._seen[station] = self._seen[station] or [array(self._places.sightings)[:0]], []
        seen = parts[0] if len(parts) == 1 else np.concatenate(parts)
        return HeardTasks(seen["time"], seen["program"], seen["event"] > 0, seen["probability"])

    def _collect_notes(self) -> None:
        run = self._run
        if run.sightings:
            seen, run.sightings = array(self._places.sightings)[: run.sightings], 0
            seen = seen[np.argsort(seen["station"], kind="stable")]
            stations, starts = np.unique(seen["station"], return_index=True)
            for station, rows in zip(stations.tolist(), np.split(seen, starts[1:]), strict=True):
                self._seen[station].append(rows)
        if run.messages:
            rows, run.messages = array(self._signals.messages)[: run.messages].tolist(), 0
            self.journal.messages += [Message(t, at, COUNTS[event], d, j) for t, at, event, d, j, _ in rows]

    def _make_room(self) -> None:
        if self._run.free == NONE:
            self._core = tables.with_more_jobs(self._core)
        if self._run.interferes and len(self._radio.gains) < len(self._core.jobs):
            uploads, gains = widened(self._radio.uploads, self._radio.gains, len(self._core.jobs))
            self._radio = self._radio._replace(uploads=uploads, gains=gains)

    def _hear(self, row: int) -> None:
        """Gives the kernel the channel gains from the device of the task in `row` to every station, for
        computing interference. Gains of other tasks are computed in the same batch, so that the kernel asks
        less often."""
        run, tasks, count = self._run, self._tasks, max(_PAIRS // self.equipment.stations, 1)
        if run.closed:  # Rows are used in no order and moving devices' are redrawn, so take all rows or one.
            row, count = (0, count) if len(tasks.tie) <= count and not self.traffic.tracks else (row, 1)
        columns = tasks.round, tasks.device, tasks.arrival, tasks.station, tasks.tie
        heard = np.ascontiguousarray(self.traffic.gains.of(*(each[row : row + count] for each in columns)))
        self._radio, run.heard_from, run.heard_to = self._radio._replace(heard=heard), row, row + len(heard)

    def _answer(self) -> None:
        """Gives the job for which the kernel has paused what only Python can work out: either its upload time
        on a measured link, or its device's present cell and the seconds to forward the result there."""
        job, now = self._core.jobs[self._run.paused], float(self._run.now)
        if job.stage == s.MEASURED:
            job.upload_time = job.band_time = self.upload_time(job.link_offset, job.input, now)
        else:
            job.cell, job.spent = self.follow(int(job.station), int(job.device), float(job.output), now)

    def _turn(self) -> int:
        """Runs the kernel until it returns, does what it asked Python for, and returns its reason for
        stopping."""
        run, clock = self._run, self.clock
        reason = self._call(clock.peek())
        if run.paused != NONE:
            self._answer()
        if reason == s.CONTROL:
            now = clock.peek()
            clock.step()
            while clock.peek() == now < self._core.times[self._core.tree[1]]:
                clock.step()
            return reason
        if not run.rounds:
            clock.jump(float(run.now))
        if reason == s.FULL:
            self._make_room()
            self._collect_notes()
            if run.reports + ROOM > len(self._places.reports):
                self._places = tables.with_room_for_reports(run, self._places)
        elif reason == s.GAINS:
            self._hear(int(run.subject))
        elif reason == s.IDLE:
            self.on_idle(int(run.subject))
        elif reason == s.MISS:
            self.on_miss(int(run.subject))
        elif reason == s.FETCHED:
            self._fetching.pop(int(run.subject)).succeed()
        return reason

    def _block(self, drawn: Any, rows: int, until: int) -> tuple[Outcomes, int]:
        """Runs a block of `rows` tasks until the condition `until` is met, such as `AT_LAST_END`, or until a
        closed stream needs more draws. Returns the outcomes of the tasks that arose, and the kernel's reason
        for stopping."""
        run = self._run
        run.row, run.rows, run.first, run.late, run.until = 0, rows, self.ledger.entered, 0, until
        self._tasks, self._out, run.heard_to = drawn, _blank(rows, int(run.in_flight)), 0
        while (reason := self._turn()) not in (s.FINISHED, s.SUPPLY):
            pass
        self._collect_notes()
        *columns, late = self._out
        if run.late:
            self.ledger.amend(
                late[: run.late],
                {
                    name: column[rows : rows + run.late]
                    for name, column in zip(OUTCOME_TYPES, columns, strict=True)
                },
            )
        outcomes, run.row, run.rows = Outcomes(*(column[: run.row] for column in columns)), 0, 0
        return outcomes, reason

    def play(self, rounds: Tasks) -> Iterator[Records]:
        rounds = settled(self.equipment, rounds)
        self._run.rounds, self._run.round = True, NONE
        outcomes, _ = self._block(_drawn(rounds), len(rounds), s.AT_LAST_END)
        yield Records.of(rounds, outcomes)

    def stream(self) -> Iterator[Records]:
        if self.equipment.model.arrivals.closed:
            yield from self._circulate(Supply(self.traffic))
            return
        for tasks in self.traffic.blocks():
            self.ledger.add(tasks, self._block(_drawn(tasks), len(tasks), s.AT_LAST_ARRIVAL)[0])
            yield from self.ledger.ended()
        self._block(_NO_TASKS, 0, s.AT_LAST_END)

    def _circulate(self, supply: Supply) -> Iterator[Records]:
        rows = min(BLOCK, len(supply.tasks))
        self._loop, self._run.closed, self._run.depth = tables.loop_of(supply, rows), True, supply.depth
        self._command(s.START_LOOP)
        drawn = _drawn(supply.tasks)
        while self._run.in_flight:
            outcomes, reason = self._block(drawn, rows, s.AT_LAST_ARRIVAL)
            self.ledger.add(supply.tasks.take(self._loop.rows[: len(outcomes)]), outcomes)
            if reason == s.SUPPLY:
                supply.refill(float(self._run.now))
            yield from self.ledger.ended()

    def step(self) -> None:
        self._run.until = s.NEVER
        self._turn()

    def busy(self) -> list[float]:
        busy: list[float] = array(self._core.servers)["busy"][: self.equipment.first_route].tolist()
        return busy

    def early_busy(self) -> list[float]:
        busy: list[float] = array(self._core.servers)["early_busy"][: self.equipment.stations].tolist()
        return busy

    def close_books(self) -> None:
        super().close_books()
        self.journal.carried = array(self._network.routes)["carried"].tolist()
        self.journal.counts.update(dict(zip(COUNTS, self._signals.counts.tolist(), strict=True)))
        self._signals.counts[:] = 0
