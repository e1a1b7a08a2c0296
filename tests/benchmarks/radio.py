"""What a shared band and interference cost: python tests/benchmarks/radio.py

Name `sharing` or `interference` to run only that, and add `long` for five times the tasks. Times are CPU time
to draw and emulate the tasks, without planning or statistics: the least of three interleaved repeats.

The aims: time sharing costs O(log n) an event; 19 interfering cells run at a tenth or more of the speed of
quiet ones; and a task costs less than three times as much in 190 cells as in 19.
"""

import math
import sys
import time

import numpy as np

import mecnet
from mecnet.control.world import World
from mecnet.model.equipment import Equipment
from mecnet.opening.stations import make_setup
from mecnet.workload.arrivals import Traffic

TASKS = 200_000 if "long" in sys.argv else 40_000
EACH = 30
NETWORK = {
    "station": {"cpu": "200 GHz"},
    "programs": [{"name": "job", "workload": 1e9, "input": {"dist": "uniform", "low": 2e5, "high": 1.8e6}}],
    "devices": {"count": EACH, "cpu": "1 GHz", "queue": False},
    "radio": {"bandwidth": "10 MHz", "power": "23 dBm", "noise": "-169 dBm/Hz", "radius": "250 m"},
    "game": {"pricing": "none", "policy": "always", "belief": "expected-m"},
    "run": {"replications": 1},
}
# NR carries less than Shannon's link. An overloaded band would measure the run's length, not the cells.
NR = {"radio.link": "nr", "radio.bandwidth": "40 MHz"}
CASES = {
    "time": {},
    "frequency": {"radio.sharing": "frequency"},
    "time, NR": NR,
    # Without a lowest scheme, uploads in deep fades would pile up for ever.
    "NR, fading, moving": NR | {"radio.fading": "rayleigh", "mobility.speed": 10},
    "time, rounds": {"arrivals": {}},
}


def measure(runs):
    """For each scenario and engine: the microseconds a task, and the uploads that a starting one meets."""
    prepared = [(Equipment(make_setup(loaded)), engine) for loaded, engine in runs]
    costs, crowds = [math.inf] * len(runs), [0.0] * len(runs)
    for _ in range(3):
        for number, (equipment, engine) in enumerate(prepared):
            scenario, start = equipment.scenario, time.process_time()
            world = World(equipment, Traffic(scenario, 0), engine)
            spent = np.concatenate(
                [np.where(own.sent, own.upload_time + own.channel_wait, 0) for own in world.records()]
            )
            costs[number] = min(costs[number], 1e6 * (time.process_time() - start) / len(spent))
            rounds = scenario.process == "rounds"
            crowds[number] = len(scenario.layout.home) if rounds else np.nansum(spent) / scenario.duration
    return costs, crowds


def sharing():
    print("One band shared in time by n uploads at once. Microseconds a task, and that over log2 n:")
    counts = (100, 1000, 10_000, 100_000)
    for engine, tasks in (("simpy", TASKS), ("fast", 10 * TASKS)):
        keys = [{"devices.count": n, "arrivals.rounds": max(tasks // n, 1)} for n in counts]
        costs, _ = measure([(mecnet.load(NETWORK, own | {"radio.sharing": "time"}), engine) for own in keys])
        cells = (
            f"n = {n:,}: {cost:.2f} ({cost / math.log2(n):.3f})"
            for n, cost in zip(counts, costs, strict=True)
        )
        print(f"  {engine:7}" + "   ".join(cells))


def network(cells, case, *, interfering):
    """Each device has a task every two seconds, or in every round."""
    devices = cells * EACH
    stream = {"process": "poisson", "rate": 0.5, "duration": 2 * TASKS / devices, "warmup": 0}
    keys = {"network": {"grid": cells, "spacing": "500 m"}, "radio.sharing": "time"} | case
    keys["arrivals"] = {"rounds": math.ceil(TASKS / devices)} if "arrivals" in case else stream
    return mecnet.load(NETWORK, keys | {"radio.interference": interfering}), "simpy"


def interference():
    print(
        f"Interfering cells of {EACH} devices each, on SimPy. Microseconds a task, and uploads in progress:"
    )
    for name, case in CASES.items():
        runs = [
            network(19, case, interfering=False),
            *(network(n, case, interfering=True) for n in (19, 190)),
        ]
        (quiet, few, many), (_, *crowds) = measure(runs)
        print(
            f"  {name:22}19 quiet cells {quiet:5.1f}   19 cells {few:5.1f} ({crowds[0]:,.0f}), "
            f"{quiet / few:.2f} of the speed   190 cells {many:5.1f} ({crowds[1]:,.0f}), "
            f"{many / few:.2f} x the cost"
        )


if __name__ == "__main__":
    parts = (sharing, interference)
    for part in [own for own in parts if own.__name__ in sys.argv] or parts:
        part()
