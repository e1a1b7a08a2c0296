"""Constructs a user's policy, controller or protocol, and constructs it again with other arguments when a
sweep varies them."""

import copy
import importlib
import inspect
import traceback
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from mecnet.errors import InputError, suggest
from mecnet.experiments.constructors import attribute_of
from mecnet.model.hooks import plays, signature_of
from mecnet.protocols import SHIPPED
from mecnet.workers.fingerprint import fingerprint_logic
from mecnet.workers.pickling import Packer

Maker = Callable[..., object]
"""A class, a `functools.partial` or a function that is called to make a user's policy, controller or
protocol."""

_BY_NAME = (inspect.Parameter.POSITIONAL_OR_KEYWORD, inspect.Parameter.KEYWORD_ONLY)


@contextmanager
def explained(doing: str) -> Iterator[None]:
    """Turns any exception from the user's code in the block into an `InputError`. Its message begins with
    `doing`, which says what was being attempted, and names the user's line that raised the exception."""
    try:
        yield
    except (Exception, SystemExit) as error:
        if isinstance(error, SystemExit) and isinstance(error.code, int) and error.code > 128:
            raise  # The command was told to stop.
        frames = traceback.extract_tb(error.__traceback__)[1:]
        skipped = ("<", str(Path(__file__).parent.parent), str(Path(importlib.__file__).parent))
        places = [f"{f.filename}, line {f.lineno}" for f in frames if not f.filename.startswith(skipped)]
        where = f" (in {places[-1]})" if places else ""
        raise InputError(f"{doing}: {type(error).__name__}: {error}{where}") from None


def is_maker(role: str, given: object) -> bool:
    """Whether `given` is a class, a partial or a function that makes the user's policy, controller or
    protocol, and not that object."""
    return isinstance(given, type) or (callable(given) and not plays(role, given))


def shipped(name: str) -> object:
    """Returns a new object of the protocol that `mecnet.protocols` ships under this name."""
    if name not in SHIPPED:
        raise InputError(f"protocol: no shipped protocol is named '{name}'; {suggest(name, SHIPPED)}")
    return SHIPPED[name]()


def _same(first: object, second: object) -> bool:
    return fingerprint_logic(Packer(first)) == fingerprint_logic(Packer(second))


def _holds(instance: object, name: str) -> bool:
    """Whether the instance has this attribute itself, and does not merely show its class's default."""
    is_property = inspect.isdatadescriptor(getattr(type(instance), name, None))
    return name in getattr(instance, "__dict__", ()) or (is_property and hasattr(instance, name))


class Recipe:
    """How to construct a user's policy, controller or protocol: what to call, and with which arguments.

    `given` may be a class, a function or a partial, which is called as it is. If it is an instance, its class
    is called, with arguments read from the instance's attributes. Those are trusted only if the constructor
    sets each attribute from the argument of the same name alone, and if they construct an equal object.
    """

    def __init__(self, role: str, given: Any) -> None:
        self._role, self._instance = role, None if is_maker(role, given) else given
        maker: Maker = given if self._instance is None else type(given)
        call = partial(maker)
        self._maker: Maker = call.func
        self.name: str = getattr(call.func, "__name__", type(call.func).__name__)
        signature = signature_of(call.func, follow_wrapped=True)
        self._parameters = dict(signature.parameters) if signature else {}
        # A sweep replaces arguments by name, so those given by position get their names where they can.
        names = [p.name for p in self._parameters.values() if p.kind is p.POSITIONAL_OR_KEYWORD]
        can_name = len(call.args) <= len(names) and names == list(self._parameters)[: len(names)]
        self._positional = () if can_name else call.args
        self._keywords = call.keywords | dict(zip(names * can_name, call.args, strict=False))

    @property
    def arguments(self) -> list[str]:
        """The names of the constructor's arguments that can be passed by keyword."""
        return [name for name, parameter in self._parameters.items() if parameter.kind in _BY_NAME]

    def takes(self, name: str) -> bool:
        return name in self.arguments or any(p.kind is p.VAR_KEYWORD for p in self._parameters.values())

    def make(self, changes: Mapping[str, Any]) -> object:
        """Returns the user's policy, controller or protocol, constructed with `changes` in place of its usual
        arguments."""
        if self._instance is None:
            return self._call(self._keywords | dict(changes))
        if not changes:
            return self._instance
        return self._call(self._kept(changes) | dict(changes))

    def _call(self, keywords: Mapping[str, Any]) -> object:
        shown = [*map(repr, self._positional), *(f"{key}={value!r:.40}" for key, value in keywords.items())]
        doing = f"calling {self.name}({', '.join(shown)}){' with no arguments' * (not shown)}"
        with explained(f"{self._role}: {doing}"):
            # A constructor may change an argument in place, which must not reach the next point.
            positional, keywords = copy.deepcopy((self._positional, keywords))
            return self._maker(*positional, **keywords)

    def _remakes(self, keywords: Mapping[str, Any]) -> bool:
        try:
            return _same(self._instance, self._call(keywords))
        except InputError:
            return False

    def _kept(self, changes: Mapping[str, Any]) -> dict[str, Any]:
        """Recovers the instance's constructor arguments from its attributes of the same names, with or
        without a leading "_"."""
        kept = {}
        for name, parameter in self._parameters.items():
            places = [one for one in (name, f"_{name}") if _holds(self._instance, one)]
            if places and parameter.kind in _BY_NAME:
                place = places[0] if name in changes else attribute_of(type(self._instance), name)
                if place is None:
                    raise self._refusal(f"its source does not show that it keeps '{name}' as that was given")
                kept[name] = getattr(self._instance, place)
            elif name not in changes:
                raise self._refusal(f"it keeps no attribute for its argument '{name}'")
        if not self._remakes(kept):
            raise self._refusal("its attributes, given back to its constructor, do not make an equal object")
        return kept

    def _refusal(self, reason: str) -> InputError:
        return InputError(
            f"{self._role}: this {self.name} cannot be constructed again with other arguments, since "
            f"{reason}. Pass the class itself, or functools.partial({self.name}, …) with its other arguments"
        )
