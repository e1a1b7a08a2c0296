"""A scenario's name, which a comment keeps in a result's `scenario.toml`."""

import re
from contextlib import suppress
from pathlib import Path

from mecnet.scenario.document import Document

_COMMENT = "# Scenario: "


def stored_name(folder: Path) -> str | None:
    """Returns the name of the scenario in a result's folder. An earlier version stored none."""
    with suppress(OSError), (folder / "scenario.toml").open(encoding="utf-8", errors="replace") as file:
        if named := re.search(f"^{_COMMENT}(.+)", file.read(10_000), re.MULTILINE):
            return named[1]
    return None


def name_comment(document: Document) -> str:
    """Returns the comment that names a scenario after its file, or nothing for one that has no file."""
    if document.label == "scenario":
        return ""
    file = Path(document.label)
    name = (
        (stored_name(document.folder) or document.folder.name) if file.name == "scenario.toml" else file.stem
    )
    return _COMMENT + "".join(c if c.isprintable() else " " for c in name) + "\n"
