"""The commands. Each imports what it needs when it runs, so that `mecnet --help` answers at once."""

import os
import signal
import sys
from contextlib import nullcontext
from datetime import datetime
from pathlib import Path
from typing import Annotated, Any

import typer

from mecnet.errors import InputError
from mecnet.scenario.examples import DEFAULT, bundled, describe, example, portable_text
from mecnet.signals import stop_signals
from mecnet.version import __version__

app = typer.Typer(
    help="Solves an edge station's pricing and caching game, emulates it, "
    "and compares real delays with predicted ones.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)

Source = Annotated[str, typer.Argument(help="A scenario file, or a name from 'mecnet examples'.")]
Sets = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Change a key, as in station.cpu=1GHz. Repeatable."),
]
AsJson = Annotated[bool, typer.Option("--json", help="Print one JSON document and nothing else.")]
Engine = Annotated[str | None, typer.Option(metavar="simpy|fast", help="The engine that emulates.")]
Out = Annotated[Path | None, typer.Option(metavar="DIR", help="Default: a new folder under results/runs.")]
Force = Annotated[bool, typer.Option("--force", help="Replace an earlier result in --out.")]
_OWN = "FILE.py:CLASS"
Jobs = Annotated[int | None, typer.Option(metavar="N", help="Local processes. Default: all cores.")]
Scheduler = Annotated[str | None, typer.Option(metavar="ADDRESS", help="A Dask scheduler to run on.")]
Policies = Annotated[
    list[str] | None, typer.Option(metavar=_OWN, help="Your own policy, or a built-in name. Repeatable.")
]
Controllers = Annotated[
    list[str] | None, typer.Option(metavar=_OWN, help="Your own controller, or a built-in name. Repeatable.")
]


def _version(asked: bool) -> None:
    if asked:
        print(f"mecnet {__version__}")
        raise typer.Exit


@app.callback()
def options(
    version: Annotated[bool, typer.Option("--version", callback=_version, help="Print the version.")] = False,
) -> None:
    pass


def _print_json(document: object) -> None:
    from mecnet.results.folders import to_json

    print(to_json(document), end="")


def _new_folder(source: str) -> Path:
    """The process's id keeps runs that start in the same second apart. Killed runs' folders go."""
    from mecnet.results.locks import clear_abandoned

    clear_abandoned(runs := Path("results", "runs"))
    return runs / (f"{datetime.now():%Y%m%d-%H%M%S}-{Path(source).stem[:60]}-{os.getpid()}")


@app.command()
def run(
    scenario: Source = DEFAULT,
    out: Out = None,
    force: Force = False,
    engine: Engine = None,
    realtime: Annotated[
        float | None, typer.Option(metavar="SPEED", help="Pace by the wall clock; 2 is twice as fast.")
    ] = None,
    policy: Annotated[str | None, typer.Option(metavar=_OWN, help="Your own policy.")] = None,
    controller: Annotated[str | None, typer.Option(metavar=_OWN, help="Your own controller.")] = None,
    sets: Sets = None,
    as_json: AsJson = False,
) -> None:
    """Solve, emulate, print predicted beside measured delay, and write a result folder."""
    from mecnet.cli import terminal
    from mecnet.scenario.loading import load

    loaded, folder = load(scenario, sets), out or _new_folder(scenario)

    from mecnet.cli.plugins import load_object
    from mecnet.experiments.overriding import refuse_changes
    from mecnet.experiments.progress import silent
    from mecnet.experiments.running import make_job, run_job
    from mecnet.scenario.document import parse_overrides

    given = {"policy": policy, "controller": controller}
    own = {role: load_object(role, reference) for role, reference in given.items() if reference is not None}
    for role in own:
        refuse_changes(parse_overrides(sets), role)
    job = make_job(loaded, engine, "simpy", speed=realtime, **own)
    if "sweep" in loaded.document.tables:
        terminal.warn(["This runs the scenario once; 'mecnet sweep' runs its [sweep]."])
    with (
        nullcontext(silent) if realtime else terminal.progress_bar() as progress,
        terminal.live_view(loaded.catalogue.names) if realtime else nullcontext() as watch,
    ):
        summary = run_job(job, folder, force, progress, watch).summary
    terminal.warn(summary["warnings"])
    if as_json:
        _print_json(summary)
    else:
        terminal.show_summary(summary)
    terminal.tell(f"Report: {folder / 'report.html'}")


@app.command()
def solve(scenario: Source = DEFAULT, sets: Sets = None, as_json: AsJson = False) -> None:
    """Print the plan alone: cache, prices, thresholds and profit."""
    from mecnet.cli import terminal
    from mecnet.scenario.loading import load

    loaded = load(scenario, sets)

    from mecnet.experiments.planning import make_setup
    from mecnet.results.plans import describe_plans

    with terminal.progress_bar() as progress:
        plan = describe_plans(make_setup(loaded, progress))
    terminal.warn(plan["warnings"])
    if as_json:
        _print_json(plan)
    else:
        terminal.show_plan(plan)


@app.command()
def sweep(
    scenario: Source,
    out: Annotated[Path, typer.Option(metavar="DIR", help="The sweep's folder.")],
    jobs: Jobs = None,
    scheduler: Scheduler = None,
    engine: Engine = None,
    policy: Policies = None,
    controller: Controllers = None,
    sets: Sets = None,
) -> None:
    """Run the scenario's [sweep]. The same command resumes it."""
    from mecnet.cli import terminal
    from mecnet.cli.plugins import load_named
    from mecnet.experiments.sweeping import sweep as run_sweep
    from mecnet.report.phrases import sweep_verdict

    named = {
        "policy": load_named("policy", policy or ()),
        "controller": load_named("controller", controller or ()),
    }
    # Only several make an axis.
    logic: dict[str, Any] = {
        role: own if len(own) > 1 else next(iter(own.values()), None) for role, own in named.items()
    }
    try:
        with terminal.progress_bar() as progress:
            summary = run_sweep(
                scenario,
                out=out,
                overrides=sets,
                jobs=jobs,
                scheduler=scheduler,
                engine=engine,
                progress=progress,
                **logic,
            ).summary
    except (KeyboardInterrupt, SystemExit):
        terminal.tell("Stopped. Finished points are stored, and the same command resumes the sweep.")
        raise
    terminal.warn(summary["warnings"])
    failures, reused = summary["failures"], summary["reused"]
    for failure in failures:
        terminal.tell(f"Failed at {failure['point']}: {failure['reason']}")
    terminal.say(
        f"Points: {summary['points'] - reused - len(failures):,} run, {reused:,} reused, "
        f"{len(failures):,} failed."
    )
    terminal.say(sweep_verdict(summary))
    terminal.tell(f"Results: {out / 'results.csv'}\nReport: {out / 'report.html'}")
    if failures:
        raise typer.Exit(1)


@app.command()
def report(folder: Annotated[Path, typer.Argument(metavar="DIR", help="A stored run or sweep.")]) -> None:
    """Redraw the figures and report.html of a stored run or sweep."""
    from mecnet.report.pages import redraw

    print(f"Report: {redraw(folder)}")


@app.command()
def paper(
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where the figures go.")], force: Force = False
) -> None:
    """Draw the paper's Figs. 3 to 7, each with its CSV."""
    from mecnet.cli import terminal
    from mecnet.experiments.paper import reproduce

    with terminal.progress_bar() as progress:
        names = reproduce(out, force, progress)
    terminal.say(f"Wrote {', '.join(names)} to {out}, each as PNG, PDF and CSV.")


@app.command()
def topology(
    file: Annotated[Path, typer.Argument(help="A graph or a station list.")],
    plot: Annotated[Path | None, typer.Option(metavar="PNG", help="Draw it to this file.")] = None,
    sets: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="KEY=VALUE", help="A key of [files], or network.columns."),
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Say what was read from a graph or a station list."""
    from mecnet.cli import terminal
    from mecnet.scenario.loading import load_topology

    network = load_topology(file, sets)
    if plot:
        from mecnet.report.pages import draw_topology

        draw_topology(network, plot)
    terminal.warn(network.warnings)
    counts = network.describe()
    if as_json:
        _print_json(counts)
    else:
        terminal.say(
            f"{file.name} ({network.format}): " + ", ".join(f"{name} {n:,}" for name, n in counts.items())
        )


@app.command()
def serve(
    scenario: Source = DEFAULT,
    port: Annotated[int, typer.Option(min=0, max=65535, metavar="N", help="0 picks a free port.")] = 8000,
    host: Annotated[str, typer.Option(help="The address to listen on.")] = "127.0.0.1",
    max_in_flight: Annotated[int, typer.Option(min=1, metavar="N", help="Clients' tasks at once.")] = 1000,
    out: Out = None,
    force: Force = False,
    sets: Sets = None,
) -> None:
    """Serve the emulated station to real HTTP clients, until Ctrl-C."""
    from mecnet.cli import terminal
    from mecnet.scenario.loading import load

    loaded, folder = load(scenario, sets), out or _new_folder(scenario)
    try:
        import aiohttp  # noqa: F401
    except ImportError:
        raise InputError("serve needs the extra 'live': in mecnet's folder, pip install '.[live]'") from None
    from mecnet.live.server import serve as run_server

    def ready(url: str, warnings: list[str]) -> None:
        terminal.say(url)
        terminal.warn(warnings)

    summary = run_server(loaded, host, port, max_in_flight, folder, force, ready)
    terminal.tell(f"Saved {summary['tasks']['generated']:,} tasks. Report: {folder / 'report.html'}")


@app.command()
def examples(
    name: Annotated[str | None, typer.Argument(help="Print this one, to start from.")] = None,
) -> None:
    """List the bundled scenarios, or print one to start from."""
    if name is None:
        known = bundled()
        for own, path in known.items():
            print(f"{own:{max(map(len, known))}}  {describe(path)}")
        return
    sys.stdout.buffer.write(portable_text(example(name)).encode())


def main() -> None:
    # A name that the terminal cannot encode must not cost a finished run its output.
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")
    # Being told to stop cleans up as Ctrl-C does.
    for number in stop_signals():
        signal.signal(number, lambda number, _: sys.exit(128 + number))
    try:
        app(prog_name="mecnet")
    except (InputError, OSError, MemoryError) as error:
        from mecnet.cli.terminal import tell

        tell(f"Error: {str(error) or 'out of memory'}")
        sys.exit(2 if isinstance(error, InputError) else 1)
