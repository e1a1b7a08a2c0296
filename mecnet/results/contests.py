"""Stores a comparison of policies, protocols or controllers on the same tasks: `comparison.json` and its CSV
tables."""

from pathlib import Path
from typing import Any, NamedTuple, NotRequired, TypedDict

from mecnet.analysis.measure.estimates import Estimate
from mecnet.results.folders import to_json
from mecnet.results.rows import Row, interval_columns, metric_in, to_csv

FILE = "comparison.json"


class Measure(NamedTuple):
    """A quantity that a comparison reports. If it is a mean, `ratio` is its name in the run's running sums,
    such as "delay". Shares are stored as fractions, though their `unit` is "%"."""

    ratio: str | None
    title: str
    unit: str


MEASURES = {
    "cost": Measure("cost", "Device cost", "s"),
    "delay": Measure("delay", "Delay", "s"),
    "p95": Measure(None, "Delay, p95", "s"),
    "p99": Measure(None, "Delay, p99", "s"),
    "offload_probability": Measure("offload_probability", "At the edge", "%"),
    "split": Measure("split", "Split", "%"),
    "profit": Measure("profit", "Profit", "s"),
    "missed_deadlines": Measure("missed", "Missed", "%"),
    "dropped": Measure("dropped", "Dropped", "%"),
    "energy": Measure("energy", "Energy", "J"),
    "station_energy": Measure("station_energy", "Stations' energy", "J"),
}
PERCENTILES = {"p95": 0.95, "p99": 0.99}


def measure_of(name: str) -> Measure:
    """Returns the title and unit of a compared figure. A user's metric has its own name as its title, and no
    unit."""
    return MEASURES[name] if (metric := metric_in(name)) is None else Measure(None, metric, "")


class EntrantResult(TypedDict):
    """The results of one compared policy, protocol or controller. `code` is a hash of the user's code, and
    None for a built-in entrant.

    `differences[other][measure]` is this entrant's mean of `measure`, less the mean of the entrant named
    `other`.
    """

    name: str
    code: str | None
    engine: str
    means: dict[str, Estimate | None]
    differences: dict[str, dict[str, Estimate | None]]


class Contest(TypedDict):
    """The content of `comparison.json`. docs/batches.md gives the main keys' meanings.

    Differences are paired over `units` independent samples, whose kind `unit` names: replications, groups of
    rounds or intervals of time. `profit_per` is "round" or "replication". The other keys are as in a run's
    summary.
    """

    format: int
    compared: str
    baseline: str
    seed: int
    unit: str
    units: int
    profit_per: str
    measures: list[str]
    results: list[EntrantResult]
    skipped: dict[str, str]
    notes: NotRequired[list[str]]
    warnings: list[str]
    readings: list[str]
    versions: dict[str, str]
    inputs: dict[str, str]


def mean_rows(contest: Contest) -> list[Row]:
    """Returns the rows of `results.csv`: the means and intervals of each compared policy, protocol or
    controller."""
    return [
        {contest["compared"]: result["name"]}
        | {k: v for name, mean in result["means"].items() for k, v in interval_columns(name, mean).items()}
        for result in contest["results"]
    ]


def difference_rows(contest: Contest) -> list[Row]:
    """Returns the rows of `differences.csv`, one for each ordered pair of compared policies, protocols or
    controllers, and each compared quantity."""
    return [
        {contest["compared"]: result["name"], "against": other, "measure": name}
        | interval_columns("difference", change)
        for result in contest["results"]
        for other, differences in result["differences"].items()
        for name, change in differences.items()
    ]


def write_contest(folder: Path, contest: Contest) -> None:
    tables: dict[str, list[Any]] = {"results": mean_rows(contest), "differences": difference_rows(contest)}
    for name, rows in tables.items():
        (folder / f"{name}.csv").write_bytes(to_csv(list(rows[0]), rows).encode())
    (folder / FILE).write_text(to_json(contest), encoding="utf-8")
