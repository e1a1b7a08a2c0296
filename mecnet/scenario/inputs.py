"""Finds a scenario's input files relative to its folder, reads each once, and keeps its bytes so that they
can be stored with the result."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Protocol, TypeVar

from mecnet.files.archives import gather
from mecnet.files.frames import frames_in
from mecnet.files.source import Hints, Source, read_source
from mecnet.progress import stage


class _Read(Protocol):
    """What the result of every file reader has: its warnings, and a line that says what was read."""

    @property
    def warnings(self) -> Sequence[str]: ...

    @property
    def reading(self) -> str: ...


T = TypeVar("T")
R = TypeVar("R", bound=_Read)


@dataclass
class Inputs:
    """Reads a scenario's input files, and collects their bytes (`sources`), their `warnings`, and the lines
    that say what was read (`readings`). The points of a sweep mostly name the same files, so they may share
    one `cache`."""

    folder: Path
    hints: Hints
    cache: dict[object, Any] = field(default_factory=dict)
    sources: dict[str, Source] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    readings: list[str] = field(default_factory=list)

    def path(self, name: str) -> Path:
        """Returns the path of a file that the scenario names, which is relative to the scenario's folder."""
        path = self.folder / Path(name).expanduser()
        if "\\" in name and not path.exists():
            return self.folder / name.replace("\\", "/")  # A scenario written on Windows.
        return path

    def know_frames(self, tables: object) -> None:
        """Registers the DataFrames in a scenario's tables, so that `read` finds them by name like files."""
        for file in frames_in(tables):
            self.cache[self.path(file), False] = self.cache[self.path(file), True] = file.source

    def read(self, name: str, reader: Callable[..., R], *options: object, many: bool = False) -> R:
        """Parses the file `name` with `reader(source, hints, *options)`, and returns the result, which is
        cached. With `many`, the name may be a folder or a glob pattern."""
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
        """Returns `make()`, a costly value that depends only on the parsed file `origin` and on a parameter,
        `choice`.

        The latest value is cached for each origin, since a sweep's next point usually needs the same one.
        """
        key = ("derived", id(origin))
        if key not in self.cache or self.cache[key][1] != choice:
            # The entry refers to `origin`, so that Python cannot reuse its id for another object.
            self.cache[key] = origin, choice, make()
        result: T = self.cache[key][2]
        return result
