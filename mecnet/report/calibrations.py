"""Presents the result of `calibrate`, a station fitted to a server's log, as a table and as a figure."""

from pathlib import Path
from typing import TYPE_CHECKING

from mecnet.analysis.calibration.choice import DelayErrors
from mecnet.progress import stage
from mecnet.report.phrases import NONE
from mecnet.results.calibrations import StationFit

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_MOST_POINTS = 3000


def _errors(errors: DelayErrors) -> str:
    return "{median:.1%} at the median, {p95:.1%} at p95, and {mean:.1%} in the mean".format(**errors)


def findings(fit: StationFit) -> list[str]:
    """Returns sentences on which kind of station was chosen, how well it fits, and what the log cannot
    show."""
    return [
        f"The simplest station that the log supports has {fit['kind']}.",
        f"It misses a task's delay by {_errors(fit['error'])}.",
        f"Fitted on the earlier half, it misses the later by {_errors(fit['error']['held_out'])}.",
        *fit["notes"],
    ]


def text_table(fit: StationFit) -> tuple[list[str], list[list[str]]]:
    """Returns the headers and rows of a table of the best station of each kind, with its errors."""

    def row(
        kind: str, station: dict[str, object], whole: DelayErrors, later: DelayErrors | None
    ) -> list[str]:
        speedup = station.get("speedup")
        keys = (
            station["cpu"],
            station.get("cores"),
            isinstance(speedup, dict) and speedup["contention"],
            station.get("concurrency"),
        )
        errors = (whole["median"], whole["p95"], later and later["median"])
        return [
            kind + " *" * (kind == fit["kind"]),
            *(f"{key:.5g}" if key else NONE for key in keys),
            *(NONE if error is None else f"{error:.1%}" for error in errors),
        ]

    headers = [
        "kind (* chosen)",
        "cpu",
        "cores",
        "contention",
        "concurrency",
        "median\nerror",
        "p95\nerror",
        "held-out\nmedian",
    ]
    return headers, [
        row(one["kind"], one["station"], one["error"], one["held_out"]) for one in fit["candidates"]
    ]


def delays_figure(fit: StationFit, delays: "pd.DataFrame") -> "Figure":
    """Draws two panels: each task's emulated delay against its measured delay, and its relative error over
    time. Of a long log, only evenly spaced tasks are drawn."""
    from matplotlib.figure import Figure
    from matplotlib.ticker import PercentFormatter

    from mecnet.report.figures import style

    shown = delays.iloc[:: -(-len(delays) // _MOST_POINTS)]
    figure = Figure(figsize=(2 * style.WIDTH, 3.0))
    against, over_time = figure.subplots(1, 2, width_ratios=(1, 1.3))
    look = {"linestyle": "", "marker": "o", "ms": 2.2 if len(shown) < 1000 else 1.2, "mew": 0, "alpha": 0.7}
    both = shown[["measured", "emulated"]].to_numpy()
    ends = both.min() / 1.15, both.max() * 1.15
    against.plot(ends, ends, color=style.GREY, linewidth=0.7)
    against.plot(shown.measured, shown.emulated, color=style.DARK, **look)
    for axis in (against.xaxis, against.yaxis):
        style.logarithmic(axis, *ends)
    against.set(xlim=ends, ylim=ends, xlabel="Measured delay (s)", ylabel="Emulated delay (s)")
    against.set_title(fit["kind"].capitalize(), loc="left")
    errors = shown.emulated / shown.measured - 1
    over_time.axhline(0, color=style.GREY, linewidth=0.7)
    over_time.plot(shown.time, errors, color=style.DARK, **look)
    over_time.update_datalim([(shown.time.iloc[0], -0.01), (shown.time.iloc[0], 0.01)])
    over_time.yaxis.set_major_formatter(PercentFormatter(1))
    over_time.set(xlabel="Time of joining (s)", ylabel="Emulated over measured, less 1")
    count = f"{len(shown):,} of " * (len(shown) < len(delays)) + f"{len(delays):,} tasks"
    over_time.set_title(f"{count}; median error {fit['error']['median']:.1%}", loc="left")
    return figure


@stage("Drawing")
def draw_fit(fit: StationFit, delays: "pd.DataFrame", target: Path) -> None:
    from mecnet.report.figures import style

    with style.styled():
        style.save(delays_figure(fit, delays), target, "calibration")


def fit_cell(fit: StationFit, delays: "pd.DataFrame") -> str:
    from mecnet.report import notebook, tables
    from mecnet.report.figures import style

    (headline, *lines), shown = findings(fit), [tables.ShownTable(*text_table(fit))]
    with style.styled():
        return notebook.cell(
            headline, lines, delays_figure(fit, delays), shown=shown, warnings=fit["warnings"]
        )
