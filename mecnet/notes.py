"""Distinguishes notes from warnings. Both are kept in the same lists until a result's summary separates
them."""

from collections.abc import Iterable


class Note(str):
    """A fact about a result that asks nothing of the user. Any other remark is a warning."""

    __slots__ = ()


def warnings_in(remarks: Iterable[str]) -> list[str]:
    return [remark for remark in remarks if not isinstance(remark, Note)]


def notes_in(remarks: Iterable[str]) -> list[str]:
    """Returns the notes, as plain text."""
    return [str(remark) for remark in remarks if isinstance(remark, Note)]
