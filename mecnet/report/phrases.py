"""Formats a run's summary as numbers and sentences, for both the terminal and the HTML report."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

from mecnet.analysis.judge.profit import LEFT_OUT
from mecnet.analysis.judge.verdict import EXPLAIN, subject
from mecnet.analysis.measure import estimates
from mecnet.analysis.measure.estimates import Estimate
from mecnet.digits import error_percent, significant
from mecnet.game.theory.claims import Label
from mecnet.game.theory.formulas import FORMULAS
from mecnet.report import names
from mecnet.results.headlines import what_devices_got
from mecnet.results.plans import PlanSummary
from mecnet.results.programs import ProgramResult
from mecnet.results.shapes import PhaseResult, Summary
from mecnet.scenario.limits import some

NONE = "–"
_STREAMS = {"poisson": "a Poisson stream", "trace": "a trace"}
_FAILURES = {
    "down": "found their station down",
    "full": "found their station full",
    "no program": "found no program",
    "no coverage": "had no link",
    "outage": "cut off by an outage",
    "lost": "lost their result",
    "cancelled": "cancelled",
    "deadline": "dropped at a deadline",
}


def figure(value: float | None) -> str:
    return NONE if value is None else significant(value)


def seconds(value: float | None) -> str:
    return NONE if value is None else f"{figure(value)} s"


def percent(value: float | None) -> str:
    return NONE if value is None else estimates.percent(value)


def signed(error: float | None) -> str:
    return NONE if error is None else error_percent(error)


def mean_in(estimate: Estimate | None) -> float | None:
    return estimate["mean"] if estimate else None


def price(value: float | None) -> str:
    return NONE if value is None else f"{value:.2e}".replace("e-0", "e-") if value else "0"


def is_lopsided(mean: float, low: float, high: float) -> bool:
    """Whether a confidence interval is so asymmetric about its mean that writing it with "±" would
    mislead."""
    return abs((high - mean) - (mean - low)) > 0.05 * (high - low) > 1e-9 * abs(mean)


def spread(estimate: Estimate | None, show: Callable[[float], str] = figure, unit: str = "") -> str:
    """Formats a mean and its 95% interval as "mean ± half", or as "mean (low to high)" if the interval is
    lopsided."""
    if estimate is None:
        return NONE
    mean, low, high = estimate["mean"], estimate["low"], estimate["high"]
    if low is None or high is None:
        return f"{show(mean)}{unit}"
    if is_lopsided(mean, low, high):
        return f"{show(mean)}{unit} ({show(low)} to {show(high)})"
    half, text = high - mean if high - mean > 1e-6 * abs(mean) else 0.0, show(mean)
    if not half:
        return f"{text}{unit}"
    if show is not figure:
        return f"{text} ± {show(half)}{unit}"
    # The half-width gets as many decimals as the mean, or more if it would otherwise round to 0.
    decimals = len(text.partition(".")[2])
    decimals = max(decimals, -math.floor(math.log10(float(f"{half:.1g}"))))
    return f"{text} ± {f'{half:.1g}' if 'e' in text else f'{half:,.{decimals}f}'}{unit}"


def rare_share(share: Estimate | None, tasks: int) -> str:
    """Formats the share of tasks that had some outcome, such as a missed deadline, with its interval. A share
    of 0 is written "0 of N", where N is `tasks`."""
    return f"0 of {tasks:,}" if share and not share["mean"] else spread(share, percent)


def busiest(programs: list[ProgramResult], most: int) -> list[ProgramResult]:
    """Returns the results of the `most` programs with the most tasks served at stations, in the order that
    the scenario lists them."""
    ranked = sorted(range(len(programs)), key=lambda j: (-programs[j]["served"], -programs[j]["tasks"]))
    return [programs[j] for j in sorted(ranked[:most])]


def title(key: str) -> str:
    """Returns the name that reports use for the prediction `key`, such as "expected-m" for "expected_m"."""
    return FORMULAS[key].title if key in FORMULAS else key.replace("_", " ")


def old_meanings(result: Mapping[str, Any]) -> list[str]:
    """Returns a warning for each quantity whose meaning has changed since the earlier format in which this
    result was stored, after a sentence that names that format. The list is empty if there is none."""
    meanings = result.get("old_meanings", {}).values()
    return [f"This result is in format {result['format']}.", *meanings] if meanings else []


def marked(result: Mapping[str, Any], key: str, label: str) -> str:
    """Returns the `label` of the quantity `key`. It adds "[format N]" if the result was stored in an earlier
    format, in which that quantity had another meaning."""
    return f"{label} [format {result['format']}]" if key in result.get("old_meanings", ()) else label


def span(phase: PhaseResult) -> str:
    """Writes the start and end of a phase (the time between two events), with a star if it reached no steady
    state."""
    return f"{phase['start']:g} to {phase['end']:g} s{'' if phase['settled'] else ' *'}"


def shares_uplink(summary: Summary) -> bool:
    """Whether uploads waited for a shared band, or were expected to."""
    stretched = any(station["stretch"] != 1 for station in summary["plan"]["stations"])
    waited = any(p["causes"] and p["causes"]["shared_band"] for p in summary["programs"])
    uploaded = any(p["uplink_delay"] for p in summary["programs"])
    return uploaded and bool(stretched or waited or summary["uplink_use"])


def stretches(plan: PlanSummary) -> Iterator[str]:
    """Yields lines on whether the pilot runs (short emulations made while planning) converged, and on how
    much devices expect shared bands to slow their transfers."""
    if plan["belief"] == "measured" and (pilots := plan["stations"][0]["steps"]):
        ended = (
            "converged" if all(station["converged"] for station in plan["stations"]) else "did not converge"
        )
        yield f"The measured plan {ended} in {pilots} pilot runs"
    for link, values in (
        ("uploads", [station["stretch"] for station in plan["stations"]]),
        ("downloads", [station["downlink_stretch"] for station in plan["stations"]]),
    ):
        if set(map(figure, values)) != {figure(1)}:
            factor = " to ".join(dict.fromkeys(map(figure, (min(values), max(values)))))
            yield f"Devices expect {link} to take {factor} times as long as with the band to themselves"


def is_plain(summary: Summary) -> bool:
    """Whether `game.pricing` is "none" in the run, so that it studies offloading alone."""
    return summary["plan"]["pricing"] == "none"


def leads_with_devices(summary: Summary) -> bool:
    """Whether a run's report opens with the tasks' measured delay, missed deadlines and energy. Otherwise it
    opens with a verdict on whether a formula predicted the edge delay."""
    return is_plain(summary) or summary["headline"]["outcome"] is None


def pieces(summary: Summary) -> str:
    """Returns the word for what stations serve in this run: "runs" under a user's protocol, and else
    "tasks"."""
    return "runs" if summary["runs"] else "tasks"


def formulas_shown(summary: Summary) -> list[str]:
    """Lists the keys of the formulas for edge delay that the report shows, starting with the one that the
    headline judges. For rounds, all the others follow. For a stream, the others exclude the expected-m
    approximation, which ignores time, and any formula that predicts the same delays as the first."""
    about = summary["headline"]["prediction"]
    about = about if about in FORMULAS else "queueing"

    def differs(key: str) -> bool:
        pairs = ((p["predicted"][key], p["predicted"][about]) for p in summary["programs"])
        return any(delay and abs(delay - (other or 0)) > 1e-6 * delay for delay, other in pairs)

    others = (k for k, formula in FORMULAS.items() if summary["rounds"] or (not formula.blind and differs(k)))
    return list(dict.fromkeys([about, *others]))


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def setting(summary: Summary) -> str:
    tasks = summary["tasks"]
    if summary["rounds"] is not None and summary["unit"] == "replication":
        rounds = _counted(summary["rounds"] // summary["replications"], "round")
        length = f"{_counted(summary['replications'], 'replication')} of {rounds}"
    elif summary["rounds"] is not None:
        length = _counted(summary["rounds"], "round")
    elif summary["process"] == "live":
        length = f"served live for {seconds(summary['duration'])}"
    else:
        stream = _STREAMS.get(summary["process"], f"a {summary['process']} stream")
        replications = _counted(summary["replications"], "replication")
        length = f"{replications} of {stream} of {names.number(summary['duration'] or 0)} s"
    others = {
        "in the cloud": tasks["cloud"],
        "split": tasks["split"],
        "fell back": tasks["fallback"],
        "dropped": tasks["dropped"],
    }
    # A server's clients are not the scenario's devices.
    devices = f"{_counted(summary['devices']['count'], 'device')}, " * (summary["process"] != "live")
    return (
        f"{_counted(len(summary['stations']), 'station')}, {devices}"
        f"{length}: {_counted(tasks['generated'], 'task')}, {tasks['edge']:,} at the edge"
        + "".join(f", {count:,} {fate}" for fate, count in others.items() if count)
    )


def per_unit(summary: Summary) -> str:
    """Returns the period that totals such as profit cover: "per round", "per replication" or "in all"."""
    return {"rounds": "per round", "live": "in all"}.get(summary["process"], "per replication")


def _profits(summary: Summary) -> Iterator[str]:
    factors, measured = summary["profit_factors"], spread(summary["profit"])
    planned = factors["profit"]["planned"] if factors else summary["plan"]["profit"]
    plan = "" if planned is None else f"{marked(summary, 'planned_profit', 'predicted')} {figure(planned)}, "
    left_out = (note.partition(LEFT_OUT)[2].rstrip(".") for note in summary["notes"] or [])
    caveat = "".join(f"; the prediction leaves out{what}" for what in left_out if what)
    if planned or mean_in(summary["profit"]):
        yield f"Profit {per_unit(summary)}: {plan and f'{plan}measured '}{measured}{caveat}"
    labels = {
        "paper_plan": "Profit of the paper's plan",
        "transient_plan": "  of the transient plan",
        "same_prices": "  with measured beliefs, same prices",
        "reoptimised": "  with measured beliefs, re-optimised",
    }
    for key, label in labels.items():
        if outcome := (summary["comparison"] or {}).get(key):
            yield f"{label}: {spread(outcome['profit'])}"


def _methods(summary: Summary) -> Iterator[str]:
    """Yields the caveats needed to read the tables, such as that delays leave out dropped tasks."""
    if summary["tasks"]["dropped"]:
        yield "Delays are over the tasks that finished; a dropped task counts as a missed deadline"
    devices = summary["devices"]
    if (
        not devices["energy"]
        and (devices["upload_energy"] or devices["compute_energy"])
        and leads_with_devices(summary)
    ):
        needed = "local runs need devices.kappa" if devices["upload_energy"] else "uploads need a power"
        yield f"The devices' energy is unknown in part: {needed}"
    if not all(phase["settled"] for phase in summary["phases"] or []):
        verdict = ", and it is in no verdict on the run" * (not leads_with_devices(summary))
        yield f"A phase with * did not settle, so all its tasks count{verdict}"


def notes(summary: Summary) -> list[str]:
    """Returns the summary's notes, followed by sentences on how the run was measured: its warm-up, which
    tasks count, and whether intervals come from batch means."""
    lines = list(summary["notes"] or [])
    if warmup := summary["warmup"]:
        lines.append(
            f"Totals include the warm-up of {names.number(warmup)} s; shares and means leave it out."
        )
    if summary["counted"] == "ends":
        lines.append(
            "Offloaded tasks count if they end between warm-up and duration, so the run's end adds no bias."
        )
    if summary["batches"]:
        lines.append(f"Intervals are from the means of {summary['batches']} batches.")
    return lines


def _protocol(summary: Summary) -> Iterator[str]:
    """Yields sentences on a user's protocol: how its runs ended, how many messages it sent, and which of its
    metrics have no value."""
    if runs := summary["runs"]:
        failures = "".join(f", {count:,} {_FAILURES[why]}" for why, count in runs["reasons"].items() if count)
        wasted = runs["wasted_cycles"] and percent(runs["wasted_cycles"] / runs["cycles"])
        yield f"Runs: {runs['started']:,} started, {runs['done']:,} done{failures}" + (
            f"; those not done used {wasted} of all cycles" if wasted else ""
        )
    if (messages := summary["messages"]) and messages["sent"]:
        settled = messages["delivered"] + messages["lost"]
        yield (
            f"Messages: {messages['sent']:,} sent, of {names.quantity(messages['bits'], 'bit')} in all; "
            f"{messages['delivered']:,} delivered, {messages['lost']:,} lost"
            + ", and the rest had reached no one by the end" * (messages["sent"] > settled)
            + f"; sending cost devices {figure(messages['energy'])} J" * bool(messages["energy"])
        )
    if unseen := [name for name, metric in summary["metrics"].items() if metric is None]:
        yield f"Metrics with no mean between warm-up and duration: {some(unseen)}"


def findings(summary: Summary) -> list[str]:
    """Returns the lines printed after a run's tables: caveats, energy, profit, refusals and the use of the
    bands."""
    lines = list(_methods(summary))
    if spent := summary["station_energy"]:
        joules = summary["predicted_station_energy"]
        predicted = "" if joules is None else f"predicted {figure(joules)} J, "
        lines.append(f"Stations' energy {per_unit(summary)}: {predicted}measured {spread(spent, unit=' J')}")
    lines += _protocol(summary)
    if not is_plain(summary):
        lines += _profits(summary)
    if (refused := summary["refused"]) and (refused["mean"] or summary["predicted_refused"]):
        predicted = f"predicted {percent(summary['predicted_refused'])}, " * (
            summary["predicted_refused"] is not None and not summary["phases"]
        )
        label = marked(summary, "refused", f"{pieces(summary).capitalize()} turned away, of those sent")
        lines.append(f"{label}: {predicted and f'{predicted}measured '}{spread(refused, percent)}")
    lines += () if summary["runs"] else stretches(summary["plan"])
    for link, use in (("uplink", summary["uplink_use"]), ("downlink", summary["downlink_use"])):
        lines += [f"The {link}'s band is in use {spread(use, percent)} of the time"] * bool(use)
    if summary["installation_time"]:
        lines.append(f"The last program was installed after {seconds(summary['installation_time'])}")
    if realtime := summary["realtime"]:
        lines.append(
            f"Real time at speed {realtime['speed']:g}: lagged at most {realtime['max_lag'] * 1e3:.1f} ms"
        )
    return lines


def headline(summary: Summary) -> str:
    """Returns a run's main finding in words: the verdict on a formula, or the tasks' measured results if the
    run tests no formula."""
    return what_devices_got(summary) if leads_with_devices(summary) else summary["headline"]["text"]


def key_to_tables(summary: Summary) -> str:
    """Returns the sentences that explain the column headings and the intervals in a run's main table."""
    delay = summary["devices"]["delay"]
    intervals = "± and brackets give 95% confidence intervals." if delay and delay["low"] is not None else ""
    if leads_with_devices(summary):
        return intervals
    delays = "“At the CPU” is an offloaded task’s mean time there; “end to end” is every task’s mean delay."
    return f"{delays}\n{intervals}".strip()


def advice(summary: Summary) -> str:
    """Returns the advice to run `mecnet explain` if a prediction failed, and else an empty string."""
    verdicts = [summary["verdicts"].get(key) for key in formulas_shown(summary)]
    failed = any(one and one["outcome"] == "failed" for one in (summary["headline"], *verdicts))
    return EXPLAIN * failed


def since(summary: Summary, label: Label) -> str:
    """Returns the end of a sentence such as "The formula is exact: …", which is a colon and the reason in
    `label` why a prediction is exact, a bound or an approximation.

    It returns "" for an approximation if any prediction shown has failed. Readers would take the reason for
    the cause of the failure, though it is only one possible cause and was not measured.
    """
    return "" if label["status"] == "approximation" and advice(summary) else f": {label['reason']}"


def claims(summary: Summary) -> list[str]:
    """Returns sentences that say which predictions are exact, bounds or approximations in this run, giving
    each reason once."""
    words = {
        "exact": ("is exact", "are exact"),
        "bound": ("is a bound", "are bounds"),
        "approximation": ("is an approximation", "are approximations"),
        None: ("is not given", "are not given"),
    }
    shown = formulas_shown(summary)
    labels = {
        "refusal" if key == "refused" else title(key): label
        for key, label in (summary["predictions"] or {}).items()
        if key in shown or key not in FORMULAS
    }
    if summary["network"]:
        labels["flows"] = summary["network"]["predictions"]["tasks"]
    alike: dict[str, dict[tuple[str, str], list[str]]] = {}
    for name, label in labels.items():
        alike.setdefault(since(summary, label), {}).setdefault(words[label["status"]], []).append(name)
    return [
        "The "
        + ", and the ".join(
            f"{listed(group)} prediction{f's {several}' if group[1:] else f' {one}'}"
            for (one, several), group in groups.items()
        )
        + f"{reason}."
        for reason, groups in alike.items()
    ]


def listed(words: Sequence[str]) -> str:
    """Joins words as "a, b and c"."""
    return " and ".join(filter(None, (", ".join(words[:-1]), *words[-1:])))


def has_other_causes(summary: Summary) -> bool:
    """Whether the gap between the queueing formula and the measured edge delay may have causes besides tasks
    reaching the CPU at different times. It may if that formula is only an approximation in this run."""
    label = (summary["predictions"] or {}).get("queueing")
    return bool(label and label["status"] == "approximation")


def pooled_error(programs: list[ProgramResult], formula: str = "expected_m") -> float | None:
    """Returns a formula's relative error in the mean edge delay (predicted / measured - 1), over all the
    served tasks of these `programs`. It is None if no program has both a prediction and a measurement."""
    known = [
        (p["served"] * predicted, p["served"] * measured)
        for p in programs
        if (predicted := p["predicted"][formula]) is not None and (measured := mean_in(p["edge_delay"]))
    ]
    return sum(pair[0] for pair in known) / sum(pair[1] for pair in known) - 1 if known else None


def sweep_verdict(summary: Mapping[str, Any]) -> str:
    """Returns a sentence that counts the sweep's points at which each formula held, failed or is undecided.
    It is empty if no point tested a formula."""
    judged = {about: outcomes for about, outcomes in summary["headlines"].items() if any(outcomes.values())}
    keys = {formula.title: key for key, formula in FORMULAS.items()}
    verbs = {"held": "held", "failed": "failed", "undecided": "is undecided"}
    parts = [
        f"{subject(keys.get(about, about))} "
        + listed([f"{verb} at {outcomes[outcome]:,}" for outcome, verb in verbs.items() if outcomes[outcome]])
        for about, outcomes in judged.items()
    ]
    if not summary["headlines"]:
        parts = ["none finished"]
    return f"Of {_counted(summary['points'], 'point')}, {'; '.join(parts)}." if parts else ""
