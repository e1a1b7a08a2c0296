"""Warnings and notes on a run's samples, its devices and its plan."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from mecnet.analysis.measure import resources as r
from mecnet.analysis.measure.estimates import FEWEST_TASKS, Estimate, percent
from mecnet.analysis.measure.means import Means
from mecnet.analysis.measure.measurements import Measurements
from mecnet.analysis.predict.predicted import Predictions
from mecnet.model.model import Model
from mecnet.notes import Note
from mecnet.scenario.destinations import destinations_of
from mecnet.scenario.limits import some
from mecnet.workload.radio import rate_table

WORSE_OFF = "left devices worse off"
_NOTABLE_SHARE = 0.01
_NOTABLE_RISE = 0.5  # The mean loss of SINR to interference, in decibels, that earns a note.
# A backhaul link that is in use for more than this share of the time earns a note.
_CROWDED = 0.5
_MOSTLY_COVERED = 0.1  # More tasks than this out of coverage suggest a mistake in the radio's settings.
_MAIN_PROGRAMS = 10
_TRIFLE = 1e-3  # A loss from offloading below this share of the devices' cost earns no warning.


def no_intervals(measured: Measurements) -> str | None:
    """Returns the reason why a run has no confidence intervals at all, or None if it has some."""
    tally = measured.tally
    if tally.unit_count > 1:
        return None
    if tally.unit == "round":
        return "one round gives no intervals"
    why = f", and batch means would be unsound, since {tally.no_batches}" if tally.no_batches else ""
    return f"one replication gives no intervals{why}"


def _sample_sizes(measured: Measurements, means: Means) -> Iterator[str]:
    scenario, tally = measured.setup.scenario, measured.tally
    if not tally.count(tally.whole, "offload_probability"):
        yield "No task arrived after the warm-up, so there are no statistics of delay."
    units, unit = tally.unit_count, tally.unit
    key = "arrivals.rounds" if unit == "round" else "run.replications"
    if reason := no_intervals(measured):
        lack = reason[0].upper() + reason[1:]
        yield (
            Note(f"{lack}; its means describe this trace alone.")
            if scenario.trace
            else f"{lack}; raise {key}."
        )
    elif 1 < units < 5:
        yield f"Intervals from {units} {unit}s are rough; raise {key}."
    names = np.array(scenario.catalogue.names)
    offloaded, finished = tally.counts("edge_delay"), tally.counts("delay")
    # Under a user's protocol all finished tasks count, since it is judged by its end-to-end delays and may
    # offload little on purpose.
    counts, counted = (finished, "finished") if tally.runs else (offloaded, "were offloaded")
    scarce = {
        f"Too few tasks {counted} for an interval or sound percentiles": (counts > 0)
        & (counts < FEWEST_TASKS),
        f"Fewer than 500 tasks {counted}, so intervals and p99 are rough": (counts >= FEWEST_TASKS)
        & (counts < 500),
    }
    for text, few in scarce.items():
        if few.any():
            # Rare programs have few tasks however long the run is, so only the busiest earn a warning.
            kind = str if few[np.argsort(-counts, kind="stable")[:_MAIN_PROGRAMS]].any() else Note
            yield kind(f"{text}: {some(names[few].tolist())}.")
    sampled, needed = np.where(offloaded > 0, offloaded, finished), means.tails["delay"].needed
    if (heavy := (sampled > 0) & (sampled < needed)).any():
        alone = (sampled < means.tails["workload"].needed)[heavy].all()
        mixed = (sampled < means.tails["edge_delay"].needed)[heavy].all()
        what = "workloads" if alone else "workloads, as rare programs make them," if mixed else "delays"
        yield (
            f"Heavy-tailed {what} need about {needed[heavy].max():.1g} tasks for a sound interval, "
            f"and these have fewer: {some(names[heavy].tolist())}. Their means tend to come out low; their "
            "intervals are widened upwards, but these and the other programs' may cover less than 95%."
        )
    if scenario.trace and measured.replications > 1:
        yield Note(
            "Every replication replays the same trace, so intervals cover only what is drawn at random."
        )


def _all_local(measured: Measurements) -> Iterator[str]:
    tally = measured.tally
    over = tally.loads.overloaded(r.ALL_LOCAL)
    # A CPU that is overloaded in the run itself has a warning of its own.
    if over[tally.loads.overloaded(r.DEVICE_CPU) == 0].any():
        yield Note(
            f"If everything ran locally, {np.count_nonzero(over):,} of {len(over):,} devices could not keep "
            f"up (a load reached {over.max():.3g}), so cost_all_local and saving grow with the duration, and "
            "have no interval."
        )


def _exceeds(first: Estimate | None, second: Estimate | None) -> bool:
    """Whether the first estimate's interval lies wholly above the second's. Without intervals, it compares
    the means."""
    if first is None or second is None:
        return False
    low, high = first["low"], second["high"]
    return first["mean"] > second["mean"] if low is None or high is None else low > high


def _loses(model: Model, devices: Mapping[str, Any]) -> bool:
    """Whether offloading cost devices noticeably more than running all tasks locally, even at the most
    favourable end of the saving's confidence interval. The cost includes energy, at the weight that devices
    give to energy."""
    cost, saving, weight = devices["cost"], devices["saving"], model.energy_weight
    if not (cost and saving) or (most := saving["high"]) is None:
        return False
    if weight:
        spent, local = devices["energy"], devices["energy_all_local"]
        if not (spent and local) or spent["low"] is None or local["high"] is None:
            return False
        most += weight.weight * (local["high"] - spent["low"])
    return bool(-most > _TRIFLE * cost["mean"])


def worse_off(model: Model, summary: Mapping[str, Any]) -> list[str]:
    """Returns a warning if devices would have done significantly better by running every task themselves:
    with fewer dropped tasks, or at a lower mean cost.

    The mean cost leaves out dropped tasks, so a run that drops fewer tasks than the all-local baseline is not
    blamed for a higher cost. A user's protocol gets no warning if it offloads nothing, or if it saves energy
    that the scenario gives no weight, since that trade may be its purpose.
    """
    devices, runs = summary["devices"], summary["runs"]
    dropped, dropped_locally = devices["dropped"], devices["dropped_all_local"]
    if runs and runs["started"] == runs["places"]["local"]["started"]:
        return []
    if runs and not model.energy_weight and _exceeds(devices["energy_all_local"], devices["energy"]):
        return []
    if _exceeds(dropped, dropped_locally) and dropped["low"] is not None:
        how = f"{percent(dropped['mean'])} of tasks were dropped, against {percent(dropped_locally['mean'])}"
    elif _loses(model, devices) and not _exceeds(dropped_locally, dropped):
        cost, local = devices["cost"]["mean"], devices["cost_all_local"]["mean"]
        how = f"in delay and payments a task cost them {cost:.3g} s on average, against {local:.3g} s"
    else:
        return []
    return [f"{'The protocol' if runs else 'Offloading'} {WORSE_OFF}: {how} had they all run locally."]


def _radio(measured: Measurements) -> Iterator[str]:
    """Yields warnings and notes if tasks arose out of coverage, or if interference lowered the uploads' SINR
    notably."""
    if not (links := measured.tally.links):
        return
    if links.uncovered:
        share = links.uncovered / links.tasks
        text = f"{100 * share:.3g}% of tasks arose out of coverage, with no link, and could not be offloaded."
        yield f"{text} Check the radio's settings." if share > _MOSTLY_COVERED else Note(text)
    if links.mean_rise >= _NOTABLE_RISE and not (measured.tally.runs or measured.setup.plans[0].piloted):
        yield Note(
            f"Interference took {links.mean_rise:.1f} dB from the average upload's SINR. Devices' decisions, "
            "the plan and the predicted delays all leave it out."
        )
    model = measured.setup.model
    least = rate_table(model.uplink.link)[0] if model.uplink and model.interference else np.zeros(0)
    if len(least) and (share := links.share_below(least[0])) >= _NOTABLE_SHARE:
        yield (
            f"Interference left {share:.0%} of uploads with a mean SINR, on the whole band, below NR's "
            "lowest scheme. They went on slowly where a real link might fail, so their delays may be too low."
        )


def _crowded_links(measured: Measurements) -> Iterator[str]:
    model, traffic = measured.setup.model, measured.tally.traffic
    if (
        not traffic
        or model.arrivals.rounds
        or not model.policy.follows_plan
        or measured.setup.plans[0].piloted
    ):
        return
    use, names = traffic.link_use, destinations_of(measured.setup.scenario).link_names
    if busy := [names[link] for link in np.argsort(-use, kind="stable") if use[link] > _CROWDED]:
        yield Note(
            f"Links were in use up to {min(use.max(), 1):.0%} of the time ({some(busy)}), and devices "
            "choose as if they had a link to themselves, so transfers take longer than they expect."
        )


def _scope(measured: Measurements, predictions: Predictions) -> Iterator[str]:
    """Yields notes where the plan or the predictions assume other settings than the run had."""
    model, tally = measured.setup.model, measured.tally
    if model.game.pricing not in ("fixed", "none") and not (model.policy.follows_plan or tally.runs):
        yield Note(
            "The prices were set for the threshold policy, so they may not be the best under this one."
        )
    if (model.events or model.control) and not tally.runs:
        phases = "; the phases compare like with like" if tally.phases and not model.control else ""
        yield Note(
            "Steady-state predictions hold only between events and a controller's changes. Those given are "
            f"for the opening settings, while measured means cover the whole run{phases}."
        )
    split = model.arrivals.rounds and model.cpu.processor_sharing and tally.count(tally.whole, "edge_delay")
    if split and predictions.dependence and not (predictions.flows.missing or model.protocol):
        yield Note(
            "The split of the error into its causes is approximate: the part of staggered uploads also has "
            "the effects of the scenario's other mechanisms."
        )


def _idle_events(measured: Measurements) -> Iterator[str]:
    setup, changes = measured.setup, measured.setup.scenario.changes
    installs = setup.controlled or (setup.model.protocol and setup.model.protocol.station)
    if installs or any(change.replan == "plan" for change in changes):
        return
    offered = np.any([plan.cached for plan in setup.plans], axis=0)
    if idle := [change.key for change in changes if change.what == "price" and not offered[change.program]]:
        yield f"Events that price a program that is not cached change nothing: {some(idle)}."


def _forgotten_yields(measured: Measurements) -> Iterator[str]:
    for line, count in sorted(measured.unawaited.items()):
        yield (
            f"Tasks that started a run at {line}, and returned at once, were dropped ({count:,} in all); "
            "is a 'yield' missing?"
        )


def _full_mailboxes(measured: Measurements) -> Iterator[str]:
    if count := measured.counts["messages_overflowed"]:
        yield f"Full mailboxes discarded {count:,} unread messages, the oldest first."


def unasked(policy: str) -> str:
    """Returns the warning that `policy` had no effect, because the user's protocol never called
    `task.choose`."""
    return f"{policy} had no effect, since the protocol's task never called task.choose()."


def _unasked_policy(measured: Measurements) -> Iterator[str]:
    if measured.tally.runs and measured.setup.policy is not None and not measured.counts["choices"]:
        yield unasked(f"The policy {type(measured.setup.policy).__name__}")


def cautions(measured: Measurements, predictions: Predictions, means: Means) -> list[str]:
    """Returns a run's warnings and notes, except those about overload, steady state and profit."""
    return [
        *_unasked_policy(measured),
        *_sample_sizes(measured, means),
        *_all_local(measured),
        *_radio(measured),
        *_crowded_links(measured),
        *_scope(measured, predictions),
        *_idle_events(measured),
        *_full_mailboxes(measured),
        *_forgotten_yields(measured),
    ]
