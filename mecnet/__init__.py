"""mecnet: solves a pricing and caching game of mobile edge computing, emulates it, and shows the difference.

The names in `__all__`, and those of `mecnet.protocols`, `mecnet.theory` and `mecnet.envs`, are the API. Each
is imported on first use, so that the command starts quickly.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from mecnet import checksum as checksum  # It must be taken now, before any later edit of the source.
from mecnet.errors import InputError
from mecnet.version import __version__

if TYPE_CHECKING:
    from mecnet.control.nodes import DeviceNode, StationNode
    from mecnet.engines.simpy.mailbox import Address, Received
    from mecnet.engines.simpy.mistakes import ProtocolError
    from mecnet.engines.simpy.nodes import Node
    from mecnet.engines.simpy.runs import Run
    from mecnet.engines.simpy.task_node import TaskNode
    from mecnet.experiments.calibrating import calibrate
    from mecnet.experiments.comparing import Comparison, compare
    from mecnet.experiments.conformance import check_controller, check_policy, check_protocol
    from mecnet.experiments.explaining import explain
    from mecnet.experiments.findings import Calibration, Explanation
    from mecnet.experiments.result import Result, SweepResult, open_result
    from mecnet.experiments.running import run
    from mecnet.experiments.solving import solve
    from mecnet.experiments.sweeping import sweep
    from mecnet.model.jobs import BandView, CpuView, JobView
    from mecnet.model.views import (
        Controller,
        OptionView,
        Policy,
        ProgramView,
        Protocol,
        StationView,
        TaskView,
    )
    from mecnet.results.plans import Solution
    from mecnet.scenario.loading import load
    from mecnet.scenario.model import Scenario

__all__ = [
    "Address", "BandView", "Calibration", "Comparison", "Controller", "CpuView", "DeviceNode", "Explanation",
    "InputError", "JobView", "Node", "OptionView", "Policy", "ProgramView", "Protocol", "ProtocolError",
    "Received", "Result", "Run", "Scenario", "Solution", "StationNode", "StationView",
    "SweepResult", "TaskNode", "TaskView", "__version__", "calibrate", "check_controller", "check_policy",
    "check_protocol", "compare", "explain", "load", "open_result", "run", "solve", "sweep",
]  # fmt: skip

_MODULES = {
    "results.plans": ("Solution",),
    "experiments.result": ("Result", "SweepResult", "open_result"),
    "model.views": (
        "Controller",
        "OptionView",
        "Policy",
        "ProgramView",
        "Protocol",
        "StationView",
        "TaskView",
    ),
    "model.jobs": ("BandView", "CpuView", "JobView"),
    "control.nodes": ("DeviceNode", "StationNode"),
    "engines.simpy.mailbox": ("Address", "Received"),
    "engines.simpy.mistakes": ("ProtocolError",),
    "engines.simpy.nodes": ("Node",),
    "engines.simpy.runs": ("Run",),
    "engines.simpy.task_node": ("TaskNode",),
    "experiments.comparing": ("Comparison", "compare"),
    "experiments.conformance": ("check_controller", "check_policy", "check_protocol"),
    "experiments.explaining": ("explain",),
    "experiments.calibrating": ("calibrate",),
    "experiments.findings": ("Calibration", "Explanation"),
    "experiments.solving": ("solve",),
    "experiments.running": ("run",),
    "experiments.sweeping": ("sweep",),
    "scenario.loading": ("load",),
    "scenario.model": ("Scenario",),
}


def __getattr__(name: str) -> Any:
    if name in ("protocols", "theory"):
        return import_module(f"mecnet.{name}")
    for module, names in _MODULES.items():
        if name in names:
            return getattr(import_module(f"mecnet.{module}"), name)
    raise AttributeError(f"module 'mecnet' has no attribute '{name}'")


def __dir__() -> list[str]:
    return list(__all__)
