"""What the commands print. Results go to standard output; progress and warnings to standard error."""

import os
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

if TYPE_CHECKING:
    import pandas as pd

    from mecnet.control.station import Station
    from mecnet.experiments.emulating import Watch
    from mecnet.results.plans import PlanSummary, StationPlan
    from mecnet.results.shapes import Summary

MOST_ROWS = 30
WIDTH = 100


def _printable(text: str) -> str:
    """Blanks control codes, so that a name from a file cannot send them to the terminal."""
    return "".join(c if c.isprintable() or c == "\n" else " " for c in text)


def say(text: str) -> None:
    print(_printable(text), flush=True)


def tell(text: str) -> None:
    print(_printable(text), file=sys.stderr, flush=True)


def warn(warnings: Sequence[str]) -> None:
    for warning in warnings:
        tell(f"Warning: {warning}")


def note(notes: Sequence[str]) -> None:
    """Prints the notes of a result that has no report to hold them."""
    for line in notes:
        tell(f"Note: {line}")


def point_to_report(path: Path, notes: Sequence[str] = ()) -> None:
    if notes:
        tell(f"The report has {'a note' if len(notes) == 1 else f'{len(notes)} notes'} on these results.")
    tell(f"Report: {path}")


def show_readings(readings: Sequence[str]) -> None:
    """Says what was read from each input file."""
    for reading in readings:
        tell(f"Read {reading}")


@contextmanager
def unless_closed() -> Iterator[None]:
    """Discards further output if the program that reads standard output has exited, as `head` does, so that
    the run still writes its folder."""
    try:
        yield
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _table(headers: Sequence[str], rows: Sequence[Sequence[str]]) -> Table:
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=(0, 0, 0, 1))
    for number, header in enumerate(headers):
        table.add_column(
            Text(_printable(header)),
            justify="right" if number else "left",
            max_width=None if number else 34,
            overflow="fold",
        )
    for row in rows:
        table.add_row(*(Text(_printable(cell)) for cell in row))
    return table


def _print(headers: Sequence[str], rows: Sequence[Sequence[str]], most: int, names: int) -> None:
    """Prints a table, split into several if it is over `most` characters wide. Each part repeats the first
    `names` columns."""
    from mecnet.report.phrases import NONE
    from mecnet.report.tables import AT_CPU

    table = _table(headers, rows)
    needed, rest = Console(width=10_000).measure(table).maximum, range(names, len(headers))
    if needed <= most or len(rest) < 2:
        with (console := Console(width=needed, highlight=False)).capture() as drawn:
            console.print(table)
        print(drawn.get(), end="", flush=True)  # rich would exit at a closed pipe.
        return
    # The columns of predicted and measured delay, and of the error, stay together in the first table.
    first = [column for column in rest if headers[column].startswith((AT_CPU, "error of", "end to end"))]
    if len(first) in (0, len(rest)) or not any(header.startswith(AT_CPU) for header in headers):
        first = list(rest[: len(rest) // 2])
    later = [column for column in rest if column not in first]
    for part in (first, later):
        kept = [row for row in rows if any(row[column] != NONE for column in part)]
        if kept:
            if part is later:
                say("")
            columns = [*range(names), *part]
            _print([headers[c] for c in columns], [[row[c] for c in columns] for row in kept], most, names)


def show_table(headers: Sequence[str], rows: Sequence[Sequence[str]], total: int = 0, names: int = 1) -> None:
    """Prints a table, and says how many rows were left out if `total` exceeds the number of `rows`. A table
    that is too wide is split, and each part repeats the first `names` columns."""
    console = Console()
    _print(headers, rows, min(console.width, WIDTH) if console.is_terminal else WIDTH, names)
    if total > len(rows):
        say(f"… and {total - len(rows):,} more; --json has all.")


def show_summary(summary: "Summary") -> None:
    from mecnet.report import network, phrases, tables, uploads

    say(f"{phrases.setting(summary)}\n\n{phrases.headline(summary)}\n")
    show_table(*tables.answer(summary, MOST_ROWS))
    if len(summary["programs"]) > MOST_ROWS:
        say(f"These are the busiest of {len(summary['programs']):,} programs; --json has all.")
    if metrics := tables.metrics(summary, MOST_ROWS):
        say("")
        show_table(*metrics, total=sum(map(bool, summary["metrics"].values())))
    if phrases.shares_uplink(summary):
        say("")
        show_table(*tables.uplinks(summary, MOST_ROWS))
    if (parts := uploads.parts_table(summary, MOST_ROWS)).rows:
        say("")
        show_table(*parts)
    if by_phase := tables.phases(summary, MOST_ROWS):
        say("")
        show_table(*by_phase, names=2)
    about = [] if phrases.leads_with_devices(summary) else [summary["headline"]["prediction"]]
    if quoted := tables.quoted(summary, MOST_ROWS, about):
        say("")
        show_table(*quoted)
    missed_plan = any(warning.startswith("The measured profit") for warning in summary["warnings"])
    if missed_plan and (factors := tables.profit_factors(summary)):
        say("")
        show_table(*factors)
    for lines in ([phrases.key_to_tables(summary)], [*phrases.findings(summary), *network.findings(summary)]):
        if any(lines):
            say("\n" + "\n".join(lines))


def show_sweep(summary: Mapping[str, Any], table: "pd.DataFrame") -> None:
    """Prints a sweep's headline, and its table if that is short."""
    from mecnet.report.figures.sweep_axes import Sweep
    from mecnet.report.sweeps import headline, text_table

    sweep = Sweep(summary, table) if len(table) else None
    say(headline(summary, sweep))
    if sweep and len(table) <= MOST_ROWS:
        say("")
        show_table(*text_table(sweep, MOST_ROWS), names=len(sweep.units) + 1)


def show_plan(plan: "PlanSummary") -> None:
    from mecnet.report.network import competition
    from mecnet.report.phrases import NONE, figure, percent, price, stretches

    stations = plan["stations"]

    def gap(station: "StationPlan") -> str:
        return NONE if station["gap"] is None else f"{station['gap']:.2g}"

    if len(stations) == 1:
        programs = sorted(stations[0]["programs"], key=lambda program: not program["cached"])
        headers = [
            "program",
            "cached",
            "price\ns/cycle",
            "delta\ns/cycle",
            "threshold\ns/cycle",
            "offload\nprobability",
        ]
        rows = [
            [
                p["name"],
                "yes" if p["cached"] else "no",
                *map(price, (p["price"], p["delta"], p["threshold"])),
                percent(p["offload_probability"]),
            ]
            for p in programs[:MOST_ROWS]
        ]
        show_table(headers, rows, len(programs))
    else:
        rows = [
            [
                s["name"],
                f"{s['devices']:,}",
                f"{sum(p['cached'] for p in s['programs']):,}",
                figure(s["profit"]),
                gap(s),
            ]
            for s in stations[:MOST_ROWS]
        ]
        show_table(["station", "devices", "programs cached", "profit", "gap"], rows, len(stations))
    gaps = [station["gap"] for station in stations]
    proof = (
        "no certificate of optimality"
        if None in gaps
        else f"within {max(gap or 0 for gap in gaps):.2g} of the optimum, relative"
    )
    game = f"{plan['pricing']} pricing, {plan['belief']} belief"
    if plan["profit"] is None:
        say(f"\nNo profit is predicted, since {plan['no_profit']} ({game}).")
    else:
        condition = f" if {plan['assumes']}" if "assumes" in plan else ""
        say(f"\nExpected profit {figure(plan['profit'])}{condition} ({game}); {proof}.")
    for line in (*stretches(plan), *competition(plan)):
        say(line)


@contextmanager
def live_view(programs: Sequence[str]) -> Iterator["Watch"]:
    """Shows a live table of the stations, and yields the function that updates it. Another thread draws it,
    so that the emulation is not held up."""
    from rich.live import Live

    with Live(
        console=Console(stderr=True), transient=True, refresh_per_second=8, redirect_stdout=False
    ) as live:

        def watch(now: float, stations: list["Station"]) -> None:
            rows = [
                [
                    station.name,
                    "up" if station.up else "down",
                    f"{station.frequency / 1e9:.3g} GHz",
                    f"{station.present:,}",
                    f"{station.revenue:,.2f}",
                    ", ".join(programs[j] for j in list(station.offers)[:6]),
                ]
                for station in stations[:15]
            ]
            live.update(_table([f"t = {now:,.1f} s", "state", "CPU", "tasks", "revenue", "on offer"], rows))

        yield watch
