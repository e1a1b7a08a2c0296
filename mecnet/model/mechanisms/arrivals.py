"""The mechanisms that create tasks: the arrival process, and the events that change settings during a run."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Self

from mecnet.model.mechanisms.base import Assumption, Mechanism, Stage, unless
from mecnet.scenario.distributions import Discrete, Distribution
from mecnet.scenario.events import DEMAND, Change
from mecnet.scenario.model import Scenario

if TYPE_CHECKING:
    from mecnet.model.setup import Setup


@dataclass(frozen=True, eq=False)
class Arrivals(Mechanism):
    """The arrival process and its settings. A setting that this process does not use is None."""

    key, stage = "arrivals", Stage.ARRIVAL
    effect = "a trace is treated as a Poisson stream of its own mean rate and mix"
    stays = "they are the tasks themselves"

    process: str
    rate: float | None
    period: float | None
    probability: float | None
    aligned: bool
    """Whether all devices' periods start at 0."""
    think_time: Distribution | None
    partly_known: bool
    """Whether stations plan from only the start of a trace."""

    @classmethod
    def of(cls, scenario: Scenario) -> Self:
        table = scenario.settings.arrivals
        return cls(
            table.process,
            table.rate,
            table.period,
            table.probability,
            table.phase == "aligned",
            table.think_time,
            scenario.history < scenario.duration,
        )

    @property
    def rounds(self) -> bool:
        """Whether tasks come in rounds, in each of which every device gets one task at time 0."""
        return self.process == "rounds"

    @property
    def closed(self) -> bool:
        """Whether a device gets its next task only after its last has ended."""
        return self.process == "closed"

    @property
    def open(self) -> bool:
        """Whether tasks keep coming however long earlier ones take, so that queues can grow without end."""
        return not (self.rounds or self.closed)

    @property
    def poisson(self) -> bool:
        return self.process == "poisson"

    @property
    def traced(self) -> bool:
        return self.process == "trace"

    @property
    def keeps(self) -> Assumption:
        independent = not (self.traced or isinstance(self.think_time, Discrete))
        return (
            unless(Assumption.FORMULAS, independent)
            & unless(Assumption.TIMELINE, self.poisson or self.closed)
            & unless(Assumption.PLAN, not self.partly_known)
        )

    def reason(self, assumption: Assumption) -> str:
        if assumption is Assumption.TIMELINE:
            return "the formula follows only Poisson and closed streams"
        if assumption is Assumption.PLAN:
            return "the plan knows only the start of the trace"
        return "think times that repeat can keep devices in step" if self.closed else self.effect


@dataclass(frozen=True, eq=False)
class Events(Mechanism):
    """The scenario's events, which change settings at given times. Each phase between events is predicted
    separately."""

    key, stage = "events", Stage.ARRIVAL
    effect = "the prediction is for the settings before the first event"
    off = "no event changes a station or its plan; those that change demand stay"

    changes: tuple[Change, ...]

    @classmethod
    def of(cls, scenario: Scenario) -> Self | None:
        return cls(scenario.changes) if scenario.changes else None

    @property
    def keeps(self) -> Assumption:
        only_demand = all(change.what in DEMAND for change in self.changes)
        return unless(Assumption.LOCAL_REGRET, only_demand) & ~(Assumption.FORMULAS | Assumption.PLAN)

    def reason(self, assumption: Assumption) -> str:
        return self.effect if assumption is Assumption.FORMULAS else "events change the settings"

    @property
    def stays(self) -> str | None:
        only_demand = all(change.what in DEMAND and change.replan == "none" for change in self.changes)
        return "they change only which tasks arise" if only_demand else None

    def without(self, setup: "Setup") -> "Setup":
        kept = tuple(replace(change, replan="none") for change in self.changes if change.what in DEMAND)
        return replace(setup, scenario=replace(setup.scenario, changes=kept))
