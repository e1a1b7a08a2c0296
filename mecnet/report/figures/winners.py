"""Figures of a sweep that compares protocols, policies or controllers (the entrants) over two other swept
keys."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.colors import to_rgba
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Rectangle

from mecnet.report import names
from mecnet.report.figures import style
from mecnet.report.figures.sweep_axes import Sweep, name_steps, wrapped
from mecnet.report.phrases import percent

_ROLES = ("protocol", "policy", "controller", "game.policy", "controller.kind")
_MEASURES = {
    "delay": "Mean delay, end to end",
    "missed_deadlines": "Deadlines missed",
    "energy": "Devices' energy per task",
}
MORE_DROPS = 0.01
"""A policy, protocol or controller cannot win on delay or energy if its share of dropped tasks exceeds the
lowest share by more than this, since dropping tasks makes those means look better."""
_MOST_COLUMNS, _MOST_ENTRANTS = 4, 14


class Standing(NamedTuple):
    """The winner at one setting of the swept keys. `best` is the policy, protocol or controller with the
    lowest mean, and `mean` is that mean. `close` is the next best whose confidence interval overlaps the
    winner's, or None."""

    best: Any
    mean: float
    close: Any | None


def role(sweep: Sweep) -> str | None:
    """Returns the swept key that chooses the protocol, policy or controller being compared, or None if there
    is none."""
    return next((key for key in _ROLES if key in sweep.keys and len(sweep.steps(key)) > 1), None)


def _pooled(sweep: Sweep, measure: str) -> pd.DataFrame:
    """Returns a table, indexed by the swept keys, of each point's `mean` of `measure` over all its programs'
    tasks. The interval's `low` and `high` are the weighted means of the programs' own, which errs on the wide
    side."""
    table, points = sweep.table, [sweep.table[key] for key in sweep.keys]
    finished = 1 - table["dropped"].fillna(0) if measure == "delay" and sweep.has("dropped") else 1
    weights = (table["tasks"] * finished).where(table[measure].notna(), 0)
    columns = table[[measure, f"{measure}_low", f"{measure}_high"]].set_axis(["mean", "low", "high"], axis=1)
    # If a program's interval has no upper end, the pooled interval has none. A missing lower end counts as 0.
    sums = columns.fillna({"low": 0, "high": np.inf}).mul(weights, axis=0).groupby(points, sort=False).sum()
    return sums.div(weights.groupby(points, sort=False).sum(), axis=0).dropna(subset="mean")


def standings(sweep: Sweep, measure: str) -> dict[tuple[Any, ...], Standing]:
    """Returns the policy, protocol or controller with the lowest mean `measure` at each setting of the other
    swept keys. The dict's keys are tuples of those keys' values. On delay and energy, only those that drop
    nearly the fewest tasks can win (see `MORE_DROPS`)."""
    key, means = role(sweep), _pooled(sweep, measure)
    dropped = (
        _pooled(sweep, "dropped")["mean"] if sweep.has("dropped") and measure != "missed_deadlines" else 0.0
    )
    rows = (
        means.assign(dropped=dropped).fillna({"dropped": 0}).reset_index().sort_values("mean", kind="stable")
    )
    others, result = [other for other in sweep.keys if other != key], {}
    for setting, group in rows.groupby(others, sort=False) if others else [((), rows)]:
        best, *rest = group[group["dropped"] <= group["dropped"].min() + MORE_DROPS].to_dict("records")
        close = next((other[key] for other in rest if other["low"] <= best["high"]), None)
        result[setting] = Standing(best[key], best["mean"], close)
    return result


def _measures(sweep: Sweep) -> list[str]:
    """Lists the measures worth drawing, which are those that vary over the sweep. The list is empty unless
    the sweep varies exactly three keys, one of which is the policy, protocol or controller."""
    if not role(sweep) or len(sweep.keys) != 3:
        return []
    return [name for name in _MEASURES if sweep.has(name) and _pooled(sweep, name)["mean"].nunique() > 1]


def _value(measure: str, mean: float) -> str:
    if measure == "missed_deadlines":
        return percent(mean)
    return names.quantity(float(f"{mean:.3g}"), "s" if measure == "delay" else "J")


def who_wins(sweep: Sweep) -> Figure | None:
    """Draws, for each measure, a grid over the other two swept keys that names the best protocol, policy or
    controller in each cell."""
    if not (measures := _measures(sweep)) or not (key := role(sweep)):
        return None
    across, up = (other for other in sweep.keys if other != key)
    entrants, xs, ys = (sweep.steps(one) for one in (key, across, up))
    size = 2 * style.WIDTH if len(xs) > 4 else style.WIDTH
    written, letters = len(xs) <= 10 and len(ys) <= 10, int(18 * (size - 0.6) / len(xs))
    figure = Figure(
        figsize=(size, 0.45 + len(measures) * (0.3 + min(0.46 * len(ys), 4.2)) + 0.4 * (not written))
    )
    panels, won = figure.subplots(len(measures), sharex=True, squeeze=False)[:, 0], {}
    for axes, measure in zip(panels, measures, strict=True):
        for (x, y), (best, mean, close) in standings(sweep, measure).items():
            place, colour = (xs.index(x), ys.index(y)), style.line(entrants.index(best))["color"]
            shade = to_rgba(colour, 0.45) if close is None else "#f2f2f2"
            cell = Rectangle((place[0] - 0.5, place[1] - 0.5), 1, 1, facecolor=shade, edgecolor="white")
            won["too close to call" if close is not None else style.short(sweep.tick(key, best))] = (
                axes.add_patch(cell)
            )
            lines = [sweep.tick(key, best), *([] if close is None else [f"≈ {sweep.tick(key, close)}"])]
            text = "\n".join([*(style.short(line, letters) for line in lines), _value(measure, mean)])
            axes.text(*place, text * written, ha="center", va="center", size=6.5)
        axes.set(xlim=(-0.5, len(xs) - 0.5), ylim=(-0.5, len(ys) - 0.5))
        axes.set_title(f"{_MEASURES[measure]}: the lowest", loc="left", pad=3)
        label, tick = sweep.scale(up)
        name_steps(axes.yaxis, list(map(tick, ys)), 12, 0)
        axes.set_ylabel(wrapped(label, max(7 * min(len(ys), 9), 14)))
    label, tick = sweep.scale(across)
    name_steps(panels[-1].xaxis, list(map(tick, xs)), 12, int(13 * size))
    panels[-1].set_xlabel(label)
    style.legend(figure, [] if written else [(cell, name) for name, cell in won.items()], 3)
    return figure


def side_by_side(sweep: Sweep) -> Figure | None:
    """Draws a grid of panels with a curve for each compared policy, protocol or controller. One of the two
    other swept keys is the x axis, and the second picks the column of panels. Each row of panels shows one
    measure."""
    if not (measures := _measures(sweep)) or not (key := role(sweep)) or not sweep.numeric:
        return None
    measures += ["dropped"] * bool(sweep.has("dropped") and sweep.table["dropped"].any())
    across, beside = (other for other in sweep.keys if other != key)
    entrants, steps = sweep.steps(key)[:_MOST_ENTRANTS], sweep.steps(beside)
    steps = [steps[i] for i in np.unique(np.linspace(0, len(steps) - 1, _MOST_COLUMNS).round().astype(int))]
    figure = Figure(figsize=(2 * style.WIDTH, 1.0 + 1.6 * len(measures)))
    grid = figure.subplots(len(measures), len(steps), sharex=True, sharey="row", squeeze=False)
    labels = {"delay": "End to end", "energy": "Energy per task (J)", "dropped": "Dropped"}
    for row, measure in zip(grid, measures, strict=True):
        means = _pooled(sweep, measure).reset_index().sort_values(across).replace(np.inf, np.nan)
        for axes, step in zip(row, steps, strict=True):
            for number, entrant in enumerate(entrants):
                curve = means[(means[beside] == step) & (means[key] == entrant)]
                reach = np.abs([curve[end] - curve["mean"] for end in ("low", "high")])
                look = style.line(number, marked=True) | {"elinewidth": 0.6, "lw": 0.9, "ms": 2.5}
                axes.errorbar(
                    curve[across], curve["mean"], np.where(np.isnan(reach[1]), np.nan, reach), **look
                )
        least, most = means["mean"].min(), means["mean"].max()
        if measure in ("missed_deadlines", "dropped"):
            row[0].yaxis.set_major_formatter(style.percent_tick)
        elif 0 < 10 * least < most:
            style.logarithmic(row[0].yaxis, least, most)
        else:
            row[0].set_ylim(bottom=0)
        row[0].set_ylabel((_MEASURES | labels)[measure])
        if measure == "delay":
            style.time_label(row[0].yaxis, labels[measure])
    for axes, step in zip(grid[0], steps, strict=True):
        title = f"{sweep.words(beside)}: {sweep.tick(beside, step)}"
        axes.set_title(wrapped(title, 112 // len(steps)), loc="left", pad=3, size=7)
    figure.supxlabel(sweep.scale_along(grid[-1][0]), fontsize=8)
    figure.align_ylabels()
    marks = [Line2D([], [], **style.line(number, marked=True)) for number in range(len(entrants))]
    named = [style.short(sweep.tick(key, entrant), 24) for entrant in entrants]
    style.legend(figure, list(zip(marks, named, strict=True)), max(100 // (6 + max(map(len, named))), 1))
    return figure
