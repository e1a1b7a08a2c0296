"""Small scenarios and checks that many tests share."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
from scipy.special import stdtrit

import mecnet
from mecnet.experiments.running import make_job, perform

ROOT = Path(__file__).resolve().parent.parent
LONG = os.environ.get("MECNET_LONG") == "1"
COMMAND = [sys.executable, "-m", "mecnet"]
_UNDRAWN = """
import sys, types
sys.modules["mecnet.report.pages"] = types.SimpleNamespace(draw_run=lambda *_, **__: None)
from mecnet.cli.main import main
main()
"""
POISSON = {
    "arrivals.process": "poisson",
    "arrivals.rate": 0.05,
    "arrivals.duration": 600,
    "run.replications": 2,
    "devices.queue": False,
}
EXPONENTIAL_THINK = {"dist": "exponential", "mean": 20}
FIXED = {"game.pricing": "fixed", "programs.face.price": 4e-8, "programs.speech.price": 5e-8}
RADIO = {"bandwidth": "1 MHz", "power": "23 dBm", "noise": "-114 dBm", "radius": "500 m"}


class AskFirst:
    timeout = 0.2

    def task(self, task):
        task.send(task.station, "room?", bits=1000)
        answer = yield task.receive(timeout=self.timeout)
        yield task.run(task.station if answer and answer.body else "local")

    def station(self, station):
        while True:
            message = yield station.receive()
            station.send(message.sender, station.load < 4)


def few(cases, *kept):
    """All the cases in a long run, and otherwise those at these places."""
    return list(cases) if LONG else [cases[place] for place in kept]


def run(source, overrides=None, engine="fast", **options):
    return mecnet.run(mecnet.load(source, overrides), engine=engine, **options)


def summary_of(source, overrides=None, engine="fast"):
    """A run that stores nothing."""
    return perform(make_job(mecnet.load(source, overrides), engine, engine))[0]


def warned(summary, text):
    return any(text in warning for warning in summary["warnings"])


def noted(summary, text):
    return any(text in note for note in summary["notes"])


def launch(*arguments, drawn=True, **options):
    command = COMMAND if drawn or LONG else [sys.executable, "-c", _UNDRAWN]
    return subprocess.Popen([*command, *map(str, arguments)], text=True, **options)


def write(folder, name, *lines):
    (path := folder / name).write_text("\n".join(map(str, lines)) + "\n", encoding="utf-8")
    return str(path)


def replay(folder, arrivals, seconds, uploads=None, **tables):
    """Tasks with these arrivals and this work on a 1 GHz CPU, all offloaded at 1e-9 a cycle."""
    uploads = uploads or [0] * len(arrivals)
    rows = (f"{a!r},{w * 1e9!r},{u!r}" for a, w, u in zip(arrivals, seconds, uploads, strict=True))
    return {
        "station": {"cpu": 1e9},
        "programs": [{"name": "job", "price": 1e-9}],
        "devices": {"count": 1, "cpu": 1e8},
        "game": {"pricing": "fixed", "policy": "always"},
        "arrivals": {
            "process": "trace",
            "file": write(folder, "trace.csv", "time,workload,upload_time", *rows),
        },
    } | tables


def standard_error(estimate, summary):
    units = summary["batches"] or (summary["rounds"] if summary.get("unit", "round") == "round" else None)
    units = units or summary["replications"]
    return (estimate["high"] - estimate["mean"]) / stdtrit(units - 1, 0.975)


def assert_matches(estimate, expected, summary):
    """Within four standard errors, which must be small enough for that to mean something."""
    error = standard_error(estimate, summary)
    assert abs(estimate["mean"] - expected) <= 4 * error + 1e-12 * abs(expected)
    assert error <= 0.05 * abs(expected)


def assert_plan_holds(summary):
    assert summary["plan"]["profit"] > 0
    assert_matches(summary["profit"], summary["plan"]["profit"], summary)
    for program in summary["programs"]:
        if predicted := program["predicted"]["offload_probability"]:
            assert_matches(program["offload_probability"], predicted, summary)
        else:
            assert program["offloaded"] == 0


def assert_delays_match(summary, prediction):
    offloaded = [program for program in summary["programs"] if program["edge_delay"]]
    assert offloaded
    assert summary["predictions"][prediction]["status"] == "exact"
    for program in offloaded:
        assert_matches(program["edge_delay"], program["predicted"][prediction], summary)


def assert_consistent(result):
    """What holds of every run: each task is accounted for once, and its stages add up."""
    tasks, summary = result.tasks, result.summary
    counts = {
        status: int((tasks.status == status).sum())
        for status in ("local", "edge", "fallback", "dropped", "cloud", "split")
    }
    assert summary["tasks"] == {"generated": len(tasks), **counts}
    assert sum(counts.values()) == len(tasks)
    served = tasks.status.isin(["edge", "cloud"])
    edge, rest, waits = tasks[served], tasks[~served], tasks.overhead + tasks.device_wait + tasks.channel_wait
    stages = edge.upload_time + edge.transfer_time + edge.edge_delay + edge.download_time
    np.testing.assert_allclose(edge.delay, waits[served] + stages)
    back = (edge.finish - edge.edge_start - edge.edge_delay - edge.download_time).to_numpy()
    slack = 1e-9 * edge.finish.to_numpy()
    assert ((-slack <= back) & (back <= edge.transfer_time + slack)).all()
    np.testing.assert_allclose(rest.delay, waits[~served] + rest.local_time * (rest.status != "dropped"))
    assert (edge.edge_delay >= 0).all() and rest.edge_delay.isna().all() and not rest.payment.any()
    units = summary["rounds"] or summary["replications"]
    np.testing.assert_allclose(
        summary["revenue"] * units, tasks.payment[tasks.status == "edge"].sum(), atol=1e-6
    )
    keys = list(zip(tasks.replication, tasks["round"], tasks.arrival, strict=True))
    assert keys == sorted(keys)
