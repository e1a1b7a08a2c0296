"""The ways that functions are compiled: `compiled` if Python calls them, else `inlined` or `called`.

None may allocate arrays: without numba's reference counting, passing arrays between them is free.
"""

import hashlib
import re
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

from numba import njit
from numba.core import caching, event
from numba.core.runtime import rtsys

from mecnet.signals import held_signals

F = TypeVar("F", bound=Callable[..., object])

_IMPORT = re.compile(r"^(?:from ([\w.]+) )?import (\([^)]*\)|.*)", re.MULTILINE)


@cache
def _imported(root: Path, file: Path, text: str) -> list[Path]:
    """The files under `root` that a file's unindented imports name."""
    found: list[Path] = []
    for module, names in _IMPORT.findall(text):
        dots = len(module) - len(module.lstrip("."))
        base = (file.parents[dots - 1] if dots else root).joinpath(*module.split("."))
        within = re.findall(r"\w[\w.]*", names) if base.is_dir() else []
        for path in (base, *(base.joinpath(*name.split(".")) for name in within)):
            if path != root:
                found += filter(Path.is_file, (path.with_suffix(".py"), path / "__init__.py"))
    return found


@cache
def _sources_hash(module: str) -> str:
    """Of a module's file and of all that it imports from its own project, directly or not."""
    own = Path(sys.modules[module].__file__ or "")
    root = own.parents[module.count(".") + (own.stem == "__init__")]
    waiting, texts = [own], dict[Path, str]()
    while waiting:
        if (file := waiting.pop()) not in texts:
            texts[file] = file.read_text(encoding="utf-8")
            waiting += _imported(root, file, texts[file])
    return hashlib.sha256("\0".join(texts[file] for file in sorted(texts)).encode()).hexdigest()


class _CacheFiles(caching.IndexDataCacheFile):  # type: ignore[misc]
    """numba writes its index before the code, so after a failed write the index can name older code.

    The code is therefore stored with what it was made from. A cache that fails only costs a compilation.
    """

    def save(self, key: object, data: object) -> None:
        with suppress(OSError):
            super().save(key, (self._source_stamp, key, data))

    def load(self, key: object) -> object:
        try:
            stamp, made_for, data = super().load(key)
        except Exception:  # Missing or cut short.
            return None
        return data if (stamp, made_for) == (self._source_stamp, key) else None

    def _load_index(self) -> object:
        try:
            return super()._load_index()
        except Exception:  # Cut short, or it names a type that is gone.
            return {}


class _Cache(caching.FunctionCache):  # type: ignore[misc]
    """numba's own watches one file, though the code holds the helpers and constants of others."""

    def __init__(self, function: Callable[..., object]) -> None:
        super().__init__(function)
        stamp = _sources_hash(function.__module__)
        self._cache_file = _CacheFiles(self.cache_path, self._impl.filename_base, stamp)

    def load_overload(self, signature: object, context: object) -> object:
        """numba's own first imports all that a compilation needs, which takes longer than a short run."""
        rtsys.initialize(context)
        return self._load_overload(signature, context)

    def save_overload(self, signature: object, result: object) -> None:
        with suppress(OSError):
            super().save_overload(signature, result)


class _BetweenPasses(event.Listener):  # type: ignore[misc]
    """Acts after each pass of the compiler."""

    def __init__(self, action: Callable[[], None]) -> None:
        self._action = action

    def on_start(self, _: object) -> None:
        pass

    def on_end(self, _: object) -> None:
        self._action()


def _stoppable(compile_for: Callable[[object], object]) -> Callable[[object], object]:
    """Ctrl-C waits for the end of the compiler's pass. Inside LLVM's callbacks it would be lost."""

    def compile_with_care(signature: object) -> object:
        with held_signals() as deliver, event.install_listener("numba:run_pass", _BetweenPasses(deliver)):
            return compile_for(signature)

    return compile_with_care


def _jit(function: Callable[..., object], *, inline: bool, helper: bool) -> Any:
    """A helper gets no wrapper for Python to call it by, since those take most of the compiler's time."""

    def refuse(*_: object) -> None:
        raise TypeError(f"only compiled code can call {function.__name__}; Python can call its py_func")

    wrappers = {"no_cpython_wrapper": helper, "no_cfunc_wrapper": True}
    dispatcher = njit(_nrt=False, forceinline=inline, error_model="numpy", **wrappers)(function)
    if dispatcher is not function:  # It is, under NUMBA_DISABLE_JIT.
        dispatcher.compile = _stoppable(dispatcher.compile)
        if helper:  # numba would call the missing wrapper, and crash.
            dispatcher._insert, dispatcher._compile_for_args = lambda *_: None, refuse
    return dispatcher


def compiled(function: F) -> F:
    """Compiled on first use, and cached on disk until its file, or one that its imports lead to, changes."""
    dispatcher = _jit(function, inline=True, helper=False)
    with suppress(RuntimeError, OSError):  # There is no folder to write the cache to.
        dispatcher._cache = _Cache(function)
    return cast(F, dispatcher)


def inlined(function: F) -> F:
    """A helper whose code is copied into each compiled function that calls it, and cached with that."""
    return cast(F, _jit(function, inline=True, helper=True))


def called(function: F) -> F:
    """As `inlined`, for a helper that is too large or too rarely used to force into its callers."""
    return cast(F, _jit(function, inline=False, helper=True))
