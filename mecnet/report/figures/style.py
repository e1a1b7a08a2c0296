"""What all figures share: size, type, colours that stay apart in grey, and users' names as plain text."""

import io
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, FuncFormatter, LogLocator, NullFormatter

from mecnet.arrays import Floats
from mecnet.statistics.estimates import Estimate

WIDTH = 3.5
DARK, MIDDLE, LIGHT, GREY = "#12395b", "#d9741f", "#b9d7ea", "#777777"
_COLOURS = (DARK, MIDDLE, "#2e9e8f", "#a23b72", "#8aa832", "#6c63c7", "#222222")
_DASHES = ("-", "--", "-.", ":")
_MARKERS = "os^Dv"
_STYLE: dict[Any, Any] = {
    "text.parse_math": False,  # A name may hold a dollar sign.
    "font.size": 8,
    "axes.titlesize": 8,
    "legend.fontsize": 7,
    "xtick.labelsize": 7,
    "ytick.labelsize": 7,
    "legend.frameon": False,
    "legend.columnspacing": 1.2,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "lines.linewidth": 1.2,
    "lines.markersize": 3.5,
    "hatch.linewidth": 0.5,
    "pdf.fonttype": 42,
    "figure.constrained_layout.use": True,
}


@contextmanager
def styled() -> Iterator[None]:
    """Draw and render inside this; the user's own matplotlib settings are left as they were."""
    with mpl.rc_context(), warnings.catch_warnings():
        mpl.rcdefaults()
        mpl.rcParams.update(_STYLE)
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield


def panels(rows: int, height: float, *, sharex: bool = True) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(WIDTH, height))
    return figure, list(figure.subplots(rows, sharex=sharex, squeeze=False)[:, 0])


def line(number: int, *, marked: bool = False) -> dict[str, Any]:
    """The look of the n-th curve."""
    look = {"color": _COLOURS[number % len(_COLOURS)], "linestyle": _DASHES[number % len(_DASHES)]}
    return look | ({"marker": _MARKERS[number % len(_MARKERS)]} if marked else {})


def short(name: str, most: int = 20) -> str:
    """Shortened in the middle, since generated names often differ only at one end."""
    return name if len(name) <= most else f"{name[: most // 2]}…{name[1 - most // 2 :]}"


def legend(
    figure: Figure, entries: Sequence[tuple[Any, str]], columns: int = 2, title: str | None = None
) -> None:
    """Above the panels, where it covers no data."""
    if entries:
        handles, labels = zip(*entries, strict=True)
        # matplotlib hides a label that starts with an underscore.
        shown = [f" {label}" if label.startswith("_") else label for label in labels]
        figure.legend(
            handles, shown, loc="outside upper center", ncols=columns, title=title, title_fontsize=7
        )


def floats(values: Iterable[float | None]) -> Floats:
    return np.array(list(values), dtype=float)


def whiskers(estimates: Sequence[Estimate | None]) -> tuple[Floats, Floats]:
    """Means, and how far below and above them their intervals reach."""
    ends = [(e["mean"], e["low"], e["high"]) if e else (None,) * 3 for e in estimates]
    mean, low, high = np.array(ends, dtype=float).T
    return mean, np.abs([mean - low, high - mean])


def logarithmic(axis: Axis, low: float, high: float, unit: str = "") -> None:
    """Plain ticks for a log scale, whose own are written as mathematics."""
    getattr(axis.axes, f"set_{axis.axis_name}scale")("log")
    decades = np.log10(high / low)
    axis.set_major_locator(
        LogLocator(subs=(1,) if decades > 2.1 else (1, 2, 5) if decades > 0.6 else "all", numticks=9)
    )
    axis.set_major_formatter(EngFormatter(unit) if unit else FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_formatter(NullFormatter())


def render(figure: Figure, kind: str = "png") -> bytes:
    buffer = io.BytesIO()
    undated: dict[str, Any] = {"CreationDate": None} if kind == "pdf" else {}
    figure.savefig(buffer, format=kind, dpi=300, metadata=undated)
    return buffer.getvalue()
