"""Appends bytes to a file either completely or not at all, even if the disk is full."""

from contextlib import suppress
from typing import IO


def append_whole(file: IO[bytes], end: int, piece: bytes) -> int:
    """Writes `piece` at the byte offset `end`, which is the end of an unbuffered file, and returns the new
    end.

    If the write raises `OSError`, the file's earlier contents are intact, and the same call can be made
    again.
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
