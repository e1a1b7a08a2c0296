"""Wall time and peak memory of whole commands, on Linux.

python -m tests.benchmarks.scale [start] [streams] [memory] [sweep] [network]
"""

import sys
import tempfile
from pathlib import Path

import numpy as np

from tests.benchmarks.commands import measure, sets


def show(label, folder, *arguments, cold=False):
    """With `cold`, nothing compiled is cached yet, as after installing."""
    caches = {name: tempfile.mkdtemp(dir=folder) for name in ("NUMBA_CACHE_DIR", "MPLCONFIGDIR") if cold}
    cost = measure(*arguments, folder=folder, environment=caches)
    print(f"{label:58}{cost.wall:7.2f} s{cost.megabytes:7.0f} MB", flush=True)


def start(folder):
    show("mecnet --help", folder, "--help")
    show("mecnet run, first time", folder, "run", cold=True)
    show("mecnet run", folder, "run")


def streams(folder):
    for engine, sizes in (("simpy", (3e5, 3e6)), ("fast", (1e6, 1e7))):
        for tasks in sizes:
            length = sets(arrivals__duration=tasks / 0.8, run__replications=1)
            show(f"{tasks:,.0f} recorded tasks, {engine}", folder, "run", "mm1", "--engine", engine, *length)


def memory(folder):
    """Two ways in which a run could hold more and more: each at one length, and at ten times that."""
    rare = '[{name="job",workload="1 Gcycles",price=0,popularity=0.9999},'
    rare += '{name="endless",workload=1e17,price=0,popularity=0.0001}]'
    for tasks in (1e6, 1e7):
        # Each endless task keeps a core of its own, and outlasts the run.
        keys = sets(programs=rare, station__cores=4000, arrivals__duration=tasks / 0.8, run__replications=1)
        show(f"{tasks:,.0f} tasks behind an unfinished one", folder, "run", "mm1", "--engine", "fast", *keys)
    for hours in (24, 240):
        keys = sets(arrivals__duration=hours * 3600, arrivals__rate=0.05, run__replications=1)
        show(f"seven-cells for {hours} hours", folder, "run", "seven-cells", "--engine", "fast", *keys)


def sweep(folder):
    axes = 'sweep={"station.cpu"={from="50 MHz",to="2 GHz",points=10,scale="log"},'
    axes += '"devices.count"={from=55,to=145,step=10}}'
    show("100-point sweep of paper, 2,000 rounds each", folder, "sweep", "paper", "--set", axes)


def network(folder):
    random = np.random.default_rng(1)
    for stations, devices in ((150, 10_000), (1500, 100_000)):
        files = {}
        for name, count in (("stations", stations), ("devices", devices)):
            files[f"network__{name}"] = path = folder / f"{name}-{count}.csv"
            points = random.uniform(0, 500 * stations**0.5, (count, 2))
            np.savetxt(path, points, fmt="%.1f", delimiter=",", header="x,y", comments="")
        keys = sets(**files, arrivals__rounds=20, devices__count="")
        show(f"{stations:,} stations, {devices:,} devices, 20 rounds, simpy", folder, "run", "paper", *keys)


if __name__ == "__main__":
    parts = {"start": start, "streams": streams, "memory": memory, "sweep": sweep, "network": network}
    with tempfile.TemporaryDirectory() as scratch:
        measure("run", "mm1", "--engine", "fast", *sets(arrivals__duration=2000), folder=scratch)  # Compiles.
        for part in sys.argv[1:] or parts:
            parts[part](Path(scratch))
