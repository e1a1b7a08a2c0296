"""Turns pydantic's errors into messages that name the key and say how to correct it."""

import re
from collections.abc import Iterator, Mapping
from typing import Any, TypeVar, get_args

from pydantic import ValidationError

from mecnet.errors import InputError, suggest
from mecnet.scenario.inputs import Inputs
from mecnet.scenario.schema import Section, Settings

S = TypeVar("S", bound=Section)
Problems = Iterator[str]

_MOST_SHOWN = 10
_EXPECTED = {
    "model_type": "a table of keys",
    "dict_type": "a table of keys",
    "tuple_type": "a list of tables, each under a header in double brackets",
    "bool_parsing": "true or false",
    "bool_type": "true or false",
    "string_type": "text in quotes",
}


def sections() -> dict[str, type[Section]]:
    """Returns the schema class of each table in a scenario, by the table's name."""
    tables: dict[str, type[Section]] = {}
    for name, field in Settings.model_fields.items():
        for kind in (field.annotation, *get_args(field.annotation)):
            if isinstance(kind, type) and issubclass(kind, Section):
                tables[name] = kind
    return tables


def _key(location: tuple[int | str, ...], document: Mapping[str, Any]) -> str:
    parts = [str(part + 1 if isinstance(part, int) else part) for part in location]
    if len(location) > 1 and location[0] == "programs" and isinstance(location[1], int):
        program = document["programs"][location[1]]
        if isinstance(program, Mapping) and str(program.get("name", "")).isprintable():
            parts[1] = str(program.get("name", "")) or parts[1]
    return ".".join(parts)


def _unknown(location: tuple[int | str, ...]) -> str:
    word, tables = str(location[-1]), sections()
    known = tables[str(location[0])].model_fields if len(location) > 1 else [*Settings.model_fields, "sweep"]
    mend = suggest(word, known)
    homes = [name for name, table in tables.items() if word in table.model_fields]
    if not mend.endswith("?") and (homes or word == "seed"):
        mend = f"it belongs in [{'] or ['.join(homes)}]" if homes else "it belongs above the first table"
    return f"unknown key; {mend}"


def check_key(key: str, location: tuple[str, ...]) -> None:
    """Raises `InputError` if an override removes a `key` that no scenario has. Validation cannot catch that,
    since the key is absent. `location` is the key split into its table and its name."""
    table = sections().get(location[0])
    if location[0] not in Settings.model_fields:
        raise InputError(f"{key}: {_unknown(location[:1])}")
    if table and len(location) == 2 and location[1] not in table.model_fields:
        raise InputError(f"{key}: {_unknown(location)}")


def _problem(error: Mapping[str, Any]) -> str:
    kind, value = error["type"], error["input"]
    if kind == "extra_forbidden":
        return _unknown(error["loc"])
    if kind == "missing":
        return "missing; this key has no default"
    if kind == "value_error":
        return str(error["ctx"]["error"])
    if kind == "literal_error":
        choices = re.findall("'(.*?)'", error["ctx"]["expected"])
        return f"{value!r:.60} is not a choice; {suggest(str(value), choices)}"
    return f"expected {_EXPECTED[kind]}, not {value!r:.60}" if kind in _EXPECTED else str(error["msg"])


def given(section: Section, *keys: str) -> list[str]:
    """Returns those of a table's keys whose value is not their default."""
    return [key for key in keys if getattr(section, key) != type(section).model_fields[key].default]


def refuse(problems: list[str]) -> None:
    """Raises one error for all the problems, if there are any."""
    if problems:
        more = [f"and {len(problems) - _MOST_SHOWN} more"] if len(problems) > _MOST_SHOWN else []
        raise InputError("\n".join(problems[:_MOST_SHOWN] + more))


def validate(model: type[S], document: Mapping[str, Any], inputs: Inputs | None) -> S:
    try:
        return model.model_validate(document, context=inputs)
    except ValidationError as failure:
        # Unknown keys are listed first, since a misspelt key also causes an error that the right key is
        # missing.
        errors = sorted(failure.errors(), key=lambda error: error["type"] != "extra_forbidden")
    refuse([f"{_key(error['loc'], document)}: {_problem(error)}" for error in errors])
    raise AssertionError("a failed validation has errors")
