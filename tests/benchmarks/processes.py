"""A scenario's tasks as real processes on one pinned core, beside their emulation. Nothing is fitted.

python tests/benchmarks/processes.py [SECONDS] [FOLDER]

It needs Linux and an otherwise idle machine. The stream and the rounds each take about SECONDS, or 60,
and at least 5. Their logs are written to FOLDER, by default a new temporary one. The exit status is 1 if a
median error is above 3%.

A task is a process that sleeps until it is due, and then computes until the kernel has charged it its work's
time. So the kernel's scheduler is real, while a second of work is by definition a second of the core.
"""

import multiprocessing
import os
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import mecnet

TARGET = 0.03
LOAD, MEAN_WORK = 0.7, 0.2
# The paper's seconds to one real second. Its lightest task then takes 0.1 s, which is many time slices.
SCALE = 10
PAPER_CPU, STREAM_CPU = 1e8, 1e9
CORES = sorted(os.sched_getaffinity(0))


def _task(row, due, work, origin, ends, gate):
    os.sched_setaffinity(0, CORES[-1:])
    gate.wait()  # All are forked.
    gate.wait()  # The origin is set.
    time.sleep(max(origin.value + due - time.monotonic(), 0))
    done = time.process_time() + work
    while time.process_time() < done:
        sum(range(2000))
    ends[row] = time.monotonic() - origin.value
    gate.wait()  # An exit takes some of the core, so none comes before the last task has ended.


def really(due, work):
    """Runs tasks of so many seconds of work, each from its due time, and returns when each ended."""
    context = multiprocessing.get_context("fork")
    origin, ends, gate = context.RawValue("d"), context.RawArray("d", len(due)), context.Barrier(len(due) + 1)
    processes = [
        context.Process(target=_task, args=(row, *task, origin, ends, gate), daemon=True)
        for row, task in enumerate(zip(due, work, strict=True))
    ]
    for process in processes:
        process.start()
    gate.wait(60)
    origin.value = time.monotonic() + 0.02 + 0.002 * len(due)
    gate.wait(60)
    gate.wait(60 + max(due) + 10 * sum(work))
    for process in processes:
        process.join()
    return np.array(ends)


def _busy(log):
    """The seconds for which a log has any task on the core."""
    log = log.sort_values("time")
    return (log.end - np.maximum(log.time, log.end.cummax().shift(fill_value=0))).clip(lower=0).sum()


def _judge(name, real, emulated, share):
    errors = np.abs(emulated / real - 1)
    print(
        f"{name}: the emulation misses a task's delay by {np.median(errors):.2%} at the median and "
        f"{np.quantile(errors, 0.95):.2%} at p95, and the mean by {emulated.mean() / real.mean() - 1:+.2%}"
    )
    doubt = ", so the machine was not idle" * bool(share < 0.97)
    print(f"  The tasks got {share:.1%} of the core while any was there{doubt}")
    return np.median(errors) <= TARGET


def stream(seconds, folder):
    work = {"dist": "uniform", "low": 0.5 * MEAN_WORK * STREAM_CPU, "high": 1.5 * MEAN_WORK * STREAM_CPU}
    scenario = {
        "station": {"cpu": STREAM_CPU},
        "programs": [{"name": "job", "workload": work}],
        "devices": {"count": 1, "cpu": STREAM_CPU, "theta": 1 / STREAM_CPU, "queue": False},
        "game": {"pricing": "none", "policy": "always"},
        "arrivals": {"process": "poisson", "rate": LOAD / MEAN_WORK, "duration": seconds},
        "run": {"replications": 1},
    }
    tasks = mecnet.run(scenario).tasks
    ends = really(tasks.edge_start.tolist(), (tasks.workload / STREAM_CPU).tolist())
    log = pd.DataFrame({"time": tasks.edge_start, "end": ends, "workload": tasks.workload})
    log.to_csv(folder / "stream.csv", index=False)
    total = tasks.workload.sum() / STREAM_CPU
    name = f"{len(tasks)} Poisson tasks at a load of {total / seconds:.2f}"
    held = _judge(name, log.end - log.time, tasks.edge_delay, total / _busy(log))
    print(f"  The true speed is {STREAM_CPU:g}, and the log gives {mecnet.calibrate(log)}")
    return held


def rounds(seconds, folder):
    result = mecnet.run(mecnet.load("paper", {"station.cpu": PAPER_CPU}), engine="fast")
    offloaded, played, start = result.tasks.query("status == 'edge'"), [], time.monotonic()
    for _, tasks in offloaded.groupby("round"):
        due = tasks.edge_start / SCALE
        ends = really(due.tolist(), (tasks.workload / PAPER_CPU / SCALE).tolist())
        played.append(tasks.assign(time=due, end=ends, real=SCALE * (ends - due)))
        if time.monotonic() - start > seconds:
            break
    tasks = pd.concat(played)
    tasks[["round", "program", "time", "end", "workload"]].to_csv(folder / "rounds.csv", index=False)
    name = f"{len(tasks)} tasks of the paper's first {len(played)} rounds, {SCALE} times as fast"
    share = tasks.workload.sum() / PAPER_CPU / SCALE / sum(map(_busy, played))
    held = _judge(name, tasks.real, tasks.edge_delay, share)
    means = tasks.groupby("program", observed=True)[["edge_delay", "real"]].mean()
    table = {
        program["name"]: {
            "expected-m": program["predicted"]["expected_m"],
            "transient": program["predicted"]["transient"],
            f"emulator, {result.summary['rounds']:,} rounds": program["edge_delay"]["mean"],
            f"emulator, these {len(played)}": means.edge_delay[program["name"]],
            f"real CPU, these {len(played)}": means.real[program["name"]],
        }
        for program in result.summary["programs"]
        if program["name"] in means.index
    }
    print("Mean edge delay, in the paper's seconds:")
    print(pd.DataFrame(table).T.to_string(float_format="{:.2f}".format))
    return held


if __name__ == "__main__":
    length = float(sys.argv[1]) if sys.argv[1:] else 60.0
    length = max(length, 5.0)
    logs = Path(sys.argv[2] if sys.argv[2:] else tempfile.mkdtemp(prefix="mecnet-processes-"))
    logs.mkdir(parents=True, exist_ok=True)
    os.sched_setaffinity(0, CORES[:-1] or CORES)
    verdicts = [part(length, logs) for part in (stream, rounds)]
    print(f"Logs: {logs}")
    sys.exit(not all(verdicts))
