"""Runs one of the policies, controllers or protocols in a comparison, and keeps its means and the sums needed
for paired differences."""

from dataclasses import dataclass, replace

from mecnet.analysis.measure.estimates import Estimate, share_interval
from mecnet.analysis.measure.measurements import Measurements
from mecnet.analysis.measure.paired import UNIT_NAMES, Units
from mecnet.experiments.emulating import Emulator
from mecnet.experiments.running import Job
from mecnet.model.records import counts_energy
from mecnet.notes import Note
from mecnet.results.contests import MEASURES, PERCENTILES
from mecnet.results.rows import metric_column
from mecnet.results.summary import summarise
from mecnet.threads import one_thread

# Warnings that begin with these words are about single programs. A comparison shows no results by program, so
# it omits them.
_BESIDE_THE_POINT = (
    "Fewer than 500",
    "Too few tasks were offloaded",
)


@dataclass(frozen=True)
class EntrantRun:
    """The measurements from the run of one compared policy, controller or protocol.

    `means` has each measure's mean and confidence interval. `units` has the sums behind each mean, for every
    independent sample, and `unit` says whether a sample is a group of rounds, an interval of time or a
    replication. For a percentile, the samples are instead the parts of the run that have separate histograms
    of delay.

    `widening` is the factor by which intervals are wider than Student's t gives. `priced` is whether the
    stations charge anything.
    """

    engine: str
    means: dict[str, Estimate | None]
    unit: str
    units: dict[str, Units]
    widening: float
    priced: bool
    warnings: list[str]

    @property
    def count(self) -> int:
        return len(self.units["delay"].x)

    def by_replication(self, replications: int) -> "EntrantRun":
        """Returns these measurements with each replication's rounds or intervals of time merged into one
        independent sample."""
        joined = {
            name: units.joined(replications)
            if len(units.x) > replications and name not in PERCENTILES
            else units
            for name, units in self.units.items()
        }
        return replace(self, unit="replication", units=joined)


@one_thread()
def run_trial(job: Job, by_replication: bool = False) -> EntrantRun:
    """Runs one of the policies, controllers or protocols in a comparison. With `by_replication`, its
    percentiles' intervals are based on whole replications, so that they can be paired that way."""
    setup = job.set_up()
    measured = Emulator(setup, job.engine).run(Measurements(setup, by_replication=by_replication))
    summary, tally = summarise(measured, job.engine), measured.tally
    devices = summary["devices"]
    means: dict[str, Estimate | None] = {
        "cost": devices["cost"],
        "delay": devices["delay"],
        "offload_probability": share_interval(tally.sample(tally.whole, "offload_probability")),
        "split": share_interval(tally.sample(tally.whole, "split")),
        "profit": summary["profit"],
        "missed_deadlines": devices["missed_deadlines"],
        # The summary has no share of dropped tasks if nothing can drop a task. The share is then exactly 0,
        # with no margin for rare drops that the run missed.
        "dropped": devices["dropped"] or (devices["delay"] and {"mean": 0.0, "low": 0.0, "high": 0.0}),
        "energy": devices["energy"],
        "station_energy": summary["station_energy"],
    }
    units = {name: tally.units(measure.ratio) for name, measure in MEASURES.items() if measure.ratio}
    for name, level in PERCENTILES.items():
        means[name], units[name] = tally.percentile(level), tally.percentile_units(level)
    for name, mean in summary["metrics"].items():
        means[metric_column(name)] = mean and {"mean": mean["mean"], "low": mean["low"], "high": mean["high"]}
        units[metric_column(name)] = measured.metrics.units(name)
    priced = bool(summary["revenue"]) or any((plan.price > 0).any() for plan in setup.plans)
    warnings = [warning for warning in summary["warnings"] if not warning.startswith(_BESIDE_THE_POINT)]
    if counts_energy(job.scenario) and devices["energy"] is None and devices["delay"]:
        needed = "devices.kappa" if job.scenario.knows_power else "the devices' power"
        warnings.append(
            Note(f"Energy is unknown, and cannot be compared, since a part of it needs {needed}.")
        )
    return EntrantRun(job.engine, means, UNIT_NAMES[tally.unit], units, tally.widening, priced, warnings)
