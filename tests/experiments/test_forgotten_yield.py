"""A run that its task does not wait for is cancelled, which a user must be told of."""

import pytest

import mecnet
from tests.control.staging import SMALL


class Forgetful:
    def task(self, task):
        yield task.env.timeout(0.01)
        task.run("local")


def test_a_run_warns_of_it_and_the_check_refuses_it():
    line, scenario = f"{__file__}:12, in Forgetful.task", mecnet.load(SMALL, {"run.replications": 2})
    warnings = mecnet.run(scenario, protocol=Forgetful()).summary["warnings"]
    assert sum(line in warning and "(2 in all)" in warning for warning in warnings) == 1
    with pytest.raises(mecnet.InputError, match="is a 'yield' missing") as refusal:
        mecnet.check_protocol(Forgetful(), scenario)
    assert line in str(refusal.value)
