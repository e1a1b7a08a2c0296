"""The `transient` formula beside the emulator.

python tests/benchmarks/transient.py [accuracy] [channels] [plans] [cost]

The emulated delays of `accuracy` are kept in the temporary folder, as they do not depend on the formula.
Times are CPU times.
"""

import hashlib
import json
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from transient_settings import scenario, settings

import mecnet
from mecnet.game.theory.delays import predict
from mecnet.opening.stations import make_setup

KEPT = Path(tempfile.gettempdir()) / "mecnet-transient-benchmark"
FORMULAS = ("expected_m", "queueing", "transient")


def emulated(loaded):
    """Each program's mean edge delay and the half-width of its 95% interval; None if nobody offloads it."""
    file = KEPT / hashlib.sha256(repr(loaded.settings).encode()).hexdigest()
    if not file.exists():
        KEPT.mkdir(exist_ok=True)
        programs = mecnet.run(loaded, engine="fast").summary["programs"]
        file.write_text(json.dumps([program["edge_delay"] for program in programs]))
    return np.array([(own["mean"], own["high"] - own["mean"]) for own in json.loads(file.read_text())]).T


def errors(setting):
    """Each formula's error for the program where it is largest, and that measurement's own, in percent."""
    setup = make_setup(loaded := scenario(setting))
    (market,), (plan,) = setup.markets, setup.plans
    prediction = predict(market, np.ones(plan.offload.size) if setting.share == 1 else plan.offload)
    mean, margin = emulated(loaded)
    found = [100 * (prediction.delay(formula) / mean - 1) for formula in FORMULAS]
    worst = [np.abs(own).argmax() for own in found]
    return [*(own[j] for own, j in zip(found, worst, strict=True)), 100 * (margin / mean)[worst[-1]]]


def accuracy(chosen=None):
    chosen = chosen or settings()
    signed = np.array([errors(setting) for setting in chosen])
    size = np.abs(signed)
    print(f"{len(chosen)} settings; error in % at the median, the 90th percentile and the worst")
    for name, column in zip((*FORMULAS, "emulation's 95% interval"), size.T, strict=True):
        print(f"  {name:26}", *(f"{value:9.1f}" for value in np.percentile(column, [50, 90, 100])))
    for field in chosen[0]._fields:
        values = np.array([getattr(setting, field) for setting in chosen])
        print(f"transient by {field}: settings, median, worst")
        for value in np.unique(values):
            own = size[values == value, 2]
            print(f"  {value!s:26}{len(own):5}{np.median(own):7.1f}{own.max():7.1f}")
    for row in np.argsort(-size[:, 2])[:8]:
        print(f"{signed[row, 2]:+.1f}% ± {signed[row, 3]:.1f}", *chosen[row], sep=" | ")


def channels():
    """`cell` with few channels, and then with uploads of equal length, which end in waves."""
    print("channels: the worst program's error in %, by queueing and by transient")
    even = {"radio.fading": "none", "radio.shadowing": 0, "radio.radius": None, "radio.distance": 300}
    even |= {f"programs.{name}.input": "1 Mbit" for name in mecnet.load("cell").catalogue.names}
    for label, keys in (("cell", {}), ("equal uploads", even)):
        for count in (1, 2, 4, 8, 16):
            loaded = mecnet.load("cell", keys | {"radio.channels": count, "run.record": False})
            used = [own for own in mecnet.run(loaded, engine="fast").summary["programs"] if own["edge_delay"]]
            found = [
                [own["predicted"][name] / own["edge_delay"]["mean"] - 1 for own in used]
                for name in FORMULAS[1:]
            ]
            print(f"  {label:15}{count:3}", *(f"{100 * max(own, key=abs):+8.0f}" for own in found))


def timed(function, *arguments):
    start = time.process_time()
    function(*arguments)
    return time.process_time() - start


def plans():
    print("CPU: planned profit, earned, under the measured plan, their ratio; seconds to solve each")
    for cpu in ("100 MHz", "200 MHz", "400 MHz", "700 MHz", "1 GHz"):
        keys = {"station.cpu": cpu, "arrivals.rounds": 20_000, "run.record": False}
        loaded = [
            mecnet.load("paper", keys | {"game.belief": belief}) for belief in ("transient", "measured")
        ]
        own, best = (mecnet.run(each, engine="fast").summary for each in loaded)
        earned, most = own["profit"]["mean"], best["profit"]["mean"]
        seconds = np.median([[timed(mecnet.solve, each) for each in loaded] for _ in range(3)], axis=0)
        print(
            f"  {cpu:8}{own['plan']['profit']:8.2f}{earned:8.2f} ± {own['profit']['high'] - earned:.2f}"
            f"{most:8.2f}{earned / most:8.1%}{seconds[0]:7.2f} s{seconds[1]:7.2f} s"
        )


# A whole command in a new process, with the time spent in the formula, its samples and its imports.
WATCHED = """
import atexit, time
from mecnet.cli.main import main
from mecnet.game.theory.formulas import Transient
spent, congestion = [], Transient.congestion
def watched(*arguments):
    start = time.process_time()
    found = congestion(*arguments)
    spent.append(time.process_time() - start)
    return found
Transient.congestion = watched
atexit.register(lambda: print(sum(spent), time.process_time()))
main()
"""


def cost():
    with tempfile.TemporaryDirectory() as scratch:
        folder, random = Path(scratch), np.random.default_rng(1)
        for name, count in (("stations", 1500), ("devices", 100_000)):
            points = random.uniform(0, 500 * 1500**0.5, (count, 2))
            np.savetxt(folder / f"{name}.csv", points, fmt="%.1f", delimiter=",", header="x,y", comments="")
        rows = [f"p{j},{1 / (j + 1)},{random.uniform(1e8, 4e8):.0f}" for j in range(1000)]
        (folder / "programs.csv").write_text("\n".join(["name,popularity,workload", *rows]))
        (folder / "catalogue.toml").write_text(
            'station.cpu = "1 GHz"\nprograms = "programs.csv"\narrivals.rounds = 2000\n'
            '[devices]\ncount = 100\ncpu = "10 MHz"\ntheta = { dist = "uniform", low = -1e-7, high = 1e-7 }'
        )
        network = [f"network.{name}={folder / name}.csv" for name in ("stations", "devices")]
        network = [
            part for key in (*network, "arrivals.rounds=20", "devices.count=") for part in ("--set", key)
        ]
        for label, arguments, repeats in (
            ("mecnet run", [], 5),
            ("1,000 programs", [folder / "catalogue.toml"], 1),
            ("1,500 stations with a prior", ["paper", *network], 1),
            ("1,500 stations with a radio", ["cell", *network, "--set", "radio.radius="], 1),
        ):
            command = [sys.executable, "-c", WATCHED, "run", *arguments, "--out", folder / "out", "--force"]
            runs = [subprocess.run(command, capture_output=True, check=True) for _ in range(repeats)]
            own, whole = (statistics.median(float(run.stdout.split()[i]) for run in runs) for i in (-2, -1))
            print(f"{label:30}{own:7.3f} s of {whole:6.1f} s: {own / (whole - own):.1%} more", flush=True)


if __name__ == "__main__":
    parts = {"accuracy": accuracy, "channels": channels, "plans": plans, "cost": cost}
    for part in sys.argv[1:] or parts:
        parts[part]()
