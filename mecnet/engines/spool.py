"""Appends to a file in such a way that a full disk never leaves half a piece in it."""

from contextlib import suppress
from typing import IO


def append_whole(file: IO[bytes], end: int, piece: bytes) -> int:
    """Writes at the `end` of an unbuffered file, and returns its new end.

    If that raises `OSError`, what was there is intact, and the same call can be made again.
    """
    rest = memoryview(piece)
    try:
        file.seek(end)
        while rest:
            rest = rest[file.write(rest) :]
    except OSError:
        with suppress(OSError):
            file.truncate(end)
        raise
    return end + len(piece)
