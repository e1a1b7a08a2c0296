"""Figures of the uplink: the distributions of SINR and rate, and SINR over the cells."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from mecnet.report.figures import style
from mecnet.report.phrases import shares_uplink
from mecnet.results.details import Details
from mecnet.results.shapes import Summary

_PIXELS = 240
_MOST_RADII = 40
"""No SINR map is drawn if it would be more than this many cell radii across, since each cell would be a
dot."""
_PANELS = {
    "SINR (dB)": {"snr": "all tasks, noise alone", "sinr": "uploads"},
    "Rate of an upload (Mbit/s)": {"rate_alone": "band to itself", "rate": "with its waits"},
}


def distributions(summary: Summary, details: Details) -> Figure | None:
    if not (radio := details["radio"]) or not (stored := radio["curves"]):
        return None
    shown = {label: curves for label, curves in _PANELS.items() if stored.keys() & curves.keys()}
    figure, panels = style.panels(len(shown), 0.2 + 1.7 * len(shown), sharex=False)
    for axes, (label, curves) in zip(panels, shown.items(), strict=True):
        drawn: list[list[float]] = []
        for key, name in curves.items():
            if key in stored and stored[key] not in drawn:
                values = 10 * np.log10(stored[key]) if "snr" in curves else np.divide(stored[key], 1e6)
                axes.plot([values[0], *values], [0, *radio["levels"]], label=name, **style.line(len(drawn)))
                drawn.append(stored[key])
        least, most = np.min(drawn) / 1e6, np.max(drawn) / 1e6
        if "rate" in curves and most > 30 * least:
            style.logarithmic(axes.xaxis, least, most)
        elif "rate" in curves:
            axes.set_xlim(0, 1.05 * most)
        axes.set(xlabel=label, ylabel="Share of tasks", ylim=(0, 1.02))
        axes.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, borderaxespad=0)
    return figure


def sinr_map(summary: Summary, details: Details) -> Figure | None:
    if not (radio := details["radio"]) or not (cells := radio["coverage"]):
        return None
    # For one cell with no limit on coverage and no shared uplink, a map says no more than the SINR's
    # distribution.
    if len(cells["points"]) == 1 and cells["least"] is None and not shares_uplink(summary):
        return None
    from scipy.spatial import KDTree

    points, reach = np.array(cells["points"]), cells["distance"][-1]
    (left, bottom), (right, top) = points.min(axis=0) - reach, points.max(axis=0) + reach
    if max(right - left, top - bottom) > _MOST_RADII * reach:
        return None
    x, y = np.meshgrid(np.linspace(left, right, _PIXELS), np.linspace(bottom, top, _PIXELS))
    distance, nearest = KDTree(points).query(np.stack([x, y], axis=-1))
    sinr = np.interp(np.log(np.maximum(distance, 1)), np.log(cells["distance"]), cells["snr"])
    sinr = np.ma.masked_array(sinr - np.array(cells["rise"])[nearest], distance > reach)
    figure, (axes,) = style.panels(1, 2.9)
    image = axes.pcolormesh(
        x, y, sinr, cmap="viridis", rasterized=True, vmax=np.quantile(sinr.compressed(), 0.99)
    )
    figure.colorbar(image, label="SINR (dB)", aspect=25, extend="max")
    entries = []
    if len(points) <= 200:
        masts = axes.scatter(*points.T, 14, "white", marker="^", edgecolors="black", linewidths=0.5)
        entries.append((masts, "station"))
    if (least := cells["least"]) is not None and (dark := (sinr < least).filled(False)).any():
        axes.contourf(x, y, dark, [0.5, 1.5], colors="#bbbbbb")
        entries.append((axes.fill([], [], color="#bbbbbb")[0], "out of coverage"))
    axes.set(xlabel="x (m)", ylabel="y (m)")
    axes.set_aspect(1, adjustable="datalim")
    axes.xaxis.set_major_locator(MaxNLocator(4))
    style.legend(figure, entries)
    return figure
