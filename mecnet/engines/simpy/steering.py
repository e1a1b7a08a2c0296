"""A task's path under a user's protocol: its generator starts runs, and each offloaded run travels as a task
does."""

import math
from typing import TYPE_CHECKING, Any, cast

from mecnet.engines.clock import PromptProcess
from mecnet.engines.order import AT_ONCE
from mecnet.engines.simpy.amounts import Amounts
from mecnet.engines.simpy.deadlines import Deadlines, next_step
from mecnet.engines.simpy.devices import Devices
from mecnet.engines.simpy.local import LocalCpus
from mecnet.engines.simpy.mistakes import line_of
from mecnet.engines.simpy.nodes import Script
from mecnet.engines.simpy.reach import Reach
from mecnet.engines.simpy.runs import Piece, RunBook, RunView
from mecnet.engines.simpy.servers import ServerJob
from mecnet.engines.simpy.settling import settle, totals_of
from mecnet.engines.simpy.site import Site
from mecnet.engines.simpy.task import Task
from mecnet.engines.simpy.task_node import TaskNode
from mecnet.model import records as r
from mecnet.model.offers import NO_OFFER, Offer

if TYPE_CHECKING:
    from mecnet.engines.simpy.plane import SimpyPlane

NOTHING_SENT = TaskNode._energy
"""The value of a node's `_energy`, 0.0, until the node first uploads a message. It is compared by identity,
since an upload may also cost 0 joules."""
LATE_ANSWERS = 100
"""How many runs a protocol may start for a task that has ended, and still get their events, as cancelled. The
events of later runs never happen, which stops a process that would retry for ever."""


class Steering(Devices):
    """Devices whose tasks are run by a user's `task` generator. Each run that leaves its device is a
    `Devices.offload` process.

    A run that fails does not fall back to the device. The protocol decides whether to try elsewhere.
    """

    # These are slots because Python reads attributes more slowly once an object's dictionary has over 30.
    __slots__ = (
        "_living", "_local", "_measured", "_method", "amounts", "catalogue", "clock", "post", "reach",
        "sites", "watchdog", "weighs_options",
    )  # fmt: skip

    book: RunBook

    def __init__(self, plane: "SimpyPlane", sites: list[Site]) -> None:
        super().__init__(plane, sites)
        equipment = plane.equipment
        assert plane.post and plane.watchdog
        self.watchdog = plane.watchdog
        self.clock, self.post, self.sites = plane.clock, plane.post, sites
        self.reach, self.amounts, self.catalogue = (
            Reach(equipment),
            Amounts(plane),
            equipment.scenario.catalogue,
        )
        self.weighs_options = bool(self.backhaul or self.policy.sees_options)
        self.book, plane.ledger.runs = RunBook(plane.ledger), plane.journal.runs
        free = self.outlook.cpu_free if self._queues else None
        self._local = LocalCpus(self.clock, free, self._patience, self._end)
        self._method = cast("Any", plane.journal.protocol).task
        self._measured = plane.traffic.link is not None
        self._living: dict[int, Script] = {}

    def _watch_deadlines(self) -> Deadlines:
        return Deadlines(self._clock, self._next_step, self._at_deadline)

    def arise(self, task: Task) -> None:
        """Gives a device a task. The device looks up the offers as it would without a protocol, and the
        protocol's `task` generator is started."""
        node, home = TaskNode(self, task), self.sites[task.station]
        if self.weighs_options:
            node._first_look = self.outlook.options(task)
        else:
            self.outlook.home_offer(task)
        if home.alert and task.hit:
            home.sight(self.clock.now, task.program, task.offer)
        self.in_flight += 1
        self._living[task.number] = script = Script(node, self._method, self._finish)
        if (patience := self._patience[task.program]) < math.inf:
            self.deadlines.watch(task, patience)
        script.begin()
        node._fresh = False
        if task.missed:
            if any(run.sent for run in node._runs or ()):
                self.clock.process(self._report_miss(task))
            else:
                self._plane.on_miss(task.station)

    def start(self, node: TaskNode, run: Piece, price: float | None) -> None:
        """Starts a run, which pays `price` for each cycle, or the place's own price if that is None. A run
        with a share of 0 and no bits to transfer is done at once, and is not recorded."""
        task, runs, server = node._task, node._runs, run.server
        if runs is None:
            return self._turn_down(node, run)
        node._fresh = False
        if not (run.share or (server != r.NOWHERE and run.input + run.output)):
            run.status, run.server, run.end = r.LOCAL, r.NOWHERE, run.start
            return self._tell(run)
        runs.append(run)
        if server == r.NOWHERE:
            return self._local.submit(run)
        site, home = self.sites[server], self.sites[task.station]
        offer = site.offers.get(task.program)
        run.sent, run.cell, run.download_time = 1, task.station, run.download_alone
        run.offer = offer or NO_OFFER
        run.price = run.offer.price if price is None else price
        if run.upload_time + run.download_time == math.inf:
            return self._fail(run, r.NO_COVERAGE)
        if not (site.up and home.up):
            return self._fail(run, r.DOWN)
        if site.sightings is not None:
            self._sight(task, runs, site, offer)
        if not offer:
            return self._fail(run, r.NO_PROGRAM)
        if server != self._cloud and (
            site.load >= self._room or (site.divided and self._is_all_shared(site))
        ):
            return self._fail(run, r.FULL)
        if self._measured and run.revised:
            self.amounts.time_on_measured_link(run, task.input)
        elif self._access and run.revised:
            self.amounts.add_access_delay(run)
        site.admit(run, home)
        run.process = process = PromptProcess(self.clock, self.offload(run))
        return process.begin()

    def _turn_down(self, node: TaskNode, run: Piece) -> None:
        """Cancels a run that a protocol started after its task had ended. The run's event still happens, up
        to `LATE_ANSWERS` times for a task, so that the process that waits for it can clean up."""
        run.status, run.reason, run.end = r.DROPPED, r.CANCELLED, run.start
        node._late += 1
        if node._late <= LATE_ANSWERS:
            self._tell(run)

    def _is_all_shared(self, site: Site) -> bool:
        """Whether a station under `static` sharing has no CPU to spare for one more task. That is so if the
        task would slow those already admitted, whose shares are fixed until the last of them ends."""
        crowding = self.cpus.servers[site.number].speedup.crowding
        return site.load > 0 and bool(crowding(site.admissions + 1) > crowding(site.admissions))

    def _sight(self, task: Task, runs: list[Piece], site: Site, offer: Offer | None) -> None:
        """Records a run as a request or a miss at the station `site`, unless that station has already counted
        the run's task.

        A request is recorded against the offer that the device last heard, even if the station has since
        withdrawn that offer.
        """
        offer = (self.handshake and self.handshake.heard_offer(task, site)) or offer
        told = site.number == task.station and (site.alert or not task.hit)
        if not told and not any(run.server == site.number and run.reason != r.DOWN for run in runs[:-1]):
            site.sight(self.clock.now, task.program, offer)
            if not offer and site.alert:
                self._plane.on_miss(site.number)

    def stop(self, run: Piece, reason: int) -> None:
        """Ends a run in progress at once, for this `reason`, and records the cycles that it had used."""
        run.reason = reason
        if run.server == r.NOWHERE:
            if ran := self._local.withdraw(run, foreseen=reason == r.DEADLINE):
                part = ran / run.local_time
                run.cycles, run.compute_energy = run.workload * part, run.local_energy * part
            return self._fail(run, reason)
        awaited = run.process.target
        if isinstance(awaited, ServerJob) and awaited.server is self.cpus.servers[run.server]:
            run.cycles = min(max(run.workload - self._left(awaited), 0.0), run.workload)
        elif not math.isnan(run.edge_delay):
            run.cycles = run.workload
        return cast("PromptProcess", run.process).stop(r.CUT_OFF)

    def _left(self, job: ServerJob) -> float:
        """Removes a job from its CPU, and returns the cycles that it still had to do."""
        if not job.triggered:
            job.cancel()
            return job.left
        # The job's end is already scheduled: either it is done at this instant, or its CPU has `static`
        # sharing.
        to_go = job.due - self.clock.now
        return job.left * to_go / cast("float", job.value) if to_go > 0 else 0.0

    def _drop(self, task: Any, lost: float) -> None:
        task.cycles = task.workload
        self._fail(task, r.LOST)

    def _fall_back(self, task: Any, status: int) -> None:
        self._fail(task, task.reason or r.OUTAGE)

    def _end(self, run: Any, when: float) -> None:
        """Completes a run that is done, and resumes the processes that wait for it within this same step of
        the clock."""
        event, run.cycles, run.end = run.event, run.workload, when
        run.event = run.process = None
        if not self.amounts.knows_energy:
            self.amounts.mark_unknown_energy(run)
        view = RunView()
        view._piece, view.place = run, event.place
        event.happen(view)

    def _fail(self, run: Piece, reason: int) -> None:
        now = self.clock.now
        self._give_up(run, self._patience[run.program] if reason == r.DEADLINE else now - run.arrival)
        run.status = r.TURNED_AWAY if reason < r.OUTAGE else r.CUT_OFF if reason == r.OUTAGE else r.DROPPED
        run.reason, run.end, run.upload_energy = reason, now, max(run.upload_energy, 0.0)
        self.amounts.mark_unknown_energy(run)
        self._tell(run)

    def _tell(self, run: Piece) -> None:
        """Schedules the event of a run's end for the clock's next step, since the protocol's own code may be
        running now."""
        view = RunView()
        view._piece, view.place = run, run.event.place
        self.clock.at(run.end, AT_ONCE, run.event, view)
        run.event = run.process = None  # type: ignore[assignment]

    def _node(self, task: Task) -> TaskNode:
        return cast("TaskNode", self._living[task.number].node)

    def _next_step(self, task: Task) -> float:
        """Returns the earliest time at which any of a task's unfinished runs could end its present wait, or
        infinity if the task has no such run."""
        runs = [run for run in self._node(task)._runs or () if run.status == r.PENDING]
        return min((next_step(run) if run.sent else self._local.due(run) for run in runs), default=math.inf)

    def _at_deadline(self, task: Task) -> None:
        """Stops a task's runs and its generator at its deadline, and records the task's outcome. The
        generator may still clean up, or send a last message."""
        runs = self._close(node := self._node(task), r.DEADLINE)
        self._living[task.number].stop("deadline")
        self._book(task, self._settle(node, runs, self._patience[task.program]))

    def _finish(self, node: TaskNode) -> None:
        """Records a task whose generator has returned. If a single run did the whole task, that run serves as
        its record."""
        if (runs := node._runs) and len(runs) == 1 and node._energy is NOTHING_SENT:
            run = runs[0]
            if run.cycles and not (run.reason or run.revised or run.overhead) and run.end == self.clock.now:
                node._runs = None
                return self._book(node._task, run)
        abandoned = bool(runs and runs[-1].status == r.PENDING)
        record = self._settle(node, self._close(node, r.CANCELLED), None)
        if abandoned and record.status == r.DROPPED and node._last_call[0] == self.watchdog.steps:
            self._plane.journal.unawaited[line_of(*node._last_call[1:])] += 1
        return self._book(node._task, record)

    def _close(self, node: TaskNode, reason: int) -> list[Piece]:
        """Stops a task's unfinished runs, and returns all its runs. They are stopped newest first, so that a
        queued run does not take over the CPU or transmitter that an older run frees."""
        runs, node._runs = node._runs or [], None
        for run in reversed(runs):
            if run.status == r.PENDING:
                self.stop(run, reason)
        return runs

    def _settle(self, node: TaskNode, runs: list[Piece], deadline: float | None) -> Task:
        record = settle(node._task, runs, self.clock.now, deadline)
        if node._energy is not NOTHING_SENT:
            record.upload_energy += node._energy if self.amounts.knows_power else math.nan
        if self.policy.outcome:
            record.totals = totals_of(record, runs)
        self.book.runs += runs
        return record

    def _book(self, task: Task, record: Task) -> None:
        """Stores the final `record` of an ended task for the ledger, and tells whatever waits for the task's
        end, including the policy's `outcome`."""
        task.status = record.status
        del self._living[task.number]
        if (row := task.number - self._ledger.entered) < 0:
            self.book.late.append(record)
        else:
            self.book.tasks[row] = record
        if task.ended:
            self.clock.at(self.clock.now, AT_ONCE, task.ended, self.clock.now)
            task.ended = None
        if self.policy.outcome:
            self.policy.outcome(record)
        self.in_flight -= 1
        if self._all_ended:
            self._check_all_ended()
