"""Decorators that compile functions with numba: `compiled` for a function that Python calls, and `inlined` or
`called` for its helpers.

These functions must not allocate arrays. numba's reference counting is off, so that passing arrays between
them costs nothing.
"""

import hashlib
import re
import sys
import threading
from collections.abc import Callable
from contextlib import ExitStack
from functools import cache
from pathlib import Path
from typing import TypeVar, cast

from numba import config, njit
from numba.core import event
from numba.extending import register_jitable

from mecnet.progress import stage
from mecnet.signals import held_signals

F = TypeVar("F", bound=Callable[..., object])

_OPTIONS = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}
_IMPORT = re.compile(r"^(?:from ([\w.]+) )?import (\([^)]*\)|.*)", re.MULTILINE)


@cache
def _imported(root: Path, file: Path, text: str) -> list[Path]:
    """Returns the files under `root` that a file imports at its top level."""
    files: list[Path] = []
    for module, names in _IMPORT.findall(text):
        dots = len(module) - len(module.lstrip("."))
        base = (file.parents[dots - 1] if dots else root).joinpath(*module.split("."))
        within = re.findall(r"\w[\w.]*", names) if base.is_dir() else []
        for path in (base, *(base.joinpath(*name.split(".")) for name in within)):
            if path != root:
                files += filter(Path.is_file, (path.with_suffix(".py"), path / "__init__.py"))
    return files


@cache
def _sources_hash(module: str) -> str:
    """Hashes a module's file and all that it imports from its own project, directly or not."""
    first = Path(sys.modules[module].__file__ or "")
    root = first.parents[module.count(".") + (first.stem == "__init__")]
    waiting, texts = [first], dict[Path, str]()
    while waiting:
        if (file := waiting.pop()) not in texts:
            texts[file] = file.read_text(encoding="utf-8")
            waiting += _imported(root, file, texts[file])
    return hashlib.sha256("\0".join(texts[file] for file in sorted(texts)).encode()).hexdigest()


class _SignalGuard(event.Listener):  # type: ignore[misc]
    """Delays Ctrl-C until numba's current compilation step ends, since it would be lost in LLVM's
    callbacks."""

    def __init__(self) -> None:
        self._depth, self._held = 0, ExitStack()

    def on_start(self, _: object) -> None:
        if threading.current_thread() is threading.main_thread():
            self._depth += 1
            if self._depth == 1:
                self._held.enter_context(held_signals())

    def on_end(self, _: object) -> None:
        if threading.current_thread() is threading.main_thread() and self._depth:
            self._depth -= 1
            self._held.close()
            if self._depth:
                self._held.enter_context(held_signals())


class _Compiling(event.Listener):  # type: ignore[misc]
    """Reports compilation as a stage of progress. The nested compilations of called functions are part of
    it."""

    def __init__(self) -> None:
        self._depth, self._open = 0, ExitStack()

    def on_start(self, _: object) -> None:
        if not self._depth:
            self._open.enter_context(stage("Compiling for first use", once=True))
        self._depth += 1

    def on_end(self, _: object) -> None:
        self._depth -= 1
        if not self._depth:
            self._open.close()


event.register("numba:compiler_lock", _SignalGuard())
event.register("numba:compile", _Compiling())


def compiled(function: F) -> F:
    """Compiles a function on first use, and caches its code on disk.

    numba watches only the function's own file, though the compiled code includes helpers and constants from
    other files. The cache's folder is therefore named by a hash of that file and of all the project's files
    that it imports.
    """
    dispatcher, usual = njit(forceinline=True, **_OPTIONS)(function), config.CACHE_DIR
    caches = Path(usual or Path(function.__code__.co_filename).with_name("__pycache__"))
    config.CACHE_DIR = str(caches / _sources_hash(function.__module__)[:16])
    try:
        dispatcher.enable_caching()
    except (RuntimeError, AttributeError):
        pass  # There may be no folder to write to, or under NUMBA_DISABLE_JIT nothing to cache.
    finally:
        config.CACHE_DIR = usual
    return cast(F, dispatcher)


def inlined(function: F) -> F:
    """Lets compiled functions call a helper, whose code is copied into each. Python can still call it."""
    return cast(F, register_jitable(forceinline=True, **_OPTIONS)(function))


def called(function: F) -> F:
    """Lets compiled functions call a helper without copying its code into each. It is for a helper that is
    too large or too rarely used to inline. Python can still call it."""
    return cast(F, register_jitable(**_OPTIONS)(function))
