"""One writer to a folder, and what a killed one leaves behind."""

import os
import re
import shutil
import socket
import sys
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from mecnet.errors import InputError

PARTIAL = ".partial-"
_SCRATCH = re.compile(rf"{re.escape(PARTIAL)}(\w{{8}}|\w+\.json)")
_CLAIM = re.compile(rf"{re.escape(PARTIAL)}by-(?P<host>.*)-(?P<process>\d{{1,9}})-[0-9a-f]{{8}}")
_IN_USE = "in use by another sweep or run; wait for that to end"

_own_claims: set[str] = set()


def _lock(path: Path, stack: ExitStack) -> bool:
    """Whether the file system has locks. The operating system lifts one if its process is killed."""
    if sys.platform == "win32":
        return False
    import fcntl

    file = stack.enter_context(path.open("ab"))
    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        # The last holder removes the file as it leaves, and a lock on a removed file keeps nobody out.
        current = os.path.samestat(os.fstat(file.fileno()), path.stat())
    except (BlockingIOError, FileNotFoundError):
        current = False
    except OSError:
        stack.callback(_remove, path)
        return False
    if not current:
        raise InputError(f"{path.parent}: {_IN_USE}")
    stack.callback(_remove, path)
    return True


def _remove(path: Path) -> None:
    with suppress(OSError):
        path.unlink()


def _alive(process: int) -> bool:
    import psutil

    try:
        return bool(psutil.Process(process).status() != psutil.STATUS_ZOMBIE)
    except psutil.Error as error:
        return not isinstance(error, psutil.NoSuchProcess)


def _claim(folder: Path, stack: ExitStack) -> None:
    """Without locks, a writer leaves its name and then looks for others', so that two never both go on."""
    host = re.sub(r"[^\w.]", "_", socket.gethostname())
    own = folder / f"{PARTIAL}by-{host}-{os.getpid()}-{uuid.uuid4().hex[:8]}"
    _own_claims.add(own.name)
    stack.callback(_own_claims.discard, own.name)
    stack.callback(_remove, own)
    own.touch()
    for path in folder.iterdir():
        if path != own and (other := _CLAIM.fullmatch(path.name)):
            process = int(other["process"])
            running = path.name in _own_claims if process == os.getpid() else _alive(process)
            if running or other["host"] != host:
                raise InputError(
                    f"{folder}: {_IN_USE}. If process {process} on {other['host']} has ended, delete {path}"
                )
            _remove(path)


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Keeps other writers out of a folder."""
    with ExitStack() as stack:
        try:
            if not _lock(folder / f"{PARTIAL}lock", stack):
                _claim(folder, stack)
        except OSError as error:
            raise InputError(f"{folder}: {error.strerror}") from None
        yield


def clear_scratch(folder: Path) -> None:
    """Removes what killed writers left in a folder that is now locked."""
    for path in folder.iterdir():
        if _SCRATCH.fullmatch(path.name):
            shutil.rmtree(path, ignore_errors=True)
            _remove(path)


def clear_abandoned(parent: Path) -> None:
    """Removes those folders in `parent` that hold nothing but what a killed run left."""
    for folder in {path.parent for path in parent.glob(f"*/{PARTIAL}*") if _SCRATCH.fullmatch(path.name)}:
        with suppress(InputError, OSError):
            if all(path.name.startswith(PARTIAL) for path in folder.iterdir()):
                with locked(folder):
                    clear_scratch(folder)
                folder.rmdir()
