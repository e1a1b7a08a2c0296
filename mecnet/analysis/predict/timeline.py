"""Predicts a stream's edge delay and number of tasks on the CPUs over time, by the `transient` formula."""

from collections import Counter

import numpy as np

from mecnet.analysis.measure.measurements import Measurements
from mecnet.analysis.measure.resources import TRANSMITTER
from mecnet.analysis.predict.predictions import flows_of
from mecnet.arrays import Bools, Floats
from mecnet.game.transient.stream import Segment, follow, places
from mecnet.model.mechanisms.base import Assumption

_MOST_CHANGES, _MOST_PLACES = 500, 10_000
_CELLS, _FEWEST_CELLS, _CELLS_IN_ALL = 120, 12, 2400


def _offers(measured: Measurements) -> list[dict[float, Bools]]:
    """Returns, for each station, which programs are on offer from each time on. The times are the first
    replication's; without a controller they hardly differ between replications."""
    setup, journal = measured.setup, measured.journal
    installs = bool(journal and max(journal.installed_at))
    offers = [{0.0: np.full(plan.cached.size, not installs)} for plan in setup.plans]
    for change in journal.changes if journal and installs else ():
        if change.program is not None:
            history = offers[change.station]
            history[change.time] = next(reversed(history.values())).copy()
            history[change.time][change.program] = change.value is not None
    return offers


def _histories(measured: Measurements) -> list[list[Segment]] | None:
    """Returns each station's run as segments of time with constant settings, or None if there are too many
    events."""
    setup = measured.setup
    events = sorted({0.0, *(c.at for c in setup.scenario.changes if c.at < setup.scenario.duration)})
    if len(events) > _MOST_CHANGES:
        return None
    states = [flows_of(measured, time) for time in events]
    histories: list[list[Segment]] = []
    for station, offers in enumerate(_offers(measured)):
        histories.append([])
        offered = offers[0.0]
        for start in sorted({*events, *offers}):
            offered = offers.get(start, offered)
            flows = states[np.searchsorted(events, start, side="right") - 1]
            theory, up = flows.servers[station], flows.regimes[station].up
            histories[-1].append(Segment(start, theory.market, theory.offload * offered, up))
    return histories


def predicted_timeline(measured: Measurements, edges: Floats) -> tuple[Floats, Floats] | None:
    """Predicts, for each time bin between `edges`, the mean edge delay of the tasks that arise in it (NaN if
    none do) and the mean number of tasks on all CPUs.

    Returns None where the formula does not apply, as when overloaded transmitters hold tasks back.
    """
    if (
        measured.setup.model.why_not(Assumption.TIMELINE)
        or measured.tally.loads.overloaded(TRANSMITTER).any()
    ):
        return None
    if (histories := _histories(measured)) is None:
        return None
    if any(_MOST_PLACES < places(part.market) < np.inf for history in histories for part in history):
        return None
    keys = [
        (opening, *((part.start, part.up, part.market.cpu, part.offload.tobytes()) for part in history))
        for opening, history in zip(measured.setup.markets, histories, strict=True)
    ]
    distinct = dict(zip(keys, histories, strict=True))
    cells = min(max(_CELLS_IN_ALL // len(distinct), _FEWEST_CELLS), _CELLS)
    totals = np.zeros((3, len(edges) - 1))
    for key, stations in Counter(keys).items():
        totals += stations * np.array(follow(distinct[key], edges, cells))
    tasks, delays, present = totals
    return np.divide(delays, tasks, out=np.full(len(tasks), np.nan), where=tasks > 0), present
