"""Implements `run.compare`, which measures profit under the paper's plan and under plans whose beliefs about
delay are more accurate."""

from collections.abc import Mapping
from typing import TypedDict

from mecnet.analysis.measure.estimates import Estimate
from mecnet.analysis.measure.means import profit_of
from mecnet.arrays import Floats
from mecnet.experiments.emulating import Emulator, choose_engine
from mecnet.game.theory.formulas import Transient
from mecnet.game.theory.queues import Queue
from mecnet.model.setup import Setup
from mecnet.opening.stations import plan_under
from mecnet.progress import stage


class PlanOutcome(TypedDict):
    """The profit and regret that were measured under one plan, and whether its solver converged."""

    profit: Estimate | None
    regret: Mapping[str, object] | None
    converged: bool


@stage("Comparing beliefs")
def compare_beliefs(setup: Setup) -> dict[str, PlanOutcome | None] | None:
    """Emulates the plan under each belief about delay that `run.compare` asks for, on the same tasks, so that
    the profits are paired. Returns None if `run.compare` is "none".

    The result has four outcomes. "paper_plan" has the belief `expected-m`, and "same_prices" has that plan's
    prices with the belief `measured`. "transient_plan" and "reoptimised" are planned anew under `transient`
    and `measured`; each is None if it does not apply or was not asked for.
    """
    scenario, model, asked = setup.scenario, setup.model, setup.scenario.run.compare
    if asked == "none":
        return None
    scenario = scenario.with_key("run.precision", None).with_key("run.engine", None)
    engine = choose_engine(scenario, None, "fast", own_policy=False)

    def planned(belief: str, prices: list[Floats] | None = None) -> Setup:
        return plan_under(scenario, setup.markets, belief, prices)

    def outcome(planned: Setup) -> PlanOutcome:
        measured = Emulator(planned, engine).run()
        return {
            "profit": profit_of(measured.tally),
            "regret": measured.regret.summary(measured.tally),
            "converged": all(plan.converged for plan in planned.plans),
        }

    paper = planned("expected-m")
    same = planned("measured", [plan.price for plan in paper.plans])
    # The transient and re-optimised plans choose their prices even if the scenario fixes prices.
    if model.game.pricing == "fixed":
        scenario = scenario.with_key("game.pricing", "differentiated")
    followed = model.arrivals.rounds and not (model.forwards and model.channels)
    followed = followed and not any(Transient(Queue(market)).missing for market in setup.markets)
    return {
        "paper_plan": outcome(paper),
        "same_prices": outcome(same),
        "transient_plan": outcome(planned("transient")) if followed else None,
        "reoptimised": outcome(planned("measured")) if asked == "reoptimised" else None,
    }
