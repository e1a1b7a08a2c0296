"""Presents a comparison of policies, protocols or controllers as text and LaTeX tables, and as a figure."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mecnet.analysis.measure.estimates import Estimate
from mecnet.progress import stage
from mecnet.report.latex import escape
from mecnet.report.phrases import is_lopsided, listed, marked, mean_in, old_meanings, percent
from mecnet.results.contests import PERCENTILES, Contest, EntrantResult, measure_of
from mecnet.results.rows import metric_in

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The number of measures in each LaTeX `tabular`, and the most metrics of users' protocols that are shown.
_COLUMNS, _MOST_METRICS = 3, 8
_LEADS = {
    "delay": "Lowest mean delay",
    "missed_deadlines": "Fewest deadlines missed",
    "energy": "Least energy per task",
}
_UNKNOWN: dict[str, Any] = {"ha": "center", "va": "center", "size": 7, "color": "#666666"}


def _scale(measure: str) -> float:
    return 100.0 if measure_of(measure).unit == "%" else 1.0


def _heading(contest: Contest, measure: str) -> str:
    _, title, unit = measure_of(measure)
    return marked(contest, measure, f"{title} ({unit})" if unit else " ".join(title.split()))


def _shown(contest: Contest) -> list[str]:
    """Lists the compared quantities that the tables and the figure show: all the built-in ones, such as mean
    delay, and the first few metrics that users' protocols recorded."""
    metrics = [name for name in contest["measures"] if metric_in(name) is not None]
    return [name for name in contest["measures"] if name not in metrics[_MOST_METRICS:]]


def estimate_cell(estimate: Estimate | None, scale: float, sign: str = "", latex: bool = False) -> str:
    """Formats an estimate times `scale`, with its interval, for a table's cell. `sign` is "+" to show a plus
    sign.

    It rounds at the second significant digit of the distance from the mean to the interval's nearer end, and
    to at most five significant digits.
    """
    if estimate is None:
        return "--" if latex else "–"
    low, high = estimate["low"], estimate["high"]
    mean = scale * estimate["mean"]
    sides = [] if low is None or high is None else [mean - scale * low, scale * high - mean]
    sides = [side if side > 1e-6 * abs(mean) else 0.0 for side in sides]  # Drops rounding error.
    size = math.floor(math.log10(max([abs(mean), *sides]) or 1))
    shorter = min(filter(None, sides), default=0.0)
    last = max(math.floor(math.log10(shorter) + 1e-9) - 1, size - 4) if shorter else size - 3
    power = size if size < -4 or size > 6 else 0
    digits = max(power - last, 0) if mean or shorter else 0

    def shown(value: float, rounded: Callable[[float], int] = round, sign: str = sign) -> str:
        steps = rounded(round(value / 10.0 ** (power - digits), 6))
        return f"{steps / 10**digits:{sign}.{digits}f}" if steps or value else "0"

    text = shown(mean)
    if sides and is_lopsided(mean, mean - sides[0], mean + sides[1]):
        ends = shown(mean - sides[0], math.floor), shown(mean + sides[1], math.ceil)
        text += rf"\ [{ends[0]}, {ends[1]}]" if latex else f" ({ends[0]} to {ends[1]})"
    elif sides and (mean or shorter):
        text += f" ± {shown(max(sides), math.ceil, '')}"
    if power:
        text = rf"({text})\cdot10^{{{power}}}" if latex else f"({text})e{power}"
    return "$" + text.replace("±", r"\pm") + "$" if latex else text


def _others(contest: Contest) -> list[EntrantResult]:
    return [result for result in contest["results"] if result["name"] != contest["baseline"]]


def _blocks(contest: Contest, measures: list[str], latex: bool) -> tuple[list[list[str]], list[list[str]]]:
    """Returns two lists of formatted table rows: the means of each compared policy, protocol or controller,
    and the paired differences of each from the baseline one."""
    text: Callable[[str], str] = escape if latex else str
    means = [
        [
            text(result["name"]),
            *(estimate_cell(result["means"][name], _scale(name), "", latex) for name in measures),
        ]
        for result in contest["results"]
    ]
    differences = [
        [
            text(result["name"]),
            *(
                estimate_cell(result["differences"][contest["baseline"]][name], _scale(name), "+", latex)
                for name in measures
            ),
        ]
        for result in _others(contest)
    ]
    return means, differences


def headline(contest: Contest) -> str:
    """Says which of the compared policies, protocols or controllers had the lowest mean delay, missed the
    fewest deadlines and spent the least energy."""
    sentences = []
    for measure, what in _LEADS.items():
        known = [one for one in contest["results"] if one["means"].get(measure)]
        means = [mean_in(one["means"][measure]) or 0.0 for one in known]
        if len(set(means)) < 2:
            continue
        best = known[means.index(min(means))]
        gaps = {one["name"]: one["differences"][best["name"]][measure] for one in known if one is not best}
        close = [name for name, gap in gaps.items() if gap and gap["low"] is not None and gap["low"] <= 0]
        unit, cell = measure_of(measure).unit, estimate_cell(best["means"][measure], _scale(measure))
        mean = (
            cell.partition(" ")[0] + ("" if unit == "%" else " ") + unit
            if "e" not in cell
            else f"{cell} {unit}"
        )
        sentences.append(
            f"{what}: {best['name']}{_drops(best) * (measure != 'missed_deadlines')}, with {mean}"
            + f"; too close to tell from {listed(close)}" * bool(close)
            + "."
        )
    return "\n".join(sentences)


def caption(contest: Contest) -> str:
    units, unit = contest["units"], contest["unit"]
    plural = unit.replace("stretch", "stretches") if "stretch" in unit else f"{unit}s"
    if units > 1:
        spread = f"95% intervals, with differences paired over {units:,} {plural}"
    elif any(
        mean and mean["low"] is not None for one in contest["results"] for mean in one["means"].values()
    ):
        spread = "95% intervals from one replication, and none for differences"
    else:
        spread = "no intervals, from one replication"
    results, measures = contest["results"], contest["measures"]
    old, left_out = old_meanings(contest), len(measures) - len(_shown(contest))
    tails = [one["means"].get(name) for one in results for name in PERCENTILES]
    has_intervals = any(one["means"].get("delay") and units > 1 for one in results)
    notes = {
        "A device's cost includes its payment.": True,
        "Missed is a share of the tasks that have a deadline.": "missed_deadlines" in measures and not old,
        f"Cost and delay{'s' * any(tails)} leave out dropped tasks.": "dropped" in measures,
        "A percentile has no interval if the tasks beyond it come too seldom to bound it.": has_intervals
        and any(tail and tail["high"] is None for tail in tails),
        "A dash is a value that is unknown, not 0.": any(None in one["means"].values() for one in results),
        f"results.csv has {left_out:,} more of the metrics.": left_out > 0,
    } | dict.fromkeys([*contest.get("notes", ()), *old], True)
    totals = [measure_of(name).title.lower() for name in ("profit", "station_energy") if name in measures]
    others = f", and {' and '.join(totals)} per {contest['profit_per']}," * bool(totals)
    return f"Means per task{others} on the same tasks; {spread}." + "".join(
        f" {note}" for note, due in notes.items() if due
    )


def text_tables(contest: Contest) -> list[tuple[list[str], list[list[str]]]]:
    """Returns two tables, each as headers and rows: the means of the compared policies, protocols or
    controllers, and their differences from the baseline."""
    headings = [_heading(contest, name) for name in _shown(contest)]
    means, differences = _blocks(contest, _shown(contest), latex=False)
    return [
        ([contest["compared"], *headings], means),
        ([f"less {contest['baseline']}", *headings], differences),
    ]


def latex_table(contest: Contest) -> str:
    """Returns a comparison's means and differences as a LaTeX `table` environment. It has one `tabular` for
    every three measures, so as to fit the page's width."""
    lines = [r"\begin{table}", r"\centering\footnotesize", rf"\caption{{{escape(caption(contest))}}}"]
    for first in range(0, len(_shown(contest)), _COLUMNS):
        measures = _shown(contest)[first : first + _COLUMNS]
        means, differences = _blocks(contest, measures, latex=True)
        head = [contest["compared"].capitalize(), *(escape(_heading(contest, name)) for name in measures)]
        title = rf"\emph{{Paired difference from}} {escape(contest['baseline'])}"
        between = [rf"\multicolumn{{{len(head)}}}{{l}}{{{title}}}"]
        lines += [r"\par\medskip", rf"\begin{{tabular}}{{l{'r' * len(measures)}}}", r"\hline"]
        for rows in ([head], means, [between, *differences]):
            lines += [*(" & ".join(row) + r" \\" for row in rows), r"\hline"]
        lines.append(r"\end{tabular}")
    return "\n".join([*lines, r"\end{table}", ""])


def _drops(result: EntrantResult) -> str:
    """Returns a suffix such as " (drops 2.0%)" for the name of a compared policy, protocol or controller that
    drops tasks, since drops make its delays look better."""
    dropped = result["means"].get("dropped")
    return f" (drops {percent(dropped['mean'])})" if dropped and dropped["mean"] else ""


def differences_figure(contest: Contest) -> "Figure":
    """Draws how each compared policy, protocol or controller differs from the baseline one, in a panel for
    each quantity.

    If the baseline lacks a metric, that panel shows the means themselves. The cost gets no panel if it equals
    the delay.
    """
    from matplotlib.figure import Figure
    from matplotlib.ticker import MaxNLocator

    from mecnet.report.figures import style

    others, measures, baseline = _others(contest), _shown(contest), contest["baseline"]
    results = contest["results"]
    usual = next(result for result in results if result["name"] == baseline)
    pairs = [[mean_in(one["means"].get(name)) or 0.0 for name in ("cost", "delay")] for one in results]
    if all(math.isclose(*pair) for pair in pairs):
        measures = [name for name in measures if name != "cost"]
    rows, unbounded = math.ceil(len(measures) / 2), False
    figure = Figure(figsize=(2 * style.WIDTH, 0.3 + rows * (0.55 + 0.15 * len(others))))
    panels = figure.subplots(rows, 2, sharey=True, squeeze=False).ravel()
    for axes, measure in zip(panels, measures, strict=False):
        plain = metric_in(measure) is not None and usual["means"][measure] is None
        changes = [(one["means"] if plain else one["differences"][baseline])[measure] for one in others]
        means, reach = (_scale(measure) * values for values in style.whiskers(changes))
        axes.axvline(0, color=style.GREY, linewidth=0.7)
        for row, result in enumerate(others):
            colour, marker = (style.MIDDLE, "D") if result["code"] else (style.DARK, "o")
            unbounded |= (hollow := math.isnan(reach[:, row].sum()) and changes[row] is not None)
            look = {"color": colour, "marker": marker, "markerfacecolor": "white" if hollow else colour}
            if changes[row] is None:
                word = "unknown" if metric_in(measure) is None else "not recorded"
                axes.annotate(word, (0.5, row), xycoords=axes.get_yaxis_transform(), **_UNKNOWN)
            else:
                axes.axhline(row, color="#e4e4e4", linewidth=0.5, zorder=0)
            axes.errorbar(means[row], row, xerr=reach[:, [row]], elinewidth=0.9, capsize=3, ms=3, **look)
        axes.xaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
        title = _heading(contest, measure)
        title = (
            title.replace("(%)", "(percentage points)")
            if metric_in(measure) is None
            else style.short(title, 24)
        )
        partial = measure in ("cost", "delay", *PERCENTILES) and any(map(_drops, results))
        axes.set_title(title + ": the mean itself" * plain + ", without drops" * partial, loc="left", pad=2)
    for axes in panels[len(measures) :]:
        axes.remove()
    panels[0].set_yticks(
        range(len(others)), [style.short(" ".join(one["name"].split()), 30) + _drops(one) for one in others]
    )
    panels[0].set_ylim(len(others) - 0.5, -0.5)
    note = "; a hollow mark has none" * unbounded
    origin = style.short(baseline, 30) + _drops(usual)
    figure.supxlabel(f"Difference from {origin}, with its 95% interval{note}", fontsize=8)
    return figure


@stage("Drawing")
def draw_contest(contest: Contest, target: Path) -> None:
    from mecnet.report.figures import style

    (target / "table.tex").write_text(latex_table(contest), encoding="utf-8")
    with style.styled():
        style.save(differences_figure(contest), target, "comparison")
