"""Warnings about a scenario that can run, but may not do what its author thinks."""

from collections.abc import Iterator

import numpy as np

from mecnet.scenario.endless import nears_zero
from mecnet.scenario.model import Scenario
from mecnet.scenario.radio_checks import radio_cautions


def _heavy_tails(scenario: Scenario) -> Iterator[str]:
    """Yields a warning if `devices.cpu` can come so near 0 that the mean time to compute locally is infinite.
    A measured mean of that time would then be meaningless."""
    if nears_zero(scenario.device_cpu) and not scenario.lists_every("cpu"):
        yield (
            "devices.cpu can come near 0 Hz, so the mean local time is unbounded, and plans and means "
            "may rest on a few such devices; use a lognormal, or a uniform that starts above 0."
        )


def _order(scenario: Scenario) -> Iterator[str]:
    """Warns if programs' priorities or deadlines do not match the CPU's scheduler. These are not errors, so
    that a sweep can vary the scheduler."""
    sharing = scenario.settings.station.sharing
    ranked = len({program.priority for program in scenario.settings.programs}) > 1
    if ranked and sharing != "priority":
        yield f"programs.priority is not used: station.sharing is '{sharing}'."
    if sharing == "priority" and not ranked:
        yield "station.sharing = 'priority' is first come, first served here: no programs.priority differs."
    if sharing == "edf" and np.isnan(scenario.catalogue.deadline).all():
        yield "station.sharing = 'edf' is first come, first served here: no programs.deadline is given."


def _device_file(scenario: Scenario) -> Iterator[str]:
    settings, listed = scenario.settings, scenario.layout.listed
    if listed and listed.rate is not None:
        if scenario.process != "poisson":
            yield f"The devices' column 'rate' is not used: arrivals.process is '{scenario.process}'."
        elif settings.arrivals.rate and scenario.lists_every("rate"):
            yield "arrivals.rate is not used: the file gives every device its own."
    if settings.radio and settings.radio.power and scenario.lists_every("power"):
        yield "radio.power is not used: the file gives every device its own."
    if listed and listed.power is not None and not scenario.knows_power:
        yield "Some devices of the file have no power, and no key gives one, so uploads' energy is unknown."


def cautions(scenario: Scenario) -> list[str]:
    """Returns the warnings about a scenario that has passed its checks."""
    return [
        caution for rule in (_heavy_tails, _order, _device_file, radio_cautions) for caution in rule(scenario)
    ]
