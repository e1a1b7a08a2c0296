"""Tries a user's policy or controller, and says what would break a study or make it mislead."""

import copy
import traceback
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import zip_longest
from typing import Any

from mecnet.errors import InputError
from mecnet.experiments.emulating import Emulator
from mecnet.experiments.overriding import holds_generator, same_draws
from mecnet.experiments.running import make_job
from mecnet.model.hooks import HOOKS
from mecnet.model.views import Controller, Policy
from mecnet.planning.stations import make_setup
from mecnet.scenario.loading import ScenarioSource, load
from mecnet.workers.parcels import pack

_PERIODS = 12


def _troubled(period: float) -> dict[str, Any]:
    """A busy station, with a program that nobody wants, a shift in demand and an outage."""
    work = {"dist": "exponential", "mean": 1e8 * period}
    programs: list[dict[str, Any]] = [
        {"name": "urgent", "popularity": 0.5, "deadline": 0.15 * period, "drop": True},
        {"name": "patient", "popularity": 0.3},
        {"name": "rare", "popularity": 0.2},
        {"name": "unwanted", "popularity": 0.0},
    ]
    return {
        "station": {"cpu": 2e9, "storage": 2},
        "programs": [program | {"workload": work, "install_time": period / 2} for program in programs],
        "devices": {"count": 8, "cpu": 5e8, "theta": {"dist": "uniform", "low": 0, "high": 2e-9}},
        "arrivals": {"process": "poisson", "rate": 5 / period, "duration": _PERIODS * period},
        "events": [
            {"at": 3.5 * period, "set": {"programs.urgent.popularity": 0.1, "programs.rare.popularity": 0.6}},
            {"at": 6.5 * period, "set": {"station.up": False}},
            {"at": 7.5 * period, "set": {"station.up": True}},
        ],
    }


def _samples(role: str, subject: Any) -> dict[str, ScenarioSource]:
    if role == "controller":
        return {"a sample stream": _troubled(float(subject.period))}
    return {
        "sample rounds": load("paper", {"arrivals.rounds": 5}),
        "a sample stream": _troubled(10.0) | {"cloud": {"cpu": 2e9, "latency": 0.05, "price": 1e-9}},
    }


@dataclass
class _Log:
    """Each answer with its time, and what went wrong if a method raised."""

    answers: list[tuple[float, object]] = field(default_factory=list)
    fault: str | None = None


class _Watched:
    """Stands for a user's object. Its copies hold copies of that, and write to the same log."""

    def __init__(self, subject: Any, role: str, log: _Log) -> None:
        self._subject, self._role, self._log = subject, role, log

    def __deepcopy__(self, memo: dict[int, Any]) -> "_Watched":
        return type(self)(copy.deepcopy(self._subject), self._role, self._log)

    def __getattr__(self, name: str) -> Any:
        member = getattr(self._subject, name)
        return partial(self._call, name, member) if name in HOOKS[self._role] and member else member

    def _call(self, name: str, method: Callable[..., object], view: Any, *more: object) -> object:
        try:
            answer = method(view, *more)
        except Exception as error:
            frames = traceback.extract_tb(error.__traceback__)[1:]
            theirs = [frame for frame in frames if frame.filename == frames[0].filename]
            where = f" ({theirs[-1].filename}, line {theirs[-1].lineno})" if theirs else ""
            shown = " and ".join(map(repr, (view, *more)))
            self._log.fault = f"{name} raised {type(error).__name__}: {error}{where}. It was given {shown}"
            raise
        if name in ("decide", "review"):
            self._log.answers.append((view.time, dict(answer) if isinstance(answer, Mapping) else answer))
        return answer


def _replications(role: str, subject: object, source: ScenarioSource) -> Iterator[_Log]:
    """The first replication, twice."""
    name, logic = type(subject).__name__, dict[str, Any]({role: subject})
    setup = make_setup(make_job(load(source), "simpy", "simpy", **logic).scenario)
    for log in (_Log(), _Log()):
        logic[role] = type(name, (_Watched,), {})(subject, role, log)
        try:
            records, _ = Emulator(replace(setup, **logic), "simpy").start(0)
            for _block in records(range(setup.scenario.rounds)):
                pass
        except Exception as error:
            refused = str(error).startswith(f"{name}.")
            if not (log.fault or refused):
                raise
            log.fault = log.fault or str(error).removeprefix(f"{name}.")
        yield log


def _try(role: str, subject: object, source: ScenarioSource) -> tuple[int, str | None]:
    """How often it was asked, and its fault."""
    logs = []
    for log in _replications(role, subject, source):
        if log.fault:
            return 0, log.fault
        logs.append(log.answers)
    if not logs[0]:
        why = "no program is on offer" if role == "policy" else "no period ends at a station that it runs"
        return 0, f"it was never asked, since {why}"
    for first, second in zip_longest(*logs, fillvalue=(0.0, None)):
        if first != second:
            return 0, (
                f"it does not repeat: at {first[0]:g} s it answered {first[1]!r}, and the next time "
                f"{second[1]!r}. Seed its randomness, and keep all its state in the object"
            )
    return len(logs[0]), None


def _check(role: str, subject: Any, scenario: ScenarioSource | None) -> str:
    if subject is None:
        raise InputError(f"{role}: pass your own object, not None")
    # It refuses a class, a missing, misnamed or malformed method, or a bad period, as a run does.
    make_job(load(_troubled(1e-9)), "simpy", "simpy", **{role: subject})
    name, faults = type(subject).__name__, []
    try:
        copy.deepcopy(subject)
    except Exception as error:
        faults.append(f"It cannot be copied, and each replication needs a copy ({error}).")
    tried = []
    if not faults:
        parcel = pack(subject)
        sources = _samples(role, subject) if scenario is None else {"your scenario": scenario}
        for label, source in sources.items():
            asked, fault = _try(role, subject, source)
            tried.append(f"{asked:,} answers in {label}")
            faults += [f"In {label}, {fault}."] if fault else []
        if faults and scenario is None:
            faults.append(f"If it is meant for one scenario, pass that: check_{role}({role}, scenario).")
        if parcel.changed:
            faults.append(
                "It changed variables of its class, its module or a function, which all its copies share, so "
                "one replication would leak into the next. Keep that state in attributes set by __init__."
            )
    notes = [f"Note: {same_draws(role, subject)}"] if holds_generator(subject) else []
    if faults:
        raise InputError("\n- ".join([f"{name} does not conform:", *faults, *notes]))
    return "\n".join([f"{name} conforms: {' and '.join(tried)}.", *notes])


def check_policy(policy: Policy, scenario: ScenarioSource | None = None) -> str:
    """Checks that a policy has the right methods, answers validly, repeats, and can be sent to workers.

    Args:
        policy: Your object. Copies of it run the first replication twice.
        scenario: By default, short samples with and without deadlines, a cloud and an outage.

    Returns:
        What was tried, and a note if its copies would share a generator of random numbers.

    Raises:
        InputError: It does not conform. The message lists the faults.

    >>> import mecnet
    >>> class Vague:
    ...     def decide(self, task):
    ...         return 0.5
    >>> mecnet.check_policy(Vague(), "paper")
    Traceback (most recent call last):
    mecnet.errors.InputError: Vague does not conform:
    - In your scenario, decide must return True or False, or the name of one of the task's options ...
    """
    return _check("policy", policy, scenario)


def check_controller(controller: Controller, scenario: ScenarioSource | None = None) -> str:
    """Checks a controller as `check_policy` does a policy, and returns or raises likewise.

    Args:
        controller: Your object.
        scenario: By default, a short stream with room for two of four programs, a shift and an outage.

    >>> import mecnet
    >>> class Still:
    ...     period = 60
    ...     def review(self, station):
    ...         return None
    >>> mecnet.check_controller(Still())
    'Still conforms: 9 answers in a sample stream.'
    """
    return _check("controller", controller, scenario)
