"""A user's own protocol, as far as mecnet can know it without running it."""

from dataclasses import dataclass
from typing import Self

from mecnet.model.mechanisms.base import Mechanism, Stage
from mecnet.scenario.model import Scenario

METHODS = ("task", "device", "station", "share_cpu", "share_uplink")


@dataclass(frozen=True, eq=False)
class OwnProtocol(Mechanism):
    """Says which of its five methods a user's protocol has. It may do anything, so it keeps no assumption."""

    key, stage = "--protocol", Stage.DECISION
    effect = "mecnet cannot see into a user's protocol"

    name: str
    task: bool
    device: bool
    station: bool
    share_cpu: bool
    share_uplink: bool

    @classmethod
    def of(cls, scenario: Scenario) -> None:
        """No scenario has one: it is given beside the scenario."""

    @classmethod
    def own(cls, protocol: object) -> Self:
        """Stands for a user's protocol. A method that is set to None counts as missing."""
        return cls(type(protocol).__name__, *(getattr(protocol, name, None) is not None for name in METHODS))
