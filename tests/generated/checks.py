"""What is asked of each generated scenario.

A scenario makes dozens of statistical claims, so some miss by chance. One that misses is tested once more, on
tasks from another seed and with four times the replications. It fails if it misses again on the same side.
"""

import math
from contextlib import ExitStack, contextmanager
from functools import cache, cached_property
from pathlib import Path
from tempfile import mkdtemp
from unittest.mock import patch

import numpy as np
import pandas as pd
from pytest import approx

import mecnet
from mecnet.analysis.measure.measurements import Measurements
from mecnet.engines import ledger, supply
from mecnet.engines.fast import plane, tables
from mecnet.engines.simpy import plane as staged
from mecnet.experiments import running
from mecnet.experiments.result import Result
from mecnet.opening import pilot
from mecnet.planning import demand as markets_demand
from mecnet.planning import histories, network
from mecnet.workload import arrivals
from tests.generated.books import assert_books_balance, assert_prices_are_paid
from tests.generated.claims import Claim, claims_of, error_of
from tests.generated.protocols import (
    assert_all_is_conserved,
    assert_repeating_changes_nothing,
    with_losses,
    without_handshake_delays,
)
from tests.generated.rewrites import new_names, nudged, reordered, restated
from tests.generated.scenarios import draw

SHORT = 250
_ANOTHER_SEED = 1_000_003
_SMALL_SAMPLES = (
    (markets_demand, "FINEST", 14),
    (network, "_CLASSES", 64),
    (pilot, "_TASKS", 60_000),
    *((histories, name, 1 << 13) for name in ("_SEARCHED", "_NETWORK_SEARCHED")),
    *((histories, name, 1 << 16) for name in ("_FINEST", "_NETWORK_FINEST")),
    (pilot, "_MOST_REPLICATIONS", 40),
)
_SMALL_BUFFERS = (
    *((module, "BLOCK", 32) for module in (arrivals, plane, ledger, supply)),
    *((ledger, "HELD", 40), (staged, "FEW", 20), (tables, "NOTES", 16)),
)


@contextmanager
def _patched(sizes):
    with ExitStack() as stack:
        for size in sizes:
            stack.enter_context(patch.object(*size))
        yield


class Trial:
    """One seed's scenario, at full length and short. `tested` counts claims, and `retested` misses."""

    def __init__(self, seed, folder):
        self.long, self.short, self._folder = draw(seed), draw(seed, SHORT), folder
        self.engine = "simpy" if self.long["mac"] is not None else "fast"
        self.tested, self.retested, self.journals = 0, 0, []

    def load(self, draft, overrides=None):
        return draft.load(self._folder, overrides)

    def run(self, draft, overrides=None):
        """The summary and the records, without what only figures need."""
        folder = Path(mkdtemp(dir=self._folder))
        with _patched(_SMALL_SAMPLES):
            summary, _ = running.perform(
                running.make_job(self.load(draft, overrides), self.engine, ""), folder
            )
        return Result(summary, folder)

    def summary(self, draft, overrides):
        return self.run(draft, overrides | {"run.record": False}).summary

    @cached_property
    def result(self):
        """The long run, which leaves each replication's journal in `journals`."""
        end = Measurements.end_replication

        def keep(measured, journal):
            self.journals.append(journal)
            end(measured, journal)

        with patch.object(Measurements, "end_replication", keep):
            return self.run(self.long)

    @cached_property
    def short_result(self):
        return self.run(self.short)

    def assert_claims(self, claims):
        """`claims` gives them for a result, and for the overrides that it was run with."""
        first = claims(self.result, {})
        self.tested += len(first)
        if misses := {claim.name: claim.miss for claim in first if claim.miss}:
            self.retested += len(misses)
            again = {
                "seed": self.long["seed"] + _ANOTHER_SEED,
                "run.replications": 4 * self.long["run.replications"],
            }
            second = claims(self.run(self.long, again), again)
            failed = [str(claim) for claim in second if claim.miss and claim.miss == misses.get(claim.name)]
            assert not failed, failed


def books_balance(trial):
    assert_books_balance(trial.result, trial.load(trial.long))


def prices_are_paid(trial):
    assert_prices_are_paid(trial.result, trial.load(trial.long), trial.journals)


def _is_undisturbed(draft):
    """Whether the planned profit has some theory for every mechanism that bears on it."""
    lossy = any(draft[f"protocol.{key}"] for key in ("latency", "loss", "request_loss", "admission"))
    late = not draft["station.preinstalled"] or any(
        event["replan"] == "plan" or "station.up" in event["set"] for event in draft["events"] or ()
    )
    dropped = draft["mobility.handover"] == "drop" or any(
        program.get("drop") for program in draft["programs"]
    )
    return not (lossy or late or dropped or draft["controller"] or draft["arrivals.history"])


def labels_and_plans_hold(trial):
    trial.assert_claims(lambda result, overrides: claims_of(result, _is_undisturbed(trial.long)))


def engines_agree(trial):
    """With small blocks and buffers, so that tasks outlast them."""
    if trial.engine == "simpy":
        return
    scenario, plan = trial.load(trial.short), (running, "make_setup", cache(running.make_setup))
    with _patched([*_SMALL_SAMPLES, *_SMALL_BUFFERS, plan]):
        reference, compiled = (mecnet.run(scenario, engine=engine) for engine in ("simpy", "fast"))
    assert (reference.summary["engine"], compiled.summary["engine"]) == ("simpy", "fast")
    pd.testing.assert_frame_equal(compiled.tasks, reference.tasks, rtol=0, atol=1e-9)
    if trial.short["protocol"]:
        pd.testing.assert_frame_equal(compiled.messages, reference.messages, rtol=0, atol=1e-9)
    for key in ("profit", "utilisation", "installation_time", "protocol", "handovers"):
        assert compiled.summary[key] == approx(reference.summary[key], abs=1e-6), key
    trial.short_result = compiled


def units_and_names_change_nothing(trial):
    original, other = trial.short_result, trial.run(restated(trial.short))
    planned = original.summary["plan"]["profit"]
    assert other.summary["plan"]["profit"] == (planned and approx(planned, rel=1e-6))
    renamed = original.tasks.replace(dict.fromkeys(("program", "station", "server"), new_names(trial.short)))
    pd.testing.assert_frame_equal(other.tasks, renamed, rtol=1e-5, atol=1e-9)


def order_changes_nothing(trial):
    """Another order of programs and stations gives the same plans, and in a network as many tasks."""
    original, draft = trial.short_result.summary, reordered(trial.short)
    other = trial.run(draft).summary
    profits = [{own["name"]: own["profit"] for own in s["plan"]["stations"]} for s in (original, other)]
    assert profits[1] == (
        profits[0] if None in profits[0].values() else approx(profits[0], rel=1e-3, abs=1e-9)
    )
    if draft["network"]:
        # Tasks of one instant go in their devices' order, and a closed stream then takes another course.
        tasks, count = trial.short_result.tasks, original["tasks"]["generated"]
        tied = draft["arrivals.process"] == "closed" and tasks.duplicated(["replication", "arrival"]).any()
        assert other["tasks"]["generated"] == approx(count, rel=0.02, abs=tied * 4 * math.sqrt(2 * count))


def _alike(first, second, what, means):
    """The main means of two runs, within 1% and the noise of both."""
    planned = first["plan"]["profit"], second["plan"]["profit"]
    found = [] if planned == (None, None) else [Claim(f"planned profit {what}", *planned, 0, slack=0.01)]
    pairs = [
        ("profit", first["profit"], second["profit"]),
        ("utilisation", first["utilisation"], second["utilisation"]),
    ]
    pairs += [(key, first["devices"][key], second["devices"][key]) for key in means]
    for key, one, other in pairs:
        if one and other:
            error = math.hypot(error_of(one, first), error_of(other, second))
            found += [Claim(f"{key} {what}", one["mean"], other["mean"], error, slack=0.01)] * math.isfinite(
                error
            )
    return found


def _any_on_deadline(trial):
    deadlines = {own["name"]: own.get("deadline", math.inf) for own in trial.long["programs"]}
    tasks = trial.result.tasks
    return np.isclose(tasks["delay"], [deadlines[own] for own in tasks["program"]], rtol=1e-9, atol=0).any()


def a_tiny_change_makes_a_tiny_change(trial):
    """Where tasks end on their deadline, a spread truly makes half of them late. Rounding must not."""
    draft, change, spread = nudged(trial.long)
    means = ("delay",) if spread and _any_on_deadline(trial) else ("delay", "missed_deadlines")
    trial.assert_claims(
        lambda result, overrides: _alike(
            result.summary, trial.summary(draft, overrides), f"with {change}", means
        )
    )


def a_controller_does_no_harm(trial):
    """Under steady demand it earns at most a tenth less than none.

    Where not all programs fit, LFU starts from the most popular ones, and LRU swaps by design. A station that
    starts empty earns nothing until its first review.
    """
    draft, kind = trial.long.copy(), trial.long["controller.kind"]
    steady = not (draft["events"] or draft["mobility.file"] or draft["arrivals.history"])
    if kind in (None, "none") or not steady or draft["controller.on_miss"] or draft["run.precision"]:
        return
    if draft["controller.start_empty"] or (kind == "lru" and draft["station.storage"]):
        return
    if popular := kind == "lfu" and draft["station.storage"] and draft["game.pricing"] != "none":
        draft.tables["game"] |= {"solver": "popular", "gap": None, "budget": None, "stations": None}

    def claims(result, overrides):
        own = trial.summary(draft, overrides) if popular else result.summary
        none = trial.summary(draft, overrides | {"controller.kind": "none"})
        gains = np.subtract(own["replication_profits"], none["replication_profits"])
        error = gains.std(ddof=1) / math.sqrt(len(gains)) if len(gains) > 1 else 0.0
        return [Claim(f"profit of {kind}", none["profit"]["mean"], own["profit"]["mean"], error, (-1,), 0.1)]

    trial.assert_claims(claims)


def _short_setup(trial, draft):
    """Plans as quickly as it can, since a protocol's runs owe nothing to how good the plan is."""
    draft = draft.copy()
    if draft["game.belief"] in ("measured", "transient"):
        draft.tables["game"]["belief"] = None
    draft.tables["run"]["compare"] = None
    return running.make_setup(trial.load(draft))


def a_protocol_keeps_the_books(trial):
    """One that repeats the policy changes no record, and an erratic one loses no task, cycle or payment."""
    with _patched([*_SMALL_SAMPLES, *_SMALL_BUFFERS]):
        assert_repeating_changes_nothing(_short_setup(trial, without_handshake_delays(trial.short)))
        assert_all_is_conserved(_short_setup(trial, with_losses(trial.short)))


def checks_of(seed):
    """Planning is most of the work, so a scenario is rewritten in one of three ways, by turns."""
    rewrites = (a_tiny_change_makes_a_tiny_change, units_and_names_change_nothing, order_changes_nothing)
    always = (books_balance, prices_are_paid, labels_and_plans_hold, a_controller_does_no_harm, engines_agree)
    return *always, a_protocol_keeps_the_books, rewrites[seed % 3]
