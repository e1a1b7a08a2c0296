"""Writes a result folder's scenario, input files, summary and details."""

import json
from collections.abc import Mapping
from pathlib import Path

from mecnet.files.source import Source
from mecnet.model.setup import Setup
from mecnet.results.folders import write_json
from mecnet.results.titles import name_comment
from mecnet.scenario.model import Scenario
from mecnet.scenario.writing import stored_names, to_toml


def store_inputs(folder: Path, sources: Mapping[str, Source]) -> None:
    for name, stored in stored_names(sources).items():
        (folder / stored).parent.mkdir(exist_ok=True)
        (folder / stored).write_bytes(sources[name].data)


def input_hashes(sources: Mapping[str, Source]) -> dict[str, str]:
    """Returns each input file's SHA-256, by the name that its copy has in the folder."""
    return {stored: sources[name].sha256 for name, stored in stored_names(sources).items()}


def own_logic_note(*logic: object) -> str:
    """Returns a TOML comment that names the user's policy, controller or protocol, which a stored scenario
    cannot hold. It is empty if there is none."""
    each = (repr(one) if isinstance(one, str) else type(one).__name__ for one in logic if one is not None)
    names = " and ".join(dict.fromkeys(each))
    return names and f"# This was run with {names}; pass that again to repeat the result.\n\n"


def write_details(folder: Path, details: Mapping[str, object]) -> None:
    """Writes `details.json`, which only the figures read."""
    (folder / "details.json").write_text(json.dumps(details, allow_nan=False) + "\n", encoding="utf-8")


def write_scenario(folder: Path, scenario: Scenario, *logic: object) -> None:
    """Writes a scenario and its input files. A comment names the user's policy, controller or protocol in
    `logic`."""
    store_inputs(folder, scenario.sources)
    (folder / "scenario.toml").write_text(
        own_logic_note(*logic) + name_comment(scenario.document) + to_toml(scenario), encoding="utf-8"
    )


def write_run(folder: Path, setup: Setup, summary: Mapping[str, object]) -> None:
    """Writes a run's inputs, scenario and summary."""
    write_scenario(folder, setup.scenario, setup.policy, setup.controller, setup.protocol)
    write_json(folder / "summary.json", summary)
