"""How long work tells a front how far it has come."""

from collections.abc import Callable

Progress = Callable[[str, float, float], None]
"""Called with the name of a stage, how much of it is done, and its total."""


def silent(stage: str, done: float, total: float) -> None:
    """For work that nobody is watching."""
