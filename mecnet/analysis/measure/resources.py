"""Lists the resources at which an open stream's work can pile up, such as CPUs and links, and their
capacities."""

import numpy as np

from mecnet.arrays import Bools, Floats
from mecnet.model.setup import Setup
from mecnet.scenario.destinations import destinations_of
from mecnet.scenario.limits import some

KINDS = STATION, UPLINK, DOWNLINK, IN_CLOUD, DEVICE_CPU, TRANSMITTER, ALL_LOCAL, LINK = (
    "the CPU", "the uplink", "the downlink", "the cloud", "the devices' CPUs", "the devices' transmitters",
    "the devices' CPUs, had they run every task", "the links",
)  # fmt: skip
SHARED = (STATION, UPLINK, DOWNLINK, IN_CLOUD, LINK)
ON_DEVICES = (DEVICE_CPU, TRANSMITTER)


def _rates(setup: Setup) -> dict[str, Floats]:
    """Returns the service rate of each resource whose queue could grow without bound, as work per second, by
    kind of resource.

    Under an admission limit, stations' CPUs are left out. So are uplinks, transmitters and backhaul links,
    unless tasks can also go to a cloud, which admits them all.
    """
    scenario, model, layout = setup.scenario, setup.model, setup.scenario.layout
    if not model.arrivals.open or scenario.catalogue.drop.all():
        return {}
    stations, devices, rates = np.ones(len(layout.names)), np.ones(len(layout.home)), {}
    unbounded = model.cloud or not model.admission
    if not model.admission:
        rates[STATION] = layout.cpu * layout.speedups.capacity
    if unbounded and (model.uplink_sharing or model.channels):
        one_at_a_time = model.uplink_sharing in ("time", "slots")
        rates[UPLINK] = stations * (model.channels.count if model.channels and not one_at_a_time else 1)
    if model.shared_downlink:
        rates[DOWNLINK] = stations
    if model.cloud and model.cloud.cores:
        rates[IN_CLOUD] = np.array([model.cloud.cpu * model.cloud.cores])
    if model.device_queues:
        rates |= {DEVICE_CPU: devices, ALL_LOCAL: devices}
    if unbounded and (model.device_queues or model.slots):
        rates[TRANSMITTER] = devices
    if unbounded and model.forwards and destinations_of(scenario).capacity.size:
        rates[LINK] = destinations_of(scenario).capacity
    return rates


class Resources:
    """Numbers all resources at which work can queue, such as CPUs and bands, in one sequence. `columns` has
    the range of each kind, and links come last.

    `elastic` says that the uplink's total rate grows with the number of senders, so that a load above 1 need
    not overload it.
    """

    def __init__(self, setup: Setup) -> None:
        self._scenario, rates, model = setup.scenario, _rates(setup), setup.model
        self._rates = np.concatenate([[], *rates.values()])
        ends = np.cumsum([len(rate) for rate in rates.values()]).tolist()
        self.columns = {
            kind: slice(end - len(rates[kind]), end) for kind, end in zip(rates, ends, strict=True)
        }
        self.count = len(self._rates)
        self.elastic = model.uplink_sharing == "frequency" and not model.channels

    def of(self, *kinds: str) -> Bools:
        """Returns a mask of the resources of these kinds. An uplink whose total rate grows with the number of
        senders has no fixed capacity, and is left out."""
        marked = np.zeros(self.count, bool)
        for kind in self.columns.keys() & kinds:
            marked[self.columns[kind]] = kind != UPLINK or not self.elastic
        return marked

    def capacity(self, edges: Floats) -> Floats:
        """Returns the work that each resource can do in each interval between `edges`, allowing for events
        that change a station's CPU speed."""
        layout, capacity = self._scenario.layout, np.outer(np.diff(edges), self._rates)
        speed = layout.cpu.copy()
        for change in self._scenario.changes:
            if change.what == "cpu" and STATION in self.columns:
                which = slice(None) if change.station is None else [layout.names.index(change.station)]
                gain = np.zeros(len(speed))
                gain[which], speed[which] = change.value - speed[which], change.value
                seconds = np.diff(np.maximum(edges, change.at))
                capacity[:, self.columns[STATION]] += np.outer(seconds, gain * layout.speedups.capacity)
        return capacity

    def name(self, kind: str, which: Bools) -> str:
        """Returns a phrase for messages, such as "the CPU at north", that names the resources marked in
        `which`."""
        if kind == LINK:
            return f"{kind} {some(np.array(destinations_of(self._scenario).link_names)[which].tolist())}"
        if kind in (STATION, UPLINK, DOWNLINK):
            return f"{kind} at {some(np.array(self._scenario.layout.names)[which].tolist())}"
        return f"{kind} ({which.sum():,} of {len(which):,})" if kind in ON_DEVICES and which.any() else kind
