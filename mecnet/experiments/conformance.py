"""Tests a user's policy, controller or protocol, and reports faults that would break or bias a study."""

import copy
import io
import traceback
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import wraps
from itertools import zip_longest
from typing import Any

from mecnet.errors import InputError
from mecnet.experiments.emulating import Emulator
from mecnet.experiments.overriding import holds_generator, same_draws
from mecnet.experiments.recipes import shipped
from mecnet.experiments.running import make_job
from mecnet.model.hooks import HOOKS, NEEDED, check_hooks
from mecnet.model.records import STATUS_NAMES, Records
from mecnet.model.setup import Journal
from mecnet.model.views import Controller, Policy
from mecnet.scenario.loading import ScenarioSource, load
from mecnet.workers.parcels import pack, send_back

# The length of the one-station sample stream, in periods of the controller.
_PERIODS = 12
_NEVER_ASKED = {
    "policy": "no program is on offer",
    "controller": "no period ends at a station that it runs",
    "protocol": "no task came to it",
}
_LOSSY = "a stream with lost messages and an outage"


def _troubled(period: float) -> dict[str, Any]:
    """Returns a scenario of one busy station, with a program that no task asks for, a shift in demand and an
    outage."""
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


def _town() -> dict[str, ScenarioSource]:
    """Returns the three sample scenarios on which a protocol is checked: rounds, a stream, and a stream with
    lost messages and an outage. Each has four small stations that can reach each other and a cloud.

    Workloads are constant and devices have no queues, because random workloads or queues would make planning
    take seconds.
    """
    task = {"workload": 6e8, "input": 5e5, "output": 5e4}
    tables = {
        "station": {"cpu": 4e9, "cores": 2, "storage": 2},
        "programs": [
            task | {"name": "urgent", "popularity": 0.5, "price": 2e-10, "deadline": 0.4, "drop": True},
            task | {"name": "patient", "popularity": 0.4, "price": 1e-10, "workload": 1.5e9},
            task | {"name": "rare", "popularity": 0.1, "install_time": 0.5},
        ],
        "devices": {"count": 4, "cpu": 1e9, "kappa": 1e-27, "queue": False},
        "radio": {"bandwidth": 5e6, "power": 0.2, "noise": "-169 dBm/Hz", "distance": 100},
        "network": {"grid": 4, "spacing": 200, "reach": 2},
        "cloud": {"cpu": 4e9, "latency": 0.05, "price": 3e-10},
        "game": {"pricing": "fixed"},
        "protocol": {"latency": 0.005},
    }
    stream = tables | {
        "arrivals": {"process": "poisson", "rate": 1, "duration": 15},
        "protocol": {"latency": 0.005, "admission": 3},
    }
    outage = [{"at": 5, "set": {"station.up": False}}, {"at": 7, "set": {"station.up": True}}]
    lossy = {"latency": 0.005, "admission": 3, "loss": 0.1, "request_loss": 0.1}
    return {
        "sample rounds": tables | {"arrivals": {"rounds": 4}},
        "a sample stream": stream,
        _LOSSY: stream | {"protocol": lossy, "events": outage},
    }


def _samples(role: str, subject: Any) -> dict[str, ScenarioSource]:
    if role == "protocol":
        return _town()
    if role == "controller":
        return {"a sample stream": _troubled(float(subject.period))}
    return {
        "sample rounds": load("paper", {"arrivals.rounds": 5}),
        "a sample stream": _troubled(10.0) | {"cloud": {"cpu": 2e9, "latency": 0.05, "price": 1e-9}},
    }


@dataclass
class _Log:
    """The log of one trial run of a user's policy, controller or protocol. `deeds` has (time, description)
    for each thing that it did, `calls` counts the calls of each method, and `fault` says what went wrong, if
    anything."""

    deeds: list[tuple[float, str]] = field(default_factory=list)
    calls: Counter[str] = field(default_factory=Counter)
    fault: str | None = None

    def add(self, records: Records, block: Journal) -> None:
        """Logs how each task ended and which metrics were recorded. This is for protocols, whose methods
        return no decisions that could be logged."""
        columns = (records.arrival, records.status, records.delay, records.payment)
        self.deeds += [
            (time, f"made a task that ended as '{STATUS_NAMES[status]}' take {delay!r} s and pay {paid!r}")
            for time, status, delay, paid in zip(*(column.tolist() for column in columns), strict=True)
        ]
        self.deeds += [(one.time, f"recorded {one.name} = {one.value!r}") for one in block.metrics]


class _Watched:
    """Wraps a user's policy, controller or protocol, and logs the calls of its methods. A deep copy of the
    wrapper wraps a copy of the user's object, and writes to the same log."""

    def __init__(self, subject: Any, role: str, log: _Log) -> None:
        self._subject, self._role, self._log = subject, role, log

    def __deepcopy__(self, memo: dict[int, Any]) -> "_Watched":
        return type(self)(copy.deepcopy(self._subject), self._role, self._log)

    def __getattr__(self, name: str) -> Any:
        member = getattr(self._subject, name)
        if name not in HOOKS[self._role] or not member:
            return member
        return wraps(member)(lambda *given: self._call(name, member, *given))

    def _call(self, name: str, method: Callable[..., object], view: Any, *more: object) -> object:
        self._log.calls[name] += 1
        if self._role == "protocol":  # The engine itself reports the line at which a protocol fails.
            return method(view, *more)
        try:
            answer = method(view, *more)
        except Exception as error:
            frames = traceback.extract_tb(error.__traceback__)[1:]
            theirs = [frame for frame in frames if frame.filename == frames[0].filename]
            where = f" ({theirs[-1].filename}, line {theirs[-1].lineno})" if theirs else ""
            shown = " and ".join(map(repr, (view, *more)))
            self._log.fault = f"{name} raised {type(error).__name__}: {error}{where}. It was given {shown}"
            raise
        if name in NEEDED[self._role]:
            shown = repr(dict(sorted(answer.items(), key=repr)) if isinstance(answer, Mapping) else answer)
            self._log.deeds.append((view.time, f"answered {shown}"))
        return answer


def _replications(role: str, subject: object, source: ScenarioSource) -> Iterator[_Log]:
    """Plays the scenario's first replication twice with the user's object, and yields each play's log."""
    name, logic = type(subject).__name__, dict[str, Any]({role: subject})
    setup = make_job(load(source), "simpy", "simpy", **logic).set_up()
    for log in (_Log(), _Log()):
        logic[role] = type(name, (_Watched,), {})(subject, role, log)
        try:
            records, journal = Emulator(replace(setup, **logic), "simpy").start(0)
            for block in records(range(setup.scenario.rounds)):
                if role == "protocol":
                    log.add(block, journal.take_block())
        except Exception as error:
            refused = (
                isinstance(error, InputError) if role == "protocol" else str(error).startswith(f"{name}.")
            )
            if not (log.fault or refused):
                raise
            log.fault = log.fault or str(error).removeprefix(f"{name}." * (role != "protocol"))
        else:
            if role == "protocol":
                log.deeds.append((setup.scenario.duration, f"had sent {journal.counts['messages']} messages"))
                log.fault = _cannot_return(vars(journal.protocol)["_subject"])
                for line in journal.unawaited:
                    log.fault = f"{line}: the task returns without waiting for this run; is a 'yield' missing"
        yield log


def _cannot_return(used: object) -> str | None:
    """Says why a worker could not pickle a protocol that has run, or returns None if it could."""
    try:
        send_back(used, io.BytesIO(), {})
    except Exception as error:
        return f"it ended with something that cannot be pickled, so no worker could return it ({error})"
    return None


def _try(role: str, subject: object, source: ScenarioSource) -> tuple[Counter[str], str | None]:
    """Runs a scenario's first replication twice with the user's policy, controller or protocol (`subject`).
    Returns the number of calls of each method in one run, and a description of the first fault found, or
    None."""
    logs = []
    for log in _replications(role, subject, source):
        if log.fault:
            return log.calls, log.fault
        logs.append(log.deeds)
    if not log.calls:
        return log.calls, f"it was never asked, since {_NEVER_ASKED[role]}"
    for first, second in zip_longest(*logs, fillvalue=(0.0, "did nothing")):
        if first != second:
            mend = "Draw from a node's 'random'" if role == "protocol" else "Seed its randomness"
            return log.calls, (
                f"it does not repeat: at {first[0]:g} s it {first[1]}, and the next time it {second[1]}. "
                f"{mend}, and keep all its state in the object"
            )
    return log.calls, None


def _check(role: str, subject: Any, scenario: ScenarioSource | None) -> str:
    if subject is None:
        raise InputError(f"{role}: pass your own object, not None")
    # These calls refuse what a run would: a class in place of an instance, a missing, misnamed or malformed
    # method, or an invalid `period`.
    if role == "protocol":
        check_hooks({role: subject})
    else:
        make_job(load(_troubled(1e-9)), "simpy", "simpy", **{role: subject})
    name, faults = type(subject).__name__, []
    notes = [f"Note: {same_draws(role, subject)}"] if holds_generator(subject) else []
    try:
        copy.deepcopy(subject)
    except Exception as error:
        faults.append(f"It cannot be copied, and each replication needs a copy ({error}).")
    tried = []
    if not faults:
        parcel = pack(subject)
        sources = _samples(role, subject) if scenario is None else {"your scenario": scenario}
        untried = {hook for hook in NEEDED[role] if getattr(subject, hook, None)}
        for label, source in sources.items():
            calls, fault = _try(role, subject, source)
            untried -= calls.keys()
            if fault and label == _LOSSY and "waits for ever" in fault and not faults:
                # Many protocols assume that messages always arrive, so this is a note and not a fault.
                notes.append(f"Note: It relies on every message arriving. In {label}, {fault}.")
                continue
            asked = sum(calls[hook] for hook in NEEDED[role])
            tried.append(f"{asked:,} {'calls' if role == 'protocol' else 'answers'} in {label}")
            faults += [f"In {label}, {fault}."] if fault else []
            if fault and role == "protocol":
                break
        if untried and not faults:
            notes.append(f"Note: No job came to {' or '.join(sorted(untried))}, so that was not tried.")
        if faults and scenario is None:
            faults.append(f"If it is meant for one scenario, pass that: check_{role}({role}, scenario).")
        if parcel.changed:
            faults.append(
                "It changed variables of its class, its module or a function, which all its copies share, so "
                "one replication would leak into the next. Keep that state in attributes set by __init__."
            )
    if faults:
        raise InputError("\n- ".join([f"{name} does not conform:", *faults, *notes]))
    return "\n".join([f"{name} conforms: {' and '.join(tried)}.", *notes])


def check_policy(policy: Policy, scenario: ScenarioSource | None = None) -> str:
    """Checks that a policy has the right methods, gives valid and reproducible answers, and can be
    pickled.

    Args:
        policy: Your object. Copies of it run the first replication twice.
        scenario: By default, short samples with and without deadlines, a cloud and an outage.

    Returns:
        A text that says what was tried, with a note if all copies of the policy would draw the same random
        numbers.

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
    """Checks that a controller has the right methods, gives valid and reproducible answers, and can be
    pickled. Returns a text that says what was tried, or raises an `InputError` that lists the faults.

    Args:
        controller: Your object.
        scenario: By default, a short stream at a station with room for two of four programs, with a shift in
            popularity and an outage.

    >>> import mecnet
    >>> class Still:
    ...     period = 60
    ...     def review(self, station):
    ...         return None
    >>> mecnet.check_controller(Still())
    'Still conforms: 9 answers in a sample stream.'
    """
    return _check("controller", controller, scenario)


def check_protocol(protocol: object, scenario: ScenarioSource | None = None) -> str:
    """Checks that a protocol has the right methods, runs without error, behaves reproducibly, and can be
    pickled. Returns a text that says what was tried, or raises an `InputError` that lists the faults.

    Args:
        protocol: Your object, or the name of a shipped one.
        scenario: By default, four stations with neighbours and a cloud: in rounds, in a stream, and in a
            stream with lost messages and an outage. If a task waits for ever only in that last stream, this
            is reported as a note and not as a fault.

    >>> import mecnet
    >>> class Patient:
    ...     def task(self, task):
    ...         yield task.receive()
    >>> mecnet.check_protocol(Patient())
    Traceback (most recent call last):
    mecnet.errors.InputError: Patient does not conform:
    - In sample rounds, ...waits for ever...
    """
    return _check("protocol", shipped(protocol) if isinstance(protocol, str) else protocol, scenario)
