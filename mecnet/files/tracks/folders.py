"""Reads position logs from a folder or an archive, which usually has one file for each device."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import compress
from pathlib import Path, PurePosixPath

import numpy as np

from mecnet.arrays import Ints
from mecnet.errors import InputError
from mecnet.files import limits
from mecnet.files.clock import stray_times
from mecnet.files.encoding import to_text
from mecnet.files.positions import Area, OutsideError, Positions
from mecnet.files.source import Hints, Source, unpack
from mecnet.files.tables.headers import Columns
from mecnet.files.tables.names import clean_name
from mecnet.files.tables.reading import is_binary
from mecnet.files.tracks.fixes import Fixes
from mecnet.files.tracks.logs import read_log, stem, with_header
from mecnet.progress import tracked

_NOT_A_LOG = re.compile(r"(?i)(^|/)(_|(readme|licen[cs]e|copying|labels)\b)[^/]*$|\.(pdf|md|html?|docx?|py)$")
_FIRST_DATA = re.compile(r'(?m)^(?:[^#\n]*?[,;\t |":])??[-+]?\d')
# Logs with the same header are parsed as one table, in batches of about this many bytes.
_BATCH = 2**23
_WARNINGS = 5

Bodies = Sequence[tuple[str, bytes]]
"""Pairs of a file's path and its data rows, without the header or other lines above them."""


def _owners(archive: str, paths: Sequence[str]) -> dict[str, str]:
    """Returns the name of the device that each log belongs to, by the log's path. That name is the file's
    name without suffixes, or its path if file names repeat, or in the GeoLife data set the user's folder."""
    stems = Counter(stem(PurePosixPath(path).name) for path in paths)
    owners = {}
    for path in paths:
        folders, name = [stem(archive), *PurePosixPath(path).parts[:-1]], PurePosixPath(path).name
        if folders[-1] == "Trajectory":
            owners[path] = clean_name(folders[-2:][0]) or "1"
        else:
            owners[path] = stem(name if stems[stem(name)] == 1 else path)
    return owners


@dataclass
class _Reader:
    """Reads the position logs of one folder or archive. Logs that have the same header are parsed as one
    table, since parsing each table has an overhead of milliseconds. `owners` has each log's device, by
    path."""

    name: str
    hints: Hints
    columns: Columns
    area: Area | None
    owners: dict[str, str]

    def read(self, top: bytes, bodies: Bodies, *, numbered: bool = False) -> Iterator[Fixes]:
        """Yields the fixes of several log files that have the same header, `top`. For speed, their `bodies`
        are joined and parsed as one table.

        If that gives an error, or a warning that names a row, the files are split in half and read again,
        until the message can name the right file. They are also split if their id column only numbers each
        file's rows (`numbered`), since equal numbers in different files would be taken for one device.
        """
        alone = len(bodies) == 1
        source = Source(Path(bodies[0][0] if alone else self.name), b"".join([top, *(b for _, b in bodies)]))
        try:
            fixes = read_log(source, self.hints, self.columns, self.area)
        except OutsideError:
            return
        except InputError as error:
            if alone:
                raise InputError(f"{self.name}, in {bodies[0][0]!r:.80}: {error}") from None
        else:
            assert fixes.rows is not None
            ends = top.count(b"\n") + np.cumsum([body.count(b"\n") for _, body in bodies[:-1]])
            files, file = np.unique(np.searchsorted(ends, fixes.rows), return_inverse=True)
            numbered = numbered or _numbers_rows(fixes, file)
            if alone or not (numbered or any(re.search(r"\b(row|line) \d", w) for w in fixes.warnings)):
                if numbered and len(fixes.names) == len(fixes.time):
                    fixes.warnings.append(f"{self.name}: its logs number their rows, so each log is a device")
                elif fixes.attributed:
                    yield fixes
                    return
                yield replace(fixes, names=[self.owners[bodies[i][0]] for i in files], device=file)
                return
        half = len(bodies) // 2
        yield from self.read(top, bodies[:half], numbered=numbered)
        yield from self.read(top, bodies[half:], numbered=numbered)


def _numbers_rows(fixes: Fixes, file: Ints) -> bool:
    """Whether the column that seems to name devices only numbers the rows, starting again in each file.
    `file` has the index of the file that each fix came from."""
    if not (fixes.vague and file[-1] and len(fixes.names) > 2 and all(map(str.isdecimal, fixes.names))):
        return False
    within, count = np.diff(file) == 0, np.array([float(name) for name in fixes.names])[fixes.device]
    return bool(
        within.any() and (np.diff(count)[within] > 0).all() and (np.diff(fixes.time)[within] > 0).mean() > 0.9
    )


def _batches(
    name: str, files: dict[str, bytes], hints: Hints, warnings: list[str]
) -> Iterator[tuple[bytes, Bodies]]:
    """Groups log files that have the same header into batches, each of which can be parsed as one table. For
    each batch it yields the header, and each file's path and rows of data. It empties `files` as it goes.
    Files with no rows of data are left out."""
    waiting: dict[bytes, list[tuple[str, bytes]]] = defaultdict(list)
    sizes, total, limit = Counter[bytes](), 0, limits.unpacked_limit(sum(map(len, files.values())))
    for path in tracked(list(files), "Reading logs"):
        data = unpack(Source(Path(path), files.pop(path)))
        limits.check(name, total := total + len(data), limit, "bytes unpacked")
        if is_binary(data):
            yield b"", [(path, data)]
            continue
        content = with_header(to_text(f"{name}, in {path!r:.80},", data, hints.encoding, warnings))
        if first := _FIRST_DATA.search(content):
            top, body = content[: first.start()].encode(), content[first.start() :].rstrip("\n").encode()
            waiting[top].append((path, body + b"\n"))
            sizes[top] += len(body)
            if sizes[top] > _BATCH:
                del sizes[top]
                yield top, waiting.pop(top)
        elif content.strip().count("\n"):
            yield b"", [(path, data)]
    yield from waiting.items()


def _merge(name: str, parts: Sequence[Fixes], warnings: list[str]) -> Fixes:
    first = parts[0]
    for part in parts:
        if part.positions.geographic != first.positions.geographic or not part.clock.compares_with(
            first.clock
        ):
            raise InputError(
                f"{name}: '{first.names[0]}' and '{part.names[0]}' differ in their kind of times or "
                "coordinates; write all logs alike"
            )
    if len({part.clock.kind for part in parts}) > 1:
        warnings.append(f"{name}: some logs have no time zone, and are taken to be in UTC")
    codes = {label: code for code, label in enumerate(dict.fromkeys(n for part in parts for n in part.names))}
    zero = min(part.clock.zero for part in parts)
    return Fixes(
        name=name,
        names=list(codes),
        device=np.concatenate([np.array([codes[n] for n in part.names])[part.device] for part in parts]),
        time=np.concatenate([part.time + (part.clock.zero - zero) for part in parts]),
        positions=Positions(np.concatenate([p.positions.points for p in parts]), first.positions.geographic),
        clock=replace(first.clock, zero=zero),
        steps=first.steps if len(parts) == 1 else None,
        units=" or ".join(list(dict.fromkeys(part.units for part in parts))[:3]),
        published=all(part.published for part in parts),
        warnings=warnings,
    )


def read_logs(name: str, files: dict[str, bytes], hints: Hints, columns: Columns, area: Area | None) -> Fixes:
    others = [path for path in files if _NOT_A_LOG.search(path)]
    files = {path: files.pop(path) for path in list(files) if not _NOT_A_LOG.search(path)}
    reader, parts, count = _Reader(name, hints, columns, area, _owners(name, list(files))), [], 0
    warnings: list[str] = []
    for top, bodies in _batches(name, files, hints, warnings):
        for part in reader.read(top, bodies):
            limits.check(name, count := count + len(part.time), limits.ROWS, "rows")
            parts.append(replace(part, rows=None))
    if not parts:
        raise InputError(f"{name} has no logs with rows{' in network.area' if area else ''}; check the path")
    while (strays := stray_times(np.array([part.clock.zero for part in parts]))).any():
        fault = (
            f"{name}: the times of '{parts[strays.argmax()].names[0]}' are a decade or more from the others"
        )
        if hints.incomplete != "skip":
            raise InputError(f'{fault}; remove its log, or set files.incomplete = "skip"')
        warnings.append(f"{fault}, so {strays.sum():,} log(s) are skipped")
        parts = list(compress(parts, ~strays))
    told = list(dict.fromkeys([*warnings, *(w for part in parts for w in part.warnings)]))
    warnings = told[:_WARNINGS]
    if len(told) > _WARNINGS:
        warnings.append(f"{name}: its files give {len(told) - _WARNINGS:,} more warnings")
    if others:
        warnings.append(f"{name}: {len(others):,} file(s) are not taken for logs, such as {others[0]!r:.80}")
    return _merge(name, parts, warnings)
