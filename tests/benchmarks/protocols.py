"""A protocol that only repeats the policy, timed against none: python tests/benchmarks/protocols.py

Each figure is for whole runs of the SimPy engine, in CPU time, and is the median of interleaved repeats.
A protocol costs each task about the same, so the ratio is highest where tasks stay local: without a protocol
those need no event, and in rounds not even an object.
"""

import gc
import statistics
import sys
import time

from engines import queue

import mecnet

REPEATS = 5


class Repeat:
    def task(self, task):
        run = yield task.run(task.choose())
        if not run.done and run.reason != "lost":
            yield task.run("local")


def scenarios():
    once = {"run.replications": 1}
    return {
        "one queue": lambda: queue(20_000),
        "one queue, recorded": lambda: queue(20_000, {"run.record": True}),
        "one queue, device queues": lambda: queue(20_000, {"devices.queue": True}),
        "one queue, all local": lambda: queue(20_000, {"game.policy": "never"}),
        **{
            name: lambda name=name, seconds=seconds: mecnet.load(name, once | {"arrivals.duration": seconds})
            for name, seconds in (("mm1", 20_000), ("seven-cells", 600), ("city", 180), ("paper", None))
        },
    }


def timed(scenario, protocol):
    gc.collect()
    start = time.process_time()
    summary = mecnet.run(scenario, engine="simpy", protocol=protocol).summary
    return time.process_time() - start, summary["tasks"]


def main(names):
    print(f"{'':26}{'tasks':>8}{'local':>7}{'none':>10}{'protocol':>10}{'ratio':>7}")
    for name in names or scenarios():
        scenario = scenarios()[name]()
        (_, tasks), (_, repeated) = timed(scenario, None), timed(scenario, Repeat())  # These compile.
        assert {status: repeated[status] for status in tasks} == tasks
        pairs = [(timed(scenario, None)[0], timed(scenario, Repeat())[0]) for _ in range(REPEATS)]
        count, ratio = tasks["generated"], statistics.median(own / plain for plain, own in pairs)
        plain, own = (statistics.median(times) / count * 1e6 for times in zip(*pairs, strict=True))
        print(
            f"{name:26}{count:8,}{tasks['local'] / count:7.0%}{plain:7.1f} µs{own:7.1f} µs{ratio:7.2f}",
            flush=True,
        )


if __name__ == "__main__":
    main(sys.argv[1:])
