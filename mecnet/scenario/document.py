"""Reads a scenario's tables and applies overrides to them, before any validation."""

import copy
import os
import re
import tomllib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from mecnet.errors import InputError, suggest
from mecnet.files.frames import frame_file, is_frame
from mecnet.files.source import Hints, decode, read_source
from mecnet.migrations import upgrade_scenario
from mecnet.scenario.examples import bundled
from mecnet.scenario.messages import check_key
from mecnet.scenario.schema import PROCESS_KEYS, flatten

MAX_SCENARIO_BYTES = 50_000_000
MAX_NESTING = 20

_PASTED = {
    "[“”‘’]": "replace the curly quotes with straight ones",
    "\u00a0": "replace the no-break spaces with plain ones",
    "^```": "remove the lines of backticks",
}

Overrides = Mapping[str, Any] | Iterable[str]


@dataclass(frozen=True)
class Document:
    """A scenario's TOML tables, before validation. `label` is the scenario's name in messages, and the file
    paths in the tables are relative to `folder`."""

    tables: dict[str, Any]
    label: str
    folder: Path
    warnings: tuple[str, ...] = ()

    def changed(self, overrides: Mapping[str, Any]) -> "Document":
        tables = copy.deepcopy(self.tables)
        for key, value in overrides.items():
            _override(tables, key, plain(value), overrides)
        return replace(self, tables=tables)


def plain(value: Any, depth: int = 0) -> Any:
    """Copies a value from a script, and converts its numpy values, paths, ranges and DataFrames to types that
    TOML has."""
    if depth > MAX_NESTING:
        raise InputError(f"values are nested more than {MAX_NESTING} deep")
    if isinstance(value, Mapping):
        return {key: plain(item, depth + 1) for key, item in value.items() if item is not None}
    if is_frame(value):
        cells = (cell for _, column in value.items() if column.dtype == object for cell in column)
        if not any(isinstance(cell, Mapping) and "dist" in cell for cell in cells):
            return frame_file(value)
        # A file's cell cannot hold a distribution, so such a DataFrame of programs becomes a list of dicts,
        # as `[[programs]]` would give.
        return plain(value.astype(object).where(value.notna(), None).to_dict("records"), depth + 1)
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, list | tuple | range):
        return [plain(item, depth + 1) for item in value]
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def read_document(source: str | os.PathLike[str] | Mapping[str, Any], encoding: object = None) -> Document:
    """Reads a scenario's tables from a file, a bundled scenario's name or a dict. `encoding` overrides the
    file's own `files.encoding`."""
    if isinstance(source, Mapping):
        return Document(plain(source), "scenario", Path.cwd())
    label = os.fspath(source)
    path, known = Path(label).expanduser(), bundled()
    if label in known and not path.is_file():
        path = known[label]
    elif not path.suffix and len(path.parts) == 1 and not path.exists():
        raise InputError(f"'{label}' is neither a file nor a bundled scenario; {suggest(label, known)}")
    file, warnings = read_source(path), list[str]()
    # `files.encoding` is written in plain ASCII, so it can be found in the bytes before the file is decoded.
    stated = re.search(
        rb"""(?m)^[^#\n]*?\bencoding["']?[ \t]*=[ \t]*["']([\w .-]+)["']""", file.data[:MAX_SCENARIO_BYTES]
    )
    code_page = encoding if isinstance(encoding, str) else stated[1].decode() if stated else None
    text = decode(file, Hints(encoding=code_page), warnings)
    if len(text) > MAX_SCENARIO_BYTES:
        raise InputError(f"{label}: a scenario file may hold at most {MAX_SCENARIO_BYTES // 10**6} MB")
    try:
        tables = plain(tomllib.loads(text))
    except RecursionError:
        raise InputError(f"{label}: values are nested more than {MAX_NESTING} deep") from None
    except ValueError as error:
        mends = "".join(
            f"; {mend}" for signs, mend in _PASTED.items() if re.search(signs, text, re.MULTILINE)
        )
        raise InputError(f"{label}: not valid TOML: {error}{mends}") from None
    return Document(upgrade_scenario(path, tables), label, path.resolve().parent, tuple(warnings))


def _parse_value(key: str, text: str) -> Any:
    try:
        return tomllib.loads(f"value = {text}")["value"] if text else None
    except (ValueError, RecursionError) as error:
        if re.fullmatch(r"\[[^][{}]*]", text):  # A list of quantities without their quotes.
            return [_parse_value(key, item.strip()) for item in text[1:-1].split(",")]
        if text[0] in "[{":
            raise InputError(f'--set {key}: not valid TOML ({error}); quote text, as in "1 GHz"') from None
        return text


def parse_overrides(overrides: Overrides | None) -> dict[str, Any]:
    """Returns overrides as a dict by dotted key, given a mapping or `key=value` texts. An empty value or None
    means that the key is to be removed.

    A value that is a table is flattened, so that it changes only the keys that it names. The exceptions are
    that a distribution, a speed-up curve or a sweep is replaced whole.
    """
    if isinstance(overrides, Mapping):
        given = list(overrides.items())
    else:
        given = []
        for text in [overrides] if isinstance(overrides, str) else overrides or ():
            key, equals, value = (part.strip() for part in text.partition("="))
            if not key or not equals:
                raise InputError(f"--set {text}: write key=value, such as station.cpu=1GHz")
            given.append((key, _parse_value(key, value)))
    parsed: dict[str, Any] = {}
    for key, value in given:
        whole = str(key).split(".")[0] == "sweep"
        changes = {key: value} if whole else flatten({key: value}, ("dist", "contention"))
        parsed = {old: kept for old, kept in parsed.items() if old not in changes} | changes
    return {key: plain(value) if is_frame(value) else value for key, value in parsed.items()}


def _entry(items: list[Any], section: str, rest: str, key: str) -> tuple[Any, str]:
    """Finds the program or event that an override addresses. `items` are the tables of `section` ("programs"
    or "events"), and `rest` is the override's `key` after the section, such as "face.size". It returns the
    table whose name or number from 1 starts `rest`, and what follows, such as "size"."""
    named = {
        str(item.get("name", number)): item for number, item in enumerate(items, 1) if isinstance(item, dict)
    }
    # The longest match, since a name may hold dots.
    if name := max((name for name in named if rest.startswith(f"{name}.")), key=len, default=""):
        return named[name], rest[len(name) + 1 :]
    word = rest.rpartition(".")[0]
    mend = suggest(word, named) if word and named else f"write {section}.NAME.KEY"
    raise InputError(f"{key}: no such entry in {section}; {mend}")


def _override(tables: dict[str, Any], key: str, value: Any, others: Mapping[str, Any]) -> None:
    table, rest = tables, key
    section, dot, inner = key.partition(".")
    if dot and section in ("programs", "events"):
        listed = tables.get(section)
        table, rest = _entry(listed if isinstance(listed, list) else [], section, inner, key)
    if dot and section == "sweep":
        parents, last = [section], inner.strip('"')
    elif table is not tables and rest.startswith("set."):
        parents, last = ["set"], rest[4:].strip('"')
    else:
        *parents, last = rest.split(".")
    if value is None and section != "sweep":
        check_key(key, (section, last) if table is not tables and not parents else tuple(key.split(".")))
    for parent in parents:
        if value is None and parent not in table:
            return
        table = table.setdefault(parent, {})
        if not isinstance(table, dict):
            raise InputError(f"{key}: '{parent}' is not a table here; set it whole, as {parent}={{…}}")
    if value is None:
        table.pop(last, None)
    else:
        table[last] = value
    if key == "arrivals.process" and isinstance(value, str) and value in PROCESS_KEYS:
        # When the process is overridden, the `[arrivals]` keys that only other processes use are removed.
        # Keys that are overridden too are kept, so that validation refuses them.
        for stale in {name for names in PROCESS_KEYS.values() for name in names} - {*PROCESS_KEYS[value]}:
            if f"arrivals.{stale}" not in others:
                table.pop(stale, None)
