"""How a station's CPU serves its tasks."""

from dataclasses import dataclass
from typing import Self

from mecnet.model.mechanisms.base import Assumption, Mechanism, Stage, unless
from mecnet.model.schedulers import SCHEDULERS, Scheduler
from mecnet.scenario.model import Scenario


@dataclass(frozen=True, eq=False)
class Cpu(Mechanism):
    """The rule by which each station's cores serve their tasks."""

    key, stage = "station.sharing", Stage.CPU
    effect = "the formula follows only processor sharing"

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
