"""How much sooner a long stream ends with more jobs. Run it on an idle machine.

    python tests/benchmarks/jobs.py [--jobs 2] [--seconds 60]

Each engine runs 20 replications of `mm1`, without records, long enough to take one job about `--seconds`.
"""

import argparse
import time

import mecnet

REPLICATIONS = 20


def timed(engine, duration, jobs):
    changes = {"arrivals.duration": duration, "run.replications": REPLICATIONS, "run.record": False}
    scenario, start = mecnet.load("mm1", changes), time.perf_counter()
    summary = mecnet.run(scenario, engine=engine, jobs=jobs).summary
    return time.perf_counter() - start, summary


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--seconds", type=float, default=60)
    asked = parser.parse_args()
    for engine in ("simpy", "fast"):
        duration = 100.0
        timed(engine, duration, 1)  # So that no measured run compiles.
        while (trial := timed(engine, duration, 1)[0]) < 1:
            duration *= 3
        duration *= asked.seconds / trial
        (one, alone), (more, shared) = (timed(engine, duration, jobs) for jobs in (1, asked.jobs))
        assert alone == shared
        print(
            f"{engine}: {alone['tasks']['generated']:,} tasks in {one:.1f} s, "
            f"and with {asked.jobs} jobs in {more:.1f} s: {one / more:.2f} times as fast"
        )


if __name__ == "__main__":
    main()
