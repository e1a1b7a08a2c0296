"""What became of a task, worked out from the runs that a user's protocol started for it."""

import math
from operator import attrgetter

from mecnet.engines.simpy.runs import Piece
from mecnet.engines.simpy.task import Task, copy_of
from mecnet.model.records import CANCELLED, CUT_OFF, DONE, DROPPED, LOCAL, NOWHERE, SPLIT, TURNED_AWAY

WHOLE = 1 - 1e-9
"""Runs whose shares add up to at least this have done the whole task. It is just under 1 to allow for
rounding."""


def _completion(runs: list[Piece]) -> tuple[int, Piece | None]:
    """Returns a task's status, and the run that completed the task. The status is `SPLIT` if the work was all
    done, but not at any single place. If it was not all done, the result is `DROPPED` and None."""
    by_place: dict[int, float] = {}
    total, last = 0.0, None
    for run in sorted(runs, key=attrgetter("end")):
        if run.reason == DONE:
            by_place[run.server] = share = by_place.get(run.server, 0.0) + run.share
            if share >= WHOLE:
                return run.status, run
            if (total := total + run.share) >= WHOLE:
                last = last or run
    return SPLIT if last else DROPPED, last


def totals_of(task: Task, runs: list[Piece]) -> dict[str, float]:
    """Returns a task's `payment`, `energy` and `edge_start`, which under a user's protocol follow from its
    runs."""
    paid = [run for run in runs if run.sent and run.reason == DONE]
    joined = (
        run.start + run.device_wait + run.channel_wait + run.upload_time + run.way_there
        for run in paid
        if run.completes and task.status != SPLIT
    )
    return {
        "payment": sum(run.price * run.workload for run in paid),
        "energy": task.upload_energy + task.compute_energy,
        "edge_start": next(joined, math.nan),
    }


def _take_upload(task: Task, run: Piece) -> None:
    task.upload_time, task.air_time, task.band_time = run.upload_time, run.air_time, run.band_time
    task.occasion_wait, task.grant_wait = run.occasion_wait, run.grant_wait
    task.retransmission_wait = run.retransmission_wait


def settle(drawn: Task, runs: list[Piece], now: float, deadline: float | None) -> Task:
    """Returns a copy of a task with its outcome filled in from its runs, which have all ended. The task ended
    at the time `now`. If it was stopped at its deadline, `deadline` is the seconds that it was allowed, and
    otherwise None."""
    task, (status, completing) = copy_of(drawn, drawn.theta), _completion(runs)
    task.status, task.hit, task.price, task.download_time = status, drawn.hit, drawn.price, 0.0
    if not runs:
        task.delay = task.overhead = now - task.arrival if deadline is None else deadline
        return task
    last = completing or runs[-1]
    last.completes = status != DROPPED
    sent = failed = None
    for run in runs:
        task.upload_energy += run.upload_energy
        task.compute_energy += run.compute_energy
        if run.sent:
            sent = run
            if DONE < run.reason < CANCELLED and not last.sent and run.end <= last.start:
                failed = run
    after = now - last.end
    task.server = last.server
    task.delay = last.delay + after if deadline is None else deadline
    task.overhead, task.device_wait = last.overhead + after, last.device_wait
    task.channel_wait = last.channel_wait
    if sent is None:
        if status == DROPPED:
            task.overhead = max(task.delay - task.device_wait, 0.0)
        return task

    sent = last if last.sent else failed or sent
    task.sent, task.price, task.sinr = 1, sent.price, sent.sinr
    task.wasted_from, task.wasted_until = sent.wasted_from, sent.wasted_until
    if failed:
        task.device_wait += failed.device_wait
        task.channel_wait += failed.channel_wait
        task.overhead = max(task.overhead - failed.device_wait - failed.channel_wait, 0.0)
    if status == SPLIT:
        task.server = NOWHERE
        task.overhead = task.device_wait = task.channel_wait = math.nan
        task.transfer_time = task.download_time = math.nan
    elif status in (LOCAL, DROPPED):
        if not sent.revised:
            _take_upload(task, sent)  # On a measured or slotted link, the time differs from the drawn one.
        if status == DROPPED:
            task.overhead = max(task.delay - task.device_wait - task.channel_wait, 0.0)
        elif failed:
            task.status = TURNED_AWAY if failed.status == TURNED_AWAY else CUT_OFF
    else:
        _take_upload(task, last)
        task.download_time = last.download_time
        task.transfer_time, task.way_there, task.edge_delay = (
            last.transfer_time,
            last.way_there,
            last.edge_delay,
        )
    return task
