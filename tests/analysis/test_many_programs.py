"""Traces with many programs: each keeps its own figures, in memory that follows the tasks."""

import json

import numpy as np
import pytest

import mecnet
from mecnet.analysis.measure.measurements import Measurements
from mecnet.experiments.emulating import Emulator
from mecnet.opening.stations import make_setup
from mecnet.results.details import make_details
from mecnet.results.folders import to_json
from mecnet.results.summary import summarise
from tests.support import write

PROGRAMS, TASKS = 400, 4000


def functions(folder, stations):
    """A few programs have hundreds of tasks, and most have a handful."""
    random = np.random.default_rng(1)
    program = np.where(np.arange(TASKS) % 2, np.arange(TASKS) // 2, random.geometric(0.3, TASKS)) % PROGRAMS
    rows = (f"{i / 20},f{j},{random.lognormal(18, 1):.0f}" for i, j in enumerate(program))
    return mecnet.load({
        "station": {"cpu": "20 GHz", "storage": 50},
        "devices": {"count": 5, "cpu": "1 GHz", "theta": 5e-10, "queue": False},
        "game": {"pricing": "none"},
        "arrivals": {"process": "trace", "file": str(write(folder, "t.csv", "time,program,workload", *rows))},
        "network": {"grid": stations, "spacing": 500},
        "run": {"replications": 2},
    })  # fmt: skip


@pytest.mark.parametrize("stations", [1, 3])
def test_every_program_has_the_figures_of_its_own_tasks(tmp_path, stations):
    result = mecnet.run(functions(tmp_path, stations), engine="simpy")
    summary, tasks = result.summary, result.tasks
    places = [(summary, tasks), *((one, tasks[tasks.station == one["name"]]) for one in summary["stations"])]
    for place, rows in places:
        delays = {name: np.sort(group) for name, group in rows.groupby("program").delay}
        assert len(place["programs"]) == PROGRAMS
        for program in place["programs"]:
            seen = delays.get(program["name"], [])
            assert program["tasks"] == len(seen)
            if not len(seen):
                assert program["delay"] is None
                continue
            assert program["delay"]["mean"] == pytest.approx(seen.mean())
            for key, level in (("p50", 0.5), ("p95", 0.95)):
                expected = np.quantile(seen, level, method="inverted_cdf")
                assert program["delay"][key] == pytest.approx(expected, rel=0.008)
    assert json.loads(to_json(summary)) == summary


def test_histograms_grow_with_the_tasks_and_join_across_workers(tmp_path):
    setup = make_setup(functions(tmp_path, 3))
    emulator, joined = Emulator(setup, "simpy"), Measurements(setup)
    whole = emulator.run()
    pages = whole.tally.histograms.pages
    # Each of the two replications' tasks fills at most two bins, and the tables are at least half full.
    assert pages.counts.nbytes + pages.values.nbytes <= 2 * TASKS * 2 * 2 * 24
    for replication in range(2):
        emulator.replicate(part := Measurements(setup, replication), replication)
        joined.absorb(part.part())
    assert summarise(joined, "simpy") == summarise(whole, "simpy")
    assert make_details(joined) == make_details(whole)


def test_a_program_that_a_station_never_saw_is_described_as_any_other(tmp_path, monkeypatch):
    measured = Emulator(make_setup(functions(tmp_path, 3)), "simpy").run()
    summary, in_use = summarise(measured, "simpy"), measured.tally.cells_in_use()
    assert in_use.tolist() == [[p["tasks"] > 0 for p in one["programs"]] for one in summary["stations"]]
    assert not in_use.all()
    monkeypatch.setattr(measured.tally, "cells_in_use", lambda: np.ones_like(in_use))
    assert to_json(summarise(measured, "simpy")) == to_json(summary)


def test_the_figures_show_the_programs_that_were_served_and_not_merely_the_first(tmp_path):
    trace = write(tmp_path, "t.csv", "time,program,workload", *(f"{i},f{i % 40},1e8" for i in range(80)))
    scenario = mecnet.load({
        "station": {"cpu": "20 GHz"},
        "programs": [{"name": f"f{j}", "price": 0 if j > 37 else 1} for j in range(40)],
        "devices": {"count": 1, "cpu": "1 GHz", "theta": 5e-10},
        "game": {"pricing": "fixed"},
        "arrivals": {"process": "trace", "file": str(trace)},
    })  # fmt: skip
    details = make_details(Emulator(make_setup(scenario), "simpy").run())
    assert [path["program"] for path in details["stages"]][:3] == ["f38", "f39", "f0"]
    assert list(details["distributions"]["programs"])[:3] == ["f38", "f39", "f0"]


def test_a_sweep_has_each_programs_own_row(tmp_path):
    scenario = functions(tmp_path, 1)
    table = mecnet.sweep(scenario, {"seed": [1]}, engine="simpy", jobs=1).table
    summary = mecnet.run(scenario, engine="simpy").summary
    assert list(table.program) == [program["name"] for program in summary["programs"]]
    assert list(table.delay) == [program["delay"]["mean"] for program in summary["programs"]]
    assert list(table.edge_delay.isna()) == [not program["edge_delay"] for program in summary["programs"]]
    assert set(table.device_cost) == {summary["devices"]["cost"]["mean"]}


def test_json_refuses_nan_in_a_long_list():
    with pytest.raises(ValueError, match="not JSON compliant"):
        to_json({"programs": [{"mean": float("nan")}] * 100})
