"""A user's own protocol, as far as mecnet can know it without running it."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Self

from mecnet.model.hooks import HOOKS
from mecnet.model.mechanisms.base import Mechanism, Stage
from mecnet.scenario.model import Scenario

if TYPE_CHECKING:
    from mecnet.model.setup import Setup


@dataclass(frozen=True, eq=False)
class OwnProtocol(Mechanism):
    """A user's protocol, with a flag for each of the five methods that it may have. It can do anything, so it
    is taken to break every assumption."""

    key, stage = "own protocol", Stage.DECISION
    effect = "mecnet cannot see into a user's protocol"
    off = "the scenario's own behaviour stands"

    name: str
    task: bool
    device: bool
    station: bool
    share_cpu: bool
    share_uplink: bool

    @classmethod
    def of(cls, scenario: Scenario) -> None:
        """Returns None, since a protocol is passed beside a scenario and is never part of one."""

    @classmethod
    def own(cls, protocol: object) -> Self:
        """Returns the mechanism for a user's protocol. A method that is set to None counts as missing."""
        has = {name: getattr(protocol, name, None) is not None for name in HOOKS["protocol"]}
        return cls(type(protocol).__name__, **has)

    def without(self, setup: "Setup") -> "Setup":
        return replace(setup, protocol=None)
