"""The arguments and flags that several commands take."""

import os
from datetime import datetime
from itertools import chain, count
from pathlib import Path
from typing import Annotated

import typer

Source = Annotated[str, typer.Argument(help="A scenario file, or a name from 'mecnet examples'.")]
Sets = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Change a key, as in station.cpu=1GHz. Repeatable."),
]
AsJson = Annotated[bool, typer.Option("--json", help="Print one JSON document and nothing else.")]
Engine = Annotated[str | None, typer.Option(metavar="simpy|fast", help="The engine that emulates.")]
Out = Annotated[Path | None, typer.Option(metavar="DIR", help="Default: a new folder under results/runs.")]
Force = Annotated[bool, typer.Option("--force", help="Replace an earlier result in --out.")]
Pdf = Annotated[bool, typer.Option("--pdf", help="Draw each figure as a PDF too.")]
_OWN = "FILE.py:CLASS"
Jobs = Annotated[int | None, typer.Option(metavar="N", help="Local processes. Default: all cores.")]
Scheduler = Annotated[str | None, typer.Option(metavar="ADDRESS", help="A Dask scheduler to run on.")]
Policy = Annotated[str | None, typer.Option(metavar=_OWN, help="Your own policy.")]
Controller = Annotated[str | None, typer.Option(metavar=_OWN, help="Your own controller.")]
Protocol = Annotated[
    str | None, typer.Option(metavar=_OWN, help="Your own protocol, or a name from 'mecnet examples'.")
]
Policies = Annotated[
    list[str] | None, typer.Option(metavar=_OWN, help="Your own policy, or a built-in name. Repeatable.")
]
Controllers = Annotated[
    list[str] | None, typer.Option(metavar=_OWN, help="Your own controller, or a built-in name. Repeatable.")
]
Protocols = Annotated[
    list[str] | None,
    typer.Option(metavar=_OWN, help="Your own protocol, or a name from 'mecnet examples'. Repeatable."),
]


def print_json(document: object) -> None:
    from mecnet.results.folders import to_json

    print(to_json(document), end="")


def new_folder(source: str) -> Path:
    """Returns a path for a new result under results/runs, named by the time, the scenario and the process id.
    It also removes the unfinished files that killed runs left in results/runs."""
    from mecnet.results.locks import clear_abandoned

    clear_abandoned(runs := Path("results", "runs"))
    name = f"{datetime.now():%Y%m%d-%H%M%S}-{Path(source).stem[:60]}-{os.getpid()}"
    # One process may run several commands within a second.
    names = chain([name], (f"{name}-{number}" for number in count(2)))
    return next(runs / name for name in names if not (runs / name).exists())
