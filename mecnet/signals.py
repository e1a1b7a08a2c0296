"""The signals that, like Ctrl-C, ask a command to tidy up and stop."""

import signal


def stop_signals() -> list[int]:
    """A closed terminal counts too, unless `nohup` has said to ignore it."""
    hang_up = getattr(signal, "SIGHUP", None)
    return [signal.SIGTERM, *([hang_up] if hang_up and signal.getsignal(hang_up) != signal.SIG_IGN else [])]
