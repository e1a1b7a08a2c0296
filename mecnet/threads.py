"""Keeps linear algebra to one thread, since the last bits of a sum depend on how many threads share it."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController


@cache
def _libraries(with_scipy: bool) -> ThreadpoolController:
    """Finds the loaded BLAS libraries. That is slow, so the result is cached. `with_scipy` is the cache's
    key, which repeats the search once SciPy has loaded its own BLAS."""
    return ThreadpoolController()


@contextmanager
def one_thread() -> Iterator[None]:
    """Limits BLAS to one thread, so that a result has the same bytes on any number of cores."""
    with _libraries("scipy.special" in sys.modules).limit(limits=1, user_api="blas"):
        yield
