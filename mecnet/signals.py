"""The signals that, like Ctrl-C, ask a command to tidy up and stop."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType


def stop_signals() -> list[int]:
    """A closed terminal counts too, unless `nohup` has said to ignore it."""
    hang_up = getattr(signal, "SIGHUP", None)
    return [signal.SIGTERM, *([hang_up] if hang_up and signal.getsignal(hang_up) != signal.SIG_IGN else [])]


@contextmanager
def held_signals() -> Iterator[Callable[[], None]]:
    """Keeps Ctrl-C and its like from their handlers until the end, or until the function given is called."""
    thread = threading.current_thread()
    numbers = [signal.SIGINT, *stop_signals()] if thread is threading.main_thread() else []
    handlers = {number: handler for number in numbers if callable(handler := signal.getsignal(number))}
    held: list[tuple[int, FrameType | None]] = []

    def deliver() -> None:
        while held and threading.current_thread() is thread:
            number, frame = held.pop(0)
            handlers[number](number, frame)

    for number in handlers:
        signal.signal(number, lambda number, frame: held.append((number, frame)))
    try:
        yield deliver
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        deliver()
