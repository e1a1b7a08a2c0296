"""Checks and adjusts a scenario for a run with a user's policy, controller or protocol. The user's object
takes the place of built-in behaviour, so some of the scenario's keys no longer apply."""

import random
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import islice
from types import ModuleType
from typing import Any, get_args

import numpy as np

from mecnet.errors import InputError
from mecnet.model.hooks import OwnCode
from mecnet.model.jobs import with_shared_band
from mecnet.notes import Note
from mecnet.scenario import schema
from mecnet.scenario.keys import argument_of
from mecnet.scenario.model import Scenario

REPLICATIONS = 10
"""The number of replications in a run with a user's code, unless the scenario sets `run.replications`."""
# Limits on the search for a random number generator in a user's object: the depth of nesting, and the number
# of entries examined in each container.
_LEVELS, _ENTRIES = 3, 100


def _switch_policy(scenario: Scenario, name: str) -> dict[str, Any]:
    return {"game.policy": name, "game.learning_rate": None}


def _switch_controller(scenario: Scenario, name: str) -> dict[str, Any]:
    settings = scenario.settings.controller
    if name == "none" and not (settings and settings.period):
        return {"controller": None}
    at_a_miss = {"none": False, "adaptive": False, "greedy-dual": True}
    return {"controller.kind": name} | ({"controller.on_miss": at_a_miss[name]} if name in at_a_miss else {})


@dataclass(frozen=True)
class Role:
    """The scenario keys that configure the built-in policies, or those that configure the built-in
    controllers.

    `choice` is the key that selects one, such as `game.policy`, and `section` is the schema of that key's
    table. `tuning` has the keys that a user's object would ignore. A user's object may be passed only while
    `choice` has one of the `neutral` values. `switch(scenario, name)` returns the overrides that select the
    built-in policy or controller of that name.
    """

    section: type[schema.Section]
    choice: str
    neutral: tuple[str, ...]
    tuning: tuple[str, ...]
    switch: Callable[[Scenario, str], dict[str, Any]]


ROLES = {
    "policy": Role(schema.GameTable, "game.policy", ("threshold",), ("game.learning_rate",), _switch_policy),
    "controller": Role(
        schema.ControllerTable,
        "controller.kind",
        ("none", "adaptive"),
        ("controller.period", "controller.horizon", "controller.on_miss"),
        _switch_controller,
    ),
}


def built_in(role: str) -> list[str]:
    """Returns the names of the built-in policies if `role` is "policy", or of the built-in controllers if it
    is "controller"."""
    return list(get_args(ROLES[role].section.model_fields[ROLES[role].choice.partition(".")[2]].annotation))


def chosen(scenario: Scenario, role: str) -> str:
    """Returns the scenario's `game.policy` if `role` is "policy", or its `controller.kind` if it is
    "controller". A scenario without a controller gives "none"."""
    section, key = ROLES[role].choice.split(".")
    return str(getattr(getattr(scenario.settings, section), key, ROLES[role].neutral[0]))


def _overridden(key: str, role: str) -> InputError:
    return InputError(
        f"{key}: has no effect, since your own {role} takes its place. Remove it; or, to run both, "
        f'use \'mecnet compare\' or name each: {role}={{"mine": …, "usual": None}}'
    )


def refuse_changes(changes: Mapping[str, object], role: str) -> None:
    """Raises `InputError` if the overrides in `changes` set a scenario key that a user's policy or controller
    (whichever `role` names) would ignore. An override may still remove such a key, or set `game.policy` to
    "threshold" or `controller.kind` to "none"."""
    if role in ROLES:
        room = {ROLES[role].choice: ROLES[role].neutral[0]}
        refuse_keys((key for key, value in changes.items() if value not in (None, room.get(key))), role)


def refuse_arguments(changes: Mapping[str, object]) -> None:
    """Raises `InputError` if an override sets a constructor's argument, such as `policy.args.NAME`. Such keys
    are valid only as the axes of a sweep."""
    for key in changes:
        if argument := argument_of(key):
            raise InputError(
                f"--set {key}: give the argument to the {argument.role} itself, as in --{argument.role} "
                f"'mine.py:Mine({argument.name}=…)', or sweep it with sweep.{key}=[…]"
            )


def refuse_keys(keys: Iterable[str], role: str, prefix: str = "") -> None:
    """Raises `InputError` if one of these scenario keys has no effect when the user supplies their own policy
    or controller, whichever `role` names."""
    for key in keys:
        if key in (ROLES[role].choice, *ROLES[role].tuning) or (prefix and key == role):
            raise _overridden(prefix + key, role)


def replicated(scenario: Scenario) -> Scenario:
    """Returns the scenario with several independent replications, for a run with a user's code. A scenario
    that sets `run.replications` is returned unchanged.

    A user's code may keep state, so rounds or batches are not independent, and confidence intervals need
    replications. If the scenario leaves `arrivals.rounds` at its default, those rounds are divided among the
    replications. If it sets the key, every replication gets that many rounds, so that code which learns has
    the time that the user intended.
    """
    tables = scenario.document.tables
    if scenario.replications > 1 or "replications" in tables.get("run", {}):
        return scenario
    if scenario.process == "rounds" and "rounds" not in tables.get("arrivals", {}):
        scenario = scenario.with_key("arrivals.rounds", scenario.rounds // REPLICATIONS)
    return scenario.with_key("run.replications", REPLICATIONS)


def holds_generator(code: object, levels: int = _LEVELS) -> bool:
    """Whether a user's object holds a random number generator, within `levels` of nested attributes or
    containers. Every copy of the object would then draw the same numbers."""
    if isinstance(code, random.Random | np.random.Generator | np.random.RandomState):
        return not isinstance(code, random.SystemRandom)
    if not levels or isinstance(code, type | ModuleType):
        return False
    parts = code if isinstance(code, dict | list | tuple) else getattr(code, "__dict__", ())
    values = parts.values() if isinstance(parts, dict) else parts
    return any(holds_generator(part, levels - 1) for part in islice(values, _ENTRIES))


def same_draws(role: str, code: object) -> str:
    """Returns the warning for a user's policy, controller or protocol that holds a generator of random
    numbers."""
    mend = "Make it at the first call instead, and seed it from the view."
    return (
        f"{type(code).__name__} holds a generator, which gives every replication the same random numbers, so "
        "intervals leave out its luck. " + ("Draw from a node's 'random'." if role == "protocol" else mend)
    )


def _cautions(scenario: Scenario, code: OwnCode) -> Iterator[str]:
    if "controller" in code and chosen(scenario, "controller") != "none":
        yield Note(
            f"{type(code['controller']).__name__} takes the place of the scenario's controller, so "
            "controller.kind, period and horizon are not used."
        )
    if getattr(code.get("protocol"), "share_cpu", None):
        rule, settings = f"{type(code['protocol']).__name__}.share_cpu", scenario.settings
        if (sharing := settings.station.sharing) != "processor":
            yield f"{rule} takes the place of station.sharing = '{sharing}', which only the plan assumes."
        if settings.cloud and settings.cloud.cores:
            yield f"{rule} divides only the stations' CPUs; cloud.cores are shared equally."
    if scenario.replications > 1 or scenario.settings.run.precision:
        yield from (same_draws(role, one) for role, one in code.items() if holds_generator(one))


def overridden_by(scenario: Scenario, code: OwnCode) -> Scenario:
    """Returns the scenario as it runs with the user's policy, controller or protocol (`code`), with any
    warnings about them.

    A scenario that also chooses a built-in policy or controller for the same role is refused. The defaults
    are accepted. With `controller.kind = "adaptive"` a note says that the user's controller replaces it,
    since users try their controllers on such scenarios.
    """
    for role in ROLES:
        if role in code and (name := chosen(scenario, role)) not in ROLES[role].neutral:
            raise _overridden(f"{ROLES[role].choice} = '{name}'", role)
    scenario = with_shared_band(scenario, code.get("protocol"))
    if code:
        scenario = replicated(scenario)
    cautions = tuple(_cautions(scenario, code))
    return replace(scenario, warnings=(*scenario.warnings, *cautions)) if cautions else scenario
