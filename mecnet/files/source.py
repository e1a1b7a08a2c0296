"""Reads a file's bytes, decompresses them and decodes them as text."""

import gzip
import hashlib
import io
import stat
import zlib
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from mecnet.errors import InputError
from mecnet.files import limits
from mecnet.files.encoding import to_text, unicode_encoding

_BLOCK = 2**22
# The number of bytes at the start of a file that are examined to tell its format.
GLIMPSE = 2**16


@dataclass(frozen=True)
class Source:
    """A file's bytes, read once, so that a result hashes and stores the same bytes that it used."""

    path: Path
    data: bytes = field(repr=False)

    @property
    def name(self) -> str:
        return self.path.name

    @property
    def sha256(self) -> str:
        return hashlib.sha256(self.data).hexdigest()


@dataclass(frozen=True)
class Hints:
    """The scenario's `[files]` table, which says how to read input files. Its keys settle only what a file
    leaves ambiguous, such as the decimal mark, and whether faulty rows are skipped."""

    encoding: str | None = None
    decimal: str | None = None
    dates: str | None = None
    sheet: str | None = None
    coordinates: str | None = None
    incomplete: str = "refuse"


NO_HINTS = Hints()


def read_source(path: Path | str) -> Source:
    path = Path(path)
    try:
        status = path.stat()
        if stat.S_ISDIR(status.st_mode):
            raise InputError(f"{path} is a folder; name a file in it")
        # Opening a pipe would block, and a device may never end.
        if not stat.S_ISREG(status.st_mode):
            raise InputError(f"{path} is not a regular file; save its content to one")
        limits.check(str(path), status.st_size, limits.FILE_BYTES, "bytes")
        return Source(path, path.read_bytes())
    except InputError:
        raise
    except FileNotFoundError:
        raise InputError(f"{path}: no such file; check the path") from None
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"{path}: cannot be read ({reason}); check the path and its permissions") from None


def blocks(source: Source) -> Iterator[bytes]:
    """Yields a file's content in blocks of a few megabytes, decompressed if the file is gzipped."""
    if not source.data.startswith(b"\x1f\x8b"):
        yield from (source.data[at : at + _BLOCK] for at in range(0, len(source.data), _BLOCK))
        return
    packed = io.BytesIO(source.data)
    try:
        with gzip.GzipFile(fileobj=packed) as stream:
            while block := stream.read(_BLOCK):
                # The limit is relative to the compressed bytes read so far, and not to the whole file, so a
                # large decompression bomb is stopped as early as a small one.
                limits.check(
                    source.name, stream.tell(), limits.unpacked_limit(packed.tell()), "bytes unpacked"
                )
                yield block
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{source.name}: the gzip data is damaged ({error}); fetch it again") from None


def unpack(source: Source) -> bytes:
    """Returns a file's whole content, decompressed if the file is gzipped."""
    if not source.data.startswith(b"\x1f\x8b"):
        return source.data
    unpacked = io.BytesIO()
    unpacked.writelines(blocks(source))
    return unpacked.getvalue()


def glimpse(source: Source) -> str:
    """Returns the start of a file as text, decoded just well enough to tell its format."""
    start = next(blocks(source), b"")[:GLIMPSE]
    text = start.decode(unicode_encoding(start), "replace")
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")


def decode(source: Source, hints: Hints = NO_HINTS, warnings: list[str] | None = None) -> str:
    """Returns a file's whole content as text, with Unix line ends."""
    return to_text(source.name, unpack(source), hints.encoding, [] if warnings is None else warnings)
