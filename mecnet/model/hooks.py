"""The hooks (methods) that mecnet calls on a user's policy, controller or protocol, and the checks that
refuse misnamed or malformed ones."""

import dis
import inspect
import re
import sys
import warnings
from collections.abc import Iterator, Mapping
from difflib import SequenceMatcher
from itertools import pairwise
from typing import Any

from mecnet.errors import InputError

HOOKS: dict[str, dict[str, tuple[str, ...]]] = {
    "policy": {"decide": ("task",), "outcome": ("task", "record")},
    "controller": {"review": ("station",)},
    "protocol": {
        "task": ("task",),
        "device": ("device",),
        "station": ("station",),
        "share_cpu": ("jobs", "cpu"),
        "share_uplink": ("jobs", "band"),
    },
}
"""For each role that a user's object can play, the hooks that mecnet calls and their arguments' names."""

NEEDED = {"policy": ("decide",), "controller": ("review",), "protocol": tuple(HOOKS["protocol"])}
"""For each role, the hooks of which a user's object must have at least one."""

OwnCode = Mapping[str, Any]
"""A user's objects, keyed by "policy", "controller" or "protocol". A role with no object has no entry."""

# The hooks that are SimPy processes, and so must be generators.
_PROCESSES = ("task", "device", "station")

# For each role and hook that mecnet no longer calls, the advice that the error message gives.
_RETIRED = {
    ("policy", "observe"): "Write outcome(self, task, record) instead, and read record.edge_delay if "
    "record.status is 'edge' or 'cloud'."
}
# Words that people put around a hook's name when they guess it.
_TRIMMINGS = re.compile(
    r"^(on|handle|after|notify|receive|record|observe|task|run)_?|_?(hook|callback|process|proc|loop)$"
)
# A method's name counts as a misspelt hook if difflib's similarity ratio is at least this.
_ALIKE = 0.8


def _is_used(name: str, user_object: object) -> bool:
    """Whether the object's other methods refer to its method `name`. `self.part.name` does not count, since
    that belongs to another object."""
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
    """Returns a callable's signature without evaluating its annotations, or None if it has no signature."""
    try:
        if sys.version_info >= (3, 14):
            from annotationlib import Format

            return inspect.signature(
                method, follow_wrapped=follow_wrapped, annotation_format=Format.FORWARDREF
            )
        return inspect.signature(method, follow_wrapped=follow_wrapped)
    except ValueError:
        return None


def plays(role: str, user_object: object) -> bool:
    """Whether a user's object or class has a method that lets it act in this role (policy, controller or
    protocol), such as `decide` for a policy."""
    return any(callable(getattr(user_object, hook, None)) for hook in NEEDED[role])


def needed_method(role: str) -> str:
    """Returns the words for the methods that a user's policy, controller or protocol (the `role`) must have,
    such as "a method 'decide'", for an error message."""
    *others, last = map(repr, NEEDED[role])
    return f"a method {', '.join(others)} or {last}" if others else f"a method {last}"


def _line_of(code: Any) -> str:
    """Returns " (file, line n)" for the definition of a function or a class, or "" if Python cannot tell."""
    if compiled := getattr(inspect.unwrap(code), "__code__", None):
        return f" ({compiled.co_filename}, line {compiled.co_firstlineno})"
    try:
        return f" ({inspect.getfile(code)}, line {inspect.getsourcelines(code)[1]})"
    except (OSError, TypeError):
        return ""


def _meant_for(role: str, name: str, method: Any) -> Iterator[str]:
    """Yields the hooks (methods that mecnet calls) that a user's method may have been meant as: first those
    with a similar name, then those with the same arguments."""
    spellings, signature = (name.lower(), _TRIMMINGS.sub("", name.lower())), signature_of(method)
    likeness = {
        hook: max(SequenceMatcher(None, spelling, hook).ratio() for spelling in spellings)
        for hook in HOOKS[role]
    }
    yield from sorted((hook for hook in likeness if likeness[hook] >= _ALIKE), key=lambda h: -likeness[h])
    for hook, arguments in HOOKS[role].items():
        # Ordinary helper methods often take just a task or a station, so only a generator counts as a
        # misnamed process.
        same_kind = hook not in _PROCESSES or inspect.isgeneratorfunction(method)
        if signature and tuple(signature.parameters) == arguments and same_kind:
            yield hook


def _mend(role: str, name: str, user_object: object) -> str | None:
    """Returns advice on how to correct a user's method that looks like a misspelling of one that mecnet
    calls, or like one that it no longer calls. Otherwise returns None."""
    if (role, name) in _RETIRED:
        return _RETIRED[role, name]
    for hook in _meant_for(role, name, getattr(user_object, name)):
        if getattr(user_object, hook, None) is None:
            return f"Did you mean {hook}(self, {', '.join(HOOKS[role][hook])})?"
    return None


def _may_return_generator(method: Any) -> bool:
    """Whether a method is a generator function, or might hand on a generator that another one made."""
    if inspect.isgeneratorfunction(method) or (code := getattr(method, "__code__", None)) is None:
        return True
    return any(
        step.opname == "RETURN_VALUE" and before.opname not in ("LOAD_CONST", "LOAD_COMMON_CONSTANT")
        for before, step in pairwise(dis.get_instructions(code))
    )


def _check_form(role: str, hook: str, user_object: object) -> None:
    """Refuses a hook (a user's method that mecnet calls) that could not be called, or that is a generator
    when it must not be, or the reverse."""
    if (method := getattr(user_object, hook, None)) is None:
        return
    arguments, label = HOOKS[role][hook], f"{role}: {type(user_object).__name__}.{hook}"
    mend = f"must be written as 'def {hook}(self, {', '.join(arguments)})'"
    if not callable(method):
        raise InputError(f"{label} {mend}, and is {method!r:.40}; if that is your own data, rename it")
    line = _line_of(method)
    try:
        if signature := signature_of(method):
            signature.bind(*arguments)
    except TypeError:
        raise InputError(f"{label} {mend}{line}") from None
    is_async = inspect.iscoroutinefunction(method) or inspect.isasyncgenfunction(method)
    if hook not in _PROCESSES:
        if is_async or inspect.isgeneratorfunction(method):
            why = "nothing would run its body"
            why = "a sharing rule returns its shares at once" if role == "protocol" else why
            raise InputError(f"{label} {mend}, with no 'async' or 'yield': {why}{line}")
    elif is_async:
        raise InputError(f"{label} {mend}, with no 'async': it is a generator, which waits by 'yield'{line}")
    elif not _may_return_generator(method):
        wait = 'task.run("local")' if hook == "task" else f"{hook}.receive()"
        raise InputError(f"{label} must be a generator, and has no 'yield', as in 'yield {wait}'{line}")


def _check_unused(role: str, name: str, user_object: object) -> None:
    """Refuses a user's method that looks like a misspelling of one that mecnet calls in this role (policy,
    controller or protocol), and warns of a method that only another role uses."""
    label = f"{type(user_object).__name__}.{name}"
    other = next((other for other, hooks in HOOKS.items() if name in hooks), None)
    if not (other or (mend := _mend(role, name, user_object))) or _is_used(name, user_object):
        return
    if not other:
        raise InputError(
            f"{role}: mecnet never calls {label}. {mend} If it is only for your own use, name it _{name}"
            + _line_of(getattr(user_object, name))
        )
    warnings.warn(f"{label} is not called here, since the object is not passed as the {other}", stacklevel=5)


def check_hooks(code: OwnCode) -> None:
    """Raises `InputError` if a user's object lacks the method that its role needs, or has a method that
    mecnet would silently ignore.

    Ignored methods are retired hooks, and methods that resemble a missing hook in name or arguments. A method
    is accepted if its name starts with "_" or the object's other methods use it. Another role's hook gets
    only a warning, since an object that plays several roles is checked and compared in one role at a time.
    """
    for role, user_object in code.items():
        if isinstance(user_object, type):
            raise InputError(
                f"{role}: pass an object (not a class) with {needed_method(role)}: "
                f"{user_object.__name__}(){_line_of(user_object)}"
            )
        called = {hook for other in code if type(code[other]) is type(user_object) for hook in HOOKS[other]}
        for name in dir(user_object):
            member = inspect.getattr_static(user_object, name, None)
            if name[0] != "_" and name not in called and (callable(member) or type(member) is classmethod):
                _check_unused(role, name, user_object)
        if not plays(role, user_object):
            is_function = inspect.isroutine(user_object)
            given = "a function" if is_function else type(user_object).__name__
            raise InputError(
                f"{role}: pass an object with {needed_method(role)}; {given} has none"
                + _line_of(user_object if is_function else type(user_object))
            )
        for hook in HOOKS[role]:
            _check_form(role, hook, user_object)
