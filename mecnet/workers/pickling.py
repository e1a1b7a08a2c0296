"""Pickles a user's object together with the user's own code, as it is in memory.

An ordinary pickle names a class and leaves the unpickling process to import it, from a file that may have
been edited since, or may be missing there. cloudpickle copies the code, but misses a module that a method
imports only as it runs. Such modules are found here from the method's bytecode; otherwise an edit to them
would go unnoticed.
"""

import dis
import functools
import importlib
import importlib.util
import io
import pickle
import site
import sys
import sysconfig
import threading
import types
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, ForwardRef, TypeVar

import cloudpickle

PROTOCOL = 5
_CACHED = type(functools.cache(print))
_LOCKS: dict[type, bool] = {type(threading.Lock()): False, type(threading.RLock()): True}


@functools.cache
def _is_users(file: str) -> bool:
    installed = (*site.getsitepackages(), site.getusersitepackages(), sysconfig.get_path("stdlib"))
    path = Path(file)
    return not (
        {"site-packages", "dist-packages"} & {*path.parts} or any(map(path.is_relative_to, installed))
    )


def _codes(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _codes(constant)


def _imports(function: types.FunctionType) -> Iterator[str]:
    """Yields the modules that a function's `import` statements may load, each after its parent packages."""
    for code in _codes(function.__code__):
        steps = [step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG"]
        for level, members, step in zip(steps, steps[1:], steps[2:], strict=False):
            if step.opname == "IMPORT_NAME":
                with suppress(ImportError):
                    package = function.__globals__.get("__package__")
                    name = importlib.util.resolve_name("." * level.argval + step.argval, package)
                    parts = name.split(".")
                    yield from (".".join(parts[: i + 1]) for i in range(len(parts)))
                    yield from (f"{name}.{member}" for member in members.argval or ())


class _Module:
    """A stand-in for a user's module on a worker. It shares its variables with the module's functions, as a
    real module does."""

    def __init__(self, variables: dict[str, Any]) -> None:
        self.__dict__ = variables


def _new_lock(reentrant: bool) -> object:
    return threading.RLock() if reentrant else threading.Lock()


def _cached(function: Callable[..., object], options: dict[str, Any]) -> object:
    return functools.lru_cache(**options)(function)


def _type_variable(name: str) -> object:
    return TypeVar(name)


def _without_annotations(function: types.FunctionType) -> types.FunctionType:
    """Returns a copy of a function without its annotations, so that it can be pickled.

    From Python 3.14 on, annotations are evaluated when first read, and cloudpickle reads them. That fails if
    they use a name that is imported only for type checking.
    """
    bare = types.FunctionType(
        function.__code__, function.__globals__, None, function.__defaults__, function.__closure__
    )
    for name in ("__name__", "__qualname__", "__module__", "__doc__", "__kwdefaults__", "__dict__"):
        setattr(bare, name, getattr(function, name))
    return bare


class _Plain(cloudpickle.Pickler):  # type: ignore[misc]
    """cloudpickle's pickler, extended to functions under `lru_cache` that cannot be imported by name."""

    def reducer_override(self, item: Any) -> Any:
        if isinstance(item, _CACHED) and (
            "<locals>" in item.__qualname__ or hasattr(item.__wrapped__, "__self__")
        ):
            return _cached, (item.__wrapped__, item.cache_parameters())
        return super().reducer_override(item)


def dumps(item: object) -> bytes:
    """Pickles mecnet's own objects. Unlike plain pickle, it accepts local functions and bound methods wrapped
    in `lru_cache`; they are unpickled with an empty cache."""
    _Plain(pickled := io.BytesIO(), PROTOCOL).dump(item)
    return pickled.getvalue()


class Packer(cloudpickle.Pickler):  # type: ignore[misc]
    """Pickles a user's object with the code of the user's own modules, and not just their names.

    The user's modules are those that are not installed in Python's library folders, and those in the package
    of the object's class. `imported` gathers the user's modules that the code imports only as it runs.
    `whole` becomes false if some of the user's code can be pickled only by name. `copied` lists the classes,
    functions and modules that the pickle holds.
    """

    def __init__(self, subject: object) -> None:
        self._bytes = io.BytesIO()
        super().__init__(self._bytes, PROTOCOL)
        self.subject, self._home = subject, type(subject).__module__.partition(".")[0]
        self.whole = True
        self.copied: list[object] = []
        self.imported: dict[str, types.ModuleType] = {}

    def _owns(self, name: str, file: str | None) -> bool:
        package = name.partition(".")[0]
        if package == "mecnet" or not (file is None or file.endswith(".py")):
            return False
        if package == self._home and package not in sys.stdlib_module_names:
            return True
        if file is None:  # A package with no `__init__.py`, or a module that is built in.
            folders = list(getattr(sys.modules.get(name), "__path__", ()))
            return name == "__main__" or (bool(folders) and all(map(_is_users, folders)))
        return _is_users(file)

    def own_module(self, name: object) -> types.ModuleType | None:
        module = sys.modules.get(name) if isinstance(name, str) else None
        own = isinstance(module, types.ModuleType) and self._owns(str(name), vars(module).get("__file__"))
        return module if own else None

    def _follow_imports(self, function: types.FunctionType) -> None:
        for name in _imports(function):
            parent = name.rpartition(".")[0]
            if parent and parent not in self.imported:
                continue
            with suppress(Exception):  # The function may never reach that line, or may expect it to fail.
                spec = None if name in sys.modules else importlib.util.find_spec(name)
                if spec and (spec.origin is None or self._owns(name, spec.origin)):
                    importlib.import_module(name)
            if module := self.own_module(name):
                self.imported[name] = module
        by_name = any({"globals", "eval", "exec"} & {*code.co_names} for code in _codes(function.__code__))
        if by_name and (module := self.own_module(function.__module__)):
            self.imported[function.__module__] = module

    def reducer_override(self, item: Any) -> Any:
        """Returns how to rebuild `item`, or NotImplemented to leave that to pickle."""
        recipe = self._recipe(item)
        if recipe is not NotImplemented and isinstance(
            item, type | types.FunctionType | types.ModuleType | _CACHED
        ):
            self.copied.append(item)
        return recipe

    def _recipe(self, item: Any) -> Any:
        if type(item) in _LOCKS:
            return _new_lock, (_LOCKS[type(item)],)
        if isinstance(item, ForwardRef):  # It holds its class's namespace, which Python 3.15 cannot unpickle.
            return ForwardRef, (item.__forward_arg__,)
        if isinstance(item, types.ModuleType) and self.own_module(item.__name__) is item:
            shared = self.globals_ref.setdefault(id(vars(item)), {})
            shared |= {key: vars(item).get(key) for key in ("__name__", "__package__", "__file__")}
            variables = {k: v for k, v in vars(item).items() if not k.startswith("__") or k == "__getattr__"}
            return _Module, (shared,), variables
        if not isinstance(item, type | types.FunctionType | TypeVar | _CACHED):
            return NotImplemented
        module = self.own_module(item.__module__)
        if isinstance(item, TypeVar):
            return (_type_variable, (item.__name__,)) if module else NotImplemented
        if isinstance(item, _CACHED):
            if not module:
                return NotImplemented
            item.cache_clear()  # It may hold what was read from a data file that has changed since.
            return _cached, (item.__wrapped__, item.cache_parameters())
        lend = module is not None and module.__name__ not in cloudpickle.list_registry_pickle_by_value()
        if lend:
            cloudpickle.register_pickle_by_value(module)
        try:
            recipe = super().reducer_override(item)
        except Exception:
            if not isinstance(item, types.FunctionType):
                raise
            recipe = super().reducer_override(_without_annotations(item))
        finally:
            if lend:
                cloudpickle.unregister_pickle_by_value(module)
        if recipe is NotImplemented or len(recipe) < 3:
            return recipe
        if isinstance(item, types.FunctionType):
            self._follow_imports(item)
            return recipe
        # cloudpickle tags a class with a random id, and unpickling overwrites any earlier copy of the class
        # that has the same id. The id is removed to prevent that.
        return recipe[0], (*recipe[1][:-2], None, recipe[1][-1]), *recipe[2:]

    def pack(self) -> bytes:
        """Returns the pickle of a tuple: the user's object, the dict `imported` of the modules that it
        imports as it runs, and the list `copied` of its classes and functions. Call `fingerprint_logic`
        first, which finds those modules."""
        if not self.whole:
            raise pickle.PicklingError("some of its code is pickled by name")
        self.copied.clear()
        self.dump((self.subject, dict(self.imported), self.copied))
        return self._bytes.getvalue()
