"""The files that one scenario names: found beside it, read once, and remembered for its result folder."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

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

    def read(self, name: str, reader: Callable[..., T], *options: object) -> T:
        """What `reader` makes of the named file."""
        path = self.folder / Path(name).expanduser()
        if "\\" in name and not path.exists():
            path = self.folder / name.replace("\\", "/")  # A scenario written on Windows.
        if path not in self.cache:
            self.cache[path] = read_source(path)
        self.sources[name] = self.cache[path]
        key = (path, reader, self.hints, repr(options))
        if key not in self.cache:
            self.cache[key] = reader(self.cache[path], self.hints, *options)
        result: T = self.cache[key]
        self.warnings += getattr(result, "warnings", ())
        return result
