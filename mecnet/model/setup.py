"""The `Setup` that an engine is given (scenario, markets and plans), and the `Journal` in which it logs what
happens apart from the tasks' records."""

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
"""The number of a replication's first tasks that are kept in full detail, for the report's sequence chart."""


@dataclass(frozen=True, eq=False)
class Setup:
    """A scenario with each station's market and plan, and the user's policy, controller and protocol, if
    any."""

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
        """Whether a controller runs this station. A station has no controller if it has no devices, or no
        route over which to download programs."""
        useful = self.markets[station].devices and self.scenario.layout.routes.reachable[station]
        return self.controlled and bool(useful)

    def controller_opens(self, station: int) -> bool:
        """Whether a user's controller chooses what this station starts with."""
        return bool(getattr(self.controller, "opens", False)) and self.controls(station)

    @cached_property
    def opening_offers(self) -> tuple[Offers, ...]:
        """Each station's offers at the start. All replications share them, so they must not be changed."""
        distinct = {plan: offers_of(plan) for plan in set(self.plans)}
        return tuple(distinct[plan] for plan in self.plans)


class StateChange(NamedTuple):
    """A change at a station. `what` is "cpu" for its speed, "up" for an outage's start or end, or "price".

    A price of None means that the program is no longer on offer.
    """

    time: float
    station: int
    what: str
    program: int | None
    value: float | None


class Message(NamedTuple):
    """One entry in the log of the built-in protocol. `device` and `program` are -1 where they do not
    apply."""

    time: float
    station: int
    event: str
    device: int
    program: int


class Delivery(NamedTuple):
    """The log entry of one message of a user's protocol. A broadcast has an entry for each device.

    The sender is either `from_station` or `from_device`, and the other field is -1. Likewise, the receiver is
    either `to_station` or `to_device`.
    """

    round: int
    sent: float
    """The time of sending, which is negative if the message was sent in an earlier round."""
    delivered: float | None
    """The time of delivery, or None if the message was lost."""
    from_station: int
    from_device: int
    to_station: int
    to_device: int
    task: int
    """The number of the task that the message is addressed to, or else of the task that sent it, or else
    -1."""
    bits: float
    text: str
    """The start of the message's body, as text."""


class Reading(NamedTuple):
    """A value that a user's protocol has recorded for a metric."""

    round: int
    time: float
    """The time of the reading. A task's reading has the task's arrival time, so the warm-up excludes both or
    neither."""
    name: str
    value: float


@dataclass
class Journal:
    """What happened in one replication, apart from the tasks' records. Lists of numbers have an entry for
    each station, unless they say otherwise."""

    acquisitions: list[float]
    installed_at: list[float]
    busy: list[float]
    """Each CPU's busy time within a stream's measurement window, in core-seconds divided by its number of
    cores."""
    early_busy: list[float] = field(default_factory=list)
    """Each CPU's busy time before the measurement window, in the same unit as `busy`."""
    band_busy: list[float] = field(default_factory=list)
    """Each shared uplink's busy seconds within the measurement window. It is empty if uplinks are not shared,
    as `downlink_busy` is if downlinks are not."""
    downlink_busy: list[float] = field(default_factory=list)
    carried: list[float] = field(default_factory=list)
    """The bits of inputs, results and programs that each route carried. Empty unless tasks can be
    forwarded."""
    changes: list[StateChange] = field(default_factory=list)
    counts: Counter[str] = field(default_factory=Counter)
    messages: list[Message] = field(default_factory=list)
    policy: Policy | None = None
    """The copy of the user's policy that ran."""
    controllers: list[Controller] = field(default_factory=list)
    """The copies of the user's controller that ran, one for each station that had one."""
    protocol: Protocol | None = None
    """The copy of the user's protocol that ran. One copy serves all devices and stations."""
    metrics: list[Reading] = field(default_factory=list)
    deliveries: list[Delivery] = field(default_factory=list)
    """The messages of a user's protocol. They are kept only if `protocol.log` is set."""
    runs: list[Runs] = field(default_factory=list)
    first_deliveries: list[Delivery] = field(default_factory=list)
    """The messages of the first `FIRST_TASKS` tasks. They are kept even without `protocol.log`, and
    `take_block` leaves them here."""
    message_bits: float = 0.0
    """The total bits of the messages that a user's protocol sent. `counts` says how many messages there
    were."""
    message_energy: float = 0.0
    """The joules that devices spent on sending the messages of a user's protocol."""
    unawaited: Counter[str] = field(default_factory=Counter)
    """For each line of a user's protocol, how many tasks were dropped because they started a run there and
    returned without waiting for it."""
    link_bits: list[float] = field(default_factory=list)
    """The bits of a user's protocol's messages that crossed each backhaul link. They are not counted in
    `carried`."""
    blocks: bytearray = field(default_factory=bytearray)
    """The slotted uplink's blocks and requests, as rows of `BLOCK_ROW`."""
    keeps_blocks: bool = False
    """Whether `blocks` are recorded. A caller sets it only if it will take them out as the run goes on."""

    @classmethod
    def blank(cls, stations: int) -> "Journal":
        return cls([0.0] * stations, [0.0] * stations, [0.0] * stations)

    @property
    def lines(self) -> int:
        """The number of messages, metric readings and uplink blocks that wait for `take_block`."""
        return (
            len(self.messages)
            + len(self.metrics)
            + len(self.deliveries)
            + len(self.blocks) // BLOCK_ROW.itemsize
        )

    def take_block(self) -> "Journal":
        """Moves the logs collected so far into a new journal and returns it, so that they can be stored and
        do not pile up in memory. The new journal also gets a copy of `acquisitions`, each station's spending
        on programs."""
        block = replace(Journal.blank(0), acquisitions=list(self.acquisitions))
        for name in ("messages", "metrics", "deliveries", "runs", "blocks"):
            getattr(block, name).extend(getattr(self, name))
            getattr(self, name).clear()
        return block
