"""`summary.json`: what was measured, beside what was predicted."""

import math
import platform
from collections.abc import Sequence
from functools import cache
from importlib.metadata import version

import numpy as np

from mecnet.analysis.judge.cautions import worse_off
from mecnet.analysis.judge.judgement import judge_run
from mecnet.analysis.judge.steadiness import in_doubt
from mecnet.analysis.judge.verdict import beside
from mecnet.analysis.measure.estimates import interval, number
from mecnet.analysis.measure.means import Means
from mecnet.analysis.measure.measurements import Measurements
from mecnet.analysis.measure.resources import STATION, UPLINK
from mecnet.analysis.predict.predicted import Predictions
from mecnet.engines.losses import COUNTS
from mecnet.notes import notes_in, warnings_in
from mecnet.progress import stage, tracked
from mecnet.results.devices import describe_devices
from mecnet.results.headlines import what_devices_got
from mecnet.results.network import describe_network, handovers
from mecnet.results.phases import describe_phase
from mecnet.results.places import describe_place
from mecnet.results.plans import describe_plans
from mecnet.results.programs import ProgramWriter
from mecnet.results.protocols import describe_messages, describe_runs
from mecnet.results.radio import describe_uploads
from mecnet.results.shapes import Offloaders, StationResult, Summary
from mecnet.results.writing import input_hashes
from mecnet.version import FORMAT, __version__


@cache
def versions() -> dict[str, str]:
    libraries = {name: version(name) for name in ("numpy", "scipy", "simpy", "numba")}
    return {"mecnet": __version__, "python": platform.python_version(), **libraries}


def _offloaders(measured: Measurements, predictions: Predictions) -> Offloaders | None:
    """Returns the distribution of the number of offloading devices, over rounds and stations, beside the
    binomial that independent decisions would give."""
    from scipy.special import gammaln, xlog1py, xlogy

    counts = measured.tally.sums.offloaders
    if not counts.any() or predictions.flows.missing or measured.setup.model.forwards or measured.tally.runs:
        return None
    m, binomial = np.arange(len(counts)), np.zeros(len(counts))
    games = [
        (market, s)
        for market, s in zip(measured.setup.markets, predictions.offload, strict=True)
        if market.devices
    ]
    for market, offload in games:
        n, p = market.devices, min(float(market.popularity @ offload), 1.0)
        k = m[: n + 1]
        ways = gammaln(n + 1) - gammaln(k + 1) - gammaln(n - k + 1)
        binomial[: n + 1] += np.exp(ways + xlogy(k, p) + xlog1py(n - k, -p)) / len(games)
    seen = counts / counts.sum()
    first, last = np.flatnonzero((seen > 0) | (binomial > binomial.max() * 1e-4))[[0, -1]].tolist()
    offloaded = measured.tally.sample(measured.tally.whole, "offload_probability")
    if offloaded:
        each = len(measured.setup.scenario.layout.home) / len(games)
        offloaded = offloaded._replace(
            mean=each * offloaded.mean, error=offloaded.error and each * offloaded.error
        )
    return {
        "mean": interval(offloaded),
        "std": math.sqrt(seen @ (m - seen @ m) ** 2),
        "binomial_mean": float(binomial @ m),
        "binomial_std": math.sqrt(binomial @ (m - binomial @ m) ** 2),
        "first": first,
        "measured": seen[first : last + 1].tolist(),
        "binomial": binomial[first : last + 1].tolist(),
    }


def remark(summary: Summary, remarks: Sequence[str]) -> None:
    """Adds warnings and notes to a summary."""
    summary["warnings"] += warnings_in(remarks)
    summary["notes"] += notes_in(remarks)


@stage("Summarising")
def summarise(measured: Measurements, engine: str, predicted: bool = True) -> Summary:
    """Returns a run's summary. Pass `predicted=False` if the tasks were not drawn from the scenario, as with
    the live server's clients; predictions are then null."""
    setup, scenario, tally = measured.setup, measured.setup.scenario, measured.tally
    journal, rounds, means, plan = (
        measured.journal,
        setup.model.arrivals.rounds,
        Means(setup),
        describe_plans(setup),
    )
    assert journal is not None
    judgement = judge_run(measured, means, predicted=predicted)
    predictions, profit = judgement.predictions, judgement.profit
    devices = describe_devices(measured, means)
    write = ProgramWriter(measured, predictions, means)
    of_energy = {"station_energy": judgement.energy.label} if judgement.energy else {}
    whole = describe_place(measured, judgement, write, None)
    stations: list[StationResult] = [
        {
            "name": name,
            "installation_time": journal.installed_at[station],
            "predicted_load": number(predictions.loads[STATION][station]),
            "predicted_band_load": number(predictions.loads[UPLINK][station]),
            "profit_factors": profit.factors[station],
            **describe_place(measured, judgement, write, station),
        }
        for station, name in enumerate(tracked(scenario.layout.names, "Describing stations"))
    ]
    units, acquisitions = tally.count(tally.whole, "profit"), measured.acquisitions / measured.replications
    labels = in_doubt(predictions.labels | write.labels | of_energy, judgement.unsteady)
    summary: Summary = {
        "format": FORMAT,
        "headline": judgement.headline,
        "verdicts": judgement.verdicts,
        "warnings": [],
        "notes": list(plan.get("notes", [])),
        "readings": list(scenario.readings),
        "engine": engine,
        "seed": scenario.seed,
        "process": setup.model.arrivals.process,
        "policy": setup.model.policy.name,
        "protocol_name": setup.model.protocol.name if setup.model.protocol else None,
        "rounds": units if rounds else None,
        "replications": measured.replications,
        "unit": tally.unit,
        "batches": tally.batches,
        "duration": None if rounds else scenario.duration,
        "warmup": None if rounds else scenario.warmup,
        "counted": None if rounds else "ends" if tally.by_ends else "arrivals",
        "installation_time": max(journal.installed_at),
        "plan": plan,
        "predictions": beside(labels, judgement.verdicts) if predicted else None,
        **whole,
        "profit_factors": profit.factors[None],
        "profit_labels": profit.labels,
        "revenue": tally.total(tally.whole, "profit") / units + acquisitions,
        "acquisitions": acquisitions,
        "replication_profits": None if rounds else list(tally.profits),
        "devices": devices,
        "upload_parts": describe_uploads(setup, tally),
        "offloaders": _offloaders(measured, predictions),
        "protocol": {name: measured.counts[name] for name in COUNTS} if setup.model.signalling else None,
        "runs": describe_runs(tally.runs, measured.counts["choices"]) if tally.runs else None,
        "messages": describe_messages(measured) if setup.model.protocol else None,
        "metrics": measured.metrics.summary(),
        "comparison": None,
        "realtime": None,
        "network": describe_network(measured, tally.traffic, judgement) if tally.traffic else None,
        "handovers": handovers(measured),
        "phases": [describe_phase(measured, means, phase) for phase in judgement.phases] or None,
        "stations": stations,
        "versions": dict(versions()),
        "inputs": input_hashes(scenario.sources),
    }
    model = setup.model
    remark(summary, [*plan["warnings"], *judgement.warnings, *worse_off(model, summary)])
    if not (predicted and model.game.charges) or model.policy.custom or model.protocol or model.control:
        about = judgement.headline["prediction"]
        summary["headline"] = {"prediction": about, "outcome": None, "text": what_devices_got(summary)}
    return summary
