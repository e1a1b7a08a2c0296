"""The sequence chart of one task: a line for each party, with time running downwards."""

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch, Rectangle
from matplotlib.ticker import EngFormatter

from mecnet.report.figures.style import DARK, GREY, LIGHT, MIDDLE, legend, panels, short
from mecnet.results.stories import BACKHAUL, CPU, LOCAL, RESULT, UPLOAD, WAIT, Attempt, Story

_BAR = 0.07
"""The width of a bar on a party's line, as a share of the distance between two lines."""
_FAILED = {"marker": "x", "color": "black", "markersize": 5, "linestyle": "none", "zorder": 5}
_Point = tuple[float, float]


class _Chart:
    """Draws on the axes, and keeps what the legend needs. Times count from the task's arrival."""

    def __init__(self, axes: Axes, story: Story) -> None:
        self.axes, self.story, self.entries = axes, story, dict[str, object]()
        places = [attempt["place"] for attempt in story["attempts"] if attempt["place"] != LOCAL]
        talkers = [party for note in story["notes"] for party in (note["sender"], note["receiver"])]
        parties = dict.fromkeys([story["device"], story["station"], *talkers, *places])
        self.x = {party: float(number) for number, party in enumerate(parties)}
        moments = [story["finish"], *(note["delivered"] or note["sent"] for note in story["notes"])]
        self.length = max(moments) - story["arrival"] or 1.0
        self._bars: list[tuple[str, float, float]] = []
        self._labels: list[_Point] = []

    def at(self, party: str, time: float) -> _Point:
        return self.x[party], time - self.story["arrival"]

    def arrow(self, start: _Point, end: _Point, kind: str, failure: str | None) -> None:
        """One that failed stops half way, at a cross."""
        colour, dashes, width = (MIDDLE, "--", 0.8) if kind == "Message" else (DARK, "-", 1.2)
        self.entries[kind] = Line2D([], [], color=colour, linestyle=dashes, linewidth=width)
        if failure:
            end = (start[0] + end[0]) / 2, end[1]
            self.cross(end, failure)
        look = {"color": colour, "linestyle": dashes, "linewidth": width, "shrinkA": 0, "shrinkB": 0}
        self.axes.annotate("", end, start, arrowprops=look | {"arrowstyle": "-" if failure else "->"})

    def cross(self, point: _Point, reason: str) -> None:
        (self.entries["Did not finish"],) = self.axes.plot(*point, **_FAILED)  # type: ignore[arg-type]
        self.label((point[0] + _BAR, point[1]), reason, "black")

    def label(self, point: _Point, text: str, colour: str) -> None:
        """Writes beside a point, and further down if another label is there already."""
        x, y, height = point[0], point[1], 0.035 * self.length
        while any(abs(x - other) < 0.5 and abs(y - level) < height for other, level in self._labels):
            y += height / 2
        self._labels.append((x, y))
        backing = {"facecolor": "white", "edgecolor": "none", "pad": 0.3, "alpha": 0.8}
        self.axes.text(x, y, text, fontsize=6, color=colour, va="center", bbox=backing, zorder=6)

    def bar(self, party: str, start: float, end: float, kind: str) -> _Point:
        """Draws beside the bars that are there at the same time, and returns the point at its end."""
        beside = sum(other == party and since < end and start < until for other, since, until in self._bars)
        self._bars.append((party, start, end))
        x, y = self.at(party, start)
        x += 1.3 * _BAR * beside
        colour = DARK if kind == "At a CPU" else LIGHT
        self.entries[kind] = Patch(color=colour)
        self.axes.add_patch(Rectangle((x - _BAR / 2, y), _BAR, end - start, color=colour, lw=0.5, zorder=3))
        return x, y + end - start

    def attempt(self, attempt: Attempt) -> None:
        device, station, reason = self.story["device"], self.story["station"], attempt["reason"]
        place = device if attempt["place"] == LOCAL else attempt["place"]
        ways = {UPLOAD: (device, station), BACKHAUL: (station, place), RESULT: (place, device)}
        if reason and not attempt["spans"]:
            self.cross(self.at(place, attempt["end"]), reason)
        for span in attempt["spans"]:
            stage, start, end = span["stage"], span["start"], span["end"]
            failure = reason if span is attempt["spans"][-1] else None
            if stage in ways:
                source, target = ways[stage]
                self.arrow(self.at(source, start), self.at(target, end), "Data", failure)
                continue
            party, kind = (device, "Waiting") if stage == WAIT else (place, "At a CPU")
            x, y = self.bar(party, start, end, kind)
            if failure:
                self.cross((x, y), failure)
            if stage == CPU and attempt["share"] != 1:
                self.label((x + _BAR, y - (end - start) / 2), f"{attempt['share']:.0%}", DARK)
        # Data that take no time have no span, and still cross.
        stages = {span["stage"]: span for span in attempt["spans"]}
        if place != device and CPU in stages:
            there, back = stages[CPU]["start"], stages[CPU]["end"]
            if UPLOAD not in stages:
                sent = stages.get(BACKHAUL, stages[CPU])["start"]
                self.arrow(self.at(device, sent), self.at(station, sent), "Data", None)
            if BACKHAUL not in stages and place != station:
                self.arrow(self.at(station, there), self.at(place, there), "Data", None)
            if RESULT not in stages and not reason:
                self.arrow(self.at(place, back), self.at(device, back), "Data", None)


def sequence_chart(story: Story | None) -> Figure | None:
    if story is None:
        return None
    figure, (axes,) = panels(1, 3.6)
    chart = _Chart(axes, story)
    for x in chart.x.values():
        axes.axvline(x, color=GREY, linewidth=0.5, zorder=0)
    for note in story["notes"]:
        lost = note["delivered"] is None
        start = chart.at(note["sender"], note["sent"])
        end = chart.at(note["receiver"], note["delivered"] or note["sent"])
        chart.arrow(start, end, "Message", "lost" if lost else None)
        chart.label((max(start[0], end[0]) - 0.75, (start[1] + end[1]) / 2), short(note["text"], 18), MIDDLE)
    for attempt in story["attempts"]:
        chart.attempt(attempt)
    axes.axhline(story["finish"] - story["arrival"], color=GREY, linewidth=0.5, linestyle=":", zorder=0)
    axes.set(xlim=(-0.25, len(chart.x) - 0.5), ylim=(1.08 * chart.length, -0.04 * chart.length))
    names = [short(party, max(48 // len(chart.x), 8)) for party in chart.x]
    axes.set_xticks(list(chart.x.values()), names, rotation=90 * (len(names) > 6))
    axes.tick_params(axis="x", top=False, bottom=False, labeltop=True, labelbottom=False)
    axes.spines["bottom"].set_visible(False)
    axes.yaxis.set_major_formatter(EngFormatter("s"))
    axes.set_ylabel("Time since the task arose")
    legend(figure, [(handle, name) for name, handle in chart.entries.items()], 3)
    return figure
