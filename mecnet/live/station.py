"""The emulation on asyncio's clock, with a door for real clients' tasks."""

import asyncio
import math
import pickle
from collections.abc import Iterator
from dataclasses import replace
from typing import IO

from mecnet.emulation.ledger import Task, to_records
from mecnet.emulation.records import CUT_OFF, PENDING, Records
from mecnet.emulation.setup import Setup
from mecnet.emulation.world import World
from mecnet.results.plans import describe_plans
from mecnet.results.tables import task_table
from mecnet.statistics.estimates import Json
from mecnet.workload.arrivals import Traffic
from mecnet.workload.population import draw

CLIENT = -1
_SPOOL_EVERY = 512
_LONGEST_TURN = 0.02  # Seconds of emulating at a stretch, so that a heavy background leaves the server alive.


class LiveStation:
    """Finished records go to `spool`. `lag` is the furthest that the emulation fell behind the wall clock."""

    def __init__(self, setup: Setup, spool: IO[bytes]) -> None:
        self.scenario, self._spool, self._plan = setup.scenario, spool, describe_plans(setup)
        self._traffic = Traffic(self.scenario, 0)
        self.world = World(setup, self._traffic)
        for station in self.world.stations:
            station.cpu.window = (0.0, math.inf)  # All the time served, whatever the background's duration.
        self.waiting: dict[Task, asyncio.Future[bool]] = {}
        self.lag, self.stopped, self._submitted, self._full = 0.0, False, 0, _SPOOL_EVERY
        self._loop = asyncio.get_running_loop()
        self._timer: asyncio.TimerHandle | None = None
        if self.scenario.process != "rounds":
            self.world.start_stream()
        # The first draws and the first row are slow, so they are done before the clock starts.
        self.world.clock.advance(0.0)
        self.row(replace(self._task(0, 0, None, 0.0), status=CUT_OFF))
        self._origin = self._loop.time()
        self.catch_up()

    def catch_up(self) -> None:
        """Runs the emulation up to the present, and sets a timer for its next event."""
        clock, ledger, began = self.world.clock, self.world.devices.ledger, self._loop.time()
        now = began - self._origin
        self.lag = max(self.lag, now - clock.peek())
        while clock.peek() <= now and self._loop.time() - began < _LONGEST_TURN:
            clock.step()
        if clock.peek() > now:
            clock.advance(now)
        if len(ledger.tasks) >= self._full:
            pickle.dump(ledger.close(), self._spool)
            self._full = len(ledger.tasks) + _SPOOL_EVERY
        if self._timer:
            self._timer.cancel()
        self._timer = self._loop.call_at(self._origin + min(clock.peek(), now + 3600), self.catch_up)

    def _task(self, station: int, program: int, workload: float | None, upload_time: float) -> Task:
        scenario, uniforms = self.scenario, self._traffic.randomness.span(self._submitted, 1)
        self._submitted += 1
        if workload is None:
            workload = float(draw(scenario.catalogue.workloads[program], uniforms, "client", 1)[0])
        # A client's own speed is unknown, so it is taken to be an average device.
        own = scenario.settings.devices.cpu
        cpu = own.mean if own else 0.0
        local_time = workload / cpu if cpu else 0.0
        theta = (local_time - upload_time) / workload if workload else 0.0
        return Task(
            0,
            station,
            CLIENT,
            program,
            self.world.clock.now,
            workload,
            theta,
            local_time,
            upload_time,
            0.0,
            cpu,
        )

    async def offload(
        self, station: int, program: int, workload: float | None, upload_time: float
    ) -> Task | None:
        """The task once it has ended, or None if the server stopped first. Its program must be on offer."""
        task, devices = self._task(station, program, workload, upload_time), self.world.devices
        offer = self.world.stations[station].offers[program]
        task.price = offer.price
        devices.ledger.enter(task)
        devices.in_flight += 1
        self.waiting[task] = ended = self._loop.create_future()
        process = self.world.clock.process(devices.offload(task, offer))
        process.callbacks.append(lambda _: self.waiting.pop(task).set_result(True))
        self.world.clock.advance(self.world.clock.now)
        self.catch_up()
        # Shielded, so that the task runs its course even if its client has gone.
        return task if await asyncio.shield(ended) else None

    def row(self, task: Task) -> Json:
        row: Json = task_table(self.scenario, to_records([task]), 0, task.number).to_pylist()[0]
        return row

    def prices(self) -> Json:
        """The plan as it stands now. `offered` is false while a program installs or its station is down."""
        stations = []
        for station, planned in zip(self.world.stations, self._plan["stations"], strict=True):
            programs = []
            for j, program in enumerate(planned["programs"]):
                now: Json = {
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
        """Ends the emulation. Tasks in progress fall back, as in an outage; returns how many."""
        self.catch_up()
        assert self._timer is not None
        self._timer.cancel()
        self.stopped, ledger = True, self.world.devices.ledger
        cut = [task for task in ledger.tasks if task.status == PENDING]
        for task in cut:
            task.fall_back(CUT_OFF, self.world.clock.now)
        for station in self.world.stations:
            station.cpu.drop_all()
        self.world.close_books()
        for ended in self.waiting.values():
            ended.set_result(False)
        pickle.dump(ledger.close(), self._spool)
        return len(cut)

    def records(self) -> Iterator[Records]:
        end = self._spool.tell()
        self._spool.seek(0)
        while self._spool.tell() < end:
            yield pickle.load(self._spool)
