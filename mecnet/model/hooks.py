"""The methods that mecnet calls on users' objects, and the refusal of those that it never would."""

import inspect
import re
from difflib import SequenceMatcher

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
    """Whether the object's own methods mention a name, as they do a helper's."""
    members = [member for owner in type(user_object).__mro__ for member in vars(owner).items()]
    functions = [getattr(member, "fget", member) for key, member in members if key != name]
    functions += vars(user_object).values() if hasattr(user_object, "__dict__") else ()
    codes = [getattr(inspect.unwrap(one), "__code__", None) for one in functions if inspect.isroutine(one)]
    for code in codes:
        if inspect.iscode(code):
            if name in code.co_names:
                return True
            codes += code.co_consts
    return False


def _mend(role: str, name: str, user_object: object) -> str | None:
    """What to do about a method that looks meant for mecnet. None if it does not look so."""
    if (role, name) in _RETIRED:
        return _RETIRED[role, name]
    for other, hooks in HOOKS.items():
        if other != role and name in hooks:
            return f"Only a {other} has that method; to be both, pass the object as the {other} too."
    bare = _TRIMMINGS.sub("", name.lower())
    for hook, arguments in HOOKS[role].items():
        if not hasattr(user_object, hook) and SequenceMatcher(None, bare, hook).ratio() >= _ALIKE:
            return f"Did you mean {hook}(self, {', '.join(arguments)})?"
    return None


def check_hooks(policy: object | None, controller: object | None) -> None:
    """Raises `InputError` if an object lacks its main method, or has one that would be ignored in silence.

    Those are a retired hook, another role's, and a near miss of a hook that the object lacks. A method whose
    name starts with "_", or that the object's other methods use, is its own business.
    """
    given = {"policy": policy, "controller": controller}
    for role, user_object in given.items():
        if user_object is None:
            continue
        needed = next(iter(HOOKS[role]))
        called = {hook for other in given if type(given[other]) is type(user_object) for hook in HOOKS[other]}
        for name in () if isinstance(user_object, type) else dir(user_object):
            if name[0] == "_" or name in called or not (mend := _mend(role, name, user_object)):
                continue
            member = inspect.getattr_static(user_object, name, None)
            if (callable(member) or inspect.isroutine(member)) and not _is_used(name, user_object):
                raise InputError(
                    f"{role}: mecnet never calls {type(user_object).__name__}.{name}. {mend} "
                    f"If it is only for your own use, name it _{name}"
                )
        if isinstance(user_object, type) or not callable(getattr(user_object, needed, None)):
            raise InputError(f"{role}: pass an object (not a class) with a method '{needed}'")
