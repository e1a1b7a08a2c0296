"""A file's bytes, and the text that they hold."""

import gzip
import hashlib
import io
import re
import stat
import zlib
from dataclasses import dataclass, field
from pathlib import Path

from mecnet.errors import InputError
from mecnet.files import limits
from mecnet.files.encoding import check_guess, to_text

_UNREAD = {
    rb"\x1f\x8b": "gzipped twice; unpack it first",
    rb"BZh\d1AY|\xfd7zXZ|\x28\xb5\x2f\xfd|7z\xbc\xaf|Rar!\x1a": "packed, but not by gzip; unpack it first",
    rb".{257}ustar[\0 ]+[0\0]": "a tar archive; unpack it first",
    rb"\xd0\xcf\x11\xe0": "an old or encrypted Excel file; save it as .xlsx or CSV, with no password",
    rb"version https://git-lfs": "only a Git LFS pointer; fetch the data with `git lfs pull`",
    rb"(?i)\s*<(!doctype )?html": "a web page; download the raw file instead",
}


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


def unpack(source: Source) -> bytes:
    """The file's content, gunzipped if need be."""
    data = source.data
    if data.startswith(b"\x1f\x8b"):
        packed, unpacked = io.BytesIO(data), io.BytesIO()
        try:
            with gzip.GzipFile(fileobj=packed) as stream:
                while block := stream.read(2**22):
                    unpacked.write(block)
                    # Going by what has been read so far stops a large bomb as early as a small one.
                    limit = limits.unpacked_limit(packed.tell())
                    limits.check(source.name, unpacked.tell(), limit, "bytes unpacked")
        except (OSError, EOFError, zlib.error) as error:
            raise InputError(f"{source.name}: the gzip data is damaged ({error}); fetch it again") from None
        data = unpacked.getvalue()
    for signature, problem in _UNREAD.items():
        if re.match(signature, data, re.DOTALL):
            raise InputError(f"{source.name} is {problem}")
    return data


def decode(source: Source, hints: Hints = NO_HINTS) -> str:
    """The file's text with Unix line ends. A doubtful code page is refused, unless only comments show it."""
    text = to_text(source.name, unpack(source), hints.encoding)
    if text.guessed:
        check_guess(source.name, map(_without_comment, text.content.split("\n")))
    return text.content


def _without_comment(line: str) -> str:
    code = line.partition("#")[0]
    in_string = code.count('"') % 2 or code.count("'") % 2
    return line if in_string else code
