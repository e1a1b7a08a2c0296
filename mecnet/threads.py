"""Linear algebra on one thread, since the last bits of a sum depend on how many threads share it."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController


@cache
def _libraries(with_scipy: bool) -> ThreadpoolController:
    """Those that are loaded. Finding them is slow, and SciPy brings one of its own."""
    return ThreadpoolController()


@contextmanager
def one_thread() -> Iterator[None]:
    """So that a result has the same bytes on any number of cores, here or on a worker."""
    with _libraries("scipy.special" in sys.modules).limit(limits=1, user_api="blas"):
        yield
