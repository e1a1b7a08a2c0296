"""The style that all figures share: sizes, fonts, colours that stay distinct in greyscale, and users' names
drawn as plain text."""

import io
import unicodedata
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.font_manager import fontManager
from matplotlib.text import Text
from matplotlib.ticker import EngFormatter, LogLocator, NullFormatter

from mecnet.analysis.measure.estimates import Estimate
from mecnet.arrays import Floats

# The width of a figure in inches, which is one column of a two-column paper.
WIDTH = 3.5
_DPI = 300
DARK, MIDDLE, LIGHT, GREY = "#12395b", "#d9741f", "#b9d7ea", "#777777"
_COLOURS = (DARK, MIDDLE, "#2e9e8f", "#a23b72", "#8aa832", "#6c63c7", "#222222")
_DASHES = ("-", "--", "-.", ":")
_MARKERS = "os^Dv"
_FONT = "DejaVu Sans"
# Fonts of Linux, macOS and Windows for the scripts that matplotlib's own lacks.
_OTHER_FONTS = (
    "Noto Sans CJK SC", "Noto Sans CJK JP", "Noto Sans CJK KR", "WenQuanYi Micro Hei", "Droid Sans Fallback",
    "PingFang SC", "Hiragino Sans", "Arial Unicode MS", "Microsoft YaHei", "Yu Gothic", "Malgun Gothic",
    "Nirmala UI", "Leelawadee UI",
)  # fmt: skip
_STYLE: dict[Any, Any] = {
    "text.parse_math": False,  # A name may hold a dollar sign.
    "font.family": _FONT,
    "font.size": 8,
    "figure.dpi": _DPI,
    "axes.titley": 1.0,  # A fixed height saves measuring the axes to find room for each title.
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
    """Applies the style within a block, and leaves the user's own matplotlib settings as they were."""
    with mpl.rc_context(), warnings.catch_warnings():
        mpl.rcdefaults()
        mpl.rcParams.update(_STYLE)
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        yield


def panels(rows: int, height: float, *, sharex: bool = True) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(WIDTH, height))
    return figure, list(figure.subplots(rows, sharex=sharex, squeeze=False)[:, 0])


def line(number: int, *, marked: bool = False) -> dict[str, Any]:
    """Returns matplotlib's keyword arguments for the colour and dashes of the curve with this `number`, and
    for its marker if `marked`."""
    look = {"color": _COLOURS[number % len(_COLOURS)], "linestyle": _DASHES[number % len(_DASHES)]}
    return look | ({"marker": _MARKERS[number % len(_MARKERS)]} if marked else {})


def width(text: str) -> int:
    """Returns a text's width in letters. A Chinese or Japanese character takes two."""
    return sum(1 + (unicodedata.east_asian_width(c) in "WF") for c in text)


def short(name: str, most: int = 20) -> str:
    """Shortens a name in the middle, since generated names often differ only at one end."""
    if width(name) <= most:
        return name
    most = max(most * len(name) // width(name), 4)
    return f"{name[: most // 2]}…{name[1 - most // 2 :]}"


def legend(
    figure: Figure, entries: Sequence[tuple[Any, str]], columns: int = 2, title: str | None = None
) -> None:
    """Draws the legend above the panels, where it covers no data."""
    if entries:
        handles, labels = zip(*entries, strict=True)
        # matplotlib hides a label that starts with an underscore.
        shown = [f" {label}" if label.startswith("_") else label for label in labels]
        figure.legend(
            handles, shown, loc="outside upper center", ncols=columns, title=title, title_fontsize=7
        )


def busiest_title(shown: int, of: int, what: str = "programs") -> str | None:
    """Returns a legend title such as "The 5 busiest of 200 programs", or None if the figure shows them
    all."""
    return f"The {shown} busiest of {of:,} {what}" if of > shown else None


def label_right_of(axes: Axes, text: str, x: float, y: float) -> None:
    """Writes a small label just to the right of a point, such as the end of a bar."""
    axes.annotate(text, (x, y), (3, 0), textcoords="offset points", va="center", size=7)


def floats(values: Iterable[float | None]) -> Floats:
    return np.array(list(values), dtype=float)


def whiskers(estimates: Sequence[Estimate | None]) -> tuple[Floats, Floats]:
    """Returns the means of n estimates, and a 2 × n array of the distances from each mean down and up to the
    ends of its interval, as matplotlib's `errorbar` takes them. What is unknown is NaN."""
    ends = [(e["mean"], e["low"], e["high"]) if e else (None,) * 3 for e in estimates]
    mean, low, high = np.array(ends, dtype=float).T
    return mean, np.abs([mean - low, high - mean])


def logarithmic(axis: Axis, low: float, high: float, unit: str = "") -> None:
    """Gives an axis a log scale, with ticks that suit data from `low` to `high`. The ticks are plain numbers,
    since matplotlib's default labels need math text, which this style turns off."""
    getattr(axis.axes, f"set_{axis.axis_name}scale")("log")
    decades = np.log10(high / low)
    axis.set_major_locator(
        LogLocator(subs=(1,) if decades > 2.1 else (1, 2, 5) if decades > 0.6 else "all", numticks=9)
    )
    axis.set_major_formatter(EngFormatter(unit) if unit else lambda value, _: f"{value:g}")
    axis.set_minor_formatter(NullFormatter())


def percent_tick(value: float, _: object) -> str:
    """Formats a tick's value, a share such as 0.125, as a percentage such as "12.5%", without trailing
    zeros."""
    return f"{round(100 * value, 6) + 0.0:,.10g}%"


def time_label(axis: Axis, what: str) -> None:
    """Labels an axis whose data are in seconds, and shows it in milliseconds if it ends below 0.2 s. Call
    this after the axis's limits are set."""
    unit = "s"
    if axis.get_view_interval().max() < 0.2:
        unit = "ms"
        axis.set_major_formatter(lambda value, _: f"{round(1e3 * value, 9) + 0.0:g}")
    axis.set_label_text(f"{what} ({unit})")


def _families(figure: Figure) -> list[str]:
    """Gives a figure's text the installed fonts that it needs for scripts other than Latin, Greek and
    Cyrillic, and returns the font families."""
    texts = figure.findobj(Text)
    letters = (c for text in texts for c in text.get_text() if c.isalpha() and c >= "\u0530")
    scripts = sorted({unicodedata.name(c, "?").split()[0].title() for c in letters})
    wanted = [*(f"Noto Sans {script}" for script in scripts), *_OTHER_FONTS] if scripts else []
    families = [_FONT, *(name for name in wanted if name in fontManager.get_font_names())]
    for text in texts if families[1:] else ():
        text.set_fontfamily(families)
    return families


def save(figure: Figure, folder: Path, name: str, *, pdf: bool = True) -> bytes:
    """Writes a figure to `folder` as a PNG, and as a PDF too if `pdf` is true. Returns the PNG's bytes."""
    (folder / f"{name}.png").write_bytes(png := render(figure))
    if pdf:
        (folder / f"{name}.pdf").write_bytes(render(figure, "pdf"))
    return png


def render(figure: Figure, kind: str = "png") -> bytes:
    families = _families(figure)
    for axes in figure.axes:
        for spine in axes.spines.values():
            # The layout need not measure the axes' border lines, and doing so would place all their ticks
            # again.
            spine.set_in_layout(False)
    # PDF fonts of Type 42 hold only TrueType outlines, which a system font may lack, so Type 3 is used with
    # those.
    with mpl.rc_context({"font.family": families, "pdf.fonttype": 3} if families[1:] else {}):
        buffer = io.BytesIO()
        figure.savefig(buffer, format=kind, metadata={"CreationDate": None} if kind == "pdf" else {})
        return buffer.getvalue()
