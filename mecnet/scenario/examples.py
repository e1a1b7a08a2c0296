"""Finds and describes the example scenarios that are bundled with mecnet."""

import json
from pathlib import Path

from mecnet.errors import InputError, suggest

DEFAULT = "cell"


def bundled() -> dict[str, Path]:
    """Returns the path of each bundled scenario, by name."""
    package = Path(__file__).resolve().parent.parent
    # The folder is inside the package in an installed wheel, and beside the package in a source checkout.
    folder = package / "topologies" if (package / "topologies").is_dir() else package.parent / "topologies"
    return {path.stem: path for path in sorted(folder.glob("*.toml"), key=lambda path: path.stem)}


def example(name: str) -> Path:
    if name not in (known := bundled()):
        raise InputError(f"no bundled scenario is named '{name}'; {suggest(name, known)}")
    return known[name]


def describe(path: Path) -> str:
    """Returns the description in a bundled scenario's first line."""
    return path.read_text(encoding="utf-8").partition("\n")[0].lstrip("# ")


def portable_text(path: Path) -> str:
    """Returns a bundled scenario's text with full paths to its input files, so that a copy runs from
    anywhere."""
    text = path.read_text(encoding="utf-8")
    for file in path.parent.iterdir():
        text = text.replace(f'"{file.name}"', json.dumps(file.as_posix(), ensure_ascii=False))
    return text
