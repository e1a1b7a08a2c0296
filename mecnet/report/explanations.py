"""Presents the result of `explain`, the effect of each of a scenario's mechanisms, as a table and a
figure."""

from pathlib import Path
from typing import TYPE_CHECKING

from mecnet.progress import stage
from mecnet.report.contests import estimate_cell
from mecnet.results.explanations import MEASURES, Effects, Estimates, differences

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_INTERACTION = "interaction"


def _measures(effects: Effects) -> list[str]:
    """Returns the quantities, such as delay, on which to show the mechanisms' effects. It omits profit if
    nothing is priced, and dropped tasks if there were none."""
    plays = [effects["means"], *(effect["without"] for effect in effects["effects"])]
    drops = any((share := means["dropped"]) and share["mean"] for means in plays)
    return [name for name in MEASURES if {"profit": effects["priced"], "dropped": drops}.get(name, True)]


def _scale(measure: str) -> float:
    return 100.0 if MEASURES[measure][1] == "%" else 1.0


def _rows(effects: Effects) -> dict[str, Estimates]:
    """Returns each effect by its mechanism's name, followed by their interaction (the joint effect less the
    sum of the single ones) if there are several mechanisms."""
    rows = {effect["mechanism"]: differences(effect) for effect in effects["effects"]}
    return rows | {_INTERACTION: effects["interaction"]} if len(rows) > 2 else rows


def caption(effects: Effects) -> str:
    if len(effects["effects"]) == 1:
        return (
            "This scenario has no mechanism to switch off. If a formula misses here, that is the "
            "formula's own error" + (", or is due to what stays on." if effects["kept"] else ".")
        )
    units, unit = effects["units"], effects["unit"]
    plural = unit.replace("stretch", "stretches") if "stretch" in unit else f"{unit}s"
    spread = f"95% intervals, paired over {units:,} {plural}" if units > 1 else "one replication"
    profit = f", and profit per {effects['profit_per']}" * effects["priced"]
    return (
        "Each effect is the mean with a mechanism less that without it, on the same tasks and under the same "
        f"plan. Means per task{profit}; {spread}."
    )


def text_table(effects: Effects) -> tuple[list[str], list[list[str]]]:
    """Returns the headers and rows of a table of the scenario's own means, followed by each mechanism's
    effect."""
    measures = _measures(effects)

    def row(name: str, estimates: Estimates, sign: str) -> list[str]:
        return [name, *(estimate_cell(estimates[measure], _scale(measure), sign) for measure in measures)]

    changes = _rows(effects) if len(effects["effects"]) > 1 else {}
    rows = [row("as it is", effects["means"], ""), *(row(name, one, "+") for name, one in changes.items())]
    return ["mechanism", *("{} ({})".format(*MEASURES[measure]) for measure in measures)], rows


def legend(effects: Effects) -> list[str]:
    """Says what each row of the table means, and which mechanisms stay on."""
    *single, _ = effects["effects"]
    lines = [f"Without {effect['mechanism']}, {effect['off']}." for effect in single]
    if len(single) > 1:
        lines.append(f"The {_INTERACTION} is what the single effects leave of the effect of all.")
    return lines + [f"Not switched off: {key}, since {reason}." for key, reason in effects["kept"].items()]


def effects_figure(effects: Effects) -> "Figure | None":
    """Draws each mechanism's effect as a bar, in a panel for each measure. Returns None if there is no
    mechanism."""
    import numpy as np
    from matplotlib.figure import Figure
    from matplotlib.ticker import MaxNLocator

    from mecnet.report.figures import style

    if len(rows := _rows(effects)) == 1:
        return None
    measures, single = _measures(effects), len(effects["effects"]) - 1
    figure = Figure(figsize=(2 * style.WIDTH, 0.85 + 0.22 * len(rows)))
    panels = figure.subplots(1, len(measures), sharey=True)
    colours = [*[style.LIGHT] * single, style.MIDDLE, "#d0d0d0"][: len(rows)]
    for axes, measure in zip(panels, measures, strict=True):
        changes = [row[measure] for row in rows.values()]
        means, reach = (_scale(measure) * values for values in style.whiskers(changes))
        axes.barh(range(len(rows)), np.nan_to_num(means), 0.65, color=colours)
        axes.errorbar(means, range(len(rows)), xerr=reach, fmt="o", color=style.DARK, ms=2, lw=0.8, capsize=2)
        axes.axvline(0, color=style.GREY, linewidth=0.7)
        for place in np.flatnonzero(np.isnan(reach[0])):
            word = "unknown" if changes[place] is None else "no interval"
            axes.annotate(
                word, (0.5, place), xycoords=axes.get_yaxis_transform(), ha="center", va="center", size=6
            )
        axes.use_sticky_edges = False
        axes.xaxis.set_major_locator(MaxNLocator(3, steps=[1, 2, 5, 10]))
        axes.set_title("{} ({})".format(*MEASURES[measure]).replace("%", "points"), loc="left", pad=3)
    panels[0].set_yticks(range(len(rows)), list(rows))
    panels[0].set_ylim(len(rows) - 0.5, -0.5)
    note = ". Delays leave out dropped tasks" * ("dropped" in measures)
    figure.supxlabel(f"With the mechanism less without it, and the 95% interval{note}", fontsize=8)
    return figure


@stage("Drawing")
def draw_effects(effects: Effects, target: Path) -> None:
    from mecnet.report.figures import style

    with style.styled():
        if figure := effects_figure(effects):
            style.save(figure, target, "explanation")


def effects_cell(effects: Effects) -> str:
    from mecnet.report import notebook, tables
    from mecnet.report.figures import style

    shown, warnings = [tables.ShownTable(*text_table(effects))], effects["warnings"]
    with style.styled():
        return notebook.cell(
            caption(effects),
            [*legend(effects), *effects.get("notes", [])],
            effects_figure(effects),
            shown=shown,
            warnings=warnings,
        )
