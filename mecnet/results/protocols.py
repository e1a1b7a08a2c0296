"""Builds the summary's counts of the runs and messages of a user's protocol. They are totals over all
replications, and include the warm-up."""

from typing import TypedDict

from mecnet.analysis.measure.estimates import number
from mecnet.analysis.measure.measurements import Measurements
from mecnet.analysis.measure.runs import PLACES, RunSums
from mecnet.model.records import REASONS


class RunsAtPlace(TypedDict):
    """Counts a protocol's runs on devices, at stations or in the cloud. Of the `cycles` used, `wasted_cycles`
    went to runs that did not finish."""

    started: int
    done: int
    cycles: float
    wasted_cycles: float


class RunTotals(RunsAtPlace):
    """Counts all of a protocol's runs. `places` has the same counts for "local", "edge" and "cloud", and
    `reasons` counts the unfinished runs by cause.

    `choices` is how often the protocol asked the policy, by `task.choose()`.
    """

    places: dict[str, RunsAtPlace]
    reasons: dict[str, int]
    choices: int


class MessageTotals(TypedDict):
    """Counts a protocol's messages. A broadcast is `sent` once, and `delivered` or `lost` for each device.

    Of those delivered, `overflowed` pushed an unread one out of a full mailbox. `energy` is the joules that
    devices spent on sending, if their power is known.
    """

    sent: int
    delivered: int
    lost: int
    overflowed: int
    bits: float
    energy: float | None


def _at_place(started: float, done: float, cycles: float, wasted: float) -> RunsAtPlace:
    return {"started": int(started), "done": int(done), "cycles": cycles, "wasted_cycles": wasted}


def describe_runs(runs: RunSums, choices: int) -> RunTotals:
    return {
        **_at_place(*runs.places.sum(axis=0).tolist()),
        "places": {place: _at_place(*sums) for place, sums in zip(PLACES, runs.places.tolist(), strict=True)},
        "reasons": {name: count for name, count in zip(REASONS, runs.reasons.tolist(), strict=True) if name},
        "choices": choices,
    }


def describe_messages(measured: Measurements) -> MessageTotals:
    counts = measured.counts
    return {
        "sent": counts["messages"],
        "delivered": counts["messages_delivered"],
        "lost": counts["messages_lost"],
        "overflowed": counts["messages_overflowed"],
        "bits": measured.message_bits,
        "energy": number(measured.message_energy) if measured.setup.scenario.knows_power else None,
    }
