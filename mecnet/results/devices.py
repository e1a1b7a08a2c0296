"""Builds the summary's `devices`: a task's mean delay, cost and energy, over all devices."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from typing_extensions import TypedDict

from mecnet.analysis.measure.estimates import Estimate, share_interval
from mecnet.analysis.measure.means import Means, per_task
from mecnet.analysis.measure.measurements import Measurements
from mecnet.analysis.measure.paired import difference, paired_difference
from mecnet.analysis.measure.resources import ALL_LOCAL
from mecnet.model.records import counts_energy


class Overlap(TypedDict):
    """The shares of local computations and of uploads that began while the device's CPU or transmitter was
    busy with another task."""

    cpu: float | None
    transmitter: float | None


class AllLocal(TypedDict):
    """A task's mean cost, chance of being dropped and energy if no task were offloaded. `saving` is that cost
    less the mean cost in the actual run, in seconds."""

    cost_all_local: Estimate | None
    dropped_all_local: Estimate | None
    energy_all_local: Estimate | None
    saving: Estimate | None


class DeviceResults(AllLocal):
    """The summary's `devices`: the delay, cost and energy of a task, over all devices and programs."""

    count: int
    delay: Estimate | None
    p95: Estimate | None
    p99: Estimate | None
    missed_deadlines: Estimate | None
    dropped: Estimate | None
    split: Estimate | None
    hits: Estimate | None
    cost: Estimate | None
    upload_energy: Estimate | None
    compute_energy: Estimate | None
    energy: Estimate | None
    overlap: Overlap | None
    out_of_coverage: float | None
    regret: Mapping[str, Any] | None


def all_local(measured: Measurements, cost: Estimate | None, local: Measurements, means: Means) -> AllLocal:
    """Returns the all-local baseline: a task's mean cost, energy and chance of being dropped if nothing is
    offloaded.

    The baseline comes from `local`, which is either `measured` itself or a separate run without offloading.
    `cost` is the mean cost in `measured`, and the result's `saving` is the baseline's cost less `cost`.
    """
    tally, setup = local.tally, local.setup
    endless = means.unbounded.local_time or bool(tally.loads.overloaded(ALL_LOCAL).any())
    delay = per_task(tally.sample(tally.whole, "local_delay"), infinite=endless)
    units = tally.units("local_delay"), measured.tally.units("cost")
    widening = max(tally.widening, measured.tally.widening)
    paired = paired_difference(*units, widening) if len(units[0].x) == len(units[1].x) else None
    drops, energy = (tally.sample(tally.whole, ratio) for ratio in ("local_drops", "local_energy"))
    return {
        "cost_all_local": delay,
        "dropped_all_local": share_interval(drops, clustered=True) if setup.model.drops else None,
        "energy_all_local": None if setup.scenario.kappa is None else per_task(energy),
        "saving": difference(delay, cost, paired),
    }


def describe_devices(measured: Measurements, means: Means) -> DeviceResults:
    """Returns the summary's `devices`: the means per task over all devices.

    The all-local baseline is None in a closed stream that offloads or has a user's protocol. There a device's
    next task arises only after its last one ends, so the baseline would have other arrivals, and needs a
    separate run.
    """
    scenario, model, tally = measured.setup.scenario, measured.setup.model, measured.tally
    wanted, energy = scenario.catalogue.weights > 0, counts_energy(scenario)
    endless, slow_upload = means.unbounded.delay[wanted].any(), means.unbounded.upload[wanted].any()

    def mean(ratio: str, infinite: bool | np.bool_ = False) -> Estimate | None:
        return per_task(tally.sample(tally.whole, ratio), infinite=bool(infinite))

    cpu, transmitter = (
        float(overlaps / uses) if uses else None
        for overlaps, uses in zip(tally.usage.overlaps, tally.usage.uses, strict=True)
    )
    overlaps, cost = tally.usage.uses.any(), mean("cost", endless)
    hits = tally.sample(tally.whole, "hits")
    drops = model.drops or tally.runs or tally.total(tally.whole, "dropped")
    local = all_local(measured, cost, measured, means)
    if model.arrivals.closed and (tally.runs or tally.count(tally.whole, "refused")):
        local = {"cost_all_local": None, "dropped_all_local": None, "energy_all_local": None, "saving": None}
    return {
        "count": len(scenario.layout.present(None)),
        "delay": mean("delay", endless),
        "p95": tally.percentile(0.95),
        "p99": tally.percentile(0.99),
        "missed_deadlines": tally.share("missed"),
        "dropped": tally.share("dropped") if drops else None,
        "split": share_interval(tally.sample(tally.whole, "split")) if tally.runs else None,
        "hits": share_interval(hits) if model.control and model.control.on_miss else None,
        "cost": cost,
        "upload_energy": mean("upload_energy", slow_upload) if energy else None,
        "compute_energy": mean("compute_energy") if energy else None,
        "energy": mean("energy", slow_upload) if energy else None,
        **local,
        "overlap": {"cpu": cpu, "transmitter": transmitter} if overlaps else None,
        "out_of_coverage": links.uncovered / links.tasks if (links := tally.links) and links.tasks else None,
        "regret": measured.regret.summary(tally),
    }
