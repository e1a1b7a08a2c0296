"""The commands `mecnet explain`, which measures each mechanism's effect, and `mecnet calibrate`, which fits a
station to a log."""

from typing import Annotated

import typer

from mecnet.cli.options import (
    AsJson,
    Controller,
    Engine,
    Force,
    Jobs,
    Out,
    Policy,
    Protocol,
    Scheduler,
    Sets,
    Source,
    new_folder,
    print_json,
)
from mecnet.cli.progress import loading, showing_progress
from mecnet.scenario.examples import DEFAULT


def explain(
    scenario: Source = DEFAULT,
    policy: Policy = None,
    controller: Controller = None,
    protocol: Protocol = None,
    out: Out = None,
    force: Force = False,
    engine: Engine = None,
    jobs: Jobs = None,
    scheduler: Scheduler = None,
    sets: Sets = None,
    as_json: AsJson = False,
) -> None:
    """Measure what each mechanism adds to delay and profit, by switching it off."""
    with loading():
        from mecnet.cli import terminal
        from mecnet.cli.plugins import load_objects
        from mecnet.experiments.explaining import explain as find_effects
        from mecnet.report.explanations import caption, legend, text_table
        from mecnet.scenario.document import parse_overrides

    code = load_objects(parse_overrides(sets), policy=policy, controller=controller, protocol=protocol)
    folder = out or new_folder(scenario)
    with showing_progress():
        effects = find_effects(
            scenario, overrides=sets, engine=engine, out=folder, force=force, jobs=jobs, scheduler=scheduler,
            **code,
        ).summary  # fmt: skip
    terminal.show_readings(effects["readings"])
    if as_json:
        print_json(effects)
    else:
        terminal.say(caption(effects) + "\n")
        terminal.show_table(*text_table(effects))
        terminal.say("\n".join(["", *legend(effects)]))
    terminal.warn(effects["warnings"])
    terminal.note(effects.get("notes", []))
    figure = folder / "explanation.png"
    terminal.tell(f"Figure: {figure} (and .pdf)" if figure.exists() else f"Results: {folder}")


def calibrate(
    log: Annotated[str, typer.Argument(help="A table with each task's time, end and workload.")],
    sets: Annotated[
        list[str] | None,
        typer.Option(
            "--set",
            metavar="KEY=VALUE",
            help="A key of [files], arrivals.columns.NAME or arrivals.workload_scale.",
        ),
    ] = None,
    out: Out = None,
    force: Force = False,
    as_json: AsJson = False,
) -> None:
    """Fit a station to the log of a real server, and print it as a scenario's table."""
    with loading():
        from mecnet.cli import terminal
        from mecnet.experiments.calibrating import calibrate as fit_station
        from mecnet.report.calibrations import findings, text_table
        from mecnet.results.calibrations import station_toml

    folder = out or new_folder(log)
    with showing_progress():
        fit = fit_station(log, sets, out=folder, force=force).summary
    terminal.show_readings(fit["readings"])
    if as_json:
        print_json(fit)
    else:
        terminal.show_table(*text_table(fit))
        terminal.say("\n".join(["", *findings(fit), "", station_toml(fit)]))
    terminal.warn(fit["warnings"])
    terminal.tell(f"Figure: {folder / 'calibration.png'} (and .pdf)")
