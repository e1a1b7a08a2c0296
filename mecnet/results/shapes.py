"""The shape of `summary.json`. docs/results.md gives each key's meaning; users get plain dicts."""

from collections.abc import Mapping
from typing import Any, Literal

from typing_extensions import TypedDict

from mecnet.analysis.judge.profit import Factor
from mecnet.analysis.judge.verdict import Headline, Verdict
from mecnet.analysis.measure.estimates import Estimate
from mecnet.analysis.measure.metrics import MetricEstimate
from mecnet.game.theory.claims import Label
from mecnet.results.devices import DeviceResults
from mecnet.results.network import Handovers, NetworkResult
from mecnet.results.places import Place
from mecnet.results.plans import PlanSummary
from mecnet.results.programs import PhaseProgram
from mecnet.results.protocols import MessageTotals, RunTotals
from mecnet.results.radio import ProgramUploads


class PhaseResult(TypedDict):
    """The results of one phase of a stream, the time between two events. If it `settled`, they cover only the
    time from `measured_from` on."""

    start: float
    end: float
    settled: bool
    measured_from: float
    predictions: dict[str, Label]
    verdicts: dict[str, Verdict]
    programs: list[PhaseProgram]


class StationResult(Place):
    """One station's results."""

    name: str
    installation_time: float
    predicted_load: float | None
    predicted_band_load: float | None
    profit_factors: dict[str, Factor]


class Offloaders(TypedDict):
    """The measured distribution of m, the number of a station's devices that offload in a round, beside the
    binomial that independent decisions would give. Both lists start at m = `first`."""

    mean: Estimate | None
    std: float
    binomial_mean: float
    binomial_std: float
    first: int
    measured: list[float]
    binomial: list[float]


class Realtime(TypedDict):
    """The pace of a run that was tied to the wall clock. `speed` is the emulated seconds for each real
    second, and `max_lag` the most real seconds by which the run fell behind."""

    speed: float
    max_lag: float


class Summary(Place):
    """A run's results: the content of `summary.json`."""

    format: int
    headline: Headline
    verdicts: dict[str, Verdict]
    warnings: list[str]
    notes: list[str]
    readings: list[str]
    engine: str
    seed: int
    process: str
    policy: str
    protocol_name: str | None
    rounds: int | None
    replications: int
    unit: Literal["round", "replication", "batch"]
    batches: int | None
    duration: float | None
    warmup: float | None
    counted: Literal["arrivals", "ends"] | None
    installation_time: float
    plan: PlanSummary
    predictions: dict[str, Label] | None
    profit_factors: dict[str, Factor]
    profit_labels: dict[str, Label]
    revenue: float
    acquisitions: float
    replication_profits: list[float] | None
    devices: DeviceResults
    upload_parts: list[ProgramUploads] | None
    offloaders: Offloaders | None
    protocol: dict[str, int] | None
    runs: RunTotals | None
    messages: MessageTotals | None
    metrics: dict[str, MetricEstimate | None]
    comparison: Mapping[str, Any] | None
    realtime: Realtime | None
    network: NetworkResult | None
    handovers: Handovers | None
    phases: list[PhaseResult] | None
    stations: list[StationResult]
    versions: dict[str, str]
    inputs: dict[str, str]
