"""`summary.json`: what was measured, beside what was predicted."""

import math
import platform
from functools import cache
from importlib.metadata import version

import numpy as np

from mecnet.analysis.judge.overloads import passing_overloads
from mecnet.analysis.judge.steadiness import Unsteadiness, in_doubt, unsteadiness
from mecnet.analysis.judge.verdict import Doubt, Headline, Verdict, cases_of, headline, sequel, verdict
from mecnet.analysis.measure.estimates import interval, number
from mecnet.analysis.measure.means import Means, profit_of
from mecnet.analysis.measure.measurements import Measurements
from mecnet.analysis.predict.labels import dependence
from mecnet.analysis.predict.predicted import Predictions
from mecnet.analysis.predict.predictions import make_predictions
from mecnet.engines.losses import COUNTS
from mecnet.game.theory.formulas import FORMULAS
from mecnet.results.cautions import cautions, no_intervals
from mecnet.results.devices import describe_devices
from mecnet.results.network import describe_network, handovers, network_warnings
from mecnet.results.phases import Phases, describe_phases
from mecnet.results.places import describe_place
from mecnet.results.plans import describe_plans
from mecnet.results.programs import ProgramWriter
from mecnet.results.shapes import Offloaders, StationResult, Summary
from mecnet.scenario.writing import stored_names
from mecnet.version import FORMAT, __version__

__all__ = ["profit_of", "summarise", "versions"]


@cache
def versions() -> dict[str, str]:
    libraries = {name: version(name) for name in ("numpy", "scipy", "simpy", "numba")}
    return {"mecnet": __version__, "python": platform.python_version(), **libraries}


def _offloaders(measured: Measurements, predictions: Predictions) -> Offloaders | None:
    """The distribution of m over rounds and stations, beside the binomial of independent decisions."""
    from scipy.special import gammaln, xlog1py, xlogy

    counts = measured.tally.sums.offloaders
    if not counts.any() or measured.setup.scenario.settings.forwards:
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


def _blank(predictions: Predictions) -> None:
    arrays = (
        predictions.offload,
        predictions.end_to_end,
        predictions.load,
        predictions.band_load,
        predictions.blocking,
    )
    for values in (*arrays, *predictions.delays.values(), *predictions.stages.values()):
        values[:] = np.nan


def _judgement(
    measured: Measurements, predictions: Predictions, means: Means, phases: Phases | None, doubt: Doubt
) -> tuple[dict[str, Verdict], Headline]:
    """In rounds the headline is on expected-m, and in a stream on what devices believed."""
    scenario, lacking, note = measured.setup.scenario, no_intervals(measured), ""
    if phases is None:
        changed = "events change the settings that it is for" if scenario.changes else None
        doubt = Doubt(*(own or changed for own in doubt))
        cases = cases_of(scenario, predictions, measured.tally.sample, means, doubt)
    else:
        cases, settled = phases.cases, sum(phase["settled"] for phase in phases.results)
        if settled and not doubt.unsettled:
            count = len(phases.results)
            which = (
                f"each of the {count} phases"
                if settled == count
                else f"the {settled} of {count} phases that settled"
            )
            note = f"this is over {which}" if count > 1 else ""
    verdicts = {name: verdict(name, cases, predictions.labels[name], lacking) for name in FORMULAS}
    if scenario.process == "rounds":
        others = {
            name: own
            for name, own in verdicts.items()
            if name != "expected_m" and predictions.labels[name]["status"]
        }
        return verdicts, headline(
            "expected_m", verdicts["expected_m"], sequel(verdicts["expected_m"], others, cases)
        )
    belief = scenario.settings.game.belief
    key = next((name for name, formula in FORMULAS.items() if formula.title == belief), "believed")
    return verdicts, headline(key, verdicts.get(key) or verdict(key, cases, None, lacking), note)


def summarise(measured: Measurements, engine: str, predicted: bool = True) -> Summary:
    """Without `predicted`, the tasks were not those of the game, and predictions are left null."""
    setup, scenario, tally = measured.setup, measured.setup.scenario, measured.tally
    journal, rounds = measured.journal, scenario.process == "rounds"
    assert journal is not None
    predictions, means, plan = make_predictions(measured), Means(setup), describe_plans(setup)
    warnings, unsteady, phases = list(plan["warnings"]), Unsteadiness([], None), None
    if predicted:
        unsteady = unsteadiness(measured, predictions)
    else:
        _blank(predictions)
    outdated = "a controller changes the plan that it is for" if setup.controlled else None
    doubt = Doubt(unsteady.reason or outdated, outdated)
    if predicted:
        phases = describe_phases(measured, means, doubt)
        warnings += unsteady.warnings + (phases.warnings if phases else [])
        warnings += passing_overloads(measured, phases.overloaded if phases else [])
        warnings += cautions(measured, predictions, means, bool(unsteady.reason))
    if rounds and scenario.settings.station.sharing == "processor" and (reason := dependence(measured)):
        warnings.append(f"The split of the error into its causes is approximate, since {reason}.")
    network = describe_network(measured, tally.traffic) if tally.traffic else None
    warnings += network_warnings(measured, network) if network else []
    if network:
        network["predictions"] = in_doubt(network["predictions"], unsteady.reason)
    write = ProgramWriter(measured, predictions, means)
    claims = in_doubt(predictions.labels | predictions.side_labels | write.labels, unsteady.reason)
    verdicts, about = _judgement(measured, predictions, means, phases, doubt)
    stations: list[StationResult] = [
        {
            "name": name,
            "installation_time": journal.installed_at[station],
            "predicted_load": number(predictions.load[station]),
            "predicted_band_load": number(predictions.band_load[station]),
            **describe_place(measured, predictions, write, station),
        }
        for station, name in enumerate(scenario.layout.names)
    ]
    units, acquisitions = tally.count(tally.whole, "profit"), measured.acquisitions / measured.replications
    return {
        "format": FORMAT,
        "headline": about,
        "verdict": verdicts["expected_m"].copy(),
        "verdicts": verdicts,
        "warnings": warnings,
        "engine": engine,
        "seed": scenario.settings.seed,
        "process": scenario.process,
        "policy": scenario.settings.game.policy if setup.policy is None else type(setup.policy).__name__,
        "rounds": units if rounds else None,
        "replications": measured.replications,
        "batches": tally.batches,
        "duration": None if rounds else scenario.duration,
        "warmup": None if rounds else scenario.warmup,
        "counted": None if rounds else "ends" if tally.by_ends else "arrivals",
        "installation_time": max(journal.installed_at),
        "plan": plan,
        "predictions": claims if predicted else None,
        **describe_place(measured, predictions, write, None),
        "revenue": tally.total(tally.whole, "profit") / units + acquisitions,
        "acquisitions": acquisitions,
        "replication_profits": None if rounds else list(tally.profits),
        "devices": describe_devices(measured, means),
        "offloaders": _offloaders(measured, predictions),
        "protocol": {name: measured.counts[name] for name in COUNTS} if scenario.settings.protocol else None,
        "comparison": None,
        "realtime": None,
        "network": network,
        "handovers": handovers(measured),
        "phases": phases.results if phases else None,
        "stations": stations,
        "versions": dict(versions()),
        "inputs": {
            stored: scenario.sources[name].sha256 for name, stored in stored_names(scenario.sources).items()
        },
    }
