"""Caches the plans and predictions of markets with device queues, since a sweep meets the same ones many
times."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, fields, is_dataclass, replace
from functools import lru_cache
from typing import Any, TypeVar, cast

import numpy as np

from mecnet.game.market import Market
from mecnet.game.priors import Prior

Answer = TypeVar("Answer")


@dataclass(frozen=True)
class _Question:
    key: Hashable
    work: list[Callable[[], object]] = field(compare=False)


class Memory:
    """A least-recently-used cache of `size` results. Calling it with a key and a function returns the result
    stored under that key, and calls the function only if there is none."""

    def __init__(self, size: int) -> None:
        # The work is taken out of the question, so that the cache does not hold on to the scenario.
        self._answer = lru_cache(size)(lambda question: question.work.pop()())

    def __call__(self, key: Hashable, work: Callable[[], Answer]) -> Answer:
        return cast(Answer, self._answer(_Question(key, [work])))


_solved = Memory(64)


def _by_value(thing: Any) -> Hashable:
    """Returns a hashable key that is equal for objects with equal contents."""
    if isinstance(thing, np.ndarray):
        return thing.dtype.str, thing.tobytes()
    if isinstance(thing, tuple):
        return tuple(map(_by_value, thing))
    if is_dataclass(thing) and not isinstance(thing, Prior):
        return type(thing).__name__, *(_by_value(getattr(thing, column.name)) for column in fields(thing))
    return cast(Hashable, thing)


def remembered(market: Market, arguments: tuple[object, ...], work: Callable[[], Answer]) -> Answer:
    """Returns the result of `work()`, cached by the market and these arguments. It must depend on nothing
    else."""
    queues, uploads = market.queues, market.uploads
    assert queues is not None
    if queues.source is None:
        return work()
    # `queues.source` determines the samples of both `queues` and `uploads`, so it replaces them in the key.
    devices = tuple(getattr(queues, column.name) for column in fields(queues) if column.compare)
    links = uploads and (uploads.channels, uploads.cells, uploads.points, uploads.one_transmitter)
    key = queues.source, _by_value((replace(market, queues=None, uploads=None), devices, links, arguments))
    return _solved(key, work)
