"""The commands. Each imports what it needs when it runs, so that `mecnet --help` answers at once."""

import json
import signal
import sys
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from mecnet.cli import batches, findings, timeline
from mecnet.cli.imports import preload
from mecnet.cli.options import (
    AsJson,
    Controller,
    Engine,
    Force,
    Out,
    Pdf,
    Policy,
    Protocol,
    Scheduler,
    Sets,
    Source,
    new_folder,
    print_json,
)
from mecnet.cli.progress import loading, showing_progress
from mecnet.errors import InputError, suggest
from mecnet.notes import notes_in, warnings_in
from mecnet.progress import stage
from mecnet.scenario.examples import DEFAULT, bundled, describe, portable_text
from mecnet.signals import stop_signals
from mecnet.version import __version__

if TYPE_CHECKING:
    from mecnet.results.shapes import Summary

app = typer.Typer(
    help="Solves an edge station's pricing and caching game, emulates it, "
    "and compares real delays with predicted ones.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _version(asked: bool) -> None:
    if asked:
        print(f"mecnet {__version__}")
        raise typer.Exit


@app.callback()
def options(
    version: Annotated[bool, typer.Option("--version", callback=_version, help="Print the version.")] = False,
) -> None:
    pass


@app.command()
def run(
    scenario: Source = DEFAULT,
    out: Out = None,
    force: Force = False,
    engine: Engine = None,
    realtime: Annotated[
        float | None, typer.Option(metavar="SPEED", help="Pace by the wall clock; 2 is twice as fast.")
    ] = None,
    policy: Policy = None,
    controller: Controller = None,
    protocol: Protocol = None,
    jobs: Annotated[int | None, typer.Option(metavar="N", help="Local processes. Default: 1.")] = None,
    scheduler: Scheduler = None,
    sets: Sets = None,
    pdf: Pdf = False,
    as_json: AsJson = False,
) -> None:
    """Solve, emulate, print predicted beside measured delay, and write a result folder."""
    with ExitStack() as views:
        views.enter_context(showing_progress())
        with stage("Loading"):
            preload("mecnet.cli.terminal", "mecnet.scenario.loading")
            from mecnet.cli import terminal
            from mecnet.experiments.overriding import refuse_arguments
            from mecnet.scenario.document import parse_overrides
            from mecnet.scenario.loading import load

            refuse_arguments(changes := parse_overrides(sets))
            loaded, folder = load(scenario, sets), out or new_folder(scenario)
            terminal.show_readings(loaded.readings)

            preload("mecnet.experiments.running", "scipy.special")
            from mecnet.cli.plugins import load_objects
            from mecnet.experiments.running import make_job, run_job

        code = load_objects(changes, policy=policy, controller=controller, protocol=protocol)
        job = make_job(loaded, engine, "simpy", speed=realtime, **code)
        if (scheduler or (jobs or 1) > 1) and job.why_one_core:
            terminal.warn([f"This runs on one core, since {job.why_one_core}."])
        if "sweep" in loaded.document.tables:
            terminal.note(["This runs the scenario once; 'mecnet sweep' runs its [sweep]."])
        watch = None
        if realtime and sys.stderr.isatty():
            views.close()
            watch = views.enter_context(terminal.live_view(loaded.catalogue.names))

        def announce(summary: "Summary") -> None:
            views.close()
            with terminal.unless_closed():
                if not as_json:
                    terminal.show_summary(summary)
                terminal.warn(summary["warnings"])
            views.enter_context(showing_progress())
            # `preload` exempts all existing objects from garbage collection. It is skipped if there are a
            # user's objects, since their open files would then not be flushed.
            if not code:
                with stage("Preparing the figures"):
                    preload("mecnet.report.pages")

        result = run_job(
            job, folder, force, watch, jobs=jobs, scheduler=scheduler, announce=announce, pdf=pdf
        )
    if as_json:
        print_json(result.summary)
    terminal.point_to_report(folder / "report.html", result.summary["notes"])


@app.command()
def solve(scenario: Source = DEFAULT, sets: Sets = None, as_json: AsJson = False) -> None:
    """Print the plan alone: cache, prices, thresholds and profit."""
    with showing_progress():
        with stage("Loading"):
            from mecnet.cli import terminal
            from mecnet.scenario.loading import load

            loaded = load(scenario, sets)
            terminal.show_readings(loaded.readings)
        with stage("Planning"):
            from mecnet.opening.stations import make_setup
            from mecnet.results.plans import describe_plans

            plan = describe_plans(make_setup(loaded))
    terminal.warn(plan["warnings"])
    terminal.note(plan.get("notes", []))
    if as_json:
        print_json(plan)
    else:
        terminal.show_plan(plan)


app.command()(batches.sweep)
app.command()(batches.compare)
app.command()(findings.explain)
app.command()(findings.calibrate)


@app.command()
def report(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="A stored result.")], pdf: Pdf = False
) -> None:
    """Redraw the figures and report of any stored result."""
    with showing_progress():
        with stage("Loading"):
            from mecnet.report.pages import redraw

        path = redraw(folder, pdf=pdf)
    print(f"Report: {path}")


app.command()(timeline.timeline)


@app.command()
def paper(
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where the figures go.")], force: Force = False
) -> None:
    """Draw the paper's Figs. 3 to 7, each with its CSV."""
    with showing_progress():
        with stage("Loading"):
            from mecnet.cli import terminal
            from mecnet.experiments.paper import reproduce

        names = reproduce(out, force)
    terminal.say(f"Wrote {', '.join(names)} to {out}, each as PNG, PDF and CSV.")


@app.command()
def topology(
    file: Annotated[Path, typer.Argument(help="A graph or a station list.")],
    plot: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Draw it to a .png, .pdf or .svg.")
    ] = None,
    sets: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="KEY=VALUE", help="A key of [files], network.columns or network.area."),
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Say what was read from a graph or a station list."""
    with showing_progress():
        with stage("Loading"):
            from mecnet.cli import terminal
            from mecnet.scenario.loading import load_topology

            network = load_topology(file, sets)
        if plot:
            from mecnet.report.pages import draw_topology

            draw_topology(network, plot)
    terminal.show_readings([network.reading])
    terminal.warn(warnings_in(network.warnings))
    terminal.note(notes_in(network.warnings))
    counts = network.describe()
    if as_json:
        print_json(counts)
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
    with loading():
        from mecnet.cli import terminal
        from mecnet.scenario.loading import load

        loaded, folder = load(scenario, sets), out or new_folder(scenario)
        terminal.show_readings(loaded.readings)
        try:
            import aiohttp  # noqa: F401
        except ImportError:
            raise InputError(
                "serve needs the extra 'live': in mecnet's folder, pip install '.[live]'"
            ) from None
        from mecnet.live.server import serve as run_server

    def ready(url: str, warnings: list[str]) -> None:
        terminal.say(url)
        terminal.warn(warnings)

    summary = run_server(loaded, host, port, max_in_flight, folder, force, ready, showing_progress)
    terminal.tell(f"Saved {summary['tasks']['generated']:,} tasks. Report: {folder / 'report.html'}")


@app.command()
def examples(
    name: Annotated[str | None, typer.Argument(help="Print this one, to start from.")] = None,
) -> None:
    """List the bundled scenarios and protocols, or print one to start from."""
    import inspect

    from mecnet.protocols import SHIPPED

    scenarios = bundled()
    protocols = {short: sys.modules[kind.__module__] for short, kind in SHIPPED.items()}
    if name is None:
        width = max(map(len, scenarios | protocols))
        for short, path in scenarios.items():
            print(f"{short:{width}}  {describe(path)}")
        for short, module in protocols.items():
            print(f"{short:{width}}  Protocol: {(module.__doc__ or '').partition(chr(10))[0]}")
    elif name in scenarios or name in protocols:
        text = portable_text(scenarios[name]) if name in scenarios else inspect.getsource(protocols[name])
        sys.stdout.buffer.write(text.encode())
    else:
        raise InputError(
            f"no bundled scenario or protocol is named '{name}'; {suggest(name, scenarios | protocols)}"
        )


@app.command()
def schema() -> None:
    """Print the JSON Schema of a scenario, which gives editors completion."""
    from mecnet.scenario.json_schema import json_schema

    # As ASCII, so that a shell can redirect it whatever its encoding.
    print(json.dumps(json_schema(), indent=2))


def main() -> None:
    # Characters that the terminal cannot encode are replaced, so that printing a finished run cannot fail.
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")
    # A signal to stop, such as SIGTERM, raises `SystemExit`, so that the same clean-up runs as after Ctrl-C.
    for number in stop_signals():
        signal.signal(number, lambda number, _: sys.exit(128 + number))
    try:
        app(prog_name="mecnet")
    except (InputError, OSError, MemoryError) as error:
        from mecnet.cli.terminal import tell

        named = isinstance(error, OSError) and error.filename and f"{error.filename}: {error.strerror}"
        tell(f"Error: {named or str(error) or 'out of memory'}")
        sys.exit(2 if isinstance(error, InputError) else 1)
