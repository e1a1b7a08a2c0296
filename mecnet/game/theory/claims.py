"""Labels that say whether a prediction is exact, a bound or an approximation, and why."""

from typing import Literal, NamedTuple, TypedDict

from mecnet.arrays import Bools


class Label(TypedDict):
    """How far a prediction can be trusted, and why. Without a status there is no prediction."""

    status: Literal["exact", "bound", "approximation"] | None
    reason: str


class Conditions(NamedTuple):
    """The facts about a run, other than its market, that decide whether a formula is exact."""

    used: Bools
    """A mask of the programs that are offloaded."""
    dependence: str | None = None
    """Why tasks are not the independent draws from one distribution that every formula assumes, or None if
    they are."""
    simultaneous: bool = False
    """Whether every offloaded task takes equally long to reach the CPU."""
    instant: bool = False
    """Whether tasks reach the CPU, and their results return, in no time."""


def exact(reason: str) -> Label:
    """Labels a prediction that is the true mean."""
    return {"status": "exact", "reason": reason}


def bound(side: Literal["an upper", "a lower"], since: str) -> Label:
    """Labels a prediction that is an upper or a lower bound on the true mean. `since` gives the reason."""
    return {"status": "bound", "reason": f"{side} one, since {since}"}


def approximation(reason: str) -> Label:
    """Labels a prediction that may lie on either side of the true mean."""
    return {"status": "approximation", "reason": reason}


def absent(reason: str) -> Label:
    """Labels a missing prediction with the reason."""
    return {"status": None, "reason": reason}


def weakest(labels: list[Label]) -> Label:
    """Returns the label of a prediction that is averaged over stations: the weakest of their labels, in the
    order exact, bound, approximation. Stations without a prediction are left out."""
    given = [label for label in labels if label["status"]] or labels
    loose = [label for label in given if label["status"] == "approximation"]
    bounds = [label for label in given if label["status"] == "bound"]
    if not loose and len({label["reason"].partition(",")[0] for label in bounds}) > 1:
        return approximation("it is an upper bound at some stations and a lower one at others")
    return (loose or bounds or given)[0]
