"""One run of a comparison: its means, and the units behind them that can be paired."""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from mecnet.analysis.measure.estimates import Estimate, share_interval
from mecnet.analysis.measure.measurements import Measurements
from mecnet.analysis.measure.paired import Units
from mecnet.analysis.measure.units import N, X
from mecnet.arrays import Floats
from mecnet.experiments.emulating import Emulator
from mecnet.experiments.running import Job
from mecnet.model.records import Records
from mecnet.model.setup import Journal, Setup
from mecnet.planning.stations import make_setup
from mecnet.results.contests import MEASURES
from mecnet.results.summary import summarise
from mecnet.threads import one_thread

_STRETCHES = 40
# How a run's warnings begin that are about what a comparison leaves out: predictions and single programs.
_BESIDE_THE_POINT = (
    "The plan assumes",
    "The split of the error",
    "Steady-state predictions",
    "Fewer than 500",
    "Too few tasks were offloaded",
)


@dataclass(frozen=True)
class Trial:
    """`means` are those of the run's own summary, and `unit` names what `units` sum over."""

    engine: str
    means: dict[str, Estimate | None]
    unit: str
    units: dict[str, Units]
    warnings: list[str]

    @property
    def count(self) -> int:
        return len(self.units["delay"].x)

    def as_one_unit(self) -> "Trial":
        summed = {
            name: Units(*(own.sum(keepdims=True) for own in units)) for name, units in self.units.items()
        }
        return replace(self, unit="replication", units=summed)


class _Stretches(Measurements):
    """Notes the sums of a single replication at the ends of equal stretches of its rounds.

    Stretches, unlike rounds, are nearly independent even under a policy that remembers recent rounds.
    """

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self._count = min(setup.scenario.rounds, _STRETCHES)
        self._sums = np.zeros((self._count + 1, len(MEASURES), 2))

    def add(self, records: Records, journal: Journal) -> None:
        stretch = records.round * self._count // self.setup.scenario.rounds
        for start, stop in pairwise([*np.unique(stretch, return_index=True)[1], len(records)]):
            super().add(records.take(slice(start, stop)), journal)
            moments = [self.tally.moments(self.tally.whole, measure.ratio) for measure in MEASURES.values()]
            self._sums[stretch[start] + 1] = np.array(moments)[:, [X, N]]

    def units(self) -> dict[str, Units]:
        sums: Floats = np.diff(self._sums, axis=0)
        return {name: Units(*sums[:, number].T) for number, name in enumerate(MEASURES)}


@one_thread()
def run_trial(job: Job) -> Trial:
    scenario = job.scenario
    setup = replace(make_setup(scenario), policy=job.policy, controller=job.controller)
    cut = scenario.process == "rounds" and scenario.replications == 1
    measured = Emulator(setup, job.engine).run(
        _Stretches(setup) if cut else Measurements(setup, keep_units=True)
    )
    summary, tally = summarise(measured, job.engine), measured.tally
    devices = summary["devices"]
    means = {
        "cost": devices["cost"],
        "delay": devices["delay"],
        "offload_probability": share_interval(tally.sample(tally.whole, "offload_probability")),
        "profit": summary["profit"],
        "missed_deadlines": devices["missed_deadlines"],
        "dropped": devices["dropped"],
        "energy": devices["energy"],
    }
    if isinstance(measured, _Stretches):
        unit, units = "stretch of rounds", measured.units()
    else:
        units = {name: Units(*tally.units(measure.ratio)) for name, measure in MEASURES.items()}
        unit = "stretch of time" if len(units["delay"].x) > scenario.replications else "replication"
    warnings = [warning for warning in summary["warnings"] if not warning.startswith(_BESIDE_THE_POINT)]
    return Trial(job.engine, means, unit, units, warnings)
