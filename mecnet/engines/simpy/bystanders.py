"""A short cut for rounds: finds the tasks that are sure to run locally, which need no object and no event."""

from collections.abc import Sequence

import numpy as np

from mecnet.arrays import Bools
from mecnet.engines.simpy.site import Site
from mecnet.engines.simpy.task import WRITTEN, blank_task
from mecnet.model.equipment import Equipment
from mecnet.model.records import LOCAL, Records, SlottedOutcomes
from mecnet.model.rules import THRESHOLD
from mecnet.workload.tasks import Tasks


def bystanders(equipment: Equipment, sites: Sequence[Site], tasks: Tasks) -> tuple[Bools, Records] | None:
    """Returns a mask of the tasks that are sure to run locally, and a record for every task as if it had run
    locally. The caller must emulate the tasks outside the mask, and overwrite their records. Returns None if
    the scenario needs every task to be emulated."""
    if (
        equipment.setup.policy is not None
        or equipment.model.policy.rule != THRESHOLD
        or equipment.destinations
        or equipment.model.signalling
        or equipment.device_queues
        or equipment.stretches
        or np.isfinite(equipment.patience).any()
        or any(site.sightings is not None for site in sites)
    ):
        return None
    price, low = np.full((2, len(sites), len(equipment.patience)), np.nan)
    for site in sites:
        for program, offer in site.offers.items():
            price[site.number, program], low[site.number, program] = offer.price, offer.low
    cells, covered = (tasks.station, tasks.program), tasks.upload_time + tasks.download_time < np.inf
    known = vars(tasks) | {
        "status": LOCAL,
        "price": np.where(covered, price[cells], np.nan),
        "download_time": 0.0,
        "delay": tasks.local_time,
        "compute_energy": tasks.local_energy,
        "sinr": tasks.snr,
    }
    blank = blank_task()
    outcomes = {
        name: np.full(len(tasks), known[name] if name in known else getattr(blank, name), kind)
        for name, kind in WRITTEN.items()
    }
    return ~(tasks.theta >= low[cells]), Records.of(tasks, SlottedOutcomes(**outcomes))
