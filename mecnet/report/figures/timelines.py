"""Draws a run against time: each offloaded task of one round, and a stream's delays, rates and prices from
start to end."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from mecnet.arrays import Floats
from mecnet.report.figures import style
from mecnet.report.figures.style import DARK, GREY, LIGHT, MIDDLE, floats, short
from mecnet.report.phrases import pieces
from mecnet.results.details import Details
from mecnet.results.shapes import Summary

_MOST_TASKS = 40
_MOST_EVENTS = 30
_TASKS_A_BIN = 3
_PREDICTED = "#c0267a"


def one_round(summary: Summary, details: Details) -> Figure | None:
    if not (shown := details["round"]):
        return None
    wait, start, finish = map(floats, (shown["channel_wait"], shown["edge_start"], shown["finish"]))
    rows = np.arange(len(start))[:: -(-len(start) // _MOST_TASKS)]
    y, named = np.arange(len(rows)), len(rows) <= 20
    figure = Figure(figsize=(style.WIDTH, 1.9 + min(0.115 * len(rows), 2.3)))
    tasks, cpu = figure.subplots(2, sharex=True, height_ratios=[max(min(len(rows), 20) / 7, 0.6), 1])
    stages = [
        (tasks.barh(y, (start - wait)[rows], 0.7, wait[rows], color=LIGHT), "uploading"),
        (tasks.barh(y, (finish - start)[rows], 0.7, start[rows], color=DARK), "on the CPU"),
    ]
    if wait.any():
        stages.insert(0, (tasks.barh(y, wait[rows], 0.7, color=MIDDLE), "waiting"))
    tasks.set_yticks(y if named else [], [short(shown["program"][row], 18) for row in rows] if named else [])
    tasks.set(
        ylim=(len(rows) - 0.5, -0.5), ylabel="" if named else f"{len(rows)} of {shown['offloaders']:,} tasks"
    )
    tasks.tick_params(axis="y", length=0, labelsize=6)
    times = np.concatenate([start, finish])
    order = np.argsort(times, kind="stable")
    present = np.where(order < len(start), 1, -1).cumsum() * shown["offloaders"] / len(start)
    cpu.step([0, *times[order]], [0, *present], where="post", color=DARK)
    stages.append((cpu.axhline(shown["offloaders"], color=MIDDLE, linestyle="--"), "offloaders, m"))
    cpu.set(ylabel="Tasks on\nthe CPU", xlim=(0, None))
    style.time_label(cpu.xaxis, "Time in the round")
    cpu.set_ylim(0, shown["offloaders"] * 1.15)
    cpu.yaxis.set_major_locator(MaxNLocator(4, integer=True))
    style.legend(figure, stages, 3 if len(stages) == 3 else 2)
    return figure


def event_times(details: Details) -> list[float]:
    """Returns the times of the events that the figures mark as E1, E2 and so on."""
    return list(dict.fromkeys(event["at"] for event in details["events"]))[:_MOST_EVENTS]


def _mark_events(panels: list[Axes], summary: Summary, details: Details) -> None:
    for number, at in enumerate(event_times(details), 1):
        for axes in panels:
            axes.axvline(at, color=GREY, linewidth=0.6, linestyle=":")
        place = {"xycoords": ("data", "axes fraction"), "ha": "center", "va": "bottom"}
        panels[0].annotate(f"E{number}", (at, 1), color=GREY, size=7, **place)
    panels[-1].set(xlabel="Time (s)", xlim=(0, summary["duration"]))


def _rates(summary: Summary, values: Floats) -> Floats:
    """Returns a rate's `values`, one for each bin of time. For a run of `mecnet serve` with few tasks,
    neighbouring bins are averaged, since each task would otherwise be a spike."""
    if summary["process"] != "live":
        return values
    most = max(summary["tasks"]["generated"] // _TASKS_A_BIN, 1)
    bins = max(count for count in range(1, len(values) + 1) if count <= most and not len(values) % count)
    return np.repeat(values.reshape(bins, -1).mean(axis=1), len(values) // bins)


def over_time(summary: Summary, details: Details) -> Figure | None:
    if not (series := details["series"]) or not summary["tasks"]["generated"]:
        return None
    served = "at the edge" if summary["tasks"]["cloud"] else "offloaded"
    served, present = "runs at the edge" if summary["runs"] else served, pieces(summary).capitalize()
    drawn = [
        ("Mean delay", {"edge_delay": "at the CPU", "delay": "end to end"}),
        (
            "Tasks a second",
            {"offloaded": served, "tasks": "all", "fallback": "fell back", "dropped": "dropped"},
        ),
        (
            f"{present} on {'all CPUs' if len(summary['stations']) > 1 else 'the CPU'}",
            {"occupancy": "measured"},
        ),
        *[("Revenue (s/s)", {"revenue": ""})] * any(series["revenue"]),
    ]
    figure, panels = style.panels(len(drawn), 1.2 * len(drawn))
    for axes, (label, curves) in zip(panels, drawn, strict=True):
        for number, (key, name) in enumerate(curves.items()):
            values = floats(series.get(key, []))
            if len(values) and key not in ("edge_delay", "delay", "occupancy"):
                values = _rates(summary, values)
            if np.nan_to_num(values).any() or not number:
                # A value with NaN on both sides is part of no line segment, so it is drawn as a dot.
                gaps = np.pad(np.isnan(values), 1, constant_values=True)
                alone = gaps[:-2] & ~gaps[1:-1] & gaps[2:]
                dots: dict[str, Any] = (
                    {"marker": ".", "markersize": 3, "markevery": alone} if alone.any() else {}
                )
                axes.plot(series["time"], values, label=name, linewidth=0.9, **style.line(number), **dots)
            if predicted := series.get(f"predicted_{key}"):
                name = f"{name}, predicted" if len(curves) > 1 else "predicted"
                axes.plot(
                    series["time"], floats(predicted), label=name, linewidth=0.9, color=_PREDICTED, zorder=3
                )
        several = len(axes.lines) > 1
        axes.set(ylabel=label, ylim=(0, axes.get_ylim()[1] * (1.28 if several else 1.02)))
        if "delay" in curves:
            style.time_label(axes.yaxis, label)
        if several:
            look = {"borderaxespad": 0, "frameon": True, "edgecolor": "none", "borderpad": 0.1}
            axes.legend(
                loc="upper right", ncols=4, handlelength=1.4, columnspacing=0.8, handletextpad=0.4, **look
            )
        if summary["warmup"]:
            axes.axvspan(0, summary["warmup"], color="#eeeeee", linewidth=0, zorder=0)
    figure.align_ylabels()
    _mark_events(panels, summary, details)
    return figure


def offers(summary: Summary, details: Details) -> Figure | None:
    """Draws the prices and the cache over time, if they changed after the start."""
    prices = details["offers"]["prices"] if details["offers"] else {}
    if not any(time for turns in prices.values() for time, _ in turns) and not (prices and details["events"]):
        return None
    figure = Figure(figsize=(style.WIDTH, 2.0 + 0.18 * len(prices)))
    top, bottom = figure.subplots(2, sharex=True, height_ratios=[1.3, 0.18 * len(prices)])
    entries = []
    for number, (name, turns) in enumerate(prices.items()):
        times, values = floats(turn[0] for turn in turns), floats(turn[1] for turn in turns) * 1e9
        edges = np.append(times, max(summary["duration"] or 0, times[-1]))
        look = style.line(number)
        entries.append((top.plot(np.repeat(edges, 2)[1:-1], np.repeat(values, 2), **look)[0], short(name)))
        held = ~np.isnan(values)
        bottom.broken_barh(
            list(zip(times[held], np.diff(edges)[held], strict=True)),
            (number - 0.3, 0.6),
            color=look["color"],
        )
    top.set(ylabel="Price (ns/cycle)", ylim=(0, top.get_ylim()[1] * 1.1))
    bottom.set_yticks(range(len(prices)), [short(name, 18) for name in prices])
    bottom.set(ylim=(len(prices) - 0.5, -0.5))
    bottom.set_title("On offer", loc="left", pad=2)
    _mark_events([top, bottom], summary, details)
    style.legend(figure, entries, 3 if max(map(style.width, prices)) < 12 else 2)
    return figure
