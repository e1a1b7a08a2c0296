"""Where a sweep's points run: in this process, on the local cores, or on a Dask cluster."""

import logging
import os
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, CancelledError, Future, wait
from contextlib import contextmanager, suppress
from functools import partial
from queue import Empty, SimpleQueue
from typing import Any

from mecnet.errors import InputError
from mecnet.experiments.progress import Progress
from mecnet.experiments.running import Job, perform
from mecnet.results.points import Outcome
from mecnet.results.rows import point_rows
from mecnet.version import FORMAT, __version__

Outcomes = Iterator[tuple[str, Outcome]]
"""With each point's key, in the order that they end."""
Pool = Callable[[Mapping[str, Job]], Outcomes]

CONNECT_TIMEOUT = 5.0
WORKER_TIMEOUT = 600.0
_LOST = "the scheduler was lost; the same command resumes the sweep"


def attempt(job: Job, version: str = __version__) -> Outcome:
    """`version` is the sweep's own: a worker with another would file its results under the wrong hash."""
    if version != __version__:
        return f"the worker has mecnet {__version__}, not {version}"
    try:
        summary, _ = perform(job)
    except Exception as error:  # Whatever one point raises, the others go on.
        return str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
    return {"format": FORMAT, "rows": point_rows(summary), "warnings": summary["warnings"]}


def _in_process(jobs: Mapping[str, Job]) -> Outcomes:
    return ((key, attempt(job)) for key, job in jobs.items())


def _follow(parent: int) -> None:
    """A worker leaves when its sweep has been killed, and leaves Ctrl-C to the sweep."""
    import signal

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()


def _on_cores(cores: int, jobs: Mapping[str, Job]) -> Outcomes:
    """Each worker is an executor of its own, so one that dies takes only its own point with it."""
    from loky import ProcessPoolExecutor

    one_thread = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
    hire = partial(ProcessPoolExecutor, 1, initializer=_follow, initargs=(os.getpid(),), env=one_thread)
    waiting, idle = list(reversed(list(jobs))), [hire() for _ in range(min(cores, len(jobs)))]
    busy: dict[Future[Outcome], tuple[str, Any]] = {}
    try:
        while waiting or busy:
            while waiting and idle:
                key, worker = waiting.pop(), idle.pop()
                busy[worker.submit(attempt, jobs[key])] = key, worker
            for future in wait(busy, return_when=FIRST_COMPLETED).done:
                key, worker = busy.pop(future)
                error = future.exception()
                died = isinstance(error, BrokenExecutor)
                idle.append(hire() if died else worker)
                yield (
                    key,
                    "its worker died, perhaps out of memory"
                    if died
                    else repr(error)
                    if error
                    else future.result(),
                )
    finally:
        for worker in [*idle, *(worker for _, worker in busy.values())]:
            worker.shutdown(kill_workers=bool(busy))


def _threads(client: Any) -> int:
    with suppress(OSError):
        if client.status == "running":
            return sum(client.nthreads().values())
    raise ConnectionError(_LOST)


def _on_cluster(client: Any, progress: Progress, jobs: Mapping[str, Job]) -> Outcomes:
    """Dask itself runs a point again if its worker is lost."""
    waiting, staffed = list(reversed(list(jobs))), time.monotonic()
    running: dict[str, tuple[str, Any]] = {}
    ended: SimpleQueue[Any] = SimpleQueue()
    while waiting or running:
        if threads := _threads(client):
            staffed = time.monotonic()
        elif time.monotonic() - staffed > WORKER_TIMEOUT:
            raise ConnectionError(
                f"the scheduler had no worker for {WORKER_TIMEOUT:g} s; start 'dask worker'"
            )
        else:
            progress("Waiting for a Dask worker", 0, 0)
        # A few points a worker, since each carries its input files.
        while waiting and len(running) < 4 * threads:
            key = waiting.pop()
            future = client.submit(partial(attempt, jobs[key], __version__), key=f"mecnet-{key}-{client.id}")
            running[future.key] = key, future
            future.add_done_callback(ended.put)
        try:
            future = ended.get(timeout=0.5)
            outcome = future.result()
        except Empty:
            continue
        except CancelledError:
            raise ConnectionError(_LOST) from None
        except Exception as error:
            outcome = f"{type(error).__name__}: {error}"
        yield running.pop(future.key)[0], outcome


@contextmanager
def open_pool(cores: int | None, scheduler: str | None, progress: Progress) -> Iterator[Pool]:
    if cores is not None and (type(cores) is not int or cores < 1):
        raise InputError(f"--jobs: must be a whole number, 1 or more, not {cores!r}")
    if scheduler is None:
        from loky import cpu_count

        cores = cores or cpu_count()
        yield _in_process if cores == 1 else partial(_on_cores, cores)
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
    log = logging.getLogger("distributed.client")
    log.addFilter(quiet := lambda record: not record.exc_info)
    try:
        with client:
            yield partial(_on_cluster, client, progress)
    finally:
        log.removeFilter(quiet)
