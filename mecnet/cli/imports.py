"""Imports the large libraries without the garbage collector, which would search them again and again."""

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
