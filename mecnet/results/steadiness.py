"""Whether a stream reached a steady state: by theory where there is some, and from the run itself."""

import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from mecnet.arrays import Bools, Floats
from mecnet.game.claims import Label, approximation
from mecnet.game.numeric import ratio
from mecnet.results.predicted import Predictions
from mecnet.results.predictions_links import Transfers
from mecnet.results.predictions_network import expected_flows
from mecnet.results.tails import tail_share
from mecnet.scenario.destinations import destinations_of
from mecnet.scenario.distributions import variance
from mecnet.scenario.limits import some
from mecnet.scenario.model import Scenario
from mecnet.statistics.measurements import Measurements

_NEGLIGIBLE = 0.005
_FULL = 0.99
_NOTABLE_TAIL = 0.02
_MEND = "raise arrivals.warmup and duration"


class Unsteadiness(NamedTuple):
    """The warnings that are due, and in short why steady-state formulas do not describe the run."""

    warnings: list[str]
    reason: str | None


def sheds_load(scenario: Scenario, served: Floats) -> Bools:
    """By station, whether a limit or deadlines keep its queue bounded at any load."""
    protocol = scenario.settings.protocol
    bounded: Bools = ((served == 0) | scenario.catalogue.drop).all(axis=1)
    return bounded | (protocol is not None and protocol.admission is not None)


def overloaded(scenario: Scenario, predictions: Predictions) -> Bools:
    """The stations whose queues theory expects to grow without end."""
    over: Bools = (predictions.load >= 1) & ~sheds_load(scenario, predictions.served)
    return over & (scenario.process != "closed")


def in_doubt(labels: Mapping[str, Label], reason: str | None) -> dict[str, Label]:
    """Claims about a steady state, as they stand for a run that was not in it for this reason."""
    return {
        name: approximation(reason) if reason and label["status"] in ("exact", "bound") else label
        for name, label in labels.items()
    }


def relaxation_time(scenario: Scenario, predictions: Predictions) -> Floats:
    """By station, that of an M/G/c queue with the same load, for the slowest program that is offloaded."""
    workloads, used = scenario.catalogue.workloads, predictions.served.sum(axis=0)
    residual = [
        (w.mean + variance(w) / w.mean) / 2 if w.mean and on else 0
        for w, on in zip(workloads, used, strict=True)
    ]
    service = ((predictions.served > 0) * residual).max(axis=1) / scenario.layout.cpu
    queues = (scenario.process == "poisson") & ~sheds_load(scenario, predictions.served)
    slack = 1 - np.sqrt(np.clip(np.nan_to_num(predictions.load) * queues, 0, 1 - 1e-9))
    times: Floats = service * np.maximum(1 / (scenario.layout.cores * slack**2), 1)
    return times


def _settling_elsewhere(measured: Measurements, predictions: Predictions) -> float:
    """The longest such time among the shared uplinks, the backhaul's links and a cloud's limited cores."""
    scenario, cloud = measured.setup.scenario, measured.setup.scenario.settings.cloud
    if scenario.process != "poisson" or sheds_load(scenario, predictions.sent).all():
        return 0.0
    queues: list[tuple[Floats, Floats]] = []  # The time of one job with all the capacity, and the load.
    if (uplink := predictions.stages.get("uplink_delay")) is not None:
        queues.append(
            (np.nan_to_num(uplink).max(axis=1) * (1 - predictions.band_load), predictions.band_load)
        )
    if flows := expected_flows(measured):
        routes, catalogue = destinations_of(scenario), scenario.catalogue
        bits = max(size.mean for size in (*catalogue.inputs, *catalogue.outputs))
        queues.append((bits / routes.capacity, Transfers(scenario, flows).load))
        if cloud and cloud.cores:
            tasks, cycles = (own[routes.first[1:] - 1].sum(axis=0) for own in (flows.tasks, flows.cycles))
            work = cycles / (cloud.cpu * cloud.cores)
            queues.append((ratio(work, tasks, 0.0), np.full(work.size, work.sum() / scenario.duration)))
    times = [
        job[fits] / (1 - np.sqrt(load[fits])) ** 2
        for job, load in queues
        for fits in [(load > 0) & (load < 1)]
    ]
    return float(max((own.max(initial=0.0) for own in times), default=0.0))


def _radio_overloads(measured: Measurements) -> Iterator[str]:
    tally, settings = measured.tally, measured.setup.scenario.settings
    names, (over, peak) = np.array(measured.setup.scenario.layout.names), tally.loads.uplinks.overloaded()
    if over.any() and settings.radio:
        what, key = "channels", "channels"
        if settings.radio.sharing == "time":
            what, key = "band", "bandwidth" if settings.radio.bandwidth else "rate"
        yield (
            f"Overload of the {what} at {some(names[over].tolist())}: the load is {peak:.3g}, so uploads "
            f"take ever longer as the run goes on; raise radio.{key}."
        )
    # Where a band's capacity depends on the crowd or on interference, only its use can tell.
    for link in ("downlink",) if over.any() else ("uplink", "downlink"):
        uses = [tally.sample(tally.station(station), f"{link}_use") for station in range(tally.stations)]
        if full := [name for name, use in zip(names.tolist(), uses, strict=True) if use and use.mean > _FULL]:
            yield f"Overload is likely on the {link} at {some(full)}: its band is almost never idle."


def _network_overloads(measured: Measurements) -> Iterator[str]:
    if not (traffic := measured.tally.traffic):
        return
    (links, cloud), names = traffic.overloaded, destinations_of(measured.setup.scenario).link_names
    if links.size:
        yield (
            f"Overload of the links {some([names[link] for link in links])}: the load is "
            f"{traffic.link_use.max():.3g}, so transfers take ever longer as the run goes on."
        )
    if cloud:
        yield (
            f"Overload of the cloud: the load is {traffic.cloud_load:.3g}, so its delays grow with the "
            "duration; raise cloud.cores."
        )


def _overloads(measured: Measurements, predictions: Predictions) -> Iterator[str]:
    scenario, loads = measured.setup.scenario, measured.tally.loads
    names = np.array(scenario.layout.names)
    if not measured.tally.phases and (over := overloaded(scenario, predictions)).any():
        yield (
            f"Overload at {some(names[over].tolist())}: the predicted load is "
            f"{predictions.load[over].max():.3g}, so there is no steady state and no queueing prediction, "
            "and delays grow with the duration."
        )
    elif (found := loads.cpus.overloaded())[0].any():
        yield (
            f"Overload at {some(names[found[0]].tolist())}: a replication's load reached {found[1]:.3g}, "
            "so its delays grow with the duration."
        )
    yield from _radio_overloads(measured)
    yield from _network_overloads(measured)
    for part, load in zip(("CPU", "transmitter"), loads.devices, strict=True):
        over, peak = load.overloaded()
        if over.any():
            yield (
                f"Overload of the {part} of {over.sum():,} of {len(over):,} devices: a load reached "
                f"{peak:.3g}, so their queues (devices.queue) and delays grow with the duration."
            )


def _by_theory(measured: Measurements, predictions: Predictions) -> str | None:
    """What remembers the start for longer than the warm-up lasts, if the window is too short to hide it."""
    scenario = measured.setup.scenario
    warmup, span = scenario.warmup, scenario.duration - scenario.warmup
    times = warmup + span * (np.arange(8) + 0.5) / 8
    if think := scenario.settings.arrivals.think_time:
        if not predictions.tasks.sum():
            return None
        cycle = scenario.duration * float(scenario.layout.counts.sum() / predictions.tasks.sum())
        # Devices start in step, and a spread σ² a cycle damps that by exp(-2π²σ²/cycle²) each time round.
        spread = variance(think) / cycle**2
        settling = cycle * max(2, 4 / (2 * math.pi**2 * spread) if spread else 0)
        # No device can yet be in a pause longer than the run so far, so too many are active.
        tail, what = tail_share(think, times) * think.mean / cycle, "think times"
    else:
        settling = float(relaxation_time(scenario, predictions).max())
        settling = max(settling, _settling_elsewhere(measured, predictions))
        # Nor can the CPU yet hold a task that has taken longer, so the others meet too few.
        queues = ~sheds_load(scenario, predictions.served)
        load = np.minimum(np.nan_to_num(predictions.load) * queues, 0.99)
        worst = int(load.argmax())
        served = times * scenario.layout.cpu[worst] * (1 - load[worst])
        work = predictions.served[worst] * predictions.workload[worst]
        shares = {w: tail_share(w, served) for w in set(scenario.catalogue.workloads)}
        beyond = np.nansum(work * [shares[w] for w in scenario.catalogue.workloads]) / (np.nansum(work) or 1)
        tail, what = float(beyond * load[worst] / (1 - load[worst])), "workloads"
    if warmup < settling and settling * math.exp(-warmup / settling) > _NEGLIGIBLE * span:
        return f"The warm-up ({warmup:.3g} s) is shorter than the time to settle (about {settling:.3g} s)"
    if tail > _NOTABLE_TAIL:
        return f"The longest {what} need far more than the warm-up ({warmup:.3g} s) to settle"
    return None


def _by_the_run(measured: Measurements) -> str | None:
    scenario, tally = measured.setup.scenario, measured.tally
    start, end, negligible = tally.edge_effects()
    if start > negligible:
        return (
            f"Offloaded tasks take longer than the warm-up ({scenario.warmup:.3g} s) to upload and run, "
            "which leaves the station no time to settle"
        )
    # Tasks that come on a clock differ between any two short stretches.
    ticks = (scenario.duration - scenario.warmup) / (scenario.settings.arrivals.period or 1e-300)
    if ticks > 200 and (drift := tally.series.drift()):
        size = f"by {abs(drift.change):.0%} " if math.isfinite(drift.change) else ""
        return (
            f"The run did not settle in the warm-up: {drift.what} {'rose' if drift.change > 0 else 'fell'} "
            f"{size}from the first half after it to the second"
        )
    if end > negligible and not tally.by_ends:
        return "The run is too short to settle: its last tasks, which meet no later arrivals, weigh on it"
    return None


def unsteadiness(measured: Measurements, predictions: Predictions) -> Unsteadiness:
    """A trace, events and controllers change a stream on purpose, so only their overload is looked for."""
    scenario = measured.setup.scenario
    if scenario.process == "rounds":
        return Unsteadiness([], None)
    if scenario.process != "closed" and (overloads := list(_overloads(measured, predictions))):
        return Unsteadiness(overloads, "a queue is overloaded, so the run has no steady state")
    if scenario.trace or scenario.changes or measured.setup.controlled:
        return Unsteadiness([], None)
    if found := _by_theory(measured, predictions) or _by_the_run(measured):
        warning = f"{found}, so means may be far from the steady state's; {_MEND}."
        return Unsteadiness([warning], "the run had not settled into the steady state")
    return Unsteadiness([], None)
