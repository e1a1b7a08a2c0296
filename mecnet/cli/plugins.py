"""`--policy` and `--controller`: the only way that a command runs a user's code."""

import importlib
import sys
import traceback
import types
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from mecnet.errors import InputError, suggest
from mecnet.model.hooks import needed_method, plays


@contextmanager
def _explained(flag: str) -> Iterator[None]:
    """Turns whatever the user's code raises into a message with the line that raised it."""
    try:
        yield
    except (Exception, SystemExit) as error:
        if isinstance(error, SystemExit) and isinstance(error.code, int) and error.code > 128:
            raise  # The command was told to stop.
        frames = traceback.extract_tb(error.__traceback__)
        skipped = ("<", str(Path(__file__).parent.parent), str(Path(importlib.__file__).parent))
        places = [f"{f.filename}, line {f.lineno}" for f in frames if not f.filename.startswith(skipped)]
        where = f" (in {places[-1]})" if places else ""
        raise InputError(f"{flag}: {type(error).__name__}: {error}{where}") from None


def _search(folder: Path) -> None:
    """Puts a folder last on the import path, so that a user's `random.py` does not hide the real one."""
    if str(folder) not in sys.path:
        sys.path.append(str(folder))


def _run_file(path: Path) -> types.ModuleType:
    """Imports a user's file, under a name that hides no module in use. It may import its neighbours."""
    name = path.stem.replace(".", "_")
    while name in sys.modules or name in sys.stdlib_module_names:
        if getattr(sys.modules.get(name), "__file__", None) == str(path):
            return sys.modules[name]
        name += "_"
    _search(path.parent)
    module = sys.modules[name] = types.ModuleType(name)
    module.__file__ = str(path)
    try:
        exec(compile(path.read_bytes(), path, "exec"), vars(module))
    except BaseException:
        del sys.modules[name]
        raise
    return module


def load_object(role: str, reference: str) -> Any:
    """What `file.py:Name` or `module:Name` names: an object, or a class or function that makes one."""
    flag, (place, _, name) = f"--{role} {reference}", reference.rpartition(":")
    if not place or not name.isidentifier():
        raise InputError(f"{flag}: write file.py:Class or module:Class")
    path = Path(place).expanduser()
    in_file = path.suffix.lower() == ".py" or len(path.parts) > 1
    if in_file and not path.is_file():
        raise InputError(f"{flag}: {place} is not a file; check the path")
    with _explained(flag):
        if not in_file:
            _search(Path.cwd())
        module = _run_file(path.resolve()) if in_file else importlib.import_module(place)
    if not hasattr(module, name):
        known = [key for key, value in vars(module).items() if plays(role, value)]
        mend = suggest(name, known) if known else f"nor has it any class with {needed_method(role)}"
        raise InputError(f"{flag}: {place} has no '{name}'; {mend}")
    code = getattr(module, name)
    if isinstance(code, type) or (callable(code) and not plays(role, code)):
        with _explained(f"{flag}: calling {name}() with no arguments"):
            code = code()
    return code


def load_named(role: str, references: Sequence[str]) -> dict[str, Any]:
    """Loads objects by name, or by the LABEL in `LABEL=file.py:Class`. A plain word names a built-in one."""
    named: dict[str, Any] = {}
    for given in references:
        label, equals, reference = given.partition("=")
        if not equals or Path(given.rpartition(":")[0]).is_file():
            label, reference = given.rpartition(":")[2], given
        if label in named:
            raise InputError(f"--{role} {given}: two are named '{label}'; write LABEL={reference}")
        built_in = reference.replace("-", "").isalnum()
        named[label] = reference if built_in else load_object(role, reference)
    return named
