"""The `Model` of a scenario: the mechanisms that it has, which planning, the engines and the analysis all
look up here."""

from collections.abc import Collection

from mecnet.model.mechanisms import arrivals, cpu, devices, network, radio, stations
from mecnet.model.mechanisms.base import Assumption, Mechanism, Stage
from mecnet.model.mechanisms.policies import Decision
from mecnet.model.mechanisms.protocols import OwnProtocol
from mecnet.model.views import Controller, Policy
from mecnet.scenario.model import Scenario


class Model:
    """A scenario's mechanisms. Each kind is an attribute, which is None if the scenario does not have it.

    A new mechanism needs its class and one line here. `mechanisms` lists them in the order in which a task
    meets them.
    """

    def __init__(
        self,
        scenario: Scenario,
        policy: Policy | None = None,
        controller: Controller | None = None,
        protocol: object | None = None,
    ) -> None:
        self.events = arrivals.Events.of(scenario)
        self.control = (
            stations.Control.of(scenario)
            if controller is None
            else stations.Control.own(scenario, float(controller.period))
        )
        self.arrivals = arrivals.Arrivals.of(scenario)
        self.protocol = None if protocol is None else OwnProtocol.own(protocol)
        # In rounds, signalling and admission apply only under a user's protocol.
        talks = bool(self.protocol) or not self.arrivals.rounds
        self.signalling = stations.Signalling.of(scenario) if talks else None
        advice = Decision.of(scenario) if policy is None else Decision.own(type(policy).__name__)
        self.policy = Decision.own(self.protocol.name) if self.protocol and self.protocol.task else advice
        self.mobility = devices.Movement.of(scenario)
        self.cloud = network.RemoteCloud.of(scenario)
        self.forwarding = network.Forwarding.of(scenario)
        self.drops = devices.Drops.of(scenario)
        self.channels = radio.ChannelLimit.of(scenario)
        self.interference = radio.Interference.of(scenario)
        self.unequal_devices = devices.UnequalDevices.of(scenario)
        self.uplink = radio.RadioUplink.of(scenario)
        self.access_delay = radio.AccessDelay.of(scenario)
        self.slots = radio.SlottedUplink.of(scenario)
        self.downlink = radio.RadioDownlink.of(scenario)
        self.shared_uplink = radio.UplinkSharing.of(scenario)
        self.measured_link = radio.MeasuredLink.of(scenario)
        self.shared_downlink = radio.DownlinkSharing.of(scenario)
        self.device_queues = devices.DeviceQueues.of(scenario)
        self.energy_weight = devices.EnergyWeight.of(scenario)
        self.admission = stations.Admission.of(scenario) if talks else None
        self.installation = stations.Installation.of(scenario)
        self.cpu = cpu.Cpu.of(scenario)
        self.speedup = cpu.SpeedupCurve.of(scenario)
        self.concurrency = cpu.Concurrency.of(scenario)
        self.game = stations.PricingGame.of(scenario)
        self.mechanisms: tuple[Mechanism, ...] = tuple(
            sorted(filter(None, vars(self).values()), key=lambda mechanism: mechanism.stage)
        )
        self.advice = advice
        """The scenario's or the user's policy, even if a protocol's `task` method makes the decisions. That
        method may consult it, and a controller infers demand from requests by it. Without such a method it is
        the same as `policy`."""

    @property
    def forwards(self) -> bool:
        """Whether a task may be forwarded to another station or to the cloud."""
        return bool(self.cloud or self.forwarding)

    @property
    def uplink_sharing(self) -> str | None:
        """How a cell's uploads share its band: in "time", "frequency" or "slots". None if they do not."""
        return "slots" if self.slots else self.shared_uplink.sharing if self.shared_uplink else None

    @property
    def may_lack_coverage(self) -> bool:
        """Whether a task can arise with no link to its station, in either direction."""
        return any(link and link.may_lack_coverage for link in (self.uplink, self.downlink))

    def why_not(
        self, assumption: Assumption, apart: Collection[Mechanism | None] = (), until: Stage = Stage.DOWNLINK
    ) -> str | None:
        """Returns the reason that an assumption fails at some stage up to `until`, or None if it holds.

        The mechanisms in `apart` are ignored, because the caller's theory already allows for them.
        """
        for mechanism in self.mechanisms:
            if mechanism.stage <= until and assumption not in mechanism.keeps and mechanism not in apart:
                return mechanism.reason(assumption)
        return None
