"""The energy that theory expects the stations to draw, from the work that is planned for them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mecnet.analysis.measure.energy import PER_CYCLE, energy_terms, time_up
from mecnet.analysis.measure.measurements import Measurements
from mecnet.analysis.predict.flows import Forecast
from mecnet.arrays import Floats
from mecnet.game.theory.claims import Label, approximation, bound, exact
from mecnet.scenario.model import Scenario

_LOSES = "a falling curve keeps the CPU busy for longer than its work needs"
_PER_CYCLE = exact("each cycle takes the same energy")


class EnergyForecast(NamedTuple):
    """Each station's joules in a round or a replication, which are NaN if theory gives none."""

    joules: Floats
    label: Label


def _cycles(flows: Forecast) -> Floats:
    by_route = np.where(flows.admitted > 0, flows.admitted * flows.workload, 0.0).sum(axis=1)
    return flows.by_server(by_route)[:-1]


def _in_rounds(measured: Measurements, flows: Forecast) -> Floats:
    """Returns each station's predicted joules in a round. No formula gives a round's length, so the idle
    energy is the measured one."""
    tally = measured.tally
    drawn, done = (
        np.array([tally.total(tally.station(station), ratio) for station in range(tally.stations)])
        / tally.count(tally.whole, "profit")
        for ratio in ("station_energy", "utilisation")
    )
    return np.asarray(drawn + energy_terms(measured.setup.scenario)[PER_CYCLE] * (_cycles(flows) - done))


def _in_stream(scenario: Scenario, phases: Sequence[tuple[float, float, Forecast]]) -> tuple[Floats, Floats]:
    """Returns the seconds that each station is on, and the seconds that it is fully busy, in a fluid model.

    Each of `phases` is the start and end of a time between two events, and the predicted traffic in it. Work
    that a phase cannot finish is carried into the next, unless the station is down. A trace runs on until all
    its work is done.
    """
    curves = scenario.layout.speedups
    fullest = curves.each(lambda curve: float(curve.in_use(np.array(2**40))) / curve.peak)
    seconds, backlog = np.zeros((2, len(fullest)))
    for start, end, flows in phases:
        speed = np.array([regime.market.cpu for regime in flows.regimes]) * curves.peak
        up = np.array([regime.up for regime in flows.regimes])
        backlog = up * (backlog + (end - start) / scenario.duration * _cycles(flows))
        busy = np.minimum(backlog / speed, (end - start) * fullest)
        seconds, backlog = seconds + busy, backlog - busy * speed
    left = backlog / speed * np.isinf(scenario.window[1])
    return time_up(scenario, scenario.duration + float((left / fullest).max())), seconds + left


def predict_energy(
    measured: Measurements, phases: Sequence[tuple[float, float, Forecast]], work: Label
) -> EnergyForecast | None:
    """Predicts each station's energy, or returns None if the scenario gives no powers.

    Each of `phases` is a start, an end and the predicted traffic between them. `work` says whether the work
    that this traffic gives each station is exact, and if not why.
    """
    scenario, model, layout = measured.setup.scenario, measured.setup.model, measured.setup.scenario.layout
    if layout.power is None:
        return None
    (idle, busy), falls = layout.power, bool(model.speedup and model.speedup.falls)
    if work["status"] is None:
        return EnergyForecast(idle * np.nan, work)
    doubt = work["reason"] if work["status"] != "exact" else None
    if model.arrivals.rounds:
        doubt = doubt or ("the length of a round is the measured one" if idle.any() else None)
        label = bound("a lower", _LOSES) if falls else _PER_CYCLE
        return EnergyForecast(_in_rounds(measured, phases[0][2]), approximation(doubt) if doubt else label)
    up, seconds = _in_stream(scenario, phases)
    doubt = doubt or (_LOSES if falls else "it takes each phase's work as a fluid" if model.events else None)
    if np.isfinite(scenario.window[1]):
        label = bound("an upper", "the work that is left at the end of a replication is not done within it")
    else:
        label = approximation("a trace lasts until its last task leaves a CPU") if idle.any() else _PER_CYCLE
    return EnergyForecast(idle * up + (busy - idle) * seconds, approximation(doubt) if doubt else label)
