"""`mecnet.solve`: makes a scenario's plan, without an emulation."""

from mecnet.opening.stations import make_setup
from mecnet.results.plans import Solution, describe_plans
from mecnet.scenario.loading import ScenarioSource, load


def solve(scenario: ScenarioSource) -> Solution:
    """Returns a scenario's plan: each station's cache, prices, thresholds and expected profit.

    Args:
        scenario: Anything that `load` takes.

    >>> import mecnet
    >>> round(mecnet.solve("paper").profit, 2)
    34.46
    """
    return Solution(describe_plans(make_setup(load(scenario))))
