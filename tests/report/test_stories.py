"""The sequence chart and the timeline, against one task worked out by hand.

The task has 2 Gcycles and 5 Mbit. Its device has 1 GHz, its link 10 Mbit/s and its station 2 GHz.
"""

import json
import shutil
from collections import defaultdict
from itertools import pairwise

import pytest

import mecnet
from mecnet.report.figures import style
from mecnet.report.figures.sequence import sequence_chart
from mecnet.results import excerpts
from mecnet.results.stored import read_details
from tests.support import ROOT

pytestmark = pytest.mark.usefixtures("coarse")

ONE = {
    "station": {"cpu": "2 GHz"},
    "programs": [{"name": "job", "workload": "2 Gcycles", "input": "5 Mbit", "price": 0}],
    "devices": {"count": 1, "cpu": "1 GHz"},
    "radio": {"rate": "10 Mbit/s"},
    "game": {"pricing": "fixed"},
    "arrivals": {"process": "periodic", "period": 10, "phase": "aligned", "duration": 20},
    "protocol": {"latency": "10 ms"},
    "run": {"replications": 1},
}


class AskThenRace:
    def task(self, task):
        task.send(task.station, "$room?<b>", bits=1000)
        yield task.receive()
        yield task.run(task.station) | task.run("local")

    def station(self, station):
        while True:
            message = yield station.receive()
            station.send(message.sender, True)


def spans(leg, since=0.0):
    return [
        (span["stage"], pytest.approx(span["start"] - since), pytest.approx(span["end"] - since))
        for span in leg["spans"]
    ]


def exported(command, folder, *flags):
    done = command("timeline", str(folder), *flags)
    assert done.status == 0, done.err
    events = json.loads((folder / "timeline.json").read_text(encoding="utf-8"))["traceEvents"]
    groups = {one["pid"]: one["args"]["name"] for one in events if one["name"] == "process_name"}
    return [one | {"group": groups[one["pid"]]} for one in events if one["ph"] != "M"]


def slices(events, group, track):
    return [
        (one["name"], pytest.approx(one["ts"] / 1e6), pytest.approx((one["ts"] + one["dur"]) / 1e6))
        for one in events
        if (one["ph"], one["group"], one["cat"]) == ("X", group, track)
    ]


def test_the_report_tells_a_tasks_story_without_a_log(tmp_path):
    mecnet.run(mecnet.load(ONE, {"run.record": False}), protocol=AskThenRace(), out=tmp_path)
    story = read_details(tmp_path)["story"]
    zero, (remote, local) = story["arrival"], story["legs"]
    times = [time - zero for one in story["messages"] for time in (one["sent"], one["delivered"])]
    assert times == pytest.approx([0, 0.0101, 0.0101, 0.0201])
    assert spans(remote, zero) == [("upload", 0.0201, 0.5201), ("CPU", 0.5201, 1.5201)]
    assert (spans(local, zero), remote["reason"], local["reason"]) == (
        [("CPU", 0.0201, 1.5201)],
        None,
        "cancelled",
    )
    with style.styled():
        (axes,) = sequence_chart(story).axes
    assert [label.get_text() for label in axes.get_xticklabels()] == ["device 0", story["station"]]
    times = {round(tick.get_position()[1], 9): tick.get_text() for tick in axes.get_yticklabels()}
    bars = [(round(bar.get_center()[0]), *bar.get_bbox().intervaly.round(9)) for bar in axes.patches]
    assert [(x, times[top], times[bottom]) for x, top, bottom in bars] == [
        (1, "520.1 ms", "1.52 s"),
        (0, "20.1 ms", "1.52 s"),
    ]
    assert any("$room?<b>" in text.get_text() for text in axes.texts)


def test_the_timeline_has_each_stage_and_message_at_its_time(command, tmp_path):
    result = mecnet.run(mecnet.load(ONE, {"protocol.log": True}), protocol=AskThenRace(), out=tmp_path / "a")
    station, events = result.tasks.station[0], exported(command, tmp_path / "a", "--from", "5 s")
    assert slices(events, "device 0", "tasks") == [("job #1", 10, 11.5201)]
    assert slices(events, "device 0", "runs") == [
        (f"#1 at {station}", 10.0201, 11.5201),
        ("upload", 10.0201, 10.5201),
        ("CPU", 10.5201, 11.5201),
        ("#1 at local (cancelled)", 10.0201, 11.5201),
        ("CPU", 10.0201, 11.5201),
    ]
    assert slices(events, station, "CPU") == [("job #1", 10.5201, 11.5201)]
    assert slices(events, station, "sent") == [("True", 10.0101, 10.0201)]
    assert slices(events, "device 0", "received") == [("True", 10.0201, 10.0201)]
    # The timeline belongs to the result, so a new result replaces it.
    mecnet.run(ONE, out=tmp_path / "a", force=True)
    assert not (tmp_path / "a" / "timeline.json").exists()


@pytest.mark.parametrize("source", ["seven-cells", "paper", "format-1"])
def test_the_slices_of_a_track_nest_and_every_arrow_has_two_ends(command, tmp_path, source):
    folder = tmp_path / "run"
    if source == "format-1":
        shutil.copytree(ROOT / "tests" / "results" / source, folder)
    else:
        shorter = {"arrivals.rounds": 2} if source == "paper" else {"arrivals.duration": 5}
        mecnet.run(
            mecnet.load(source, shorter | {"arrivals.warmup": None, "run.replications": 1}), out=folder
        )
    events, tracks = exported(command, folder), defaultdict(list)
    for one in (one for one in events if one["ph"] == "X"):
        tracks[one["tid"]].append((round(one["ts"] * 1e3), round((one["ts"] + one["dur"]) * 1e3)))
    for track in tracks.values():
        for (start, end), (later, until) in pairwise(sorted(track, key=lambda one: (one[0], -one[1]))):
            assert start <= later and (until <= end or end <= later)
    starts, ends = ({one["id"] for one in events if one["ph"] == phase} for phase in "sf")
    assert starts == ends != set()
    tasks = mecnet.open_result(folder).tasks.query("replication == 0 and round == 0")
    for track, column in (("tasks", "delay"), ("CPU", "edge_delay")):
        shown = sum(one["dur"] for one in events if (one["ph"], one["cat"]) == ("X", track))
        assert shown / 1e6 == pytest.approx(tasks[column].sum())


def test_a_long_run_is_cut_or_refused(command, tmp_path, monkeypatch):
    mecnet.run(mecnet.load(ONE, {"arrivals.duration": 100}), out=tmp_path / "run")
    monkeypatch.setattr(excerpts, "USUAL_TASKS", 3)
    monkeypatch.setattr(excerpts, "MOST_ROWS", 5)
    assert len(slices(exported(command, tmp_path / "run"), "device 0", "tasks")) == 3
    assert "more than 5 rows" in command("timeline", str(tmp_path / "run"), "--to", "99").err


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (("--from", "3", "--to", "2"), "--to must come after it"),
        (("--from", "soon"), "--from: "),
        (("--from", "500"), "no task is under way"),
        (("--replication", "1"), "numbered from 0 to 0"),
        (("--round", "1"), "no round 1"),
        (("--out", "run/summary.json"), "exists, and is no timeline"),
    ],
)
def test_a_stretch_that_cannot_be_exported_is_refused(command, flags, message):
    mecnet.run(ONE, out="run")
    done = command("timeline", "run", *flags)
    assert (done.status != 0, message in done.err) == (True, True), done.err
