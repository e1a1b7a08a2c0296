"""`summary.json`: what was measured, beside what was predicted."""

import math
import platform
from functools import cache
from importlib.metadata import version

import numpy as np

from mecnet.emulation.protocol import COUNTS
from mecnet.emulation.records import EDGE, LOCAL
from mecnet.results.plans import describe_plans
from mecnet.results.predictions import Predictions, dependence, labels, make_predictions
from mecnet.results.shapes import Causes, Delay, DeviceResults, Offloaders, Place, ProgramResult, Summary
from mecnet.results.verdict import cautions, verdict
from mecnet.scenario.writing import stored_names
from mecnet.statistics.accumulate import X
from mecnet.statistics.estimates import Estimate, error_of, estimate, number, share
from mecnet.statistics.measurements import Measurements
from mecnet.statistics.tally import Tally
from mecnet.version import FORMAT, __version__

PERCENTILES = {"p50": 0.5, "p95": 0.95, "p99": 0.99}


@cache
def versions() -> dict[str, str]:
    libraries = {name: version(name) for name in ("numpy", "scipy", "simpy", "numba")}
    return {"mecnet": __version__, "python": platform.python_version(), **libraries}


def mean_of(
    tally: Tally, group: int, ratio: str, *, least: float = 0.0, scale: float = 1.0
) -> Estimate | None:
    """A mean per task."""
    return estimate(tally.moments(group, ratio), tasks=tally.count(group, ratio), least=least, scale=scale)


def profit_of(tally: Tally, station: int | None = None) -> Estimate | None:
    return estimate(tally.moments(tally.station(station), "profit"), least=-math.inf)


class _Writer:
    def __init__(self, measured: Measurements, predictions: Predictions) -> None:
        self._measured, self._tally, self._predictions = measured, measured.tally, predictions
        self._scenario = measured.setup.scenario
        levels = np.array(list(PERCENTILES.values()))
        self._quantiles = np.concatenate([self._tally.quantiles(levels, pooled) for pooled in (False, True)])
        self._shared_rounds = (
            self._scenario.process == "rounds" and self._scenario.settings.station.sharing == "processor"
        )

    def _delay(self, group: int, ratio: str) -> Delay | None:
        found = mean_of(self._tally, group, ratio)
        p50, p95, p99 = map(number, self._quantiles[group, int(ratio == "delay")])
        return None if found is None else {**found, "p50": p50, "p95": p95, "p99": p99}

    def _causes(self, predicted: dict[str, float | None], measured: Estimate | None) -> Causes | None:
        """The two parts of expected-m's excess over the measured mean, in seconds."""
        expected, together = predicted["expected_m"], predicted["queueing"]
        if not self._shared_rounds or measured is None or expected is None or together is None:
            return None
        low, high = (None if end is None else together - end for end in (measured["high"], measured["low"]))
        return {
            "early_finishers": expected - together,
            "staggered_uploads": {"mean": together - measured["mean"], "low": low, "high": high},
        }

    def _program(self, program: int, station: int | None) -> ProgramResult:
        tally, catalogue = self._tally, self._scenario.catalogue
        group, predicted = tally.program(program, station), self._predictions.of(program, station)
        edge_delay, offload = (
            self._delay(group, "edge_delay"),
            share(tally.moments(group, "offload_probability")),
        )
        if (
            offload
            and offload["high"]
            and predicted["believed"] is None
            and not self._measured.setup.controlled
        ):
            offload["high"] = 0.0  # It was never on offer, so this is certain.
        timed = not np.isnan(catalogue.deadline[program])
        return {
            "name": catalogue.names[program],
            "tasks": tally.count(group, "delay"),
            "offloaded": tally.count(group, "edge_delay"),
            "offload_probability": offload,
            "edge_delay": edge_delay,
            "delay": self._delay(group, "delay"),
            "missed_deadlines": share(tally.moments(group, "missed"), clustered=True) if timed else None,
            "predicted": predicted,
            "error": {name: error_of(predicted[name], edge_delay) for name in ("expected_m", "queueing")},
            "causes": self._causes(predicted, edge_delay),
        }

    def place(self, station: int | None) -> Place:
        """One station's results, or all stations' pooled."""
        tally, group = self._tally, self._tally.station(station)
        statuses = tally.sums.statuses.sum(axis=0) if station is None else tally.sums.statuses[station]
        return {
            "profit": profit_of(tally, station),
            "tasks": {
                "generated": int(statuses.sum()),
                "local": int(statuses[LOCAL]),
                "edge": int(statuses[EDGE]),
                "fallback": int(statuses[EDGE + 1 :].sum()),
            },
            "utilisation": estimate(tally.moments(group, "utilisation")),
            "throughput": estimate(tally.moments(group, "throughput")),
            "programs": [self._program(program, station) for program in range(tally.programs)],
        }


def _devices(measured: Measurements) -> DeviceResults:
    settings, tally, whole = measured.setup.scenario.settings, measured.tally, measured.tally.whole
    power, kappa = settings.radio.power if settings.radio else settings.devices.power, settings.devices.kappa
    return {
        "delay": mean_of(tally, whole, "delay"),
        "cost": mean_of(tally, whole, "cost"),
        "cost_all_local": mean_of(tally, whole, "local_time"),
        "saving": mean_of(tally, whole, "saving", least=-math.inf),
        "upload_energy": mean_of(tally, whole, "uploading", scale=power) if power else None,
        "compute_energy": mean_of(tally, whole, "computing", scale=kappa) if kappa else None,
        "energy_all_local": mean_of(tally, whole, "all_computing", scale=kappa) if kappa else None,
        "regret": measured.regret.summary(),
    }


def _offloaders(measured: Measurements, predictions: Predictions) -> Offloaders | None:
    """The distribution of m over rounds and stations, beside the binomial of independent decisions."""
    from scipy.special import gammaln, xlog1py, xlogy

    counts = measured.tally.sums.offloaders
    if not counts.any():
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
    offloaded = measured.tally.moments(measured.tally.whole, "offload_probability")
    return {
        "mean": estimate(offloaded, scale=len(measured.setup.scenario.layout.home) / len(games)),
        "std": math.sqrt(seen @ (m - seen @ m) ** 2),
        "binomial_mean": float(binomial @ m),
        "binomial_std": math.sqrt(binomial @ (m - binomial @ m) ** 2),
        "first": first,
        "measured": seen[first : last + 1].tolist(),
        "binomial": binomial[first : last + 1].tolist(),
    }


def summarise(measured: Measurements, engine: str, predicted: bool = True) -> Summary:
    """Without `predicted`, the tasks were not those of the game, and predictions are left null."""
    setup, scenario, tally, journal = (
        measured.setup,
        measured.setup.scenario,
        measured.tally,
        measured.journal,
    )
    assert journal is not None
    predictions = make_predictions(measured)
    warnings = cautions(measured, predictions) if predicted else []
    if not predicted:
        for values in (
            predictions.offload,
            predictions.end_to_end,
            predictions.load,
            *predictions.delays.values(),
        ):
            values[:] = np.nan
    writer, plan = _Writer(measured, predictions), describe_plans(setup)
    pooled, rounds = writer.place(None), scenario.process == "rounds"
    units = tally.count(tally.whole, "profit")
    acquisitions = measured.acquisitions / measured.replications
    if rounds and scenario.settings.station.sharing == "processor" and (reason := dependence(measured)):
        warnings.append(f"The split of the error into its causes is approximate, since {reason}.")
    return {
        "format": FORMAT,
        "verdict": verdict(pooled["programs"]),
        "warnings": plan["warnings"] + warnings,
        "engine": engine,
        "seed": scenario.settings.seed,
        "process": scenario.process,
        "policy": scenario.settings.game.policy if setup.policy is None else type(setup.policy).__name__,
        "rounds": units if rounds else None,
        "replications": measured.replications,
        "duration": None if rounds else scenario.duration,
        "warmup": None if rounds else scenario.warmup,
        "installation_time": max(journal.installed_at),
        "plan": plan,
        "predictions": labels(measured) if predicted else None,
        **pooled,
        "revenue": float(tally.moments(tally.whole, "profit")[X]) / units + acquisitions,
        "acquisitions": acquisitions,
        "replication_profits": None if rounds else measured.profits,
        "devices": _devices(measured),
        "offloaders": _offloaders(measured, predictions),
        "protocol": {name: measured.counts[name] for name in COUNTS} if scenario.settings.protocol else None,
        "comparison": None,
        "realtime": None,
        "stations": [
            {
                "name": name,
                "installation_time": journal.installed_at[station],
                "predicted_load": number(predictions.load[station]),
                **writer.place(station),
            }
            for station, name in enumerate(scenario.layout.names)
        ],
        "versions": dict(versions()),
        "inputs": {
            stored: scenario.sources[name].sha256 for name, stored in stored_names(scenario.sources).items()
        },
    }
