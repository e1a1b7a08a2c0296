"""Imports large libraries with the garbage collector paused, since it would scan their objects again and
again."""

import gc
from importlib import import_module


def preload(*modules: str) -> None:
    """Imports these modules, and leaves all objects that exist by then out of later garbage collections."""
    gc.disable()
    try:
        for module in modules:
            import_module(module)
    finally:
        gc.freeze()
        gc.enable()
