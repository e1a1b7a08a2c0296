"""`mecnet serve`: listens until it is told to stop, then saves what happened."""

import asyncio
import errno
import gc
import logging
import os
import signal
import sys
import time
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, closing, suppress
from dataclasses import replace
from ipaddress import ip_address
from pathlib import Path

from aiohttp import web
from aiohttp.http import HttpProcessingError

from mecnet.analysis.measure.measurements import Measurements
from mecnet.errors import InputError
from mecnet.live.archive import Archive
from mecnet.live.routes import make_app
from mecnet.live.station import RETRY, LiveStation
from mecnet.model.model import Model
from mecnet.model.setup import Setup
from mecnet.opening.stations import make_setup
from mecnet.progress import stage
from mecnet.results.details import make_details
from mecnet.results.folders import claimed, staged_in
from mecnet.results.plans import describe_plans
from mecnet.results.shapes import Summary
from mecnet.results.summary import summarise
from mecnet.results.tables import Recorder
from mecnet.results.writing import write_details, write_run
from mecnet.scenario.key_checks import check_signalling
from mecnet.scenario.loading import naming
from mecnet.scenario.model import Scenario
from mecnet.scenario.schema import ArrivalsTable
from mecnet.signals import stop_signals

_LOG = logging.getLogger(__name__)
# A client that sends malformed HTTP gets status 400. That is no fault of the server, so it is not logged.
_LOG.addFilter(lambda record: not (record.exc_info and isinstance(record.exc_info[1], HttpProcessingError)))
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def exposure(addresses: Sequence[str]) -> list[str]:
    """Returns a warning if any of these listening addresses can be reached from other machines, or else
    []."""
    if public := [address for address in addresses if not ip_address(address).is_loopback]:
        return [f"Listening on {public[0]} with no authentication: anyone who can reach it can use it."]
    return []


async def _listen(
    setup: Setup, archive: Archive, host: str, port: int, max_in_flight: int,
    ready: Callable[[str, list[str]], None],
) -> tuple[LiveStation, int]:  # fmt: skip
    live, loop, stop = LiveStation(setup, archive), asyncio.get_running_loop(), asyncio.Event()
    runner = web.AppRunner(
        make_app(live, max_in_flight), logger=_LOG, access_log=None, shutdown_timeout=1, auto_decompress=False
    )
    await runner.setup()

    def ask_to_stop(*_: object) -> None:
        # This signal handler stays installed while the records are saved, so a second Ctrl-C does not lose
        # them.
        if not loop.is_closed():
            loop.call_soon_threadsafe(stop.set)

    try:
        try:
            await web.TCPSite(runner, host, port, backlog=1024).start()
        except (OSError, UnicodeError) as error:
            raise InputError(f"cannot listen on --host {host} --port {port}: {error}") from None
        for number in (signal.SIGINT, *stop_signals()):
            signal.signal(number, ask_to_stop)
        address, bound = runner.addresses[0][:2]
        url = f"http://[{address}]:{bound}" if ":" in address else f"http://{address}:{bound}"
        ready(url, exposure([listened[0] for listened in runner.addresses]))
        await stop.wait()
        return live, live.stop()
    finally:
        await runner.cleanup()


def _save(setup: Setup, live: LiveStation, cut: int, folder: Path) -> Summary:
    """Writes the server's result to `folder`, as for a run of a trace, and returns its summary. There are no
    predictions, since real clients do not follow the game's model of devices. `cut` is the number of tasks
    that were in progress when the server stopped."""
    from mecnet.report.pages import draw_run

    scenario, journal = (
        setup.scenario,
        replace(live.world.journal, messages=list(live.world.journal.messages)),
    )
    settings = scenario.settings.model_copy(update={"arrivals": ArrivalsTable(process="trace")})
    happened = replace(scenario, settings=settings, duration=max(live.world.clock.now, 1e-3), warmup=0.0)
    measured = Measurements(replace(setup, scenario=happened))
    with closing(Recorder(setup, folder)) as recorder:
        for records in live.archive.records():
            measured.add(records, journal)
            recorder.add(records, journal, 0)
            journal.messages.clear()
    measured.end_replication(journal)
    summary = summarise(measured, "simpy", predicted=False)
    summary["process"], summary["realtime"] = "live", {"speed": 1.0, "max_lag": live.lag}
    if cut:
        summary["notes"].append(
            f"{cut:,} tasks were in progress when the server stopped, and count as fallbacks."
        )
    write_run(folder, setup, summary)
    write_details(folder, make_details(measured, predicted=False))
    draw_run(folder, folder)
    return summary


def _warn(message: str) -> None:
    with suppress(OSError):  # Standard error may go to the disk that is full.
        print(message, file=sys.stderr, flush=True)


def _save_patiently(setup: Setup, live: LiveStation, cut: int, out: Path) -> Summary:
    """Saves the result. While the disk is full, it retries until it succeeds or is interrupted."""
    pause = RETRY
    while True:
        try:
            with staged_in(out) as staging:
                return _save(setup, live, cut, staging)
        except OSError as error:
            if error.errno not in _NO_ROOM:
                raise
            reason = os.strerror(error.errno)
        with suppress(OSError):
            live.archive.flush()
        if pause == RETRY:
            for number in (signal.SIGINT, *stop_signals()):
                signal.signal(number, signal.default_int_handler)
            _warn(f"Cannot save yet ({reason}). Make room, and it will be saved; Ctrl-C gives up.")
        time.sleep(pause := min(2 * pause, 4.0))


def serve(
    scenario: Scenario, host: str, port: int, max_in_flight: int, out: Path, force: bool,
    ready: Callable[[str, list[str]], None], busy: Callable[[], AbstractContextManager[None]],
) -> Summary:  # fmt: skip
    """Serves a scenario over HTTP until it is told to stop, then saves the result in `out` and returns its
    summary.

    `ready` is called with the URL and any warnings once the server listens. `busy()` is a context that is
    open during planning and saving. If saving fails, the records that reached the disk stay in `out`.
    """
    if Model(scenario).cpu.scheduler.static:
        raise InputError(
            f"{scenario.document.label}: station.sharing: 'static' needs rounds, and a server has none"
        )
    with naming(scenario.document.label):
        check_signalling(scenario.settings, None)
    with claimed(out, force=force):
        with busy(), stage("Planning"):
            setup = make_setup(scenario)
        warnings, archive, summary = describe_plans(setup)["warnings"], Archive(scenario, out), None

        def announce(url: str, more: list[str]) -> None:
            ready(url, warnings + more)

        try:
            # A full collection over everything imported would stall requests for tens of milliseconds.
            gc.freeze()
            live, cut = asyncio.run(_listen(setup, archive, host, port, max_in_flight, announce))
            with busy(), stage("Saving"):
                summary = _save_patiently(setup, live, cut, out)
        finally:
            archive.close(keep=summary is None)
            if summary is None and archive.written:
                _warn(
                    f"The result was not saved. {archive.written:,} tasks are in {archive.path}; "
                    "read them with pyarrow.ipc.open_stream(path).read_pandas()."
                )
    return summary
