"""Defines the keys of a scenario, table by table. Rules that involve several keys are in `key_checks.py`,
`radio_checks.py` and `checks.py`."""

import math
from collections.abc import Mapping
from typing import Annotated, Any, Literal

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, PlainValidator, model_validator

from mecnet.scenario import fields as f
from mecnet.scenario.slots import DOWNLINK_LETTERS, UPLINK_LETTERS
from mecnet.speedup import MOST_CONCURRENT, MOST_LISTED
from mecnet.units import parse_quantity

MOST_SLOTS = 160
"""The most slots that `mac.pattern`, `mac.lead` and `mac.k2` may have. NR's longest pattern has 80 slots at
the subcarrier spacings supported here."""


def _choice(value: object) -> object:
    return value.strip().lower() if isinstance(value, str) else value


def _unlimited(value: object) -> object:
    return None if _choice(value) in ("unlimited", math.inf) else value


def _speedup(value: object) -> list[float] | dict[str, float] | None:
    if value is None:
        return None
    if isinstance(value, Mapping) and list(value) == ["contention"]:
        try:
            return {"contention": f.quantity(value["contention"], "number", "non-negative")}
        except ValueError as error:
            raise ValueError(f"contention: {error}") from None
    if not isinstance(value, list | tuple) or not value:
        raise ValueError(
            f"expected a list, such as [1, 1.6, 1.9], or {{ contention = 0.1 }}; not {value!r:.60}"
        )
    if len(value) > MOST_LISTED:
        raise ValueError(f"has {len(value):,} values, and the limit is {MOST_LISTED:,}")
    return [f.quantity(item, "number", "positive") for item in value]


def _concurrency(value: object) -> int | None:
    count = None if _unlimited(value) is None else f.whole(value, 1)
    if count and count > MOST_CONCURRENT:
        raise ValueError(f'{count:,} is above the limit of {MOST_CONCURRENT:,}; write "unlimited"')
    return count


def _pattern(value: object) -> str:
    letters = value.strip().upper() if isinstance(value, str) else ""
    if not letters or not set(letters) <= set(UPLINK_LETTERS + DOWNLINK_LETTERS):
        raise ValueError(f'must be a letter for each slot, D, S, U or F, such as "DDDSU"; not {value!r:.60}')
    if len(letters) > MOST_SLOTS:
        raise ValueError(f"has {len(letters):,} slots, and the limit is {MOST_SLOTS}")
    if not set(letters) & set(UPLINK_LETTERS):
        raise ValueError(f"'{letters}' has no slot for uploads; it needs a U or an F")
    if not set(letters) & set(DOWNLINK_LETTERS):
        raise ValueError(f"'{letters}' has no slot for grants; it needs a D, an S or an F")
    return letters


Loose = BeforeValidator(_choice)
Band = Annotated[Literal["dedicated", "time", "frequency"], Loose]
PathLoss = Literal["macro", "small-cell", "log-distance", "uma-los", "uma-nlos", "umi-los", "umi-nlos"]
Engine = Literal["simpy", "fast"]
_Watts = Annotated[float, PlainValidator(lambda value: f.quantity(value, "power", "non-negative"))]

PROCESS_KEYS = {
    "rounds": ("rounds",),
    "poisson": ("rate", "duration", "warmup"),
    "periodic": ("period", "probability", "phase", "duration", "warmup"),
    "closed": ("think_time", "duration", "warmup"),
    "trace": ("file", "columns", "workload_scale", "history", "warmup"),
}


class Section(BaseModel):
    """A table of a scenario, which refuses keys that it does not know."""

    model_config = ConfigDict(extra="forbid", frozen=True)


class StationTable(Section):
    """The `[station]` table: a station's CPU, storage and power draw."""

    cpu: f.Frequency
    cores: f.Count = 1
    speedup: Annotated[list[float] | dict[str, float] | None, PlainValidator(_speedup)] = None
    concurrency: Annotated[int | None, PlainValidator(_concurrency)] = None
    storage: Annotated[f.Size | None, BeforeValidator(_unlimited)] = None
    sharing: Annotated[Literal["processor", "static", "fcfs", "priority", "edf", "srpt"], Loose] = "processor"
    preinstalled: bool = True
    idle_power: _Watts | None = None
    busy_power: _Watts | None = None


class ProgramTable(Section):
    """One `[[programs]]` table: a program, and the tasks that need it."""

    name: f.Name
    popularity: f.Amount | None = None
    workload: f.DrawnCycles | None = None
    density: f.DrawnCyclesPerBit | None = None
    size: f.Size = 1.0
    cost: f.Amount = 0.0
    install_time: f.Time = 0.0
    deadline: f.Period | None = None
    drop: bool = False
    priority: f.Number = 0.0
    input: f.DrawnData | None = None
    output: f.DrawnData | None = None
    price: f.Price | None = None


class DevicesTable(Section):
    """The `[devices]` table: how many devices each station has, and their properties."""

    count: f.Count | None = None
    cpu: f.DrawnFrequency | None = None
    theta: f.DrawnTheta | None = None
    kappa: f.Amount | None = None
    power: f.Power | None = None
    queue: bool = True
    energy_weight: f.Amount = 0.0


class _Channel(Section):
    """The base of the uplink's and the downlink's tables. It converts a noise density to a noise power."""

    @model_validator(mode="before")
    @classmethod
    def _noise_from_density(cls, table: Any) -> Any:
        try:
            density = parse_quantity(table["noise"], "density")
            bandwidth = f.quantity(table["bandwidth"], "frequency", "positive")
        except (ValueError, KeyError, TypeError):
            # The noise is not a density, or a key has a fault that its own validator will report.
            return table
        return {**table, "noise": density * bandwidth} if "/" in str(table["noise"]) else table


class RadioTable(_Channel):
    """The `[radio]` table: the uplink from devices to their station."""

    rate: f.DrawnBitrate | None = None
    trace: f.MeasuredLink | None = None
    offset: f.Offset | None = None
    bandwidth: f.Frequency | None = None
    power: f.DrawnPower | None = None
    noise: f.Power | None = None
    path_loss: Annotated[PathLoss | None, Loose] = None
    exponent: f.Positive | None = None
    reference_loss: f.Loss | None = None
    carrier: f.Frequency | None = None
    station_height: f.Length | None = None
    device_height: f.Length | None = None
    radius: f.Length | None = None
    distance: f.DrawnLength | None = None
    fading: Annotated[Literal["none", "rayleigh"], Loose] = "none"
    shadowing: f.Decibels = 0.0
    link: Annotated[Literal["shannon", "nr"], Loose] = "shannon"
    subcarrier: f.Frequency | None = None
    gap: f.Decibels | None = None
    uplink_share: f.Share | None = None
    access_delay: f.Time | None = None
    channels: f.Count | None = None
    sharing: Band = "dedicated"
    interference: bool = False


class MacTable(Section):
    """The `[mac]` table: the settings for emulating the NR uplink slot by slot."""

    pattern: Annotated[str, PlainValidator(_pattern)] = "DDDDDDSUUU"
    access: Annotated[Literal["request", "configured"], Loose] = "request"
    period: f.Period = 0.02
    offset: f.Offset = "random"
    first_grant: Annotated[float, PlainValidator(lambda bits: f.quantity(bits, "data", "positive"))] = 4096.0
    lead: Annotated[f.Natural, Field(le=MOST_SLOTS)] = 4
    k2: Annotated[f.Natural, Field(le=MOST_SLOTS)] = 4
    bler: f.Share = 0.01
    scheduler: Annotated[Literal["proportional-fair", "round-robin", "max-rate"], Loose] = "proportional-fair"
    coherence: f.Period | None = None
    processing: f.Time = 0.0


class DownlinkTable(_Channel):
    """The `[downlink]` table: the link that carries results to devices."""

    rate: f.DrawnBitrate | None = None
    bandwidth: f.Frequency | None = None
    power: f.Power | None = None
    noise: f.Power | None = None
    sharing: Band = "dedicated"


class GameTable(Section):
    """The `[game]` table: how stations price and plan, and how devices decide."""

    pricing: Annotated[Literal["differentiated", "uniform", "uniform-paper", "fixed", "none"], Loose] = (
        "differentiated"
    )
    belief: Annotated[Literal["expected-m", "queueing", "transient", "measured"] | None, Loose] = None
    policy: Annotated[
        Literal["threshold", "always", "never", "informed", "learning", "random", "least-loaded", "cloud"],
        Loose,
    ] = "threshold"
    stations: Annotated[Literal["alone", "competing"], Loose] = "alone"
    learning_rate: f.Share | None = None
    solver: Annotated[Literal["certified", "enumeration", "gibbs", "popular", "random"], Loose] = "certified"
    gap: f.Share | None = None
    budget: f.Count | None = None


class ArrivalsTable(Section):
    """The `[arrivals]` table: the process by which tasks arise."""

    process: Annotated[Literal["rounds", "poisson", "periodic", "closed", "trace"], Loose] = "rounds"
    rounds: f.Count | None = None
    rate: f.Rate | None = None
    period: f.Period | None = None
    probability: f.Share | None = None
    phase: Annotated[Literal["random", "aligned"] | None, Loose] = None
    think_time: f.DrawnTime | None = None
    duration: f.Period | None = None
    warmup: f.Time | None = None
    file: str | None = None
    columns: dict[str, f.Column] | None = None
    workload_scale: f.Cycles | None = None
    history: f.Period | None = None


class RunTable(Section):
    """The `[run]` table: how much is emulated, on which engine, and what is recorded."""

    replications: f.Count | None = None
    record: bool = True
    precision: f.Share | None = None
    max_tasks: f.Count | None = None
    engine: Annotated[Engine | None, Loose] = None
    compare: Annotated[Literal["none", "measured", "reoptimised"], Loose] = "none"


class NetworkTable(Section):
    """The `[network]` table: the stations, and the links between them."""

    stations: str | None = None
    graph: str | None = None
    grid: f.Count | None = None
    spacing: f.Length | None = None
    devices: str | None = None
    provider: f.Name | None = None
    link_rate: f.Bitrate | None = None
    reach: f.Natural = 0
    area: dict[str, Any] | None = None
    columns: dict[str, f.Column] | None = None


class CloudTable(Section):
    """The `[cloud]` table: a distant server that has every program."""

    cpu: f.Frequency
    cores: Annotated[f.Count | None, BeforeValidator(_unlimited)] = None
    latency: f.Time = 0.0
    rate: Annotated[f.Bitrate | None, BeforeValidator(_unlimited)] = None
    price: f.Price = 0.0


class MobilityTable(Section):
    """The `[mobility]` table: how devices move."""

    speed: f.DrawnSpeed | None = None
    pause: f.DrawnTime | None = None
    file: str | None = None
    presence: Annotated[Literal["listed", "always"], Loose] = "listed"
    offset: f.Time | None = None
    handover: Annotated[Literal["follow", "drop"], Loose] = "follow"


class EventTable(Section):
    """One `[[events]]` table: a change of some keys at a given time in a stream."""

    at: f.Time
    set: dict[str, Any]
    station: f.Name | None = None
    replan: Annotated[Literal["none", "beliefs", "plan"], Loose] = "none"


class ProtocolTable(Section):
    """The `[protocol]` table: the messages between a station and its devices."""

    period: f.Period | None = None
    latency: f.Time = 0.0
    loss: f.Share = 0.0
    request_loss: f.Share = 0.0
    timeout: f.Period = 1.0
    retries: Annotated[f.Natural, Field(le=1000)] = 0
    admission: f.Natural | None = None
    log: bool = False


class ControllerTable(Section):
    """The `[controller]` table: how a station changes its cache and prices as it runs."""

    kind: Annotated[Literal["adaptive", "lru", "lfu", "greedy-dual", "none"], Loose] = "adaptive"
    period: f.Period | None = None
    on_miss: bool = False
    start_empty: bool = False
    memory: f.Period | None = None
    horizon: f.Period | None = None


class FilesTable(Section):
    """The `[files]` table: how to read what input files leave ambiguous, such as the decimal mark."""

    encoding: str | None = None
    decimal: Literal[".", ","] | None = None
    dates: Annotated[Literal["day-first", "month-first"] | None, Loose] = None
    sheet: str | None = None
    coordinates: Annotated[Literal["metres", "degrees"] | None, Loose] = None
    incomplete: Annotated[Literal["refuse", "skip"], Loose] = "refuse"


class Settings(Section):
    """A scenario as its file gives it, in SI units."""

    seed: f.Natural = 1
    station: StationTable
    programs: tuple[ProgramTable, ...] = ()
    devices: DevicesTable = DevicesTable()
    radio: RadioTable | None = None
    mac: MacTable | None = None
    downlink: DownlinkTable | None = None
    game: GameTable = GameTable()
    arrivals: ArrivalsTable = ArrivalsTable()
    run: RunTable = RunTable()
    network: NetworkTable | None = None
    cloud: CloudTable | None = None
    mobility: MobilityTable | None = None
    events: tuple[EventTable, ...] = ()
    protocol: ProtocolTable | None = None
    controller: ControllerTable | None = None
    files: FilesTable = FilesTable()

    @property
    def forwards(self) -> bool:
        """Whether a task may be forwarded from its own station to another station or the cloud."""
        return self.cloud is not None or bool(self.network and self.network.reach)


def flatten(table: Mapping[str, Any], leaves: tuple[str, ...] = ()) -> dict[str, Any]:
    """Flattens nested tables into a dict by dotted key. TOML parses an unquoted key such as `station.cpu`
    into nested tables, and this undoes that.

    A table that has one of the keys in `leaves` is kept whole, as a value.
    """
    flat: dict[str, Any] = {}
    for key, value in table.items():
        if isinstance(value, Mapping) and value and not any(leaf in value for leaf in leaves):
            flat |= {f"{key}.{inner}": item for inner, item in flatten(value, leaves).items()}
        else:
            flat[str(key)] = value
    return flat
