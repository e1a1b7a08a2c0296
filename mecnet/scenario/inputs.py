"""The files that one scenario names: found beside it, read once, and remembered for its result folder."""

from collections.abc import Callable
from dataclasses import dataclass, field
from inspect import signature
from pathlib import Path
from typing import Any, TypeVar

from mecnet.files.archives import gather
from mecnet.files.source import Hints, Source, read_source

T = TypeVar("T")


@dataclass
class Inputs:
    """`cache` may be shared by the points of a sweep, which mostly name the same files."""

    folder: Path
    hints: Hints
    cache: dict[object, Any] = field(default_factory=dict)
    sources: dict[str, Source] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    readings: list[str] = field(default_factory=list)

    def path(self, name: str) -> Path:
        """Where the named file is."""
        path = self.folder / Path(name).expanduser()
        if "\\" in name and not path.exists():
            return self.folder / name.replace("\\", "/")  # A scenario written on Windows.
        return path

    def read(self, name: str, reader: Callable[..., T], *options: object, many: bool = False) -> T:
        """What `reader` makes of the named file or, if it takes `many`, of a folder or pattern.

        Its warnings are those of its result, or what it adds to a list that it takes as `warnings`.
        """
        path = self.path(name)
        if (path, many) not in self.cache:
            self.cache[path, many] = gather(path) if many else read_source(path)
        source = self.sources[name] = self.cache[path, many]
        key = (path, reader, self.hints, repr(options))
        if key not in self.cache:
            told: dict[str, list[str]] = (
                {"warnings": []} if "warnings" in signature(reader).parameters else {}
            )
            made = reader(source, self.hints, *options, **told)
            self.cache[key] = made, told.get("warnings", getattr(made, "warnings", ()))
        result: T = self.cache[key][0]
        self.warnings += self.cache[key][1]
        self.readings += filter(None, [getattr(result, "reading", "")])
        return result

    def derived(self, origin: object, choice: object, make: Callable[[], T]) -> T:
        """What `make` gives, shared by consecutive points of a sweep that make it alike from a large file."""
        key = ("derived", id(origin))
        if key not in self.cache or self.cache[key][1] != choice:
            self.cache[key] = origin, choice, make()  # Holding the origin keeps its id its own.
        result: T = self.cache[key][2]
        return result
