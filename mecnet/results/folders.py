"""Folders of results: written whole or not at all, and never over files that are not ours."""

import json
import os
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path, PurePosixPath
from typing import Any

from filelock import FileLock, Timeout

from mecnet.errors import InputError
from mecnet.version import FORMAT, __version__

MANIFEST = "manifest.json"
PARTIAL = ".partial-"
POINTS_MARK = "points/.sweep"
# Written last and removed first, so that a folder with one of these is complete.
_SEALS = ("summary.json", "sweep.json")
_USUAL = (
    MANIFEST,
    "summary.json",
    "details.json",
    "scenario.toml",
    "tasks.parquet",
    "report.html",
    "delay.png",
)


def to_json(document: object) -> str:
    return json.dumps(document, indent=1, allow_nan=False) + "\n"


def write_atomically(path: Path, data: str | bytes) -> None:
    partial = path.with_name(f"{PARTIAL}{path.name}")
    with partial.open("wb") as file:
        file.write(data.encode() if isinstance(data, str) else data)
        file.flush()
        os.fsync(file.fileno())
    partial.replace(path)


def read_stored(path: Path) -> dict[str, Any]:
    """A stored JSON document, in a format that this version can read."""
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
    """Whether the finished result in this folder is a sweep's, and not a run's."""
    if (folder / "sweep.json").exists():
        return True
    if (folder / POINTS_MARK).exists():
        raise InputError(f"{folder}: this sweep is unfinished; the same sweep command resumes it")
    if not (folder / "summary.json").exists():
        raise InputError(f"{folder}: no finished run or sweep is here (no summary.json or sweep.json)")
    return False


def own_files(folder: Path) -> set[str]:
    """The files of an earlier result in this folder."""
    try:
        listed = read_stored(folder / MANIFEST)["files"]
        inside = {
            name for name in listed if (folder / name).parent.resolve().is_relative_to(folder.resolve())
        }
    except (InputError, KeyError, TypeError):
        return set()
    return inside | {MANIFEST}


def _foreign(folder: Path, names: Iterable[str]) -> Path | None:
    """The first of these files that is there, and is not part of an earlier result."""
    ours = own_files(folder)
    return next(
        (folder / name for name in names if os.path.lexists(folder / name) and name not in ours), None
    )


def is_empty(folder: Path) -> bool:
    return all(path.name.startswith(PARTIAL) for path in folder.iterdir())


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """One writer to a folder. The operating system lifts the lock if its process is killed."""
    path = folder / f"{PARTIAL}lock"
    try:
        held = FileLock(path, timeout=0).acquire()
    except Timeout:
        raise InputError(f"{folder}: in use by another sweep or run; wait for that to end") from None
    except OSError as error:
        raise InputError(f"{folder}: {error.strerror}") from None
    with held:
        try:
            yield
        finally:
            with suppress(OSError):
                path.unlink()


def make_folder(folder: Path) -> list[Path]:
    """Creates a folder, and returns those that did not exist before, innermost first."""
    created = [path for path in (folder, *folder.parents) if not os.path.lexists(path)]
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except FileExistsError:
        raise InputError(f"--out {folder}: this is a file; name a folder") from None
    except OSError as error:
        raise InputError(f"--out {folder}: {error.strerror}") from None
    return created


def _commit(staging: Path, folder: Path, replace: bool) -> None:
    names = sorted(path.relative_to(staging).as_posix() for path in staging.rglob("*") if path.is_file())
    earlier = own_files(folder)
    if replace and (foreign := _foreign(folder, [*names, MANIFEST])):
        write_atomically(staging / MANIFEST, to_json({"format": FORMAT, "files": names}))
        kept_in = staging.rename(folder / staging.name.replace(PARTIAL, "result-"))
        raise InputError(f"{foreign} is not part of an earlier result, so this one was put in {kept_in}")
    stale = earlier - {MANIFEST} if replace else set()
    # Should this be cut short, the manifest still accounts for every file of ours that may be there.
    write_atomically(folder / MANIFEST, to_json({"format": FORMAT, "files": sorted({*names, *earlier})}))
    for name in sorted(stale, key=lambda name: name not in _SEALS):
        (folder / name).unlink(missing_ok=True)
        if PurePosixPath(name).parent.name:
            with suppress(OSError):
                (folder / name).parent.rmdir()
    for name in sorted(names, key=lambda name: name in _SEALS):
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (staging / name).replace(folder / name)
    kept = sorted({*names, *(earlier - stale)} - {MANIFEST})
    write_atomically(folder / MANIFEST, to_json({"format": FORMAT, "files": kept}))


@contextmanager
def staged_in(folder: Path, *, replace: bool = True) -> Iterator[Path]:
    """A scratch folder whose files move into a locked `folder` if all goes well; otherwise nothing is left.

    With `replace`, they take the place of an earlier result there; without it, they join it.
    """
    staging = Path(tempfile.mkdtemp(prefix=PARTIAL, dir=folder))
    try:
        yield staging
        _commit(staging, folder, replace)
    finally:
        shutil.rmtree(staging, ignore_errors=True)


@contextmanager
def staged(folder: Path, *, force: bool) -> Iterator[Path]:
    """As `staged_in`, for a folder that need not exist yet. With `force`, it may hold files already."""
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
            with staged_in(folder) as staging:
                yield staging
    finally:
        for path in created:
            with suppress(OSError):
                path.rmdir()  # Only if it is still empty.
