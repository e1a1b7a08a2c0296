"""How much sooner a long stream ends with more jobs. Run it on an idle machine.

    python tests/benchmarks/jobs.py [--jobs 2] [--seconds 60] [--repeats 3] [--engine fast]

Each engine runs 20 replications of `mm1`, without records, long enough to take one job about `--seconds`.
One job and several take turns, and the figure is the median of their ratios.
"""

import argparse
import statistics
import time

import mecnet

REPLICATIONS = 20
ENGINES = ("simpy", "fast")


def timed(engine, duration, jobs):
    changes = {"arrivals.duration": duration, "run.replications": REPLICATIONS, "run.record": False}
    scenario, start = mecnet.load("mm1", changes), time.perf_counter()
    summary = mecnet.run(scenario, engine=engine, jobs=jobs).summary
    return time.perf_counter() - start, summary


def speed_up(engine, duration, jobs):
    (one, alone), (more, shared) = (timed(engine, duration, own) for own in (1, jobs))
    assert alone == shared
    tasks = alone["tasks"]["generated"]
    print(f"  {tasks:,} tasks in {one:.1f} s, and with {jobs} jobs in {more:.1f} s: {one / more:.2f}")
    return one / more


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--seconds", type=float, default=60)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--engine", choices=ENGINES)
    asked = parser.parse_args()
    for engine in [asked.engine] if asked.engine else ENGINES:
        duration = 100.0
        timed(engine, duration, 1)  # So that no measured run compiles.
        # A shorter trial is mostly fixed cost, which would leave the runs short of their seconds.
        while (trial := timed(engine, duration, 1)[0]) < asked.seconds / 12:
            duration *= 3
        duration *= asked.seconds / trial
        ratios = [speed_up(engine, duration, asked.jobs) for _ in range(asked.repeats)]
        print(f"{engine}: {statistics.median(ratios):.2f} times as fast")


if __name__ == "__main__":
    main()
