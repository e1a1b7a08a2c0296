"""The layers above the model ask it what a scenario has, and never work that out again from the keys."""

import ast

import pytest

from mecnet.model.mechanisms.policies import POLICIES
from mecnet.scenario.schema import PROCESS_KEYS
from tests.support import ROOT

ABOVE_THE_MODEL = ("engines", "planning", "control", "opening", "analysis", "results", "report")


def readings_of_keys(source):
    """The lines that read the settings, or that compare something with the name of a process or a policy."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Attribute) and node.attr == "settings":
            yield node.lineno
        if isinstance(node, ast.Compare):
            parts = list(ast.walk(node))
            words = {part.value for part in parts if isinstance(part, ast.Constant)}
            names = {part.attr for part in parts if isinstance(part, ast.Attribute)}
            if ("process" in names and words & {*PROCESS_KEYS}) or (
                "policy" in names and words & {*POLICIES}
            ):
                yield node.lineno


@pytest.mark.parametrize(
    "line",
    ["x = scenario.settings.cloud", "x = scenario.process == 'closed'", "model.policy.name in ['never']"],
)
def test_the_check_sees_each_way_of_reading_keys(line):
    assert list(readings_of_keys(f"model.arrivals.closed\n{line}")) == [2]


@pytest.mark.parametrize("package", ABOVE_THE_MODEL)
def test_no_layer_above_the_model_reads_a_scenarios_keys(package):
    files = sorted((ROOT / "mecnet" / package).rglob("*.py"))
    readings = [
        f"{file.relative_to(ROOT)}:{line}"
        for file in files
        for line in readings_of_keys(file.read_text("utf-8"))
    ]
    assert files and not readings
