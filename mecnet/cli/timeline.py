"""The command `mecnet timeline`, which exports a time span of a stored run for a trace viewer."""

import math
from pathlib import Path
from typing import Annotated

import typer

from mecnet.errors import InputError


def _seconds(flag: str, text: str) -> float:
    from mecnet.units import parse_quantity

    try:
        return parse_quantity(text, "time")
    except ValueError as error:
        raise InputError(f"{flag}: {error}") from None


def timeline(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="A stored run.")],
    start: Annotated[str, typer.Option("--from", metavar="TIME", help="Where the time span begins.")] = "0",
    end: Annotated[
        str | None, typer.Option("--to", metavar="TIME", help="Where it ends. Default: after 2,000 tasks.")
    ] = None,
    replication: Annotated[int, typer.Option(metavar="N", help="Counted from 0.")] = 0,
    round: Annotated[int, typer.Option(metavar="N", help="Counted from 0.")] = 0,
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="Default: timeline.json in DIR.")] = None,
) -> None:
    """Export a time span of a stored run in Chrome's trace event format, for Perfetto."""
    from mecnet.files.wording import counted
    from mecnet.report.trace_events import write_timeline
    from mecnet.results.excerpts import read_excerpt

    until = math.inf if end is None else _seconds("--to", end)
    excerpt = read_excerpt(folder, _seconds("--from", start), until, replication, round)
    file = write_timeline(excerpt, folder, out)
    held = f"{counted(len(excerpt.tasks), 'task')} and {counted(len(excerpt.messages), 'logged message')}"
    if excerpt.blocks:
        held = f"{counted(len(excerpt.blocks), 'transmission')}, {held}"
    print(f"Timeline: {file}, with {held} from {excerpt.start:.6g} s to {excerpt.end:.6g} s.")
    if not (folder / "messages.parquet").exists():
        print("Messages are logged only with protocol.log = true.")
    print("Open it at https://ui.perfetto.dev, which reads it in your browser.")
