"""Reads many files as one source: a folder, a glob pattern, or a zip or tar archive.

Archives are read by `zipfile` and `tarfile`. fsspec is not used, because its listing of a tar with absolute
paths leaves out files in silence.
"""

import glob
import io
import os
import re
import tarfile
import zipfile
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

from mecnet.errors import InputError
from mecnet.files import limits
from mecnet.files.source import Source, blocks, read_source


def _is_hidden(member: str) -> bool:
    return bool(re.search(r"(^|/)(\.[^./]|__MACOSX/|Thumbs\.db$|desktop\.ini$)", member))


def gather(path: Path) -> Source:
    """Reads the file at `path`. If `path` is a folder or a glob pattern, it packs the matching files into one
    zip archive in memory, and returns that archive.

    The archive depends only on the files' names and content, so a result hashes and stores it as one file.
    """
    fixed = next((i for i, part in enumerate(path.parts) if re.search(r"[*?]", part)), len(path.parts))
    folder = Path(*path.parts[:fixed])
    if os.path.isfile(path) or not os.path.isdir(folder):  # noqa: PTH112, PTH113  These never raise.
        return read_source(path)
    pattern = "/".join(path.parts[fixed:]) or "**"
    paths = list(islice(glob.iglob(pattern, root_dir=folder, recursive=True), 2 * limits.MEMBERS + 1))  # noqa: PTH207
    limits.check(str(path), len(paths) // 2 + len(paths) % 2, limits.MEMBERS, "files")
    names = sorted({Path(name).as_posix() for name in paths if (folder / name).is_file()})
    if not names:
        raise InputError(f"{path}: no files are there; check the path")
    limits.check(str(path), sum((folder / name).stat().st_size for name in names), limits.FILE_BYTES, "bytes")
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w") as archive:
        for name in names:
            member = zipfile.ZipInfo(name.encode(errors="replace").decode())
            member.create_system = 0
            archive.writestr(member, read_source(folder / name).data)
    folder = folder.resolve()
    return Source(folder.parent / f"{folder.name}.zip", packed.getvalue())


def _zipped(source: Source) -> Iterator[tuple[str, bytes]]:
    with zipfile.ZipFile(io.BytesIO(source.data)) as archive:
        listed = archive.infolist()
        limits.check(source.name, len(listed), limits.MEMBERS, "files")
        # zipfile never unpacks more than a member's declared size, so the declared sizes can be trusted.
        size = sum(member.file_size for member in listed)
        limits.check(source.name, size, limits.unpacked_limit(len(source.data)), "bytes unpacked")
        yield from ((m.filename, archive.read(m)) for m in listed if not m.is_dir())


def _tarred(source: Source) -> Iterator[tuple[str, bytes]]:
    with tarfile.open(fileobj=io.BytesIO(b"".join(blocks(source))), mode="r:") as archive:
        for count, member in enumerate(archive, 1):
            limits.check(source.name, count, limits.MEMBERS, "files")
            if member.isfile() and not member.issparse() and (content := archive.extractfile(member)):
                yield member.name.encode(errors="replace").decode(), content.read()


def members(source: Source) -> dict[str, bytes] | None:
    """Returns the content of an archive's files by path, without hidden files. It returns None if the source
    is not an archive, or is a workbook."""
    start = next(blocks(source), b"")
    if source.data.startswith(b"PK\x03\x04") and not start.startswith(b"mimetype", 30):
        listing = _zipped
    elif start.startswith(b"ustar", 257):
        listing = _tarred
    else:
        return None
    try:
        files = dict(sorted(listing(source)))
    except InputError:
        raise
    except Exception as error:  # The libraries pass on whatever their decompressors raise.
        raise InputError(f"{source.name}: the archive is damaged ({error!s:.100}); fetch it again") from None
    if "xl/workbook.xml" in files:
        return None
    return {name: data for name, data in files.items() if not _is_hidden(name)}
