"""The error for bad input, and helpers that word its messages."""

import errno
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches


class InputError(ValueError):
    """Bad input. The message names the file and the key or row, and says how to correct it.

    >>> import mecnet
    >>> mecnet.load("paper", {"station.cpus": "1 GHz"})
    Traceback (most recent call last):
    mecnet.errors.InputError: paper: station.cpus: unknown key; did you mean 'cpu'?
    """


def suggest(word: str, known: Iterable[str]) -> str:
    """Ends a message about an unknown word: it suggests the nearest known word, or else lists them."""
    choices = {choice.lower(): choice for choice in known}
    if nearest := get_close_matches(word.lower(), choices, n=1):
        return f"did you mean '{choices[nearest[0]]}'?"
    listed = list(choices.values())
    return "choose from " + ", ".join(listed[:12]) + (", …" if len(listed) > 12 else "")


@contextmanager
def about(key: str) -> Iterator[None]:
    """Turns a `ValueError` into an `InputError` whose message begins with the key that is at fault."""
    try:
        yield
    except ValueError as error:
        raise InputError(f"{key}: {error}") from None


@contextmanager
def writing_to(place: str | os.PathLike[str]) -> Iterator[None]:
    """Adds the path to an error about a full disk, since the system's own error names none."""
    try:
        yield
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG) or error.filename:
            raise
        raise OSError(error.errno, os.strerror(error.errno), os.fspath(place)) from error
