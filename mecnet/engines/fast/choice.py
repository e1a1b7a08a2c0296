"""Chooses between the compiled engine's two data planes, without importing numba until one is needed."""

from mecnet.engines.clock import Clock
from mecnet.engines.plane import DataPlane
from mecnet.model.equipment import Equipment
from mecnet.model.setup import Journal
from mecnet.workload.arrivals import Traffic


def compiled_plane(equipment: Equipment, traffic: Traffic, clock: Clock, journal: Journal) -> DataPlane:
    """Returns the compiled engine for one replication: the quicker `DirectPlane` if the scenario is simple
    enough for it, and otherwise the general kernel."""
    from mecnet.engines.fast.direct import DirectPlane, is_direct

    if is_direct(equipment):
        return DirectPlane(equipment, traffic, clock, journal)
    from mecnet.engines.fast.plane import CompiledPlane

    return CompiledPlane(equipment, traffic, clock, journal)
