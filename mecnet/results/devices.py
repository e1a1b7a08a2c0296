"""A summary's part on the devices: what a task took, cost and spent, on average."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from typing_extensions import TypedDict

from mecnet.analysis.measure.estimates import Estimate, share_interval
from mecnet.analysis.measure.means import Means, per_task
from mecnet.analysis.measure.measurements import Measurements


class Overlap(TypedDict):
    """The shares of local runs and of uploads that began while their device was busy with another."""

    cpu: float | None
    transmitter: float | None


class DeviceResults(TypedDict):
    """Means per task, as devices see them."""

    count: int
    delay: Estimate | None
    missed_deadlines: Estimate | None
    dropped: Estimate | None
    hits: Estimate | None
    cost: Estimate | None
    cost_all_local: Estimate | None
    saving: Estimate | None
    upload_energy: Estimate | None
    compute_energy: Estimate | None
    energy: Estimate | None
    energy_all_local: Estimate | None
    overlap: Overlap | None
    out_of_coverage: float | None
    regret: Mapping[str, Any] | None


def describe_devices(measured: Measurements, means: Means) -> DeviceResults:
    scenario, tally, catalogue = measured.setup.scenario, measured.tally, measured.setup.scenario.catalogue
    controller = scenario.settings.controller
    sends, computes = scenario.knows_power, bool(scenario.settings.devices.kappa)
    wanted = catalogue.weights > 0
    slow_cpu = means.unbounded.local_time or tally.loads.all_local.overloaded()[0].any()
    endless, slow_upload = means.unbounded.delay[wanted].any(), means.unbounded.upload[wanted].any()

    def mean(ratio: str, infinite: bool | np.bool_ = False, least: float = 0.0) -> Estimate | None:
        return per_task(tally.sample(tally.whole, ratio), least=least, infinite=bool(infinite))

    def share(ratio: str) -> Estimate | None:
        return share_interval(tally.sample(tally.whole, ratio), clustered=True)

    cpu, transmitter = (
        float(overlaps / uses) if uses else None
        for overlaps, uses in zip(tally.loads.overlaps, tally.loads.uses, strict=True)
    )
    overlaps = tally.loads.uses.any() and not scenario.settings.devices.queue
    return {
        "count": len(scenario.layout.present(None)),
        "delay": mean("delay", endless),
        "missed_deadlines": None if np.isnan(catalogue.deadline).all() else share("missed"),
        "dropped": share("dropped") if catalogue.drop.any() or tally.total(tally.whole, "dropped") else None,
        "hits": share("hits") if controller and controller.on_miss else None,
        "cost": mean("cost", endless),
        "cost_all_local": mean("local_time", slow_cpu),
        "saving": mean("saving", endless or slow_cpu, -math.inf),
        "upload_energy": mean("upload_energy", slow_upload) if sends else None,
        "compute_energy": mean("compute_energy") if computes else None,
        "energy": mean("energy", sends and slow_upload) if sends or computes else None,
        "energy_all_local": mean("local_energy") if computes else None,
        "overlap": {"cpu": cpu, "transmitter": transmitter} if overlaps else None,
        "out_of_coverage": links.uncovered / links.sampled
        if (links := tally.links) and links.sampled
        else None,
        "regret": measured.regret.summary(),
    }
