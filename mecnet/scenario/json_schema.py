"""Builds a JSON Schema of the scenario file, for editors. It checks single keys, and no rule between keys.

Pydantic's `model_json_schema` is not used. It gives an empty schema for every quantity and distribution,
since our own functions validate those, and it offers `null`, which TOML lacks. It also has none of the words,
units and defaults of `keys.toml`. Supplying those is nearly all that this file does.
"""

from types import NoneType, UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin

from pydantic.fields import FieldInfo

from mecnet.scenario.distributions import Distribution
from mecnet.scenario.fields import LINK_KEYS, OPTIONAL, PARAMETERS
from mecnet.scenario.keys import look_up
from mecnet.scenario.link import LinkLog
from mecnet.scenario.messages import sections
from mecnet.scenario.schema import Section, Settings
from mecnet.version import __version__

Schema = dict[str, Any]

_TEXT: Schema = {"type": "string"}
# Matches a quantity written as text, which starts with a number and may go on with a unit. JSON Schema
# applies a pattern only to strings, so plain numbers pass.
_NUMERIC = r"^\s*[-+−]?\.?[0-9]"
_QUANTITY: Schema = {"type": ["number", "string"], "pattern": _NUMERIC}
_COLUMN: Schema = {"type": ["string", "integer"]}
_LIST: Schema = {"type": "array", "items": _QUANTITY, "minItems": 1}
_PARAMETERS = {"values": _LIST, "weights": _LIST, "file": _TEXT, "column": _COLUMN, "unit": _TEXT}
_SWEEP = (
    'Maps any keys, such as "station.cpu", to lists or to ranges such as { from = 1, to = 9, points = 5 }.'
)


def _table(properties: Schema, required: list[str]) -> Schema:
    table = {"type": "object", "properties": properties, "additionalProperties": False}
    return table | ({"required": required} if required else {})


def _distribution() -> Schema:
    tables = [
        _table(
            {"dist": {"enum": [name]}} | {key: _PARAMETERS.get(key, _QUANTITY) for key in keys},
            ["dist", *(key for key in keys if key not in OPTIONAL)],
        )
        for name, keys in PARAMETERS.items()
    ]
    return {"anyOf": [_QUANTITY, *tables]}


def _forms(kind: Any) -> list[Schema]:
    """Returns a schema for each way of writing a value of this type. None is left out, since TOML has no
    null."""
    origin, arguments = get_origin(kind), get_args(kind)
    if origin is Annotated:
        return _forms(arguments[0])
    if origin in (Union, UnionType):
        forms = [form for part in arguments if part is not NoneType for form in _forms(part)]
        return [form for number, form in enumerate(forms) if form not in forms[:number]]
    if kind in get_args(Distribution):
        return [{"$ref": "#/definitions/drawn"}]
    if kind == list[float]:
        return [_LIST]
    if kind == dict[str, float]:
        return [_table({"contention": _QUANTITY}, ["contention"])]
    if origin is Literal:
        return [{"enum": list(arguments)}]
    plain: dict[Any, list[Schema]] = {
        bool: [{"type": "boolean"}],
        int: [_QUANTITY | {"minimum": 0, "multipleOf": 1}],
        float: [_QUANTITY],
        str: [{"type": ["string", "integer"]}],
        dict: [{"type": "object"}],
        LinkLog: [
            _TEXT,
            _table(dict.fromkeys(LINK_KEYS, _TEXT) | {"time": _COLUMN, "rate": _COLUMN}, ["file"]),
        ],
    }
    return plain[origin or kind]


def _described(key: str, forms: list[Schema], default: object = None) -> Schema:
    entry = look_up(key)
    notes = [entry.meaning]
    if entry.unit:
        notes.append(f"Unit: {entry.unit}.")
    if any("$ref" in form for form in forms):
        notes.append("It may be a distribution.")
    if default is not None:
        notes.append(f"Default: {str(default).lower() if isinstance(default, bool) else default}.")
    # JSON Schema ignores any keyword beside a "$ref", so a reference is wrapped in "anyOf".
    schema = forms[0] if len(forms) == 1 and "$ref" not in forms[0] else {"anyOf": forms}
    about = {"title": entry.words, "description": " ".join(notes)}
    return about | schema | ({} if default is None else {"default": default})


def _value(key: str, field: FieldInfo) -> Schema:
    forms, default = _forms(field.annotation), look_up(key).default
    if default == "unlimited":
        forms = [*forms, {"enum": [default]}]
    if default is None and not field.is_required():
        default = field.default
    return _described(
        key, forms, int(default) if isinstance(default, float) and default % 1 == 0 else default
    )


def _section(name: str, section: type[Section]) -> Schema:
    fields = section.model_fields
    table = _table(
        {key: _value(f"{name}.{key}", field) for key, field in fields.items()},
        [key for key, field in fields.items() if field.is_required()],
    )
    if get_origin(Settings.model_fields[name].annotation) is tuple:
        table = {"type": "array", "items": table}
    return _described(name, [table, _TEXT] if name == "programs" else [table])


def json_schema() -> Schema:
    """Returns the schema in draft 4 of JSON Schema, which every editor reads."""
    tables = sections()
    properties = {
        name: _section(name, tables[name]) if name in tables else _value(name, field)
        for name, field in Settings.model_fields.items()
    }
    properties["sweep"] = {"title": "Sweep", "description": _SWEEP, "type": "object"}
    return {
        "$schema": "http://json-schema.org/draft-04/schema#",
        "title": f"A scenario of mecnet {__version__}",
        **_table(properties, ["station"]),
        "definitions": {"drawn": _distribution()},
    }
