"""Busy uplink slots per CPU-second beside Ciw's tasks, in one process: python tests/benchmarks/slotted.py

Each cell has 50 devices, which always have a backlog. Whole runs are timed, with their plans and summaries.
Figures are medians of interleaved repeats.
"""

import statistics
from functools import partial

import ciw
from engines import RATE, theirs, timed

import mecnet

SECONDS, REPEATS = 60, 3
CELL = {
    "station": {"cpu": 1e12},
    "programs": [{"name": "video", "workload": 1e9, "input": "200 kB", "price": 0}],
    "devices": {"count": 50, "cpu": 1e6},
    "radio": {
        "link": "nr", "bandwidth": "20 MHz", "subcarrier": "30 kHz", "power": "23 dBm",
        "noise": "-169 dBm/Hz", "path_loss": "uma-nlos", "carrier": "3.5 GHz", "radius": "150 m",
        "fading": "rayleigh",
    },
    "mac": {"pattern": "F"},
    "game": {"pricing": "fixed", "policy": "always"},
    "arrivals": {"process": "closed", "think_time": "0 s", "duration": SECONDS, "warmup": 0},
    "run": {"replications": 1, "record": False},
}  # fmt: skip
CASES = {
    "proportional-fair": {},
    "round-robin": {"mac.scheduler": "round-robin"},
    "max-rate": {"mac.scheduler": "max-rate"},
    "with every block stored": {"run.record": True},
    "weak devices, up to 500 m": {"radio.radius": 500, "programs.video.input": "50 kB"},
    "fading drawn every 10 ms": {"mac.coherence": "10 ms"},
    "fading drawn in every slot": {"mac.coherence": "0.5 ms"},
}


class EqualShares:
    def share_uplink(self, jobs, band):
        return [1 / len(jobs)] * len(jobs)


def ours(scenario, protocol=None):
    """Slots after the duration, in which the last uploads end, are not counted."""
    use = mecnet.run(scenario, engine="simpy", protocol=protocol).summary["uplink_use"]["mean"]
    return round(use * SECONDS / 0.5e-3), use


def main():
    runs = {"Ciw": partial(theirs, ciw.dists.Exponential(RATE), 30_000)}
    runs |= {name: partial(ours, mecnet.load(CELL, keys)) for name, keys in CASES.items()}
    runs["under share_uplink"] = partial(ours, mecnet.load(CELL), EqualShares())
    runs["proportional-fair"]()  # Imports and compiles.
    repeats = [{name: timed(work) for name, work in runs.items()} for _ in range(REPEATS)]
    for name in runs:
        speed = statistics.median(repeat[name][0] for repeat in repeats)
        ratio = statistics.median(repeat[name][0] / repeat["Ciw"][0] for repeat in repeats)
        print(f"  {name:30}{speed:10,.0f} a second {ratio:6.1f} x Ciw")


if __name__ == "__main__":
    main()
