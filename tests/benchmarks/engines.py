"""Tasks per CPU-second of both engines beside Ciw, in one process: python tests/benchmarks/engines.py

Name any of reference, streams, variations, bursts and rules to run only those. With `beside CHECKOUT`, the
streams run in the compiled engine of this checkout and of another, in turns.
Figures are medians of interleaved repeats.
"""

import gc
import math
import os
import statistics
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import ciw

import mecnet

RATE = 0.8 / 1.8
REPEATS = 9
ROOT = Path(__file__).resolve().parents[2]


def scenario(arrivals, devices=1):
    programs = [
        {"name": f"{seconds} s", "popularity": share, "workload": seconds * 1e9, "price": 0}
        for seconds, share in ((1, 0.4), (2, 0.4), (3, 0.2))
    ]
    return {
        "station": {"cpu": 1e9},
        "programs": programs,
        "devices": {"count": devices, "cpu": 1e8, "theta": 1e-8, "queue": False},
        "game": {"pricing": "fixed", "policy": "always"},
        "arrivals": arrivals,
        "run": {"replications": 1, "record": False},
    }


def timed(work):
    gc.collect()  # So that no run pays for another's garbage.
    start = time.process_time()
    tasks, delay = work()
    return tasks / (time.process_time() - start), delay


def ours(loaded, engine):
    summary = mecnet.run(loaded, engine=engine).summary
    served = [program for program in summary["programs"] if program["edge_delay"]]
    delay = sum(p["offloaded"] * p["edge_delay"]["mean"] for p in served) / sum(
        p["offloaded"] for p in served
    )
    return summary["tasks"]["generated"], delay


def theirs(arrivals, tasks):
    ciw.seed(1)
    network = ciw.create_network(
        arrival_distributions=[arrivals],
        service_distributions=[ciw.dists.Pmf([1.0, 2.0, 3.0], [0.4, 0.4, 0.2])],
        number_of_servers=[math.inf],
    )
    simulation = ciw.Simulation(network, node_class=ciw.PSNode)
    simulation.simulate_until_max_customers(tasks)
    records = simulation.get_all_records()
    return len(records), statistics.fmean(record.exit_date - record.arrival_date for record in records)


def queue(tasks, overrides=None, devices=1):
    """The one queue, or a variation on it, for about this many tasks."""
    arrivals = {"process": "poisson", "rate": RATE / devices, "duration": tasks / RATE}
    return mecnet.load(scenario(arrivals, devices), overrides)


def sizes(bits):
    return {f"programs.{seconds} s.input": bits for seconds in (1, 2, 3)}


BUDGET = {"bandwidth": 1e6, "power": 0.2, "noise": 4e-15, "distance": 500, "sharing": "frequency"}
VARIATIONS = {
    "4 cores": {"station.cores": 4, "station.cpu": 2.5e8},
    **{
        f"4 cores, {rule}": {"station.cores": 4, "station.cpu": 2.5e8, "station.sharing": rule}
        for rule in ("fcfs", "srpt")
    },
    "band shared in time": {"devices.theta": None, "radio": {"rate": 1e6, "sharing": "time"}} | sizes(1.5e6),
    "band shared in frequency": {"devices.theta": None, "radio": BUDGET} | sizes(8e6),
    "forwarding": {
        "network": {"grid": 3, "spacing": 500, "reach": 2, "link_rate": 1e6},
        "game.policy": "random",
    }
    | sizes(1e6),
}


def beside_ciw(runs, count=REPEATS):
    """Each run's tasks a CPU-second, and their ratio to Ciw's in the same repeat."""
    runs = {"Ciw": lambda: theirs(ciw.dists.Exponential(RATE), 50_000), **runs}
    for work in runs.values():
        work()  # Imports, compiles and tabulates priors.
    repeats = [{name: timed(work) for name, work in runs.items()} for _ in range(count)]
    for name in runs:
        speed = statistics.median(repeat[name][0] for repeat in repeats)
        ratio = statistics.median(repeat[name][0] / repeat["Ciw"][0] for repeat in repeats)
        delay = repeats[0][name][1]
        print(f"  {name:42}{speed:12,.0f} tasks/s {ratio:7.1f} x Ciw   mean edge delay {delay:.2f} s")


def reference():
    print("M/G/1-PS at a load of 0.8, whose exact mean delay is 9 s, in the SimPy engine.")
    loaded = {"one queue": queue(200_000), "with device queues": queue(200_000, {"devices.queue": True})}
    beside_ciw({f"{name}, simpy": partial(ours, one, "simpy") for name, one in loaded.items()}, 5)


def stream_scenarios():
    """They are read from this checkout's files and leave nothing to a default that has ever changed."""

    def bundled(name, queues):
        keys = {"run.replications": 100, "run.record": False, "devices.queue": queues}
        busy = {"arrivals.duration": 600, "arrivals.rate": 0.2, "station.cpu": 24e9}
        keys |= busy if name == "seven-cells" else {"protocol.admission": 12}
        return mecnet.load(ROOT / "topologies" / f"{name}.toml", keys)

    return {
        "one queue": queue(10_000_000),
        "seven-cells without device queues": bundled("seven-cells", False),
        "seven-cells": bundled("seven-cells", True),
        "flash-crowd without device queues": bundled("flash-crowd", False),
    }


def streams():
    print("The one queue and two bundled scenarios, in the compiled engine.")
    beside_ciw({f"{name}, fast": partial(ours, one, "fast") for name, one in stream_scenarios().items()})


def answer():
    """Runs each stream named on standard input, and prints its speed, mean delay and time to solve."""
    loaded = stream_scenarios()
    print(Path(mecnet.__file__).parent.parent, flush=True)
    for line in sys.stdin:
        speed, delay = timed(partial(ours, stream := loaded[line.strip()], "fast"))
        start = time.process_time()
        mecnet.solve(stream)
        print(speed, delay, time.process_time() - start, flush=True)


def beside(checkout, count=5):
    def start(root):
        command, pipes = (
            [sys.executable, __file__, "answer"],
            dict.fromkeys(("stdin", "stdout"), subprocess.PIPE),
        )
        side = subprocess.Popen(command, env=os.environ | {"PYTHONPATH": str(root)}, text=True, **pipes)
        if Path(side.stdout.readline().strip()) != root:
            sys.exit(f"{root} is no checkout of mecnet that can run these scenarios")
        return side

    def ask(sides, name, *, together=False):
        answers = []
        for side in sides:
            print(name, file=side.stdin, flush=True)
            answers += [] if together else [side.stdout.readline()]
        return [[*map(float, line.split())] for line in answers or [side.stdout.readline() for side in sides]]

    print(f"The compiled engine here and in {checkout}, in tasks a CPU-second.")
    with start(ROOT) as here, start(Path(checkout).resolve()) as there:
        for name in stream_scenarios():
            ask((here, there), name, together=True)  # Both compile.
            repeats = [ask((here, there), name) for _ in range(count)]
            speeds = [statistics.median(repeat[side][0] for repeat in repeats) for side in (0, 1)]
            ratios = sorted(new[0] / old[0] for new, old in repeats)
            solving = [statistics.median(repeat[side][2] for repeat in repeats) for side in (0, 1)]
            print(
                f"  {name:35}{speeds[0]:12,.0f} here {speeds[1]:12,.0f} there   ratio "
                f"{statistics.median(ratios):.2f} ({ratios[0]:.2f} to {ratios[-1]:.2f})   "
                f"mean edge delay {repeats[0][0][1]:.3g} s and {repeats[0][1][1]:.3g} s   "
                f"solving, which is included, {solving[0]:.2f} s and {solving[1]:.2f} s",
                flush=True,
            )


def variations():
    print("Variations on the one queue, in each engine, and the time of ten times the tasks.")
    for engine, tasks in (("simpy", 10_000), ("fast", 300_000)):
        loaded = {
            name: [queue(n, keys, 20) for n in (tasks, 10 * tasks)] for name, keys in VARIATIONS.items()
        }
        beside_ciw({f"{name}, {engine}": partial(ours, pair[1], engine) for name, pair in loaded.items()}, 3)
        for name, pair in loaded.items():
            speeds = [[timed(partial(ours, one, engine))[0] for one in pair] for _ in range(REPEATS)]
            longer = statistics.median(10 * few / many for few, many in speeds)
            print(f"  {name}, {engine}: ten times the tasks take {longer:.1f} times as long")


def rules(folder):
    print("Each rule with n tasks present at once: CPU time per task and per log2 n.")
    for engine, counts in (("simpy", (10_000, 100_000)), ("fast", (100_000, 1_000_000))):
        for rule in ("processor", "fcfs", "priority", "edf", "srpt"):
            cells = []
            for n in counts:
                deadlines = {
                    f"programs.{s} s.{key}": value
                    for s in (1, 2, 3)
                    for key, value in (("deadline", n * s / 8), ("drop", True), ("priority", s))
                }
                loaded = mecnet.load(
                    burst(folder, n), {"station.sharing": rule, "station.cores": 4} | deadlines
                )
                speed = max(timed(partial(ours, loaded, engine))[0] for _ in range(2))
                cells.append(f"n = {n:9,}: {1e9 / speed / math.log2(n):6,.0f} ns")
            print(f"  {engine:6}{rule:10}" + "   ".join(cells))


def burst(folder, n):
    if not (trace := folder / f"{n}.csv").exists():
        trace.write_text("time\n" + "".join(f"{i / n / 1000:.12f}\n" for i in range(n)))
    return scenario({"process": "trace", "file": str(trace)})


def bursts(folder):
    print("Bursts: n tasks within a millisecond. CPU time of the run, and per n log2 n.")
    for n in (100, 1000, 10_000, 100_000):
        loaded = mecnet.load(burst(folder, n))
        runs = {engine: (lambda e=engine, s=loaded: ours(s, e)) for engine in ("simpy", "fast")}
        if n <= 1000:  # Beyond this Ciw, which is quadratic, takes minutes.
            gaps = [1 / n / 1000] * n + [math.inf]
            runs["Ciw"] = lambda gaps=gaps, n=n: theirs(ciw.dists.Sequential(gaps), n)
        times = {name: n / max(timed(work)[0] for _ in range(3)) for name, work in runs.items()}
        cells = (
            f"{name} {t * 1e3:8.1f} ms ({t / n / math.log2(n) * 1e9:6,.0f} ns)" for name, t in times.items()
        )
        print(f"  {n:7,}  " + "   ".join(cells))


def main(names):
    with tempfile.TemporaryDirectory() as scratch:
        parts = {"reference": reference, "streams": streams, "variations": variations}
        parts |= {"bursts": partial(bursts, Path(scratch)), "rules": partial(rules, Path(scratch))}
        for name in names or parts:
            parts[name]()


if __name__ == "__main__":
    match sys.argv[1:]:
        case ["beside", checkout]:
            beside(checkout)
        case ["answer"]:
            answer()
        case names:
            main(names)
