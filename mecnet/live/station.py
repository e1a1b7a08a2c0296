"""Runs the emulation on asyncio's clock, and takes real clients' tasks into it."""

import asyncio
import math
from dataclasses import fields
from typing import Any

import numpy as np

from mecnet.control.world import World
from mecnet.engines.simpy.plane import SimpyPlane
from mecnet.engines.simpy.task import FEW, Task, one_task, outcomes_of
from mecnet.live.archive import Archive
from mecnet.model.equipment import Equipment
from mecnet.model.records import CUT_OFF, Records, no_records
from mecnet.model.setup import Setup
from mecnet.results.plans import describe_plans
from mecnet.results.tables import task_table
from mecnet.workload.arrivals import Traffic
from mecnet.workload.population import draw
from mecnet.workload.tasks import Tasks

# The device number in the records of real clients' tasks.
CLIENT = -1
_NONE = no_records()
# The most real seconds of emulating without a break, so that the server still answers clients when the
# scenario's simulated devices make heavy traffic.
_LONGEST_TURN = 0.02
RETRY = 0.25
"""Seconds between attempts to write to a full disk."""


class LiveStation:
    """Runs a scenario by the wall clock, and adds real clients' tasks to those of its simulated devices.

    Finished tasks' records go to `archive`. `lag` is the furthest, in seconds, that the emulation fell behind
    the wall clock. `disk_error` is the error that prevents writing records at present, or None. While it is
    set, the emulation goes on and keeps the records in memory.
    """

    def __init__(self, setup: Setup, archive: Archive) -> None:
        self.scenario, self.archive, self._plan = setup.scenario, archive, describe_plans(setup)
        self._traffic = Traffic(self.scenario, 0)
        self.world = World(Equipment(setup), self._traffic)
        assert isinstance(self.world.plane, SimpyPlane)
        self._plane, self._devices = self.world.plane, self.world.plane.devices
        for server in self._plane.servers:
            # Busy time is counted for as long as the server runs, whatever the scenario's
            # `arrivals.duration`.
            server.window = (0.0, math.inf)
        self.waiting: dict[Task, asyncio.Future[bool]] = {}
        self.lag, self.stopped, self._submitted = 0.0, False, 0
        settings = self.scenario.settings
        power = settings.radio.power if settings.radio else settings.devices.power
        self._power = getattr(power, "mean", power) or 0.0
        self.disk_error: OSError | None = None
        self._next_try = 0.0
        self._loop = asyncio.get_running_loop()
        self._timer: asyncio.TimerHandle | None = None
        if not setup.model.arrivals.rounds:
            self._plane.start_stream()
        self._devices.on_end = self._ended
        # Drawing a task and making its row of results are slow the first time, so both are done once before
        # the clock starts.
        self.world.clock.advance(0.0)
        self._row(sample := self._draw(0, 0, None, 0.0), one_task(sample, 0))
        self._origin = self._loop.time()
        self.catch_up()

    def catch_up(self) -> None:
        """Runs the emulation up to the present, and sets a timer for its next event."""
        clock, book, began = self.world.clock, self._devices.book, self._loop.time()
        now = began - self._origin
        self.lag = max(self.lag, now - clock.peek())
        while clock.peek() <= now and self._loop.time() - began < _LONGEST_TURN:
            clock.step()
        if clock.peek() > now:
            clock.advance(now)
        if (self.disk_error or len(book.tasks) >= FEW) and began >= self._next_try:
            self._put_away()
        longest = RETRY if self.disk_error else 3600
        if self._timer:
            self._timer.cancel()
        self._timer = self._loop.call_at(self._origin + min(clock.peek(), now + longest), self.catch_up)

    def _put_away(self) -> None:
        try:
            self._devices.book.hand_over()
            for records in self._plane.ledger.ended(rest=True):
                self.archive.add(records)
            self.archive.flush()
        except OSError as error:
            self.disk_error, self._next_try = error.with_traceback(None), self._loop.time() + RETRY
        else:
            self.disk_error = None

    def _ended(self, task: Task) -> None:
        if task in self.waiting:
            self.waiting.pop(task).set_result(not self.stopped)

    def _draw(self, station: int, program: int, workload: float | None, upload_time: float) -> Tasks:
        scenario, uniforms = self.scenario, self._traffic.randomness.span(self._submitted, 1)
        self._submitted += 1
        if workload is None:
            workload = float(draw(scenario.catalogue.workloads[program], uniforms, "client", 1)[0])
        # A client's own speed is unknown, so it is taken to be an average device.
        cpu = scenario.device_cpu.mean if scenario.device_cpu else 0.0
        local_time = workload / cpu if cpu else 0.0
        theta = (local_time - upload_time) / workload if workload else 0.0
        given: dict[str, Any] = {
            "station": station,
            "device": CLIENT,
            "program": program,
            "arrival": self.world.clock.now,
        }
        given |= {"workload": workload, "theta": theta, "local_time": local_time, "upload_time": upload_time}
        given |= {
            "local_energy": (scenario.kappa or 0.0) * workload * cpu**2,
            "power": self._power,
        }
        kinds = ((field.name, getattr(_NONE, field.name).dtype) for field in fields(Tasks))
        return Tasks(**{name: np.array([given.get(name, 0)], kind) for name, kind in kinds})

    def has_room(self, station: int) -> bool:
        handshake = self._devices.handshake
        return handshake is None or handshake.has_room(self._plane.sites[station])

    def miss(self, station: int, program: int) -> None:
        """Tells a station that a client asked for a program that is not on offer."""
        site = self._plane.sites[station]
        site.sight(self.world.clock.now, program, None)
        if site.alert and site.up:
            self._plane.on_miss(station)
            self.catch_up()

    async def offload(
        self, station: int, program: int, workload: float | None, upload_time: float
    ) -> dict[str, Any] | None:
        """Runs a client's task, whose program must be on offer. A `workload` of None is drawn from the
        program's distribution. Returns the task's row of `tasks.parquet` as a dict, or None if the server
        stops first."""
        task = one_task(drawn := self._draw(station, program, workload, upload_time), 0)
        if routes := self._plane.equipment.destinations:
            task.route = int(routes.first[station])
        self.waiting[task] = ended = self._loop.create_future()
        self._devices.book.enter(task, drawn, 0)
        self._devices.send(task, station, self.world.stations[station].offers[program])
        self.world.clock.advance(self.world.clock.now)
        self.catch_up()
        # Shielded, so that the task runs its course even if its client has gone.
        return self._row(drawn, task) if await asyncio.shield(ended) else None

    def _row(self, drawn: Tasks, task: Task) -> dict[str, Any]:
        records = Records.of(drawn, outcomes_of([task]))
        row: dict[str, Any] = task_table(self.scenario, records, 0, task.number).to_pylist()[0]
        return row

    def prices(self) -> dict[str, Any]:
        """Returns the answer to `GET /prices`: the plan, with each station's current cache, prices and
        thresholds. A program's `offered` is false if it is not cached, is still installing, or its station is
        down."""
        stations = []
        for station, planned in zip(self.world.stations, self._plan["stations"], strict=True):
            programs = []
            for j, program in enumerate(planned["programs"]):
                now: dict[str, Any] = {
                    "cached": False,
                    "price": None,
                    "threshold": None,
                    "tie_probability": None,
                    "offload_probability": 0.0,
                }
                if offer := station.wanted.get(j):
                    values = (True, offer.price, offer.price + offer.delta, offer.tie, offer.probability)
                    now = dict(zip(now, values, strict=True)) | {"delta": offer.delta}
                programs.append(program | now | {"offered": j in station.offers})
            stations.append(planned | {"programs": programs})
        return self._plan | {"time": self.world.clock.now, "stations": stations}

    def stop(self) -> int:
        """Ends the emulation, and returns the number of offloaded tasks that were still in progress. Those
        tasks fall back to their devices, as in an outage."""
        self.catch_up()
        assert self._timer is not None
        self._timer.cancel()
        self.stopped = True
        unfinished = list(self._devices.away.values())
        for task in reversed(unfinished):
            task.interrupt(CUT_OFF)
        while self._devices.away:
            self.world.clock.step()
        self.world.close_books()
        self._plane.ledger.room = math.inf
        self._put_away()
        return len(unfinished)
