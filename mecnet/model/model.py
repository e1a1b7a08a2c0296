"""The model of a scenario: its mechanisms, built once, for every later layer to ask."""

from collections.abc import Collection

from mecnet.model.mechanisms import arrivals, devices, network, radio, stations
from mecnet.model.mechanisms.base import Assumption, Mechanism
from mecnet.model.mechanisms.policies import Decision
from mecnet.model.views import Controller, Policy
from mecnet.scenario.model import Scenario


class Model:
    """Has an attribute for each kind of mechanism, which is None if the scenario does not have it.

    Their order decides which is named where several break one assumption.
    """

    def __init__(
        self, scenario: Scenario, policy: Policy | None = None, controller: Controller | None = None
    ) -> None:
        self.events = arrivals.Events.of(scenario)
        self.control = (
            stations.Control.of(scenario)
            if controller is None
            else stations.Control.own(scenario, float(controller.period))
        )
        self.arrivals = arrivals.Arrivals.of(scenario)
        self.signalling = stations.Signalling.of(scenario)
        self.policy = Decision.of(scenario) if policy is None else Decision.own(type(policy).__name__)
        self.mobility = devices.Mobility.of(scenario)
        self.cloud = network.Cloud.of(scenario)
        self.forwarding = network.Forwarding.of(scenario)
        self.drops = devices.Drops.of(scenario)
        self.channels = radio.Channels.of(scenario)
        self.interference = radio.Interference.of(scenario)
        self.unequal_devices = devices.UnequalDevices.of(scenario)
        self.uplink = radio.Uplink.of(scenario)
        self.downlink = radio.Downlink.of(scenario)
        self.shared_uplink = radio.SharedUplink.of(scenario)
        self.measured_link = radio.MeasuredLink.of(scenario)
        self.shared_downlink = radio.SharedDownlink.of(scenario)
        self.device_queues = devices.DeviceQueues.of(scenario)
        self.energy_weight = devices.EnergyWeight.of(scenario)
        self.admission = stations.Admission.of(scenario)
        self.installation = stations.Installation.of(scenario)
        self.cpu = stations.Cpu.of(scenario)
        self.game = stations.Pricing.of(scenario)
        self.mechanisms: tuple[Mechanism, ...] = tuple(filter(None, vars(self).values()))

    @property
    def forwards(self) -> bool:
        """Whether a task may run beyond its own station."""
        return bool(self.cloud or self.forwarding)

    def why_not(self, assumption: Assumption, apart: Collection[Mechanism | None] = ()) -> str | None:
        """Says why an assumption fails, or returns None if it holds.

        The mechanisms in `apart` are those that the caller's theory allows for by itself.
        """
        broken = (one for one in self.mechanisms if assumption not in one.keeps and one not in apart)
        return next((mechanism.reason(assumption) for mechanism in broken), None)
