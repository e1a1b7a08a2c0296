"""What a run claims of its own means, each beside what it measured."""

import math
from typing import NamedTuple

import numpy as np
from scipy import stats

from mecnet.game.theory.formulas import FORMULAS

_FEWEST = 100
# How far off a planned factor may be where theory only estimates a mechanism that bears on it.
_ROUGHLY = 0.1


class Claim(NamedTuple):
    """`sides` has +1 if the measured mean may not be above the predicted, and -1 if it may not be below.

    `error` is the standard error, and `slack` the share by which the prediction is known to be rounded.
    """

    name: str
    predicted: float
    measured: float
    error: float
    sides: tuple[int, ...] = (1, -1)
    slack: float = 1e-3

    @property
    def miss(self):
        """The side on which it is over four standard errors off, or 0."""
        room = 4 * self.error + self.slack * abs(self.predicted) + 1e-9
        return next((side for side in self.sides if side * (self.measured - self.predicted) > room), 0)

    def __str__(self):
        return f"{self.name}: predicted {self.predicted:.6g}, measured {self.measured:.6g} ± {self.error:.2g}"


def units_of(summary):
    return summary[{"round": "rounds", "batch": "batches", "replication": "replications"}[summary["unit"]]]


def error_of(estimate, summary, towards=math.inf):
    """The standard error that an interval implies on one side; infinite if it has no end there."""
    end = estimate["high" if towards > estimate["mean"] else "low"]
    return (
        math.inf if end is None else abs(end - estimate["mean"]) / stats.t.ppf(0.975, units_of(summary) - 1)
    )


def _sides(label):
    if not label or label["status"] not in ("exact", "bound"):
        return ()
    return (
        (1, -1) if label["status"] == "exact" else (1,) if label["reason"].startswith("an upper") else (-1,)
    )


def _claim(name, predicted, estimate, label, summary):
    if _sides(label) and predicted is not None and estimate:
        yield Claim(name, predicted, estimate["mean"], error_of(estimate, summary, predicted), _sides(label))


def _of_programs(where, programs, labels, summary):
    for program in programs:
        name, predicted = f"{program['name']}{where}", program["predicted"]
        pairs = [(key, "edge_delay", key) for key in FORMULAS] + [
            (key,) * 3 for key in ("uplink_delay", "hits")
        ]
        # Where the delay at the CPU is exact, so are the flows that cause it, and the sum of the stages.
        pairs += [("offload_probability", "offload_probability", "queueing")] * _is_exact(labels)
        pairs += [("delay", "delay", "queueing")] * (_is_exact(labels) and _believes_truly(summary, labels))
        for key, measure, label in pairs:
            if program["offloaded" if measure.endswith("_delay") else "tasks"] >= _FEWEST:
                own = program.get(measure)
                yield from _claim(f"{key} of {name}", predicted.get(key), own, labels.get(label), summary)


def _is_exact(labels):
    return labels["queueing"]["status"] == "exact"


def _believes_truly(summary, labels):
    stages = [labels[key]["status"] for key in ("uplink_delay", "device_wait") if key in labels]
    true = summary["plan"]["belief"] == "queueing" and set(stages) <= {"exact"}
    stretched = summary["downlink_use"] or any(
        own["downlink_stretch"] > 1 for own in summary["plan"]["stations"]
    )
    return true and not summary["network"] and not stretched and not summary["phases"]


def _from_records(name, predicted, tasks, column, label, summary):
    """A mean per task that the summary has no interval for, with the standard error of a ratio over units."""
    sums = tasks.groupby(["replication", "round"])[column].agg(["sum", "size"])
    if _sides(label) and predicted is not None and len(sums) >= 10 and len(tasks) >= _FEWEST:
        mean = sums["sum"].sum() / len(tasks)
        error = (sums["sum"] - mean * sums["size"]).std() * math.sqrt(len(sums)) / len(tasks)
        yield Claim(name, predicted, mean, error, _sides(label))


def _of_network(summary, tasks):
    network, units = summary["network"], summary["rounds"] or summary["replications"]
    labels, served = network["predictions"], tasks[tasks.status.isin(["edge", "cloud"])]
    for flow in network["flows"]:
        name = f"{flow['station']} to {flow['server']}"
        own = served[(served.station == flow["station"]) & (served.server == flow["server"])]
        if _sides(labels["tasks"]):
            # A count of independent choices varies no more than a Poisson one.
            error = math.sqrt(max(flow["predicted_tasks"], flow["tasks"]) / units)
            yield Claim(f"tasks from {name}", flow["predicted_tasks"], flow["tasks"], error)
        late = own[own.arrival >= (summary["warmup"] or 0)]
        predicted = flow["predicted_transfer_time"]
        yield from _from_records(
            f"transfer from {name}", predicted, late, "transfer_time", labels["transfer_time"], summary
        )


def _of_profit(summary, undisturbed):
    """The exact factors, and if the run is `undisturbed` the others too. No warning excuses any."""
    units = summary["rounds"] or summary["replications"]
    for place in [summary, *(summary["stations"] if len(summary["stations"]) > 1 else ())]:
        factors = place["profit_factors"]
        planned = {name: factor["planned"] or 0.0 for name, factor in factors.items()}
        tasks = units * planned["tasks"]
        payments, revenue = tasks * planned["sent"] * planned["paid"], planned["profit"] + planned["costs"]
        for name, factor in factors.items():
            exact = summary["profit_labels"][name]["status"] == "exact"
            if not (exact or undisturbed) or factor["planned"] is None or not factor["measured"]:
                continue
            if name in ("paid", "payment", "profit") and 0 < payments < _FEWEST:
                continue
            error, slack = (
                error_of(factor["measured"], summary, factor["planned"]),
                1e-3 if exact else _ROUGHLY,
            )
            # Profit is a difference, so it is judged on the scale of the revenue.
            shift = revenue - planned["profit"] if name == "profit" else 0.0
            values = factor["planned"] + shift, factor["measured"]["mean"] + shift
            yield Claim(f"{name} of {place.get('name', 'all')}", *values, error, slack=slack)


def claims_of(result, undisturbed=False):
    """Each prediction labelled exact or a bound, and the factors of the planned profit."""
    summary, tasks = result.summary, result.tasks
    labels, stations = summary["predictions"], summary["stations"]
    found = [*_of_profit(summary, undisturbed), *(_of_network(summary, tasks) if summary["network"] else ())]
    for place in [summary, *(stations if len(stations) > 1 else ())]:
        where = f" at {place['name']}" if "name" in place else ""
        found += _of_programs(where, place["programs"], labels, summary)
        found += _claim(
            f"refusals{where}", place["predicted_refused"], place["refused"], labels.get("refused"), summary
        )
    for phase in summary["phases"] or ():
        found += _of_programs(f" from {phase['start']} s", phase["programs"], phase["predictions"], summary)
    for program in summary["programs"]:
        own = tasks[(tasks.program == program["name"]) & (tasks.arrival >= (summary["warmup"] or 0))]
        predicted, name = program["predicted"].get("device_wait"), f"device_wait of {program['name']}"
        found += _from_records(name, predicted, own, "device_wait", labels.get("device_wait"), summary)
    return [claim for claim in found if np.isfinite(claim.error)]
