"""What an engine is given, and what it reports beside its records."""

from collections import Counter
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

from mecnet.game.market import Market, Plan
from mecnet.game.network.routing import Routing
from mecnet.model.model import Model
from mecnet.model.offers import Offers, offers_of
from mecnet.model.records import BLOCK_ROW, Runs
from mecnet.model.views import Controller, Policy, Protocol
from mecnet.scenario.model import Scenario

FIRST_TASKS = 100
"""So many tasks of a replication are kept whole, for the report's sequence chart."""


@dataclass(frozen=True, eq=False)
class Setup:
    """A scenario with each station's game and plan, and the user's own logic if there is any."""

    scenario: Scenario
    markets: tuple[Market, ...]
    plans: tuple[Plan, ...]
    policy: Policy | None = None
    controller: Controller | None = None
    routing: Routing | None = None
    protocol: Protocol | None = None

    @cached_property
    def model(self) -> Model:
        return Model(self.scenario, self.policy, self.controller, self.protocol)

    @property
    def controlled(self) -> bool:
        return self.model.control is not None

    def controls(self, station: int) -> bool:
        """Whether a controller runs this station. It needs devices, and a way to get programs."""
        useful = self.markets[station].devices and self.scenario.layout.routes.reachable[station]
        return self.controlled and bool(useful)

    def controller_opens(self, station: int) -> bool:
        """Whether a user's controller chooses what this station starts with."""
        return bool(getattr(self.controller, "opens", False)) and self.controls(station)

    @cached_property
    def opening_offers(self) -> tuple[Offers, ...]:
        """By station. Every replication starts from these, so none may change them."""
        distinct = {plan: offers_of(plan) for plan in set(self.plans)}
        return tuple(distinct[plan] for plan in self.plans)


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


class Delivery(NamedTuple):
    """A message of a user's protocol, as it is logged. A broadcast has a line for each device.

    Each end is a station, or else a device, and the other of its two numbers is -1.
    """

    round: int
    sent: float
    """It is negative for a message that was sent in an earlier round."""
    delivered: float | None
    """None if it was lost."""
    from_station: int
    from_device: int
    to_station: int
    to_device: int
    task: int
    """The number of the task that it is for, or else of the one that sent it; -1 if there is neither."""
    bits: float
    text: str
    """The start of its body, in print."""


class Reading(NamedTuple):
    """A value that a user's protocol has recorded for a metric."""

    round: int
    time: float
    """For a task's value, the task's arrival, so that it counts whenever its task does."""
    name: str
    value: float


@dataclass
class Journal:
    """One replication as the stations saw it. Lists of numbers are by station, unless they say otherwise."""

    acquisitions: list[float]
    installed_at: list[float]
    busy: list[float]
    """The time that its CPU worked within a stream's window, in core-seconds over cores."""
    early_busy: list[float] = field(default_factory=list)
    """Likewise, before the window."""
    band_busy: list[float] = field(default_factory=list)
    """Likewise for a shared uplink; empty without one, as is the next."""
    downlink_busy: list[float] = field(default_factory=list)
    carried: list[float] = field(default_factory=list)
    """By route: the bits of tasks, results and programs. Empty unless tasks can leave their station."""
    changes: list[StateChange] = field(default_factory=list)
    counts: Counter[str] = field(default_factory=Counter)
    messages: list[Message] = field(default_factory=list)
    policy: Policy | None = None
    """The copy of the user's policy that ran."""
    controllers: list[Controller] = field(default_factory=list)
    """Likewise, for each station that had one."""
    protocol: Protocol | None = None
    """Likewise. One copy serves all nodes."""
    metrics: list[Reading] = field(default_factory=list)
    deliveries: list[Delivery] = field(default_factory=list)
    """Kept only under `protocol.log`."""
    runs: list[Runs] = field(default_factory=list)
    first_deliveries: list[Delivery] = field(default_factory=list)
    """Those of the `FIRST_TASKS`, which stay, and are kept without `protocol.log` too."""
    message_bits: float = 0.0
    """The bits of all the messages that a user's protocol sent. `counts` has their numbers."""
    message_energy: float = 0.0
    """The joules that devices spent on sending those."""
    unawaited: Counter[str] = field(default_factory=Counter)
    """By line of a protocol: the tasks that started a run there, returned at once, and so were dropped."""
    link_bits: list[float] = field(default_factory=list)
    """By link of the backhaul: the bits of those that crossed it, which are no part of `carried`."""
    blocks: bytearray = field(default_factory=bytearray)
    """The slotted uplink's blocks and requests, as rows of `BLOCK_ROW`."""
    keeps_blocks: bool = False
    """Whoever will take the `blocks` out sets this. Otherwise none are noted."""

    @classmethod
    def blank(cls, stations: int) -> "Journal":
        return cls([0.0] * stations, [0.0] * stations, [0.0] * stations)

    @property
    def lines(self) -> int:
        """How many messages, blocks and values of metrics wait to be taken out."""
        return (
            len(self.messages)
            + len(self.metrics)
            + len(self.deliveries)
            + len(self.blocks) // BLOCK_ROW.itemsize
        )

    def take_block(self) -> "Journal":
        """Moves the lists that grow with the run to a new journal, which has the acquisitions so far too."""
        block = replace(Journal.blank(0), acquisitions=list(self.acquisitions))
        for name in ("messages", "metrics", "deliveries", "runs", "blocks"):
            getattr(block, name).extend(getattr(self, name))
            getattr(self, name).clear()
        return block
