"""A summary in words and table rows, for the terminal and the report alike."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

from mecnet.analysis.judge.verdict import EXPLAIN, subject
from mecnet.analysis.measure import estimates
from mecnet.analysis.measure.estimates import Estimate
from mecnet.game.theory.claims import Label
from mecnet.game.theory.formulas import FORMULAS
from mecnet.report import names
from mecnet.results.plans import PlanSummary
from mecnet.results.programs import ProgramResult
from mecnet.results.shapes import PhaseResult, Summary
from mecnet.scenario.limits import some

NONE = "–"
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
    """Three or four significant digits, without an exponent where that reads better."""
    if value is None:
        return NONE
    if 1000 <= abs(value) < 1e9:
        return f"{value:,.0f}"
    return f"{value:#.4g}" if 10 <= abs(value) < 1000 else f"{value:#.3g}" if value else "0"


def seconds(value: float | None) -> str:
    return NONE if value is None else f"{figure(value)} s"


def percent(value: float | None) -> str:
    return NONE if value is None else estimates.percent(value)


def signed(error: float | None) -> str:
    return NONE if error is None else f"{error:+,.{0 if abs(error) >= 1 else 1}%}"


def mean_in(estimate: Estimate | None) -> float | None:
    return estimate["mean"] if estimate else None


def price(value: float | None) -> str:
    return NONE if value is None else f"{value:.2e}".replace("e-0", "e-") if value else "0"


def is_lopsided(mean: float, low: float, high: float) -> bool:
    """Whether one side of an interval is so much longer that "±" would mislead."""
    return abs((high - mean) - (mean - low)) > 0.05 * (high - low) > 1e-9 * abs(mean)


def spread(estimate: Estimate | None, show: Callable[[float], str] = figure, unit: str = "") -> str:
    """A mean and its 95% interval, which is written out if it is lopsided."""
    if estimate is None:
        return NONE
    mean, low, high = estimate["mean"], estimate["low"], estimate["high"]
    if low is None or high is None:
        return f"{show(mean)}{unit}"
    if is_lopsided(mean, low, high):
        return f"{show(mean)}{unit} ({show(low)} to {show(high)})"
    half, text = high - mean if high - mean > 1e-6 * abs(mean) else 0.0, show(mean)
    if show is not figure:
        return f"{text} ± {show(half)}{unit}"
    # To the mean's own decimals, unless that would hide it.
    decimals = len(text.partition(".")[2])
    aligned = "e" not in text and half >= 10**-decimals
    return f"{text} ± {f'{half:,.{decimals}f}' if aligned else f'{half:.1g}'}{unit}"


def busiest(programs: list[ProgramResult], most: int) -> list[ProgramResult]:
    """At most this many programs, those most offloaded, in the catalogue's order."""
    ranked = sorted(range(len(programs)), key=lambda j: (-programs[j]["served"], -programs[j]["tasks"]))
    return [programs[j] for j in sorted(ranked[:most])]


def title(key: str) -> str:
    """A prediction's name in prose."""
    return FORMULAS[key].title if key in FORMULAS else key.replace("_", " ")


def old_meanings(result: Mapping[str, Any]) -> list[str]:
    """Returns the sentences that a result of an earlier format must be read with."""
    meanings = result.get("old_meanings", {}).values()
    return [f"This result is in format {result['format']}.", *meanings] if meanings else []


def marked(result: Mapping[str, Any], key: str, label: str) -> str:
    """Returns a figure's label, which names the result's format if the figure meant something else then."""
    return f"{label} [format {result['format']}]" if key in result.get("old_meanings", ()) else label


def span(phase: PhaseResult) -> str:
    """Writes a phase's start and end, with a star if it did not settle."""
    return f"{phase['start']:g} to {phase['end']:g} s{'' if phase['settled'] else ' *'}"


def shares_uplink(summary: Summary) -> bool:
    """Whether uploads waited for a shared band, or were expected to."""
    stretched = any(station["stretch"] != 1 for station in summary["plan"]["stations"])
    waited = any(p["causes"] and p["causes"]["shared_band"] for p in summary["programs"])
    uploaded = any(p["uplink_delay"] for p in summary["programs"])
    return uploaded and bool(stretched or waited or summary["uplink_use"])


def stretches(plan: PlanSummary) -> Iterator[str]:
    """Says whether measured beliefs converged, and what devices expect of shared bands."""
    if plan["belief"] == "measured" and (pilots := plan["stations"][0]["steps"]):
        ended = (
            "converged" if all(station["converged"] for station in plan["stations"]) else "did not converge"
        )
        yield f"The measured plan {ended} in {pilots} pilot runs"
    for link, values in (
        ("uploads", [station["stretch"] for station in plan["stations"]]),
        ("downloads", [station["downlink_stretch"] for station in plan["stations"]]),
    ):
        if set(values) != {1}:
            factor = " to ".join(dict.fromkeys(map(figure, (min(values), max(values)))))
            yield f"Devices expect {link} to take {factor} times as long as with the band to themselves"


def is_plain(summary: Summary) -> bool:
    """Whether it is a study of offloading alone, with no prices."""
    return summary["plan"]["pricing"] == "none"


def leads_with_devices(summary: Summary) -> bool:
    """Whether a run is about what devices get, and not about a formula."""
    return is_plain(summary) or bool(summary["protocol_name"])


def pieces(summary: Summary) -> str:
    """Names what places serve: a protocol's "runs", or else "tasks"."""
    return "runs" if summary["runs"] else "tasks"


def formulas_shown(summary: Summary) -> list[str]:
    """Lists the headline's formula, then the others. In a stream, those that add nothing are left out."""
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
    else:
        replications = _counted(summary["replications"], f"{summary['process']} replication")
        length = f"{replications} of {seconds(summary['duration'])}"
    others = {
        "in the cloud": tasks["cloud"],
        "split": tasks["split"],
        "fell back": tasks["fallback"],
        "dropped": tasks["dropped"],
    }
    stations, devices = _counted(len(summary["stations"]), "station"), summary["devices"]["count"]
    return (
        f"{stations}, {_counted(devices, 'device')}, "
        f"{length}: {_counted(tasks['generated'], 'task')}, {tasks['edge']:,} at the edge"
        + "".join(f", {count:,} {fate}" for fate, count in others.items() if count)
    )


def _profits(summary: Summary) -> Iterator[str]:
    unit = "round" if summary["process"] == "rounds" else "replication"
    factors, measured = summary["profit_factors"], spread(summary["profit"])
    planned = factors["profit"]["planned"] if factors else summary["plan"]["profit"]
    plan = "" if planned is None else f"{marked(summary, 'planned_profit', 'predicted')} {figure(planned)}, "
    yield f"Profit per {unit}: {plan}measured {measured}"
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
    """Yields notes on how the figures were measured, where a reader might assume otherwise."""
    if summary["warmup"] and leads_with_devices(summary):
        yield f"Totals include the warm-up of {seconds(summary['warmup'])}; shares and means leave it out"
    if summary["tasks"]["dropped"]:
        yield "Delays are over the tasks that finished; a dropped task counts as a missed deadline"
    if summary["counted"] == "ends":
        yield "Offloaded tasks count if they end between warm-up and duration, so the run's end adds no bias"
    devices = summary["devices"]
    if (
        not devices["energy"]
        and (devices["upload_energy"] or devices["compute_energy"])
        and leads_with_devices(summary)
    ):
        needed = "local runs need devices.kappa" if devices["upload_energy"] else "uploads need a power"
        yield f"The devices' energy is unknown in part: {needed}"
    if summary["batches"]:
        yield f"Intervals are from the means of {summary['batches']} batches"
    if not all(phase["settled"] for phase in summary["phases"] or []):
        yield "* This phase did not settle, so all its tasks count, and it is in no verdict on the run"


def _protocol(summary: Summary) -> Iterator[str]:
    """Yields what a user's protocol ran and sent."""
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
    """Returns the lines that come between the main table and the verdict."""
    devices, lines = summary["devices"], list(_methods(summary))
    if leads_with_devices(summary) and len(summary["programs"]) > 1:
        overall = {
            "delay": spread(devices["delay"], unit=" s"),
            marked(summary, "missed_deadlines", "deadlines missed"): spread(
                devices["missed_deadlines"], percent
            ),
            "dropped": spread(devices["dropped"], percent),
            marked(summary, "energy", "energy"): spread(devices["energy"], unit=" J"),
        }
        lines.append(
            "Over all tasks: " + ", ".join(f"{k} {text}" for k, text in overall.items() if text != NONE)
        )
    lines += _protocol(summary)
    if not is_plain(summary):
        lines += _profits(summary)
    if (refused := summary["refused"]) and (refused["mean"] or summary["predicted_refused"]):
        predicted = f"predicted {percent(summary['predicted_refused'])}, " * (
            summary["predicted_refused"] is not None and not summary["phases"]
        )
        label = marked(summary, "refused", f"{pieces(summary).capitalize()} turned away, of those sent")
        lines.append(f"{label}: {predicted}measured {spread(refused, percent)}")
    lines += () if summary["runs"] else stretches(summary["plan"])
    for link, use in (("uplink", summary["uplink_use"]), ("downlink", summary["downlink_use"])):
        lines += [f"The {link}'s band is in use {spread(use, percent)} of the time"] * bool(use)
    if summary["installation_time"]:
        lines.append(f"The last installation ended after {seconds(summary['installation_time'])}")
    if realtime := summary["realtime"]:
        lines.append(
            f"Real time at speed {realtime['speed']:g}: lagged at most {realtime['max_lag'] * 1e3:.1f} ms"
        )
    return lines


def closing(summary: Summary) -> list[str]:
    """Returns the verdict that a run ends on. Under a user's protocol no formula is on trial."""
    return [] if summary["protocol_name"] else [summary["headline"]["text"]]


def heading(summary: Summary) -> str:
    """Returns the first line of a page: the verdict, or what was run if that is about no formula."""
    return f"{setting(summary)}." if leads_with_devices(summary) else summary["headline"]["text"]


def advice(summary: Summary) -> str:
    """Says how to find the cause, if a prediction failed."""
    verdicts = [summary["verdicts"].get(key) for key in formulas_shown(summary)]
    failed = any(one and one["outcome"] == "failed" for one in (summary["headline"], *verdicts))
    return EXPLAIN * failed


def since(summary: Summary, label: Label) -> str:
    """Returns a label's reason, to follow its status.

    An approximation's reason is one of perhaps many. Beside a failure it would be read as the cause, which
    nothing has measured, so there it is left out.
    """
    return "" if label["status"] == "approximation" and advice(summary) else f": {label['reason']}"


def claims(summary: Summary) -> list[str]:
    """Says how far each prediction can be trusted here. Those with the same label share a sentence."""
    words = {
        "exact": ("is exact", "are exact"),
        "bound": ("is a bound", "are bounds"),
        "approximation": ("is an approximation", "are approximations"),
        None: ("is not given", "are not given"),
    }
    alike: dict[tuple[tuple[str, str], str], list[str]] = {}
    for key, label in (summary["predictions"] or {}).items():
        alike.setdefault((words[label["status"]], since(summary, label)), []).append(title(key))
    return [
        f"The {', '.join(others)} and {last} predictions {several}{reason}."
        if others
        else f"The {last} prediction {one}{reason}."
        for ((one, several), reason), (*others, last) in alike.items()
    ]


def has_other_causes(summary: Summary) -> bool:
    """Whether more than staggered uploads may lie between the queueing formula and the measured delay."""
    label = (summary["predictions"] or {}).get("queueing")
    return bool(label and label["status"] == "approximation")


def pooled_error(programs: list[ProgramResult], formula: str = "expected_m") -> float | None:
    """A formula's error over all of a station's offloaded tasks."""
    known = [
        (p["served"] * predicted, p["served"] * measured)
        for p in programs
        if (predicted := p["predicted"][formula]) is not None and (measured := mean_in(p["edge_delay"]))
    ]
    return sum(pair[0] for pair in known) / sum(pair[1] for pair in known) - 1 if known else None


def sweep_verdict(summary: Mapping[str, Any]) -> str:
    """Counts the points by their own headlines. Under a user's protocol no formula is on trial."""
    if summary.get("own_protocol"):
        return f"Swept {some(summary['own_code'])} over {_counted(summary['points'], 'point')}."
    keys = {formula.title: key for key, formula in FORMULAS.items()}
    parts = [
        f"{subject(keys.get(about, about))} held at {outcomes['held']:,}, failed at {outcomes['failed']:,} "
        f"and is undecided at {outcomes['undecided']:,}"
        for about, outcomes in summary["headlines"].items()
    ]
    return f"Of {_counted(summary['points'], 'point')}, {'; '.join(parts) or 'none finished'}."
