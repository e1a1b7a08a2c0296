"""Defines when a deadline counts as met, so that the engines and the statistics agree."""

from typing import TypeVar

from mecnet.arrays import Floats

_Seconds = TypeVar("_Seconds", float, Floats)


def with_slack(deadline: _Seconds, clock: float) -> _Seconds:
    """Returns the longest delay that meets a deadline, with a margin for rounding.

    `clock` is the emulated time in seconds. A delay is a sum of differences between such times, so its
    rounding error grows as a run goes on.
    """
    return deadline * (1 + 1e-9) + clock * 1e-14
