"""A DataFrame stands wherever a table's file may."""

import numpy as np
import pandas as pd
import pytest

import mecnet

TASKS = pd.DataFrame({"time (ms)": [0, 400, 2500], "workload (Mcycles)": [300.0, 80.0, 120.0]})
STATIONS = pd.DataFrame({"name": ["west", "east"], "x": [0, 1000], "y": [0, 0]})
BASE = {
    "station": {"cpu": 1e9},
    "programs": [{"name": "job", "workload": 1e8, "price": 0}],
    "devices": {"count": 1, "cpu": 1e8, "theta": 1e-8, "queue": False},
    "game": {"pricing": "fixed", "policy": "always"},
    "arrivals": {"process": "periodic", "period": 1, "phase": "aligned", "duration": 4},
    "run": {"replications": 1},
}


def traced(frame):
    programs = [{"name": "job", "price": 0}]
    return BASE | {"programs": programs, "arrivals": {"process": "trace", "file": frame}}


def tasks_of(tables, overrides=None):
    return mecnet.run(mecnet.load(tables, overrides), engine="simpy").tasks


def test_arrivals_come_from_a_dataframe_in_its_own_units():
    tasks = tasks_of(traced(TASKS))
    assert tasks.arrival.tolist() == pytest.approx([0, 0.4, 2.5])
    assert tasks.edge_delay.tolist() == pytest.approx([0.3, 0.08, 0.12])


DATES = pd.to_datetime(["2024-02-01 10:00:00.0", "2024-02-01 10:00:00.4", "2024-02-01 10:00:02.5"])
WORK = [3e8, 8e7, 1.2e8]


@pytest.mark.parametrize(
    "frame",
    [
        TASKS.set_index("time (ms)"),
        TASKS.set_index("time (ms)", drop=False),
        TASKS.iloc[[2, 0, 1]],
        TASKS.astype("Int64"),
        TASKS.astype("float32"),
        pd.DataFrame({"workload": WORK}, index=DATES),
        pd.DataFrame({"workload": WORK, "time": DATES.tz_localize("Asia/Tokyo")}),
        pd.DataFrame({"workload": WORK, "time": DATES - DATES[0]}),
        pd.DataFrame({"workload": ["300 Mcycles", 8e7, "0.12 Gcycles"], "time": [0, "400 ms", 2.5]}),
        pd.DataFrame({"workload": WORK, "time": [0, 0.4, 2.5], "program": pd.Categorical(["job"] * 3)}),
        pd.DataFrame({"workload": WORK, "time": [0, 0.4, 2.5], "notes": [[1], None, {"a": 1j}]}),
    ],
)
def test_any_form_of_the_same_table_gives_the_same_trace(frame):
    trace = mecnet.load(traced(frame)).trace
    assert (trace.time.tolist(), trace.workload.tolist()) == (pytest.approx([0, 0.4, 2.5]), WORK)


def test_stations_and_movement_come_from_dataframes():
    moves = pd.DataFrame({"device": ["car", "car"], "time": [0, 3], "x": [0, 1000], "y": [0, 0]})
    overrides = {"network.stations": STATIONS, "mobility.file": moves, "devices.count": None}
    assert tasks_of(BASE, overrides).station.tolist() == ["west", "west", "east", "east"]


def test_devices_samples_and_links_come_from_dataframes():
    overrides = {
        "network.stations": STATIONS,
        "network.devices": pd.DataFrame({"x": [900], "y": [0]}),
        "devices.count": None,
        "devices.theta": None,
        "programs.job.input": "1 Mbit",
        "programs.job.workload": {"dist": "samples", "file": pd.DataFrame({"work (Mcycles)": [250]})},
        "radio.trace": pd.DataFrame({"time": [0, 10], "rate (Mbit/s)": [4, 4]}),
    }
    tasks = tasks_of(BASE, overrides)
    assert set(tasks.station) == {"east"}
    assert tasks.delay.tolist() == pytest.approx([0.5] * 4)


def test_a_catalogue_has_a_files_headers_or_distributions_in_its_cells():
    headed = pd.DataFrame({"Service": ["a", "b"], "Work (Mcycles)": [100, 200], "deadline": [5, None]})
    drawn = pd.DataFrame({"name": ["a", "b"], "workload": [1e8, {"dist": "exponential", "mean": 2e8}]})
    for frame in (headed, drawn):
        programs = mecnet.load("paper", {"programs": frame}).settings.programs
        assert [(one.name, one.workload.mean) for one in programs] == [("a", 1e8), ("b", 2e8)]


def test_a_stored_result_runs_again_without_the_dataframe(tmp_path):
    frame = TASKS.copy()
    scenario = mecnet.load(traced(frame))
    frame.iloc[0, 1] = 999.0
    first = mecnet.run(scenario, out=tmp_path / "first")
    assert first.tasks.workload.tolist() == WORK
    pd.testing.assert_frame_equal(mecnet.run(tmp_path / "first" / "scenario.toml").tasks, first.tasks)


def test_a_sweep_varies_dataframes_and_reuses_only_the_same_content(tmp_path):
    def sweep(*factors):
        frames = [TASKS * [1, factor] for factor in factors]
        return mecnet.sweep(traced(TASKS), {"arrivals.file": frames}, out=tmp_path, jobs=1, engine="simpy")

    assert sweep(1, 0.5).table.edge_delay.tolist() == pytest.approx([0.5 / 3, 0.25 / 3])
    assert sweep(1, 0.25).summary["reused"] == 1
    assert mecnet.sweep(tmp_path / "scenario.toml", jobs=1, engine="simpy").table.edge_delay.tolist() == (
        pytest.approx([0.5 / 3, 0.125 / 3])
    )


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (TASKS * [1, -1], r"DataFrame-\w+\.parquet, row 1, column 'workload"),
        (TASKS.replace(400, np.nan), "row 2, column 'time"),
        (TASKS.iloc[:0], "has no rows"),
        (TASKS.rename(columns={"time (ms)": "when"}), "time"),
        (pd.concat({"a": TASKS}, axis=1), "several levels of headers"),
        (pd.DataFrame(TASKS.to_numpy()), "numbered from 0; give each column a name"),
        (TASKS.set_axis([1, 0], axis=1), "numbered from 0"),
        (TASKS.astype(complex), "column 'time .ms.' holds complex128"),
    ],
)
def test_a_faulty_dataframe_is_refused_as_its_file_would_be(frame, message):
    with pytest.raises(mecnet.InputError, match=message):
        mecnet.load(traced(frame))
