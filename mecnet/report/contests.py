"""A comparison as tables for the terminal and for LaTeX, and as a figure."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, cast

from mecnet.analysis.measure.estimates import Estimate
from mecnet.errors import InputError
from mecnet.report.latex import escape
from mecnet.results.contests import FILE, MEASURES, Contest, Standing
from mecnet.results.folders import read_stored, staged_in
from mecnet.results.locks import locked

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_COLUMNS = 3


def _scale(measure: str) -> float:
    return 100.0 if MEASURES[measure].unit == "%" else 1.0


def _heading(measure: str) -> str:
    return f"{MEASURES[measure].title} ({MEASURES[measure].unit})"


def _cell(found: Estimate | None, measure: str, sign: str, latex: bool) -> str:
    """To the second digit of the interval's half-width, and to five significant digits at most."""
    if found is None:
        return "--" if latex else "–"
    scale, low, high = _scale(measure), found["low"], found["high"]
    mean = scale * found["mean"]
    half = None if low is None or high is None else scale * max(high - found["mean"], found["mean"] - low)
    if half and half < 1e-6 * abs(mean):  # It is rounding error.
        half = 0.0
    size = math.floor(math.log10(max(abs(mean), half or 0) or 1))
    last = max(math.floor(math.log10(half)) - 1, size - 4) if half else size - 3
    power = size if size < -4 or size > 6 else 0
    digits = max(power - last, 0) if mean or half else 0
    text = f"{mean / 10**power:{sign if mean else ''}z.{digits}f}"
    if half == 0 and mean:
        text += " ± 0"
    elif half:
        rounded = math.ceil(half / 10.0 ** (power - digits) - 1e-6) / 10**digits
        text += f" ± {rounded:.{digits}f}"
    if power:
        text = rf"({text})\cdot10^{{{power}}}" if latex else f"({text})e{power}"
    return "$" + text.replace("±", r"\pm") + "$" if latex else text


def _others(contest: Contest) -> list[Standing]:
    return [result for result in contest["results"] if result["name"] != contest["baseline"]]


def _blocks(contest: Contest, measures: list[str], latex: bool) -> tuple[list[list[str]], list[list[str]]]:
    """The rows of means, and those of differences from the baseline."""
    text: Callable[[str], str] = escape if latex else str
    means = [
        [text(result["name"]), *(_cell(result["means"][name], name, "", latex) for name in measures)]
        for result in contest["results"]
    ]
    differences = [
        [
            text(result["name"]),
            *(_cell(result["differences"][contest["baseline"]][name], name, "+", latex) for name in measures),
        ]
        for result in _others(contest)
    ]
    return means, differences


def caption(contest: Contest) -> str:
    units, unit = contest["units"], contest["unit"]
    plural = unit.replace("stretch", "stretches") if "stretch" in unit else f"{unit}s"
    if units > 1:
        spread = f"95% intervals, with differences paired over {units:,} {plural}"
    elif any(
        mean and mean["low"] is not None for own in contest["results"] for mean in own["means"].values()
    ):
        spread = "95% intervals from one replication, and none for differences"
    else:
        spread = "no intervals, from one replication"
    dropped = " Cost and delay leave out dropped tasks." * ("dropped" in contest["measures"])
    return (
        f"Means per task, and profit per {contest['profit_per']}, on the same tasks; {spread}. "
        f"A device's cost includes its payment.{dropped}"
    )


def text_tables(contest: Contest) -> list[tuple[list[str], list[list[str]]]]:
    """The headers and rows of the means, and of the differences."""
    headings = list(map(_heading, contest["measures"]))
    means, differences = _blocks(contest, contest["measures"], latex=False)
    return [
        ([contest["compared"], *headings], means),
        ([f"less {contest['baseline']}", *headings], differences),
    ]


def latex_table(contest: Contest) -> str:
    """A float to `\\input`. Measures go three to a row, to fit a page."""
    lines = [r"\begin{table}", r"\centering\footnotesize", rf"\caption{{{escape(caption(contest))}}}"]
    for first in range(0, len(contest["measures"]), _COLUMNS):
        measures = contest["measures"][first : first + _COLUMNS]
        means, differences = _blocks(contest, measures, latex=True)
        head = [contest["compared"].capitalize(), *(escape(_heading(name)) for name in measures)]
        title = rf"\emph{{Paired difference from}} {escape(contest['baseline'])}"
        between = [rf"\multicolumn{{{len(head)}}}{{l}}{{{title}}}"]
        lines += [r"\par\medskip", rf"\begin{{tabular}}{{l{'r' * len(measures)}}}", r"\hline"]
        for rows in ([head], means, [between, *differences]):
            lines += [*(" & ".join(row) + r" \\" for row in rows), r"\hline"]
        lines.append(r"\end{tabular}")
    return "\n".join([*lines, r"\end{table}", ""])


def differences_figure(contest: Contest) -> "Figure":
    """A panel for each measure, and in it a row for each rival of the baseline."""
    from matplotlib.figure import Figure
    from matplotlib.ticker import MaxNLocator

    from mecnet.report.figures import style

    others, measures, baseline = _others(contest), contest["measures"], contest["baseline"]
    rows, unbounded = math.ceil(len(measures) / 2), False
    figure = Figure(figsize=(2 * style.WIDTH, 0.3 + rows * (0.55 + 0.15 * len(others))))
    panels = figure.subplots(rows, 2, sharey=True, squeeze=False).ravel()
    for axes, measure in zip(panels, measures, strict=False):
        found = [result["differences"][baseline][measure] for result in others]
        means, reach = (_scale(measure) * values for values in style.whiskers(found))
        axes.axvline(0, color=style.GREY, linewidth=0.7)
        for row, result in enumerate(others):
            colour, marker = (style.MIDDLE, "D") if result["code"] else (style.DARK, "o")
            unbounded |= (hollow := math.isnan(reach[:, row].sum()) and found[row] is not None)
            look = {"color": colour, "marker": marker, "markerfacecolor": "white" if hollow else colour}
            axes.errorbar(means[row], row, xerr=reach[:, [row]], elinewidth=0.9, capsize=3, ms=3, **look)
        axes.xaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
        axes.grid(axis="y", color="#e4e4e4", linewidth=0.5)
        axes.set_title(_heading(measure).replace("(%)", "(percentage points)"), loc="left", pad=2)
    for axes in panels[len(measures) :]:
        axes.remove()
    panels[0].set_yticks(
        range(len(others)), [style.short(" ".join(own["name"].split()), 30) for own in others]
    )
    panels[0].set_ylim(len(others) - 0.5, -0.5)
    note = "; a hollow mark has none" * unbounded
    figure.supxlabel(f"Difference from {style.short(baseline, 30)}, with its 95% interval{note}", fontsize=8)
    return figure


def draw_contest(contest: Contest, target: Path) -> None:
    from mecnet.report.figures import style

    (target / "table.tex").write_text(latex_table(contest), encoding="utf-8")
    with style.styled():
        figure = differences_figure(contest)
        for kind in ("png", "pdf"):
            (target / f"comparison.{kind}").write_bytes(style.render(figure, kind))


def redraw_contest(folder: Path) -> Path:
    """Draws a stored comparison's figure and table again, and returns the figure's path."""
    contest = cast(Contest, read_stored(folder / FILE))
    with locked(folder), staged_in(folder, replace=False) as staging:
        try:
            draw_contest(contest, staging)
        except (LookupError, TypeError, ValueError) as error:
            raise InputError(f"{folder}: the stored comparison is damaged ({error!r})") from error
    return folder / "comparison.png"
