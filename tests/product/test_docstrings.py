"""Every exported name says what it takes, and has an example that runs."""

import dataclasses
import doctest
import inspect
import re

import pytest

import mecnet
from mecnet import envs, theory

EXPORTED = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (mecnet, theory, envs)
    for name in module.__all__
    if name != "__version__"
}
each_name = pytest.mark.parametrize("name", EXPORTED)


def arguments(item):
    """Of a function, or of a class that users make."""
    if inspect.isfunction(item) or item in (envs.Offloading, envs.Pricing):
        return list(inspect.signature(item).parameters)
    return [field.name for field in dataclasses.fields(item)] if item.__name__.endswith("View") else []


@each_name
def test_the_docstring_explains_each_argument(name):
    prose = EXPORTED[name].__doc__.partition(">>>")[0]
    listed = re.findall(r"^ +(\w+(?:, \w+)*): ", prose, re.MULTILINE)
    named = {*", ".join(listed).split(", "), *re.findall(r"`(\w+)`", prose)}
    assert prose.strip() and set(arguments(EXPORTED[name])) <= named


@each_name
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_example_gives_what_it_shows(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(EXPORTED[name].__doc__, {"__name__": "x"}, name, None, 0)
    assert any(line.want for line in example.examples)
    report = []
    assert not doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(example, out=report.append).failed, (
        "".join(report)
    )
