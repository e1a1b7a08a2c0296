"""Warnings and notes that depend on the policy and controller in use, which may be a user's own."""

from collections.abc import Iterator

import numpy as np

from mecnet.model.model import Model
from mecnet.notes import Note
from mecnet.ranking import levels
from mecnet.scenario import limits
from mecnet.scenario.endless import endless_downloads, endless_uploads
from mecnet.scenario.model import Scenario


def _endless_transfers(scenario: Scenario, model: Model) -> Iterator[str]:
    """Warns if the mean upload or download time is infinite, unless all tasks are dropped at a deadline."""
    if not model.policy.blind or scenario.catalogue.drop.all():
        return
    for what, cause in (("upload", endless_uploads(scenario)), ("download", endless_downloads(scenario))):
        if cause:
            yield (
                f"{cause}, so with policy '{model.policy.name}' the mean {what} time is infinite, and "
                "the means that include it grow with the run; use the percentiles."
            )


def _hindsight(scenario: Scenario, model: Model) -> Iterator[str]:
    trace, control = scenario.trace, model.control
    plan_unused = control and control.start_empty and not model.game.charges and model.policy.blind
    compared = control or scenario.settings.controller
    if trace and compared and trace.time[-1] < scenario.history and not plan_unused:
        yield (
            "The opening plan is made from the whole trace, so it has hindsight, and so has controller "
            "'none' as a baseline; set arrivals.history to plan from a first part only."
        )


def _left_out(scenario: Scenario, model: Model) -> Iterator[str]:
    catalogue = scenario.known
    held = catalogue.most_popular(float(scenario.layout.storage.min()))
    fate = "must run elsewhere" if model.forwards else "run locally"
    names, wanted = np.array(catalogue.names), scenario.catalogue.weights > 0
    if (crowded_out := ~held & ~catalogue.unseen & (wanted | bool(model.events))).any():
        yield Note(
            "station.storage does not hold every program. Without prices the most popular are kept, "
            f"and these {fate} where it is smallest: {limits.some(names[crowded_out].tolist())}."
        )
    if (late := catalogue.unseen & wanted).any():
        listed = limits.some(names[late].tolist())
        yield Note(f"No station holds the programs that first come after arrivals.history: {listed}.")


def _equally_popular(scenario: Scenario) -> Iterator[str]:
    """Warns if a tie in popularity decides which programs a station caches."""
    catalogue = scenario.known
    level, size = levels(catalogue.popularity), catalogue.size
    tied = np.zeros(len(level), bool)
    for storage in np.unique(scenario.layout.storage[scenario.layout.storage < size.sum()]).tolist():
        held = catalogue.most_popular(storage)
        for rank in np.intersect1d(level[held], level[~held]):
            equals = (level == rank) & (size <= storage * (1 + 1e-12) - size @ (held & (level > rank)))
            tied |= equals & (equals & ~held).any()
    if names := sorted(np.array(catalogue.names)[tied].tolist()):
        yield (
            f"Equally popular programs do not all fit: {limits.some(names)}. The smaller is kept first, then "
            "the heavier, then the cheaper; give them different popularities to choose."
        )


def model_cautions(scenario: Scenario, model: Model) -> list[str]:
    """Returns the warnings and notes that depend on the policy and controller in use. They are shown after
    those in `scenario.warnings`."""
    cautions = [*_endless_transfers(scenario, model), *_hindsight(scenario, model)]
    free_and_fixed = not model.game.charges and not model.control
    if free_and_fixed:
        cautions += _left_out(scenario, model)
    if free_and_fixed or model.game.solver == "popular":
        cautions += _equally_popular(scenario)
    return cautions
