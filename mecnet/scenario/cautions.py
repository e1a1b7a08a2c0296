"""Warnings about a scenario that can run, but may not do what its author thinks."""

from collections.abc import Iterator

import numpy as np

from mecnet.ranking import levels
from mecnet.scenario import limits
from mecnet.scenario.endless import nears_zero, slow_downlink, slow_uplink
from mecnet.scenario.model import Scenario
from mecnet.scenario.radio_checks import radio_cautions


def _heavy_tails(scenario: Scenario) -> Iterator[str]:
    """Settings under which a mean is infinite, and any measured value of it meaningless."""
    settings = scenario.settings
    if nears_zero(settings.devices.cpu):
        yield (
            "devices.cpu can come near 0 Hz, so the mean local time is unbounded, and plans and means "
            "may rest on a few such devices; use a lognormal, or a uniform that starts above 0."
        )
    for what, cause in (("upload", slow_uplink(scenario)), ("download", slow_downlink(scenario))):
        if cause:
            yield (
                f"{cause}, so with policy '{settings.game.policy}' the mean {what} time is infinite, and "
                "the means that include it grow with the run; use the percentiles."
            )


def _order(scenario: Scenario) -> Iterator[str]:
    """These are no errors, so that one scenario can be swept over the rules."""
    sharing = scenario.settings.station.sharing
    ranked = len({program.priority for program in scenario.settings.programs}) > 1
    if ranked and sharing != "priority":
        yield f"programs.priority is not used: station.sharing is '{sharing}'."
    if sharing == "priority" and not ranked:
        yield "station.sharing = 'priority' is first come, first served here: no programs.priority differs."
    if sharing == "edf" and np.isnan(scenario.catalogue.deadline).all():
        yield "station.sharing = 'edf' is first come, first served here: no programs.deadline is given."


def _own_values(scenario: Scenario) -> Iterator[str]:
    settings, listed = scenario.settings, scenario.layout.listed
    if listed and listed.rate is not None:
        if scenario.process != "poisson":
            yield f"The devices' column 'rate' is not used: arrivals.process is '{scenario.process}'."
        elif settings.arrivals.rate and scenario.lists_every("rate"):
            yield "arrivals.rate is not used: the file gives every device its own."
    if settings.radio and settings.radio.power and scenario.lists_every("power"):
        yield "radio.power is not used: the file gives every device its own."
    if listed and listed.power is not None and not scenario.knows_power:
        yield "Some devices of the file have no power, and no key gives one, so their uploads cost no energy."


def _left_out(scenario: Scenario) -> Iterator[str]:
    catalogue, settings = scenario.catalogue, scenario.settings
    if settings.game.pricing == "none" and not settings.controller:
        held = catalogue.most_popular(float(scenario.layout.storage.min()))
        if names := [name for name, kept in zip(catalogue.names, held, strict=True) if not kept]:
            yield (
                "station.storage does not hold every program. Without prices the most popular are kept, "
                f"and these run locally where it is smallest: {limits.some(names)}."
            )


def _equally_popular(scenario: Scenario) -> Iterator[str]:
    """Popularity leaves the cache open if a program is left out that would fit in its equals' place."""
    catalogue, game = scenario.catalogue, scenario.settings.game
    if game.solver != "popular" and (game.pricing != "none" or scenario.settings.controller):
        return
    level, size = levels(catalogue.popularity), catalogue.size
    tied = np.zeros(len(level), bool)
    for storage in np.unique(scenario.layout.storage[scenario.layout.storage < size.sum()]).tolist():
        held = catalogue.most_popular(storage)
        for own in np.intersect1d(level[held], level[~held]):
            equals = (level == own) & (size <= storage * (1 + 1e-12) - size @ (held & (level > own)))
            tied |= equals & (equals & ~held).any()
    if names := sorted(name for name, own in zip(catalogue.names, tied, strict=True) if own):
        yield (
            f"Equally popular programs do not all fit: {limits.some(names)}. The smaller is kept first, then "
            "the heavier, then the cheaper; give them different popularities to choose."
        )


def cautions(scenario: Scenario) -> list[str]:
    """All that a checked scenario should be warned of."""
    return [
        caution
        for rule in (_heavy_tails, _order, _own_values, _left_out, _equally_popular, radio_cautions)
        for caution in rule(scenario)
    ]
