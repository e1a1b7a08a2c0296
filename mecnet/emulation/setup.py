"""What an engine is given, and what it reports beside its records."""

from collections import Counter
from dataclasses import dataclass, field
from typing import NamedTuple

from mecnet.arrays import Floats
from mecnet.emulation.policies import Controller, Policy
from mecnet.game.market import Market, Plan
from mecnet.scenario.model import Scenario


def tie_band(threshold: Floats) -> tuple[Floats, Floats]:
    """The θ that count as ties. An atom and its threshold are computed apart, so last bits may differ."""
    return threshold * (1 - 1e-12), threshold * (1 + 1e-12)


@dataclass(frozen=True, eq=False)
class Setup:
    """A scenario with each station's game and plan, and the user's own logic if there is any."""

    scenario: Scenario
    markets: tuple[Market, ...]
    plans: tuple[Plan, ...]
    policy: Policy | None = None
    controller: Controller | None = None

    @property
    def controlled(self) -> bool:
        built_in = self.scenario.settings.controller
        return self.controller is not None or (built_in is not None and built_in.kind != "none")


class StateChange(NamedTuple):
    """A change at a station: of its "cpu", of whether it is "up", or of a program's "price".

    A price of None takes the program off the offer.
    """

    time: float
    station: int
    what: str
    program: int | None
    value: float | None


class Message(NamedTuple):
    """A line of the protocol's event log; -1 where no device or program is concerned."""

    time: float
    station: int
    event: str
    device: int
    program: int


@dataclass
class Journal:
    """One replication as the stations saw it. The first three lists are per station; `busy` is the time
    that its CPU worked within a stream's window."""

    acquisitions: list[float]
    installed_at: list[float]
    busy: list[float]
    changes: list[StateChange] = field(default_factory=list)
    counts: Counter[str] = field(default_factory=Counter)
    messages: list[Message] = field(default_factory=list)

    @classmethod
    def blank(cls, stations: int) -> "Journal":
        return cls([0.0] * stations, [0.0] * stations, [0.0] * stations)
