"""CPU time and peak memory of commands whose plans or summaries are large, each over a plainer one.

python -m tests.benchmarks.plans [--beside CHECKOUT] [--inputs FOLDER]
"""

import argparse
import tempfile
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import tomli_w

from tests.benchmarks.commands import measure, sets


def write_catalogue(folder, count):
    random = np.random.default_rng(count)
    columns = {
        "name": [f"program-{number}" for number in range(count)],
        "popularity": np.arange(1, count + 1) ** -0.8,
        "workload (Gcycles)": random.uniform(0.5, 3, count),
        "input (kB)": random.uniform(50, 400, count),
        "size (MB)": random.uniform(200, 800, count),
        "cost": 0.01,
    }
    pd.DataFrame(columns).to_csv(folder / f"programs-{count}.csv", index=False)


def write_town(folder, stations, programs):
    """Scatters the stations about 500 m apart, with 30 devices for each."""
    random, network = np.random.default_rng(stations), {}
    for kind, count in (("stations", stations), ("devices", 30 * stations)):
        network[kind] = f"{kind}-{stations}.csv"
        places = random.uniform(0, 500 * stations**0.5, (count, 2)).round()
        pd.DataFrame(places, columns=["x (m)", "y (m)"]).to_csv(folder / network[kind], index=False)
    town = {
        "programs": f"programs-{programs}.csv",
        "station": {"cpu": "24 GHz", "storage": "2 GB" if programs == 6 else "10 GB"},
        "devices": {"cpu": "1 GHz"},
        "radio": {"bandwidth": "10 MHz", "power": "23 dBm", "noise": "-169 dBm/Hz", "fading": "rayleigh"},
        "network": network,
        "arrivals": {"process": "poisson", "rate": 0.2, "duration": 30},
        "run": {"replications": 2},
    }
    (folder / f"town-{stations}-{programs}.toml").write_text(tomli_w.dumps(town))


def write_functions(folder, programs):
    """Writes a trace of 200,000 tasks, in which the programs take turns."""
    random, rows = np.random.default_rng(0), np.arange(200_000)
    columns = {
        "time": rows / 50,
        "program": np.char.add("function-", (rows % programs).astype(str)),
        "device": random.integers(300, size=len(rows)),
        "workload (Mcycles)": random.lognormal(5, 1, len(rows)).round(1),
    }
    pd.DataFrame(columns).to_csv(folder / f"trace-{programs}.csv", index=False)
    scenario = {
        "station": {"cpu": "20 GHz", "storage": 100},
        "devices": {"cpu": "1 GHz", "theta": {"dist": "uniform", "low": 0, "high": 1e-9}},
        "arrivals": {"process": "trace", "file": f"trace-{programs}.csv"},
    }
    (folder / f"functions-{programs}.toml").write_text(tomli_w.dumps(scenario))


def write_inputs(folder):
    for count in (6, 60):
        write_catalogue(folder, count)
    for stations, programs in ((10, 6), (100, 6), (100, 60)):
        write_town(folder, stations, programs)
    for programs in (300, 30_000, 90_000):
        write_functions(folder, programs)


def pairs(folder):
    """Returns each case's name, its command, and the command that it is set against."""
    many = ["solve", "nr-cell", *sets(programs=folder / "programs-60.csv", station__storage="10GB")]
    limited = [*many, *sets(station__sharing="fcfs", protocol__admission=8)]
    reach = ["solve", "town-10-6.toml", *sets(network__reach=2)]
    surge = '[{at="5 min",set={"arrivals.rate"=0.15}}]'
    few = ["run", "functions-300.toml"]
    return [
        ("100 stations: 60 programs over 6", ["solve", "town-100-60.toml"], ["solve", "town-100-6.toml"]),
        ("A trace: 30,000 programs over 300", ["run", "functions-30000.toml"], few),
        ("A trace: 90,000 programs over 300", ["run", "functions-90000.toml"], few),
        ("A shared band: one price over 60", [*many, *sets(game__pricing="uniform")], many),
        ("The same with fcfs and a limit on admission", [*limited, *sets(game__pricing="uniform")], limited),
        (
            "A shared band: a controller and an event over none",
            ["run", "nr-cell", *sets(controller__period="1 min", events=surge)],
            ["run", "nr-cell"],
        ),
        ("Ten stations: competing over alone", [*reach, *sets(game__stations="competing")], reach),
    ]


def show(name, cost, other):
    print(
        f"{name:52}{cost.cpu:6.1f} s over{other.cpu:6.1f} s ={cost.cpu / other.cpu:6.2f}"
        f"{cost.megabytes:8.0f} MB over{other.megabytes:5.0f} MB ={cost.megabytes / other.megabytes:5.2f}",
        flush=True,
    )


def compare(folder, checkout):
    @cache
    def cost(*arguments):
        """The lesser of two tries, since the first may have to compile."""
        return min(measure(*arguments, folder=folder) for _ in range(2))

    for name, command, plainer in pairs(folder):
        show(name, cost(*command), cost(*plainer))
    if checkout:
        there = {"PYTHONPATH": str(checkout.resolve())}
        measure("solve", "town-10-6.toml", folder=folder, environment=there)  # Compiles.
        town = "solve", "town-100-60.toml"
        show(
            "100 stations, 60 programs: over the checkout",
            cost(*town),
            measure(*town, folder=folder, environment=there),
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--beside", type=Path, help="another checkout of mecnet, to time the largest town in")
    parser.add_argument("--inputs", type=Path, help="a folder of your own files, named as the generated ones")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        if not options.inputs:
            write_inputs(Path(scratch))
        compare((options.inputs or Path(scratch)).resolve(), options.beside)
