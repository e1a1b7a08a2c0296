"""Renders results as HTML, for display in a Jupyter notebook."""

import base64
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from mecnet.report import contests, network, pages, phrases, tables
from mecnet.report.figures import delays, style
from mecnet.results.contests import Contest
from mecnet.results.shapes import Summary

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_MOST_ROWS = 12


def cell(headline: str, lines: list[str], figure: "Figure | None", **more: object) -> str:
    image = figure and base64.b64encode(style.render(figure)).decode()
    width = figure and round(120 * figure.get_figwidth())
    return pages.fill("cell.html", headline=headline, lines=lines, image=image, width=width, **more)


def run_cell(summary: Summary) -> str:
    plain, setting = phrases.leads_with_devices(summary), f"{phrases.setting(summary)}."
    lines = [setting, *phrases.findings(summary), *network.findings(summary), *phrases.notes(summary)]
    lines += phrases.key_to_tables(summary).splitlines()
    if len(summary["programs"]) > _MOST_ROWS:
        lines.append(f"The table has the {_MOST_ROWS} busiest of {len(summary['programs']):,} programs")
    shown = [table(summary, _MOST_ROWS) for table in (tables.answer, tables.metrics, tables.phases)]
    shown.append(None if plain else tables.quoted(summary, _MOST_ROWS, [summary["headline"]["prediction"]]))
    with style.styled():
        return cell(
            phrases.headline(summary),
            lines,
            None if plain else delays.predicted_and_measured(summary),
            shown=list(filter(None, shown)),
            warnings=phrases.old_meanings(summary) + summary["warnings"],
        )


def sweep_cell(summary: Mapping[str, Any], table: "pd.DataFrame") -> str:
    from mecnet.report.figures import sweeps, winners
    from mecnet.report.figures.sweep_axes import Sweep
    from mecnet.report.sweeps import headline, text_table

    sweep = Sweep(summary, table) if len(table) else None
    failures = [f"Failed at {failure['point']}: {failure['reason']}" for failure in summary["failures"]]
    with style.styled():
        return cell(
            headline(summary, sweep),
            [f"The first {_MOST_ROWS} of {len(table):,} rows; .table has all."] * (len(table) > _MOST_ROWS)
            + summary.get("notes", []),
            sweep and (winners.who_wins(sweep) or sweeps.outcomes(sweep) or sweeps.delays(sweep)),
            shown=[text_table(sweep, _MOST_ROWS)] if sweep else [],
            warnings=phrases.old_meanings(summary) + failures[:_MOST_ROWS] + summary["warnings"],
        )


def contest_cell(contest: Contest) -> str:
    with style.styled():
        return cell(
            contests.headline(contest),
            [contests.caption(contest)],
            contests.differences_figure(contest),
            shown=[tables.ShownTable(*table) for table in contests.text_tables(contest)],
            warnings=contest["warnings"],
        )
