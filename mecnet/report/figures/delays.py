"""Draws a run's delays: measured beside predicted, their distributions, and the causes of the gap between
prediction and measurement."""

from collections.abc import Sequence
from itertools import cycle

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from mecnet.game.theory.formulas import FORMULAS
from mecnet.report.figures import style
from mecnet.report.figures.style import DARK, LIGHT, MIDDLE, floats, short, whiskers
from mecnet.report.phrases import (
    busiest,
    formulas_shown,
    has_other_causes,
    mean_in,
    pieces,
    signed,
    span,
    title,
)
from mecnet.results.details import Details
from mecnet.results.programs import PhaseProgram, ProgramResult
from mecnet.results.shapes import Summary

MOST = 8
_COLOURS = dict(zip(FORMULAS, cycle((MIDDLE, LIGHT, "#2e9e8f", "#a23b72", "#8aa832"))))


def _offloaded(summary: Summary) -> list[ProgramResult]:
    return [program for program in busiest(summary["programs"], MOST) if program["edge_delay"]]


def _offloaded_part(summary: Summary, shown: list[ProgramResult]) -> str | None:
    served = sum(program["served"] > 0 for program in summary["programs"])
    return style.busiest_title(len(shown), served, "programs that were offloaded")


def _rows(programs: Sequence[PhaseProgram], each: float) -> tuple[Figure, Axes]:
    figure, (axes,) = style.panels(1, 1.0 + each * len(programs))
    axes.set_yticks(range(len(programs)), [short(program["name"]) for program in programs])
    axes.set_ylim(len(programs) - 0.5, -0.5)
    axes.tick_params(axis="y", length=0)
    return figure, axes


def _by_phase(summary: Summary) -> list[PhaseProgram]:
    """Returns the busiest program's results in each phase (the time between two events), each renamed after
    the phase's start and end."""
    name, rows = busiest(summary["programs"], 1)[0]["name"], []
    for phase in summary["phases"] or []:
        for program in phase["programs"]:
            if program["name"] == name and program["edge_delay"]:
                rows.append(program.copy())
                rows[-1]["name"] = span(phase)
    return rows[: 2 * MOST]


def formulas_drawn(summary: Summary) -> list[str]:
    """Lists the formulas whose predicted edge delay gets a bar beside the measured delay."""
    programs: Sequence[PhaseProgram] = _by_phase(summary) or _offloaded(summary)
    return [key for key in formulas_shown(summary) if any(p["predicted"][key] is not None for p in programs)]


def predicted_and_measured(summary: Summary) -> Figure:
    phases, whole = _by_phase(summary), _offloaded(summary)
    programs: Sequence[PhaseProgram] = phases or whole
    if not programs:
        figure, (axes,) = style.panels(1, 1.0)
        axes.text(0.5, 0.5, "No task ran at a station.", ha="center", va="center")
        axes.set_axis_off()
        return figure
    keys = formulas_drawn(summary)
    figure, axes = _rows(programs, 0.17 * (len(keys) + 1))
    step, (mean, reach) = 0.8 / (len(keys) + 1), whiskers([program["edge_delay"] for program in programs])
    y, bars, ends = np.arange(len(programs)) - 0.4 + step / 2, [], np.concatenate([mean, mean + reach[1]])
    for key in keys:
        values, colour = floats(p["predicted"][key] for p in programs), _COLOURS[key]
        bars.append((axes.barh(y, values, 0.92 * step, color=colour), title(key)))
        for row, value, program in zip(y, values, programs, strict=True):
            if error := program["error"][key]:
                style.label_right_of(axes, signed(error["mean"]), value, row)
        y, ends = y + step, np.concatenate([ends, values])
    bars.append((axes.barh(y, mean, 0.92 * step, color=DARK), "measured"))
    axes.errorbar(mean, y, xerr=reach, fmt="none", ecolor="black", elinewidth=0.8, capsize=2)
    least, most = ends[ends > 0].min(initial=np.inf), ends[ends > 0].max(initial=0)
    if most > 60 * least:
        style.logarithmic(axes.xaxis, least, most)
        axes.set_xlim(least / 3, most * (most / least) ** 0.35)
    else:
        axes.set_xlim(0, 1.22 * most or 1)
    style.time_label(axes.xaxis, "Mean time at the station's CPU")
    part = (
        short(busiest(summary["programs"], 1)[0]["name"], 40) if phases else _offloaded_part(summary, whole)
    )
    style.legend(figure, bars, 2 if len(bars) == 4 else 3, part)
    return figure


def if_any_offloaded(summary: Summary, _: Details) -> Figure | None:
    """Draws the predicted and measured edge delays, or returns None if no task ran at a station."""
    return predicted_and_measured(summary) if _offloaded(summary) else None


def distributions(summary: Summary, details: Details) -> Figure | None:
    stored = details["distributions"]
    names = [
        p["name"] for p in busiest(summary["programs"], 6) if p["tasks"] and p["name"] in stored["programs"]
    ]
    if not names:
        return None
    kinds = (
        {"edge_delay": "Time at the station's CPU"} if any(p["served"] for p in summary["programs"]) else {}
    )
    kinds["delay"] = "End-to-end delay"
    figure, both = style.panels(len(kinds), 0.6 + 1.4 * len(kinds), sharex=False)
    entries = {}
    for axes, (key, label) in zip(both, kinds.items(), strict=True):
        curves = np.array([floats(stored["programs"][name][key]) for name in names])
        for number, (name, curve) in enumerate(zip(names, curves, strict=True)):
            levels = [0, *stored["levels"]]
            entries[name] = axes.plot([curve[0], *curve], levels, **style.line(number))[0]
        positive = curves[curves > 0]
        if len(positive) and positive.max() > 30 * positive.min():
            style.logarithmic(axes.xaxis, positive.min(), positive.max())
        else:
            axes.set_xlim(0, 1.05 * positive.max(initial=0) or 1)
        of = pieces(summary) if key == "edge_delay" else "tasks"
        axes.set(ylabel=f"Share of {of}", ylim=(0, 1.02))
        style.time_label(axes.xaxis, label)
    style.legend(
        figure,
        [(curve, short(name)) for name, curve in entries.items()],
        2 if len(names) > 3 else 3,
        style.busiest_title(len(names), sum(p["tasks"] > 0 for p in summary["programs"])),
    )
    return figure


def causes(summary: Summary, details: Details) -> Figure | None:
    if not (programs := [program for program in _offloaded(summary) if program["causes"]]):
        return None
    figure, axes = _rows(programs, 0.32)
    y, (mean, reach) = np.arange(len(programs)), whiskers([program["edge_delay"] for program in programs])
    parts = [part for program in programs if (part := program["causes"])]
    staggered = floats(part["staggered_uploads"]["mean"] for part in parts)
    between = "all other causes" if has_other_causes(summary) else "staggered uploads"
    early = floats(part["early_finishers"] for part in parts)
    bars = [
        (axes.barh(y, mean, 0.6, color=DARK), "measured"),
        (axes.barh(y, staggered, 0.6, mean, color=LIGHT), between),
        (axes.barh(y, early, 0.6, mean + staggered, color=MIDDLE), "early finishers"),
    ]
    axes.errorbar(mean, y, xerr=reach, fmt="none", ecolor="black", elinewidth=0.8, capsize=2)
    band = floats(mean_in(part["shared_band"]) or 0 for part in parts)
    if band.any():
        bars.append((axes.barh(y, -band, 0.6, color="#2e9e8f"), "shared band, left out"))
    axes.set_xlim(min(-1.04 * band.max(), 0), 1.04 * max(*(mean + staggered + early), *mean) or 1)
    style.time_label(axes.xaxis, "Parts of the expected-m delay")
    style.legend(figure, bars, 2 if band.any() else 3, _offloaded_part(summary, programs))
    return figure


def offloaders(summary: Summary, details: Details) -> Figure | None:
    if not (counts := summary["offloaders"]) or summary["tasks"]["edge"] == 0:
        return None
    figure, (axes,) = style.panels(1, 2.0)
    edges = counts["first"] - 0.5 + np.arange(len(counts["measured"]) + 1)
    measured = axes.stairs(counts["measured"], edges, fill=True, color=LIGHT)
    (binomial,) = axes.plot(
        edges[1:] - 0.5, counts["binomial"], "o-" if len(edges) < 60 else "-", color=DARK, ms=2.5, lw=0.8
    )
    axes.set(xlabel="Offloaders in a round, m", ylabel="Share of rounds")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    labels = (f"measured (sd {counts['std']:.3g})", f"binomial (sd {counts['binomial_std']:.3g})")
    style.legend(figure, list(zip((measured, binomial), labels, strict=True)))
    return figure
