"""The methods that mecnet calls on users' objects, and the refusal of those that it never would."""

import dis
import inspect
import re
import sys
import warnings
from difflib import SequenceMatcher
from itertools import pairwise
from typing import Any

from mecnet.errors import InputError

HOOKS: dict[str, dict[str, tuple[str, ...]]] = {
    "policy": {"decide": ("task",), "outcome": ("task", "record")},
    "controller": {"review": ("station",)},
}
"""By role, each method with its arguments. The first is the one that is needed."""

_RETIRED = {
    ("policy", "observe"): "Write outcome(self, task, record) instead, and read record.edge_delay if "
    "record.status is 'edge' or 'cloud'."
}
# Words that people put around a hook's name when they guess it.
_TRIMMINGS = re.compile(r"^(on|handle|after|notify|receive|record|observe|task)_?|_?(hook|callback)$")
_ALIKE = 0.8


def _is_used(name: str, user_object: object) -> bool:
    """Whether the object's other methods use this one. `self.part.name` is another object's method."""
    members = [member for owner in type(user_object).__mro__ for member in vars(owner).items()]
    functions = [getattr(member, "fget", member) for key, member in members if key != name]
    functions += vars(user_object).values() if hasattr(user_object, "__dict__") else ()
    codes = [getattr(inspect.unwrap(one), "__code__", None) for one in functions if inspect.isroutine(one)]
    for code in codes:
        if inspect.iscode(code):
            for before, step in pairwise(dis.get_instructions(code)):
                if step.opcode in dis.hasname and step.argval == name and before.opname != "LOAD_ATTR":
                    return True
            codes += code.co_consts
    return False


def signature_of(method: Any, *, follow_wrapped: bool = False) -> inspect.Signature | None:
    """Returns None for compiled code that does not tell. Annotations may name things that do not exist."""
    try:
        if sys.version_info >= (3, 14):
            from annotationlib import Format

            return inspect.signature(
                method, follow_wrapped=follow_wrapped, annotation_format=Format.FORWARDREF
            )
        return inspect.signature(method, follow_wrapped=follow_wrapped)
    except ValueError:
        return None


def _mend(role: str, name: str, user_object: object) -> str | None:
    """What to do about a method that looks meant for a role. None if it does not look so."""
    if (role, name) in _RETIRED:
        return _RETIRED[role, name]
    bare, signature = _TRIMMINGS.sub("", name.lower()), signature_of(getattr(user_object, name))
    for hook, arguments in HOOKS[role].items():
        same_arguments = signature is not None and tuple(signature.parameters) == arguments
        alike = same_arguments or SequenceMatcher(None, bare, hook).ratio() >= _ALIKE
        if alike and getattr(user_object, hook, None) is None:
            return f"Did you mean {hook}(self, {', '.join(arguments)})?"
    return None


def _check_form(role: str, hook: str, user_object: object) -> None:
    """Refuses a hook that could not be called, or whose body a call would not run."""
    if (method := getattr(user_object, hook, None)) is None:
        return
    arguments, label = HOOKS[role][hook], f"{role}: {type(user_object).__name__}.{hook}"
    mend = f"{label} must be written as 'def {hook}(self, {', '.join(arguments)})'"
    try:
        if signature := signature_of(method):
            signature.bind(*arguments)
    except TypeError:
        raise InputError(mend) from None
    lazy = (inspect.iscoroutinefunction, inspect.isgeneratorfunction, inspect.isasyncgenfunction)
    if any(test(method) for test in lazy):
        raise InputError(f"{mend}, with no 'async' or 'yield': nothing would run its body")


def _check_unused(role: str, name: str, user_object: object) -> None:
    """Refuses a method that looks meant for this role, and warns of one that belongs to another."""
    label = f"{type(user_object).__name__}.{name}"
    other = next((other for other, hooks in HOOKS.items() if name in hooks), None)
    if not (other or (mend := _mend(role, name, user_object))) or _is_used(name, user_object):
        return
    if not other:
        raise InputError(
            f"{role}: mecnet never calls {label}. {mend} If it is only for your own use, name it _{name}"
        )
    warnings.warn(f"{label} is not called here, since the object is not passed as the {other}", stacklevel=5)


def check_hooks(policy: object | None, controller: object | None) -> None:
    """Raises `InputError` if an object lacks its main method, or has one that would be ignored in silence.

    Those are a retired hook, and a method that resembles a missing hook in its name or its arguments. One
    whose name starts with "_", or that the object's other methods use, is left alone. Another role's method
    gets only a warning, since an object that plays both roles is checked and compared in one at a time.
    """
    given = {"policy": policy, "controller": controller}
    for role, user_object in given.items():
        if user_object is None:
            continue
        needed = next(iter(HOOKS[role]))
        called = {hook for other in given if type(given[other]) is type(user_object) for hook in HOOKS[other]}
        for name in () if isinstance(user_object, type) else dir(user_object):
            member = inspect.getattr_static(user_object, name, None)
            if name[0] != "_" and name not in called and (callable(member) or type(member) is classmethod):
                _check_unused(role, name, user_object)
        if isinstance(user_object, type) or not callable(getattr(user_object, needed, None)):
            raise InputError(f"{role}: pass an object (not a class) with a method '{needed}'")
        for hook in HOOKS[role]:
            _check_form(role, hook, user_object)
