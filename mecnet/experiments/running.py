"""Carries out one run, from a scenario to its result."""

import math
import os
from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import dataclass, field, replace
from numbers import Real
from pathlib import Path
from tempfile import TemporaryDirectory

from mecnet.analysis.judge.cautions import worse_off
from mecnet.analysis.measure.means import Means
from mecnet.analysis.measure.measurements import Measurements
from mecnet.errors import InputError, writing_to
from mecnet.experiments.beliefs import compare_beliefs
from mecnet.experiments.emulating import Emulator, Watch, choose_engine
from mecnet.experiments.overriding import overridden_by
from mecnet.experiments.recipes import shipped
from mecnet.experiments.result import Copies, Result
from mecnet.experiments.spreading import Spread, Workers, open_workers, why_one_core
from mecnet.model.hooks import OwnCode, check_hooks
from mecnet.model.setup import Setup
from mecnet.model.views import Controller, Policy
from mecnet.opening.stations import make_setup
from mecnet.progress import stage
from mecnet.results.details import make_details
from mecnet.results.devices import AllLocal, all_local
from mecnet.results.folders import staged
from mecnet.results.shapes import Summary
from mecnet.results.summary import remark, summarise
from mecnet.results.writing import write_details, write_run
from mecnet.scenario import limits
from mecnet.scenario.key_checks import check_signalling
from mecnet.scenario.loading import ScenarioSource, load, naming
from mecnet.scenario.model import Scenario
from mecnet.threads import one_thread


@dataclass(frozen=True)
class Job:
    """Everything that determines a run's result. The scenario holds its input files' contents, so the job can
    run on any machine. `code` has the user's policy, controller and protocol, and `speed` is the number of
    emulated seconds per real second, or None if the run is not paced."""

    scenario: Scenario
    engine: str
    code: OwnCode = field(default_factory=dict)
    speed: float | None = None

    @property
    def why_one_core(self) -> str | None:
        return why_one_core(self.scenario, self.engine, bool(self.code))

    @stage("Planning")
    def set_up(self) -> Setup:
        """Solves the stations' games, and returns the plans together with any user's policy, controller or
        protocol."""
        return replace(make_setup(self.scenario), **self.code)


def _positive(value: object) -> bool:
    return isinstance(value, Real) and 0 < float(value) < math.inf


def make_job(
    scenario: Scenario,
    engine: str | None,
    default_engine: str,
    policy: Policy | None = None,
    controller: Controller | None = None,
    protocol: object | None = None,
    speed: float | None = None,
    baseline: bool = False,
) -> Job:
    """Checks the engine, the user's code and the real-time `speed` against the scenario, and returns them as
    a job.

    `baseline` marks a run without a protocol that a sweep or a comparison compares with a user's protocol.
    """
    if speed is not None and not _positive(speed):
        raise InputError(f"--realtime: the speed must be a number above 0, not {speed}")
    protocol = shipped(protocol) if isinstance(protocol, str) else protocol
    given = {"policy": policy, "controller": controller, "protocol": protocol}
    check_hooks(code := {role: one for role, one in given.items() if one is not None})
    with naming(scenario.document.label):
        check_signalling(scenario.settings, protocol, baseline=baseline)
    if controller is not None:
        if scenario.process == "rounds":
            raise InputError("controller: needs a stream, since rounds share no clock; set arrivals.process")
        if not _positive(getattr(controller, "period", None)):
            raise InputError("controller: needs an attribute 'period', the seconds between reviews, above 0")
        limits.check("controller.period", scenario.duration / controller.period, limits.REVIEWS, "periods")
    scenario = overridden_by(scenario, code)
    if code and scenario.settings.run.compare != "none":
        raise InputError(f"run.compare: compares beliefs, so it cannot run with your own {' or '.join(code)}")
    chosen = choose_engine(
        scenario, engine, default_engine, "policy" in code, speed is not None, "protocol" in code
    )
    return Job(scenario, chosen, code, speed)


@one_thread()
def perform(
    job: Job,
    folder: Path | None = None,
    watch: Watch | None = None,
    workers: Workers | None = None,
    copies: Copies | None = None,
) -> tuple[Summary, Measurements]:
    """Solves and emulates a job, and returns its summary and measurements.

    Task records are written to `folder` if one is given. A real-time run calls `watch` with the time and the
    stations as it goes. Any `workers` share the replications or rounds. `copies` receives the copies of the
    user's policy, controller or protocol that ran.
    """
    scenario, protocol = job.scenario, job.scenario.settings.protocol
    setup = job.set_up()
    emulator = Emulator(setup, job.engine, speed=job.speed, watch=watch, copies=copies or Copies())
    with ExitStack() as stack:
        if folder is not None and (scenario.run.record or (protocol and protocol.log)):
            from mecnet.results.tables import Recorder

            emulator.recorder = stack.enter_context(closing(Recorder(setup, folder)))
        measured = Spread(emulator, workers).run() if workers and not job.why_one_core else emulator.run()
    summary = summarise(measured, job.engine)
    remark(summary, emulator.warnings)
    summary["comparison"] = compare_beliefs(setup)
    if job.speed:
        summary["realtime"] = {"speed": job.speed, "max_lag": emulator.lag}
    return summary, measured


def _all_local_run(measured: Measurements, summary: Summary) -> AllLocal:
    """Measures what a closed stream's tasks would cost if none were offloaded, by running it again under the
    policy `never`. A second run is needed because tasks then arise at other times."""
    setup, settings = measured.setup, measured.setup.scenario.settings
    changes = {
        "game": settings.game.model_copy(update={"policy": "never"}),
        "run": settings.run.model_copy(update={"precision": None, "replications": measured.replications}),
        "controller": None,
        "protocol": None if setup.model.protocol else settings.protocol,
    }
    scenario = replace(setup.scenario, settings=settings.model_copy(update=changes))
    never = Setup(scenario, setup.markets, setup.plans, routing=setup.routing)
    local = Emulator(never, summary["engine"]).run()
    return all_local(measured, summary["devices"]["cost"], local, Means(never))


def run_job(
    job: Job,
    out: Path | None,
    force: bool,
    watch: Watch | None = None,
    *,
    jobs: int | None = None,
    scheduler: str | None = None,
    announce: Callable[[Summary], None] = lambda _: None,
    pdf: bool = False,
) -> Result:
    """Runs a job, and stores its result in `out` or else in a temporary folder. With `out`, `announce` is
    called with the summary before the figures are drawn."""
    if job.speed and (jobs not in (None, 1) or scheduler is not None):
        raise InputError("--realtime: follows one clock, so it cannot be used with --jobs or --scheduler")

    copies = Copies()

    def fill(folder: Path) -> tuple[Summary, Callable[[], None]]:
        """Runs the job and writes its result to `folder`. Returns the summary, and a function that computes
        and writes the further data that only the figures need."""
        with open_workers(jobs, scheduler, folder) as workers:
            summary, measured = perform(job, folder, watch, workers, copies)
        if measured.setup.model.arrivals.closed and summary["devices"]["saving"] is None:
            summary["devices"] = {**summary["devices"], **_all_local_run(measured, summary)}
            remark(summary, worse_off(measured.setup.model, summary))
        with stage("Storing"):
            write_run(folder, measured.setup, summary)

        def complete() -> None:
            with stage("Preparing the figures"), writing_to(folder):
                write_details(folder, make_details(measured))

        return summary, complete

    if out is None:
        scratch = TemporaryDirectory(prefix="mecnet-")
        with writing_to(scratch.name):
            summary, complete = fill(Path(scratch.name))
        # Predicting a stream's course over time is slow, and many results are never drawn, so the figures'
        # data are computed only on demand. That keeps the scenario in memory, so it is not done for a trace,
        # which is too large.
        if job.scenario.process in ("poisson", "closed"):
            return Result(summary, scratch, copies, complete)
        complete()
        return Result(summary, scratch, copies)
    with staged(out, force=force) as staging:
        summary, complete = fill(staging)
        announce(summary)
        complete()
        from mecnet.report.pages import draw_run

        draw_run(staging, staging, summary, pdf=pdf)
    return Result(summary, out.resolve(), copies)


def run(
    scenario: ScenarioSource,
    *,
    engine: str | None = None,
    policy: Policy | None = None,
    controller: Controller | None = None,
    protocol: object | None = None,
    realtime: float | None = None,
    out: str | os.PathLike[str] | None = None,
    force: bool = False,
    jobs: int | None = None,
    scheduler: str | None = None,
) -> Result:
    """Solves the game and emulates it.

    Args:
        scenario: Anything that `load` takes.
        engine: "simpy" (the default) or "fast".
        policy, controller, protocol: Your own, in place of the scenario's behaviour. They run in 10
            independent replications, unless the scenario sets `run.replications`. A protocol may also be
            the name of a shipped one.
        realtime: Paces the run, at that many emulated seconds per real second.
        out: A folder to write the result straight to, as `Result.save` would.
        force: Replaces an earlier result there.
        jobs: Local processes to share the replications or rounds. The result is the same as with one.
        scheduler: The address of a Dask scheduler, whose cluster shares them instead.

    >>> import mecnet
    >>> result = mecnet.run(mecnet.load("paper", {"arrivals.rounds": 5}))
    >>> result.tasks.status.value_counts().idxmax()
    'local'
    """
    job = make_job(load(scenario), engine, "simpy", policy, controller, protocol, realtime)
    return run_job(job, None if out is None else Path(out), force, jobs=jobs, scheduler=scheduler)
