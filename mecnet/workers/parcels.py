"""Pickles a user's policy, controller or protocol for worker processes, with a hash of its code and state.
The pickle and the hash together are called a parcel."""

import hashlib
import os
import pickle
import sys
import threading
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from functools import lru_cache
from pathlib import Path
from types import GeneratorType
from typing import IO, Any

import cloudpickle
import simpy

from mecnet.errors import InputError
from mecnet.model.hooks import HOOKS
from mecnet.model.setup import Setup
from mecnet.scenario.model import Scenario
from mecnet.workers.fingerprint import fingerprint_logic
from mecnet.workers.pickling import Packer

_swapping_modules = threading.RLock()
_verified: set[str] = set()


@lru_cache(maxsize=4096)
def _file_hash(path: Path, *stamp: int) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _content_hash(path: Path) -> str:
    """Hashes a file, or the files in a folder that are not hidden."""
    if path.is_dir():
        inner = sorted(entry for entry in path.iterdir() if not entry.name.startswith((".", "__pycache__")))
        return hashlib.sha256(
            repr([(entry.name, _content_hash(entry)) for entry in inner]).encode()
        ).hexdigest()
    if not path.is_file():
        raise FileNotFoundError(0, "no such file or folder", str(path))
    status = path.stat()
    return _file_hash(path.resolve(), status.st_size, status.st_mtime_ns, status.st_ctime_ns)


def _data_files(logic: object) -> dict[str, str]:
    name, declared = type(logic).__name__, getattr(logic, "data_files", None) or ()
    _file_hash.cache_clear()
    try:
        listed = [declared] if isinstance(declared, str | os.PathLike) else declared
        paths = [os.fspath(path) for path in listed]
        return {path: _content_hash(Path(path).expanduser()) for path in sorted(paths)}
    except TypeError:
        raise InputError(
            f"{name}.data_files: must be a path or a list of paths, not {declared!r:.60}"
        ) from None
    except OSError as error:
        raise InputError(f"{name}.data_files: {error.filename}: {error.strerror}") from None


@dataclass(frozen=True)
class Parcel:
    """A user's policy, controller or protocol, pickled for workers.

    `name` is the name of the object's class, `digest` the hash of its code and state, and `files` the hash of
    each file in its `data_files`. `original` is the object itself, and is None on a worker. `code` lists the
    classes and functions in the pickle: the originals in the packing process, and their copies, in the same
    order, on a worker. If `whole` is true, the pickle holds the user's code. If not, workers import the code,
    and its hash must equal `digest`.
    """

    name: str
    digest: str
    files: dict[str, str]
    whole: bool
    pickled: bytes = field(repr=False)
    original: object = field(repr=False)
    code: list[object] = field(repr=False)

    def __reduce__(self) -> tuple[Any, ...]:
        return Parcel, tuple(vars(replace(self, original=None, code=[])).values())

    @property
    def fingerprint(self) -> list[str]:
        return [self.digest, *self.files.values()]

    @property
    def changed(self) -> bool:
        """Whether the user's object no longer has the hash that it was packed with. That reveals code that
        changes class or module variables, which all copies of the object share."""
        return fingerprint_logic(Packer(self.original)) != self.digest

    def _check_files(self) -> None:
        for name, expected in self.files.items():
            path = Path(name).expanduser()
            # A worker needs no copy of a file that the object has read already.
            if path.exists() and _content_hash(path) != expected:
                raise InputError(f"{self.name}.data_files: {name} is not as it was when the work began")

    def _unpack(self) -> tuple[object, dict[str, Any]]:
        logic, modules, self.code[:] = pickle.loads(self.pickled)
        if not self.whole and self.digest not in _verified:
            if fingerprint_logic(Packer(logic)) != self.digest:
                raise InputError(
                    f"{self.name}: a worker imports other code or variables than are in use here; "
                    "import it afresh, restart any Dask workers, or run with one job"
                )
            _verified.add(self.digest)
        return logic, modules

    @contextmanager
    def opened(self) -> Iterator[Any]:
        """Yields the user's object, unpickling it on a worker. Within the block, `sys.modules` there holds
        the pickled copies of the user's modules that the object imports.

        Its data files are checked before and after the block, in case they changed while it ran.
        """
        self._check_files()
        if self.original is not None:
            yield self.original
        else:
            logic, modules = self._unpack()
            with _in_place(modules):
                yield logic
        self._check_files()


@contextmanager
def _in_place(modules: dict[str, Any]) -> Iterator[None]:
    if not (modules := {name: module for name, module in modules.items() if name != "__main__"}):
        yield
        return
    with _swapping_modules:
        before = {name: sys.modules.get(name) for name in modules}
        sys.modules.update(modules)
        try:
            yield
        finally:
            for name, module in before.items():
                del sys.modules[name]
                if module is not None:
                    sys.modules[name] = module


def pack(logic: object) -> Parcel:
    """Pickles and hashes a user's object. Raises `InputError` if it cannot be pickled."""
    name, packer = type(logic).__name__, Packer(logic)
    files = _data_files(logic)
    try:
        digest = fingerprint_logic(packer)
        try:
            pickled, whole = packer.pack(), True
            pickle.loads(pickled)
        except Exception:  # Its module holds something unpicklable, such as an open connection.
            pickled, whole = cloudpickle.dumps((logic, {}, [])), False
    except Exception as error:
        raise InputError(
            f"{name}: it must be possible to pickle it, for workers and hashes ({error})"
        ) from None
    return Parcel(name, digest, files, whole, pickled, logic, packer.copied if whole else [])


def for_travel(scenario: Scenario) -> Scenario:
    """Returns a smaller copy of the scenario to send to a worker. It lacks the raw bytes of the input files
    and the raw tables of keys, both of which have been parsed into the scenario already."""
    return replace(scenario, sources={}, document=replace(scenario.document, tables={}))


def without_code(setup: Setup) -> Setup:
    """Returns a copy of the setup to send to a worker. It lacks the input files' raw bytes, and the user's
    policy, controller and protocol, which are pickled separately."""
    no_code: dict[str, Any] = dict.fromkeys(HOOKS)
    return replace(setup, scenario=for_travel(setup.scenario), **no_code)


@contextmanager
def opened(parcels: Mapping[str, Parcel]) -> Iterator[dict[str, Any]]:
    """Yields the user's objects from their `parcels`, unpickled if this is a worker. Both dicts are keyed by
    "policy", "controller" or "protocol"."""
    with ExitStack() as stack:
        yield {role: stack.enter_context(parcel.opened()) for role, parcel in parcels.items()}


class _Returning(cloudpickle.Pickler):  # type: ignore[misc]
    """The pickler for what a worker sends back. A user's protocol may still hold SimPy environments, events
    or generators, which cannot be pickled, so each is replaced by a short description."""

    def reducer_override(self, part: object) -> Any:
        if isinstance(part, simpy.Environment | simpy.Event | GeneratorType):
            return str, (f"<{type(part).__name__} of a replication that has ended>",)
        return super().reducer_override(part)


def send_back(item: object, file: IO[bytes], parcels: Mapping[str, Parcel]) -> None:
    """Pickles a worker's result to a file. The user's classes are written as references, so that `read_back`
    gives objects of the original classes."""
    places = {id(code): (role, i) for role, parcel in parcels.items() for i, code in enumerate(parcel.code)}

    class Pickler(_Returning):
        """Writes a reference in place of each of the user's classes and functions that were sent to the
        worker."""

        def persistent_id(self, part: object) -> tuple[str, int] | None:
            return places.get(id(part))

    (Pickler if places else _Returning)(file).dump(item)


def read_back(file: IO[bytes], parcels: Mapping[str, Parcel]) -> Iterator[Any]:
    """Yields each item that `send_back` wrote to a file."""

    class Unpickler(pickle.Unpickler):
        """Resolves the references that `send_back` wrote to the user's own classes and functions."""

        def persistent_load(self, place: tuple[str, int]) -> object:
            return parcels[place[0]].code[place[1]]

    while file.read(1):
        file.seek(-1, os.SEEK_CUR)
        yield Unpickler(file).load()
