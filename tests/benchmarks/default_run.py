"""The default run, warm, beside that of another checkout. The two take turns.

    python tests/benchmarks/default_run.py [--other FOLDER] [--repeats 5]

FOLDER goes on the other's PYTHONPATH: make one with `git worktree add FOLDER COMMIT`, and install what that
commit depends on. Figures are medians. Memory is the peak resident size, as Linux counts it.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import median

ROOT = Path(__file__).resolve().parents[2]
MEASURES = ("CPU, s", "wall, s", "until the table, s", "memory, MB")


def measure(source, folder):
    command = [sys.executable, "-m", "mecnet", "run", "--out", "run", "--force"]
    environment = os.environ | {"PYTHONPATH": str(source), "PYTHONDONTWRITEBYTECODE": ""}
    start = time.perf_counter()
    with subprocess.Popen(
        command, cwd=folder, env=environment, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
    ) as process:
        lines = [(line, time.perf_counter() - start) for line in process.stdout]
        _, status, usage = os.wait4(process.pid, 0)
    assert status == 0, "".join(line for line, _ in lines)
    table = next(moment for line, moment in lines if line.startswith("Profit"))
    return usage.ru_utime + usage.ru_stime, time.perf_counter() - start, table, usage.ru_maxrss / 1024


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--other", metavar="FOLDER")
    parser.add_argument("--repeats", type=int, default=5)
    asked = parser.parse_args()
    sources = [ROOT, Path(asked.other).resolve()] if asked.other else [ROOT]
    turns = []
    for _ in range(asked.repeats + 1):  # The first turn compiles.
        with tempfile.TemporaryDirectory() as own, tempfile.TemporaryDirectory() as other:
            turns.append([measure(*pair) for pair in zip(sources, (own, other), strict=False)])
    print(f"{'':20}{'this':>8}" + f"{'other':>8}{'ratio':>8}" * bool(asked.other))
    for number, name in enumerate(MEASURES):
        found = [median(turn[side][number] for turn in turns[1:]) for side in range(len(sources))]
        found += [found[0] / found[1]] if asked.other else []
        print(f"{name:20}" + "".join(f"{value:8.2f}" for value in found))


if __name__ == "__main__":
    main()
