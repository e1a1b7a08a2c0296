"""Compares planned and measured profit, factor by factor: tasks × share sent × share paid × mean payment -
costs."""

import math
from collections.abc import Sequence
from typing import NamedTuple, TypedDict

import numpy as np

from mecnet.analysis.judge.overloads import Period
from mecnet.analysis.measure import takings as t
from mecnet.analysis.measure.estimates import (
    FEWEST_TASKS,
    Estimate,
    Sample,
    interval,
    share_interval,
    student,
)
from mecnet.analysis.measure.means import Means, profit_of
from mecnet.analysis.measure.measurements import Measurements
from mecnet.analysis.predict.flows import why_no_formula
from mecnet.analysis.predict.profit import planned_sums, profit_labels
from mecnet.arrays import Floats
from mecnet.control.cold_starts import opening_prices
from mecnet.game.theory.claims import Label, absent
from mecnet.model.setup import Setup
from mecnet.notes import Note
from mecnet.progress import tracked

TITLES = {
    "tasks": "tasks arisen",
    "sent": "share sent",
    "paid": "share paid",
    "payment": "mean payment",
    "costs": "costs",
    "profit": "profit",
}
LEFT_OUT = "The plan leaves out"
"""The words that begin the last sentence of a note on a gap between planned and measured profit. That
sentence names what the plan does not model, such as a controller's changes."""
# The chances of a false alarm in the test of profit against the plan, and in the test of each factor.
_RISK, _FACTOR_RISK = 1e-3, 1e-2
# The least gap between measured and planned profit that earns a warning, as a share of the planned revenue.
# It depends on whether the planned profit is exact or an approximation.
_LEAST_GAP = {"exact": 1e-3, "approximation": 0.03}


class Factor(TypedDict):
    """One factor of profit, such as the number of tasks or the mean payment, as planned and as measured per
    round or replication. A ratio with a denominator of 0 is None."""

    planned: float | None
    measured: Estimate | None


class ProfitIdentity(NamedTuple):
    """The factors of profit (tasks × share sent × share paid × mean payment − costs), as planned and as
    measured.

    `factors` is keyed by station, or None for all stations together, and then by the factor's name. `labels`
    says whether each planned factor is exact. `warnings` has at most one, on a profit that differs from the
    plan.
    """

    factors: dict[int | None, dict[str, Factor]]
    labels: dict[str, Label]
    warnings: list[str]


def _sample(measured: Measurements, factor: str, station: int | None) -> Sample | None:
    tally = measured.tally
    if factor == "profit":
        return tally.sample(tally.station(station), "profit")
    sample = tally.takings.sample(factor, station, over_parts=tally.unit != "replication")
    return sample._replace(error=sample.error * tally.widening) if sample and sample.error else sample


def _factors(measured: Measurements, station: int | None, sums: Floats | None) -> dict[str, Factor]:
    factors: dict[str, Factor] = {}
    # A protocol's task may send several runs, so its "sent" can exceed 1 and is no share.
    shares = ("paid",) if measured.tally.runs else ("sent", "paid")
    for name, (above, below) in t.FACTORS.items():
        sample = _sample(measured, name, station)
        factors[name] = {
            "planned": float(sums[above] / sums[below]) if sums is not None and sums[below] else None,
            "measured": share_interval(sample) if name in shares else interval(sample),
        }
    planned = None if sums is None else float(sums[t.PAYMENTS] - sums[t.COSTS])
    return factors | {"profit": {"planned": planned, "measured": profit_of(measured.tally, station)}}


def _shown(name: str, value: float) -> str:
    if name in ("sent", "paid"):
        return f"{100 * value:.3g}%"
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}"


class _Payments(NamedTuple):
    """Figures from which to bound the variance of a run's revenue.

    `dearest` is the highest mean payment for a task of any program, and `variation` the highest coefficient
    of variation of any program's workload. `needed` is the number of payments below which the sample's own
    variance cannot be trusted.
    """

    dearest: float
    variation: float
    needed: float

    @classmethod
    def of(cls, setup: Setup, means: Means) -> "_Payments":
        cycles, work = setup.scenario.catalogue.workload, means.tails["workload"]
        dearest = max(np.nan_to_num(plan.price * cycles).max() for plan in set(opening_prices(setup)))
        return cls(dearest, work.variation.max(), max(work.needed.max(), FEWEST_TASKS))


def _by_chance(measured: Measurements, spread: _Payments, profit: Sample, sums: Floats, tests: int) -> float:
    """Returns the largest gap between measured and planned profit that sampling error could explain, or
    infinity if that is unknown. The risk of a false alarm is divided among `tests` comparisons.

    The gap normally follows from the profit's measured standard error. The variance of a compound Poisson sum
    of payments takes its place if there is no standard error. That variance is also a floor if there are few
    payments, or if few replications are tested at many stations, since at some station the replications will
    agree by luck.
    """
    model, revenue, payments = measured.setup.model, sums[t.PAYMENTS], sums[t.PAID] * profit.size
    variance = revenue * max(spread.dearest, revenue / (sums[t.PAID] or 1)) * (1 + spread.variation**2)
    poisson = student(10**6, _RISK / tests) * math.sqrt(variance / profit.size)
    if profit.error is None:
        # One replication cannot show how much its draw of devices, or a controller's choices, matter.
        drawn = model.unequal_devices or model.mobility or model.control
        return math.inf if drawn or payments < FEWEST_TASKS else poisson
    few = 0 < payments < spread.needed or (tests > 1 and profit.units < 5)
    return max(student(profit.units, _RISK / tests) * profit.error, poisson * few)


def _warning(
    measured: Measurements,
    spread: _Payments,
    station: int | None,
    factors: dict[str, Factor],
    sums: Floats,
    least: float,
) -> str | None:
    """Returns a warning that names the factors which differ from the plan, if profit differs by more than
    chance and by more than the share `least` of the planned revenue."""
    profit, planned = _sample(measured, "profit", station), factors["profit"]["planned"]
    if profit is None or planned is None:
        return None
    gap, revenue = abs(profit.mean - planned), sums[t.PAYMENTS]
    chance = _by_chance(measured, spread, profit, sums, 1 if station is None else measured.tally.stations)
    if gap <= max(chance, least * revenue, 1e-9 * abs(profit.mean)):
        return None
    differing = []
    for name in t.FACTORS:
        sample, expected = _sample(measured, name, station), factors[name]["planned"]
        if sample is None or expected is None:
            continue
        off = abs(sample.mean - expected)
        effect = off if name == "costs" else off / expected * revenue if expected else math.inf
        error = sample.error
        clear = effect > chance if error is None else off > student(sample.units, _FACTOR_RISK) * error
        if clear and effect >= gap / 10:
            differing.append(f"{TITLES[name]} {_shown(name, sample.mean)} (planned {_shown(name, expected)})")
    where = "" if station is None else f" at {measured.setup.scenario.layout.names[station]}"
    return (
        f"The measured profit{where} ({_shown('profit', profit.mean)}) differs from the planned "
        f"({_shown('profit', planned)}) by more than chance explains"
        + (f": {', '.join(differing)}." if differing else ", though no single factor does.")
    )


def profit_identity(measured: Measurements, means: Means, periods: Sequence[Period]) -> ProfitIdentity:
    """Compares the measured factors of profit (tasks, share sent, share paid, mean payment and costs) with
    the planned ones, summed over the `periods`. It warns of at most one gap: that of the total, or else of
    the first station that has one."""
    setup, flows = measured.setup, [period.predictions.flows for period in periods]
    reasons = (each.missing or (why_no_formula(setup) if each.measured else None) for each in flows)
    reason = next(filter(None, reasons), None) if periods else "the run has too many events to follow"
    places = [None, *range(measured.tally.stations)]
    if reason:
        factors = {station: _factors(measured, station, None) for station in places}
        return ProfitIdentity(factors, dict.fromkeys(TITLES, absent(reason)), [])
    duration = setup.scenario.duration
    shares = [(period.end - period.start) / duration if duration else 1.0 for period in periods]
    table, labels = planned_sums(setup, list(zip(shares, flows, strict=True))), profit_labels(setup, flows)
    sums = dict(zip(places, [table[-1], *table[:-1]], strict=True))
    factors = {
        station: _factors(measured, station, sums[station]) for station in tracked(places, "Judging profits")
    }
    least, spread = _LEAST_GAP[str(labels["profit"]["status"])], _Payments.of(setup, means)
    warnings = (
        _warning(measured, spread, station, factors[station], sums[station], least) for station in places
    )
    warning = (
        next(filter(None, warnings), None) if setup.model.game.charges and not setup.model.protocol else None
    )
    installing = measured.journal and max(measured.journal.installed_at) and not setup.model.arrivals.rounds
    if warning and (setup.controlled or installing):
        left_out = "the controller's changes" if setup.controlled else "the time until programs are installed"
        warning = Note(f"{warning} {LEFT_OUT} {left_out}.")
    return ProfitIdentity(factors, labels, [warning] if warning else [])
