"""A checksum of mecnet's own source, by which a sweep knows that a stored point came from this very code."""

import hashlib
import sys
from functools import cache
from pathlib import Path

from mecnet.errors import InputError


def _of_the_files() -> str:
    files = sorted(Path(__file__).parent.rglob("[!.]*.py"))
    return hashlib.sha256("\0".join(file.read_text("utf-8") for file in files).encode()).hexdigest()


CHECKSUM = _of_the_files()
"""The SHA-256 hash of mecnet's source files, as they were when this process imported mecnet."""


def require_unchanged() -> None:
    """Raises `InputError` if mecnet's source was edited since this process imported it.

    Modules are imported on first use, so the process might otherwise run some old code and some new.
    """
    if _of_the_files() != CHECKSUM:
        raise InputError("mecnet's own files have changed since Python imported it; start Python again")


@cache
def _require_once_with(modules: frozenset[str]) -> None:
    require_unchanged()


def require_unchanged_imports() -> None:
    """Raises `InputError` if mecnet's source was edited since this process imported it. To save time, it
    reads the files only if another of mecnet's modules was imported since its last check."""
    _require_once_with(frozenset(name for name in list(sys.modules) if name.startswith("mecnet.")))
