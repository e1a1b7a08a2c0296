"""Errors that name the line of a user's protocol at which something went wrong."""

import inspect
import os
import sysconfig
import traceback
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from types import CodeType, FrameType
from typing import Any

import simpy

from mecnet import errors

_PACKAGE = f"{Path(errors.__file__).parent}{os.sep}"
_MACHINERY = (_PACKAGE, f"{Path(simpy.__file__).parent}{os.sep}")
_SHIPPED = f"{_PACKAGE}protocols{os.sep}"
_LIBRARIES = (*map(sysconfig.get_path, ("stdlib", "purelib", "platlib")), "<frozen", "<string>")


class ProtocolError(errors.InputError):
    """A mistake in a user's protocol. The message starts with the file and the line.

    >>> import mecnet
    >>> class Hasty:
    ...     def station(self, station):
    ...         yield 0.5
    >>> mecnet.run("paper", protocol=Hasty())
    Traceback (most recent call last):
    mecnet.engines.simpy.mistakes.ProtocolError: ...:3, in Hasty.station, at 0 s: yielded 0.5, but only an ...
    """


def line_of(code: CodeType, number: int) -> str:
    return f"{code.co_filename}:{number}, in {code.co_qualname}"


def users_line(frames: Iterable[tuple[FrameType, int]]) -> str | None:
    """Returns the file, line and function of the last of these frames that is the user's code, not a
    library's.

    A protocol may itself be installed as a library. The file of the first generator or `share_*` method among
    the frames therefore counts as the user's, wherever it lies. Returns None if no frame is the user's.
    """
    line, own = None, None
    for frame, number in frames:
        code, file = frame.f_code, frame.f_code.co_filename
        if file.startswith(_MACHINERY) and not file.startswith(_SHIPPED):
            continue
        if code.co_qualname.startswith("__create_fn__"):  # A dataclass has made this method.
            continue
        if own is None and (code.co_flags & inspect.CO_GENERATOR or code.co_name.startswith("share_")):
            own = file
        if file == own or not file.startswith(_LIBRARIES):
            line = line_of(code, number)
    return line


def _frames(steps: Any) -> Iterator[tuple[FrameType, int]]:
    while (frame := getattr(steps, "gi_frame", None)) is not None:
        yield frame, frame.f_lineno
        steps = steps.gi_yieldfrom


def waiting_line(steps: object) -> str | None:
    """Names the user's line at which a generator waits, or returns None if the generator is mecnet's own."""
    return users_line(_frames(steps))


def first_line(method: Callable[..., object]) -> str:
    """Names the line at which a user's method is defined."""
    if (code := getattr(inspect.unwrap(method), "__code__", None)) is None:
        return str(getattr(method, "__name__", type(method).__name__))
    return line_of(code, code.co_firstlineno)


def located(error: Exception, now: float) -> ProtocolError | None:
    """Returns the error as a `ProtocolError` that names the user's line, or None if the error is already a
    `ProtocolError` or did not pass through the user's code."""
    if isinstance(error, ProtocolError):
        return None
    line, origin = users_line(traceback.walk_tb(error.__traceback__)), error
    # SimPy hands a failure on from process to process as copies, each caused by the one before.
    while type(cause := origin.__cause__) is type(error) and isinstance(cause, Exception):
        line, origin = users_line(traceback.walk_tb(cause.__traceback__)) or line, cause
    if line is None:
        return None
    if isinstance(error, errors.InputError):
        return ProtocolError(f"{line}, at {now:g} s: {error}")
    return ProtocolError(f"{line}, at {now:g} s: {traceback.format_exception_only(error)[0].strip()}")
