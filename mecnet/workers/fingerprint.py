"""Computes the hash under which the result of a sweep's point is stored. Whatever could change the result
changes the hash.

A user's policy, controller or protocol is hashed part by part, since nothing simpler tells whether it is
unchanged. Its pickle has different bytes in every process, and its source files may have been edited since
Python loaded them.
"""

import hashlib
import json
import pickle
import types
from collections.abc import Iterator
from typing import Any

from mecnet.checksum import CHECKSUM
from mecnet.results.summary import versions
from mecnet.scenario.model import Scenario
from mecnet.scenario.writing import stored_names, to_tables
from mecnet.workers.pickling import PROTOCOL, Packer

_ATOMS = (type(None), type(...), bool, int, float, complex, str)
# Attributes that Python adds to a class as it is used, or that record its line number. They are not hashed.
_INCIDENTAL = ("__slotnames__", "__firstlineno__", "__annotations_cache__")
_CODE_PARTS = (
    "co_code", "co_consts", "co_names", "co_varnames", "co_freevars", "co_cellvars", "co_flags",
    "co_argcount", "co_posonlyargcount", "co_kwonlyargcount", "co_exceptiontable",
)  # fmt: skip


class _Walk:
    """Hashes an object recursively, through the parts that pickling it would visit. For a part that cannot be
    pickled, only its type is hashed."""

    def __init__(self, packer: Packer) -> None:
        self._packer = packer
        self._seen: dict[int, tuple[int, object]] = {}

    def hash(self, item: Any) -> bytes:
        kind = type(item)
        if kind in _ATOMS:
            return f"{hex(item) if kind is int else ascii(item)},".encode()
        if kind in (bytes, bytearray, pickle.PickleBuffer):
            return hashlib.sha256(bytes(item)).digest()
        if kind in (set, frozenset):
            return hashlib.sha256(b"".join([b"set", *sorted(map(self.hash, item))])).digest()
        # Python may or may not merge equal tuples or code objects, so their identity must not affect the
        # hash.
        if kind not in (tuple, types.CodeType):
            if id(item) in self._seen:
                return f"@{self._seen[id(item)][0]},".encode()
            self._seen[id(item)] = len(self._seen), item
        digest = hashlib.sha256(kind.__name__.encode())
        for part in self._parts(item):
            digest.update(self.hash(part))
        return digest.digest()

    def _parts(self, item: Any) -> list[Any]:
        kind, packer = type(item), self._packer
        if kind in (tuple, list):
            return list(item)
        if kind is dict:
            # A module's shared globals hold its file's path, so they are skipped. The path is hashed only for
            # a function that reads `__file__`, among the globals which that function uses.
            shared = any(item is variables for variables in packer.globals_ref.values())
            return [] if shared else [part for pair in item.items() for part in pair]
        if kind is types.CodeType:
            return [getattr(item, part) for part in _CODE_PARTS]
        if kind.__module__.startswith("numba.") and hasattr(item, "py_func"):
            return [item.py_func, item.targetoptions]  # Its pickle holds a random id.
        try:
            recipe = packer.reducer_override(item)
            if recipe is NotImplemented and isinstance(item, type | types.FunctionType):
                return [item.__module__, item.__qualname__]
            if recipe is NotImplemented:
                reduce = packer.dispatch_table.get(kind)
                recipe = reduce(item) if reduce else item.__reduce_ex__(PROTOCOL)
        except Exception:
            if isinstance(item, type | types.FunctionType):
                raise  # If only the type of a class or function were hashed, edits to it would go unnoticed.
            return [kind]
        if isinstance(recipe, str):  # It is pickled by its name, like many a decorated function.
            module = packer.own_module(getattr(item, "__module__", None))
            packer.whole &= not module
            return [recipe, kind, getattr(item, "__dict__", None)] if module else [recipe]
        if isinstance(item, type) and len(recipe) > 2:
            members = {k: v for k, v in recipe[2][0].items() if k not in _INCIDENTAL}
            return [recipe[1], members]
        if kind is types.FunctionType:
            attributes, slots = recipe[2]
            used = sorted(slots["__globals__"].items())
            return [item.__code__, attributes, used, item.__defaults__, item.__kwdefaults__, item.__closure__]
        return [list(part) if isinstance(part, Iterator) else part for part in recipe]


def fingerprint_logic(packer: Packer) -> str:
    """Hashes a user's policy, controller or protocol: its state, its code as loaded in memory, and the
    variables that the code uses.

    Unlike a hash of its pickle, this hash is the same in every process, and does not change when the code
    moves to other lines of its file.
    """
    walk = _Walk(packer)
    parts, done = [walk.hash(packer.subject)], set[str]()
    while name := min(packer.imported.keys() - done, default=None):
        done.add(name)
        parts.append(walk.hash(packer.imported[name]))
    return hashlib.sha256(b"".join(parts)).hexdigest()


def fingerprint(scenario: Scenario, engine: str, logic: object) -> str:
    """Hashes all that determines the result of a sweep's point: the scenario, its input files, the engine and
    the software. `logic` has the hashes of the user's policy, controller and protocol."""
    tables = to_tables(scenario)
    for unused in ("record", "engine"):
        tables["run"].pop(unused, None)
    files = {stored: scenario.sources[name].sha256 for name, stored in stored_names(scenario.sources).items()}
    described = [CHECKSUM, versions(), tables, files, engine, logic]
    return hashlib.sha256(json.dumps(described, sort_keys=True).encode()).hexdigest()
