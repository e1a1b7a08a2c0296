"""What the approximation costs the station: its profit under the paper's plan and under truer beliefs."""

from collections.abc import Mapping
from dataclasses import replace
from typing import TypedDict

from mecnet.analysis.measure.estimates import Estimate
from mecnet.analysis.measure.means import profit_of
from mecnet.experiments.emulating import Emulator, choose_engine
from mecnet.game.market import Plan
from mecnet.game.theory.formulas import Transient
from mecnet.game.theory.queues import Queue
from mecnet.model.setup import Setup
from mecnet.planning.stations import solve_stations
from mecnet.progress import Progress


class PlanOutcome(TypedDict):
    """How one plan fared."""

    profit: Estimate | None
    regret: Mapping[str, object] | None
    converged: bool


def compare_beliefs(setup: Setup, progress: Progress) -> dict[str, PlanOutcome | None] | None:
    """Emulates each plan that `run.compare` asks for on the same tasks, so that the profits are paired."""
    scenario, markets, settings = setup.scenario, setup.markets, setup.scenario.settings
    if settings.run.compare == "none":
        return None
    plain = settings.model_copy(
        update={"run": settings.run.model_copy(update={"precision": None, "engine": None})}
    )
    scenario = replace(scenario, settings=plain)
    engine = choose_engine(scenario, None, "fast", own_policy=False)

    def outcome(plans: tuple[Plan, ...]) -> PlanOutcome:
        measured = Emulator(Setup(scenario, markets, plans), engine, progress=progress).run()
        return {
            "profit": profit_of(measured.tally),
            "regret": measured.regret.summary(measured.tally),
            "converged": all(plan.converged for plan in plans),
        }

    paper = solve_stations(scenario, markets, "expected-m", scenario.given_prices(), progress)
    prices = [plan.price for plan in paper]
    free = prices if settings.game.pricing == "none" else None
    again = settings.run.compare == "reoptimised"
    return {
        "paper_plan": outcome(paper),
        "same_prices": outcome(solve_stations(scenario, markets, "measured", prices, progress)),
        "transient_plan": outcome(solve_stations(scenario, markets, "transient", free, progress))
        if scenario.process == "rounds" and not any(Transient(Queue(market)).missing for market in markets)
        else None,
        "reoptimised": outcome(solve_stations(scenario, markets, "measured", free, progress))
        if again
        else None,
    }
