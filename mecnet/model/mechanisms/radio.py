"""The mechanisms of the radio: the uplink, the downlink, and the ways in which devices share them."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

import numpy as np

from mecnet.game.theory.claims import Label, approximation, bound
from mecnet.model.mechanisms.base import EVERYTHING, REGRET, Assumption, Mechanism, Stage, unless, with_key
from mecnet.model.mechanisms.policies import Decision
from mecnet.scenario.distributions import can_be_zero
from mecnet.scenario.endless import endless_downloads, endless_uploads
from mecnet.scenario.model import Scenario
from mecnet.scenario.schema import DownlinkTable, RadioTable
from mecnet.workload.slotted import SlottedLink, slotted_link

if TYPE_CHECKING:
    from mecnet.model.setup import Setup


@dataclass(frozen=True, eq=False)
class RadioUplink(Mechanism):
    """An upload's time is its bits divided by its link's rate. Without `[radio]`, it follows from
    `devices.theta`."""

    key, stage = "radio", Stage.UPLINK
    effect = "uploads have no finite mean, so there is no steady state"
    stays = "the time of an upload is a part of its task"

    link: RadioTable
    """The `[radio]` table, for the code that works out rates."""
    endless: bool
    """Whether the mean upload time is infinite: the rate can come close to 0, and the policy offloads
    regardless."""
    in_stream: bool

    @classmethod
    def of(cls, scenario: Scenario) -> Self | None:
        if not (radio := scenario.settings.radio):
            return None
        endless = Decision.of(scenario).blind and endless_uploads(scenario) is not None
        return cls(radio, endless, scenario.process != "rounds")

    @property
    def may_lack_coverage(self) -> bool:
        """Whether this kind of link can have a rate of 0, which keeps a task on its device."""
        return self.link.link != "shannon" or bool(self.link.rate and can_be_zero(self.link.rate))

    @property
    def keeps(self) -> Assumption:
        return unless(Assumption.FORMULAS, not (self.endless and self.in_stream))


@dataclass(frozen=True, eq=False)
class AccessDelay(Mechanism):
    """Each upload on an NR link without slots first waits `seconds`, and uses no transmitter, channel or band
    meanwhile."""

    key, stage = "radio.access_delay", Stage.UPLINK
    effect = "each upload first waits for a grant"
    off = "uploads start at once"

    seconds: float

    @classmethod
    def of(cls, scenario: Scenario) -> Self | None:
        radio = scenario.settings.radio
        return cls(radio.access_delay) if radio and radio.access_delay else None

    @property
    def keeps(self) -> Assumption:
        """Every assumption holds, since the theory counts the access delay as part of each task's upload
        time."""
        return EVERYTHING


@dataclass(frozen=True, eq=False)
class SlottedUplink(Mechanism):
    """Uploads wait for their device's periodic chance to request a grant and then for the grant, and are sent
    in transport blocks, scheduled slot by slot."""

    key, stage = "mac", Stage.UPLINK
    effect = "the uplink's slots bring tasks to the CPU in bunches"
    off = "uploads start at once, and share a fluid link in time that has the same share of the slots"

    link: SlottedLink

    @classmethod
    def of(cls, scenario: Scenario) -> Self | None:
        return cls(link) if (link := slotted_link(scenario)) else None

    def reason(self, assumption: Assumption) -> str:
        slows = assumption in REGRET | Assumption.PLAN
        return "an upload changes the others' grants on the slotted uplink" if slows else self.effect

    def without(self, setup: "Setup") -> "Setup":
        fluid = with_key(
            with_key(setup, self.key, None), "radio.uplink_share", self.link.pattern.uplink_share
        )
        return with_key(fluid, UplinkSharing.key, "time")


@dataclass(frozen=True, eq=False)
class MeasuredLink(Mechanism):
    """The uplink's rate changes over time, as recorded in the file `radio.trace`."""

    key, stage = "radio.trace", Stage.UPLINK
    effect = "a measured link's uploads depend on when they start"
    stays = "the uplink has no rate but the log's"

    @classmethod
    def of(cls, scenario: Scenario) -> Self | None:
        return cls() if scenario.settings.radio and scenario.settings.radio.trace else None

    @property
    def keeps(self) -> Assumption:
        return ~Assumption.FORMULAS


@dataclass(frozen=True, eq=False)
class ChannelLimit(Mechanism):
    """A station takes only `count` uploads at a time, first come, first served."""

    key, stage = "radio.channels", Stage.UPLINK
    effect = "channels are limited"
    off = "no upload waits for a channel"

    count: int
    ample: bool
    """Whether there is a channel for every upload that can be in progress, so that none ever waits."""

    @classmethod
    def of(cls, scenario: Scenario) -> Self | None:
        if not scenario.channels:
            return None
        layout, one_each = scenario.layout, scenario.device_queues or scenario.process in ("rounds", "closed")
        crowd = len(layout.home) if scenario.settings.mobility else np.bincount(layout.home).max(initial=0)
        return cls(scenario.channels, bool(one_each and scenario.channels >= crowd))

    @property
    def keeps(self) -> Assumption:
        return EVERYTHING if self.ample else Assumption.OFFLOADED_REGRET

    def reason(self, assumption: Assumption) -> str:
        if assumption is Assumption.LOCAL_REGRET:
            return "one more upload would change the others' wait for a channel"
        return self.effect


@dataclass(frozen=True, eq=False)
class UplinkSharing(Mechanism):
    """A cell's uploads in progress share its band, in "time" or in "frequency"."""

    key, stage = "radio.sharing", Stage.UPLINK
    effect = "the shared band changes when tasks reach the CPU"

    sharing: str
    process: str
    among_cells: bool
    """Whether uploads in other cells interfere on the band."""

    @classmethod
    def of(cls, scenario: Scenario) -> Self | None:
        if not (radio := scenario.settings.radio) or radio.sharing == "dedicated":
            return None
        return cls(radio.sharing, scenario.process, Interference.of(scenario) is not None)

    @property
    def in_time(self) -> bool:
        """Whether the band is shared in time, so that its capacity is constant. Shared in frequency, its
        capacity grows with the number of uploads."""
        return self.sharing == "time"

    @property
    def keeps(self) -> Assumption:
        """A shared uplink breaks every assumption of the theory, except that the formulas for mean delay
        (`FORMULAS`) hold in two cases: in rounds, and for a Poisson stream on a time-shared band. That band
        is a processor-sharing queue, so tasks still reach the CPU as a Poisson stream."""
        fits = self.process == "rounds" or (self.process == "poisson" and self.in_time)
        return unless(Assumption.FORMULAS, fits) & Assumption.FORMULAS

    def reason(self, assumption: Assumption) -> str:
        slows = assumption in REGRET | Assumption.PLAN
        return "an upload slows the others on the shared band" if slows else self.effect

    @property
    def off(self) -> str:
        return (
            "each upload has the band to itself" + ", so there is no interference either" * self.among_cells
        )

    def without(self, setup: "Setup") -> "Setup":
        """Returns the setup with dedicated uplinks and no interference. Nothing changes if a user's protocol
        has `share_uplink`, since that method shares the band whatever `radio.sharing` says."""
        if (protocol := setup.model.protocol) and protocol.share_uplink:
            return setup
        return with_key(with_key(setup, Interference.key, False), self.key, "dedicated")


@dataclass(frozen=True, eq=False)
class Interference(Mechanism):
    """Uploads in other cells add to the noise."""

    key, stage = "radio.interference", Stage.UPLINK
    effect = "interference between cells slows the uploads"
    off = "no cell hears another's uploads"

    @classmethod
    def of(cls, scenario: Scenario) -> Self | None:
        radio = scenario.settings.radio
        return cls() if radio and radio.interference and len(scenario.layout.names) > 1 else None

    def uplink_label(self, quiet: Label) -> Label:
        """Returns whether an uplink prediction is exact, a bound or an approximation under interference,
        given that label without interference, `quiet`. Interference can only slow uploads, so an exact value
        becomes a lower bound."""
        if quiet["status"] == "exact":
            return bound("a lower", self.effect)
        return approximation(self.effect) if quiet["status"] else quiet


@dataclass(frozen=True, eq=False)
class RadioDownlink(Mechanism):
    """A result takes time to reach its device."""

    key, stage = "downlink", Stage.DOWNLINK
    effect = "downloads have no finite mean, so there is no steady state"
    off = "results reach their devices in no time, and so share no band"

    link: DownlinkTable
    endless: bool
    """Whether the mean download time is infinite: the rate can come close to 0, and the policy offloads
    regardless."""
    keeps_devices_away: bool

    @classmethod
    def of(cls, scenario: Scenario) -> Self | None:
        if not (table := scenario.settings.downlink):
            return None
        endless = Decision.of(scenario).blind and endless_downloads(scenario) is not None
        return cls(table, endless, scenario.process == "closed")

    @property
    def may_lack_coverage(self) -> bool:
        """Whether the downlink's rate can be 0, which keeps a task on its device."""
        return bool(self.link.rate and can_be_zero(self.link.rate))

    @property
    def keeps(self) -> Assumption:
        return unless(Assumption.FORMULAS, not (self.endless and self.keeps_devices_away))


@dataclass(frozen=True, eq=False)
class DownlinkSharing(Mechanism):
    """A cell's downloads share one band. Power is split with the band, so sharing in frequency gives the same
    rates as sharing in time."""

    key, stage = "downlink.sharing", Stage.DOWNLINK
    effect = "the shared downlink keeps devices away for longer"
    off = "each download has the band to itself"

    process: str

    @classmethod
    def of(cls, scenario: Scenario) -> Self | None:
        downlink = scenario.settings.downlink
        return cls(scenario.process) if downlink and downlink.sharing != "dedicated" else None

    @property
    def keeps(self) -> Assumption:
        return unless(Assumption.FORMULAS, self.process in ("rounds", "poisson")) & Assumption.FORMULAS

    def reason(self, assumption: Assumption) -> str:
        return self.effect if assumption is Assumption.FORMULAS else "downloads share a band"
