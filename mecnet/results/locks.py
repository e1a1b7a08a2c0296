"""Locks a result's folder for one writer, and clears away the scratch files that a killed writer left."""

import re
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from mecnet.errors import InputError

PARTIAL = ".partial-"
_SCRATCH = re.compile(rf"{re.escape(PARTIAL)}(\w{{8}}|\w+\.json)")


def _remove(path: Path) -> None:
    with suppress(OSError):
        path.unlink()


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Keeps other writers out of a folder. The system releases the lock if this process is killed."""
    from filelock import FileLock, Timeout

    lock = FileLock(path := folder / f"{PARTIAL}lock", blocking=False)
    try:
        lock.acquire()
    except Timeout:
        raise InputError(f"{folder}: in use by another sweep or run; wait for that to end") from None
    except OSError as error:
        raise InputError(f"{folder}: cannot be locked for writing ({error.strerror})") from None
    try:
        yield
    finally:
        # The file is removed before the lock is released. That is safe, since filelock accepts no lock on a
        # removed file.
        _remove(path)
        lock.release()


def clear_scratch(folder: Path) -> None:
    """Removes the scratch files and folders that killed processes left in `folder`. The caller must hold the
    folder's lock."""
    for path in folder.iterdir():
        if _SCRATCH.fullmatch(path.name):
            shutil.rmtree(path, ignore_errors=True)
            _remove(path)


def clear_abandoned(parent: Path) -> None:
    """Removes the folders in `parent` that hold only the scratch files of a killed run. Folders that are
    locked are left alone."""
    for folder in {path.parent for path in parent.glob(f"*/{PARTIAL}*") if _SCRATCH.fullmatch(path.name)}:
        with suppress(InputError, OSError):
            if all(path.name.startswith(PARTIAL) for path in folder.iterdir()):
                with locked(folder):
                    clear_scratch(folder)
                folder.rmdir()
