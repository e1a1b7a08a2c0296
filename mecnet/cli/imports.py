"""Imports the large libraries without the garbage collector, which would search them again and again."""

import gc
from importlib import import_module


def preload(*modules: str) -> None:
    """What exists by then is left out of all later collections."""
    gc.disable()
    try:
        for module in modules:
            import_module(module)
    finally:
        gc.freeze()
        gc.enable()
