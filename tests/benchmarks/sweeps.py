"""A sweep's peak memory against its number of points, on a long trace.

    python tests/benchmarks/sweeps.py [--rows 1000000] [--points 10 400] [--jobs 1] [--key seed]

Each sweep runs in a process of its own, whose peak is printed; with more jobs, that leaves out the workers.
The key `arrivals.workload_scale` gives every point a trace of its own. Needs Linux or macOS.
"""

import argparse
import resource
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np

import mecnet


def write_trace(path, rows):
    random = np.random.default_rng(1)
    columns = [random.exponential(0.01, rows).cumsum(), random.integers(100, size=rows)]
    columns.append(random.exponential(1e6, rows) + 1)
    options = {"fmt": ["%.4f", "%d", "%d"], "delimiter": ",", "comments": ""}
    np.savetxt(path, np.transpose(columns), header="time,device,workload", **options)


def peak_megabytes(trace, key, points, jobs):
    scenario = {
        "station": {"cpu": "1 GHz"},
        "programs": [{"name": "job", "price": 1e-9}],
        "devices": {"cpu": "100 MHz", "theta": 1e-8},
        "game": {"pricing": "fixed"},
        "arrivals": {"process": "trace", "file": str(trace)},
    }
    values = range(points) if key == "seed" else np.linspace(1, 2, points)
    result = mecnet.sweep(scenario, {key: values}, jobs=jobs)
    assert not result.failures and len(result.table) == points
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        1e6 if sys.platform == "darwin" else 1e6 / 1024
    )


def apart(function, *arguments):
    with ProcessPoolExecutor(1, get_context("spawn")) as process:
        return process.submit(function, *arguments).result()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--points", type=int, nargs="+", default=[10, 400])
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--key", choices=["seed", "arrivals.workload_scale"], default="seed")
    asked = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        apart(write_trace, trace := Path(folder, "trace.csv"), asked.rows)
        apart(peak_megabytes, trace, asked.key, 1, 1)  # So that no measured run compiles.
        peaks = []
        for points in asked.points:
            peaks.append(apart(peak_megabytes, trace, asked.key, points, asked.jobs))
            print(f"{points:>5} points of {asked.rows:,} rows: {peaks[-1]:,.0f} MB", flush=True)
    print(f"The last is {peaks[-1] / peaks[0]:.2f} times the first.")


if __name__ == "__main__":
    main()
