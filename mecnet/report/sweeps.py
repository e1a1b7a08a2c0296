"""Summarises a sweep in a sentence and in a table, for both the terminal and the HTML report."""

from collections import Counter
from collections.abc import Callable, Mapping
from typing import Any

import pandas as pd

from mecnet.report import names, phrases
from mecnet.report.figures import winners
from mecnet.report.figures.sweep_axes import Sweep, wrapped
from mecnet.report.figures.sweeps import MOST_METRICS
from mecnet.report.phrases import percent, seconds, title
from mecnet.report.tables import AT_CPU, ShownTable


def _who_won(sweep: Sweep, key: str) -> str:
    standings = list(winners.standings(sweep, "delay").values())
    wins = Counter(sweep.tick(key, one.best) for one in standings if one.close is None)
    if len(standings) == 1:
        best, _, close = standings[0]
        unclear = "" if close is None else f", though {sweep.tick(key, close)} is within the intervals"
        return f"The lowest mean delay was that of {sweep.tick(key, best)}{unclear}."
    if not wins:
        return f"At all {len(standings):,} settings, the lowest mean delays were too close to call."
    who = phrases.listed([f"{name} at {count:,}" for name, count in wins.most_common()])
    close = len(standings) - wins.total()
    unclear = f"; at {close:,} the best were too close to call" * bool(close)
    return f"Of {len(standings):,} settings, the lowest mean delay was that of {who}{unclear}."


def headline(summary: Mapping[str, Any], sweep: Sweep | None) -> str:
    """Returns a sweep's main finding in words. If the sweep tests a formula for delay, this says at how many
    points the formula held. Otherwise it says which policy, protocol or controller had the lowest mean delay,
    or gives the range of mean delays."""
    if not sweep or not sweep.about_devices:
        return phrases.sweep_verdict(summary)
    if not sweep.has("delay"):
        return "No task finished at any point."
    if key := winners.role(sweep):
        return _who_won(sweep, key)
    delays = sweep.table["delay"]
    span = " to ".join(dict.fromkeys(map(seconds, (delays.min(), delays.max()))))
    return f"Over {summary['points']:,} points, a program's tasks took {span} from end to end, on average."


def text_table(sweep: Sweep, most: int) -> ShownTable:
    """Returns the first `most` rows of a sweep's table, formatted, with the columns that the figures show."""
    shown: dict[str, tuple[str, Callable[[float | None], str]]]
    if sweep.about_devices:
        shown = {
            "delay": ("end to end\nmean", seconds),
            "delay_p95": ("end to end\np95", seconds),
            "energy": (phrases.marked(sweep.summary, "energy", "energy\nper task (J)"), phrases.figure),
            "offload_probability": ("finished\nat the edge", percent),
        }
    else:
        shown = {
            "price": ("price\ns/cycle", phrases.price),
            "offload_probability": ("finished\nat the edge", percent),
            sweep.formula: (f"{AT_CPU}\n{title(sweep.formula)}", seconds),
            "edge_delay": (f"{AT_CPU}\nmeasured", seconds),
            sweep.error: (f"error of\n{title(sweep.formula)}", phrases.signed),
            "delay": ("end to end\nmeasured", seconds),
        }
    shown |= {"profit": ("profit (s),\nall programs", phrases.figure)} if sweep.priced else {}
    shown |= {"missed_deadlines": ("deadlines\nmissed", percent)}
    shown |= (
        {"dropped": ("dropped", percent)} if sweep.has("dropped") and sweep.table["dropped"].any() else {}
    )
    shown |= {"station_energy": ("stations'\nenergy (J)", phrases.figure)}
    shown |= {
        c: (wrapped(name, 16), phrases.figure) for c, name in list(sweep.metrics.items())[:MOST_METRICS]
    }
    rows = sweep.given.head(most)
    columns = [
        (wrapped(names.label(key, ""), 16), [names.value(key, value, unit) for value in rows[key]])
        for key, unit in sweep.units.items()
    ]
    columns.append(("program", list(rows["program"])))
    for column, (header, show) in shown.items():
        if sweep.has(column):
            columns.append((header, [show(None if pd.isna(value) else value) for value in rows[column]]))
    headers, cells = zip(*columns, strict=True)
    return ShownTable(list(headers), [list(row) for row in zip(*cells, strict=True)])
