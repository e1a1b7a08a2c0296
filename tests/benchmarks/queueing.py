"""The error of `queueing` against emulation, by scheduler and process: the table of docs/queueing.md."""

import sys
from itertools import product
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).resolve().parents[2]))

from tests.game.stations import station, summary_of

RULES = ("processor", "fcfs", "priority", "edf", "srpt")
ROWS = {
    "Rounds, one core": ("rounds", (1,), None),
    "Rounds, four cores": ("rounds", (4,), None),
    "Poisson, one core": ("poisson", (1,), None),
    "Poisson, four cores": ("poisson", (4,), None),
    "Poisson, 8 places": ("poisson", (1, 4), 8),
    "Closed": ("closed", (1, 4), None),
    "Periodic": ("periodic", (1, 4), None),
    "Periodic, aligned": ("aligned", (1, 4), None),
}


def cell(process, counts, places, rule):
    """The median and the worst error over programs, shapes and cores; starred if all are labelled exact."""
    errors, labels = [], set()
    for cores, shape in product(counts, ("constant", "exponential")):
        keys = {"devices.queue": False} | ({"protocol.admission": places} if places else {})
        summary = summary_of(station(process, rule, cores, shape, load=0.8), keys)
        errors += [abs(program["error"]["queueing"]["mean"]) for program in summary["programs"]]
        labels.add(summary["predictions"]["queueing"]["status"])
    return f"{np.median(errors):.0%} / {max(errors):.0%}" + " *" * (labels == {"exact"})


if __name__ == "__main__":
    print("| Median / worst | " + " | ".join(f"`{rule}`" for rule in RULES) + " |\n|---" + "|--:" * 5 + "|")
    for name, setting in ROWS.items():
        print(f"| {name} | " + " | ".join(cell(*setting, rule) for rule in RULES) + " |", flush=True)
