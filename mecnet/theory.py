"""The paper's own methods and the usual baselines, by name, for comparison with `mecnet.solve`.

Each solves a scenario with the `game` keys that select it, and returns a `Solution`.
"""

from mecnet.experiments.solving import solve
from mecnet.results.plans import Solution
from mecnet.scenario.loading import ScenarioSource, load

__all__ = ["algorithm_1", "algorithm_2", "gibbs_sampling", "most_popular_first", "random_caching"]


def _solve(scenario: ScenarioSource, **game: object) -> Solution:
    return solve(load(scenario, {f"game.{key}": value for key, value in game.items()}))


def algorithm_1(scenario: ScenarioSource) -> Solution:
    """Solves by the paper's Algorithm 1: one price for all programs, and an exact knapsack for the cache. Its
    δ also counts the devices whose programs are not cached.

    Args:
        scenario: Anything that `mecnet.load` takes.

    >>> from mecnet import solve, theory
    >>> theory.algorithm_1("paper").profit < solve("paper").profit
    True
    """
    return _solve(scenario, pricing="uniform-paper", solver=None, gap=None, budget=None)


def algorithm_2(scenario: ScenarioSource, *, iterations: int | None = None) -> Solution:
    """Solves by the paper's Algorithm 2, which optimises the prices in turn on every cache set that fits.
    Each station's `converged` says whether its prices settled.

    Args:
        scenario: Anything that `mecnet.load` takes.
        iterations: The most on each cache set, as `game.budget`.

    >>> from mecnet import solve, theory
    >>> round(theory.algorithm_2("paper").profit / solve("paper").profit, 3)
    1.0
    """
    return _solve(scenario, pricing="differentiated", solver="enumeration", budget=iterations)


def gibbs_sampling(scenario: ScenarioSource, *, steps: int | None = None) -> Solution:
    """Chooses the cache by Gibbs sampling: a random walk over cache sets, drawn from the scenario's seed.

    Args:
        scenario: Anything that `mecnet.load` takes.
        steps: The length of the walk, as `game.budget`.

    >>> from mecnet import solve, theory
    >>> round(theory.gibbs_sampling("paper", steps=50).profit / solve("paper").profit, 3)
    1.0
    """
    return _solve(scenario, solver="gibbs", budget=steps)


def most_popular_first(scenario: ScenarioSource) -> Solution:
    """Caches the most popular programs that fit, and sets the best prices for them.

    Args:
        scenario: Anything that `mecnet.load` takes.

    >>> from mecnet import solve, theory
    >>> theory.most_popular_first("paper").profit < solve("paper").profit
    True
    """
    return _solve(scenario, solver="popular")


def random_caching(scenario: ScenarioSource) -> Solution:
    """Fills the cache in a random order drawn from the scenario's seed, and sets the best prices for it.

    Args:
        scenario: Anything that `mecnet.load` takes.

    >>> from mecnet import solve, theory
    >>> 0 < theory.random_caching("paper").profit < 1.001 * solve("paper").profit
    True
    """
    return _solve(scenario, solver="random")
