"""The JSON Schema, by an independent validator, and the keys' descriptions against the docs."""

import json
import re
import tomllib

import jsonschema
import pytest

import mecnet
from mecnet.scenario.examples import bundled
from mecnet.scenario.json_schema import json_schema
from mecnet.scenario.keys import described
from mecnet.scenario.messages import sections
from mecnet.scenario.schema import Settings
from tests.support import ROOT

SCHEMA = json_schema()
KEYS = {f"{name}.{key}" for name, section in sections().items() for key in section.model_fields}


def accepts(text):
    return jsonschema.Draft4Validator(SCHEMA).is_valid(tomllib.loads(text))


def entry(key):
    table, name = key.split(".")
    schema = SCHEMA["properties"][table]
    schema = schema.get("anyOf", [schema])[0]
    return schema.get("items", schema)["properties"][name]


def test_the_command_prints_a_valid_schema(command):
    printed = command("schema").out
    assert printed.isascii() and json.loads(printed) == SCHEMA
    jsonschema.Draft4Validator.check_schema(json.loads(printed))


def test_it_accepts_every_bundled_scenario_and_a_stored_one():
    for path in (*bundled().values(), ROOT / "tests/results/format-1/scenario.toml"):
        assert accepts(path.read_text(encoding="utf-8")), path


@pytest.mark.parametrize(
    ("line", "valid"),
    [
        ('station.storage = "unlimited"', True),
        ('devices = { count = 1e3, cpu = { dist = "choice", values = ["1 GHz", 2e9] } }', True),
        ('radio = { trace = { file = "drive.csv", unit = "kbit/s" }, offset = "random" }', True),
        ('programs = "catalogue.csv"', True),
        ('protocol.loss = "5%"', True),
        ("station.corse = 2", False),
        ("station.cores = 2.5", False),
        ('station.sharing = "fifo"', False),
        ('station.preinstalled = "no"', False),
        ("arivals.rounds = 2", False),
        ('programs = [{ name = "a", worklaod = 1 }]', False),
        ("programs = [{ workload = 1 }]", False),
        ('devices.cpu = "fast"', False),
        ('devices.cpu = { dist = "normal", mean = 1, sd = 1 }', False),
        ('devices.cpu = { dist = "normal", mean = 1 }', False),
        ('cloud.cpu = { dist = "exponential", mean = 1 }', False),
    ],
)
def test_it_tells_right_from_wrong(line, valid):
    assert accepts(f'station.cpu = "1 GHz"\n{line}') == valid


def test_every_key_is_described_and_no_other():
    assert set(described()) == KEYS | set(Settings.model_fields)
    assert all(own.words and own.meaning.endswith(".") for own in described().values())


def test_units_and_distributions_are_those_of_the_reference():
    page = (ROOT / "docs/scenario.md").read_text(encoding="utf-8")
    rows = re.findall(r"^\| `(\w+\.\w+)`( ~)? \| ?([^|]*?) \|", page, re.MULTILINE)
    assert len(rows) == len(KEYS)
    for key, drawn, unit in rows:
        if key not in ("station.storage", "programs.size"):  # They may have none.
            assert described()[key].unit == unit, key
        assert ("may be a distribution" in entry(key)["description"]) == bool(drawn), key


def test_stating_the_schemas_defaults_changes_nothing():
    changes = {
        "radio.link": "nr",
        "radio.bandwidth": "20 MHz",
        "station.storage": None,
        "cloud.cpu": "1 GHz",
    }
    scenario = mecnet.load("cell", changes)
    keys = ("station.cores", "station.storage", "radio.subcarrier", "radio.gap", "radio.uplink_share")
    keys += ("radio.device_height", "cloud.cores", "cloud.rate", "arrivals.rounds", "game.pricing")
    stated = mecnet.load("cell", changes | {key: entry(key)["default"] for key in keys})
    for table in ("station", "cloud", "arrivals", "game"):
        assert getattr(stated.settings, table) == getattr(scenario.settings, table)
    drawn = {"power"}
    assert stated.settings.radio.model_dump(exclude=drawn) == scenario.settings.radio.model_dump(
        exclude=drawn
    )
