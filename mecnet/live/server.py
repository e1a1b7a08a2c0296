"""`mecnet serve`: listens until it is told to stop, then saves what happened."""

import asyncio
import gc
import signal
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import replace
from ipaddress import ip_address
from pathlib import Path
from tempfile import TemporaryFile
from typing import IO

from aiohttp import web

from mecnet.analysis.measure.measurements import Measurements
from mecnet.errors import InputError
from mecnet.live.routes import make_app
from mecnet.live.station import LiveStation
from mecnet.model.setup import Setup
from mecnet.planning.stations import make_setup
from mecnet.results.details import make_details
from mecnet.results.folders import staged
from mecnet.results.plans import describe_plans
from mecnet.results.shapes import Summary
from mecnet.results.summary import summarise
from mecnet.results.tables import Recorder
from mecnet.results.writing import write_details, write_run
from mecnet.scenario.model import Scenario
from mecnet.scenario.schema import Arrivals
from mecnet.signals import stop_signals


def exposure(addresses: Sequence[str]) -> list[str]:
    """The warning that is due if the server can be reached from other machines."""
    if public := [address for address in addresses if not ip_address(address).is_loopback]:
        return [f"Listening on {public[0]} with no authentication: anyone who can reach it can use it."]
    return []


async def _listen(
    setup: Setup, spool: IO[bytes], host: str, port: int, max_in_flight: int,
    ready: Callable[[str, list[str]], None],
) -> tuple[LiveStation, int]:  # fmt: skip
    live, loop, stop = LiveStation(setup, spool), asyncio.get_running_loop(), asyncio.Event()
    runner = web.AppRunner(
        make_app(live, max_in_flight), access_log=None, shutdown_timeout=1, auto_decompress=False
    )
    await runner.setup()

    def ask_to_stop(*_: object) -> None:
        # It stays in place while the records are saved, so a second Ctrl-C does not lose them.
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
        ready(url, exposure([own[0] for own in runner.addresses]))
        await stop.wait()
        return live, live.stop()
    finally:
        await runner.cleanup()


def _save(setup: Setup, live: LiveStation, cut: int, folder: Path) -> Summary:
    """Summarised as a trace would be, but with no predictions: the clients are not the game's devices."""
    from mecnet.report.pages import draw_run

    scenario, journal = setup.scenario, live.world.journal
    settings = scenario.settings.model_copy(update={"arrivals": Arrivals(process="trace")})
    happened = replace(scenario, settings=settings, duration=max(live.world.clock.now, 1e-3), warmup=0.0)
    measured = Measurements(replace(setup, scenario=happened))
    with closing(Recorder(scenario, folder)) as recorder:
        for records in live.records():
            measured.add(records, journal)
            recorder.add(records, journal.messages, 0)
            journal.messages.clear()
    measured.end_replication(journal)
    summary = summarise(measured, "simpy", predicted=False)
    summary["process"], summary["realtime"] = "live", {"speed": 1.0, "max_lag": live.lag}
    if cut:
        summary["warnings"].append(
            f"{cut:,} tasks were in progress when the server stopped, and count as fallbacks."
        )
    write_run(folder, setup, summary)
    write_details(folder, make_details(measured, predicted=False))
    draw_run(folder, folder)
    return summary


def serve(
    scenario: Scenario, host: str, port: int, max_in_flight: int, out: Path, force: bool,
    ready: Callable[[str, list[str]], None],
) -> Summary:  # fmt: skip
    """`ready` is given the URL and any warnings once the server listens. Returns the summary."""
    if scenario.settings.station.sharing == "static":
        raise InputError(
            f"{scenario.document.label}: station.sharing: 'static' needs rounds, and a server has none"
        )
    with staged(out, force=force) as staging, TemporaryFile(dir=staging) as spool:
        setup = make_setup(scenario)
        warnings = describe_plans(setup)["warnings"]
        # A full collection over everything imported would stall requests for tens of milliseconds.
        gc.freeze()
        listening = _listen(
            setup, spool, host, port, max_in_flight, lambda url, more: ready(url, warnings + more)
        )
        return _save(setup, *asyncio.run(listening), staging)
