"""The types of a scenario's values: how each is parsed and which values it may take."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal

from pydantic import PlainValidator, ValidationInfo

from mecnet.errors import about, suggest
from mecnet.files.links import read_link
from mecnet.files.samples import read_column
from mecnet.scenario import distributions as dist
from mecnet.scenario.distributions import Distribution
from mecnet.scenario.inputs import Inputs
from mecnet.scenario.link import LinkLog
from mecnet.units import Kind, Sign, parse_quantity, parse_size

# The bounds on the size of a non-zero quantity in SI units. They are far beyond any physical setting, yet
# narrow enough that no product or ratio of quantities overflows.
LARGEST = 1e30
SMALLEST = 1e-30

PARAMETERS = {
    "uniform": ("low", "high"),
    "normal": ("mean", "std"),
    "exponential": ("mean",),
    "lognormal": ("mean", "std"),
    "samples": ("file", "column", "unit"),
    "choice": ("values", "weights"),
}
OPTIONAL = ("column", "unit", "weights")
LINK_KEYS = ("file", "time", "rate", "unit")


def _checked(number: float, sign: Sign, given: object) -> float:
    if sign != "any" and (number < 0 or (number == 0 and sign == "positive")):
        raise ValueError(f"must be {'above 0' if sign == 'positive' else '0 or more'}, not {given!r}")
    if number and not SMALLEST <= abs(number) <= LARGEST:
        raise ValueError(f"{given!r} is out of range; in SI units its size must be {SMALLEST} to {LARGEST}")
    return number


def quantity(value: object, kind: Kind, sign: Sign) -> float:
    return _checked(parse_quantity(value, kind), sign, value)


def whole(value: object, least: int) -> int:
    number = value if type(value) is int else parse_quantity(value, "number")
    if number != int(number) or number < least:
        raise ValueError(f"must be a whole number, {least} or more, not {value!r}")
    if number >= 2**63:
        raise ValueError(f"must be below the limit of 2^63, not {value!r:.40}")
    return int(number)


def _share(value: object) -> float:
    number = quantity(value, "number", "non-negative")
    if number > 1:
        raise ValueError(f'must be from 0 to 1, or a percentage such as "5%", not {value!r}')
    return number


def _name(value: object) -> str:
    text = str(value).strip() if type(value) in (str, int) else ""
    if not text or len(text) > 500 or any(ord(c) < 32 or 127 <= ord(c) < 160 for c in text):
        raise ValueError(f"must be one line of text, up to 500 characters, not {value!r:.60}")
    return text


def _column(value: object) -> str | int:
    if isinstance(value, str) or (type(value) is int and value >= 1):
        return value
    raise ValueError(f"must be a column's name in quotes, or its number from 1, not {value!r:.60}")


def _listed(table: Mapping[str, Any], key: str, kind: Kind, sign: Sign) -> list[float]:
    if not isinstance(items := table[key], list | tuple) or not items:
        raise ValueError(f"{key}: expected a list of one or more, in square brackets, not {items!r:.60}")
    with about(key):
        return [quantity(item, kind, sign) for item in items]


def _choice(table: Mapping[str, Any], kind: Kind, sign: Sign) -> Distribution:
    values = _listed(table, "values", kind, sign)
    weights = _listed(table, "weights", "number", "non-negative") if "weights" in table else None
    if weights and len(weights) != len(values):
        raise ValueError(f"weights: there are {len(weights)} for {len(values)} values; give one for each")
    if weights and not any(weights):
        raise ValueError("weights: all are 0; at least one must be above 0")
    return dist.choice(values, weights or [1.0] * len(values))


def _rate_unit(unit: object) -> str:
    try:
        if isinstance(unit, str) and unit[:1].isalpha() and parse_quantity(f"1 {unit}", "bitrate"):
            return unit
    except ValueError:
        pass
    raise ValueError(f'unit: expected that of a data rate, such as "kbit/s", not {unit!r:.60}')


def _link(value: object, info: ValidationInfo) -> LinkLog:
    assert isinstance(info.context, Inputs)
    table: dict[str, Any] = dict(value) if isinstance(value, Mapping) else {"file": value}
    for key, text in table.items():
        if key not in LINK_KEYS:
            raise ValueError(f"has no key '{key}'; {suggest(str(key), LINK_KEYS)}")
        if key in ("file", "unit") and not isinstance(text, str):
            raise ValueError(f"'{key}' must be text in quotes, not {text!r:.60}")
    if "file" not in table:
        raise ValueError("needs the key 'file'")
    columns = {key: _column(table[key]) for key in ("time", "rate") if key in table}
    unit = _rate_unit(table["unit"]) if "unit" in table else None
    read = info.context.read(table["file"], read_link, columns, unit)
    return LinkLog(read.times, read.bits, read.packets, table)


def _offset(value: object, info: ValidationInfo) -> Distribution | Literal["random"]:
    assert isinstance(info.context, Inputs)
    if isinstance(value, str) and value.strip().lower() == "random":
        return "random"
    return _distribution(value, "time", "non-negative", info.context)


def _samples(table: Mapping[str, Any], kind: Kind, sign: Sign, inputs: Inputs) -> Distribution:
    file, column, unit = table["file"], table.get("column"), table.get("unit")
    if not isinstance(file, str):
        raise ValueError("'file' must be text")
    if unit is not None and kind != "bitrate":
        raise ValueError(
            "'unit' is for a link's rates; put this one in the file's header, as in \"size (MB)\""
        )
    name = None if column is None else _column(column)
    read = inputs.read(file, read_column, name, kind, unit if unit is None else _rate_unit(unit), sign)
    samples = dist.Samples(read.values, file, column, unit, origin=read)
    try:
        for value in map(float, samples.values[[0, -1]]):
            _checked(value, sign, value)
    except ValueError as error:
        raise ValueError(f"every value in {file} {error}") from None
    return samples


def _distribution(value: object, kind: Kind, sign: Sign, inputs: Inputs) -> Distribution:
    if not isinstance(value, Mapping):
        return dist.Constant(quantity(value, kind, sign))
    name = str(value.get("dist", "")).strip().lower()
    if name not in PARAMETERS:
        problem = f"unknown dist '{name}'" if name else "a distribution needs the key 'dist'"
        raise ValueError(f"{problem}; {suggest(name, PARAMETERS)}")
    for key in value:
        if key not in ("dist", *PARAMETERS[name]):
            raise ValueError(f"dist '{name}' has no key '{key}'; {suggest(str(key), PARAMETERS[name])}")
    for key in PARAMETERS[name]:
        if key not in value and key not in OPTIONAL:
            raise ValueError(f"dist '{name}' needs the key '{key}'")

    def parameter(key: str, allowed: Sign) -> float:
        with about(key):
            return quantity(value[key], kind, allowed)

    if name == "samples":
        return _samples(value, kind, sign, inputs)
    if name == "choice":
        return _choice(value, kind, sign)
    if name == "exponential":
        return dist.Exponential(parameter("mean", "positive"))
    if name == "uniform":
        low, high = parameter("low", "any" if sign == "any" else "non-negative"), parameter("high", sign)
        if low > high:
            raise ValueError(f"low ({value['low']}) is above high ({value['high']})")
        return dist.Uniform(low, high) if low < high else dist.Constant(low)
    mean = parameter("mean", "positive" if name == "lognormal" else sign)
    if not (std := parameter("std", "non-negative")):
        return dist.Constant(mean)
    return dist.Normal(mean, std, truncated=sign != "any") if name == "normal" else dist.LogNormal(mean, std)


def _fixed(kind: Kind, sign: Sign) -> PlainValidator:
    return PlainValidator(lambda value: quantity(value, kind, sign))


def _drawn(kind: Kind, sign: Sign) -> PlainValidator:
    def validate(value: object, info: ValidationInfo) -> Distribution:
        assert isinstance(info.context, Inputs)
        return _distribution(value, kind, sign, info.context)

    return PlainValidator(validate)


Name = Annotated[str, PlainValidator(_name)]
Count = Annotated[int, PlainValidator(lambda value: whole(value, 1))]
Natural = Annotated[int, PlainValidator(lambda value: whole(value, 0))]
Share = Annotated[float, PlainValidator(_share)]
Size = Annotated[float, PlainValidator(lambda value: _checked(parse_size(value), "non-negative", value))]
Column = Annotated[str | int, PlainValidator(_column)]
Number = Annotated[float, _fixed("number", "any")]
Positive = Annotated[float, _fixed("number", "positive")]
Loss = Annotated[float, _fixed("decibels", "any")]
MeasuredLink = Annotated[LinkLog, PlainValidator(_link)]
Offset = Annotated[Distribution | Literal["random"], PlainValidator(_offset)]
Amount = Annotated[float, _fixed("number", "non-negative")]
Price = Annotated[float, _fixed("price", "non-negative")]
Frequency = Annotated[float, _fixed("frequency", "positive")]
Cycles = Annotated[float, _fixed("cycles", "positive")]
Time = Annotated[float, _fixed("time", "non-negative")]
Period = Annotated[float, _fixed("time", "positive")]
Rate = Annotated[float, _fixed("rate", "positive")]
Bitrate = Annotated[float, _fixed("bitrate", "positive")]
Power = Annotated[float, _fixed("power", "positive")]
Length = Annotated[float, _fixed("length", "positive")]
Decibels = Annotated[float, _fixed("decibels", "non-negative")]
DrawnCycles = Annotated[Distribution, _drawn("cycles", "non-negative")]
DrawnCyclesPerBit = Annotated[Distribution, _drawn("cycles per bit", "non-negative")]
DrawnBitrate = Annotated[Distribution, _drawn("bitrate", "non-negative")]
DrawnPower = Annotated[Distribution, _drawn("power", "positive")]
DrawnData = Annotated[Distribution, _drawn("data", "non-negative")]
DrawnFrequency = Annotated[Distribution, _drawn("frequency", "positive")]
DrawnTheta = Annotated[Distribution, _drawn("price", "any")]
DrawnLength = Annotated[Distribution, _drawn("length", "non-negative")]
DrawnTime = Annotated[Distribution, _drawn("time", "non-negative")]
DrawnSpeed = Annotated[Distribution, _drawn("speed", "positive")]
