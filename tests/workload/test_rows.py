"""Columns of one file are drawn a whole row at a time, in the run and in the plan."""

import tomllib

import pytest

import mecnet
from mecnet.planning.markets import build_markets
from mecnet.scenario.distributions import variance
from mecnet.scenario.writing import to_toml
from tests.support import RADIO, assert_delays_match, assert_plan_holds, summary_of, write
from tests.workload.scenarios import JOB, drawn, small

STREAM = {"arrivals": None, "arrivals.process": "poisson", "arrivals.rate": 0.2, "arrivals.duration": 500}


def columns(folder, lines, keys, name="rows.csv"):
    """Overrides that give these keys the file's columns, in order."""
    file = write(folder, name, *lines)
    headers = zip(keys, lines[0].split(","), strict=True)
    return {key: {"dist": "samples", "file": file, "column": header} for key, header in headers}


def sizes(folder, *rows, keys=("workload", "input"), name="rows.csv"):
    return columns(folder, [",".join(keys), *rows], [f"programs.job.{key}" for key in keys], name)


def pairs(tasks, *names):
    return set(tasks[list(names)].round(9).itertuples(index=False, name=None))


def warnings(overrides):
    return " ".join(mecnet.load(small(), overrides).warnings)


@pytest.mark.parametrize("stream", [{}, STREAM, STREAM | {"network": {"grid": 2, "spacing": 100}}])
def test_a_task_takes_its_sizes_from_one_row(tmp_path, stream):
    own = sizes(tmp_path, "1,30,200", "2,10,300", "2,20,100", keys=("workload", "input", "output"))
    other = {"name": "other", "workload": {"dist": "choice", "values": [7, 8]}, "input": 9}
    tasks = drawn(small(programs=[JOB, other]), own | stream | {"downlink.rate": 1e6})
    rows = {(1, 30, 200), (2, 10, 300), (2, 20, 100), (7, 9, 0), (8, 9, 0)}
    assert pairs(tasks, "workload", "input", "output") == rows


def test_the_plan_is_made_for_whole_rows(tmp_path):
    """Both rows upload for half of their local time, so θ is 0.5 ns a cycle, and all gain by offloading."""
    overrides = sizes(tmp_path, "2e8,1e6", "4e9,2e7") | {"station.cpu": 1e11, "game.pricing": "none"}
    scenario = mecnet.load(small(), overrides)
    assert not scenario.warnings
    assert build_markets(scenario)[0].priors[0].threshold == pytest.approx(5e-10, rel=1e-12, abs=0)
    tasks = summary_of(scenario)["tasks"]
    assert tasks["edge"] == tasks["generated"]


def test_files_that_differ_only_in_their_pairing_have_their_own_priors(tmp_path):
    crossed, aligned = (
        build_markets(mecnet.load(small(), sizes(tmp_path, *rows)))[0].priors[0].atoms[0]
        for rows in (("1e9,2e6", "2e9,1e6"), ("1e9,1e6", "2e9,2e6"))
    )
    assert crossed * 1e9 == pytest.approx([0.95, 0.8]) and aligned * 1e9 == pytest.approx([0.9])


def test_a_density_multiplies_the_input_of_its_own_row(tmp_path):
    overrides = sizes(tmp_path, "100,3e6", "500,1e6", keys=("density", "input"))
    overrides["programs.job.workload"] = None
    assert set(drawn(small(), overrides).workload) == {3e8, 5e8}
    workload = mecnet.load(small(), overrides).catalogue.workloads[0]
    assert (workload.mean, variance(workload)) == (4e8, 1e16)


def test_predictions_hold_for_whole_rows(tmp_path):
    overrides = sizes(tmp_path, "2e8,1e6", "1e9,4e6", "2e9,1e5", "5e8,9e6") | STREAM
    more = {"station.cpu": 4e9, "devices.count": 20, "run.replications": 20, "devices.queue": False}
    summary = summary_of(small(), overrides | more)
    assert_plan_holds(summary)
    assert_delays_match(summary, "queueing")


@pytest.mark.parametrize("stream", [{}, STREAM | {"devices.count": 50}])
def test_a_device_takes_its_traits_from_one_row(tmp_path, stream):
    keys = ("devices.cpu", "radio.power", "radio.distance")
    own = columns(tmp_path, ["cpu,power,distance", "1e9,0.2,100", "2e9,0.1,200"], keys)
    tasks = drawn(small(radio={key: RADIO[key] for key in ("bandwidth", "noise")}), own | stream)
    assert pairs(tasks, "local_time", "power") == {(1, 0.2), (0.5, 0.1)}
    assert tasks.snr.nunique() == 2


def test_a_task_takes_both_its_links_rates_from_one_row(tmp_path):
    own = columns(
        tmp_path, ["up (bit/s),down (bit/s)", "1e6,8e6", "2e6,4e6"], ("radio.rate", "downlink.rate")
    )
    tasks = drawn(small(), own | {"programs.job.output": 4e6})
    assert pairs(tasks, "upload_time", "download_time") == {(1, 0.5), (0.5, 1)}


def test_the_order_of_rows_and_the_spelling_of_the_path_change_nothing(tmp_path):
    (tmp_path / "below").mkdir()
    first = drawn(small(), sizes(tmp_path, "1,30", "2,10", "2,20"))
    own = sizes(tmp_path, "2,20", "1,30", "2,10")
    own["programs.job.input"]["file"] = str(tmp_path / "below" / ".." / "rows.csv")
    assert drawn(small(), own).equals(first)
    stored = tomllib.loads(to_toml(mecnet.load(small(), own)))["programs"][0]
    assert stored["input"]["file"] == stored["workload"]["file"]


def test_separate_files_stay_independent(tmp_path):
    one, other = (sizes(tmp_path, "1,10", "2,20", name=name) for name in ("a.csv", "b.csv"))
    overrides = one | {"programs.job.input": other["programs.job.input"]}
    assert len(pairs(drawn(small(), overrides), "workload", "input")) == 4
    assert not warnings(overrides)


def test_a_row_with_a_gap_is_skipped_whole(tmp_path):
    overrides = sizes(tmp_path, "1,", "2,20", ",30", "4,40") | {"files.incomplete": "skip"}
    assert pairs(drawn(small(), overrides), "workload", "input") == {(2, 20), (4, 40)}
    assert mecnet.load(small(), overrides).catalogue.workload == [3]
    assert "the 2 that have only some" in warnings(overrides)


def test_columns_that_cannot_be_paired_are_warned_of(tmp_path):
    assert "no row has all" in warnings(sizes(tmp_path, "1,", ",20") | {"files.incomplete": "skip"})
    mixed = columns(tmp_path, ["cpu,cycles", "1e9,1", "2e9,2"], ("devices.cpu", "programs.job.workload"))
    assert "devices.cpu, programs.job.workload are drawn independently" in warnings(mixed).replace(
        " and", ","
    )
    own = sizes(tmp_path, "1,10", "2,20")
    assert "the same column" in warnings(own | {"programs.job.workload": own["programs.job.input"]})
