"""Runs pieces of work in this process, on the local cores, or on a Dask cluster."""

import gc
import logging
import os
import pickle
import signal
import sys
import threading
import time
import warnings
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, CancelledError, Future, wait
from contextlib import closing, contextmanager, suppress
from functools import partial
from itertools import count
from queue import Empty, SimpleQueue
from typing import Any, TypeVar

from mecnet.checksum import CHECKSUM
from mecnet.errors import InputError
from mecnet.progress import Progress, stage
from mecnet.version import __version__
from mecnet.workers.pickling import dumps

K = TypeVar("K")
T = TypeVar("T")

CONNECT_TIMEOUT = 5.0
# At least this many pieces of work are kept submitted to a Dask cluster, even while it has no workers.
_LEAST_BACKLOG = 8
_MOST_GARBAGE = 8_000_000
_LOST = "the scheduler was lost; the same command resumes the work"
_DIED = "its worker died, perhaps out of memory"
# A piece of work is reported as failed once this many workers have died while running only that piece. One
# death proves nothing: another process may have taken the memory, or a cluster may have shut down a worker
# that was slow to restart.
_LONE_DEATHS = 2

_Make = Callable[[Any], Callable[[], Any]]
_Outcomes = Generator[tuple[Any, Any], None, None]
_submissions = count()


def _software() -> str:
    """Describes the versions of mecnet and Python in use. A worker's must match, or its results could
    differ."""
    python = f"{sys.version_info.major}.{sys.version_info.minor}"
    return f"mecnet {__version__} (source {CHECKSUM[:8]}) on Python {python}"


class _Collector:
    """When called, collects garbage if the process's memory has grown by 8 MB since the last collection.
    Python's collector waits until there are many objects, but a single object may hold a whole trace."""

    def __init__(self) -> None:
        self._size = 0

    def __call__(self) -> None:
        import psutil

        if psutil.Process().memory_info().rss > self._size + _MOST_GARBAGE:
            gc.collect()
            self._size = psutil.Process().memory_info().rss


_collect = _Collector()


def _guarded(work: Callable[[], T]) -> T | str:
    _collect()
    try:
        return work()
    except ModuleNotFoundError as error:
        lack = f"there is no module '{error.name}'" if error.name else str(error)
        return f"{lack} where it ran; install it there, or put it on PYTHONPATH"
    except Exception as error:  # Whatever one piece raises, the others go on.
        return str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"


def attempt(pickled: bytes, software: str) -> Any:
    """Unpickles a callable and calls it, on a worker. Returns its result, or a string with the reason that it
    failed. `software` describes the sender's versions of mecnet and Python, which the worker's must match."""
    if software != _software():
        return f"the worker has {_software()}, not {software}"
    try:
        return _guarded(lambda: pickle.loads(pickled)())
    except SystemExit as error:
        return f"it called exit({error.code!r})"


def _errand(work: Callable[[], Any]) -> Callable[[], Any]:
    """Wraps work in a function that a worker can unpickle even without mecnet. The work itself is unpickled
    only when that function runs, so a failure comes back as a message. A Dask worker would otherwise exit on
    a task that it cannot unpickle."""
    pickled, software = dumps(work), _software()

    def errand() -> Any:
        try:
            from mecnet.workers.pools import attempt
        except ImportError as error:
            return f"the worker cannot import mecnet ({error}); install {software} there"
        return attempt(pickled, software)

    return errand


def _in_process(keys: Sequence[Any], make: _Make) -> _Outcomes:
    return ((key, _guarded(make(key))) for key in keys)


def _follow(parent: int) -> None:
    """Makes a worker exit when its parent has been killed, and leave Ctrl-C to the parent."""
    import psutil

    def watch() -> None:
        # On Windows, a process keeps the id of a parent that has gone.
        with suppress(psutil.NoSuchProcess):
            process = psutil.Process(parent)
            while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                time.sleep(0.5)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()


@contextmanager
def _sheltered() -> Iterator[None]:
    """Blocks Ctrl-C, so that a process started within this block never gets it, even as it starts up."""
    if sys.platform == "win32":
        yield
        return
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _on_cores(cores: int, keys: Sequence[Any], make: _Make) -> _Outcomes:
    """Runs the callable `make(key)` for each key on local processes, using the library loky, and yields (key,
    result) as each finishes. If a process dies, all the work that is running fails, and new processes start
    for the remainder."""
    from loky import ProcessPoolExecutor

    one_thread = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
    count, waiting = min(cores, len(keys)), list(reversed(keys))
    running: dict[Future[Any], Any] = {}
    while waiting:
        executor = ProcessPoolExecutor(count, initializer=_follow, initargs=(os.getpid(),), env=one_thread)
        try:
            done: set[Future[Any]] = set()
            broken = False
            while running or (waiting and not broken):
                ended = [(running.pop(future), _outcome(future)) for future in done]
                try:
                    while waiting and len(running) < count:
                        errand = _errand(make(waiting[-1]))
                        with _sheltered():
                            future = executor.submit(errand)
                        running[future] = waiting.pop()
                except BrokenExecutor:
                    broken = True
                yield from ended  # New work was submitted first, so no worker idles while these are handled.
                # The wait has a timeout, since on Windows Ctrl-C cannot interrupt a wait that has none.
                done = wait(running, 0.5, FIRST_COMPLETED).done
        finally:
            executor.shutdown(kill_workers=bool(running))


def _outcome(future: Future[Any]) -> Any:
    if error := future.exception():
        return _DIED if isinstance(error, BrokenExecutor) else repr(error)
    return future.result()


def _threads(client: Any) -> int:
    with suppress(OSError):
        if client.status == "running":
            return sum(client.nthreads().values())
    raise ConnectionError(_LOST)


def _on_cluster(client: Any, progress: Progress, keys: Sequence[Any], make: _Make) -> _Outcomes:
    """Runs the callable `make(key)` for each key on a Dask cluster, and yields (key, result) as each
    finishes. Dask itself runs a piece of work again if its worker is lost."""
    from distributed import KilledWorker

    waiting, running = list(reversed(keys)), dict[str, tuple[Any, Any]]()
    ended: SimpleQueue[Any] = SimpleQueue()
    while waiting or running:
        threads = _threads(client)
        # Only a few pieces of work are submitted per worker thread, since each carries its input files. Some
        # are submitted even if there is no worker, since an adaptive cluster grows with its backlog.
        while waiting and len(running) < max(4 * threads, _LEAST_BACKLOG):
            errand = _errand(make(key := waiting.pop()))
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Sending large graph")
                future = client.submit(errand, key=f"mecnet-{next(_submissions)}-{client.id}")
            running[future.key] = key, future
            future.add_done_callback(ended.put)
        if not threads:
            with stage("Waiting for a Dask worker", None, progress, once=True):
                while ended.empty() and not _threads(client):
                    time.sleep(0.5)
        try:
            future = ended.get(timeout=0.5)
            outcome = future.result()
        except Empty:
            continue
        except CancelledError:
            raise ConnectionError(_LOST) from None
        except KilledWorker:
            outcome = _DIED
        except Exception as error:
            outcome = f"{type(error).__name__}: {error}"
        future.release()
        yield running.pop(future.key)[0], outcome


class Pool:
    """Runs pieces of work in this process, on local cores or on a cluster. The function `start` decides
    which: given keys and a function that makes each key's work, it runs the work and yields (key, result)
    pairs."""

    def __init__(self, start: Callable[[Sequence[Any], _Make], _Outcomes]) -> None:
        self._start, self._started = start, list[_Outcomes]()

    def _run(self, keys: Sequence[Any], make: _Make) -> _Outcomes:
        self._started.append(self._start(keys, make))
        return self._started[-1]

    def close(self) -> None:
        """Stops the workers at once, even if a traceback still refers to an unfinished `map`."""
        for outcomes in self._started:
            outcomes.close()

    def map(self, keys: Sequence[K], make: Callable[[K], Callable[[], T]]) -> Iterator[tuple[K, T | str]]:
        """Runs the work for each key, and yields (key, result) pairs as they finish. If the work failed, the
        result is a text with the reason.

        `make(key)` returns the work as a callable that can be pickled. It is called only when a worker is
        about to need that work.
        """
        suspects = []
        for key, outcome in self._run(keys, make):
            if outcome is _DIED:
                suspects.append(key)
            else:
                yield key, outcome
        # All the work that a dead worker was given fails with it, so each piece is tried again alone.
        for key in suspects:
            for _ in range(_LONE_DEATHS - (len(keys) == 1)):
                [(_, outcome)] = self._run([key], make)
                if outcome is not _DIED:
                    break
            yield key, outcome


def _has_no_traceback(record: logging.LogRecord) -> bool:
    return not record.exc_info


@contextmanager
def open_pool(cores: int | None, scheduler: str | None, progress: Progress) -> Iterator[Pool]:
    """Opens a pool of `cores` local processes, by default one for each core, or of the workers of the Dask
    `scheduler` at this address. With one core, the work runs in this process."""
    if cores is not None and (type(cores) is not int or cores < 1):
        raise InputError(f"--jobs: must be a whole number, 1 or more, not {cores!r}")
    if scheduler is None:
        from loky import cpu_count

        cores = cores or cpu_count()
        with closing(Pool(_in_process if cores == 1 else partial(_on_cores, cores))) as pool:
            yield pool
        return
    if cores is not None:
        raise InputError("--jobs: counts local cores; with --scheduler, the cluster's workers do the work")
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            "--scheduler needs the extra 'cluster': in mecnet's folder, pip install '.[cluster]'"
        ) from None
    try:
        client = Client(scheduler, timeout=CONNECT_TIMEOUT, set_as_default=False)
    except (OSError, ValueError, AssertionError) as error:
        raise InputError(
            f"--scheduler {scheduler}: cannot reach it ({error}); is 'dask scheduler' running?"
        ) from None
    # On losing its scheduler the client logs tracebacks, which say no more than our own message.
    logs = [logging.getLogger(f"distributed.{name}") for name in ("client", "batched")]
    for log in logs:
        log.addFilter(_has_no_traceback)
    try:
        with client, closing(Pool(partial(_on_cluster, client, progress))) as pool:
            yield pool
    finally:
        for log in logs:
            log.removeFilter(_has_no_traceback)
