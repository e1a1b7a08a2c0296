"""When a deadline counts as met, for the engines and the statistics alike."""

from typing import TypeVar

from mecnet.arrays import Floats

_Seconds = TypeVar("_Seconds", float, Floats)


def with_slack(deadline: _Seconds, clock: float) -> _Seconds:
    """The longest delay that has met a deadline, however its stages were rounded.

    A stage may be a difference of two readings of the `clock`, whose rounding grows as a run goes on.
    """
    return deadline * (1 + 1e-9) + clock * 1e-14
