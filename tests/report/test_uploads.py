"""What a run on the slotted uplink stores and shows: uploads' parts, the blocks, and the band's load."""

import json

import pandas as pd
import pytest

import mecnet
from mecnet.errors import InputError
from mecnet.report.trace_events import trace_events
from mecnet.report.uploads import parts_table
from mecnet.results.excerpts import read_excerpt
from tests.engines.slot_loop import PARTS, cell
from tests.engines.test_slots import MS, SHORT
from tests.support import LONG, assert_consistent, warned

STREAM = {"process": "poisson", "rate": 30, "duration": 2}
BUSY = cell(SHORT | {"bler": 0.2, "processing": MS}, devices=4, program={"input": 6e4}, arrivals=STREAM)


@pytest.fixture(scope="module")
def result():
    return mecnet.run(mecnet.load(BUSY, {"run.replications": 3}))


def test_the_summarys_parts_are_the_records_and_add_up_to_the_uplink_delay(result):
    assert_consistent(result)
    summary, tasks = result.summary, result.tasks
    when = tasks.finish.where(tasks.finish < 2) if summary["counted"] == "ends" else tasks.arrival
    counted, [own] = tasks[when >= summary["warmup"]], summary["upload_parts"]
    means = {part: estimate["mean"] for part, estimate in own["seconds"].items()}
    columns = [*PARTS[:2], "channel_wait", *PARTS[2:]]
    assert list(means.values()) == pytest.approx([*counted[columns].mean(), MS]) and all(means.values())
    assert sum(means.values()) == pytest.approx(summary["programs"][0]["uplink_delay"]["mean"])
    assert own["seconds"]["others"]["low"] < means["others"] < own["seconds"]["others"]["high"]
    assert [len(parts_table(summary, 9).headers), len(parts_table(summary, 9).rows)] == [8, 1]


def test_the_blocks_give_the_bands_use(result):
    blocks, summary = result.blocks.query("kind != 'request'"), result.summary
    assert blocks.groupby(["replication", "start"]).resource_blocks.sum().max() == 51
    inside = blocks[(blocks.start >= summary["warmup"]) & (blocks.start < 2)]
    possible = 3 * 51 * (2 - summary["warmup"]) / (2.5 * MS)
    assert summary["uplink_use"]["mean"] == pytest.approx(inside.resource_blocks.sum() / possible)
    assert blocks.kind.str.contains("failed").sum() == blocks.kind.str.contains("retransmission").sum() > 0


def test_a_block_names_its_task_in_rounds_in_which_some_tasks_stay_at_home():
    tables = cell(SHORT, devices=6, program={"input": 3e4, "workload": 3e7}, arrivals={"rounds": 30})
    tables["game"] = {"pricing": "fixed"}
    result = mecnet.run(mecnet.load(tables, {"devices.cpu": {"dist": "uniform", "low": 5e8, "high": 3e9}}))
    both = result.blocks.merge(result.tasks, on="task", suffixes=("", "_of_task"))
    assert set(result.tasks.status) == {"edge", "local"} and set(both.status) == {"edge"}
    assert (both.device == both.device_of_task).all() and (both["round"] == both.round_of_task).all()
    assert list(both.groupby("task").end.max()) == pytest.approx(list(both.groupby("task").edge_start.max()))


def test_the_report_and_the_timeline_show_them(result, tmp_path):
    folder = result.save(tmp_path / "run")
    assert (folder / "uploads.png").exists() and "retransmissions" in (folder / "report.html").read_text()
    excerpt = read_excerpt(folder, 1.0, 1.2, 1, 0)
    events = [one for one in json.loads(json.dumps(trace_events(excerpt))) if one.get("cat") == "uplink"]
    stored = result.blocks.query("replication == 1 and end > 1 and start <= 1.2")
    assert len(events) == len(stored) + (stored.kind != "request").sum() > 50
    assert {one["dur"] for one in events} == {500}


@pytest.mark.parametrize(
    ("tables", "where"),
    [
        (cell(SHORT, devices=8, program={"input": 2e5}, arrivals=STREAM), "the uplink"),
        # One weak device fills its own slots, and a tenth of the band.
        (
            cell(SHORT, {"distance": 1500}, program={"input": 4e3}, arrivals=STREAM | {"duration": 9}),
            "the devices' transmitters",
        ),
    ],
)
def test_an_overload_is_named(tables, where):
    summary = mecnet.run(mecnet.load(tables)).summary
    assert [
        text.startswith(f"Overload of {where}") for text in summary["warnings"] if "Overload" in text
    ] == [True]


def test_many_small_uploads_in_one_block_are_no_overload():
    tables = cell(SHORT, devices=2, arrivals=STREAM | {"rate": 1500, "duration": 1})
    assert not warned(mecnet.run(mecnet.load(tables)).summary, "Overload")


def test_the_compiled_engine_says_that_it_lacks_slots():
    with pytest.raises(InputError, match=r"cannot serve the slotted uplink of \[mac\]"):
        mecnet.run(mecnet.load(BUSY), engine="fast")


def test_real_time_gives_the_same_records():
    scenario = mecnet.load(BUSY, {"arrivals.duration": 0.3})
    pd.testing.assert_frame_equal(mecnet.run(scenario, realtime=1000).tasks, mecnet.run(scenario).tasks)


@pytest.mark.skipif(not LONG, reason="starts workers")
@pytest.mark.parametrize("arrivals", [STREAM, {"rounds": 400}])
def test_workers_change_no_draw(arrivals):
    tables = BUSY | {"arrivals": arrivals, "run": {"replications": 2}}
    scenario = mecnet.load(tables, {"radio.fading": "rayleigh", "radio.distance": 300, "mac.coherence": MS})
    alone, spread = mecnet.run(scenario), mecnet.run(scenario, jobs=2)
    pd.testing.assert_frame_equal(spread.tasks, alone.tasks, check_exact=True)
    pd.testing.assert_frame_equal(spread.blocks, alone.blocks, check_exact=True)
    assert spread.summary["upload_parts"] == alone.summary["upload_parts"]
