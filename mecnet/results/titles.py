"""Writes and reads the comment in a result's `scenario.toml` that keeps the scenario's name."""

import re
from contextlib import suppress
from pathlib import Path

from mecnet.scenario.document import Document

_COMMENT = "# Scenario: "


def stored_name(folder: Path) -> str | None:
    """Returns the name of the scenario in a result's folder, or None if none was stored, as by earlier
    versions of mecnet."""
    with suppress(OSError), (folder / "scenario.toml").open(encoding="utf-8", errors="replace") as file:
        if named := re.search(f"^{_COMMENT}(.+)", file.read(10_000), re.MULTILINE):
            return named[1]
    return None


def name_comment(document: Document) -> str:
    """Returns the line "# Scenario: NAME" for a result's `scenario.toml`, or "" if the scenario came from no
    file. NAME is the stem of the scenario's file. For a file called `scenario.toml`, it is the name stored
    there, or else the name of its folder."""
    if document.label == "scenario":
        return ""
    file = Path(document.label)
    name = (
        (stored_name(document.folder) or document.folder.name) if file.name == "scenario.toml" else file.stem
    )
    return _COMMENT + "".join(c if c.isprintable() else " " for c in name) + "\n"
