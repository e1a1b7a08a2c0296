"""The commands that make many runs: `mecnet sweep` and `mecnet compare`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from mecnet.cli.options import (
    AsJson,
    Controllers,
    Engine,
    Force,
    Jobs,
    Out,
    Pdf,
    Policies,
    Protocols,
    Scheduler,
    Sets,
    Source,
    new_folder,
    print_json,
)
from mecnet.cli.progress import loading, showing_progress
from mecnet.scenario.examples import DEFAULT


def sweep(
    scenario: Source,
    out: Annotated[Path, typer.Option(metavar="DIR", help="The sweep's folder.")],
    jobs: Jobs = None,
    scheduler: Scheduler = None,
    engine: Engine = None,
    policy: Policies = None,
    controller: Controllers = None,
    protocol: Protocols = None,
    sets: Sets = None,
    pdf: Pdf = False,
) -> None:
    """Run the scenario's [sweep]. The same command resumes it."""
    with loading():
        from mecnet.cli import terminal
        from mecnet.cli.plugins import load_named
        from mecnet.experiments.sweeping import sweep as run_sweep

    named = {
        "policy": load_named("policy", policy or ()),
        "controller": load_named("controller", controller or ()),
        "protocol": load_named("protocol", protocol or ()),
    }
    # Several policies, controllers or protocols are passed as a dict, which makes an axis of the sweep. A
    # single one is passed bare.
    logic: dict[str, Any] = {
        role: given if len(given) > 1 else next(iter(given.values()), None) for role, given in named.items()
    }
    try:
        with showing_progress():
            result = run_sweep(
                scenario,
                out=out,
                overrides=sets,
                jobs=jobs,
                scheduler=scheduler,
                engine=engine,
                pdf=pdf,
                **logic,
            )
    except (KeyboardInterrupt, SystemExit):
        terminal.tell("Stopped. Finished points are stored, and the same command resumes the sweep.")
        raise
    summary = result.summary
    terminal.show_readings(summary["readings"])
    failures, reused = summary["failures"], summary["reused"]
    for failure in failures:
        terminal.tell(f"Failed at {failure['point']}: {failure['reason']}")
    terminal.say(
        f"Points: {summary['points'] - reused - len(failures):,} run, {reused:,} reused, "
        f"{len(failures):,} failed."
    )
    terminal.show_sweep(summary, result.table)
    terminal.warn(summary["warnings"])
    terminal.tell(f"Results: {out / 'results.csv'}")
    terminal.point_to_report(out / "report.html", summary["notes"])
    if failures:
        raise typer.Exit(1)


def compare(
    scenario: Source = DEFAULT,
    policy: Policies = None,
    controller: Controllers = None,
    protocol: Protocols = None,
    against: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="A built-in rival. Repeatable. Default: all.")
    ] = None,
    baseline: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="Differences are from this. Default: the scenario's own."),
    ] = None,
    out: Out = None,
    force: Force = False,
    jobs: Jobs = None,
    scheduler: Scheduler = None,
    sets: Sets = None,
    as_json: AsJson = False,
) -> None:
    """Compare your policies, protocols or controllers with the built-in ones, on the same tasks."""
    with loading():
        from mecnet.cli import terminal
        from mecnet.cli.plugins import load_named
        from mecnet.experiments.comparing import compare as run_comparison
        from mecnet.report.contests import caption, headline, text_tables

    folder = out or new_folder(scenario)
    with showing_progress():
        contest = run_comparison(
            scenario,
            policy=load_named("policy", policy or ()) or None,
            controller=load_named("controller", controller or ()) or None,
            protocol=load_named("protocol", protocol or ()) or None,
            against=against or None,
            baseline=baseline,
            overrides=sets,
            out=folder,
            force=force,
            jobs=jobs,
            scheduler=scheduler,
        ).summary
    terminal.show_readings(contest["readings"])
    if as_json:
        print_json(contest)
    else:
        if lead := headline(contest):
            terminal.say(lead + "\n")
        for headers, rows in text_tables(contest):
            terminal.show_table(headers, rows)
            terminal.say("")
        terminal.say(caption(contest))
    terminal.warn(contest["warnings"])
    if contest["skipped"]:
        terminal.tell(f"Not run, since this scenario does not suit them: {', '.join(contest['skipped'])}.")
    terminal.tell(f"Figure: {folder / 'comparison.png'} (and .pdf)\nTable: {folder / 'table.tex'}")
