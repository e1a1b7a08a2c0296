"""Tasks per CPU-second of both engines beside Ciw, in one process: python tests/benchmarks/engines.py"""

import math
import statistics
import tempfile
import time
from pathlib import Path

import ciw

import mecnet

RATE = 0.8 / 1.8
REPEATS = 5


def scenario(arrivals, devices=1):
    programs = [
        {"name": f"{seconds} s", "popularity": share, "workload": seconds * 1e9, "price": 0}
        for seconds, share in ((1, 0.4), (2, 0.4), (3, 0.2))
    ]
    return {
        "station": {"cpu": 1e9},
        "programs": programs,
        "devices": {"count": devices, "cpu": 1e8, "theta": 1e-8},
        "game": {"pricing": "fixed", "policy": "always"},
        "arrivals": arrivals,
        "run": {"replications": 1, "record": False},
    }


def timed(work):
    start = time.process_time()
    tasks, delay = work()
    return tasks / (time.process_time() - start), delay


def ours(loaded, engine):
    summary = mecnet.run(loaded, engine=engine).summary
    offloaded = sum(program["offloaded"] for program in summary["programs"])
    delay = sum(p["offloaded"] * p["edge_delay"]["mean"] for p in summary["programs"]) / offloaded
    return summary["tasks"]["edge"], delay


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


def stream():
    print("M/G/1-PS at a load of 0.8; the exact mean delay is 9 s. Medians of interleaved repeats.")
    simpy, fast = (
        mecnet.load(scenario({"process": "poisson", "rate": RATE, "duration": tasks / RATE}))
        for tasks in (300_000, 10_000_000)
    )
    runs = {
        "Ciw": lambda: theirs(ciw.dists.Exponential(RATE), 50_000),
        "simpy": lambda: ours(simpy, "simpy"),
        "fast": lambda: ours(fast, "fast"),
    }
    runs["fast"]()  # Imports and compiles.
    found = [{name: timed(work) for name, work in runs.items()} for _ in range(REPEATS)]
    for name in runs:
        speed = statistics.median(repeat[name][0] for repeat in found)
        ratio = statistics.median(repeat[name][0] / repeat["Ciw"][0] for repeat in found)
        print(f"  {name:6}{speed:12,.0f} tasks/s {ratio:7.1f} x Ciw   mean delay {found[0][name][1]:.2f} s")


def bursts(folder):
    print("Bursts: n tasks within a millisecond. CPU time of the run, and per n log2 n.")
    for n in (100, 1000, 10_000, 100_000):
        trace = folder / f"{n}.csv"
        trace.write_text("time\n" + "".join(f"{i / n / 1000:.12f}\n" for i in range(n)))
        loaded = mecnet.load(scenario({"process": "trace", "file": str(trace)}))
        runs = {engine: (lambda e=engine, s=loaded: ours(s, e)) for engine in ("simpy", "fast")}
        if n <= 1000:  # Beyond this Ciw, which is quadratic, takes minutes.
            gaps = [1 / n / 1000] * n + [math.inf]
            runs["Ciw"] = lambda gaps=gaps, n=n: theirs(ciw.dists.Sequential(gaps), n)
        times = {name: n / max(timed(work)[0] for _ in range(3)) for name, work in runs.items()}
        cells = (
            f"{name} {t * 1e3:8.1f} ms ({t / n / math.log2(n) * 1e9:6,.0f} ns)" for name, t in times.items()
        )
        print(f"  {n:7,}  " + "   ".join(cells))


if __name__ == "__main__":
    stream()
    with tempfile.TemporaryDirectory() as scratch:
        bursts(Path(scratch))
