"""Loads the objects named by `--policy`, `--controller` and `--protocol`. Commands run no other user code."""

import ast
import importlib
import re
import sys
import types
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from mecnet.errors import InputError, suggest
from mecnet.experiments.overriding import refuse_changes
from mecnet.experiments.recipes import Recipe, explained, is_maker, shipped
from mecnet.model.hooks import needed_method, plays

# Matches a reference such as `mine.py:Mine(limit=4)`, in two groups: all up to the class's name, and the
# arguments in brackets. A folder's name may have brackets too, but a reference never ends with a folder.
_CALL = re.compile(r"((?:.*?[:=])??[\w-]+)(\(.*\))", re.DOTALL)


def _search(folder: Path) -> None:
    """Puts a folder last on the import path, so that a user's `random.py` does not hide the real one."""
    if str(folder) not in sys.path:
        sys.path.append(str(folder))


def _run_file(path: Path) -> types.ModuleType:
    """Imports a user's file, under a module name that is not in use. The file may import others in its
    folder."""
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


def _without_call(reference: str) -> tuple[str, str]:
    """Splits `mine.py:Mine(limit=4)` into `mine.py:Mine` and `(limit=4)`. The second part is empty if there
    are no brackets."""
    match = _CALL.fullmatch(reference)
    return (match[1], match[2]) if match else (reference, "")


def _arguments(flag: str, call: str) -> tuple[list[Any], dict[str, Any]]:
    """Parses a `call` such as `(1, limit=4)`, whose arguments must be Python literals, and returns the
    positional and the keyword arguments. `flag` is the command-line option to name in an error."""
    try:
        parsed = ast.parse(f"f{call or '()'}", mode="eval").body
        if not (isinstance(parsed, ast.Call) and isinstance(parsed.func, ast.Name)):
            raise ValueError
        keywords = {word.arg: ast.literal_eval(word.value) for word in parsed.keywords if word.arg}
        if len(keywords) < len(parsed.keywords):
            raise ValueError
        return list(map(ast.literal_eval, parsed.args)), keywords
    except (SyntaxError, TypeError, ValueError):
        raise InputError(
            f"{flag}: write each argument once, as a number in SI units, quoted text or a list, "
            'as in Mine(delay=0.05, order="random")'
        ) from None


def _find(role: str, flag: str, reference: str) -> Any:
    """Returns what `file.py:Name` or `module:Name` names, or the class of a shipped protocol."""
    place, _, name = reference.rpartition(":")
    if role == "protocol" and _is_word(reference):
        return type(shipped(reference))
    if not place or not name.isidentifier():
        raise InputError(f"{flag}: write file.py:Class or module:Class")
    path = Path(place).expanduser()
    in_file = path.suffix.lower() == ".py" or len(path.parts) > 1
    if in_file and not path.is_file():
        raise InputError(f"{flag}: {place} is not a file; check the path")
    with explained(flag):
        if not in_file:
            _search(Path.cwd())
        module = _run_file(path.resolve()) if in_file else importlib.import_module(place)
    if not hasattr(module, name):
        known = [key for key, value in vars(module).items() if plays(role, value)]
        mend = suggest(name, known) if known else f"nor has it any class with {needed_method(role)}"
        raise InputError(f"{flag}: {place} has no '{name}'; {mend}")
    return getattr(module, name)


def _is_word(reference: str) -> bool:
    return reference.replace("-", "").replace("_", "").isalnum()


def _load(role: str, given: str) -> Any:
    """Loads the policy, controller or protocol that a reference such as `mine.py:Mine(limit=4)` names. An
    instance is returned as it is. A class or function is returned as a partial with the written arguments, so
    that a sweep can still add others."""
    flag, (reference, call) = f"--{role} {given}", _without_call(given)
    positional, keywords = _arguments(flag, call)
    if is_maker(role, found := _find(role, flag, reference)):
        return partial(found, *positional, **keywords)
    if call:
        raise InputError(f"{flag}: this is a ready object, which takes no arguments; name its class")
    return found


def load_object(role: str, reference: str) -> Any:
    """Returns the policy, controller or protocol that a reference such as `mine.py:Mine(limit=4)` names. If
    it names a class or a function, that is called to make the object."""
    return Recipe(role, _load(role, reference)).make({})


def load_objects(changes: Mapping[str, object], **references: str | None) -> dict[str, Any]:
    """Loads the user's objects named in `references`, such as `policy="mine.py:Mine"`, and returns them under
    the same keys. Raises `InputError` if an override in `changes` sets a scenario key that those objects
    would ignore."""
    code = {role: load_object(role, given) for role, given in references.items() if given is not None}
    for role in code:
        refuse_changes(changes, role)
    return code


def load_named(role: str, references: Sequence[str]) -> dict[str, Any]:
    """Loads several policies, controllers or protocols from references such as `file.py:Class(limit=4)`.
    Returns them in a dict, keyed by the text after the colon, or by the LABEL in `LABEL=file.py:Class`. A
    class is returned as a partial. A plain word names a built-in or shipped one, and is returned as a
    string."""
    named: dict[str, Any] = {}
    for given in references:
        bare, call = _without_call(given)
        label, equals, reference = bare.partition("=")
        if not equals or Path(bare.rpartition(":")[0]).is_file():
            label, reference = bare.rpartition(":")[2] + call, bare
        if label in named:
            raise InputError(f"--{role} {given}: two are named '{label}'; write LABEL={reference}{call}")
        built_in = _is_word(reference) and not call
        named[label] = reference if built_in else _load(role, reference + call)
    return named
