"""The profit that theory expects under the policy in use, as tasks × share sent × share paid × mean payment −
costs."""

import math
from collections.abc import Sequence

import numpy as np

from mecnet.analysis.measure import takings as t
from mecnet.analysis.predict.flows import Forecast, forecast, piloted, why_no_formula
from mecnet.analysis.predict.labels import allowed_for, under_own_code
from mecnet.arrays import Floats
from mecnet.control.cold_starts import installation_costs, opening_prices
from mecnet.control.demand import coverage
from mecnet.game.numeric import ratio
from mecnet.game.theory.claims import Label, approximation, exact
from mecnet.model.mechanisms.base import Assumption, Stage
from mecnet.model.setup import Setup
from mecnet.planning.evictions import eviction_of


def _is_opening(flows: Forecast) -> bool:
    """Whether `flows` is the traffic that the opening plans were made for."""
    return all(
        (regime.market, regime.plan, regime.up) == (market, plan, True)
        for regime, market, plan in zip(flows.regimes, flows.setup.markets, flows.setup.plans, strict=True)
    )


def _sums(flows: Forecast) -> Floats:
    """Predicts each station's factors of profit in one round or replication, if the traffic in `flows` held
    throughout: the tasks that arise, are sent and are paid for, the payments, and the costs. The columns are
    those of `Takings`."""
    setup, plans = flows.setup, [regime.plan for regime in flows.regimes]
    listed = opening_prices(setup) if eviction_of(setup.model) else plans
    prices = np.nan_to_num([*(plan.price for plan in listed), 0 * plans[0].price])[flows.server]
    sums, paid = np.zeros((len(plans), t.SUMS)), flows.admitted * flows.paid
    sums[:, t.ARISEN] = flows.generated.sum(axis=1)
    sums[:, t.SENT] = (
        flows.by_server(flows.admitted)[:-1] + flows.by_origin(flows.sent - flows.admitted)
    ).sum(1)
    sums[:, t.PAID] = flows.by_server(paid)[:-1].sum(axis=1)
    sums[:, t.PAYMENTS] = flows.by_server(np.where(paid > 0, paid * flows.workload * prices, 0.0))[:-1].sum(1)
    sums[:, t.COSTS] = [
        market.cost @ plan.cached for market, plan in zip(setup.markets, setup.plans, strict=True)
    ]
    opening = _is_opening(flows)
    if opening and (pilots := piloted(setup)):
        sums[:, t.ARISEN : t.PAYMENTS] = [(pilot.arisen, pilot.sent, pilot.paid) for pilot in pilots]
        sums[:, t.PAYMENTS] = np.array([plan.profit for plan in plans]) + sums[:, t.COSTS]
    elif opening and setup.model.policy.follows_plan:
        # The sums are scaled to the plan's own profit. The plan's belief may expect another number of tasks
        # in a closed stream, or ignore refusals.
        promised = np.array([plan.profit for plan in plans]) + sums[:, t.COSTS]
        first = t.ARISEN if setup.model.arrivals.closed and not setup.routing else t.PAID
        scale = ratio(promised, sums[:, t.PAYMENTS], 1.0)
        if first == t.ARISEN or setup.model.admission:
            sums[:, first : t.PAYMENTS] *= scale[:, None]
            sums[:, t.PAID] = np.minimum(sums[:, t.PAID], sums[:, t.SENT])
        sums[:, t.PAYMENTS] = np.where(sums[:, t.PAID] > 0, promised, 0.0)
    if rule := eviction_of(setup.model):
        for station in filter(setup.controls, range(len(plans))):
            market, tasks = flows.regimes[station].market, flows.generated[station]
            heard = tasks * coverage(setup, market) * flows.regimes[station].up
            sums[station, t.COSTS] += installation_costs(setup, station, market, rule, heard)
    return sums


def planned_profits(setup: Setup) -> list[float] | None:
    """Returns each station's profit if the opening settings held throughout, or None if the policy has no
    formula."""
    planned = setup.model.policy.follows_plan and not eviction_of(setup.model)
    if (setup.model.protocol or not planned) and why_no_formula(setup):
        return None
    if planned:
        return [float(plan.profit) for plan in setup.plans]
    sums = _sums(forecast(setup))
    return [float(profit) for profit in sums[:, t.PAYMENTS] - sums[:, t.COSTS]]


def planned_sums(setup: Setup, phases: Sequence[tuple[float, Forecast]]) -> Floats:
    """Returns the planned numbers of tasks that arise, are sent and are paid for, the payments and the costs:
    a row for each station, and one for all.

    Each of `phases` is a share of the run's length, with the predicted traffic in it. A station that plans
    again pays for the programs that it adds.
    """
    sums, held = np.zeros((len(setup.plans), t.SUMS)), np.array([plan.cached for plan in setup.plans])
    for share, flows in phases:
        sums += share * _sums(flows)
        for station, regime in enumerate(flows.regimes):
            if regime.replanned:
                sums[station, t.COSTS] += setup.scenario.catalogue.cost @ (
                    regime.plan.cached & ~held[station]
                )
                held[station] = regime.plan.cached
    sums = np.vstack([sums, sums.sum(axis=0)])
    sums[:, t.UNITS] = 1
    if setup.model.forwarding:
        sums[:, t.ARISEN] = sums[-1, t.ARISEN]
    return sums


def profit_labels(setup: Setup, phases: Sequence[Forecast]) -> dict[str, Label]:
    """Returns the label (exact or approximation) of each planned factor of profit.

    The factors form a chain: tasks that arise, the share of those that is sent, the share of those that pays,
    and their mean payment. Each is a mean over the tasks that the previous factor counts, so it is exact only
    if all earlier factors are.
    """
    scenario, model, arrivals = setup.scenario, setup.model, setup.model.arrivals
    ticks = scenario.duration / arrivals.period if arrivals.period and arrivals.aligned else 1.0
    queued = not all(model.device_queues in allowed_for(each, instant=False) for each in phases)
    apart = [
        *(model.cloud, model.forwarding, model.policy, model.events, model.admission),
        *(model.channels, model.shared_uplink, model.slots, model.shared_downlink, model.interference),
        None if queued else model.device_queues,
    ]
    demand_only = all(change.what in ("rate", "popularity", "cpu") for change in scenario.changes)
    replans = any(change.replan != "none" for change in scenario.changes)
    steps: dict[str, tuple[Stage, dict[str, object]]] = {
        "tasks": (Stage.ARRIVAL, {
            "the pace of a closed stream is that of its steady state": arrivals.closed,
            "the last period counts only in part": not math.isclose(ticks, round(ticks), rel_tol=1e-9),
            "tasks are taken to be spread evenly over the phases": model.events and not arrivals.poisson,
            "devices' own rates are taken to change together": model.events and not scenario.same_demand,
        }),
        "sent": (Stage.DEVICE, {
            **{each.doubt: True for each in phases if each.doubt},
            "stations take time to follow events": replans or not demand_only,
        }),
        "paid": (Stage.DOWNLINK, {"refusals are those of the steady state": model.admission}),
    }  # fmt: skip
    labels, reason = {}, (unseen := model.protocol.effect if model.protocol else None)
    if piloted(setup) and not model.control and any(map(_is_opening, phases)):
        part = "its opening phase" if model.events else "it"
        reason = f"{part} is what a pilot run measured on other tasks"
    for factor, (stage, reasons) in steps.items():
        reason = reason or model.why_not(Assumption.PLAN, apart, until=stage)
        reason = reason or next((reason for reason, holds in reasons.items() if holds), None)
        labels[factor] = approximation(reason) if reason else exact("each task is decided by its own draws")
    changes = unseen or (
        model.control.effect
        if model.control
        else "a new plan may be replaced before it is installed" * replans
    )
    costs = approximation(changes) if changes else exact("each program of the plan is paid for once")
    labels |= {"payment": labels["paid"], "costs": costs, "profit": labels["paid"]}
    return under_own_code(model, labels)
