"""The mechanisms at stations: announcements, admission, installation, controllers and pricing."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Self

from mecnet.model.mechanisms.base import EVERYTHING, Assumption, Mechanism, Stage, unless, with_key
from mecnet.scenario.model import Scenario
from mecnet.scenario.schema import ProtocolTable

if TYPE_CHECKING:
    from mecnet.model.setup import Setup

_UNFORESEEABLE = "the station or the protocol might have treated one more task in any way"


@dataclass(frozen=True, eq=False)
class Signalling(Mechanism):
    """Devices know a station's offers only from its announcements, and must ask before they offload."""

    key, stage = "protocol", Stage.DECISION
    effect = "the protocol delays or loses messages"
    off = "no message is delayed or lost"

    period: float | None
    latency: float
    loss: float
    request_loss: float
    timeout: float
    retries: int
    log: bool

    @classmethod
    def of(cls, scenario: Scenario) -> Self | None:
        table = scenario.settings.protocol
        return cls(**table.model_dump(exclude={"admission"})) if table else None

    @property
    def keeps(self) -> Assumption:
        flawless = not (self.latency or self.loss or self.request_loss)
        return unless(Assumption.FORMULAS | Assumption.PLAN, flawless) & ~Assumption.LOCAL_REGRET

    def reason(self, assumption: Assumption) -> str:
        return _UNFORESEEABLE if assumption is Assumption.LOCAL_REGRET else self.effect

    def without(self, setup: "Setup") -> "Setup":
        """Returns the setup with instant, lossless messages. Devices still send requests if admission is
        limited."""
        admission = setup.model.admission
        return with_key(setup, self.key, admission and ProtocolTable(admission=admission.places))


@dataclass(frozen=True, eq=False)
class Admission(Mechanism):
    """A station refuses a new task while it has `places` admitted tasks that it has not yet computed."""

    key, stage = "protocol.admission", Stage.REQUEST
    effect = "a full station refuses tasks"
    off = "no station is ever full"

    places: int

    @classmethod
    def of(cls, scenario: Scenario) -> Self | None:
        table = scenario.settings.protocol
        return cls(table.admission) if table and table.admission is not None else None

    @property
    def keeps(self) -> Assumption:
        return ~(Assumption.LOCAL_REGRET | Assumption.PLAN)


@dataclass(frozen=True, eq=False)
class Installation(Mechanism):
    """Stations start empty, and install their plan's programs one by one. Rounds wait until they have."""

    key, stage = "station.preinstalled", Stage.DECISION
    effect = "a program is not on offer until it is installed"
    off = "stations start with their opening programs in place"

    in_stream: bool

    @classmethod
    def of(cls, scenario: Scenario) -> Self | None:
        return None if scenario.settings.station.preinstalled else cls(scenario.process != "rounds")

    @property
    def keeps(self) -> Assumption:
        """In a stream the plan's profit may not hold, since programs are not on offer at the start."""
        return unless(Assumption.PLAN, not self.in_stream)


@dataclass(frozen=True, eq=False)
class Control(Mechanism):
    """A controller changes each station's cache and prices as the run goes on.

    For a user's controller, `kind` is "own" and `period` is that controller's attribute.
    """

    key, stage = "controller", Stage.DECISION
    effect = "a controller changes the plan"
    off = "stations keep their opening plans"

    kind: str
    period: float | None = None
    on_miss: bool = False
    start_empty: bool = False
    memory: float | None = None
    horizon: float | None = None

    @classmethod
    def of(cls, scenario: Scenario) -> Self | None:
        table = scenario.settings.controller
        return cls(**table.model_dump()) if table and table.kind != "none" else None

    @classmethod
    def own(cls, scenario: Scenario, period: float) -> Self:
        """Returns the mechanism for a user's controller, which takes only `memory` and `start_empty` from the
        scenario."""
        table = scenario.settings.controller
        return cls("own", period, **table.model_dump(include={"memory", "start_empty"}) if table else {})

    @property
    def keeps(self) -> Assumption:
        return Assumption.OFFLOADED_REGRET

    def reason(self, assumption: Assumption) -> str:
        return _UNFORESEEABLE if assumption is Assumption.LOCAL_REGRET else self.effect

    def without(self, setup: "Setup") -> "Setup":
        return replace(with_key(setup, self.key, None), controller=None)


@dataclass(frozen=True, eq=False)
class PricingGame(Mechanism):
    """How stations choose their opening caches and prices, and the delay that devices believe in."""

    key, stage = "game.pricing", Stage.DECISION
    effect = "stations set prices"
    stays = "the plan is held"

    pricing: str
    belief: str
    competing: bool
    solver: str
    gap: float | None
    budget: int | None
    seed: int

    @classmethod
    def of(cls, scenario: Scenario) -> Self:
        game, seed = scenario.settings.game, scenario.settings.seed
        competing = game.stations == "competing"
        return cls(game.pricing, str(game.belief), competing, game.solver, game.gap, game.budget, seed)

    @property
    def charges(self) -> bool:
        """Whether tasks pay anything."""
        return self.pricing != "none"

    @property
    def keeps(self) -> Assumption:
        return EVERYTHING
