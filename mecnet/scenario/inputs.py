"""The files that one scenario names: found beside it, read once, and remembered for its result folder."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Protocol, TypeVar

from mecnet.files.archives import gather
from mecnet.files.frames import frames_in
from mecnet.files.source import Hints, Source, read_source
from mecnet.progress import stage


class _Read(Protocol):
    """What every reader returns."""

    @property
    def warnings(self) -> Sequence[str]: ...

    @property
    def reading(self) -> str: ...


T = TypeVar("T")
R = TypeVar("R", bound=_Read)


@dataclass
class Inputs:
    """Reads a scenario's files. The points of a sweep mostly name the same ones, and may share a `cache`."""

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

    def know_frames(self, tables: object) -> None:
        """Lets the DataFrames in a scenario's tables be read by their names, as files are."""
        for file in frames_in(tables):
            self.cache[self.path(file), False] = self.cache[self.path(file), True] = file.source

    def read(self, name: str, reader: Callable[..., R], *options: object, many: bool = False) -> R:
        """Returns what `reader` makes of the named file. With `many`, the name may be a folder or a
        pattern."""
        path = self.path(name)
        if (path, many) not in self.cache:
            self.cache[path, many] = gather(path) if many else read_source(path)
        source = self.sources[name] = self.cache[path, many]
        key = (path, reader, self.hints, repr(options))
        if key not in self.cache:
            with stage(f"Reading {source.name}", once=True):
                self.cache[key] = reader(source, self.hints, *options)
        result: R = self.cache[key]
        self.warnings += result.warnings
        self.readings += filter(None, [result.reading])
        return result

    def derived(self, origin: object, choice: object, make: Callable[[], T]) -> T:
        """Returns `make()`, a value that follows from a large file's `origin` and from `choice`.

        The last value is kept, since a sweep's next point mostly needs the same.
        """
        key = ("derived", id(origin))
        if key not in self.cache or self.cache[key][1] != choice:
            self.cache[key] = origin, choice, make()  # Holding the origin keeps its id its own.
        result: T = self.cache[key][2]
        return result
