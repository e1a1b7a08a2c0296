"""A few generated scenarios, and proof that the generator reaches every key.

`python -m tests.generated 0-999` is the long form.
"""

import typing
from dataclasses import replace

import pytest
from pydantic import BaseModel

from mecnet.engines.simpy.steering import Steering
from mecnet.model.records import Records
from mecnet.scenario.schema import Settings
from tests.generated import checks
from tests.generated.claims import claims_of
from tests.generated.draft import Draft
from tests.generated.rewrites import tables_of
from tests.generated.scenarios import NOT_SET, draw
from tests.support import LONG, run


def _within(annotation):
    """A type, and all that it is made of."""
    yield annotation
    for part in typing.get_args(annotation):
        yield from _within(part)


def _keys(model, prefix=""):
    """Each key of the schema, with its choices if it has a fixed few."""
    for name, field in model.model_fields.items():
        parts = list(_within(field.annotation))
        if section := next(
            (own for own in parts if isinstance(own, type) and issubclass(own, BaseModel)), None
        ):
            yield from _keys(section, f"{name}.")
        else:
            literals = [typing.get_args(own) for own in parts if typing.get_origin(own) is typing.Literal]
            yield prefix + name, field.default, [True, False] if bool in parts else sum(literals, ())


def test_a_long_run_sets_every_key_and_takes_every_choice():
    seen = {"seed": set()}
    for seed in range(1000):
        for section, table in tables_of(draw(seed, 50)):
            for key, value in table.items():
                seen.setdefault(f"{section}.{key}", set()).add(str(value))
    keys = list(_keys(Settings))
    assert {key for key, _, _ in keys} - set(seen) == set(NOT_SET)
    missing = [
        (key, choice)
        for key, default, choices in keys
        for choice in choices
        if key in seen and choice != default and str(choice) not in seen[key]
    ]
    # The checks turn `record` off where they need no records, and tests/files has the other two.
    assert missing == [("run.record", False), ("files.decimal", ","), ("files.coordinates", "degrees")]


def test_a_wrong_prediction_or_plan_is_caught():
    result = run("paper", {"station.sharing": "static"})
    assert claims_of(result) and not any(claim.miss for claim in claims_of(result))
    result.summary["profit_factors"]["profit"]["planned"] *= 1.1
    result.summary["programs"][0]["predicted"]["expected_m"] *= 1.1
    missed = {claim.name for claim in claims_of(result) if claim.miss}
    assert missed == {"profit of all", "expected_m of face"}


PRICED = {
    "seed": 1,
    "station": {"cpu": 1e10, "preinstalled": True},
    "programs": [{"name": "job", "workload": {"dist": "exponential", "mean": 1e9}}],
    "devices": {"count": 5, "cpu": 1e9, "theta": {"dist": "uniform", "low": 0, "high": 1e-9}},
    "arrivals": {"process": "poisson", "rate": 0.2, "duration": 200},
    "run": {"replications": 5},
}
MOVING = {"network": {"grid": 3, "spacing": 200}, "mobility": {"speed": 20}}


@pytest.mark.parametrize(
    "tables",
    [
        {"arrivals": {"rounds": 100}},
        MOVING,
        MOVING | {"protocol": {"request_loss": 0.3}, "run": {"replications": 1}},
        {"events": [{"at": 50, "set": {"station.cpu": 2e9}, "replan": "plan"}]},
        {"controller": {"kind": "adaptive", "period": 50}},
        {"controller": {"kind": "lru", "on_miss": True}},
        {"game": {"policy": "always"}},
        {"game": {"policy": "learning"}},
    ],
)
def test_a_bug_that_halves_payments_is_caught(tables, tmp_path, monkeypatch):
    """The records and every sum of them agree with one another, so the books still balance."""

    def trial():
        made = checks.Trial(0, tmp_path)
        made.long, made.engine = Draft(PRICED | tables), "fast"
        return made

    checks.prices_are_paid(sound := trial())
    checks.labels_and_plans_hold(sound)
    make = Records.of
    halved = classmethod(lambda _, tasks, outcomes: make(tasks, replace(outcomes, price=outcomes.price / 2)))
    monkeypatch.setattr(Records, "of", halved)
    checks.books_balance(faulty := trial())
    with pytest.raises(AssertionError, match="paid another price"):
        checks.prices_are_paid(faulty)
    if tables in (MOVING, {"game": {"policy": "always"}}):
        with pytest.raises(AssertionError, match="payment of all"):
            checks.labels_and_plans_hold(faulty)


@pytest.mark.parametrize("seed", range(100) if LONG else range(3, 7))
def test_a_generated_scenario_passes_every_check(seed, tmp_path):
    trial = checks.Trial(seed, tmp_path)
    for check in checks.checks_of(seed):
        check(trial)


@pytest.mark.parametrize("seed", range(100, 300) if LONG else (10, 13, 14, 15, 18, 19, 22, 133))
def test_a_protocol_keeps_the_books(seed, tmp_path):
    checks.a_protocol_keeps_the_books(checks.Trial(seed, tmp_path))


def test_a_bug_that_forgets_a_cancelled_runs_cycles_is_caught(tmp_path, monkeypatch):
    monkeypatch.setattr(Steering, "_left", lambda _, job: job.owner.workload)
    with pytest.raises(AssertionError):
        checks.a_protocol_keeps_the_books(checks.Trial(13, tmp_path))


@pytest.mark.parametrize(
    "seed",
    [
        pytest.param(473, id="the cloud's flows in rounds that precision has added"),
        pytest.param(587, id="lost announcements"),
        pytest.param(591, id="a threshold in the gap between two clusters of theta"),
        pytest.param(726, id="tolls that are all rounding on idle cores"),
        pytest.param(743, id="a price at the edge of a class of tasks"),
        pytest.param(2583, id="faster devices that send more of a closed stream's tasks"),
        pytest.param(798, id="sixteen servers, most of them idle"),
        pytest.param(799, id="periodic tasks that are refused less often than planned"),
        pytest.param(820, id="a trace whose refused tasks are not typical ones"),
    ],
)
def test_hard_scenarios_balance_and_meet_their_plans(seed, tmp_path):
    """These are hard without device queues."""
    trial = checks.Trial(seed, tmp_path)
    trial.long.tables["devices"]["queue"] = False
    checks.books_balance(trial)
    checks.prices_are_paid(trial)
    checks.labels_and_plans_hold(trial)
