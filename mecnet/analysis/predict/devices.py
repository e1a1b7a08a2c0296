"""The wait in a device's own queues, where there is a formula for it."""

import numpy as np

from mecnet.analysis.measure.measurements import Measurements
from mecnet.analysis.predict.labels import dependence
from mecnet.arrays import Floats
from mecnet.game.market import Market, Poisson
from mecnet.game.theory.claims import Label, absent, approximation, exact
from mecnet.scenario import distributions as dist

CANNOT_KEEP_UP = "some devices are given more work than they can do, so their wait has no mean"

_POINTS = 4096


def device_wait(
    measured: Measurements, station: int, market: Market, offload: Floats, *, phase: bool
) -> tuple[float, Label]:
    """The mean wait of a station's devices and its label.

    It is the same for every program, and nan where there is no formula.
    """
    scenario = measured.setup.scenario
    if scenario.trace or not isinstance(market.process, Poisson):
        return np.nan, absent("a device's wait has a formula only for Poisson arrivals")
    if offload.any():
        return np.nan, absent("devices that choose by their own backlog have no formula")
    if scenario.catalogue.drop.any():
        return np.nan, absent("tasks that are dropped from a device's queue have no formula")
    workloads, rate, popularity = scenario.catalogue.workloads, market.process.rate, market.popularity
    work = popularity @ [cycles.mean for cycles in workloads]
    square = popularity @ [dist.variance(cycles) + cycles.mean**2 for cycles in workloads]
    cpu, rates, slowest = _devices(measured, station, rate)
    theta = scenario.settings.devices.theta
    pace, pace_square, precise = _paces(cpu, theta)
    if rate * work >= slowest or np.any(rates * work * pace >= 1):
        return np.nan, absent(CANNOT_KEEP_UP)
    waits = rates * square * pace_square / (2 * (1 - rates * work * pace))
    wait = float(np.average(waits, weights=rates)) if rates.any() else 0.0
    # Each device is a queue of its own, so unequal ones do no harm.
    model = measured.setup.model
    if reason := dependence(measured, phase=phase, apart=(model.device_queues, model.unequal_devices)):
        return wait, approximation(reason)
    if not precise:
        return wait, approximation("local times follow the tail of devices.theta, which is only sampled")
    return wait, exact("every task runs locally, so each device is an M/G/1 queue")


def _paces(cpu: Floats, theta: dist.Distribution | None) -> tuple[Floats, Floats, bool]:
    """The mean and the mean square of a cycle's time on each device, and whether they are precise.

    Under a prior that time is max(θ, 1/cpu).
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


def _devices(measured: Measurements, station: int, rate: float) -> tuple[Floats, Floats, float]:
    """Equally likely devices' speeds and rates of tasks, and the least speed that may be drawn for one."""
    scenario = measured.setup.scenario
    drawn, listed = scenario.settings.devices.cpu, scenario.layout.listed
    usual = dist.midpoints(drawn, _POINTS if listed is None else 64) if drawn else np.full(1, np.nan)
    slowest = float(drawn.quantile(np.array([1e-9]))[0]) if drawn else np.inf
    own = np.flatnonzero(scenario.layout.home == station)
    if listed is None or not own.size:
        return usual, np.full(usual.size, rate), slowest
    given = np.full(own.size, np.nan) if listed.cpu is None else listed.cpu[own]
    rates = np.full(own.size, rate) if scenario.same_demand else scenario.rates(next(scenario.phases()))[own]
    cpu = np.where(np.isnan(given)[:, None], usual, given[:, None])
    return cpu.ravel(), rates.repeat(usual.size), slowest if np.isnan(given).any() else np.inf
