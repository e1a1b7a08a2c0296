"""A summary in words and table rows, for the terminal and the report alike."""

from collections.abc import Callable, Mapping
from typing import Any, Literal, NamedTuple

from mecnet.results.shapes import ProgramResult, Summary
from mecnet.statistics.estimates import Estimate

NONE = "–"


class TextTable(NamedTuple):
    headers: list[str]
    rows: list[list[str]]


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
    return NONE if value is None else f"{value:.2%}" if 0 < value < 0.01 else f"{value:.1%}"


def signed(error: float | None) -> str:
    return NONE if error is None else f"{error:+,.{0 if abs(error) >= 1 else 1}%}"


def mean_in(found: Estimate | None) -> float | None:
    return found["mean"] if found else None


def price(value: float | None) -> str:
    return NONE if value is None else f"{value:.2e}".replace("e-0", "e-") if value else "0"


def spread(found: Estimate | None, show: Callable[[float], str] = figure, unit: str = "") -> str:
    """A mean and its 95% interval, which is written out if it is lopsided."""
    if found is None or found["mean"] is None:
        return NONE
    mean, low, high = found["mean"], found["low"], found["high"]
    if low is None or high is None:
        return f"{show(mean)}{unit}"
    if abs((high - mean) - (mean - low)) > 0.05 * (high - low) > 1e-9 * abs(mean):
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
    ranked = sorted(range(len(programs)), key=lambda j: (-programs[j]["offloaded"], -programs[j]["tasks"]))
    return [programs[j] for j in sorted(ranked[:most])]


def _prices(summary: Summary, name: str) -> str:
    planned = (
        p["price"]
        for station in summary["plan"]["stations"]
        for p in station["programs"]
        if p["name"] == name
    )
    if not (prices := [value for value in planned if value is not None]):
        return "uncached"
    return " to ".join(dict.fromkeys(map(price, (min(prices), max(prices)))))


def answer(summary: Summary, most: int) -> TextTable:
    headers = ["program", "price\ns/cycle", "offload\npredicted", "offload\nmeasured", "delay\nexpected-m"]
    headers += ["delay\nqueueing", "delay\nmeasured, 95%", "error of\nexpected-m"]
    rows = [
        [
            program["name"],
            _prices(summary, program["name"]),
            percent(program["predicted"]["offload_probability"]),
            percent(mean_in(program["offload_probability"])),
            seconds(program["predicted"]["expected_m"]),
            seconds(program["predicted"]["queueing"]),
            spread(program["edge_delay"], unit=" s"),
            signed(mean_in(program["error"]["expected_m"])),
        ]
        for program in busiest(summary["programs"], most)
    ]
    return TextTable(headers, rows)


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def setting(summary: Summary) -> str:
    stations, tasks = summary["plan"]["stations"], summary["tasks"]
    if summary["rounds"] is not None:
        length = _counted(summary["rounds"], "round")
    else:
        replications = _counted(summary["replications"], f"{summary['process']} replication")
        length = f"{replications} of {seconds(summary['duration'])}"
    devices = _counted(sum(station["devices"] for station in stations), "device")
    return (
        f"{_counted(len(stations), 'station')}, {devices}, {length}: {_counted(tasks['generated'], 'task')}, "
        f"{tasks['edge']:,} at the edge" + (f", {tasks['fallback']:,} fell back" if tasks["fallback"] else "")
    )


def findings(summary: Summary) -> list[str]:
    """The lines that follow the table, but for the verdict."""
    unit = "round" if summary["process"] == "rounds" else "replication"
    lines = [
        f"Profit per {unit}: predicted {figure(summary['plan']['profit'])}, "
        f"measured {spread(summary['profit'])}"
    ]
    if summary["installation_time"]:
        lines.append(f"The last installation ended after {seconds(summary['installation_time'])}")
    if compared := summary["comparison"]:
        labels = {"paper_plan": "paper's plan", "same_prices": "same prices", "reoptimised": "re-optimised"}
        profits = {label: spread(compared[key]["profit"]) for key, label in labels.items() if compared[key]}
        lines.append(f"Profit of the paper's plan: {profits.pop(labels['paper_plan'])}")
        lines += [f"  with measured beliefs, {label}: {profit}" for label, profit in profits.items()]
    if realtime := summary["realtime"]:
        lines.append(
            f"Real time at speed {realtime['speed']:g}: lagged at most {realtime['max_lag'] * 1e3:.1f} ms"
        )
    return lines


def percentiles(summary: Summary, most: int, kind: Literal["edge_delay", "delay"]) -> TextTable:
    """Of "edge_delay", or of "delay" from end to end."""
    levels, whole = ("p50", "p95", "p99"), kind == "delay"
    rows = [
        [
            program["name"],
            spread(found, unit=" s"),
            *map(seconds, (found["p50"], found["p95"], found["p99"])),
            *([seconds(program["predicted"]["delay"]), spread(program["missed_deadlines"], percent)] * whole),
        ]
        for program in busiest(summary["programs"], most)
        if (found := program[kind])
    ]
    return TextTable(
        [
            "end to end" if whole else "edge delay",
            "mean, 95%",
            *levels,
            *["predicted", "missed deadlines"] * whole,
        ],
        rows,
    )


def costs(summary: Summary) -> TextTable:
    devices = summary["devices"]
    regret = devices["regret"] or {}
    rows = {
        "CPU utilisation": spread(summary["utilisation"], percent),
        "Throughput at the edge": spread(summary["throughput"], unit=" tasks/s"),
        "A task's cost (delay and payment)": spread(devices["cost"], unit=" s"),
        "… if everything ran locally": spread(devices["cost_all_local"], unit=" s"),
        "Energy per task, uploading": spread(devices["upload_energy"], unit=" J"),
        "Energy per task, computing": spread(devices["compute_energy"], unit=" J"),
        "… computing, if everything ran locally": spread(devices["energy_all_local"], unit=" J"),
        "Tasks that would have gained by deciding otherwise": spread(regret.get("share"), percent),
        "Tasks that would have gained by staying local": spread(regret.get("share_offloaded"), percent),
        "Tasks that would have gained by offloading": spread(regret.get("share_local"), percent),
        "The gain of a task that has one": spread(regret.get("per_regret"), unit=" s"),
    }
    return TextTable(
        ["measure", "mean and 95% interval"], [[name, text] for name, text in rows.items() if text != NONE]
    )


def pooled_error(programs: list[ProgramResult]) -> float | None:
    """The error of expected-m over all of a station's offloaded tasks."""
    known = [
        (p["offloaded"] * predicted, p["offloaded"] * measured)
        for p in programs
        if (predicted := p["predicted"]["expected_m"]) is not None and (measured := mean_in(p["edge_delay"]))
    ]
    return sum(pair[0] for pair in known) / sum(pair[1] for pair in known) - 1 if known else None


def stations(summary: Summary, most: int) -> TextTable:
    rows = [
        [
            station["name"],
            f"{plan['devices']:,}",
            f"{sum(program['cached'] for program in plan['programs']):,}",
            percent(mean_in(station["utilisation"])),
            figure(plan["profit"]),
            spread(station["profit"]),
            signed(pooled_error(station["programs"])),
        ]
        for station, plan in sorted(
            zip(summary["stations"], summary["plan"]["stations"], strict=True),
            key=lambda pair: -pair[0]["tasks"]["edge"],
        )[:most]
    ]
    headers = [
        "station",
        "devices",
        "programs\ncached",
        "CPU\nutilisation",
        "profit\npredicted",
        "profit\nmeasured",
    ]
    return TextTable([*headers, "error of\nexpected-m"], rows)


def sweep_verdict(summary: Mapping[str, Any]) -> str:
    outcomes = summary["verdicts"]
    return (
        f"Of {_counted(summary['points'], 'point')}, the expected-m approximation "
        f"held at {outcomes['held']:,}, failed at {outcomes['failed']:,} "
        f"and is undecided at {outcomes['undecided']:,}."
    )
