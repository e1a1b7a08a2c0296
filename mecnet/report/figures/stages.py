"""Draws stacked bars that split a task's mean delay into its stages, such as upload and CPU, and that split
an upload on the slotted uplink into its parts."""

import numpy as np
from matplotlib.figure import Figure

from mecnet.report.figures import style
from mecnet.report.figures.style import DARK, GREY, LIGHT, MIDDLE, short
from mecnet.report.phrases import mean_in, percent
from mecnet.report.uploads import PART_NAMES, busiest_uploads
from mecnet.results.details import Details
from mecnet.results.shapes import Summary

_MOST = 6
# A stage appears in the legend only if it is longer than this share of the longest bar.
_VISIBLE = 0.002
# Each stage's label, colour and hatching, in the order that a task passes through them. Waits are hatched.
_LOOKS = {
    "overhead": ("protocol, lost time", GREY, ""),
    "device_wait": ("device's queue", "#8aa832", "/////"),
    "channel_wait": ("wait for the uplink", LIGHT, "/////"),
    "upload": ("upload", LIGHT, ""),
    "transfer": ("backhaul", "#a23b72", ""),
    "edge": ("station's CPU", DARK, ""),
    "cloud": ("cloud", "#6c63c7", ""),
    "download": ("download", "#2e9e8f", ""),
    "local": ("device's CPU", MIDDLE, ""),
}
_PART_LOOKS = [
    (GREY, "/////"), (LIGHT, "/////"), (MIDDLE, "/////"), ("#a23b72", "/////"), (DARK, ""), ("#2e9e8f", ""),
]  # fmt: skip


def time_by_stage(summary: Summary, details: Details) -> Figure | None:
    paths = details["stages"] or []
    names = list(dict.fromkeys(path["program"] for path in paths))[:_MOST]
    if not (paths := [path for path in paths if path["program"] in names]):
        return None
    y = np.array([row + 1.1 * names.index(path["program"]) for row, path in enumerate(paths)])
    figure, (axes,) = style.panels(1, 1.0 + 0.17 * (y[-1] + 2))
    ends, entries = np.zeros(len(paths)), []
    for stage, (label, colour, hatch) in _LOOKS.items():
        if (times := np.array([path["seconds"].get(stage, 0.0) for path in paths])).any():
            bars = axes.barh(y, times, 0.75, ends, color=colour, hatch=hatch, edgecolor="black", linewidth=0)
            entries.append((bars, label, times.max()))
            ends += times
    # The legend names only the stages that are wide enough to see.
    seen = [(bars, label) for bars, label, longest in entries if longest > _VISIBLE * ends.max()]
    for row, end, path in zip(y, ends, paths, strict=True):
        style.label_right_of(axes, f"{percent(path['share'])} of tasks", end, row)
    for name in names:
        first = next(row for row, path in zip(y, paths, strict=True) if path["program"] == name)
        style.label_right_of(axes, short(name, 44), 0, first - 0.85)
    axes.set_yticks(
        y, ["split" if path.get("split") else "offloaded" if path["remote"] else "local" for path in paths]
    )
    axes.set(xlim=(0, 1.45 * ends.max() or 1), ylim=(y[-1] + 0.7, -1.4))
    style.time_label(axes.xaxis, "Mean time")
    axes.tick_params(axis="y", length=0)
    wide = len(seen) == 4 or max((len(label) for _, label in seen), default=0) >= 15
    part = style.busiest_title(len(names), sum(program["tasks"] > 0 for program in summary["programs"]))
    style.legend(figure, seen, 2 if wide else 3, part)
    return figure


def upload_parts(summary: Summary, _: Details) -> Figure | None:
    if not (uploads := busiest_uploads(summary, _MOST)):
        return None
    y, ends, entries = np.arange(len(uploads)), np.zeros(len(uploads)), []
    figure, (axes,) = style.panels(1, 1.15 + 0.33 * len(uploads))
    for (part, label), (colour, hatch) in zip(PART_NAMES.items(), _PART_LOOKS, strict=True):
        if (times := 1e3 * np.array([mean_in(one["seconds"][part]) or 0.0 for one in uploads])).any():
            bars = axes.barh(y, times, 0.45, ends, color=colour, hatch=hatch, edgecolor="black", linewidth=0)
            entries.append((bars, label.replace("\n", " ")))
            ends += times
    for row, end, one in zip(y, ends, uploads, strict=True):
        name = f"{short(one['program'], 34)}: {end:,.{1 if end < 1000 else 0}f} ms"
        style.label_right_of(axes, name, 0, row - 0.44)
    axes.set(xlabel="Mean time of an upload (ms)", yticks=[], ylim=(y[-1] + 0.45, -0.75))
    axes.set_xlim(0, 1.03 * ends.max() or 1)
    style.legend(figure, entries, 2)
    return figure
