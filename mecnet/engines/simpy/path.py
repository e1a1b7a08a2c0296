"""An offloaded task's path: the stages that a scenario has, each linked to the next."""

from collections.abc import Callable
from itertools import pairwise

from mecnet.engines.plane import DataPlane
from mecnet.engines.simpy.cpu import Cpu
from mecnet.engines.simpy.gates import Channels, Gate, Transmitters
from mecnet.engines.simpy.network import Handover, Links, Transfer
from mecnet.engines.simpy.protocol import Request
from mecnet.engines.simpy.radio import Downlink, SharedUplink, Uplink
from mecnet.engines.simpy.stage import Site, Stage, Step
from mecnet.engines.simpy.task import Task


def _uplink(plane: DataPlane, gates: list[Gate]) -> Uplink:
    equipment, radio = plane.equipment, plane.equipment.scenario.settings.radio
    if radio and radio.interference and equipment.stations > 1:
        # It brings numba with it, which no other run of this engine waits for.
        from mecnet.engines.simpy.interference import InterferingUplink

        return InterferingUplink(plane, gates)
    return (Uplink if equipment.uplink == "dedicated" else SharedUplink)(plane, gates)


class Path:
    """request → transmitter → channel → uplink → backhaul → CPU → backhaul → handover → downlink.

    A task leaves it by `deliver`, or by `fall_back` to its device, or by `lose` if its result is lost.
    """

    def __init__(
        self,
        plane: DataPlane,
        sites: list[Site],
        deliver: Step,
        fall_back: Callable[[Task, int], None],
        lose: Step,
    ) -> None:
        equipment, clock = plane.equipment, plane.clock
        scenario, routes = equipment.scenario, equipment.destinations
        self.request = Request(plane, equipment.protocol, sites, fall_back) if equipment.protocol else None
        self.transmitters = (
            Transmitters(clock, sites, equipment.patience) if equipment.device_queues else None
        )
        channels = Channels(clock, scenario.channels) if scenario.channels else None
        self._gates: list[Gate] = [gate for gate in (self.transmitters, channels) if gate]
        self.uplink = _uplink(plane, self._gates)
        self.links = Links(plane, routes) if routes else None
        self.cpu, self.downlink = Cpu(plane, sites, fall_back), Downlink(plane)
        there, back = (
            Transfer(plane, routes, self.links, back=back) if routes and self.links else None
            for back in (False, True)
        )
        handover = Handover(plane, lose) if equipment.handover_matters else None
        downlink = self.downlink if scenario.settings.downlink else None
        possible = (self.request, *self._gates, self.uplink, there, self.cpu, back, handover, downlink)
        stages: list[Stage] = [stage for stage in possible if stage]
        for stage, following in pairwise(stages):
            stage.following = following.enter
        self.enter, stages[-1].following = stages[0].enter, deliver

    def abandon(self, task: Task) -> None:
        """Takes a task out of its stage, and frees what it holds."""
        task.stage.abandon(task)
        task.timer = None
        for gate in self._gates:
            gate.release(task)
