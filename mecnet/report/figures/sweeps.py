"""Figures of a sweep: curves with intervals along its longest axis, and a heat map over two axes."""

import textwrap
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.colors import Normalize, SymLogNorm
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, MaxNLocator

from mecnet.game.theory.formulas import FORMULAS
from mecnet.report import names, phrases
from mecnet.report.figures import style
from mecnet.report.figures.style import short
from mecnet.report.phrases import title
from mecnet.report.tables import ShownTable
from mecnet.results.rows import error_column, metric_in

MOST_CURVES = 6
_MOST_PROGRAMS, _MOST_METRICS = 3, 6
_WHISKERS: dict[str, Any] = {"elinewidth": 0.7, "capsize": 1.5, "lw": 0.9}


def _percent(value: float, _: object) -> str:
    """A tick's text, with as many decimals as the tick has."""
    return f"{round(100 * value, 6) + 0.0:,.10g}%"


def _wrapped(text: str, width: int) -> str:
    letters = width * len(text) // style.width(text) if text else width
    return textwrap.fill(text, letters, max_lines=3, placeholder=" …")


def _name_steps(axis: Axis, labels: list[str], most: int, room: int) -> None:
    """Sets at most `most` ticks, and slants them if they take more letters than there is `room` for."""
    every = -(-len(labels) // most)
    shown = [short(label, 24) for label in labels[::every]]
    slant = {"rotation": 35, "ha": "right", "rotation_mode": "anchor"}
    crowded = axis.axis_name == "x" and len(shown) * (1 + max(map(style.width, shown))) > room
    axis.set_ticks(range(0, len(labels), every), shown, **slant if crowded else {})


class Sweep:
    """A sweep's table, ready to draw. The first key of each axis stands for the keys that move with it."""

    def __init__(self, summary: Mapping[str, Any], table: pd.DataFrame) -> None:
        self.units = {key: names.unit_of(key, unit) for key, unit in summary["units"].items()}
        self.summary, self._given, self.table = summary, table, table.copy()
        self._axes: dict[str, list[str]] = {axis[0]: axis for axis in summary["axes"]}
        self._joined: set[str] = set()
        # The figures follow the formula of the points' headlines, and leave out prices if none has any.
        abouts = set(table["headline_about"])
        streams = len(table) and "expected-m" not in abouts
        self.formula = next(
            (k for k, formula in FORMULAS.items() if {formula.title} == abouts),
            "queueing" if streams else "expected_m",
        )
        self.error, self.plain = error_column(self.formula), set(table["pricing"]) == {"none"}
        self.own_code = bool(summary.get("own_code"))
        self.metrics = {c: name for c in table if (name := metric_in(c)) is not None and self.has(c)}
        for end in ("", "_low", "_high"):
            self.table[f"early_share{end}"] = table["early_finishers"] / table["expected_m"]
            self.table[f"staggered_share{end}"] = table[f"staggered_uploads{end}"] / table["expected_m"]
        keys = []
        for axis in summary["axes"]:
            keys.append(key := axis[0])
            if len(table[axis].drop_duplicates()) > table[key].nunique():
                # Its first key repeats, so a step is known only by all of them.
                self._joined.add(key)
                ticks = [[names.value(k, value, self.units[k]) for value in table[k]] for k in axis]
                self.table[key] = [", ".join(step) for step in zip(*ticks, strict=True)]
        numeric = {key: self.table[key].dtype.kind in "if" for key in keys}
        self.keys = sorted(keys, key=lambda key: (not numeric[key], -self.table[key].nunique()))
        self.along, self.numeric = self.keys[0], numeric[self.keys[0]]
        self.table["served"] = table.get("served", table["offloaded"])  # An earlier version's sweep lacks it.
        served = self.table.groupby("program", sort=False)["served"].sum()
        self.programs = list(served[served > 0].nlargest(_MOST_PROGRAMS).index)
        self._steps = self.steps(self.along)
        self.points = self.table.drop_duplicates(self.keys)
        settings = list(dict.fromkeys(self.table[self.keys[1:]].itertuples(index=False, name=None))) or [()]
        kept = np.unique(np.linspace(0, len(settings) - 1, MOST_CURVES).round().astype(int))
        self._settings = [settings[i] for i in kept]
        self._left_out = len(settings) - len(kept)

    def steps(self, key: str) -> list[Any]:
        values = list(dict.fromkeys(self.table[key]))
        return sorted(values) if self.table[key].dtype.kind in "if" else values

    def has(self, column: str) -> bool:
        """Whether any row has a value there. An earlier version's sweep may lack the column."""
        return column in self.table and bool(self.table[column].notna().any())

    def words(self, key: str) -> str:
        """Returns the label for the values that `tick` gives."""
        return "; ".join(names.label(one, "") for one in (self._axes[key] if key in self._joined else [key]))

    def tick(self, key: str, step: Any) -> str:
        return step if key in self._joined else names.value(key, step, self.units[key])

    def scale(self, key: str) -> tuple[str, Callable[[Any], str]]:
        """An axis's label, and the text of a tick on it. For numbers the unit is in the label."""
        others = "; ".join(names.label(one, "") for one in self._axes[key][1:])
        more = f". Changing with it: {others}" if others and key not in self._joined else ""
        if self.table[key].dtype.kind not in "if":
            return self.words(key) + more, lambda step: self.tick(key, step)
        size, unit = names.prefixed(self.units[key], self.table[key])
        return names.label(key, unit) + more, lambda step: names.number(round(step / size, 30))

    def text_table(self, most: int) -> ShownTable:
        """The first rows, with the columns that the figures show."""
        seconds, percent = phrases.seconds, phrases.percent
        priced = {
            "price": ("price\ns/cycle", phrases.price),
            **{key: (f"delay\n{title(key)}", seconds) for key in FORMULAS},
            "edge_delay": ("delay\nmeasured", seconds),
            self.error: (f"error of\n{title(self.formula)}", phrases.signed),
            "profit": ("profit", seconds),
        }
        plain: dict[str, tuple[str, Callable[[float | None], str]]] = {
            "offload_probability": ("finished\nat the edge", percent),
            "delay": ("end to end\nmean", seconds),
            "delay_p95": ("\np95", seconds),
            "energy": (phrases.marked(self.summary, "energy", "energy\nper task (J)"), phrases.figure),
        }
        either = {
            "missed_deadlines": ("deadlines\nmissed", percent),
            "dropped": ("dropped", percent),
            "station_energy": ("stations'\nenergy (J)", phrases.figure),
        }
        rows = self._given.head(most)
        columns = [
            (_wrapped(names.label(key, ""), 16), [names.value(key, value, unit) for value in rows[key]])
            for key, unit in self.units.items()
        ]
        columns.append(("program", list(rows["program"])))
        if self.own_code and not self.plain:
            plain["profit"] = priced["profit"]
        own = {
            c: (_wrapped(name, 16), phrases.figure) for c, name in list(self.metrics.items())[:_MOST_METRICS]
        }
        for column, (header, show) in (
            (plain if self.plain or self.own_code else priced) | either | own
        ).items():
            if self.has(column):
                columns.append((header, [show(None if pd.isna(value) else value) for value in rows[column]]))
        headers, cells = zip(*columns, strict=True)
        return ShownTable(list(headers), [list(row) for row in zip(*cells, strict=True)])

    def of(self, program: str) -> pd.DataFrame:
        return self.table[self.table["program"] == program]

    def draw(self, axes: Axes, rows: pd.DataFrame, measured: str, predicted: str | None) -> None:
        """A curve for each setting of the other keys; an even spread of them if there are many."""
        for number, setting in enumerate(self._settings):
            curve = rows[(rows[self.keys[1:]] == list(setting)).all(axis=1)]
            if curve[[measured, predicted or measured]].notna().any(axis=None):
                self._curve(
                    axes,
                    curve.sort_values(self.along) if self.numeric else curve,
                    number,
                    measured,
                    predicted,
                )

    def _curve(
        self, axes: Axes, rows: pd.DataFrame, number: int, measured: str, predicted: str | None
    ) -> None:
        aside = 0.11 * (number - (len(self._settings) - 1) / 2)
        x = rows[self.along] if self.numeric else [self._steps.index(v) + aside for v in rows[self.along]]
        look, mean = style.line(number, marked=True), rows[measured]
        reach = np.abs([rows.get(f"{measured}_{end}", mean * np.nan) - mean for end in ("low", "high")])
        joined = "none" if not self.numeric else "-" if predicted else look["linestyle"]
        changes = {"gid": f"curve-{number}", "linestyle": joined} | (
            {"markersize": 2} if len(rows) > 20 else {}
        )
        if predicted:
            line = self.numeric and rows[predicted].count() > 1
            apart = {} if line else {"linestyle": "none", "marker": "_", "markersize": 9}
            axes.plot(
                x, rows[predicted], **{"color": look["color"], "linestyle": ":", "linewidth": 1} | apart
            )
        # An interval with no upper end gets an arrow, as long as its lower side.
        endless = np.isnan(reach[1]) & ~np.isnan(reach[0])
        axes.errorbar(x, mean, np.where(endless, np.nan, reach), **_WHISKERS | look | changes)
        for at, middle, side in np.array([x, mean, reach[0]], float).T[endless]:
            arrow = {"arrowstyle": "->", "color": look["color"], "linewidth": 0.7, "shrinkA": 0, "shrinkB": 0}
            axes.annotate("", (at, middle + side), (at, middle - side), arrowprops=arrow)
            axes.update_datalim([(at, middle + side), (at, middle - side)])

    def finish(
        self, figure: Figure, axes: Axes, prediction: str | None, alone: str = "measured, 95%"
    ) -> Figure:
        """Draws the x axis and the legend. `alone` names the curve if there is only one."""
        label, tick = self.scale(self.along)
        if not self.numeric:
            _name_steps(axes.xaxis, list(map(tick, self._steps)), 20, 50)
            axes.set_xlim(-0.5, len(self._steps) - 0.5)
        elif 0 < 10 * min(self._steps) <= max(self._steps) and np.median(self._steps) <= 0.4 * max(
            self._steps
        ):
            style.logarithmic(axes.xaxis, min(self._steps), max(self._steps))
            if len(self._steps) <= 7 and np.allclose(np.diff(np.log2(self._steps)), 1):
                axes.set_xticks(self._steps)
                axes.set_xticks([], minor=True)
        else:
            axes.xaxis.set_major_locator(MaxNLocator(5, integer=self.table[self.along].dtype.kind == "i"))
        if self.numeric:
            axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: tick(value)))
        axes.set_xlabel(_wrapped(label, 46))
        others, entries = self.keys[1:], []
        drawn = {line.get_gid() for panel in figure.axes for line in panel.lines}
        for number, setting in enumerate(self._settings):
            if f"curve-{number}" not in drawn:
                continue
            label = "; ".join(short(self.tick(*step), 30) for step in zip(others, setting, strict=True))
            look = style.line(number, marked=True) | ({"linestyle": "-"} if prediction else {})
            entries.append((Line2D([], [], **look), short(label, 50) or alone))
        if prediction:
            dashes = (
                {"linestyle": ":"} if self.numeric else {"linestyle": "none", "marker": "_", "markersize": 9}
            )
            entries.append((Line2D([], [], color="black", **dashes), prediction))
        longest = max((style.width(label) for _, label in entries), default=0)
        heading = "; ".join(map(self.words, others))
        heading = _wrapped(heading + f" ({self._left_out} more not shown)" * bool(self._left_out), 60)
        style.legend(figure, entries, 3 if longest < 13 else 2 if longest < 24 else 1, heading or None)
        return figure


def _per_program(sweep: Sweep, measured: str, predicted: str | None, label: str) -> Figure | None:
    if not sweep.programs:
        return None
    figure, panels = style.panels(len(sweep.programs), 1.1 + 1.3 * len(sweep.programs))
    for axes, program in zip(panels, sweep.programs, strict=True):
        sweep.draw(axes, sweep.of(program), measured, predicted)
        axes.set_title(short(program, 40), loc="left", pad=2)
        axes.set_ylabel(label)
        values = sweep.of(program)[measured].dropna()
        if not predicted:
            axes.axhspan(-0.05, 0.05, color="#e4e4e4", linewidth=0, zorder=0)
            if len(values) and values.max() > 3:
                axes.set_yscale("symlog", linthresh=0.1, linscale=0.5)
                axes.set_ylim(bottom=min(values.min() * 1.2, -0.05))
            axes.yaxis.set_major_formatter(FuncFormatter(_percent))
        elif len(values) and 0 < 20 * values.min() < values.max():
            style.logarithmic(axes.yaxis, values.min(), values.max())
        else:
            axes.set_ylim(bottom=0)
    return sweep.finish(figure, panels[-1], predicted and f"{title(predicted)} formula")


def delays(sweep: Sweep) -> Figure | None:
    return _per_program(sweep, "edge_delay", sweep.formula, "Edge delay (s)")


def errors(sweep: Sweep) -> Figure | None:
    return _per_program(sweep, sweep.error, None, f"Error of {title(sweep.formula)}")


def transient_errors(sweep: Sweep) -> Figure | None:
    if sweep.formula == "transient" or not sweep.has(column := error_column("transient")):
        return None
    return _per_program(sweep, column, None, "Error of transient")


def _stacked(
    sweep: Sweep, rows: pd.DataFrame, measures: list[tuple[str, str | None, str]], theory: str = "planned"
) -> tuple[Figure, list[Axes]]:
    """A panel for each measured column, with its predicted column and its label."""
    figure, panels = style.panels(len(measures), 1.2 + 1.35 * len(measures))
    for axes, (measured, predicted, label) in zip(panels, measures, strict=True):
        sweep.draw(axes, rows, measured, predicted)
        axes.axhline(0, linewidth=0)  # So that the axis takes in 0.
        axes.set_ylabel(label)
    figure.align_ylabels()
    return sweep.finish(figure, panels[-1], measures[0][1] and theory), panels


def prices(sweep: Sweep) -> Figure | None:
    """Draws the programs' prices, if they differ from point to point."""
    if not sweep.programs or sweep.table.groupby("program")["price"].nunique().max() < 2:
        return None
    figure, panels = style.panels(len(sweep.programs), 1.1 + 1.3 * len(sweep.programs))
    size, unit = names.prefixed("s/cycle", sweep.table["price"].dropna())
    for axes, program in zip(panels, sweep.programs, strict=True):
        sweep.draw(axes, (rows := sweep.of(program)).assign(price=rows["price"] / size), "price", None)
        axes.set_title(short(program, 40), loc="left", pad=2)
        axes.set(ylabel=f"Price ({unit})", ylim=(0, 1.05 * axes.get_ylim()[1]))
    return sweep.finish(figure, panels[-1], None, "planned")


def profits(sweep: Sweep) -> Figure | None:
    measures: list[tuple[str, str | None, str]] = [("profit", "planned_profit", "Profit (s)")]
    plans = {
        "transient_plan_profit": "Profit of the\ntransient plan (s)",
        "reoptimised_profit": "Profit of the\nre-optimised plan (s)",
    }
    measures += [(column, None, label) for column, label in plans.items() if sweep.has(column)]
    return None if sweep.plain else _stacked(sweep, sweep.points, measures)[0]


def station_energy(sweep: Sweep) -> Figure | None:
    predicted = "predicted_station_energy" if sweep.has("predicted_station_energy") else None
    measures = [("station_energy", predicted, "Stations' energy (J)")]
    return _stacked(sweep, sweep.points, measures, "predicted")[0] if sweep.has("station_energy") else None


def outcomes(sweep: Sweep) -> Figure | None:
    """What the devices get from their busiest program, with deadlines, no prices or a user's code."""
    if not (sweep.plain or sweep.own_code or sweep.has("missed_deadlines")):
        return None
    timed = sweep.table.dropna(subset=["missed_deadlines"]) if sweep.has("missed_deadlines") else sweep.table
    rows = sweep.of(program := timed.groupby("program", sort=False)["tasks"].sum().idxmax())
    labels = {
        "delay": "End to end (s)",
        **({"delay_p95": "End to end,\np95 (s)"} if sweep.own_code else {}),
        "missed_deadlines": "Deadlines missed",
        "dropped": "Dropped",
        "energy": phrases.marked(sweep.summary, "energy", "Energy per task (J)").replace(" [", "\n["),
    }
    if sweep.has("dropped") and not rows["dropped"].any():
        del labels["dropped"]
    shown = [column for column in labels if column == "delay" or sweep.has(column)]
    figure, panels = _stacked(sweep, rows, [(column, None, labels[column]) for column in shown])
    panels[0].set_title(short(program, 40), loc="left", pad=2)
    for axes, column in zip(panels, shown, strict=True):
        if column in ("missed_deadlines", "dropped"):
            axes.yaxis.set_major_formatter(FuncFormatter(_percent))
    return figure


def metrics(sweep: Sweep) -> Figure | None:
    """Draws the first few metrics that a user's protocol recorded."""
    shown = list(sweep.metrics.items())[:_MOST_METRICS]
    measures: list[tuple[str, str | None, str]] = [(c, None, _wrapped(name, 18)) for c, name in shown]
    return _stacked(sweep, sweep.points, measures)[0] if measures else None


def causes(sweep: Sweep) -> Figure | None:
    """The parts of the expected-m delay that each cause takes away, for the program that early finishers
    help most; the lightest program has none."""
    if not sweep.programs or sweep.table["early_finishers"].isna().all():
        return None
    measures = [("early_share", None, "Early finishers"), ("staggered_share", None, "Staggered uploads")]
    program = sweep.table.groupby("program")["early_share"].max()[sweep.programs].fillna(0).idxmax()
    figure, panels = _stacked(sweep, sweep.of(program), [*measures])
    panels[0].set_title(f"Share of expected-m: {short(program)}", loc="left", pad=2)
    ends = np.array([axes.get_ylim() for axes in panels])
    for axes in panels:
        axes.yaxis.set_major_formatter(FuncFormatter(_percent))
        axes.set_ylim(min(ends.min(), -0.03), ends.max())
    return figure


def regret(sweep: Sweep) -> Figure | None:
    if sweep.table["regret_share"].isna().all():
        return None
    measures = [("regret_share", None, "Tasks with regret"), ("regret", None, "Regret per task (s)")]
    figure, panels = _stacked(sweep, sweep.points, [*measures])
    panels[0].yaxis.set_major_formatter(FuncFormatter(_percent))
    return figure


def heat_map(sweep: Sweep) -> Figure | None:
    """The error over all offloaded tasks; with more than two axes, the largest over the others."""
    rows = sweep.table.dropna(subset=[sweep.error])
    if len(sweep.keys) < 2 or rows.empty:
        return None
    totals = (
        rows[[sweep.formula, "edge_delay"]]
        .mul(rows["served"], axis=0)
        .groupby([rows[k] for k in sweep.keys])
        .sum()
    )
    across, up = sweep.keys[:2]
    error = (
        (totals[sweep.formula] / totals["edge_delay"] - 1)
        .groupby([up, across])
        .agg(lambda e: max(e, key=abs))
    )
    steps = [sweep.steps(key) for key in (up, across)]
    grid = error.unstack().reindex(index=steps[0], columns=steps[1]).to_numpy(dtype=float)
    figure, (axes,) = style.panels(1, min(1.3 + 0.3 * len(grid), 3.2))
    low, high = min(np.nanmin(grid), 0.0), max(np.nanmax(grid), 0.05)
    norm = SymLogNorm(0.1, 0.5, low, high) if high > 3 else Normalize(low, high)
    image = axes.imshow(grid, cmap="viridis_r", norm=norm, origin="lower", aspect="auto")
    figure.colorbar(
        image, label=f"Error of {title(sweep.formula)}", format=FuncFormatter(_percent), aspect=25
    )
    for axis, key, values, most, room in (
        (axes.yaxis, up, steps[0], 12, round(14 * figure.get_figheight()) - 4),
        (axes.xaxis, across, steps[1], 7, 36),
    ):
        label, tick = sweep.scale(key)
        _name_steps(axis, list(map(tick, values)), most, room)
        axis.set_label_text(_wrapped(label, room))
    if others := sweep.keys[2:]:
        axes.set_title(_wrapped(f"The worst over: {'; '.join(map(sweep.words, others))}", 36), loc="left")
    if grid.shape[1] <= 7 and len(grid) <= 10:
        for (row, column), value in np.ndenumerate(grid):
            if not np.isnan(value):
                colour = "white" if norm(value) > 0.45 else "black"
                axes.text(
                    column, row, f"{round(100 * value)}", ha="center", va="center", size=6, color=colour
                )
    return figure
