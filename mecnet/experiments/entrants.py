"""The policies and controllers that a batch runs, users' and built-in, and each one's piece of work."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any, Generic, TypeVar

from mecnet.errors import InputError
from mecnet.experiments.overriding import ROLES, chosen, replicated
from mecnet.experiments.running import Job, make_job
from mecnet.scenario.model import Scenario
from mecnet.scenario.sweeps import Scenarios
from mecnet.workers.parcels import Parcel, pack
from mecnet.workers.pools import for_travel

T = TypeVar("T")

Entrant = Parcel | str | None
"""A user's object, the name of a built-in one, or None for the scenario's own."""


def enter(role: str, given: object) -> Entrant:
    """Packs a user's object for the workers; a name or None stays. `role` is "policy" or "controller"."""
    if isinstance(given, type):
        raise InputError(f"{role}: pass an object, not a class: {given.__name__}()")
    return given if given is None or isinstance(given, str) else pack(given)


def enter_named(role: str, given: Mapping[Any, object]) -> dict[str, Entrant]:
    if not given or not all(isinstance(name, str) and name.strip() for name in given):
        raise InputError(f'{role}: give each one a name, as in {{"mine": Mine(), "usual": None}}')
    return {name: enter(role, entrant) for name, entrant in given.items()}


def _in_place_of(scenario: Scenario, role: str, entrant: Entrant) -> dict[str, Any]:
    """Returns the changes of keys that put this entrant in place of the scenario's policy or controller."""
    usual = chosen(scenario, role)
    name = ROLES[role].neutral[0] if isinstance(entrant, Parcel) else entrant or usual
    return {} if name == usual else ROLES[role].switch(scenario, name)


@dataclass(frozen=True)
class Entry:
    """A job, and the user's objects in it as they travel."""

    job: Job
    parcels: dict[str, Parcel]

    def work(self, action: Callable[[Job], T]) -> "Work[T]":
        bare = for_travel(self.job.scenario)
        return Work(action, replace(self.job, scenario=bare, code={}), self.parcels)


@dataclass(frozen=True)
class Work(Generic[T]):
    """What a worker is sent."""

    action: Callable[[Job], T]
    job: Job
    parcels: dict[str, Parcel]

    def __call__(self) -> T:
        with ExitStack() as stack:
            objects = {role: stack.enter_context(parcel.opened()) for role, parcel in self.parcels.items()}
            return self.action(replace(self.job, code=objects))


def make_entry(
    scenarios: Scenarios,
    changes: Mapping[str, Any],
    engine: str | None,
    sole: Mapping[str, Entrant],
    rivals: Mapping[str, Entrant],
    beside_users: bool = False,
) -> Entry:
    """Makes one run of a batch. By role, `sole` is what all run with, and `rivals` this one's among several.

    A run `beside_users` gets the replications that a user's code gets, so that all meet the same tasks.
    """
    scenario = scenarios.make(changes)
    room: dict[str, Any] = {}
    for role, entrant in {**{r: e for r, e in sole.items() if isinstance(e, str)}, **rivals}.items():
        room |= _in_place_of(scenario, role, entrant)
    if room:
        scenario = scenarios.make({key: value for key, value in changes.items() if key not in room} | room)
    parcels = {role: one for role, one in {**sole, **rivals}.items() if isinstance(one, Parcel)}
    objects: dict[str, Any] = {role: parcel.original for role, parcel in parcels.items()}
    return Entry(
        make_job(replicated(scenario) if beside_users else scenario, engine, "fast", **objects), parcels
    )


def shared_state_warnings(parcels: Iterable[Parcel]) -> Iterator[str]:
    for parcel in parcels:
        if parcel.changed:
            yield (
                f"{parcel.name} changed variables of its class or module as it ran. If it decides by them, "
                "its results depend on what ran before; keep its state in the object itself."
            )
