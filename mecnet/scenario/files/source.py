"""A file's bytes, and the text that they hold."""

import codecs
import gzip
import hashlib
import io
import stat
import zlib
from dataclasses import dataclass, field
from pathlib import Path

from mecnet.errors import InputError
from mecnet.scenario.files import limits


@dataclass(frozen=True)
class Source:
    """A file as it was on disk, so that what is hashed is what was read."""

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
    """The scenario's `[files]` table. A hint decides only what a file leaves ambiguous."""

    encoding: str | None = None
    decimal: str | None = None
    dates: str | None = None
    sheet: str | None = None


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


def unpack(source: Source) -> bytes:
    if not source.data.startswith(b"\x1f\x8b"):
        return source.data
    limit = limits.unpacked_limit(len(source.data))
    try:
        data = gzip.GzipFile(fileobj=io.BytesIO(source.data)).read(limit + 1)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{source.name}: the gzip data is damaged ({error}); fetch it again") from None
    limits.check(source.name, len(data), limit, "bytes unpacked")
    return data


def decode(source: Source, hints: Hints = NO_HINTS) -> str:
    data = unpack(source)
    try:
        text = data.decode("utf-16" if data.startswith((codecs.BOM_LE, codecs.BOM_BE)) else "utf-8-sig")
    except UnicodeError:
        text = data.decode(hints.encoding or "cp1252")
    return text.replace("\r\n", "\n").replace("\r", "\n")
