"""How a station's CPU serves its tasks."""

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Self

from mecnet.model.mechanisms.base import Assumption, Mechanism, Stage, unless
from mecnet.model.schedulers import SCHEDULERS, Scheduler
from mecnet.scenario.model import Scenario
from mecnet.speedup import Speedup, Speedups

if TYPE_CHECKING:
    from mecnet.model.setup import Setup


@dataclass(frozen=True, eq=False)
class Cpu(Mechanism):
    """The rule by which each station's cores serve their tasks."""

    key, stage = "station.sharing", Stage.CPU
    effect = "the formula follows only processor sharing"
    off = "all tasks share the CPU equally"

    sharing: str

    @classmethod
    def of(cls, scenario: Scenario) -> Self:
        return cls(scenario.settings.station.sharing)

    @property
    def scheduler(self) -> Scheduler:
        return SCHEDULERS[self.sharing]

    @property
    def processor_sharing(self) -> bool:
        return self.sharing == "processor"

    @property
    def keeps(self) -> Assumption:
        return unless(Assumption.TIMELINE, self.processor_sharing)


@dataclass(frozen=True, eq=False)
class SpeedupCurve(Mechanism):
    """At least one station's CPU is given not by cores but by a speed-up curve: its total speed against the
    number of tasks in service. The curves are in `Layout.speedups`."""

    key, stage = "station.speedup", Stage.CPU
    effect = "one more task can make the others faster"
    off = "tasks share one core, as fast as a task alone"

    superlinear: bool
    falls: bool

    @classmethod
    def of(cls, scenario: Scenario) -> Self | None:
        curves = scenario.layout.speedups.distinct
        if not any(speedup.given for speedup in curves):
            return None
        return cls(any(speedup.superlinear for speedup in curves), any(speedup.falls for speedup in curves))

    def without(self, setup: "Setup") -> "Setup":
        """Returns the setup with each speed-up curve replaced by a constant, so that a CPU's total speed is
        always its speed with one task. That factor stays in the curve and is not moved into the CPU's
        frequency, since stations use the frequency when they plan again."""

        def flat(curve: Speedup) -> Speedup:
            alone = float(curve(1))
            return Speedup(alone, (alone,) * (alone != 1), concurrency=curve.concurrency)

        scenario = setup.scenario.with_key(self.key, None)
        speedups = Speedups.of(flat(curve) if curve.given else curve for curve in scenario.layout.speedups)
        return replace(setup, scenario=replace(scenario, layout=replace(scenario.layout, speedups=speedups)))

    @property
    def keeps(self) -> Assumption:
        """Every assumption holds, except `LOCAL_REGRET` if a curve is superlinear. Regret is found by
        replaying the CPU with one task added, and that replay cannot allow for an added task that speeds up
        the others."""
        return unless(Assumption.LOCAL_REGRET, not self.superlinear)


@dataclass(frozen=True, eq=False)
class Concurrency(Mechanism):
    """At least one station limits how many tasks it serves at once. The rest wait, first come, first
    served."""

    key, stage = "station.concurrency", Stage.CPU
    effect = "tasks wait for their turn at the CPU"
    off = "every task at a CPU is in service"

    @classmethod
    def of(cls, scenario: Scenario) -> Self | None:
        limited = any(speedup.concurrency < math.inf for speedup in scenario.layout.speedups.distinct)
        return cls() if limited else None

    def without(self, setup: "Setup") -> "Setup":
        scenario = setup.scenario.with_key(self.key, None)
        speedups = Speedups.of(replace(speedup, concurrency=math.inf) for speedup in scenario.layout.speedups)
        return replace(setup, scenario=replace(scenario, layout=replace(scenario.layout, speedups=speedups)))

    @property
    def keeps(self) -> Assumption:
        return ~Assumption.TIMELINE
