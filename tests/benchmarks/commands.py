"""Measures a whole `mecnet` command, on Linux."""

import os
import subprocess
import sys
import tempfile
import time
from typing import NamedTuple


class Cost(NamedTuple):
    """The CPU time includes workers. The peak memory is that of the largest process."""

    cpu: float
    wall: float
    megabytes: float


def measure(*arguments, folder, environment=None):
    """Runs the command in `folder`. If it writes a result, that is removed afterwards."""
    with tempfile.TemporaryDirectory(dir=folder) as out, tempfile.TemporaryFile() as errors:
        writes = ["--out", out] if arguments[0] in ("run", "sweep") else []
        start = time.perf_counter()
        child = subprocess.Popen(
            [sys.executable, "-m", "mecnet", *map(str, arguments), *writes],
            cwd=folder,
            stdout=subprocess.DEVNULL,
            stderr=errors,
            env=os.environ | (environment or {}),
        )
        _, status, usage = os.wait4(child.pid, 0)
        if status:
            errors.seek(0)
            sys.exit(f"mecnet {arguments} failed:\n{errors.read().decode()[-2000:]}")
        return Cost(
            usage.ru_utime + usage.ru_stime, time.perf_counter() - start, usage.ru_maxrss * 1024 / 1e6
        )


def sets(**keys):
    """Returns `--set` flags. Two underscores stand for a dot."""
    return [part for key, value in keys.items() for part in ("--set", f"{key.replace('__', '.')}={value}")]
