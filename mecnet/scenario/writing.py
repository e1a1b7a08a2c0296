"""Writes a scenario as TOML, with every default stated, SI numbers, and its files under `inputs/`."""

from collections.abc import Mapping
from typing import Any

import tomli_w

from mecnet.files.source import Source
from mecnet.scenario import distributions as dist
from mecnet.scenario.document import Document, plain
from mecnet.scenario.link import LinkLog
from mecnet.scenario.model import Scenario
from mecnet.scenario.schema import NetworkTable, Section
from mecnet.scenario.sweeps import Axis
from mecnet.units import Bits


def stored_names(sources: Mapping[str, Source]) -> dict[str, str]:
    """Returns the path within a result folder at which each input file is stored, by its name in the
    scenario."""
    names: dict[str, str] = {}
    for name, source in sources.items():
        taken = f"inputs/{source.name}".lower() in map(str.lower, names.values())
        names[name] = f"inputs/{len(names)}-{source.name}" if taken else f"inputs/{source.name}"
    return names


def _distribution(value: dist.Distribution, files: dict[str, str]) -> object:
    match value:
        case dist.Constant(mean):
            return mean
        case dist.Uniform(low, high):
            return {"dist": "uniform", "low": low, "high": high}
        case dist.Normal(centre, std):
            return {"dist": "normal", "mean": centre, "std": std}
        case dist.Exponential(mean):
            return {"dist": "exponential", "mean": mean}
        case dist.LogNormal(mean, std):
            return {"dist": "lognormal", "mean": mean, "std": std}
        case dist.Samples(file=file, column=column, unit=unit):
            chosen = {key: text for key, text in (("column", column), ("unit", unit)) if text}
            return {"dist": "samples", "file": files[str(file)]} | chosen
        case dist.WeightedChoice(values, weights):
            return {"dist": "choice", "values": list(values), "weights": list(weights)}
        case dist.Product():
            raise AssertionError("no key takes a product")


def _written(value: Any, files: dict[str, str]) -> Any:
    if isinstance(value, Section):
        paths = ("stations", "graph", "devices") if isinstance(value, NetworkTable) else ("file",)
        return {
            key: files[item] if key in paths else _written(item, files)
            for key, item in value
            if item is not None and item != () and item != {} and (key != "files" or item.model_fields_set)
        }
    if isinstance(value, tuple):
        return [_written(item, files) for item in value]
    if isinstance(value, LinkLog):
        return value.given | {"file": files[value.given["file"]]}
    if isinstance(value, dist.Distribution):
        return _distribution(value, files)
    return f"{float(value)!r} bit" if isinstance(value, Bits) else value


def to_tables(scenario: Scenario) -> dict[str, Any]:
    tables: dict[str, Any] = _written(scenario.settings, stored_names(scenario.sources))
    return tables


def to_toml(scenario: Scenario) -> str:
    return tomli_w.dumps(to_tables(scenario))


def _relocated(value: Any, files: dict[str, str]) -> Any:
    if isinstance(value, dict):
        return {key: _relocated(item, files) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_relocated(item, files) for item in value]
    # TOML has no None; in a sweep, empty text stands for it.
    return "" if value is None else files.get(value, value) if isinstance(value, str) else value


def sweep_to_toml(
    document: Document, overrides: Mapping[str, Any], axes: tuple[Axis, ...], sources: Mapping[str, Source]
) -> str:
    """Returns a sweep's scenario as TOML, as the user gave it, but with its ranges expanded into lists and
    its files under `inputs/`."""
    swept = {", ".join(a.keys): [step if len(step) > 1 else step[0] for step in a.steps] for a in axes}
    # If the programs come from a file, the document has no tables in which to override them. Their overrides
    # are written as sweep axes of one value each.
    listed = isinstance(document.tables.get("programs"), list)
    late = {
        key: [plain(value)] for key, value in overrides.items() if key.startswith("programs.") and not listed
    }
    tables = document.changed({key: value for key, value in overrides.items() if key not in late}).tables
    return tomli_w.dumps(_relocated(tables | {"sweep": swept | late}, stored_names(sources)))
