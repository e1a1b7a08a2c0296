"""Whether a stream reached a steady state: by theory where there is some, and from the run itself."""

import math
from collections.abc import Mapping

import numpy as np

from mecnet.analysis.judge.overloads import lasting_load
from mecnet.analysis.measure import resources as r
from mecnet.analysis.measure.measurements import Measurements
from mecnet.analysis.measure.tails import tail_share
from mecnet.analysis.predict.predicted import Predictions
from mecnet.arrays import Floats
from mecnet.digits import rounded
from mecnet.game.theory.claims import Label, approximation
from mecnet.model.setup import Setup
from mecnet.scenario.distributions import variance
from mecnet.scenario.model import Scenario

_NEGLIGIBLE = 0.005
_NOTABLE_TAIL = 0.02
# The limit on `Loads.unsettled_on_devices`, the estimated relative bias of delays on devices because their
# queues start empty. The estimate is about four times the true bias, so this allows a bias of about 1%.
_NOTABLE_LACK = 0.05


def in_doubt(labels: Mapping[str, Label], reason: str | None) -> dict[str, Label]:
    """Returns the labels that say how accurate each prediction is, with "exact" and "bound" changed to
    "approximation" if the run had no steady state. `reason` says why it had none, and is None if it had one.
    """
    return {
        name: approximation(reason) if reason and label["status"] in ("exact", "bound") else label
        for name, label in labels.items()
    }


def _relaxation_time(setup: Setup, predictions: Predictions) -> Floats:
    """Returns each station's relaxation time: that of an M/G/c queue with the same load, for the slowest
    program that is offloaded."""
    scenario = setup.scenario
    workloads, used = scenario.catalogue.workloads, predictions.served.sum(axis=0)
    residual = [
        (w.mean + variance(w) / w.mean) / 2 if w.mean and on else 0
        for w, on in zip(workloads, used, strict=True)
    ]
    service = ((predictions.served > 0) * residual).max(axis=1) / scenario.layout.cpu
    load = lasting_load(setup, predictions) * setup.model.arrivals.poisson
    slack = 1 - np.sqrt(np.clip(load, 0, 1 - 1e-9))
    # A CPU with a gradual speed-up curve has a relaxation time of about (service time)/(1 - ρ)². The formula
    # below gives that for four cores, so such a CPU counts as at most four.
    cores = scenario.layout.speedups.each(lambda speedup: speedup.cores or min(speedup.capacity, 4))
    times: Floats = service * np.maximum(1 / (cores * slack**2), 1)
    return times


def time_to_settle(measured: Measurements, predictions: Predictions, start: float, end: float) -> float:
    """Returns the relaxation time of the slowest queue, in seconds, under the load between `start` and `end`.

    The queues on devices are included only if the scenario has events. Without events,
    `Loads.unsettled_on_devices` covers those queues, by how much their empty start biases the mean delay.
    """
    model, longest = measured.setup.model, float(_relaxation_time(measured.setup, predictions).max())
    kinds = (r.UPLINK, r.DOWNLINK, r.IN_CLOUD, r.LINK, *(r.ON_DEVICES if model.events else ()))
    return max(longest, measured.tally.loads.time_to_settle(kinds, start, end) * model.arrivals.poisson)


def _cycle(scenario: Scenario, predictions: Predictions, devices: int) -> float:
    """Returns the mean seconds between two consecutive tasks of one device in a closed stream."""
    return scenario.duration * devices / float(predictions.tasks.sum())


def slow_tail(
    measured: Measurements, predictions: Predictions, devices: int, since: float, until: float
) -> str | None:
    """Checks whether a period comes too early in a run for a heavy-tailed quantity to be in its steady state.
    A run of t seconds cannot yet hold a task or a think time longer than t, which biases the load.

    Returns the quantity at fault, "think times", "tasks" (their delays) or "workloads", or None if the bias
    is negligible. The period lasts from `since` to `until`, in seconds after its demand began.
    """
    scenario, times = measured.setup.scenario, since + (until - since) * (np.arange(8) + 0.5) / 8
    if think := measured.setup.model.arrivals.think_time:
        if not predictions.tasks.sum():
            return None
        # No think time or task can yet have lasted longer than the run, so too many devices are active.
        away = {
            "think times": tail_share(think, times) * think.mean,
            "tasks": measured.tally.histograms.mean_excess(times),
        }
        notable = sum(away.values()) > _NOTABLE_TAIL * _cycle(scenario, predictions, devices)
        return max(away, key=away.__getitem__) if notable else None
    # The CPU cannot yet hold a task that is older than the run, so other tasks meet too little competition.
    load = np.minimum(lasting_load(measured.setup, predictions), 0.99)
    worst = int(load.argmax())
    served = times * scenario.layout.cpu[worst] * (1 - load[worst])
    work = predictions.served[worst] * predictions.workload[worst]
    shares = {w: tail_share(w, served) for w in set(scenario.catalogue.workloads)}
    beyond = np.nansum(work * [shares[w] for w in scenario.catalogue.workloads]) / (np.nansum(work) or 1)
    return "workloads" if beyond * load[worst] / (1 - load[worst]) > _NOTABLE_TAIL else None


def _by_theory(measured: Measurements, predictions: Predictions) -> str | None:
    """Says why theory expects the empty start to bias the means even after the warm-up, or returns None."""
    scenario, tally = measured.setup.scenario, measured.tally
    warmup, span, devices = scenario.warmup, scenario.duration - scenario.warmup, scenario.layout.counts.sum()
    if think := measured.setup.model.arrivals.think_time:
        if not predictions.tasks.sum():
            return None
        cycle = _cycle(scenario, predictions, devices)
        # Devices start synchronised. With a think time of variance σ², each cycle of thinking and waiting
        # damps the synchrony by the factor exp(-2π²σ²/cycle²).
        spread = variance(think) / cycle**2
        settling = cycle * max(2, 4 / (2 * math.pi**2 * spread) if spread else 0)
    else:
        settling = time_to_settle(measured, predictions, warmup, scenario.duration)
    if warmup < settling and settling * math.exp(-warmup / settling) > _NEGLIGIBLE * span:
        needed = f"the time to settle (about {rounded(settling)} s)"
        return f"The warm-up ({rounded(warmup)} s) is shorter than {needed}"
    if what := slow_tail(measured, predictions, devices, warmup, scenario.duration):
        return f"The longest {what} need far more than the warm-up ({rounded(warmup)} s) to settle"
    if tally.loads.unsettled_on_devices > _NOTABLE_LACK:
        key = " (devices.queue)" * bool(measured.setup.model.device_queues)
        return f"The busiest devices' queues{key} do not settle in the warm-up ({rounded(warmup)} s)"
    return None


def _by_the_run(measured: Measurements) -> str | None:
    scenario, tally = measured.setup.scenario, measured.tally
    start, end, negligible = tally.edge_effects()
    if start > negligible:
        return (
            f"Offloaded tasks take longer than the warm-up ({rounded(scenario.warmup)} s) to upload and run, "
            "which leaves the station no time to settle"
        )
    # Periodic arrivals make any two short intervals differ, so the test of drift needs many periods.
    ticks = (scenario.duration - scenario.warmup) / (measured.setup.model.arrivals.period or 1e-300)
    if ticks > 200 and (drift := tally.series.drift()):
        size = f"by {abs(drift.change):.0%} " if math.isfinite(drift.change) else ""
        return (
            f"The run did not settle in the warm-up: {drift.what} {'rose' if drift.change > 0 else 'fell'} "
            f"{size}from the first half after it to the second"
        )
    if end > negligible and not tally.by_ends:
        return "The run is too short to settle: its last tasks, which meet no later arrivals, weigh on it"
    return None


def why_unsettled(measured: Measurements, predictions: Predictions) -> str | None:
    """Returns the reason why a stream had not reached a steady state, as the start of a sentence, or None.

    It is None under a trace, events or a controller, which change a stream on purpose. The phases between
    events are judged separately.
    """
    model = measured.setup.model
    if model.arrivals.rounds or model.arrivals.traced or model.events or model.control:
        return None
    return _by_theory(measured, predictions) or _by_the_run(measured)
