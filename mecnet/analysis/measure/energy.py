"""The stations' energy: idle power for as long as a station is on, and the rest for the time that it is busy.

A round lasts until its last task ends, wherever that runs. A stream lasts from 0 to its duration, warm-up
included, and a trace until its last task leaves a CPU if that is later. A station that is down draws nothing.
"""

import numpy as np

from mecnet.analysis.measure import units as u
from mecnet.arrays import Floats
from mecnet.compiled import called
from mecnet.model.setup import Journal
from mecnet.scenario.model import Scenario

IDLE, PER_CYCLE = range(2)


def energy_terms(scenario: Scenario) -> Floats:
    """Returns, with a column for each station, its idle power and the further energy of each cycle at its
    opening speed. There are no columns if the powers are not known."""
    layout = scenario.layout
    if layout.power is None:
        return np.zeros((2, 0))
    idle, busy = layout.power
    return np.array([idle, (busy - idle) / (layout.cpu * layout.speedups.peak)])


@called
def close_round(current: Floats, terms: Floats) -> None:
    """Enters each station's energy in a round's sums, in whose last row `LAST_FINISH` is its length."""
    stations, whole = terms.shape[1], len(current) - 1
    for station in range(stations):
        sums = current[whole - stations + station]
        sums[u.STATION_ENERGY] = terms[IDLE, station] * current[whole, u.LAST_FINISH]
        sums[u.STATION_ENERGY] += terms[PER_CYCLE, station] * sums[u.WORK_DONE]


def time_up(scenario: Scenario, end: float) -> Floats:
    """Returns the time before `end` for which no event has each station down."""
    names = scenario.layout.names
    seconds, up = np.full(len(names), end), np.ones(len(names))
    for change in scenario.changes:
        if change.what == "up":
            which = slice(None) if change.station is None else names.index(change.station)
            seconds[which] += (change.value - up[which]) * max(end - change.at, 0.0)
            up[which] = change.value
    return seconds


def stream_energy(scenario: Scenario, journal: Journal, end: float) -> Floats | float:
    """Returns each station's energy in a replication that lasts until `end`, or 0 if it is not known."""
    if scenario.layout.power is None:
        return 0.0
    idle, busy = scenario.layout.power
    return np.asarray(
        idle * time_up(scenario, end) + (busy - idle) * np.add(journal.busy, journal.early_busy)
    )
