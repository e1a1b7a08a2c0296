"""The shape of `summary.json`. docs/results.md gives each key's meaning; users get plain dicts."""

from collections.abc import Mapping
from typing import Any, Literal

from typing_extensions import ReadOnly, TypedDict

from mecnet.analysis.judge.verdict import Headline, Verdict
from mecnet.analysis.measure.estimates import Estimate
from mecnet.game.theory.claims import Label
from mecnet.results.network import Handovers, NetworkResult
from mecnet.results.plans import PlanSummary


class Delay(Estimate):
    """A mean delay, and its percentiles with their intervals."""

    p50: float | None
    p50_low: float | None
    p50_high: float | None
    p95: float | None
    p95_low: float | None
    p95_high: float | None
    p99: float | None
    p99_low: float | None
    p99_high: float | None


class Causes(TypedDict):
    """The two parts of expected-m's excess over the measured edge delay, in seconds.

    It also takes each upload to have the band to itself, and `shared_band` is the wait that this leaves out.
    """

    early_finishers: float
    staggered_uploads: Estimate
    shared_band: Estimate | None


class PhaseProgram(TypedDict):
    """One program in one phase. `predicted` and `error` have a key for each formula."""

    name: str
    tasks: int
    offloaded: int
    offload_probability: Estimate | None
    edge_delay: ReadOnly[Estimate | None]
    delay: ReadOnly[Estimate | None]
    missed_deadlines: Estimate | None
    dropped: Estimate | None
    predicted: dict[str, float | None]
    error: dict[str, Estimate | None]


class ProgramResult(PhaseProgram):
    """One program over the whole run, at one station or at all."""

    edge_delay: Delay | None
    delay: Delay | None
    uplink_delay: Estimate | None
    energy: Estimate | None
    hits: Estimate | None
    causes: Causes | None


class PhaseResult(TypedDict):
    """A stream between two events. One that `settled` leaves out the time that this took."""

    start: float
    end: float
    settled: bool
    measured_from: float
    predictions: dict[str, Label]
    verdicts: dict[str, Verdict]
    programs: list[PhaseProgram]


class TaskCounts(TypedDict):
    """All tasks, warm-up included, by how they ended."""

    generated: int
    local: int
    edge: int
    fallback: int
    dropped: int
    cloud: int


class Place(TypedDict):
    """What is measured both at each station and over all of them."""

    profit: Estimate | None
    tasks: TaskCounts
    utilisation: Estimate | None
    throughput: Estimate | None
    uplink_use: Estimate | None
    downlink_use: Estimate | None
    refused: Estimate | None
    predicted_refused: float | None
    programs: list[ProgramResult]


class StationResult(Place):
    """One station's results."""

    name: str
    installation_time: float
    predicted_load: float | None
    predicted_band_load: float | None


class Overlap(TypedDict):
    """The shares of local runs and of uploads that began while their device was busy with another."""

    cpu: float | None
    transmitter: float | None


class DeviceResults(TypedDict):
    """Means per task, as devices see them."""

    count: int
    delay: Estimate | None
    missed_deadlines: Estimate | None
    dropped: Estimate | None
    hits: Estimate | None
    cost: Estimate | None
    cost_all_local: Estimate | None
    saving: Estimate | None
    upload_energy: Estimate | None
    compute_energy: Estimate | None
    energy: Estimate | None
    energy_all_local: Estimate | None
    overlap: Overlap | None
    out_of_coverage: float | None
    regret: Mapping[str, Any] | None


class Offloaders(TypedDict):
    """The distribution of m, beside the binomial of independent decisions."""

    mean: Estimate | None
    std: float
    binomial_mean: float
    binomial_std: float
    first: int
    measured: list[float]
    binomial: list[float]


class Realtime(TypedDict):
    """The pace of a run against the wall clock."""

    speed: float
    max_lag: float


class Summary(Place):
    """A run's results."""

    format: int
    headline: Headline
    verdict: Verdict
    verdicts: dict[str, Verdict]
    warnings: list[str]
    engine: str
    seed: int
    process: str
    policy: str
    rounds: int | None
    replications: int
    batches: int | None
    duration: float | None
    warmup: float | None
    counted: Literal["arrivals", "ends"] | None
    installation_time: float
    plan: PlanSummary
    predictions: dict[str, Label] | None
    revenue: float
    acquisitions: float
    replication_profits: list[float] | None
    devices: DeviceResults
    offloaders: Offloaders | None
    protocol: dict[str, int] | None
    comparison: Mapping[str, Any] | None
    realtime: Realtime | None
    network: NetworkResult | None
    handovers: Handovers | None
    phases: list[PhaseResult] | None
    stations: list[StationResult]
    versions: dict[str, str]
    inputs: dict[str, str]
