"""Writes a result's folder completely or not at all, and never overwrites a file that mecnet did not
write."""

import json
import math
import os
import re
import shutil
import tempfile
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path, PurePosixPath
from typing import Any

from mecnet.errors import InputError, writing_to
from mecnet.progress import tracked
from mecnet.results.locks import PARTIAL, clear_scratch, locked
from mecnet.signals import held_signals
from mecnet.version import FORMAT, __version__

MANIFEST = "manifest.json"
POINTS_MARK = "points/.sweep"
# Each kind of result has one of these files. It is written last and removed first, so a folder that has it
# holds a complete result.
_SEALS = ("summary.json", "sweep.json", "comparison.json", "explanation.json", "calibration.json")
# The names of files that file managers, spreadsheets, notebooks and file systems create by themselves. A
# folder with only these counts as empty.
_CLUTTER = re.compile(
    r"\.DS_Store|\._.*|\.localized|Thumbs\.db|desktop\.ini|\.directory|\.git(keep|ignore)|\.ipynb_checkpoints"
    r"|~\$.*|\.~lock\..*#|\.nfs[0-9a-f]+|\.fuse_hidden[0-9a-f]+|lost\+found",
    re.IGNORECASE,
)
# Files that a result is likely to write. They are checked before a run, so that a clash is found early.
_USUAL = (
    MANIFEST,
    "summary.json",
    "details.json",
    "scenario.toml",
    "tasks.parquet",
    "report.html",
    "delay.png",
)
_LONG_LIST = 30
_encode = json.JSONEncoder(allow_nan=False).encode


def _json_lines(value: object, indent: str = "\n", name: str = "a list") -> Iterator[str]:
    """Yields indented JSON. Each entry of a long list takes one line, which is far quicker to write."""
    inner = indent + " "
    if isinstance(value, dict) and value:
        for number, (key, entry) in enumerate(value.items()):
            label = f"{_encode(key)}: " if isinstance(key, str) else _encode({key: 0})[1:-2]
            yield f"{',' if number else '{'}{inner}{label}"
            yield from _json_lines(entry, inner, key)
        yield indent + "}"
    elif isinstance(value, list | tuple) and value:
        long = len(value) > _LONG_LIST
        for number, entry in enumerate(tracked(value, f"Writing {name}") if long else value):
            yield f"{',' if number else '['}{inner}"
            yield from (_encode(entry),) if long else _json_lines(entry, inner)
        yield indent + "]"
    elif type(value) is int or (type(value) is float and math.isfinite(value)):
        yield repr(value)  # The JSON encoder gives the same text, but each call to it is slow.
    else:
        yield _encode(value)


def to_json(document: object) -> str:
    return "".join([*_json_lines(document), "\n"])


def write_json(path: Path, document: object) -> None:
    """Writes a document as indented JSON, piece by piece, so that the whole text is never in memory."""
    with path.open("w", encoding="utf-8") as file:
        file.writelines(_json_lines(document))
        file.write("\n")


def write_atomically(path: Path, data: str | bytes) -> None:
    partial = path.with_name(f"{PARTIAL}{path.name}")
    with writing_to(path), partial.open("wb") as file:
        file.write(data.encode() if isinstance(data, str) else data)
        file.flush()
        os.fsync(file.fileno())
    partial.replace(path)


def read_stored(path: Path) -> dict[str, Any]:
    """Reads a stored JSON document. Raises `InputError` if it is missing, damaged or of a newer format."""
    try:
        document = json.loads(path.read_bytes())
    except OSError as error:
        raise InputError(
            f"{path}: {error.strerror}; is this a folder that mecnet finished writing?"
        ) from None
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: damaged, it is not valid JSON ({error})") from None
    if not isinstance(document, dict) or type(document.get("format")) is not int:
        raise InputError(f"{path}: not a result of mecnet, since it has no format number")
    if document["format"] > FORMAT:
        raise InputError(
            f"{path}: has format {document['format']}, and mecnet {__version__} reads up to {FORMAT}; "
            "upgrade it"
        )
    return document


def holds_sweep(folder: Path) -> bool:
    """Returns True if a folder holds a finished sweep, and False if it holds a finished run. Raises
    `InputError` if it holds neither."""
    if (folder / "sweep.json").exists():
        return True
    if (folder / POINTS_MARK).exists():
        raise InputError(f"{folder}: this sweep is unfinished; the same sweep command resumes it")
    if not (folder / "summary.json").exists():
        raise InputError(f"{folder}: no finished run or sweep is here (no summary.json or sweep.json)")
    return False


def own_files(folder: Path) -> set[str]:
    """Returns the names of the files that an earlier result wrote in this folder, according to its
    `manifest.json`. The set is empty if there is no valid manifest."""
    try:
        listed = read_stored(folder / MANIFEST)["files"]
        inside = {
            name for name in listed if (folder / name).parent.resolve().is_relative_to(folder.resolve())
        }
    except (InputError, KeyError, TypeError):
        return set()
    return inside | {MANIFEST}


def _foreign(folder: Path, names: Iterable[str]) -> Path | None:
    """Returns the first of these files that exists in the folder and is not part of an earlier result, or
    None."""
    ours = own_files(folder)
    return next(
        (folder / name for name in names if os.path.lexists(folder / name) and name not in ours), None
    )


def is_empty(folder: Path) -> bool:
    return all(path.name.startswith(PARTIAL) or _CLUTTER.fullmatch(path.name) for path in folder.iterdir())


def make_folder(folder: Path) -> list[Path]:
    """Creates a folder and any missing parents. Returns the folders that it created, innermost first."""
    created = [path for path in (folder, *folder.parents) if not os.path.lexists(path)]
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except FileExistsError:
        raise InputError(f"--out {folder}: this is a file; name a folder") from None
    except OSError as error:
        raise InputError(f"--out {folder}: {error.strerror}") from None
    return created


def _list_files(folder: Path, names: Iterable[str]) -> None:
    write_atomically(folder / MANIFEST, to_json({"format": FORMAT, "files": sorted({*names} - {MANIFEST})}))


def _move(folder: Path, moves: Mapping[Path, Path], listed: set[str]) -> None:
    """Moves each file in `moves` from its key to its value, in order. It then rewrites the folder's manifest,
    the list of the files that mecnet wrote, with the names in `listed`.

    If a move fails, all are undone. That can happen on Windows, which refuses to move a file that a
    spreadsheet has open.
    """
    earlier, made = own_files(folder), []
    with held_signals():
        # Should the process be killed, the manifest still accounts for every file of ours that may be there.
        _list_files(folder, earlier | listed)
        try:
            for source, target in moves.items():
                target.parent.mkdir(parents=True, exist_ok=True)
                source.replace(target)
                made.append(source)
        except OSError as error:
            for moved in reversed(made):
                moves[moved].replace(moved)
            _list_files(folder, earlier)
            mend = "; if another program has it open, close it" * isinstance(error, PermissionError)
            raise type(error)(f"{source}: cannot be replaced ({error.strerror}){mend}") from None
        finally:
            for inner in {PurePosixPath(name).parent for name in earlier | listed} - {PurePosixPath()}:
                with suppress(OSError):
                    (folder / inner).rmdir()  # Only if it is empty.
        _list_files(folder, listed)


def _seals_first(folder: Path, names: Iterable[str]) -> list[str]:
    there = (name for name in names if name != MANIFEST and not (folder / name).is_dir())
    return sorted((name for name in there if os.path.lexists(folder / name)), key=lambda n: n not in _SEALS)


def set_aside(folder: Path, names: Iterable[str], inner: str) -> None:
    """Moves the files `names` of a result into the subfolder `inner`, where they stay until the next result
    replaces them. The caller must hold the lock on `folder`."""
    if moved := _seals_first(folder, names):
        listed = (own_files(folder) - {*moved}) | {f"{inner}/{name}" for name in moved}
        _move(folder, {folder / name: folder / inner / name for name in moved}, listed)


def _commit(staging: Path, folder: Path, replace: bool) -> None:
    names = sorted(path.relative_to(staging).as_posix() for path in staging.rglob("*") if path.is_file())
    earlier = own_files(folder)

    def keep() -> Path:
        _list_files(staging, names)
        return staging.rename(folder / staging.name.replace(PARTIAL, "result-"))

    if replace and (foreign := _foreign(folder, [*names, MANIFEST])):
        raise InputError(f"{foreign} is not part of an earlier result, so this one was put in {keep()}")
    with tempfile.TemporaryDirectory(prefix=PARTIAL, dir=folder, ignore_cleanup_errors=True) as old:
        leaving = _seals_first(folder, earlier if replace else names)
        moves = {folder / name: Path(old, name) for name in leaving}
        moves |= {staging / name: folder / name for name in reversed(_seals_first(staging, names))}
        try:
            _move(folder, moves, {*names} if replace else {*names, *earlier})
        except PermissionError as error:
            if not replace:
                raise
            raise PermissionError(f"{error}. The earlier result is whole; this one is in {keep()}") from None


@contextmanager
def staged_in(folder: Path, *, replace: bool = True) -> Iterator[Path]:
    """Yields a scratch folder, and on success moves its files into `folder`, which must be locked. On failure
    the files are deleted.

    With `replace`, the files of an earlier result in `folder` are removed. Without it, the new files are
    added to that result.
    """
    clear_scratch(folder)
    staging = Path(tempfile.mkdtemp(prefix=PARTIAL, dir=folder))
    try:
        with writing_to(folder):
            yield staging
            _commit(staging, folder, replace)
    finally:
        shutil.rmtree(staging, ignore_errors=True)


@contextmanager
def claimed(folder: Path, *, force: bool) -> Iterator[None]:
    """Creates a folder for one result, and locks it for the length of the `with` block. Raises `InputError`
    if the folder is not empty, unless `force` is set. Even then it refuses a folder with a sweep, or with a
    user's file that a result would overwrite."""
    created = make_folder(folder)
    try:
        with locked(folder):
            if not force and not is_empty(folder):
                raise InputError(
                    f"{folder}: not empty; choose another folder, or replace a result there with "
                    "--force (in Python, force=True)"
                )
            if (folder / "sweep.json").exists() or (folder / POINTS_MARK).exists():
                raise InputError(f"{folder}: holds a sweep; choose another folder")
            if foreign := _foreign(folder, _USUAL):
                raise InputError(
                    f"{foreign} is not part of an earlier result; move it, or choose another folder"
                )
            yield
    finally:
        for path in created:
            with suppress(OSError):
                path.rmdir()  # Only if it is still empty.


@contextmanager
def staged(folder: Path, *, force: bool) -> Iterator[Path]:
    """Creates and locks `folder`, and yields a scratch folder whose files move into it on success."""
    with claimed(folder, force=force), staged_in(folder) as staging:
        yield staging
