"""Shows the progress of the stages of work under way, such as "Planning", on standard error. A terminal gets
one line that is redrawn, and a file or pipe gets a new line now and then."""

import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress

from mecnet.progress import OpenStage, watching
from mecnet.progress import stage as open_stage

_TICK = 0.2
_BRIEF = 1.0
"""A nested stage is shown only once it has lasted this many seconds, so that the line does not flicker."""
_NOTICED = 2.0
"""When standard error is not a terminal, a line is written at once for any new stage that has lasted this
many seconds."""
_LEAST_GAP, _MOST_GAP = 4.0, 60.0
"""The least and most seconds between routine lines of progress, when standard error is not a terminal. Within
these bounds, the gap is a tenth of the time elapsed."""


def _span(seconds: float) -> str:
    if seconds < 100:
        return f"{max(seconds, 1):.0f} s"
    return f"{seconds / 60:.{int(seconds < 597)}f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"


def _position(stage: OpenStage) -> str:
    if not stage.total:
        return f"{stage.name}, step {stage.done + 1:,.0f}" if stage.done else stage.name
    return f"{stage.name} {min(int(100 * stage.done / stage.total), 99)}%"


def _shown(stages: Sequence[OpenStage]) -> list[OpenStage]:
    return [stage for depth, stage in enumerate(stages) if not depth or stage.elapsed >= _BRIEF]


def describe(stages: Sequence[OpenStage]) -> str:
    """Returns a line such as "Sweeping 30% (12 s so far, about 28 s left) > Emulating 50%"."""
    parts, paused = list[str](), any(stage.once for stage in stages)
    for stage in _shown(stages):
        times = [] if parts else [f"{_span(stage.elapsed)} so far"]
        if not paused and (left := stage.seconds_left()) is not None:
            times.append(f"about {_span(left)} left")
        parts.append(_position(stage) + f" ({', '.join(times)})" * bool(times))
    return " > ".join(parts)


class Log:
    """Writes occasional lines of progress to a log, for when standard error is not a terminal."""

    def __init__(self, write: Callable[[str], object], clock: Callable[[], float] = time.monotonic) -> None:
        self._write, self._clock, self._named = write, clock, set[str]()
        self._start = self._last = self._staged = clock()

    def __call__(self, stages: Sequence[OpenStage]) -> None:
        now = self._clock()
        if stages:
            self._staged = now
        elif now - self._staged < _NOTICED:
            return  # This is only the moment between two stages.
        gap = min(max((now - self._start) / 10, _LEAST_GAP), _MOST_GAP)
        new = any(stage.elapsed >= _NOTICED and stage.name not in self._named for stage in stages)
        if new or now - self._last >= gap:
            self._last = now
            self._named.update(stage.name for stage in _shown(stages))
            self._write(describe(stages) or f"Working ({_span(now - self._start)} so far)")


@contextmanager
def _changing_line() -> Iterator[Callable[[Sequence[OpenStage]], None]]:
    from rich.console import Console
    from rich.live import Live
    from rich.spinner import Spinner
    from rich.text import Text

    spinner = Spinner("line")
    with Live(
        console=Console(stderr=True), transient=True, auto_refresh=False, redirect_stdout=False
    ) as live:

        def draw(stages: Sequence[OpenStage]) -> None:
            spinner.update(text=Text(describe(stages) or "Working"))
            live.update(spinner, refresh=True)

        yield draw


@contextmanager
def _log() -> Iterator[Log]:
    yield Log(lambda line: print(line + "\n", end="", file=sys.stderr, flush=True))


@contextmanager
def showing_progress() -> Iterator[None]:
    """Shows the progress of the stages of work, such as "Planning", that run within the `with` block. A
    second thread draws it, so that the display moves even during a long step."""
    ended = threading.Event()
    with watching() as stages, _changing_line() if sys.stderr.isatty() else _log() as show:

        def tick() -> None:
            with suppress(OSError):
                while not ended.wait(_TICK):
                    for stage in (opened := stages[:]):
                        stage.read_gauge()
                    show(opened)

        (thread := threading.Thread(target=tick, daemon=True)).start()
        try:
            yield
        finally:
            ended.set()
            thread.join()


@contextmanager
def loading() -> Iterator[None]:
    """Shows "Loading" while the block imports a command's libraries, which takes seconds on a slow
    machine."""
    with showing_progress(), open_stage("Loading"):
        yield
