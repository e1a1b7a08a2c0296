"""What may be claimed of a formula in a given setting."""

from typing import Literal, NamedTuple, TypedDict

from mecnet.arrays import Bools


class Label(TypedDict):
    """How far a prediction can be trusted, and why. Without a status there is no prediction."""

    status: Literal["exact", "bound", "approximation"] | None
    reason: str


class Conditions(NamedTuple):
    """What a label depends on, beyond the market."""

    used: Bools
    """The programs that are offloaded."""
    dependence: str | None = None
    """Why tasks are not the independent draws from one distribution that every formula assumes."""
    simultaneous: bool = False
    """Whether every offloaded task takes equally long to reach the CPU."""
    instant: bool = False
    """Whether that takes no time, and nor does the way back."""


def exact(reason: str) -> Label:
    """Labels a prediction that is the true mean."""
    return {"status": "exact", "reason": reason}


def bound(side: Literal["an upper", "a lower"], since: str) -> Label:
    """Labels a prediction that lies to one known side of the true mean."""
    return {"status": "bound", "reason": f"{side} one, since {since}"}


def approximation(reason: str) -> Label:
    """Labels a prediction that may lie on either side of the true mean."""
    return {"status": "approximation", "reason": reason}


def absent(reason: str) -> Label:
    """Labels a missing prediction with the reason."""
    return {"status": None, "reason": reason}


def weakest(labels: list[Label]) -> Label:
    """Returns the label of a mean over stations with these labels. Those without a prediction are left
    out."""
    given = [label for label in labels if label["status"]] or labels
    loose = [label for label in given if label["status"] == "approximation"]
    bounds = [label for label in given if label["status"] == "bound"]
    if not loose and len({label["reason"].partition(",")[0] for label in bounds}) > 1:
        return approximation("it is an upper bound at some stations and a lower one at others")
    return (loose or bounds or given)[0]
