"""Folders of results: written whole or not at all, and never over files that are not ours."""

import json
import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path, PurePosixPath
from typing import Any

from mecnet.errors import InputError
from mecnet.version import FORMAT, __version__

MANIFEST = "manifest.json"
PARTIAL = ".partial-"
# Written last and removed first, so that a folder with one of these is complete.
_SEALS = ("summary.json", "sweep.json")
_USUAL = (MANIFEST, "summary.json", "details.json", "scenario.toml", "tasks.parquet", "report.html")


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


def _refuse_foreign(folder: Path, names: list[str] | tuple[str, ...], ours: set[str]) -> None:
    for name in names:
        if os.path.lexists(folder / name) and name not in ours:
            raise InputError(
                f"{folder / name} is not part of an earlier result; move it, or choose another --out"
            )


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
    _refuse_foreign(folder, [*names, MANIFEST], earlier)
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
def staged(folder: Path, *, force: bool, replace: bool = True, sweep: bool = False) -> Iterator[Path]:
    """A scratch folder whose files move into `folder` if all goes well; otherwise nothing is left.

    With `force`, the folder may hold files already; with `replace`, an earlier result there is removed.
    """
    created = make_folder(folder)
    try:
        if not force and any(not path.name.startswith(PARTIAL) for path in folder.iterdir()):
            raise InputError(
                f"--out {folder}: not empty; choose another, or add --force to replace a result there"
            )
        if replace and not sweep:
            if (folder / "sweep.json").exists() or (folder / "points").is_dir():
                raise InputError(f"--out {folder}: holds a sweep; choose another folder")
            _refuse_foreign(folder, _USUAL, own_files(folder))
        staging = Path(tempfile.mkdtemp(prefix=PARTIAL, dir=folder))
    except OSError as error:
        raise InputError(f"--out {folder}: {error.strerror}") from None
    try:
        yield staging
        _commit(staging, folder, replace)
    finally:
        shutil.rmtree(staging, ignore_errors=True)
        for path in created:
            with suppress(OSError):
                path.rmdir()  # Only if it is still empty.
