"""Servers whose jobs run at the shares that a user's sharing rule, `share_cpu` or `share_uplink`, gives them.
An event costs O(n) for n jobs."""

import math
import reprlib
from collections.abc import Iterable, Mapping, Sequence, Set
from numbers import Real
from typing import Any, ClassVar

import numpy as np

from mecnet.engines.order import SLIVER, TICK
from mecnet.engines.plane import DataPlane
from mecnet.engines.simpy.mistakes import ProtocolError, first_line
from mecnet.engines.simpy.servers import PacedServer, ServerJob
from mecnet.engines.simpy.task import Task
from mecnet.errors import InputError
from mecnet.model.jobs import BandView, CpuView, JobView

ROUNDING = 1e-6
"""The tolerance by which the shares from a user's `share_cpu` or `share_uplink` may exceed their limits, as
shares from a solver or in single precision do."""

_set, _NUMBERS = object.__setattr__, (float, int, Real, np.bool_)


def checked_shares(answer: Any, jobs: Sequence[JobView], most: int) -> list[float]:
    """Returns the answer of a user's `share_cpu` or `share_uplink` as a share for each job, or raises
    `InputError` that says what is wrong with the answer. Each share must be from 0 to 1, and their sum at
    most `most`."""
    if isinstance(answer, Mapping):
        if strangers := answer.keys() - jobs:
            raise InputError(f"returned a share for {reprlib.repr(strangers.pop())}, which is not in jobs")
        shares = [answer.get(job, 0.0) for job in jobs]
    elif np.iterable(answer) and not isinstance(answer, str | Set):
        if len(shares := list(answer)) != len(jobs):
            raise InputError(f"must return a share for each job, and returned {len(shares)} for {len(jobs)}")
    else:
        raise InputError(f"must return a list of shares, or a dict by job, not {reprlib.repr(answer)}")

    for place, share in enumerate(shares):
        value = float(share) if isinstance(share, _NUMBERS) else math.nan
        if not -ROUNDING <= value <= 1 + ROUNDING:
            raise InputError(f"gave jobs[{place}] a share of {share!r}, which must be a number from 0 to 1")
        shares[place] = 0.0 if value <= SLIVER else value if value < 1.0 else 1.0
    if (total := math.fsum(shares)) > most * (1 + ROUNDING):
        raise InputError(f"gave shares that add up to {total:.7g}, which exceeds the {most} that there is")
    return [share * most / total for share in shares] if total > most else shares


class SharingRule:
    """Calls a protocol's `share_cpu` or `share_uplink`, named by `method`, for one station, and checks its
    answers."""

    def __init__(self, plane: DataPlane, method: str, station: int) -> None:
        scenario = plane.equipment.scenario
        self.station: str = scenario.layout.names[station]
        self._method, self._clock = getattr(plane.journal.protocol, method), plane.clock
        self._programs, self._deadlines = scenario.catalogue.names, scenario.catalogue.deadline
        self._asking = False

    def fields(self, task: Task) -> dict[str, Any]:
        """Returns the fields of the `JobView` for a task that joins a CPU or band now, apart from `amount`,
        `left` and `rate`."""
        fields = {"joined": self._clock.now, "device": task.device, "tag": task.tag}
        if task.program >= 0:
            fields["program"] = self._programs[task.program]
            if (deadline := self._deadlines.item(task.program)) < math.inf:
                fields["deadline"] = task.arrival + deadline
        return fields

    def ask(self, views: Sequence[JobView], shown: CpuView | BandView, most: int) -> list[float]:
        self._asking = True
        try:
            answer = self._method(tuple(views), shown)
        finally:
            self._asking = False
        try:
            return checked_shares(answer, views, most)
        except InputError as error:
            raise ProtocolError(f"{first_line(self._method)}, at {self._clock.now:g} s: {error}") from None

    def refuse_meddling(self) -> None:
        if self._asking:
            raise InputError("a sharing rule may not start, cancel or reshare the work that it is sharing")

    def stalled(self) -> str:
        return (
            f"{first_line(self._method)}: gave no share to any job at station '{self.station}', and is not "
            "asked again until a job joins or leaves, or the station calls reshare()"
        )


class RuledServer(PacedServer):
    """A server that asks a user's rule for its jobs' shares whenever a job joins or leaves, and at `reshare`.

    A subclass implements `_view`, which shows a job to the rule, and `_reshare`, which turns shares into the
    jobs' rates, `pace`.
    """

    method: ClassVar[str]
    """The name of the protocol's method that divides this server."""

    def __init__(self, plane: DataPlane, number: int, station: int, *capacity: Any) -> None:
        """`capacity` is the server's speed and speed-up curve, which are passed on to `Server`."""
        super().__init__(plane.clock, number, plane.equipment.scenario.window, *capacity)
        self._rule = SharingRule(plane, self.method, station)
        self._station = self._rule.station
        self._views: dict[ServerJob, JobView] = {}
        self._sizes: dict[ServerJob, float] = {}
        """Each job's full size in the unit of `job.left`: cycles at a CPU, and on a band the seconds that it
        would take alone."""
        self._jobs = self._views

    def reshare(self) -> None:
        """Asks the user's `share_cpu` or `share_uplink` for the jobs' shares again, if there are jobs."""
        self._catch_up(self._clock.now)
        self._look_ahead(self._clock.now)

    def stalled(self) -> str | None:
        """Returns an error message if the server has jobs and the user's sharing rule has given none of them
        a share, or else None."""
        return self._rule.stalled() if self._views and self.due == math.inf else None

    def _view(self, job: ServerJob, **fields: Any) -> JobView:
        raise NotImplementedError

    def _reshare(self) -> None:
        """Sets each job's rate, `pace`, from the shares that the user's sharing rule gives, and updates the
        share of the server that is busy."""
        raise NotImplementedError

    def _ask(self, jobs: Iterable[ServerJob], shown: CpuView | BandView, most: int) -> list[float]:
        views = []
        for job in jobs:
            views.append(view := self._views[job])
            if job.pace:
                _set(view, "left", view.amount * (job.left / self._sizes[job]))
        return self._rule.ask(views, shown, most)

    def _admit(self, job: ServerJob) -> None:
        job.pace = 0.0
        self._views[job], self._sizes[job] = self._view(job, **self._rule.fields(job.owner)), job.left

    def _remove(self, job: ServerJob) -> None:
        del self._views[job], self._sizes[job]

    def _shift(self, elapsed: float) -> None:
        super()._shift(elapsed)
        for view in self._views.values():
            _set(view, "joined", view.joined - elapsed)

    def _catch_up(self, now: float) -> None:
        self._rule.refuse_meddling()
        super()._catch_up(now)

    def _time_to_first(self) -> float:
        # A job within rounding error of its end finishes before the user's rule is asked. Otherwise the rule
        # could give it no share, and it would wait for ever.
        blur = 4 * TICK * self._clock.now
        done = [j for j, size in self._sizes.items() if j.pace and j.left <= SLIVER * size + blur * j.pace]
        if done:
            self._first = min(done, key=lambda job: job.number)
            return 0.0
        self._reshare()
        running = (job for job in self._views if job.pace)
        self._first = first = min(running, key=lambda job: (job.left / job.pace, job.number), default=None)
        return max(first.left / first.pace, 0.0) if first else math.inf
