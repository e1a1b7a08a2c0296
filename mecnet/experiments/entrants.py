"""Prepares the runs of a sweep or a comparison. An entrant is a policy, controller or protocol that takes
part in those runs."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

from mecnet.errors import InputError, suggest
from mecnet.experiments.overriding import ROLES, built_in, chosen, replicated
from mecnet.experiments.recipes import Recipe
from mecnet.experiments.running import Job, make_job
from mecnet.model.hooks import check_hooks
from mecnet.model.jobs import with_shared_band
from mecnet.protocols import SHIPPED
from mecnet.scenario.model import Scenario
from mecnet.scenario.sweeps import Scenarios
from mecnet.workers.parcels import Parcel, for_travel, opened, pack

T = TypeVar("T")

Entrant = Parcel | str | None
"""A policy, controller or protocol in a sweep or a comparison. It is a user's object pickled for workers, the
name of a built-in policy or controller, or None for the behaviour that the scenario sets.

In a list of protocols, a name means a built-in policy, which runs without a protocol.
"""

_NO_MESSAGES = (
    "In rounds the scenario's [protocol] table applies only to a protocol. What runs without one sends no "
    "messages, so it meets no latency, loss or limit on admission."
)
_HANDSHAKE = (
    "Built-in policies ask a station before they offload, with the latency and losses of the scenario's "
    "[protocol] table. A protocol that decides for its tasks sends only its own messages."
)


def recipe_for(role: str, given: object, *, swept: bool = False) -> Recipe | str | None:
    """Returns a `Recipe` for constructing the policy, controller or protocol that the user has `given`. The
    name of a built-in one, or None, is returned unchanged.

    A class is accepted in place of an instance only if `swept`, which says that a sweep supplies its
    constructor's arguments.
    """
    if role == "protocol" and isinstance(given, str):
        if given not in (known := [*SHIPPED, *built_in("policy")]):
            raise InputError(
                f"protocol: '{given}' is neither a shipped protocol nor a policy; {suggest(given, known)}"
            )
        given = partial(SHIPPED[given]) if given in SHIPPED else given
    if isinstance(given, type) and not swept:
        check_hooks({role: given})
    return given if given is None or isinstance(given, str) else Recipe(role, given)


def enter(recipe: Recipe | str | None, arguments: Mapping[str, Any]) -> Entrant:
    """Constructs a user's policy, controller or protocol from `recipe` with these `arguments`, and packs it
    for worker processes. If `recipe` is a built-in one's name or None, it is returned as it is."""
    return pack(recipe.make(arguments)) if isinstance(recipe, Recipe) else recipe


def check_names(role: str, given: Mapping[Any, object]) -> None:
    if not given or not all(isinstance(name, str) and name.strip() for name in given):
        raise InputError(f'{role}: give each one a name, as in {{"mine": Mine(), "usual": None}}')


def _in_place_of(scenario: Scenario, role: str, entrant: Entrant) -> dict[str, Any]:
    """Returns the overrides of scenario keys that make a run use `entrant`, one of the things being compared,
    in place of the scenario's policy or controller."""
    if role == "protocol":
        return _in_place_of(scenario, "policy", entrant) if isinstance(entrant, str) else {}
    usual = chosen(scenario, role)
    name = ROLES[role].neutral[0] if isinstance(entrant, Parcel) else entrant or usual
    return {} if name == usual else ROLES[role].switch(scenario, name)


@dataclass(frozen=True)
class Entry:
    """One run of a sweep or a comparison. `job` has its scenario and engine, and `parcels` the user's policy,
    controller and protocol, packed for a worker process."""

    job: Job
    parcels: dict[str, Parcel]

    def work(self, action: Callable[[Job], T]) -> Callable[[], T]:
        """Returns a callable that rebuilds this run's `Job` with the user's code and passes it to `action`,
        in this process or on a worker."""
        bare = replace(self.job, scenario=for_travel(self.job.scenario), code={})
        return partial(_with_code, action, bare, self.parcels)


def _with_code(action: Callable[[Job], T], job: Job, parcels: Mapping[str, Parcel]) -> T:
    with opened(parcels) as code:
        return action(replace(job, code=code))


class Entries:
    """Makes the runs of a sweep or a comparison, so that runs with and without the user's objects (policies,
    controllers or protocols) have the same replications and the same uplink.

    `parcels` has all the user's objects, each paired with "policy", "controller" or "protocol". The keys of
    `notes` are sentences for the user on how the runs' conditions still differ.
    """

    def __init__(
        self, scenarios: Scenarios, engine: str | None, parcels: Iterable[tuple[str, Parcel]]
    ) -> None:
        self._scenarios, self._engine = scenarios, engine
        kinds = {(role, type(parcel.original)): parcel.original for role, parcel in parcels}
        self._protocols = [one for (role, _), one in kinds.items() if role == "protocol"]
        self.has_own_code = bool(kinds)
        self.notes: dict[str, None] = {}

    def scenario(self, changes: Mapping[str, Any]) -> Scenario:
        """Returns the scenario of one run, with these changes to its keys.

        If any user's policy, controller or protocol in the sweep or comparison needs several replications or
        a shared band, every run gets them, so that all runs have the same conditions.
        """
        scenario = self._scenarios.make(changes)
        for protocol in self._protocols:
            scenario = with_shared_band(scenario, protocol)
        return replicated(scenario) if self.has_own_code else scenario

    def make(
        self, changes: Mapping[str, Any], sole: Mapping[str, Entrant], rivals: Mapping[str, Entrant]
    ) -> Entry:
        """Makes one run of a sweep or a comparison, with these `changes` to the scenario's keys. `sole` has
        the policy, controller or protocol that every run uses, and `rivals` those that only this run uses.
        Both are keyed by "policy", "controller" or "protocol"."""
        scenario = self.scenario(changes)
        room: dict[str, Any] = {}
        for role, entrant in {**{r: e for r, e in sole.items() if isinstance(e, str)}, **rivals}.items():
            room |= _in_place_of(scenario, role, entrant)
        if room:
            scenario = self.scenario({key: value for key, value in changes.items() if key not in room} | room)
        parcels = {role: one for role, one in {**sole, **rivals}.items() if isinstance(one, Parcel)}
        if baseline := bool(self._protocols) and "protocol" not in parcels:
            scenario = self._without_protocol(scenario)
        objects: dict[str, Any] = {role: parcel.original for role, parcel in parcels.items()}
        return Entry(make_job(scenario, self._engine, "fast", baseline=baseline, **objects), parcels)

    def _without_protocol(self, scenario: Scenario) -> Scenario:
        """Returns the scenario for a run that has no user's protocol but is compared with runs that do. In
        rounds, the `[protocol]` table is removed.

        It adds a note if the comparison is uneven, because that table's latency, losses or admission limit
        affect the two kinds of run differently.
        """
        if not (table := scenario.settings.protocol):
            return scenario
        costs = table.latency or table.loss or table.request_loss
        if scenario.process == "rounds":
            if costs or table.admission is not None:
                self.notes[_NO_MESSAGES] = None
            return scenario.with_key("protocol", None)
        if costs and any(getattr(protocol, "task", None) for protocol in self._protocols):
            self.notes[_HANDSHAKE] = None
        return scenario


def shared_state_warnings(parcels: Iterable[Parcel]) -> Iterator[str]:
    for name in dict.fromkeys(parcel.name for parcel in parcels if parcel.changed):
        yield (
            f"{name} changed variables of its class or module as it ran. If it decides by them, "
            "its results depend on what ran before; keep its state in the object itself."
        )
