"""The one way that functions are compiled."""

from collections.abc import Callable
from typing import TypeVar, cast

from numba import njit

F = TypeVar("F", bound=Callable[..., object])


def compiled(function: F) -> F:
    """Compiled on first use and cached on disk.

    It may not allocate arrays: without numba's reference counting, passing arrays between such functions
    is free. It may not call a compiled function of another file either, as the cache watches only its own.
    """
    options = {"_nrt": False, "forceinline": True, "error_model": "numpy"}
    try:
        return cast(F, njit(cache=True, **options)(function))
    except RuntimeError:  # There is no folder to write the cache to.
        return cast(F, njit(**options)(function))
