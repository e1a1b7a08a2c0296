"""Predicts the mean time that tasks wait in their own device's queues."""

from typing import NamedTuple

import numpy as np

from mecnet.analysis.predict.flows import Forecast
from mecnet.analysis.predict.labels import Doubts
from mecnet.arrays import Floats
from mecnet.game.market import Market, Poisson
from mecnet.game.theory.claims import Conditions, Label, absent, approximation, exact
from mecnet.scenario import distributions as dist
from mecnet.scenario.model import Scenario

_POINTS = 4096
_SAMPLED = "it is Lindley's recursion over a sample of the devices"


class DeviceWait(NamedTuple):
    """The predicted mean `wait` in devices' queues at one station, by program, with its `label`. `load` is
    that of the most loaded device, or NaN if it is unknown."""

    wait: Floats | float
    label: Label
    load: float = np.nan


def device_wait(flows: Forecast, doubts: Doubts, station: int) -> DeviceWait:
    """Predicts the mean wait in the queues of a station's devices. It uses an exact formula where they
    offload no task or every task, and otherwise a sample of devices."""
    model, cell = flows.setup.model, flows.cells[station]
    market, shares = cell.market, cell.theory.offload
    may_stay = model.signalling or model.events or model.control or model.installation or cell.heeds_backlog
    if not market.devices or (cell.instant and (shares == 1).all() and not (may_stay or flows.measured)):
        return DeviceWait(0.0, exact("every task leaves its device at once"))
    steady = not (market.queues and market.queues.inherits)
    if steady and not shares.any() and model.arrivals.poisson and not model.drops:
        # Each device is a queue of its own, so unequal ones do no harm.
        reason = doubts.dependence(apart=[model.unequal_devices, model.slots])
        return _all_local(flows.setup.scenario, station, market, reason)
    if flows.device_wait is not None and not np.isnan(flows.device_wait[station]).any():
        in_buffer = cell.queued.buffer_wait if model.slots else 0.0
        return DeviceWait(np.maximum(flows.device_wait[station] - in_buffer, 0.0), approximation(_SAMPLED))
    return DeviceWait(cell.queued.device_wait, cell.queued.device_label(Conditions(shares > 0)))


def _all_local(scenario: Scenario, station: int, market: Market, dependence: str | None) -> DeviceWait:
    """Returns the mean wait on devices that offload nothing: the Pollaczek-Khinchine formula, averaged over
    the station's devices."""
    assert isinstance(market.process, Poisson)
    workloads, rate, popularity = scenario.catalogue.workloads, market.process.rate, market.popularity
    work = popularity @ [cycles.mean for cycles in workloads]
    square = popularity @ [dist.variance(cycles) + cycles.mean**2 for cycles in workloads]
    cpu, rates, slowest = _devices(scenario, station, rate)
    pace, pace_square, precise = _paces(cpu, scenario.theta)
    if (load := float(np.nanmax([*(rates * work * pace), rate * work / slowest]))) >= 1:
        reason = "a device can be given more work than it can do, so the wait has no mean"
        return DeviceWait(np.nan, absent(reason), load)
    waits = rates * square * pace_square / (2 * (1 - rates * work * pace))
    wait = float(np.average(waits, weights=rates)) if rates.any() else 0.0
    if not precise:
        dependence = dependence or "local times follow the tail of devices.theta, which is only sampled"
    label = exact("every task runs locally, so each device is an M/G/1 queue")
    return DeviceWait(wait, approximation(dependence) if dependence else label, load)


def _paces(cpu: Floats, theta: dist.Distribution | None) -> tuple[Floats, Floats, bool]:
    """Returns the mean and the mean square of the seconds per cycle that a task takes locally, for each
    device speed in `cpu`. The third value says whether those are accurate.

    The time per cycle is 1/cpu. If θ is drawn from the prior `theta`, it is max(θ, 1/cpu), since offloading
    cannot save more than the local time. The moments are then integrated numerically, and are inaccurate if
    the grid misses the prior's tail.
    """
    if theta is None:
        return 1 / cpu, 1 / cpu**2, True
    values = np.sort(dist.midpoints(theta, 16 * _POINTS))
    below = values.searchsorted(1 / cpu)
    first, second = (
        (below / cpu**power + np.append((values[::-1] ** power).cumsum()[::-1], 0.0)[below]) / values.size
        for power in (1, 2)
    )
    missed = abs(dist.variance(theta) + theta.mean**2 - np.mean(values**2))
    return first, second, bool(missed <= 1e-3 * second.min())


def _devices(scenario: Scenario, station: int, rate: float) -> tuple[Floats, Floats, float]:
    """Returns the CPU speeds and task rates of a representative set of a station's devices, each equally
    likely, and the lowest speed that may be drawn for a device."""
    drawn, listed = scenario.device_cpu, scenario.layout.listed
    usual = dist.midpoints(drawn, _POINTS if listed is None else 64) if drawn else np.full(1, np.nan)
    slowest = float(drawn.quantile(np.array([1e-9]))[0]) if drawn else np.inf
    here = np.flatnonzero(scenario.layout.home == station)
    if listed is None or not here.size:
        return usual, np.full(usual.size, rate), slowest
    given = np.full(here.size, np.nan) if listed.cpu is None else listed.cpu[here]
    rates = (
        np.full(here.size, rate) if scenario.same_demand else scenario.rates(next(scenario.phases()))[here]
    )
    cpu = np.where(np.isnan(given)[:, None], usual, given[:, None])
    return cpu.ravel(), rates.repeat(usual.size), slowest if np.isnan(given).any() else np.inf
