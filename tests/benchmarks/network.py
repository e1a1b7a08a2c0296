"""What a reach of 3 and a cloud add to the time of a run, and what ten times the stations cost.

    python tests/benchmarks/network.py [FOLDER] [--competing]

FOLDER holds the EUA data set's two files for Melbourne's centre. Without it, 125 stations and 816 devices
are scattered over a like area. The larger city is ten copies side by side. Each time is the CPU's, of a whole
`mecnet run` process and then of the plan alone.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import mecnet

FILES = {"stations": "site-optus-melbCBD.csv", "devices": "users-melbcbd-generated.csv"}
FORWARDING = {"network.reach": 3, "cloud.cpu": 1e8, "cloud.latency": 0.05, "cloud.price": 3e-8}


def positions(folder, kind):
    if folder is None:
        count = {"stations": 125, "devices": 816}[kind]
        return [-37.82, 144.95] + np.random.default_rng(count).random((count, 2)) * [0.013, 0.023]
    return pd.read_csv(folder / FILES[kind]).rename(columns=str.lower)[["latitude", "longitude"]].to_numpy()


def city(folder, copies, target):
    overrides = {"arrivals.rounds": 200}
    for kind in FILES:
        points = np.vstack([positions(folder, kind) + np.array([0, 0.023 * k]) for k in range(copies)])
        path = target / f"{kind}-{copies}.csv"
        np.savetxt(path, points, delimiter=",", header="latitude,longitude", comments="")
        overrides[f"network.{kind}"] = str(path)
    return overrides


def cpu_time():
    """Of this process and those that it has waited for."""
    return sum(os.times()[:4])


def report(name, overrides, target):
    settings = [word for key, value in overrides.items() for word in ("--set", f"{key}={value}")]
    command = [sys.executable, "-m", "mecnet", "run", "paper", "--set", "devices.count=", *settings]
    start = cpu_time()
    subprocess.run([*command, "--out", str(target / name)], check=True, capture_output=True)
    middle = cpu_time()
    mecnet.solve(mecnet.load("paper", overrides | {"devices.count": None}))
    print(f"{name}: run {middle - start:.1f} s, plan {cpu_time() - middle:.2f} s", flush=True)
    return middle - start


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path)
    parser.add_argument("--competing", action="store_true", help="also time the smaller city in competition")
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        target = Path(name)
        small, large = city(given.folder, 1, target), city(given.folder, 10, target)
        report("warming up", small | FORWARDING, target)
        alone, routed = report("alone", small, target), report("forwarding", small | FORWARDING, target)
        larger = report("ten times the stations", large | FORWARDING, target)
        print(f"Forwarding takes {routed / alone:.1f} times as long")
        print(f"Ten times the stations take {larger / routed:.1f} times as long")
        if given.competing:
            report("competing", small | FORWARDING | {"game.stations": "competing"}, target)
