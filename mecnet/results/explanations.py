"""`explanation.json`: what each mechanism of a scenario adds to delay and profit."""

from pathlib import Path
from typing import TypedDict, cast

from mecnet.analysis.measure.estimates import Estimate
from mecnet.results.folders import read_stored, to_json
from mecnet.results.rows import Row, interval_columns, to_csv

FILE = "explanation.json"
ALL = "all"
MEASURES = {
    "delay": ("End to end", "s"),
    "edge_delay": ("At the CPU", "s"),
    "profit": ("Profit", "s"),
    "offload_probability": ("At the edge", "%"),
    "dropped": ("Dropped", "%"),
}
"""The title and unit of each quantity whose change `mecnet explain` measures, by its name in a `Tally`. A
quantity in "%" is stored as a fraction."""

Estimates = dict[str, Estimate | None]
"""An estimate for each name in `MEASURES`."""


class Effect(TypedDict):
    """What one mechanism adds to each quantity, such as delay or profit: the mean with the mechanism, less
    the mean without it.

    `off` says in words what replaces the mechanism when it is turned off, and `without` has the means of that
    run. If that run failed, `failure` says why, and every figure is None.
    """

    mechanism: str
    off: str
    delay: Estimate | None
    edge_delay: Estimate | None
    profit: Estimate | None
    offload_probability: Estimate | None
    dropped: Estimate | None
    without: Estimates
    engine: str
    failure: str | None


class Effects(TypedDict):
    """The content of `explanation.json`. docs/explain.md gives the main keys' meanings.

    `profit_per` is "round" or "replication", and `priced` says whether tasks pay. `engine` is the one that
    ran the unchanged scenario. The other keys are as in a run's summary.
    """

    format: int
    seed: int
    unit: str
    units: int
    profit_per: str
    priced: bool
    engine: str
    means: Estimates
    effects: list[Effect]
    interaction: Estimates
    kept: dict[str, str]
    warnings: list[str]
    notes: list[str]
    readings: list[str]
    versions: dict[str, str]
    inputs: dict[str, str]


def differences(effect: Effect) -> Estimates:
    return {measure: effect[measure] for measure in MEASURES}  # type: ignore[literal-required]


def effect_rows(effects: Effects) -> list[Row]:
    """Returns the rows of `effects.csv`, one for each mechanism and one for all together."""
    return [
        {"mechanism": effect["mechanism"]}
        | {
            k: v
            for name, change in differences(effect).items()
            for k, v in interval_columns(name, change).items()
        }
        for effect in effects["effects"]
    ]


def write_effects(folder: Path, effects: Effects) -> None:
    rows = effect_rows(effects)
    (folder / "effects.csv").write_bytes(to_csv(list(rows[0]), rows).encode())
    (folder / FILE).write_text(to_json(effects), encoding="utf-8")


def read_effects(folder: Path) -> Effects:
    return cast(Effects, read_stored(folder / FILE))
