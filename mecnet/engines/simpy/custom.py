"""Runs a user's policy, which is shown read-only views of each task and its options."""

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import fields, make_dataclass
from typing import Any, TypeVar

import numpy as np

from mecnet.engines.plane import DataPlane
from mecnet.engines.simpy.deciders import Option, Threshold
from mecnet.engines.simpy.outlook import Outlook
from mecnet.engines.simpy.site import Site
from mecnet.engines.simpy.task import Task
from mecnet.errors import suggest
from mecnet.model.records import CLOUD, EDGE, NOWHERE, STATUS_NAMES, UNITS, Records, with_unknown_energy
from mecnet.model.views import OptionView, Policy, TaskView
from mecnet.scenario.model import Scenario

T = TypeVar("T", TaskView, OptionView)
_COLUMNS = [field.name for field in fields(Records)]


def _maker(view: type[T]) -> Callable[..., T]:
    """Returns a quick constructor for a frozen view. A frozen dataclass is slow to fill, so this fills a
    plain one with the same fields, and then changes that object's class."""

    def freeze(twin: object) -> None:
        twin.__class__ = view

    names = [field.name for field in fields(view)]
    return make_dataclass(view.__name__, names, namespace={"__post_init__": freeze}, slots=True)


_task_view, _option_view = _maker(TaskView), _maker(OptionView)


def views_of(options: list[Option], places: Sequence[str]) -> tuple[OptionView, ...]:
    """Converts a task's options to the `OptionView` objects that a user's code is shown. `places` has each
    place's name, by its number."""
    return tuple(
        [
            _option_view(places[o.server], o.offer.price, o.offer.delta, o.load, o.transfer_time)
            for o in options
        ]
    )


class TaskRecord:
    """A task that has ended, with its columns of `tasks.parquet` as attributes. What is unknown is NaN."""

    def __init__(self, task: Task, names: dict[str, Any], scenario: Scenario) -> None:
        vars(self).update(names, task=task.number, round=task.round, device=task.device)
        self._task, self._scenario = task, scenario

    def __getattr__(self, name: str) -> float:
        if name not in UNITS:
            raise AttributeError(f"a task has no column '{name}'; {suggest(name, dir(self))}")
        if name in (totals := getattr(self._task, "totals", {})):
            return float(totals[name])
        if name == "energy" and not (self._scenario.knows_power and self._scenario.kappa):
            row = {column: np.array([getattr(self._task, column, 0)]) for column in _COLUMNS}
            return float(with_unknown_energy(self._scenario, Records(**row)).energy[0])
        if isinstance(derived := vars(Records).get(name), property):
            return float(derived.__get__(_Row(self._task)))
        return float(getattr(self._task, name))

    def __dir__(self) -> list[str]:
        return [*(name for name in vars(self) if name[0] != "_"), *UNITS]

    def __repr__(self) -> str:
        return f"TaskRecord({', '.join(f'{name}={getattr(self, name)!r}' for name in dir(self))})"


class _Row:
    """Lets the properties of `Records`, which are written for columns, be worked out for a single task."""

    def __init__(self, task: Task) -> None:
        self._task, self.served = task, task.status in (EDGE, CLOUD)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._task, name)


class Custom(Threshold):
    """A policy that passes each decision to a user's policy object, of which each replication has its own
    deep copy."""

    sees_options = True

    def __init__(self, plane: DataPlane, policy: Policy, outlook: Outlook, sites: list[Site]) -> None:
        super().__init__(plane.equipment)
        scenario = plane.equipment.scenario
        self._plane, self._outlook, self._sites = plane, outlook, sites
        self._policy = plane.journal.policy = copy.deepcopy(policy)
        self._places, self._programs = (*scenario.layout.names, "cloud"), scenario.catalogue.names
        self._deadlines = [None if math.isnan(d) else d for d in scenario.catalogue.deadline.tolist()]
        self._outcome = getattr(self._policy, "outcome", None)
        self._views: dict[int, TaskView] = {}
        self.outcome = self._ended if self._outcome else None

    def view(self, task: Task, options: list[Option]) -> TaskView:
        """Returns the view of a task that a user's policy is shown. If the task has no options, as happens
        only in the learning environments, its price and δ are infinite."""
        device_wait, transmitter_wait = self._outlook.backlog(task.device)
        return _task_view(
            time=task.arrival,
            station=self._places[task.station],
            device=task.device,
            program=self._programs[task.program],
            workload=task.workload,
            theta=task.theta,
            local_time=task.local_time,
            upload_time=task.upload_time,
            price=options[0].offer.price if options else math.inf,
            delta=options[0].offer.delta if options else math.inf,
            input=task.input,
            deadline=self._deadlines[task.program],
            device_wait=device_wait,
            transmitter_wait=transmitter_wait,
            download_time=task.download_time,
            load=self._outlook.load(task, self._sites[task.station]),
            options=views_of(options, self._places),
        )

    def choose(self, task: Task, options: list[Option]) -> Option | None:
        choice = self._policy.decide(view := self.view(task, options))
        if self.outcome:
            self._views[task.number] = view
        if isinstance(choice, bool | np.bool_):
            return options[0] if choice else None
        names = [option.name for option in view.options]
        if isinstance(choice, str) and choice in names:
            return options[names.index(choice)]
        raise (ValueError if isinstance(choice, str) else TypeError)(
            f"{type(self._policy).__name__}.decide must return True or False, or the name of one of the "
            f"task's options ({', '.join(names)}), not {choice!r}"
        )

    def _ended(self, task: Task) -> None:
        if self._outcome and (view := self._views.pop(task.number, None)):
            names = {
                "replication": self._plane.traffic.replication,
                "station": view.station,
                "program": view.program,
                "status": STATUS_NAMES[task.status],
                "server": None if task.server == NOWHERE else self._places[task.server],
            }
            self._outcome(view, TaskRecord(task, names, self._plane.equipment.scenario))
