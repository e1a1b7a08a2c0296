"""How far the formulas are off under a limit on concurrency: python -m tests.benchmarks.curves"""

from itertools import product

import numpy as np

from tests.game.stations import station, summary_of

# Each is a curve, its limit, and the work that it does at that limit.
CURVES = (({"contention": 0.1}, 4, 3.08), ({"contention": 0.1}, 16, 6.4), ([1, 1.6, 1.9], 3, 1.9))
UPLOADS = {"devices.cpu": 1e8, "devices.theta": {"dist": "uniform", "low": 5e-9, "high": 1e-8}}


def errors(process, formula):
    """Yields each program's relative error, at a load of 0.8."""
    for shape, (speedup, limit, capacity) in product(("constant", "exponential"), CURVES):
        keys = {"station": {"cores": 1, "speedup": speedup, "concurrency": limit}, "devices.queue": False}
        scenario = station(process, "processor", capacity, shape, load=0.8)
        for program in summary_of(scenario, keys | (UPLOADS if formula == "transient" else {}))["programs"]:
            yield abs(program["predicted"][formula] / program["edge_delay"]["mean"] - 1)


if __name__ == "__main__":
    for process, formula in (
        *product(("poisson", "closed", "periodic", "rounds"), ["queueing"]),
        ("rounds", "transient"),
    ):
        found = list(errors(process, formula))
        print(f"{process:10}{formula:10} median {np.median(found):.1%}, worst {max(found):.1%}", flush=True)
