"""A map of where tasks ran: the flows between stations and to the cloud, and the use of each link."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import FancyArrowPatch
from matplotlib.ticker import EngFormatter, FuncFormatter

from mecnet.arrays import Floats
from mecnet.report.figures import style
from mecnet.report.figures.maps import apart, dot_size, ground, name_nodes, places
from mecnet.report.figures.style import DARK, GREY, LIGHT, MIDDLE
from mecnet.report.phrases import pieces
from mecnet.results.details import Details
from mecnet.results.network import NetworkResult
from mecnet.results.shapes import Summary
from mecnet.scenario.destinations import CLOUD

_MOST_ARROWS = 400
_Spots = dict[str | None, Floats]


def _tasks(axes: Axes, network: NetworkResult, spots: _Spots, size: float) -> list[tuple[Line2D, str]]:
    """Draws the flows of tasks, and returns their legend entries. Forwarded tasks are arrows and tasks served
    at their own station are discs, with width or area in proportion to their number."""
    flows = sorted((flow for flow in network["flows"] if flow["tasks"]), key=lambda flow: -flow["tasks"])
    home = [flow for flow in flows if flow["station"] == flow["server"]]
    away = [flow for flow in flows if flow["station"] != flow["server"]]
    to_cloud = [flow for flow in away if network["cloud"] and flow["server"] == CLOUD]
    between = [flow for flow in away if not (network["cloud"] and flow["server"] == CLOUD)]
    widest, entries = float(np.clip(5 / max(len(away), 1) ** 0.5, 1.0, 2.5)), []
    if home:
        areas = [2 * size * flow["tasks"] / home[0]["tasks"] for flow in home]
        axes.scatter(
            *np.array([spots[flow["station"]] for flow in home]).T,
            areas,
            LIGHT,
            edgecolors=DARK,
            linewidths=0.3,
            zorder=3,
        )
        disc = Line2D([], [], linestyle="", marker="o", mfc=LIGHT, mec=DARK, mew=0.3, ms=(2 * size) ** 0.5)
        entries.append((disc, f"own station, up to {home[0]['tasks']:,.4g}"))
    for group, colour, label in ((between, DARK, "another station"), (to_cloud, MIDDLE, "cloud")):
        for flow in group[:_MOST_ARROWS]:
            width = widest * flow["tasks"] / flows[0]["tasks"]
            arrow = FancyArrowPatch(
                *(tuple(spots[flow[end]]) for end in ("station", "server")),
                arrowstyle="-|>" if group is between else "-",
                connectionstyle=f"arc3,rad={0.2 * (group is between)}",
                mutation_scale=min(size / 10 + 2, 7),
                shrinkA=size**0.5 / 3,
                shrinkB=size**0.5 / 2,
                linewidth=max(width, 0.15),
                color=colour,
                alpha=1.0 if group is between else max(min(10 / len(group), 0.8), 0.15),
                zorder=4 if group is between else 1,
            )
            axes.add_artist(arrow)
        if group:
            line = Line2D(
                [], [], color=colour, linewidth=max(widest * group[0]["tasks"] / flows[0]["tasks"], 0.15)
            )
            entries.append((line, f"{label}, up to {group[0]['tasks']:,.4g}"))
    return entries


def _links(figure: Figure, axes: Axes, network: NetworkResult, spots: _Spots, stream: bool) -> None:
    links = sorted(network["links"], key=lambda link: link["bits"] / link["capacity"])
    values = np.array(
        [link["use"] if stream else link["bits"] / link["capacity"] for link in links], dtype=float
    )
    lines = LineCollection(
        [np.array([spots[end] for end in link["ends"]]) for link in links],
        array=values,
        cmap="viridis",
        clim=(0, values.max()),
        linewidths=min(max(40 / len(links), 0.5), 2.5),
        zorder=2,
    )
    axes.add_collection(lines)
    label, ticks = (
        ("Use of a link", FuncFormatter(style.percent_tick))
        if stream
        else ("A link's work in a round", EngFormatter("s"))
    )
    figure.colorbar(lines, ax=axes, label=label, format=ticks, aspect=25)


def flows_and_links(summary: Summary, details: Details) -> Figure | None:
    if not (network := summary["network"]) or not any(flow["tasks"] for flow in network["flows"]):
        return None
    names = [station["name"] for station in summary["stations"]]
    chart = details["map"] or {
        "names": names,
        "geographic": False,
        "points": [[None, None]],
        "links": [],
        "provider": None,
    }
    points, located = apart(*places(chart))
    (left, bottom), (right, top) = points.min(axis=0), points.max(axis=0)
    span = max(right - left, top - bottom) or 1.0
    # The cloud and the provider of programs have no position, so they are drawn above and below the stations.
    beyond: _Spots = {CLOUD: np.array([(left + right) / 2, top + 0.3 * span])} if network["cloud"] else {}
    if any(None in link["ends"] for link in network["links"]):
        beyond[None] = np.array([(left + right) / 2, bottom - 0.3 * span])
    spots, size = beyond | dict(zip(names, points, strict=True)), dot_size(len(points))
    figure, panels = style.panels(1 + bool(network["links"]), 5.4 if network["links"] else 3.2, sharex=False)
    for axes in panels:
        ground(axes, chart, points, located)
        axes.scatter(*points.T, size / 8, GREY, linewidths=0, zorder=5)
        name_nodes(axes, names, points)
        for name, point in beyond.items():
            box = {"boxstyle": "round", "facecolor": "white", "edgecolor": MIDDLE}
            axes.annotate(
                name or "provider", tuple(point), ha="center", va="center", size=7, bbox=box, zorder=6
            )
        drawn = np.array(list(spots.values()))
        axes.update_datalim([drawn.min(axis=0) - 0.12 * span, drawn.max(axis=0) + 0.12 * span])
        axes.margins(0)
    stream = summary["process"] != "rounds"
    title = f"{pieces(summary).capitalize()} in a {'replication' if stream else 'round'}, by where they ran"
    style.legend(figure, _tasks(panels[0], network, spots, size), title=title)
    if network["links"]:
        _links(figure, panels[1], network, spots, stream)
    return figure
