"""Exports a period of a stored run in Chrome's trace event format, which Perfetto opens.

The format calls an interval of time a slice, and a row of slices a track. Viewers need the slices of one
track to nest, so slices that overlap are put on separate rows.
"""

import heapq
import json
from collections import defaultdict
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from mecnet.errors import InputError, writing_to
from mecnet.results.excerpts import Excerpt
from mecnet.results.folders import staged_in
from mecnet.results.locks import locked
from mecnet.results.stories import CPU, LOCAL, Row, Story, device_name, exchange_of, tell

FILE = "timeline.json"
_Event = dict[str, Any]


class _Slice(NamedTuple):
    """An interval of time in the exported timeline. `group` is the device or place that it belongs to, and
    `track` the kind of row, such as "tasks". `parts` has (name, start, end) for each interval nested in it.
    If there is a `target`, an arrow is drawn to that interval."""

    group: str
    track: str
    name: str
    start: float
    end: float
    details: Mapping[str, object]
    parts: tuple[tuple[str, float, float], ...] = ()
    target: "_Slice | None" = None


def _task_slices(story: Story) -> Iterable[_Slice]:
    """Yields the timeline's intervals (slices) for a task and each of its runs, on its device's tracks. A
    run's time at a remote CPU becomes a slice on that place's track."""
    device, title = story["device"], f"{story['program']} #{story['task']}"
    about = {"task": story["task"], "station": story["station"], "status": story["status"]}
    name = title if story["status"] != "dropped" else f"{title} (dropped)"
    yield _Slice(device, "tasks", name, story["arrival"], story["finish"], about)
    for leg in story["legs"]:
        place, spans = leg["place"], leg["spans"]
        details = {"task": story["task"], "share": leg["share"], "reason": leg["reason"]}
        at_cpu = next((span for span in spans if span["stage"] == CPU and place != LOCAL), None)
        target = at_cpu and _Slice(place, CPU, title, at_cpu["start"], at_cpu["end"], details)
        name = f"#{story['task']} at {place}" + (f" ({leg['reason']})" if leg["reason"] else "")
        parts = tuple((span["stage"], span["start"], span["end"]) for span in spans)
        yield _Slice(device, "runs", name, leg["start"], leg["end"], details, parts, target or None)


def _message_slice(row: Row) -> _Slice:
    """Returns the timeline's interval for a row of the message log. A user's protocol's message lasts until
    it is delivered, while an event of the built-in protocol is an instant."""
    if row["event"] != "message":
        about = {"device": row["device"], "program": row["program"]}
        return _Slice(row["station"], "protocol", row["event"], row["time"], row["time"], about)
    message = exchange_of(row)
    sender, text, sent, delivered = message["sender"], message["text"], message["sent"], message["delivered"]
    if delivered is None:
        return _Slice(sender, "sent", f"{text} (lost)", sent, sent, message)
    heard = _Slice(message["receiver"], "received", text, delivered, delivered, message)
    return _Slice(sender, "sent", text, sent, delivered, message, target=heard)


def _block_slices(row: Row) -> Iterable[_Slice]:
    """Yields an interval on the device's track of the timeline for a transport block or request of the
    slotted uplink. A transport block gets one on its station's track too."""
    device, about = device_name(row["device"]), {key: row[key] for key in ("task", "resource_blocks", "bits")}
    yield _Slice(device, "uplink", row["kind"], row["start"], row["end"], about)
    if row["resource_blocks"]:
        name = f"{device}: {row['kind']} ({row['resource_blocks']} RB)"
        yield _Slice(row["station"], "uplink", name, row["start"], row["end"], about)


def _slices(excerpt: Excerpt) -> list[_Slice]:
    slices = [one for story in tell(excerpt.tasks, excerpt.runs) for one in _task_slices(story)]
    slices += map(_message_slice, excerpt.messages)
    slices += (one for row in excerpt.blocks for one in _block_slices(row))
    return slices + [one.target for one in slices if one.target]


def _lanes(slices: list[_Slice]) -> dict[int, int]:
    """Assigns each slice (an interval on the timeline) the first row of its track that is free throughout, so
    that none overlap. Returns the rows' numbers by the slices' `id`."""
    lanes, busy, free = dict[int, int](), defaultdict[Any, list[Any]](list), defaultdict[Any, list[int]](list)
    for one in sorted(slices, key=lambda one: one.start):
        taken, spare = busy[one.group, one.track], free[one.group, one.track]
        # Slices that merely touch get separate rows, so that it is clear which one an arrow belongs to. The
        # uplink's transport blocks have no arrows and follow each other without a gap, so they may share a
        # row.
        while taken and taken[0][0] < _nanoseconds(one.start) + (one.track == "uplink"):
            heapq.heappush(spare, heapq.heappop(taken)[1])
        lanes[id(one)] = heapq.heappop(spare) if spare else len(taken)
        heapq.heappush(taken, (_nanoseconds(one.end), lanes[id(one)]))
    return lanes


def _nanoseconds(time: float) -> int:
    """Rounds seconds to whole nanoseconds, as viewers do. Rounding both ends before taking a duration keeps
    slices nested."""
    return round(time * 1e9)


def _span(start: float, end: float) -> _Event:
    return {
        "ph": "X",
        "ts": _nanoseconds(start) / 1e3,
        "dur": (_nanoseconds(end) - _nanoseconds(start)) / 1e3,
    }


def _in_order(group: str) -> tuple[bool, int, str]:
    """The sort key that puts places first, and then devices in order of number."""
    is_device = group.startswith("device ")
    return is_device, len(group) * is_device, group


def trace_events(excerpt: Excerpt) -> list[_Event]:
    """Returns a period of a stored run as Chrome trace events, with a process for each place and device, a
    thread for each row of non-overlapping intervals, and times in microseconds."""
    slices = _slices(excerpt)
    lanes, events = _lanes(slices), list[_Event]()
    groups = {name: pid for pid, name in enumerate(sorted({one.group for one in slices}, key=_in_order), 1)}
    tracks = ("tasks", "runs", "uplink", CPU, "sent", "received", "protocol")
    used = sorted({(groups[one.group], tracks.index(one.track), lanes[id(one)]) for one in slices})
    # Thread ids start above the process ids, since viewers take a thread with its process's id for the main
    # one.
    threads = {lane: tid for tid, lane in enumerate(used, len(groups) + 1)}
    for name, pid in groups.items():
        events.append({"ph": "M", "name": "process_name", "pid": pid, "args": {"name": name}})
        events.append({"ph": "M", "name": "process_sort_index", "pid": pid, "args": {"sort_index": pid}})
    for (pid, track, _), tid in threads.items():
        events.append(
            {"ph": "M", "name": "thread_name", "pid": pid, "tid": tid, "args": {"name": tracks[track]}}
        )

    def where(one: _Slice) -> _Event:
        pid = groups[one.group]
        return {"cat": one.track, "pid": pid, "tid": threads[pid, tracks.index(one.track), lanes[id(one)]]}

    for number, one in enumerate(slices):
        events.append(where(one) | _span(one.start, one.end) | {"name": one.name, "args": one.details})
        events += [where(one) | _span(start, end) | {"name": stage} for stage, start, end in one.parts]
        if one.target:
            arrow = {"cat": "arrow", "name": one.track, "id": number}
            events.append(where(one) | arrow | {"ph": "s", "ts": _nanoseconds(one.start) / 1e3})
            arrives = _nanoseconds(one.target.start) / 1e3
            events.append(where(one.target) | arrow | {"ph": "f", "bp": "e", "ts": arrives})
    return events


def write_timeline(excerpt: Excerpt, folder: Path, out: Path | None) -> Path:
    """Writes a period of a stored run as a trace event file to `out`, or else into the run's `folder`, and
    returns its path."""
    text = json.dumps({"displayTimeUnit": "ms", "traceEvents": trace_events(excerpt)}, allow_nan=False)
    if out is None:
        with locked(folder), staged_in(folder, replace=False) as staging:
            (staging / FILE).write_text(text, encoding="utf-8")
        return folder / FILE
    if out.exists() and not (out.is_file() and out.read_bytes().startswith(text[:40].encode())):
        raise InputError(f"--out {out}: exists, and is no timeline; name another file")
    with writing_to(out):
        out.parent.mkdir(parents=True, exist_ok=True)
        out.write_text(text, encoding="utf-8")
    return out
