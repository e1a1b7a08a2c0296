"""Draws related columns of one file together, a whole row at a time, so that their correlation is kept."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from functools import reduce
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mecnet.files.samples import Sampled
from mecnet.scenario import limits
from mecnet.scenario.distributions import Samples
from mecnet.scenario.inputs import Inputs
from mecnet.scenario.schema import Section, Settings

DEVICE = ("devices.cpu", "radio.power", "radio.distance", "radio.offset")
LINK = ("radio.rate", "downlink.rate")


class _Use(NamedTuple):
    """A scenario key whose values are sampled from a file's `column`. `table` is the name of the scenario
    table that has the key, or for a program's key the program's index. `name` is the full dotted key."""

    table: str | int
    key: str
    name: str
    samples: Samples
    column: Sampled

    @property
    def subject(self) -> object:
        """What the key describes, such as one program, a device or a link. Only keys with the same subject
        are drawn from the same row."""
        if isinstance(self.table, int):
            return self.table
        return next((keys for keys in (DEVICE, LINK) if self.name in keys), self.name)


def _uses(settings: Settings) -> Iterator[_Use]:
    tables: list[tuple[str | int, str, Section]] = [
        *((name, name, table) for name, table in settings if isinstance(table, Section)),
        *((j, f"programs.{program.name}", program) for j, program in enumerate(settings.programs)),
    ]
    for table, prefix, section in tables:
        for key, value in section:
            if isinstance(value, Samples) and value.origin:
                yield _Use(table, key, f"{prefix}.{key}", value, value.origin)


def _names(uses: list[_Use]) -> str:
    return limits.some([use.name for use in uses])


def _together(uses: list[_Use], warnings: list[str]) -> list[Samples]:
    """Returns new `Samples` for each of the keys in `uses`, so that their columns are drawn a whole row at a
    time. Only rows that have all the columns are kept, and they are sorted by value, so the file's order does
    not matter.

    If the columns cannot be drawn together, it adds a warning and returns an empty list.
    """
    table, apart = uses[0].column.table, "so they are drawn independently"
    if len({use.column.header for use in uses}) == 1:
        warnings.append(
            f"{table}: {_names(uses)} name the same column, {apart}; repeat it under another header to make "
            "them equal."
        )
        return []
    rows = reduce(np.intersect1d, (use.column.rows for use in uses))
    if not len(rows):
        warnings.append(f"{table}: no row has all of {_names(uses)}, {apart}.")
        return []
    if partial := len(reduce(np.union1d, (use.column.rows for use in uses))) - len(rows):
        warnings.append(
            f"{table}: {_names(uses)} are drawn from whole rows, so the {partial:,} that have only some of "
            "them are skipped; put unrelated columns in separate files."
        )
    columns = np.array([use.column.values[np.isin(use.column.rows, rows)] for use in uses])
    # All the keys get the same spelling of the file's path, so that the scenario stored with a result still
    # names one file for them, and draws its columns together.
    return [
        replace(use.samples, values=column, by_row=column, file=uses[0].samples.file)
        for use, column in zip(uses, columns[:, np.lexsort(columns[::-1])], strict=True)
    ]


def with_whole_rows(settings: Settings, inputs: Inputs) -> Settings:
    """Returns the settings with related columns of each file set to be drawn from the same row. Columns are
    related if they describe the same program, a device, or the rates of the uplink and downlink. Where that
    is not possible, it adds a warning to `inputs`."""
    files: dict[tuple[Path, str], dict[object, list[_Use]]] = defaultdict(lambda: defaultdict(list))
    for use in _uses(settings):
        files[inputs.path(str(use.samples.file)).resolve(), use.column.table][use.subject].append(use)
    changes: dict[str | int, dict[str, Samples]] = defaultdict(dict)
    for subjects in files.values():
        for uses in (uses for uses in subjects.values() if len(uses) > 1):
            for use, samples in zip(uses, _together(uses, inputs.warnings), strict=False):
                changes[use.table][use.key] = samples
        # A task has only one program, so it is no loss if different programs' columns are drawn
        # independently.
        if len(subjects) > 1 and not all(isinstance(subject, int) for subject in subjects):
            firsts = sorted(
                (uses[0] for uses in subjects.values()), key=lambda use: isinstance(use.table, int)
            )
            inputs.warnings.append(
                f"{firsts[0].column.table}: {_names(firsts)} are drawn independently, not from one row. Rows "
                "stay whole only among a program's sizes, a device's traits, or the two links' rates; a "
                "trace can tie tasks to devices and upload times."
            )
    if not changes:
        return settings
    update: dict[str, Any] = {
        name: getattr(settings, name).model_copy(update=paired)
        for name, paired in changes.items()
        if isinstance(name, str)
    }
    programs = tuple(row.model_copy(update=changes.get(j)) for j, row in enumerate(settings.programs))
    return settings.model_copy(update=update | {"programs": programs})
