"""A task's story: where each of its runs was at what time, and the messages that concerned it.

Stories are made from the rows of the stored tables. The sequence chart draws one, and the timeline many.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from itertools import pairwise
from typing import Any, TypedDict

Row = Mapping[str, Any]
LOCAL = "local"
WAIT, UPLOAD, BACKHAUL, CPU, RESULT = "wait at the device", "upload", "backhaul", "CPU", "result"
_MOST_DRAWN = 24
"""A sequence chart with more runs and messages than this is not readable."""


class Span(TypedDict):
    """The time that a run spent in one stage."""

    stage: str
    start: float
    end: float


class Leg(TypedDict):
    """One run (piece of work) of a task, with the stages that it reached, in order, in `spans`. `share` is
    its share of the task's workload. `reason` says why it did not finish, or is None."""

    place: str
    share: float
    start: float
    end: float
    reason: str | None
    spans: list[Span]


class Exchange(TypedDict):
    """A message between two parties, each a station's name or "device N". If lost, `delivered` is None."""

    sender: str
    receiver: str
    sent: float
    delivered: float | None
    bits: float
    text: str


class Story(TypedDict):
    """One task from its arrival to its finish: its runs (`legs`) and the messages about it."""

    task: int
    device: str
    station: str
    program: str
    status: str
    arrival: float
    finish: float
    legs: list[Leg]
    messages: list[Exchange]


def device_name(number: int) -> str:
    """Returns "device N", or "client" for a real client of the live server, whose number is negative."""
    return f"device {number}" if number >= 0 else "client"


def exchange_of(message: Row) -> Exchange:
    """Turns a row of the log of a protocol's messages into an `Exchange`: its sender, receiver and times."""
    return {
        "sender": message["station"] or device_name(message["device"]),
        "receiver": message["to_station"] or device_name(message["to_device"]),
        "sent": message["time"],
        "delivered": message["delivered"],
        "bits": message["bits"],
        "text": message["text"],
    }


def _leg(run: Row) -> Leg:
    begins = [(WAIT, run["start"])]
    if run["place"] != LOCAL:
        begins += [(UPLOAD, run["upload_start"]), (BACKHAUL, run["upload_end"])]
    begins += [(CPU, run["cpu_start"]), (RESULT, run["cpu_end"]), ("", run["end"])]
    reached = [(stage, time) for stage, time in begins if time is not None]
    spans: list[Span] = [
        {"stage": stage, "start": start, "end": end}
        for (stage, start), (_, end) in pairwise(reached)
        if end - start > 1e-12 * end or stage == CPU  # A shorter span is only rounding.
    ]
    return {
        "place": run["place"], "share": run["share"], "start": run["start"], "end": run["end"],
        "reason": run["reason"], "spans": spans,
    }  # fmt: skip


def _only_run(task: Row) -> list[Row]:
    """Returns the single run of a task that no protocol steered, rebuilt from its row. A dropped task has
    none, and one that fell back has only its local run, since the row keeps no failed attempt."""
    run = {"share": 1.0, "reason": None, "end": task["finish"]}
    if task["status"] == "dropped":
        return []
    if task["edge_start"] is None:
        cpu_start = max(task["finish"] - task["local_time"], task["arrival"])
        start = task["arrival"] if task["status"] == LOCAL else cpu_start
        return [run | {"place": LOCAL, "start": start, "cpu_start": cpu_start, "cpu_end": task["finish"]}]
    # Results stored by the earliest versions of mecnet have neither `server` nor `device_wait`.
    start = task["arrival"] + task["overhead"]
    upload_start = start + task.get("device_wait", 0.0)
    run |= {"place": task.get("server", task["station"]), "start": start, "upload_start": upload_start}
    run["upload_end"] = min(upload_start + task["channel_wait"] + task["upload_time"], task["edge_start"])
    cpu_end = min(task["edge_start"] + task["edge_delay"], task["finish"])
    return [run | {"cpu_start": task["edge_start"], "cpu_end": cpu_end}]


def _by_task(rows: Iterable[Row]) -> dict[int, list[Row]]:
    grouped = defaultdict[int, list[Row]](list)
    for row in rows:
        grouped[row["task"]].append(row)
    return grouped


def tell(tasks: Iterable[Row], runs: Iterable[Row] | None, messages: Iterable[Row] = ()) -> list[Story]:
    """Returns the history of runs and messages of each of one replication's tasks. `runs` is None unless a
    user's protocol steered them."""
    runs_of, messages_of = _by_task(runs or ()), _by_task(messages)
    return [
        {
            "task": task["task"],
            "device": device_name(task["device"]),
            "station": task["station"],
            "program": task["program"],
            "status": task["status"],
            "arrival": task["arrival"],
            "finish": task["finish"],
            "legs": list(map(_leg, _only_run(task) if runs is None else runs_of[task["task"]])),
            "messages": sorted(map(exchange_of, messages_of[task["task"]]), key=lambda one: one["sent"]),
        }
        for task in tasks
    ]


def most_telling(stories: Sequence[Story]) -> Story | None:
    """Picks the task to draw in the sequence chart, and returns its story, the history of its runs and
    messages.

    It prefers the stories with the most runs and messages that still fit the chart, and among those the ones
    with the most remote runs. Of these it takes the story with the median delay. If no story fits, the
    smallest is truncated.
    """

    def size(story: Story) -> int:
        return len(story["legs"]) + len(story["messages"])

    def interest(story: Story) -> tuple[int, int]:
        remote = sum(leg["place"] != LOCAL for leg in story["legs"])
        return size(story) if size(story) <= _MOST_DRAWN else -size(story), remote

    if not stories:
        return None
    best = max(map(interest, stories))
    rivals = [story for story in stories if interest(story) == best]
    story = sorted(rivals, key=lambda story: story["finish"] - story["arrival"])[len(rivals) // 2]
    return {**story, "legs": story["legs"][:_MOST_DRAWN], "messages": story["messages"][:_MOST_DRAWN]}
