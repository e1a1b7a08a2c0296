"""Prepares a sweep's table for drawing: chooses the swept key for the x axis, its ticks, and the curves."""

import textwrap
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from mecnet.game.theory.formulas import FORMULAS
from mecnet.report import names, phrases
from mecnet.report.figures import style
from mecnet.report.figures.style import short
from mecnet.results.rows import error_column, metric_in

MOST_CURVES = 6
_MOST_PROGRAMS = 3
_WHISKERS: dict[str, Any] = {"elinewidth": 0.7, "capsize": 1.5, "lw": 0.9}


def wrapped(text: str, width: int) -> str:
    letters = width * len(text) // style.width(text) if text else width
    return textwrap.fill(text, letters, max_lines=3, placeholder=" …")


def name_steps(axis: Axis, labels: list[str], most: int, room: int, letters: int = 24) -> None:
    """Labels an axis of categories with at most `most` ticks, each of at most `letters` letters. On an x
    axis, labels are slanted if together they need more letters than `room`."""
    every = -(-len(labels) // most)
    shown = [short(label, letters) for label in labels[::every]]
    slant = {"rotation": 35, "ha": "right", "rotation_mode": "anchor"}
    crowded = axis.axis_name == "x" and len(shown) * (1 + max(map(style.width, shown))) > room
    axis.set_ticks(range(0, len(labels), every), shown, **slant if crowded else {})


class Sweep:
    """A sweep's table, prepared for drawing.

    `keys` has one swept key for each axis of the sweep; where several keys vary together, the first stands
    for them all. `along` is the key on the x axis, and each combination of the other keys' values is a curve.
    `given` is the table as stored, and `table` a copy with added columns.
    """

    def __init__(self, summary: Mapping[str, Any], table: pd.DataFrame) -> None:
        self.units = {key: names.unit_of(key, unit) for key, unit in summary["units"].items()}
        self.summary, self.given, self.table = summary, table, table.copy()
        self._axes: dict[str, list[str]] = {axis[0]: axis for axis in summary["axes"]}
        self._joined: set[str] = set()
        # The figures show the formula that all the points' headlines judge. If those differ, they show
        # expected-m if any point judges it, and else the queueing formula.
        abouts = set(table["headline_about"])
        streams = len(table) and "expected-m" not in abouts
        self.formula = next(
            (k for k, formula in FORMULAS.items() if {formula.title} == abouts),
            "queueing" if streams else "expected_m",
        )
        self.error, self.own_code = error_column(self.formula), bool(summary.get("own_code"))
        self.priced = bool(table[["profit", "planned_profit"]].fillna(0).to_numpy().any())
        unjudged = table["headline"].isna().any() or set(table["pricing"]) == {"none"}
        self.about_devices = self.own_code or bool(unjudged)
        """Whether the figures show the tasks' measured results in place of a test of a formula. They do if
        the sweep has a user's code, no pricing, or a point with no verdict."""
        self.metrics = {c: name for c in table if (name := metric_in(c)) is not None and self.has(c)}
        for end in ("", "_low", "_high"):
            self.table[f"early_share{end}"] = table["early_finishers"] / table["expected_m"]
            self.table[f"staggered_share{end}"] = table[f"staggered_uploads{end}"] / table["expected_m"]
        keys = []
        for axis in summary["axes"]:
            keys.append(key := axis[0])
            if len(table[axis].drop_duplicates()) > table[key].nunique():
                # The axis's first key repeats a value, so its ticks must show the values of all its keys.
                self._joined.add(key)
                ticks = [[names.value(k, value, self.units[k]) for value in table[k]] for k in axis]
                self.table[key] = [", ".join(step) for step in zip(*ticks, strict=True)]
        numeric = {key: self.table[key].dtype.kind in "if" for key in keys}
        self.keys = sorted(keys, key=lambda key: (not numeric[key], -self.table[key].nunique()))
        self.along, self.numeric = self.keys[0], numeric[self.keys[0]]
        served = self.table.groupby("program", sort=False)["served"].sum()
        self.programs = list(served[served > 0].nlargest(_MOST_PROGRAMS).index)
        self._steps = self.steps(self.along)
        self.points = self.table.drop_duplicates(self.keys)
        settings = list(dict.fromkeys(self.table[self.keys[1:]].itertuples(index=False, name=None))) or [()]
        kept = np.unique(np.linspace(0, len(settings) - 1, MOST_CURVES).round().astype(int))
        self._settings = [settings[i] for i in kept]
        self.left_out = len(settings) - len(kept)

    def steps(self, key: str) -> list[Any]:
        values = list(dict.fromkeys(self.table[key]))
        return sorted(values) if self.table[key].dtype.kind in "if" else values

    def has(self, column: str) -> bool:
        """Whether any row has a value in this column. A column that the table lacks has none."""
        return column in self.table and bool(self.table[column].notna().any())

    def predicted(self, column: str) -> str | None:
        """Returns `column`, the name of a column of predictions, if it should be drawn. Returns None if the
        column is empty, or if the sweep has a user's code or varies the controller, which predictions do not
        allow for."""
        changed = self.own_code or bool({"controller", "controller.kind"} & {*self.units})
        return column if self.has(column) and not changed else None

    def words(self, key: str) -> str:
        """Returns the name of a swept key in words, to go with the values that `tick` formats."""
        return "; ".join(names.label(one, "") for one in (self._axes[key] if key in self._joined else [key]))

    def tick(self, key: str, step: Any) -> str:
        return step if key in self._joined else names.value(key, step, self.units[key])

    def scale(self, key: str) -> tuple[str, Callable[[Any], str]]:
        """Returns the axis label for a swept key, and a function that formats its ticks. For numbers, the
        unit is in the label."""
        others = [names.label(one, "") for one in self._axes[key][1:] if key not in self._joined]
        more = (
            f", with {phrases.listed([one[0].lower() + one[1:] for one in others])} in step" if others else ""
        )
        if self.table[key].dtype.kind not in "if":
            return self.words(key) + more, lambda step: self.tick(key, step)
        size, unit = names.prefixed(self.units[key], self.table[key])
        return names.label(key, unit) + more, lambda step: names.number(round(step / size, 30))

    def of(self, program: str) -> pd.DataFrame:
        return self.table[self.table["program"] == program]

    def draw(self, axes: Axes, rows: pd.DataFrame, measured: str, predicted: str | None) -> None:
        """Draws the column `measured` along the x axis, with any `predicted` column dotted. There is a curve
        for each setting of the other swept keys, or for an even sample if there are many."""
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
        # An interval with no upper end is drawn as an arrow, which reaches as far above the mean as the
        # interval does below it.
        endless = np.isnan(reach[1]) & ~np.isnan(reach[0])
        axes.errorbar(x, mean, np.where(endless, np.nan, reach), **_WHISKERS | look | changes)
        for at, middle, side in np.array([x, mean, reach[0]], float).T[endless]:
            arrow = {"arrowstyle": "->", "color": look["color"], "linewidth": 0.7, "shrinkA": 0, "shrinkB": 0}
            axes.annotate("", (at, middle + side), (at, middle - side), arrowprops=arrow)
            axes.update_datalim([(at, middle + side), (at, middle - side)])

    def scale_along(self, axes: Axes) -> str:
        """Sets the scale and ticks of the x axis, and returns its label."""
        label, tick = self.scale(self.along)
        if not self.numeric:
            name_steps(axes.xaxis, list(map(tick, self._steps)), 20, 50)
            axes.set_xlim(-0.5, len(self._steps) - 0.5)
        elif 0 < 10 * min(self._steps) <= max(self._steps) and np.median(self._steps) <= 0.4 * max(
            self._steps
        ):
            style.logarithmic(axes.xaxis, min(self._steps), max(self._steps))
            if len(self._steps) <= 7 and np.allclose(np.diff(np.log2(self._steps)), 1):
                axes.set_xticks(self._steps)
                axes.set_xticks([], minor=True)
        elif (np.diff(self._steps) >= np.ptp(self._steps) / 6).all():
            axes.set_xticks(self._steps)
        else:
            whole = self.table[self.along].dtype.kind == "i"
            axes.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10], integer=whole))
        if self.numeric:
            axes.xaxis.set_major_formatter(lambda value, _: tick(value))
        return label

    def finish(self, figure: Figure, axes: Axes, prediction: str | None, alone: str = "measured") -> Figure:
        """Draws the x axis and the legend. `prediction` is the legend's name for any predicted curves, and
        `alone` names the measured curve if there is only one."""
        axes.set_xlabel(wrapped(self.scale_along(axes), 46))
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
        heading = wrapped(heading + f" ({self.left_out} more not shown)" * bool(self.left_out), 60)
        style.legend(figure, entries, 3 if longest < 13 else 2 if longest < 24 else 1, heading or None)
        return figure
