"""The paper's figures. Lines are the game's solution, and markers are emulated, with 95% intervals."""

from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from mecnet.report.figures import style
from mecnet.results.rows import Row

_PRICE_UNIT = "10⁻⁸ s/cycle"


def _curve(axes: Axes, x: pd.Series, rows: pd.DataFrame, column: str, number: int) -> Any:
    look, mean = style.line(number, marked=True), rows["emulated"]
    axes.plot(x, rows[column], **style.line(number))
    reach = [mean - rows["emulated_low"], rows["emulated_high"] - mean]
    axes.errorbar(
        x, mean, reach, mfc="white", mew=0.7, elinewidth=0.7, capsize=1.5, **look | {"linestyle": "none"}
    )
    return Line2D([], [], mfc="white", mew=0.7, **look)


def _offloading_by_price(table: pd.DataFrame) -> Figure:
    figure, panels = style.panels(2, 3.8)
    for program, axes in enumerate(panels, 1):
        entries = [
            (
                _curve(axes, rows["price_1"] * 1e8, rows, "offload_probability", number),
                f"π₂ = {price * 1e8:g}",
            )
            for number, (price, rows) in enumerate(table[table["program"] == program].groupby("price_2"))
        ]
        axes.set_ylabel(f"Offloading probability,\ntype-{program} tasks")
    panels[1].set_xlabel(f"Price of program 1, π₁ ({_PRICE_UNIT})")
    style.legend(figure, entries, 3, f"Price of program 2 ({_PRICE_UNIT})")
    return figure


def _offloading_by_cpu(table: pd.DataFrame) -> Figure:
    figure, (axes,) = style.panels(1, 2.6)
    entries = [
        (_curve(axes, rows["cpu"], rows, "offload_probability", number), f"{devices} devices")
        for number, (devices, rows) in enumerate(table[table["program"] == 1].groupby("devices"))
    ]
    _cpu_axis(axes, table)
    axes.set_ylabel("Offloading probability")
    style.legend(figure, entries, 3)
    return figure


def _cpu_axis(axes: Axes, table: pd.DataFrame) -> None:
    style.logarithmic(axes.xaxis, table["cpu"].min(), table["cpu"].max(), "Hz")
    axes.set_xlabel("Station's CPU frequency")


def _prices(table: pd.DataFrame) -> Figure:
    figure, (axes,) = style.panels(1, 2.6)
    x = table.iloc[:, 0]
    # The uniform price's line is wide and pale, so that it still shows where a program's price lies on top of
    # it.
    (uniform,) = axes.plot(
        x, table["uniform_price"] * 1e8, color=style.LIGHT, linewidth=4.5, solid_capstyle="butt"
    )
    entries = []
    for number in range(2):
        price = table[f"price_{number + 1}"] * 1e8
        entries.append((axes.plot(x, price, **style.line(number))[0], f"program {number + 1}"))
        if (dropped := price.isna()).any():
            axes.axvspan(x[dropped].min(), x[dropped].max(), color="#ececec", linewidth=0, zorder=0)
            place = {"transform": axes.get_xaxis_transform(), "ha": "center", "va": "top", "rotation": 90}
            axes.text(x[dropped].median(), 0.98, f"{number + 1} not cached", size=6.5, **place)
    axes.set(ylabel=f"Price ({_PRICE_UNIT})", ylim=(3.8, 5.5))
    if "cpu" in table:
        _cpu_axis(axes, table)
    else:
        axes.set(xlabel="Popularity of program 1, q₁", xlim=(0, 1))
    style.legend(figure, [*entries, (uniform, "uniform-paper")], 3)
    return figure


def _profits(table: pd.DataFrame) -> Figure:
    figure, panels = style.panels(3, 4.6)
    for axes, (devices, curves) in zip(panels, table.groupby("devices"), strict=True):
        entries = [
            (_curve(axes, rows["cpu"] / 1e6, rows, "profit", number), str(pricing))
            for number, (pricing, rows) in enumerate(curves.groupby("pricing", sort=False))
        ]
        axes.set(ylabel="Profit per round (s)", ylim=(0, None))
        axes.text(0.03, 0.95, f"{devices} devices", transform=axes.transAxes, va="top")
    panels[-1].set_xlabel("Station's CPU frequency (MHz)")
    figure.align_ylabels()
    style.legend(figure, entries, 3)
    return figure


def draw_figure(name: str, rows: list[Row], folder: Path) -> None:
    draw = {"fig3": _offloading_by_price, "fig4": _offloading_by_cpu, "fig7": _profits}.get(name, _prices)
    with style.styled():
        style.save(draw(pd.DataFrame(rows)), folder, name)
