"""Each program's part of a summary: its estimates, beside its predictions."""

import math
from functools import cached_property

import numpy as np
from typing_extensions import ReadOnly, TypedDict

from mecnet.analysis.measure.estimates import FEWEST_TASKS, Estimate, error_of, number, share_interval
from mecnet.analysis.measure.means import Means, per_task
from mecnet.analysis.measure.measurements import Measurements
from mecnet.analysis.predict.labels import some_uncovered, under_own_code
from mecnet.analysis.predict.predicted import Predictions, over_stations
from mecnet.arrays import Floats
from mecnet.control.cold_starts import predict_hits
from mecnet.game.theory.claims import Label, approximation, bound, weakest
from mecnet.game.theory.formulas import FORMULAS
from mecnet.model.records import counts_energy
from mecnet.progress import tracked

_LEVELS = np.array([0.5, 0.95, 0.99])


class Delay(Estimate):
    """A mean delay, and its percentiles with their intervals."""

    p50: float | None
    p50_low: float | None
    p50_high: float | None
    p95: float | None
    p95_low: float | None
    p95_high: float | None
    p99: float | None
    p99_low: float | None
    p99_high: float | None


class Causes(TypedDict):
    """Why the expected-m approximation exceeds the measured edge delay, as two parts in seconds.

    `early_finishers` is due to tasks that finish and free the CPU for the rest, and `staggered_uploads` to
    tasks that reach the CPU at different times. `shared_band` is no part of that difference. It is the mean
    wait for a shared uplink, which the approximation also leaves out.
    """

    early_finishers: float
    staggered_uploads: Estimate
    shared_band: Estimate | None


class PhaseProgram(TypedDict):
    """One program's results in one phase of a stream, the time between two events. `predicted` and `error`
    have a key for each formula."""

    name: str
    tasks: int
    offloaded: int
    offload_probability: Estimate | None
    edge_delay: ReadOnly[Estimate | None]
    delay: ReadOnly[Estimate | None]
    missed_deadlines: Estimate | None
    dropped: Estimate | None
    split: Estimate | None
    predicted: dict[str, float | None]
    error: dict[str, Estimate | None]


class ProgramResult(PhaseProgram):
    """One program's results over the whole run, at one station or at all.

    At a station, `tasks` and `offloaded` count the tasks of its own devices, wherever they ran. `served`
    counts the tasks (or a protocol's runs) that ran on its CPU, whoever sent them, and `edge_delay` is the
    delay of those.
    """

    served: int
    edge_delay: Delay | None
    delay: Delay | None
    uplink_delay: Estimate | None
    energy: Estimate | None
    hits: Estimate | None
    causes: Causes | None


def _label_of_hits(stations: Label, shares: Floats, measured: Measurements) -> Label:
    """Returns the label (exact, bound or approximation) of the predicted cache hit rate over all stations
    together. `stations` is the weakest label of any single station's hit rate, and `shares` has each
    station's predicted hit rate."""
    model = measured.setup.model
    if not stations["status"]:
        return stations
    estimated = model.arrivals.closed or model.mobility
    if estimated and stations["status"] == "exact" and not np.allclose(shares, shares[:1]):
        stations = approximation("stations with unequal hits are pooled by estimated numbers of tasks")
    if not some_uncovered(measured):
        return stations
    reason = "it leaves out that a task out of coverage gets no offer, and so is no hit"
    return bound("an upper", reason) if stations["status"] == "exact" else approximation(reason)


class ProgramWriter:
    """Builds the programs' part of a summary. Call it with a station, or with None for all stations together.
    If cache hit rates are predicted, `labels["hits"]` says whether that prediction is exact, a bound or an
    approximation."""

    def __init__(self, measured: Measurements, predictions: Predictions, means: Means) -> None:
        self._setup, self._tally = measured.setup, measured.tally
        self._predictions, self._means, model = predictions, means, measured.setup.model
        self._energy = counts_energy(measured.setup.scenario)
        self._hits, self.labels = None, dict[str, Label]()
        if model.control and model.control.on_miss:
            hits = [predict_hits(self._setup, station) for station in range(self._tally.stations)]
            unknown = np.full(self._tally.programs, np.nan)
            shares = np.array([unknown if one.shares is None else one.shares for one in hits])
            self._hits, shares = (
                over_stations(shares, predictions.tasks),
                shares[predictions.tasks.any(axis=1)],
            )
            label = _label_of_hits(weakest([one.label for one in hits]), shares, measured)
            self.labels = under_own_code(self._setup.model, {"hits": label})
        sizes = {self._tally.groups.cells, self._tally.programs}
        pools = (np.arange(size) for size in sorted(sizes, reverse=True))
        self._quantiles = np.hstack([self._tally.quantiles(_LEVELS, each) for each in pools])
        self._in_use = self._tally.cells_in_use()
        self._shared_rounds = model.arrivals.rounds and model.cpu.processor_sharing and not model.protocol

    def _delay(self, program: int, group: int, ratio: str) -> Delay | None:
        sample = self._tally.sample(group, ratio)
        if sample is None or (mean := self._means.delay(sample, program, ratio)) is None:
            return None
        value, low, high = (
            list(map(number, row)) for row in self._quantiles[:, group, int(ratio == "delay")].tolist()
        )
        if sample.size < FEWEST_TASKS:
            low = high = [None] * len(_LEVELS)
        return {
            **mean,
            "p50": value[0], "p50_low": low[0], "p50_high": high[0],
            "p95": value[1], "p95_low": low[1], "p95_high": high[1],
            "p99": value[2], "p99_low": low[2], "p99_high": high[2],
        }  # fmt: skip

    def _causes(
        self, group: int, predicted: dict[str, float | None], measured: Estimate | None
    ) -> Causes | None:
        expected, together = predicted["expected_m"], predicted["queueing"]
        if not self._shared_rounds or measured is None or expected is None or together is None:
            return None
        low, high = (None if end is None else together - end for end in (measured["high"], measured["low"]))
        waits = self._tally.sample(group, "uplink_wait")
        return {
            "early_finishers": expected - together,
            "staggered_uploads": {"mean": together - measured["mean"], "low": low, "high": high},
            "shared_band": per_task(waits, least=-math.inf) if waits and waits.mean else None,
        }

    def __call__(self, station: int | None) -> list[ProgramResult]:
        """Returns each program's results at a station, or over all if `station` is None. With one station,
        both are the same list."""
        if station is None or self._tally.stations == 1:
            return self._pooled
        return [
            self._program(program, station) if used else self._idle(program, station)
            for program, used in enumerate(self._in_use[station].tolist())
        ]

    @cached_property
    def _pooled(self) -> list[ProgramResult]:
        programs = tracked(range(self._tally.programs), "Summarising programs")
        return [self._program(program, None) for program in programs]

    def _predicted(self, program: int, station: int | None) -> dict[str, float | None]:
        predicted = self._predictions.of(program, station)
        if self._hits is not None:
            predicted["hits"] = number(self._hits[-1 if station is None else station, program])
        if self._means.infinite(program, "delay"):
            predicted["delay"] = None
        return predicted

    def _idle(self, program: int, station: int) -> ProgramResult:
        """Returns the result of a program that had no task at this station: zero counts, no estimates, and
        its predictions. This is a short cut for large networks, where most pairs of program and station have
        no task."""
        predicted = self._predicted(program, station)
        return {
            "name": self._setup.scenario.catalogue.names[program],
            "tasks": 0, "offloaded": 0, "served": 0,
            "offload_probability": None, "edge_delay": None, "delay": None, "uplink_delay": None,
            "missed_deadlines": None, "dropped": None, "split": None, "energy": None, "hits": None,
            "predicted": predicted,
            "error": dict.fromkeys([*FORMULAS, *predicted.keys() & {"uplink_delay"}]),
            "causes": None,
        }  # fmt: skip

    def _program(self, program: int, station: int | None) -> ProgramResult:
        tally, setup, catalogue = self._tally, self._setup, self._setup.scenario.catalogue
        group, predicted = tally.program(program, station), self._predicted(program, station)
        edge_delay = self._delay(program, group, "edge_delay")
        offload = share_interval(tally.sample(group, "offload_probability"))
        fixed = not (setup.controlled or setup.scenario.changes or setup.model.protocol)
        if offload and offload["high"] and not offload["mean"] and predicted["believed"] is None and fixed:
            offload["high"] = 0.0  # The program was never on offer, so its share is exactly 0.

        uplink = self._means.delay(tally.sample(group, "uplink_delay"), program, "uplink_delay")
        errors = {name: error_of(predicted[name], edge_delay) for name in FORMULAS}
        if "uplink_delay" in predicted:
            errors["uplink_delay"] = error_of(predicted["uplink_delay"], uplink)
        endless = setup.scenario.knows_power and self._means.infinite(program, "uplink_delay")
        drops = catalogue.drop[program] or tally.runs or tally.total(group, "dropped") > 0
        return {
            "name": catalogue.names[program],
            "tasks": tally.count(group, "offload_probability"),
            "offloaded": int(tally.total(group, "offload_probability")),
            "served": tally.count(group, "edge_delay"),
            "offload_probability": offload,
            "edge_delay": edge_delay,
            "delay": self._delay(program, group, "delay"),
            "uplink_delay": uplink,
            "missed_deadlines": tally.share("missed", program, station),
            "dropped": tally.share("dropped", program, station) if drops else None,
            "split": share_interval(tally.sample(group, "split")) if tally.runs else None,
            "energy": per_task(tally.sample(group, "energy"), infinite=endless) if self._energy else None,
            "hits": None if self._hits is None else share_interval(tally.sample(group, "hits")),
            "predicted": predicted,
            "error": errors,
            "causes": self._causes(group, predicted, edge_delay),
        }
