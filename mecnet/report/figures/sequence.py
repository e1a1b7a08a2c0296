"""Draws the sequence chart of one task: a line for each device or place, with time running downwards.

A message may take a thousandth of the task's time. So half of the chart's height is shared equally among the
intervals between events, and only the other half in proportion to their lengths.
"""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Rectangle
from matplotlib.ticker import EngFormatter

from mecnet.arrays import Floats
from mecnet.report.figures.style import DARK, GREY, LIGHT, MIDDLE, legend, panels, short
from mecnet.results.stories import BACKHAUL, CPU, LOCAL, RESULT, UPLOAD, WAIT, Leg, Story

_LINE = 0.04
"""The height of a line of text, as a share of the chart's height."""
_CROSS: dict[str, Any] = {"marker": "x", "color": "black", "markersize": 5, "linestyle": "none", "zorder": 5}
_MESSAGE, _DATA = "Message", "Input or result"
_Point = tuple[float, float]


def _moments(story: Story) -> Floats:
    """Returns the times of the events in one task's history (`story`), in seconds since the task arose. Times
    that differ only by rounding are merged."""
    times = [story["arrival"], story["finish"]]
    times += [time for one in story["messages"] for time in (one["sent"], one["delivered"] or one["sent"])]
    for leg in story["legs"]:
        times += [leg["end"], *(span["start"] for span in leg["spans"])]
    distinct = np.unique(times)
    moments: Floats = distinct[np.diff(distinct, prepend=-np.inf) > 1e-12 * distinct] - story["arrival"]
    return moments


class _Chart:
    """Draws the parts of one task's sequence chart. `x` has the horizontal position of each device or place.
    Time runs from y = 0 at the task's arrival to y = 1 at its last event. `entries` collects the legend's
    symbols, by label."""

    def __init__(self, axes: Axes, story: Story) -> None:
        self.axes, self.story, self.entries = axes, story, dict[str, object]()
        places = [leg["place"] for leg in story["legs"] if leg["place"] != LOCAL]
        talkers = [party for one in story["messages"] for party in (one["sender"], one["receiver"])]
        parties = dict.fromkeys([story["device"], story["station"], *talkers, *places])
        self.x = {party: float(number) for number, party in enumerate(parties)}
        self.moments = moments = _moments(story)
        self.heights = (np.linspace(0, 1, len(moments)) + (moments - moments[0]) / (np.ptp(moments) or 1)) / 2
        self._width = 0.04 * len(parties)
        self._bars: list[tuple[str, float, float]] = []
        self._labels: list[_Point] = []

    def at(self, party: str, time: float) -> _Point:
        return self.x[party], float(np.interp(time - self.story["arrival"], self.moments, self.heights))

    def arrow(self, start: _Point, end: _Point, kind: str, failure: str | None = None) -> None:
        """Draws an arrow for a message or a transfer. With a `failure`, it stops half way at a labelled
        cross."""
        colour, dashes, width = (MIDDLE, "--", 0.8) if kind == _MESSAGE else (DARK, "-", 1.0)
        self.entries[kind] = Line2D([], [], color=colour, linestyle=dashes, linewidth=width)
        if failure:
            end = (start[0] + end[0]) / 2, end[1]
            self.cross(end, failure)
        look = {"color": colour, "linestyle": dashes, "linewidth": width, "shrinkA": 0, "shrinkB": 3}
        self.axes.annotate("", end, start, arrowprops=look | {"arrowstyle": "-" if failure else "->"})

    def cross(self, point: _Point, reason: str) -> None:
        (self.entries["Did not finish"],) = self.axes.plot(*point, **_CROSS)
        self.label((point[0], point[1] + _LINE), reason, "black")

    def label(self, point: _Point, text: str, colour: str) -> None:
        """Writes `text` at a point of the chart, or further down if another label is there already."""
        x, y = point
        while any(
            abs(x - other) < 8 * self._width and abs(y - at) < 0.8 * _LINE for other, at in self._labels
        ):
            y += _LINE / 4
        self._labels.append((x, y))
        backing = {"facecolor": "white", "edgecolor": "none", "pad": 0.3}
        self.axes.text(x, y, text, size=6, color=colour, ha="center", va="center", bbox=backing, zorder=6)

    def bar(self, party: str, start: float, end: float, *, waiting: bool, text: str) -> _Point:
        """Draws a bar for a wait or a time at a CPU, beside any bars that overlap it, and returns the point
        at its end."""
        beside = sum(other == party and since < end and start < until for other, since, until in self._bars)
        self._bars.append((party, start, end))
        (x, top), (_, bottom) = self.at(party, start), self.at(party, end)
        x, fill = x + 1.2 * self._width * beside, "white" if waiting else LIGHT
        bar = Rectangle((x - self._width / 2, top), self._width, bottom - top, fc=fill, ec=DARK, lw=0.5)
        self.entries["Waiting" if waiting else "At a CPU"] = self.axes.add_patch(bar)
        self.axes.text(x, (top + bottom) / 2, text, size=5.5, rotation=90, ha="center", va="center")
        return x, bottom

    def leg(self, leg: Leg) -> None:
        device, station, reason = self.story["device"], self.story["station"], leg["reason"]
        place = device if leg["place"] == LOCAL else leg["place"]
        ways = {UPLOAD: (device, station), BACKHAUL: (station, place), RESULT: (place, device)}
        if reason and not leg["spans"]:
            self.cross(self.at(place, leg["end"]), reason)
        for span in leg["spans"]:
            stage, start, end = span["stage"], span["start"], span["end"]
            failure = reason if span is leg["spans"][-1] else None
            if stage in ways:
                source, target = ways[stage]
                self.arrow(self.at(source, start), self.at(target, end), _DATA, failure)
                continue
            share = f"{leg['share']:.0%}" if stage == CPU and leg["share"] != 1 else ""
            tip = self.bar(device if stage == WAIT else place, start, end, waiting=stage == WAIT, text=share)
            if failure:
                self.cross(tip, failure)
        # A transfer that takes no time has no entry in `spans`, but still gets an arrow.
        stages = {span["stage"]: span for span in leg["spans"]}
        if place != device and CPU in stages:
            there, back = stages[CPU]["start"], stages[CPU]["end"]
            if UPLOAD not in stages:
                sent = stages.get(BACKHAUL, stages[CPU])["start"]
                self.arrow(self.at(device, sent), self.at(station, sent), _DATA)
            if BACKHAUL not in stages and place != station:
                self.arrow(self.at(station, there), self.at(place, there), _DATA)
            if RESULT not in stages and not reason:
                self.arrow(self.at(place, back), self.at(device, back), _DATA)

    def mark_times(self) -> None:
        """Labels the chart's time axis at each of the task's events, unless the label would overlap the
        previous one."""
        ticks: dict[float, str] = {}
        for height, moment in zip(self.heights.tolist(), self.moments.tolist(), strict=True):
            if not ticks or height - max(ticks) > _LINE:
                ticks[height] = EngFormatter("s")(float(f"{moment:.4g}"))
        self.axes.set_yticks(list(ticks), list(ticks.values()))
        self.axes.set_ylabel("Time since the task arose, not to scale")


def sequence_chart(story: Story | None) -> Figure | None:
    if story is None:
        return None
    figure, (axes,) = panels(1, 3.6)
    chart = _Chart(axes, story)
    for x in chart.x.values():
        axes.axvline(x, color=GREY, linewidth=0.5, zorder=0)
    for message in story["messages"]:
        start = chart.at(message["sender"], message["sent"])
        end = chart.at(message["receiver"], message["delivered"] or message["sent"])
        chart.arrow(start, end, _MESSAGE, "lost" if message["delivered"] is None else None)
        middle = (start[0] + end[0]) / 2, (start[1] + end[1] - _LINE) / 2
        chart.label(middle, short(message["text"], 18), MIDDLE)
    for leg in story["legs"]:
        chart.leg(leg)
    axes.axhline(chart.at(story["device"], story["finish"])[1], color=GREY, lw=0.5, linestyle=":", zorder=0)
    parties = len(chart.x)
    axes.set(xlim=(-0.12 * parties, 1.15 * parties - 1), ylim=(1 + 2 * _LINE, -1.5 * _LINE))
    names = [short(party, max(48 // parties, 8)) for party in chart.x]
    axes.set_xticks(list(chart.x.values()), names, rotation=90 * (parties > 6))
    axes.tick_params(axis="x", top=False, bottom=False, labeltop=True, labelbottom=False)
    axes.spines["bottom"].set_visible(False)
    chart.mark_times()
    legend(figure, [(handle, name) for name, handle in chart.entries.items()], 3)
    return figure
