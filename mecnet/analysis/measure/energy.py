"""Works out the stations' energy: idle power while a station is on, and extra power while it is busy.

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
    """Returns two rows with a column for each station: its idle power in watts, and the extra joules of one
    cycle at its initial CPU speed. There are no columns if the scenario gives no powers."""
    layout = scenario.layout
    if layout.power is None:
        return np.zeros((2, 0))
    idle, busy = layout.power
    return np.array([idle, (busy - idle) / (layout.cpu * layout.speedups.peak)])


@called
def close_round(current: Floats, terms: Floats) -> None:
    """Writes each station's energy into the sums of a round that has ended.

    `terms` has each station's idle watts and its extra joules per cycle. `LAST_FINISH` in the last row of
    `current` is the round's length.
    """
    stations, whole = terms.shape[1], len(current) - 1
    for station in range(stations):
        sums = current[whole - stations + station]
        sums[u.STATION_ENERGY] = terms[IDLE, station] * current[whole, u.LAST_FINISH]
        sums[u.STATION_ENERGY] += terms[PER_CYCLE, station] * sums[u.WORK_DONE]


def time_up(scenario: Scenario, end: float) -> Floats:
    """Returns the seconds that each station is up between 0 and `end`, given the scenario's outages."""
    names = scenario.layout.names
    seconds, up = np.full(len(names), end), np.ones(len(names))
    for change in scenario.changes:
        if change.what == "up":
            which = slice(None) if change.station is None else names.index(change.station)
            seconds[which] += (change.value - up[which]) * max(end - change.at, 0.0)
            up[which] = change.value
    return seconds


def stream_energy(scenario: Scenario, journal: Journal, end: float) -> Floats | float:
    """Returns the joules that each station used in a stream's replication that lasts until `end`, or 0 if the
    scenario gives no powers."""
    if scenario.layout.power is None:
        return 0.0
    idle, busy = scenario.layout.power
    return np.asarray(
        idle * time_up(scenario, end) + (busy - idle) * np.add(journal.busy, journal.early_busy)
    )
