"""Reads a column of text as names, such as those of programs or devices."""

import re
import unicodedata
from collections.abc import Sequence

import numpy as np

from mecnet.arrays import Ints
from mecnet.files.tables.grid import distinct
from mecnet.files.tables.table import FILL_IN, NO_NAME, TextTable, as_typed


def read_names(table: TextTable, name: str, *, optional: bool = False) -> tuple[list[str], Ints]:
    """Returns a column's distinct names in order of first appearance, and each row's index among them. A
    missing name is ""."""
    texts, which = distinct(table.columns[name].cells)
    cleaned = [clean_name(text) for text in texts]
    # pandas writes whole numbers as 7.0 if their column has had a missing value.
    if all(re.fullmatch(r"(-?\d+(\.0)?)?", text) for text in cleaned):
        cleaned = [text.removesuffix(".0") for text in cleaned]
    codes = {text: code for code, text in enumerate(dict.fromkeys(cleaned))}
    which = np.array([codes[text] for text in cleaned], dtype=np.int64)[which]
    if "" in codes and not optional:
        table.reject_rows(which == codes[""], name, f"the name is missing; {FILL_IN}")
    return list(codes), which


def name_of_each(table: TextTable, name: str, *, optional: bool = False) -> list[str]:
    if name not in table:
        return [""] * len(table)
    names, which = read_names(table, name, optional=optional)
    return [names[code] for code in which.tolist()]


def unique_names(table: TextTable, name: str, mend: str) -> list[str]:
    names, which = read_names(table, name)
    # Names are numbered in order of first appearance, so the first row whose name's number differs from its
    # own index is the first repeat.
    if (repeats := np.flatnonzero(which != np.arange(len(table)))).size:
        first = which[repeats[0]]
        table.refuse(
            (which == first) & (np.arange(len(table)) > first),
            name,
            f"{{}} is also in {table.row(first)}; {mend}",
        )
    return names


def read_groups(table: TextTable, name: str) -> tuple[list[str], Ints]:
    """Reads a column in which names may repeat, such as each task's device. It returns the distinct names in
    order of first appearance, and each row's index among them. It warns if two names differ only in case or
    punctuation."""
    names, which = read_names(table, name)
    seen: dict[str, str] = {}
    for text in names:
        spelling = unicodedata.normalize("NFKC", text).casefold().rstrip(".,;").replace("_", " ")
        if (other := seen.setdefault(spelling, text)) != text:
            table.warnings.append(
                f"{table.name}: '{other}' and '{text}' count as two names; spell them alike if they are one"
            )
            break
    return names, which


def natural(name: str) -> tuple[list[str | tuple[int, str]], str]:
    """A sort key that puts d2 before d10."""
    parts = re.split(r"([0-9]+)", name.casefold())
    return [(len(p.lstrip("0")), p.lstrip("0")) if i % 2 else p for i, p in enumerate(parts)], name


def reorder(names: Sequence[str], which: Ints, order: Sequence[int]) -> tuple[tuple[str, ...], Ints]:
    """Reorders `names` so that name `order[i]` comes i-th. `which` has each row's index into `names`. It
    returns the reordered names, and each row's index into them."""
    return tuple(names[code] for code in order), np.argsort(order)[which]


def in_natural_order(names: Sequence[str], which: Ints) -> tuple[tuple[str, ...], Ints]:
    return reorder(names, which, sorted(range(len(names)), key=lambda code: natural(names[code])))


def clean_name(text: str) -> str:
    if text in NO_NAME:
        return ""
    # Colour codes and control characters would end up in terminals and file names.
    text = re.sub(r"\x1b\[[\d;]*m|[\0-\x08\x0e-\x1f\x7f-\x9f\u200b\ufeff]", "", as_typed(text))
    return " ".join(unicodedata.normalize("NFC", text).split())
