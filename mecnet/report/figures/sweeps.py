"""Draws a sweep's results: curves with confidence intervals against one swept key, and a heat map of a
formula's error over all the swept keys."""

from itertools import product

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import Normalize, SymLogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter

from mecnet.report import names, phrases
from mecnet.report.figures import style
from mecnet.report.figures.style import percent_tick, short
from mecnet.report.figures.sweep_axes import Sweep, name_steps, wrapped
from mecnet.report.phrases import title
from mecnet.results.rows import error_column

MOST_METRICS = 6


def _program_panels(sweep: Sweep) -> tuple[Figure, list[Axes]]:
    """Returns a figure with an empty panel for each of the busiest programs, titled with its name."""
    figure, panels = style.panels(len(sweep.programs), 1.1 + 1.3 * len(sweep.programs))
    for axes, program in zip(panels, sweep.programs, strict=True):
        axes.set_title(short(program, 40), loc="left", pad=2)
    return figure, panels


def _per_program(sweep: Sweep, measured: str, predicted: str | None, label: str) -> Figure | None:
    if not (sweep.programs and sweep.has(measured)):
        return None
    figure, panels = _program_panels(sweep)
    for axes, program in zip(panels, sweep.programs, strict=True):
        sweep.draw(axes, sweep.of(program), measured, predicted)
        axes.set_ylabel(label)
        values = sweep.of(program)[measured].dropna()
        if measured != "edge_delay":
            axes.axhspan(-0.05, 0.05, color="#e4e4e4", linewidth=0, zorder=0)
            if len(values) and values.max() > 3:
                axes.set_yscale("symlog", linthresh=0.1, linscale=0.5)
                axes.set_ylim(bottom=min(values.min() * 1.2, -0.05))
            axes.yaxis.set_major_formatter(percent_tick)
        elif len(values) and 0 < 20 * values.min() < values.max():
            style.logarithmic(axes.yaxis, values.min(), values.max())
        else:
            axes.set_ylim(0, 1.05 * axes.get_ylim()[1])
        if measured == "edge_delay":
            style.time_label(axes.yaxis, label)
    return sweep.finish(figure, panels[-1], predicted and f"{title(predicted)} formula")


def delays(sweep: Sweep) -> Figure | None:
    return _per_program(sweep, "edge_delay", sweep.predicted(sweep.formula), "At the CPU")


def errors(sweep: Sweep) -> Figure | None:
    return _per_program(sweep, sweep.error, None, f"Error of {title(sweep.formula)}")


def transient_errors(sweep: Sweep) -> Figure | None:
    if sweep.formula == "transient" or not sweep.has(column := error_column("transient")):
        return None
    return _per_program(sweep, column, None, "Error of transient")


def _stacked(
    sweep: Sweep, rows: pd.DataFrame, measures: list[tuple[str, str | None, str]], theory: str = "planned"
) -> tuple[Figure, list[Axes]]:
    """Draws a sweep's curves in panels, one above another. Each entry of `measures` makes a panel, and has
    the measured column's name, the predicted column's name or None, and the y label."""
    figure, panels = style.panels(len(measures), 1.2 + 1.35 * len(measures))
    for axes, (measured, predicted, label) in zip(panels, measures, strict=True):
        sweep.draw(axes, rows, measured, predicted)
        axes.axhline(0, linewidth=0)  # So that the axis takes in 0.
        axes.set_ylabel(label)
        if measured in ("delay", "delay_p95"):
            style.time_label(axes.yaxis, label.removesuffix(" (s)"))
    figure.align_ylabels()
    return sweep.finish(figure, panels[-1], measures[0][1] and theory), panels


def prices(sweep: Sweep) -> Figure | None:
    """Draws the programs' prices, if they differ from point to point."""
    if not sweep.programs or sweep.table.groupby("program")["price"].nunique().max() < 2:
        return None
    figure, panels = _program_panels(sweep)
    size, unit = names.prefixed("s/cycle", sweep.table["price"].dropna())
    for axes, program in zip(panels, sweep.programs, strict=True):
        sweep.draw(axes, (rows := sweep.of(program)).assign(price=rows["price"] / size), "price", None)
        axes.set(ylabel=f"Price ({unit})", ylim=(0, 1.05 * axes.get_ylim()[1]))
    return sweep.finish(figure, panels[-1], None, "planned")


def offloading(sweep: Sweep) -> Figure | None:
    """Draws the share of tasks that finished at a station, for each of the busiest programs. Returns None if
    no program's share varies over the sweep."""
    if not sweep.programs or sweep.table.groupby("program")["offload_probability"].nunique().max() < 2:
        return None
    figure, panels = _program_panels(sweep)
    predicted = sweep.predicted("predicted_offload_probability")
    for axes, program in zip(panels, sweep.programs, strict=True):
        sweep.draw(axes, sweep.of(program), "offload_probability", predicted)
        axes.set(ylabel="Tasks at the edge", ylim=(0, min(1.05 * axes.get_ylim()[1], 1.04)))
        axes.yaxis.set_major_formatter(percent_tick)
    return sweep.finish(figure, panels[-1], predicted and "predicted")


def profits(sweep: Sweep) -> Figure | None:
    measures: list[tuple[str, str | None, str]] = [
        ("profit", sweep.predicted("planned_profit"), "Profit (s)")
    ]
    plans = {
        "transient_plan_profit": "Profit of the\ntransient plan (s)",
        "reoptimised_profit": "Profit of the\nre-optimised plan (s)",
    }
    measures += [(column, None, label) for column, label in plans.items() if sweep.has(column)]
    return _stacked(sweep, sweep.points, measures)[0] if sweep.priced else None


def station_energy(sweep: Sweep) -> Figure | None:
    predicted = "predicted_station_energy" if sweep.has("predicted_station_energy") else None
    measures = [("station_energy", predicted, "Stations' energy (J)")]
    return _stacked(sweep, sweep.points, measures, "predicted")[0] if sweep.has("station_energy") else None


def outcomes(sweep: Sweep) -> Figure | None:
    """Draws the busiest program's delay, missed deadlines, drops and energy over a sweep. Returns None if the
    sweep tests a formula for delay and has no deadlines."""
    if not (sweep.about_devices or sweep.has("missed_deadlines")):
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
            axes.yaxis.set_major_formatter(percent_tick)
    return figure


def metrics(sweep: Sweep) -> Figure | None:
    """Draws the first few metrics that a user's protocol recorded."""
    shown = list(sweep.metrics.items())[:MOST_METRICS]
    measures: list[tuple[str, str | None, str]] = [(c, None, wrapped(name, 18)) for c, name in shown]
    return _stacked(sweep, sweep.points, measures)[0] if measures else None


def causes(sweep: Sweep) -> Figure | None:
    """Draws why the expected-m approximation overestimates the edge delay along a sweep. One panel has the
    part due to tasks that finish early and free the CPU, and one the part due to staggered uploads, both as
    shares of the expected-m delay.

    It shows the one program for which the first share gets largest.
    """
    if not sweep.programs or sweep.table["early_finishers"].isna().all():
        return None
    measures = [("early_share", None, "Early finishers"), ("staggered_share", None, "Staggered uploads")]
    program = sweep.table.groupby("program")["early_share"].max()[sweep.programs].fillna(0).idxmax()
    figure, panels = _stacked(sweep, sweep.of(program), [*measures])
    panels[0].set_title(f"Share of expected-m: {short(program)}", loc="left", pad=2)
    ends = np.array([axes.get_ylim() for axes in panels])
    for axes in panels:
        axes.yaxis.set_major_formatter(percent_tick)
        axes.set_ylim(min(ends.min(), -0.03), ends.max())
    return figure


def regret(sweep: Sweep) -> Figure | None:
    if sweep.table["regret_share"].isna().all():
        return None
    measures = [("regret_share", None, "Tasks with regret"), ("regret", None, "Regret per task (s)")]
    figure, panels = _stacked(sweep, sweep.points, [*measures])
    panels[0].yaxis.set_major_formatter(percent_tick)
    return figure


def heat_map(sweep: Sweep) -> Figure | None:
    """Draws a heat map of the predicted edge delay's relative error, pooled over all offloaded tasks. It has
    a column for each value of the swept key on the x axis, and a row for each combination of the other keys'
    values."""
    rows = sweep.table.dropna(subset=[sweep.error])
    if len(sweep.keys) < 2 or rows.empty:
        return None
    delays = rows[[sweep.formula, "edge_delay"]].mul(rows["served"], axis=0)
    totals = delays.groupby([rows[key] for key in sweep.keys]).sum()
    errors = (totals[sweep.formula] / totals["edge_delay"] - 1).to_dict()
    across, *others = sweep.keys
    columns, settings = sweep.steps(across), list(product(*map(sweep.steps, others)))
    grid = np.array([[errors.get((step, *setting), np.nan) for step in columns] for setting in settings])
    figure, (axes,) = style.panels(1, min(1.3 + 0.3 * len(grid), 3.6))
    low, high = min(np.nanmin(grid), 0.0), max(np.nanmax(grid), 0.05)
    norm = SymLogNorm(0.1, 0.5, low, high) if high > 3 else Normalize(low, high)
    image = axes.imshow(grid, cmap="viridis_r", norm=norm, origin="lower", aspect="auto")
    label, tick = sweep.scale(across)
    name_steps(axes.xaxis, list(map(tick, columns)), 7, 36)
    axes.set_xlabel(wrapped(label, 40))
    if len(others) == 1:
        label, tick = sweep.scale(others[0])
        ticks = [tick(step) for (step,) in settings]
    else:
        label, between = (
            "; ".join(map(sweep.words, others)),
            ";\n" if len(grid) <= 8 and len(others) == 2 else "; ",
        )
        ticks = [
            between.join(short(sweep.tick(*step), 14) for step in zip(others, one, strict=True))
            for one in settings
        ]
    name_steps(axes.yaxis, ticks, 16, 0, letters=32)
    axes.set_ylabel(wrapped(label, round(14 * figure.get_figheight()) - 6))
    if grid.shape[1] > 7 or len(grid) > 12:
        figure.colorbar(
            image, label=f"Error of {title(sweep.formula)}", format=FuncFormatter(percent_tick), aspect=25
        )
        return figure
    axes.set_title(f"Error of {title(sweep.formula)} (%)", loc="left", pad=3)
    for (row, column), value in np.ndenumerate(grid):
        if not np.isnan(value):
            colour = "white" if norm(value) > 0.45 else "black"
            axes.text(column, row, f"{round(100 * value):,}", ha="center", va="center", size=6, color=colour)
    return figure
