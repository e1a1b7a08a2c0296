"""A few generated scenarios, and proof that the generator reaches every key.

`python -m tests.generated 0-999` is the long form.
"""

import typing

import pytest
from pydantic import BaseModel

from mecnet.scenario.schema import Settings
from tests.generated import checks
from tests.generated.claims import claims_of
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
    result.summary["plan"]["profit"] *= 1.1
    result.summary["programs"][0]["predicted"]["expected_m"] *= 1.1
    missed = {claim.name for claim in claims_of(result) if claim.miss}
    assert missed == {"profit of all", "expected_m of face"}


@pytest.mark.parametrize("seed", range(100) if LONG else range(3, 9))
def test_a_generated_scenario_passes_every_check(seed, tmp_path):
    trial = checks.Trial(seed, tmp_path)
    for check in checks.checks_of(seed):
        check(trial)


@pytest.mark.parametrize(
    "seed",
    [
        pytest.param(473, id="the cloud's flows in rounds that precision has added"),
        pytest.param(587, id="lost announcements as the cause of a missed profit"),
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
    trial = checks.Trial(seed, tmp_path)
    checks.books_balance(trial)
    checks.labels_and_plans_hold(trial)
