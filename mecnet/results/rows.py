"""A sweep's table: one row for each point and program."""

import csv
import io
import math
import re
from collections.abc import Mapping, Sequence
from itertools import islice
from pathlib import Path
from typing import Any

from mecnet.analysis.measure.estimates import Estimate
from mecnet.game.theory.formulas import FORMULAS
from mecnet.progress import tracked
from mecnet.results.shapes import Summary

Row = dict[str, Any]
"""One row of a sweep's table, by column name. The swept keys are among the columns."""

_OTHERS = [key for key in FORMULAS if key != "expected_m"]
_TEXT = (
    "program",
    "verdict",
    "engine",
    "notes",
    "warnings",
    "pricing",
    "headline",
    "headline_about",
    *(f"verdict_{key}" for key in _OTHERS),
)
_WHOLE = ("cached", "tasks", "offloaded", "served")
_METRIC = "metric_"
_BLOCK = 10_000


def metric_column(name: str) -> str:
    """Returns the column name of a user's metric. A name such as `wait_high` gets a trailing "_", so that it
    cannot clash with the upper limit of a metric `wait`."""
    return _METRIC + name + "_" * bool(re.search(r"_(low|high)_*\Z", _METRIC + name))


def metric_in(column: str) -> str | None:
    """Returns the name of the user's metric whose mean is in this column of a table of results, or None if
    the column holds something else."""
    if not column.startswith(_METRIC) or column.endswith(("_low", "_high")):
        return None
    return re.sub(r"(_(?:low|high)_*)_\Z", r"\1", column).removeprefix(_METRIC)


def interval_columns(name: str, estimate: Estimate | None) -> Row:
    values = (estimate["mean"], estimate["low"], estimate["high"]) if estimate else (None,) * 3
    return dict(zip((name, f"{name}_low", f"{name}_high"), values, strict=True))


def error_column(formula: str) -> str:
    return f"error_{formula}" if formula in _OTHERS else "error"


def _percentiles(name: str, estimate: Mapping[str, object] | None) -> Row:
    keys = (level + end for level in ("p50", "p95", "p99") for end in ("", "_low", "_high"))
    return {f"{name}_{key}": estimate[key] if estimate else None for key in keys}


def _profit(summary: Summary, plan: str) -> Estimate | None:
    outcome = (summary["comparison"] or {}).get(plan)
    return outcome["profit"] if outcome else None


def _row(summary: Summary, number: int) -> Row:
    program, stations = summary["programs"][number], summary["plan"]["stations"]
    prices = [price for station in stations if (price := station["programs"][number]["price"]) is not None]
    predicted, causes, regret = program["predicted"], program["causes"], summary["devices"]["regret"]
    about = summary["headline"]["prediction"]
    gaps = [station["gap"] for station in stations]
    return {
        "program": program["name"],
        "price": sum(prices) / len(prices) if prices else None,
        **interval_columns("edge_delay", program["edge_delay"]),
        **{key: predicted[key] for key in FORMULAS},
        "profit": None,  # This is filled below. Naming it here puts its column just before `planned_profit`.
        "planned_profit": summary["profit_factors"]["profit"]["planned"],
        **interval_columns("profit", summary["profit"]),
        "believed": predicted["believed"],
        **{
            name: end
            for key in FORMULAS
            for name, end in interval_columns(error_column(key), program["error"][key]).items()
        },
        "early_finishers": causes and causes["early_finishers"],
        **interval_columns("staggered_uploads", causes["staggered_uploads"] if causes else None),
        **interval_columns("shared_band", causes["shared_band"] if causes else None),
        **_percentiles("edge_delay", program["edge_delay"]),
        **interval_columns("offload_probability", program["offload_probability"]),
        "predicted_offload_probability": predicted["offload_probability"],
        **interval_columns("delay", program["delay"]),
        **_percentiles("delay", program["delay"]),
        **interval_columns("missed_deadlines", program["missed_deadlines"]),
        **interval_columns("dropped", program["dropped"]),
        **interval_columns("split", program["split"]),
        **interval_columns("energy", program["energy"]),
        **interval_columns("uplink_delay", program["uplink_delay"]),
        "predicted_uplink_delay": predicted.get("uplink_delay"),
        **interval_columns("hits", program["hits"]),
        "predicted_hits": predicted.get("hits"),
        **interval_columns("refused", summary["refused"]),
        "predicted_refused": summary["predicted_refused"],
        **interval_columns("utilisation", summary["utilisation"]),
        **interval_columns("station_energy", summary["station_energy"]),
        "predicted_station_energy": summary["predicted_station_energy"],
        **interval_columns("uplink_use", summary["uplink_use"]),
        **interval_columns("device_cost", summary["devices"]["cost"]),
        **interval_columns("regret_share", regret["share"] if regret else None),
        **interval_columns("regret", regret["per_task"] if regret else None),
        **interval_columns("same_prices_profit", _profit(summary, "same_prices")),
        **interval_columns("transient_plan_profit", _profit(summary, "transient_plan")),
        **interval_columns("reoptimised_profit", _profit(summary, "reoptimised")),
        "gap": None if None in gaps else max(gap or 0.0 for gap in gaps),
        "cached": len(prices),
        "tasks": program["tasks"],
        "offloaded": program["offloaded"],
        "served": program["served"],
        "verdict": summary["verdicts"]["expected_m"]["outcome"],
        **{f"verdict_{key}": summary["verdicts"][key]["outcome"] for key in _OTHERS},
        "headline": summary["headline"]["outcome"],
        "headline_about": FORMULAS[about].title if about in FORMULAS else "measured",
        "pricing": summary["plan"]["pricing"],
        "engine": summary["engine"],
        **{
            column: end
            for name, mean in summary["metrics"].items()
            for column, end in interval_columns(metric_column(name), mean).items()
        },
    }


def point_rows(summary: Summary) -> list[Row]:
    """Returns the rows of one sweep point, one for each program. Rows after the first have only the columns
    that differ from the first."""
    rows = (_row(summary, number) for number in range(len(summary["programs"])))
    first = next(rows)
    return [first, *({name: value for name, value in row.items() if value != first[name]} for row in rows)]


def _cell(value: object) -> object:
    """Puts an apostrophe before text that a spreadsheet would run as a formula."""
    risky = isinstance(value, str) and (value.lstrip()[:1] in tuple("=+-@") or value[:1] in ("\t", "\r"))
    return f"'{value}" if risky else value


def to_csv(columns: Sequence[str], rows: Sequence[Row], *, header: bool = True) -> str:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerows([map(_cell, columns)] * header)
    writer.writerows([_cell(row[column]) for column in columns] for row in rows)
    return text.getvalue()


def write_results(folder: Path, keys: Sequence[str], points: Sequence[Sequence[Row]]) -> None:
    """Writes a sweep's `results.parquet` and `results.csv`, a block of rows at a time. `keys` are the swept
    keys, and each point's rows are as `point_rows` returns them."""
    import pyarrow as pa
    import pyarrow.parquet as pq

    usual = ("program", "price", "edge_delay", "expected_m", "queueing", "error", "profit")
    # Each point has only the metrics that its protocol recorded.
    columns = list(dict.fromkeys(name for rows in points for name in rows[0])) or [*keys, *usual]
    columns.sort(key=("notes", "warnings").__contains__)
    kinds = dict.fromkeys(_TEXT, pa.string()) | dict.fromkeys(_WHOLE, pa.int64())
    kinds |= {key: pa.array([rows[0].get(key) for rows in points]).type for key in keys}
    schema, blank = (
        pa.schema({name: kinds.get(name, pa.float64()) for name in columns}),
        dict.fromkeys(columns),
    )
    whole = (blank | rows[0] | row for rows in points for row in rows)
    blocks = iter(lambda: list(islice(whole, _BLOCK)), [])
    with (
        pq.ParquetWriter(folder / "results.parquet", schema) as table,
        (folder / "results.csv").open("wb") as text,
    ):
        text.write(to_csv(columns, []).encode())
        for block in tracked(blocks, "Writing the table", math.ceil(sum(map(len, points)) / _BLOCK)):
            table.write_table(pa.Table.from_pylist(block, schema))
            text.write(to_csv(columns, block, header=False).encode())
