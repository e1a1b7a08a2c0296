"""Draws maps of a network: its stations and links, and each station's CPU utilisation and error of predicted
delay."""

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.patheffects import withStroke
from matplotlib.ticker import FuncFormatter, MaxNLocator

from mecnet.analysis.judge.verdict import TOLERANCE
from mecnet.arrays import Bools, Floats
from mecnet.report.figures import style
from mecnet.report.figures.style import DARK, GREY, MIDDLE, floats, short
from mecnet.report.phrases import formulas_shown, mean_in, pooled_error, title
from mecnet.results.details import Details, Map
from mecnet.results.shapes import StationResult, Summary


def places(network: Map) -> tuple[Floats, Bools]:
    """Returns an array with the (x, y) at which to draw each node, and a mask of the nodes that have
    coordinates. A node without coordinates is put near the nodes that it links to."""
    import networkx as nx

    points = np.array([floats(point) for point in network["points"]])[
        :, :: -1 if network["geographic"] else 1
    ]
    located = ~np.isnan(points[:, 0])
    graph = nx.Graph(map(tuple, network["links"]))
    graph.add_nodes_from(range(len(points)))
    if not located.any():
        layout = nx.spring_layout(graph, seed=0) if len(points) <= 500 else nx.circular_layout(graph)
        return np.array([layout[node] for node in range(len(points))]), located
    reach = 0.08 * (float(np.ptp(points[located], axis=0).max()) or 1.0)
    for node in np.flatnonzero(~located):
        near = [other for other in graph[node] if located[other]]
        anchor = points[near].mean(axis=0) if near else points[located].min(axis=0)
        points[node] = anchor + reach * np.array([math.cos(2.4 * node), math.sin(2.4 * node)])
    return points, located


def apart(points: Floats, located: Bools) -> tuple[Floats, Bools]:
    """Spreads nodes that share a position into a small ring, so that each can be seen. Returns the new
    positions, and the mask `located` of nodes with real coordinates, which becomes all false if every node
    had the same position."""
    _, site, counts = np.unique(points, axis=0, return_inverse=True, return_counts=True)
    extent, points = float(np.ptp(points, axis=0).max()), points.copy()
    for crowded in np.flatnonzero(counts > 1):
        turns = np.pi * (1 + 2 * np.arange(counts[crowded]) / counts[crowded])
        ring = np.column_stack([np.cos(turns), np.sin(turns)]).round(9)
        points[site.ravel() == crowded] += (0.03 * extent or 1.0) * ring
    # Where all share one position, the axes would show only how they were moved apart.
    return points, located & bool(extent)


def ground(axes: Axes, network: Map, points: Floats, located: Bools) -> None:
    """Draws a map's background: the links, and axes scaled to keep distances true."""
    axes.add_collection(
        LineCollection([points[link] for link in network["links"]], colors=GREY, linewidths=0.4, zorder=1)
    )
    axes.update_datalim(points)
    axes.margins(0.12)
    stretch = 1.0
    if not located.any():
        axes.set(xticks=[], yticks=[], xlabel="Positions are arbitrary")
    elif network["geographic"]:
        stretch = 1 / max(math.cos(math.radians(points[:, 1].mean())), 0.1)
        axes.set(xlabel="Longitude (°)", ylabel="Latitude (°)")
        axes.yaxis.set_major_formatter(lambda degrees, _: f"{degrees:.6g}" if abs(degrees) <= 90 else "")
    else:
        axes.set(xlabel="x (m)", ylabel="y (m)")
    if located.any():
        axes.xaxis.set_major_locator(MaxNLocator(4))
    axes.set_aspect(stretch, adjustable="datalim")


def dot_size(nodes: int) -> float:
    """Returns the area of a station's marker on a map with this many nodes."""
    return min(max(2500 / nodes, 3), 60)


def name_nodes(axes: Axes, names: list[str], points: Floats) -> None:
    """Writes the stations' names, unless there are too many to read."""
    if len(points) <= 20:
        near = np.ptp(points, axis=0) * [0.2, 0.15]
        for name, point in zip(names, points, strict=True):
            # A name is written above its node, or below it if another node is close above.
            crowded = ((np.abs(points - point) < near).all(axis=1) & (points[:, 1] > point[1])).any()
            axes.annotate(
                short(name, 16),
                point,
                (0, -8 if crowded else 4),
                textcoords="offset points",
                ha="center",
                size=5.5,
                zorder=6,
                path_effects=[withStroke(linewidth=1.5, foreground="white")],
            )


def network_map(network: Map) -> Figure:
    figure, (axes,) = style.panels(1, 3.0)
    points, located = places(network)
    ground(axes, network, points, located)
    size = dot_size(len(points)) / 3
    axes.scatter(*points[located].T, size, DARK, zorder=2, linewidths=0)
    if not located.all():
        hollow = axes.scatter(*points[~located].T, size, "white", edgecolors=MIDDLE, zorder=2)
        style.legend(figure, [(hollow, "no coordinates")])
    name_nodes(axes, network["names"], points)
    return figure


def _ran_tasks(station: StationResult) -> bool:
    """Whether a station's CPU did any work, even on tasks that did not finish there."""
    return any(program["served"] for program in station["programs"]) or bool(mean_in(station["utilisation"]))


def load_and_error(summary: Summary, details: Details) -> Figure | None:
    if not (network := details["map"]):
        return None
    points, located = apart(*places(network))
    stations, about = summary["stations"], formulas_shown(summary)[0]
    measures = {
        "CPU utilisation": floats(
            s["utilisation"]["mean"] if _ran_tasks(s) and s["utilisation"] else None for s in stations
        ),
        f"Error of {title(about)}": floats(pooled_error(station["programs"], about) for station in stations),
    }
    if any(map(_ran_tasks, stations)):  # A panel with no value would say that no station ran anything.
        measures = {label: values for label, values in measures.items() if not np.isnan(values).all()}
    if not measures:
        return None
    figure, both = style.panels(len(measures), 0.6 + 2.2 * len(measures), sharex=False)
    for axes, (label, values) in zip(both, measures.items(), strict=True):
        ground(axes, network, points, located)
        name_nodes(axes, network["names"], points)
        known, size = ~np.isnan(values), dot_size(len(points))
        idle = axes.scatter(*points[~known].T, size / 2, GREY, marker="x", linewidths=0.6, zorder=2)
        if known.any():
            # The colour scale covers at least a minimum range, so that sampling noise does not look like a
            # difference.
            low, high = (-TOLERANCE, TOLERANCE) if label.startswith("Error") else (0, 0.01)
            span = {"vmin": min(values[known].min(), low), "vmax": max(values[known].max(), high)}
            dots = axes.scatter(
                *points[known].T, size, values[known], cmap="viridis", zorder=3, linewidths=0, **span
            )
            figure.colorbar(dots, ax=axes, label=label, format=FuncFormatter(style.percent_tick), aspect=25)
        if (provider := network["provider"]) is not None:
            ring = axes.scatter(*points[provider], 2.5 * size + 20, "none", edgecolors=MIDDLE, zorder=4)
    idle_only = known.sum() == sum(map(_ran_tasks, stations))
    entries = [] if known.all() else [(idle, "ran nothing" if idle_only else "no value")]
    style.legend(figure, entries + ([] if provider is None else [(ring, "provider")]))
    return figure
