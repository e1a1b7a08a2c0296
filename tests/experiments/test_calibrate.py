"""`calibrate` recovers stations from their own logs, and says when a log cannot tell."""

import json
import tomllib

import numpy as np
import pandas as pd
import pytest

import mecnet
from mecnet import InputError
from tests.support import LONG, write

CPU, SCALE = 2e9, "arrivals.workload_scale"
# Each station, and the work that it is offered, in tasks' times alone a second.
STATIONS = {
    "processor sharing": ({}, 0.7),
    "first come, first served": ({"concurrency": 1}, 0.7),
    "cores": ({"cores": 4}, 3.2),
    "concurrency": ({"concurrency": 3}, 0.8),
    "contention": ({"speedup": {"contention": 0.15}}, 4),
    "cores and concurrency": ({"cores": 3, "concurrency": 5}, 2.6),
    "contention and concurrency": ({"speedup": {"contention": 0.04}, "concurrency": 12}, 7.5),
}


def serve(time, work, station):
    """Returns each task's end, by a plain loop that shares nothing with the engines."""
    cores, limit = station.get("cores", 1), station.get("concurrency", len(time))
    contention = station.get("speedup", {}).get("contention")
    ends, left, now, due = np.zeros(len(time)), {}, 0.0, 0
    while left or due < len(time):
        served = list(left)[:limit]
        count = len(served) or 1
        pace = station["cpu"] * (
            min(cores / count, 1) if contention is None else 1 / (1 + contention * (count - 1))
        )
        first = min(served, key=left.get, default=None)
        gap = time[due] - now if due < len(time) else np.inf
        step = min(gap, left[first] / pace if served else np.inf)
        now += step
        for task in served:
            left[task] -= step * pace
        if step < gap:
            ends[first] = now
            del left[first]
        else:
            left[due], due = work[due], due + 1
    return ends


def log_of(keys, load, tasks=600, noise=0.0, seed=1, rates=1.0):
    random = np.random.default_rng(seed)
    time = np.cumsum(random.exponential(1 / load, tasks) / rates)
    work = CPU * random.gamma(2, 0.5, tasks)
    delay = serve(time.tolist(), work.tolist(), {"cpu": CPU} | keys) - time
    return pd.DataFrame(
        {"time": time, "end": time + delay * random.lognormal(0, noise, tasks), "workload": work}
    )


def assert_recovered(fit, keys, tolerance):
    station = dict(fit.station)
    assert station.pop("cpu") == pytest.approx(CPU, rel=tolerance)
    if "speedup" in keys:
        keys = keys | {"speedup": pytest.approx(keys["speedup"], rel=3 * tolerance)}
    assert station == keys


@pytest.mark.parametrize("kind", STATIONS)
@pytest.mark.parametrize("noise", [0, 0.05])
def test_a_station_is_recovered_from_its_log(kind, noise):
    """The median of |noise| is 0.674 of its standard deviation, and 600 tasks give the speed to 0.3%."""
    fit = mecnet.calibrate(log_of(*STATIONS[kind], noise=noise))
    assert fit.summary["kind"] == kind and not fit.summary["warnings"]
    assert_recovered(fit, STATIONS[kind][0], 0.015 if noise else 1e-5)
    for errors in (fit.error, fit.error["held_out"]):
        assert errors["median"] == pytest.approx(0.674 * noise, rel=0.25, abs=1e-5)


@pytest.mark.parametrize("tasks", [800, 100_000 if LONG else 10_000])
def test_a_limit_that_only_a_late_burst_reaches_is_found(tasks):
    keys, rates = {"speedup": {"contention": 0.02}, "concurrency": 30}, np.ones(tasks)
    rates[-300:-150] = 12
    fit = mecnet.calibrate(log_of(keys, 6, tasks, rates=rates))
    assert_recovered(fit, keys, 1e-4)


def test_the_printed_table_loads_and_gives_the_fitted_delays(command, tmp_path):
    log = log_of(*STATIONS["contention and concurrency"], tasks=300, noise=0.05)
    log.to_csv("log.csv", index=False)
    done = command("calibrate", "log.csv", "--out", "out")
    stored, printed = mecnet.open_result("out"), tomllib.loads(done.out[done.out.index("[station]") :])
    assert printed == {"station": stored.station} and stored.station["concurrency"] == 12
    scenario = printed | {
        "devices": {"count": 1, "cpu": 1e9, "queue": False},
        "game": {"pricing": "none", "policy": "always"},
        "arrivals": {"process": "trace", "file": log[["time", "workload"]].assign(upload_time=0)},
    }
    delays = mecnet.run(scenario).tasks.edge_delay
    np.testing.assert_allclose(delays, stored.delays.emulated, rtol=1e-6)
    errors = np.abs(delays / (log.end - log.time) - 1)
    assert stored.error["median"] == pytest.approx(errors.median(), rel=1e-4)
    assert stored.error["p95"] == pytest.approx(errors.quantile(0.95), rel=1e-4)
    assert stored.error["mean"] == pytest.approx(
        abs(delays.mean() / (log.end - log.time).mean() - 1), rel=1e-3
    )
    (figure := tmp_path / "out" / "calibration.png").unlink()
    assert command("report", "out").status == 0 and figure.exists() and "<img" in stored._repr_html_()
    assert json.loads(command("calibrate", "log.csv", "--json").out) == stored.summary


def test_the_held_out_half_is_not_fitted():
    """The server is a quarter slower in the later half, which a fit to the earlier cannot know."""
    time = np.arange(100.0) * 10
    fit = mecnet.calibrate(
        pd.DataFrame({"time": time, "duration": np.where(time < 500, 3, 4), "workload": 6e9})
    )
    assert fit.error["held_out"] == pytest.approx({"median": 0.25, "p95": 0.25, "mean": 0.25}, rel=1e-4)


def said(fit, text):
    return any(text in line for line in fit.summary["warnings"] + fit.summary["notes"])


def test_a_log_says_what_it_cannot_tell():
    alone = mecnet.calibrate(pd.DataFrame({"time": range(60), "end": range(1, 61), "workload": CPU}))
    assert alone.station == {"cpu": CPU} and said(alone, "No tasks overlap")
    roomy = mecnet.calibrate(log_of({"cores": 64, "concurrency": 100}, 3, 200))
    most = roomy.summary["most_at_once"]
    assert roomy.station == {"cpu": pytest.approx(CPU), "cores": most}
    assert said(roomy, f"cannot tell a limit of {most} or more") and said(roomy, f"{most} cores from more")
    assert said(mecnet.calibrate(log_of({}, 0.7, 20)), "20 tasks are too few")
    with pytest.raises(InputError, match="too few rows"):
        mecnet.calibrate(log_of({}, 0.7, 9))


def test_a_server_that_is_always_full_does_not_show_its_speed_for_one_task():
    """Eight at a time, a contention of 0.02 is as eight cores that are 14% slower."""
    fit = mecnet.calibrate(log_of({"speedup": {"contention": 0.02}, "concurrency": 8}, 50, 200, noise=0.05))
    assert fit.station["concurrency"] == 8 and fit.error["median"] < 0.045
    assert said(fit, "the speed of a task alone is extrapolated")
    assert not said(mecnet.calibrate(log_of({"cores": 8}, 2, 100)), "extrapolated")


def test_delays_that_owe_nothing_to_the_work_fit_no_station():
    log = log_of({}, 0.7, 200)
    assert said(mecnet.calibrate(log.assign(workload=log.workload.to_numpy()[::-1])), "No station fits")


def test_tasks_without_work_or_time_are_replayed_but_not_judged():
    log = log_of({}, 0.7, 100)
    fit = mecnet.calibrate(pd.concat([log, pd.DataFrame({"time": [5.0], "end": [5.0], "workload": [0.0]})]))
    assert_recovered(fit, {}, 1e-5)
    assert said(fit, "1 of the tasks took no time") and len(fit.delays) == 100


@pytest.mark.parametrize(
    ("header", "row", "keys"),
    [
        ("time,end,workload", "{t},{e},4 Gcycles", {}),
        ("start (ms),finish,work (Mcycles)", "{t}000,{e}000,4000", {}),
        ("timestamp,latency_ms,cycles", "2024-05-01 10:{t:02}:00,2000,4e9", {}),
        ("time (ms),duration,workload", "{t}000,2000,4e9", {}),
        ("timestamp,latency,workload", "17771428{t:02}000,2000,4e9", {}),
        ("end,duration,workload", "{e},2,4e9", {}),
        ("a,b,c", "{t},{e},2", {"arrivals.columns": {"time": "a", "end": 2, "workload": "c"}, SCALE: 2e9}),
        ("arrival_time,queued_ts,last_token_ts,output_toks", "17771428{t:02},{t},{e},4000", {SCALE: 1e6}),
    ],
)  # fmt: skip
def test_a_log_is_read_as_a_trace_is(tmp_path, header, row, keys):
    rows = [row.format(t=t, e=t + 2) for t in range(57, 0, -3)]
    assert mecnet.calibrate(write(tmp_path, "log.csv", header, *rows), keys).station == {"cpu": CPU}


@pytest.mark.parametrize(
    ("lines", "keys", "message"),
    [
        (["time,workload", "0,1"], {}, "does not say when each task ended"),
        (["time,end", "0,1"], {}, "does not say each task's work"),
        (["time,end,workload", "0,1,1", "5,4,1"], {}, "row 3.*before the task's start"),
        (["time,end,workload", "0,1,1"], {"station.cpu": 1}, r"only files\.\*, arrivals.columns"),
    ],
)
def test_a_log_that_cannot_be_used_is_refused(tmp_path, lines, keys, message):
    with pytest.raises(InputError, match=message):
        mecnet.calibrate(write(tmp_path, "log.csv", *lines), keys)
