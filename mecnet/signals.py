"""The signals that, like Ctrl-C, ask a command to tidy up and stop."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager


def stop_signals() -> list[int]:
    """Returns SIGTERM, and SIGHUP for a closed terminal unless `nohup` has said to ignore that."""
    hang_up = getattr(signal, "SIGHUP", None)
    return [signal.SIGTERM, *([hang_up] if hang_up and signal.getsignal(hang_up) != signal.SIG_IGN else [])]


@contextmanager
def held_signals() -> Iterator[None]:
    """Delays Ctrl-C and the other signals to stop until the block has ended."""
    numbers = (
        [signal.SIGINT, *stop_signals()] if threading.current_thread() is threading.main_thread() else []
    )
    held: list[int] = []
    handlers = {number: handler for number in numbers if callable(handler := signal.getsignal(number))}
    for number in handlers:
        signal.signal(number, lambda number, _: held.append(number))
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        for number in held:
            signal.raise_signal(number)
