"""Formats a run's summary as tables of text, for both the terminal and the HTML report."""

from collections.abc import Callable, Mapping, Sequence
from typing import Literal, NamedTuple, TypeVar

from mecnet.analysis.judge.profit import TITLES
from mecnet.analysis.measure.estimates import error_of
from mecnet.report.names import quantity
from mecnet.report.phrases import (
    NONE,
    busiest,
    figure,
    formulas_shown,
    is_plain,
    leads_with_devices,
    marked,
    mean_in,
    per_unit,
    percent,
    pieces,
    pooled_error,
    price,
    rare_share,
    seconds,
    signed,
    span,
    spread,
    title,
)
from mecnet.results.devices import DeviceResults
from mecnet.results.plans import StationPlan
from mecnet.results.programs import Delay, PhaseProgram, ProgramResult
from mecnet.results.protocols import RunTotals
from mecnet.results.shapes import PhaseResult, StationResult, Summary

T = TypeVar("T")

AT_CPU = "at the CPU"
"""The heading of the columns that show the edge delay."""


class ShownTable(NamedTuple):
    """A table of formatted text, ready to show. A header may have two lines."""

    headers: list[str]
    rows: list[list[str]]


def _table(items: Sequence[T], columns: Mapping[str, Callable[[T], str]]) -> ShownTable:
    """Returns a table with a row for each item. A column with no values is left out, unless it is the
    first."""
    cells = {header: [show(item) for item in items] for header, show in columns.items()}
    kept = {header: text for n, (header, text) in enumerate(cells.items()) if not n or set(text) - {NONE}}
    return ShownTable(list(kept), [list(row) for row in zip(*kept.values(), strict=True)])


def _prices(summary: Summary, programs: Sequence[ProgramResult]) -> dict[str, str]:
    """Returns each program's planned price as text, by name: a range if stations differ, or "uncached" if no
    station has a price for it."""
    planned: dict[str, list[float]] = {program["name"]: [] for program in programs}
    for station in summary["plan"]["stations"]:
        for program in station["programs"]:
            if program["price"] is not None and program["name"] in planned:
                planned[program["name"]].append(program["price"])
    return {
        name: " to ".join(dict.fromkeys(map(price, (min(prices), max(prices))))) if prices else "uncached"
        for name, prices in planned.items()
    }


def _predicted(key: str, show: Callable[[float | None], str] = seconds) -> Callable[[PhaseProgram], str]:
    return lambda program: show(program["predicted"].get(key))


def _offloading(summary: Summary, *, predicted: bool) -> dict[str, Callable[[PhaseProgram], str]]:
    """Returns the table columns for the measured share of tasks that finished at a station, and with
    `predicted` for the predicted share. Tasks that ran in the cloud are not in that share."""
    name = "at the edge" if summary["tasks"]["cloud"] or summary["runs"] else "offload"
    # Under a user's protocol, the predicted share is taken from the measured one, so it is not shown.
    theory = {f"{name}\npredicted": _predicted("offload_probability", percent)}
    return (theory if predicted and not summary["runs"] else {}) | {
        f"{name}\nmeasured": lambda p: percent(mean_in(p["offload_probability"])),
    }


def _delays(summary: Summary, *, predicted: bool = True) -> dict[str, Callable[[PhaseProgram], str]]:
    """Returns the table columns for the measured edge delay and end-to-end delay. With `predicted`, there are
    also columns for each formula's edge delay, and for the error of the headline's formula. Each column is a
    header, mapped to a function that formats one program's cell."""
    about, *_ = keys = formulas_shown(summary)
    measured: dict[str, Callable[[PhaseProgram], str]] = {
        f"{AT_CPU}\nmeasured": lambda p: spread(p["edge_delay"], unit=" s")
    }
    error: dict[str, Callable[[PhaseProgram], str]] = {
        f"error of\n{title(about)}": lambda p: signed(mean_in(p["error"][about]))
    }
    if predicted:
        measured = {f"{AT_CPU}\n{title(key)}": _predicted(key) for key in keys} | measured | error
    return measured | {"end to end\nmeasured": lambda p: spread(p["delay"], unit=" s")}


_DEADLINES: dict[str, Callable[[PhaseProgram], str]] = {
    "deadlines\nmissed": lambda p: percent(mean_in(p["missed_deadlines"])),
    "dropped": lambda p: percent(mean_in(p["dropped"])),
}


def edge_delays(summary: Summary, most: int) -> ShownTable:
    """Returns a table of the `most` busiest programs' prices, offloading and delays, predicted and
    measured."""
    programs = busiest(summary["programs"], most)
    prices = _prices(summary, programs)
    moved = (
        summary["phases"]
        or summary["protocol_name"]
        or any(p["served"] and prices[p["name"]] == "uncached" for p in programs)
    )
    priced: dict[str, Callable[[ProgramResult], str]] = {
        f"{'opening price' if moved else 'price'}\ns/cycle": lambda p: prices[p["name"]]
    }
    columns: dict[str, Callable[[ProgramResult], str]] = {
        "program": lambda p: p["name"],
        **({} if is_plain(summary) else priced),
        # If events divide the run into phases, each phase has a prediction, and the whole run has none.
        **_offloading(summary, predicted=not summary["phases"]),
        **_delays(summary, predicted=not summary["phases"]),
        **_DEADLINES,
        "hits\npredicted": _predicted("hits", percent),
        "hits\nmeasured": lambda p: percent(mean_in(p["hits"])),
    }
    return _table(programs, columns)


class _Outcome(NamedTuple):
    """One row of the table of tasks' delays, missed deadlines and energy, for one program or for all. `timed`
    counts the tasks that had a deadline, `at_edge` is the share that finished at a station, and `p95` is the
    95th percentile of end-to-end delay."""

    name: str
    means: ProgramResult | DeviceResults
    tasks: int
    timed: int
    at_edge: float | None
    p95: float | None


def _outcomes(summary: Summary, most: int) -> list[_Outcome]:
    programs, devices = summary["programs"], summary["devices"]
    rows = [
        _Outcome(
            p["name"],
            p,
            p["tasks"],
            p["tasks"],
            mean_in(p["offload_probability"]),
            p["delay"]["p95"] if p["delay"] else None,
        )
        for p in busiest([p for p in programs if p["tasks"]] or programs, most)
    ]
    if len(programs) > 1 and (tasks := sum(p["tasks"] for p in programs)):
        timed, at_edge = (
            sum(p["tasks"] for p in programs if p["missed_deadlines"]),
            sum(p["offloaded"] for p in programs),
        )
        rows.append(
            _Outcome("(all programs)", devices, tasks, timed, at_edge / tasks, mean_in(devices["p95"]))
        )
    return rows


def answer(summary: Summary, most: int) -> ShownTable:
    """Returns a run's main table, with a row for each of the `most` busiest programs. If the report judges a
    formula, the table has predicted and measured delays. Otherwise it has the tasks' measured delay, missed
    deadlines and energy."""
    if not leads_with_devices(summary):
        return edge_delays(summary, most)
    drops = summary["tasks"]["dropped"] or not summary["runs"]
    columns: dict[str, Callable[[_Outcome], str]] = {
        "program": lambda row: row.name,
        "end to end\nmean": lambda row: spread(row.means["delay"], unit=" s"),
        "end to end\np95": lambda row: seconds(row.p95),
        marked(summary, "missed_deadlines", "deadlines\nmissed"): lambda row: rare_share(
            row.means["missed_deadlines"], row.timed
        ),
        "dropped": lambda row: rare_share(row.means["dropped"], row.tasks) if drops else NONE,
        marked(summary, "energy", "energy\nper task"): lambda row: spread(row.means["energy"], unit=" J"),
        "finished\nat the edge": lambda row: percent(row.at_edge),
        "split": lambda row: percent(mean_in(row.means["split"])) if summary["tasks"]["split"] else NONE,
        "hits": lambda row: percent(mean_in(row.means["hits"])),
    }
    return _table(_outcomes(summary, most), columns)


def quoted(summary: Summary, most: int, keys: Sequence[str]) -> ShownTable | None:
    """Returns a table of the evidence for the verdicts on the formulas in `keys`: the predicted and measured
    delay of the program that each verdict cites. Rows that another table already shows are left out, and it
    returns None if no row is left."""
    shown = {
        f"{p['name']} from {phase['start']:g} s to {phase['end']:g} s"
        for phase, p in _phase_rows(summary, most)
    }
    shown |= set() if summary["phases"] else {p["name"] for p in busiest(summary["programs"], most)}
    shown = set() if summary["phases"] and leads_with_devices(summary) else shown
    verdicts = {key: summary["verdicts"].get(key, summary["headline"]) for key in keys}
    rows = [
        [
            case["name"],
            title(key),
            seconds(case["predicted"]),
            spread(case["measured"], unit=" s"),
            signed(mean_in(error_of(case["predicted"], case["measured"]))),
        ]
        for key, verdict in verdicts.items()
        if (case := verdict.get("case")) and (case["name"] not in shown or key == "believed")
    ]
    headers = ["quoted case", "prediction", f"{AT_CPU}\npredicted", f"{AT_CPU}\nmeasured", "error"]
    return ShownTable(headers, rows) if rows else None


def _phase_rows(summary: Summary, most: int) -> list[tuple[PhaseResult, PhaseProgram]]:
    results = summary["phases"] or []
    names = {program["name"] for program in busiest(summary["programs"], max(most // (len(results) or 1), 1))}
    return [(phase, p) for phase in results for p in phase["programs"] if p["name"] in names and p["tasks"]][
        :most
    ]


def metrics(summary: Summary, most: int) -> ShownTable | None:
    """Returns a table of the first `most` metrics that a user's protocol recorded, or None if there are
    none."""
    if not (known := {name: metric for name, metric in summary["metrics"].items() if metric}):
        return None
    every = all(metric["replications"] == summary["replications"] for metric in known.values())
    columns: dict[str, Callable[[str], str]] = {
        "metric": str,
        "mean": lambda name: spread(known[name]),
        "values": lambda name: f"{known[name]['count']:,}",
        "replications\nthat have it": lambda name: NONE if every else f"{known[name]['replications']:,}",
    }
    return _table(list(known)[:most], columns)


def runs(totals: RunTotals) -> ShownTable:
    """Returns a table of the runs (pieces of tasks' work) that a user's protocol started and finished, and of
    their cycles. It has a row each for devices, stations and the cloud."""
    places, words = totals["places"], {"local": "on devices", "edge": "at stations", "cloud": "in the cloud"}
    columns: dict[str, Callable[[str], str]] = {
        "runs": words.__getitem__,
        "started": lambda place: f"{places[place]['started']:,}",
        "done": lambda place: f"{places[place]['done']:,}",
        "work": lambda place: quantity(places[place]["cycles"], "cycles"),
        "of which on runs\nthat were not done": lambda place: quantity(
            places[place]["wasted_cycles"], "cycles"
        ),
    }
    return _table([place for place in places if places[place]["started"]], columns)


def phases(summary: Summary, most: int) -> ShownTable | None:
    """Returns a table with a row for each phase (the time between two events) and each of the busiest
    programs, up to `most` rows, or None if the run has no phases. A phase that reached no steady state is
    starred."""
    predicted = not leads_with_devices(summary)
    if not (rows := _phase_rows(summary, most)):
        return None
    columns: dict[str, Callable[[PhaseProgram], str]] = {
        "program": lambda p: p["name"],
        **_offloading(summary, predicted=predicted),
        **_delays(summary, predicted=predicted),
        **_DEADLINES,
    }

    table = _table([program for _, program in rows], columns)
    return ShownTable(
        ["phase", *table.headers],
        [[span(phase), *row] for (phase, _), row in zip(rows, table.rows, strict=True)],
    )


def _percentile(delay: Delay | None, level: int) -> str:
    if delay is None:
        return NONE
    value, low, high = (
        (delay["p50"], delay["p50_low"], delay["p50_high"]),
        (delay["p95"], delay["p95_low"], delay["p95_high"]),
        (delay["p99"], delay["p99_low"], delay["p99_high"]),
    )[level]
    ends = "" if low is None else f" ({figure(low)} {'or more' if high is None else f'to {figure(high)}'})"
    return seconds(value) + ends


def percentiles(summary: Summary, most: int, kind: Literal["edge_delay", "delay"]) -> ShownTable:
    """Returns a table of the mean and percentiles of delay for the `most` busiest programs. `kind` selects
    the edge delay, or with "delay" the end-to-end delay."""
    columns: dict[str, Callable[[ProgramResult], str]] = {
        "end to end" if kind == "delay" else AT_CPU: lambda p: p["name"],
        "mean": lambda p: spread(p[kind], unit=" s"),
        "p50": lambda p: _percentile(p[kind], 0),
        "p95": lambda p: _percentile(p[kind], 1),
        "p99": lambda p: _percentile(p[kind], 2),
    }
    if kind == "delay" and not summary["phases"]:
        columns["predicted"] = _predicted("delay")
    return _table([program for program in busiest(summary["programs"], most) if program[kind]], columns)


def deadlines(summary: Summary, most: int) -> ShownTable:
    """Returns a table of the shares of tasks that missed their deadline or were dropped, with intervals, for
    the `most` busiest programs."""
    columns: dict[str, Callable[[ProgramResult], str]] = {
        "program": lambda p: p["name"],
        "deadlines missed": lambda p: rare_share(p["missed_deadlines"], p["tasks"]),
        "dropped": lambda p: rare_share(p["dropped"], p["tasks"]),
    }
    programs = busiest(summary["programs"], most)
    return _table([p for p in programs if p["missed_deadlines"] or p["dropped"]], columns)


def uplinks(summary: Summary, most: int) -> ShownTable:
    """Returns a table of the predicted and measured uplink delay (from asking for the band to the upload's
    end) for the `most` busiest programs."""
    columns: dict[str, Callable[[ProgramResult], str]] = {
        "program": lambda p: p["name"],
        "uplink delay\npredicted": _predicted("uplink_delay"),
        "uplink delay\nmeasured": lambda p: spread(p["uplink_delay"], unit=" s"),
        "error": lambda p: signed(mean_in(p["error"].get("uplink_delay"))),
        "of which waiting,\nwhich expected-m ignores": lambda p: spread(
            p["causes"]["shared_band"] if p["causes"] else None, unit=" s"
        ),
    }
    return _table(
        [program for program in busiest(summary["programs"], most) if program["uplink_delay"]], columns
    )


def signalling(counts: Mapping[str, int]) -> ShownTable:
    """Returns a table of the counts of messages and events in mecnet's own control protocol between devices
    and stations, leaving out those that are 0."""
    rows = [[name.replace("_", " "), f"{count:,}"] for name, count in counts.items() if count]
    return ShownTable(["over all replications", "count"], rows)


def costs(summary: Summary) -> ShownTable:
    devices, priced = summary["devices"], not is_plain(summary)
    regret, overlap = devices["regret"], devices["overlap"]
    rows = {
        marked(summary, "utilisation", "CPU utilisation"): spread(summary["utilisation"], percent),
        marked(summary, "utilisation", "Throughput at the edge"): spread(
            summary["throughput"], unit=f" {pieces(summary)}/s"
        ),
        f"A task's {'cost (delay and payment)' if priced else 'delay'}": spread(devices["cost"], unit=" s"),
        marked(summary, "cost_all_local", "… if everything ran locally"): spread(
            devices["cost_all_local"], unit=" s"
        ),
        "Tasks dropped, if everything ran locally": spread(devices["dropped_all_local"], percent),
        "Energy per task, uploading": spread(devices["upload_energy"], unit=" J"),
        "Energy per task, computing": spread(devices["compute_energy"], unit=" J"),
        marked(summary, "cost_all_local", "… computing, if everything ran locally"): spread(
            devices["energy_all_local"], unit=" J"
        ),
        "Tasks out of coverage": percent(devices["out_of_coverage"] or None),
        "Local runs that overlap on their device": percent(overlap["cpu"] if overlap else None),
        "Uploads that overlap on their device": percent(overlap["transmitter"] if overlap else None),
        "Tasks that would have gained by deciding otherwise": spread(
            regret["share"] if regret else None, percent
        ),
        "Tasks that would have gained by staying local": spread(
            regret["share_offloaded"] if regret else None, percent
        ),
        "Tasks that would have gained by offloading": spread(
            regret["share_local"] if regret else None, percent
        ),
        "The gain of a task that has one": spread(regret["per_regret"] if regret else None, unit=" s"),
    }
    return ShownTable(["measure", "mean"], [[name, text] for name, text in rows.items() if text != NONE])


_TERMS = {
    "tasks": "{}",
    "sent": "× {} to a station",
    "paid": "× {}, of those sent",
    "payment": "× {} (s)",
    "costs": "− {} of programs (s)",
    "profit": "= {} (s)",
}


def profit_factors(summary: Summary) -> ShownTable | None:
    """Returns a table of the planned and measured value of each term in profit = tasks × share sent to a
    station × share of those that paid × mean payment − costs. It is None if the run has no pricing or no such
    terms."""
    if is_plain(summary) or not (factors := summary["profit_factors"]):
        return None
    shares = ("paid",) if summary["runs"] else ("sent", "paid")
    shows = {name: percent if name in shares else figure for name in factors}
    titles = TITLES | ({"sent": "runs that a task sent"} if summary["runs"] else {})
    labels = summary["profit_labels"] or {}
    columns: dict[str, Callable[[str], str]] = {
        per_unit(summary): lambda name: _TERMS[name].format(titles[name]),
        "planned": lambda name: shows[name](factors[name]["planned"]),
        "measured": lambda name: spread(factors[name]["measured"], shows[name]),
        "the planned\nvalue is": lambda name: (labels[name]["status"] if name in labels else None) or NONE,
    }
    return _table(list(factors), columns)


def _planned_profit(station: StationResult, plan: StationPlan) -> float | None:
    return factors["profit"]["planned"] if (factors := station["profit_factors"]) else plan["profit"]


def _served(station: StationResult) -> int:
    return sum(program["served"] for program in station["programs"])


def stations(summary: Summary, most: int) -> ShownTable:
    plans, priced = {plan["name"]: plan for plan in summary["plan"]["stations"]}, not is_plain(summary)
    about = formulas_shown(summary)[0]
    columns: dict[str, Callable[[StationResult], str]] = {
        "station": lambda s: s["name"],
        "devices": lambda s: f"{plans[s['name']]['devices']:,}",
        "programs\ncached": lambda s: (
            f"{sum(program['cached'] for program in plans[s['name']]['programs']):,}"
        ),
        marked(summary, "utilisation", "CPU\nutilisation"): lambda s: percent(mean_in(s["utilisation"])),
        "profit\npredicted": lambda s: figure(_planned_profit(s, plans[s["name"]])) if priced else NONE,
        "profit\nmeasured": lambda s: spread(s["profit"]) if priced else NONE,
        f"error of\n{title(about)}": lambda s: signed(pooled_error(s["programs"], about)),
        "energy (J)": lambda s: spread(s["station_energy"]),
        "uplink\nin use": lambda s: percent(mean_in(s["uplink_use"])),
        marked(summary, "refused", "refused"): lambda s: percent(mean_in(s["refused"])),
        "deadlines\nmissed": lambda s: percent(_missed(s["programs"])),
    }
    return _table(sorted(summary["stations"], key=lambda station: -_served(station))[:most], columns)


def _missed(programs: list[ProgramResult]) -> float | None:
    """Returns the share that missed their deadline, among these programs' tasks that have a deadline."""
    timed = [(p["tasks"], missed["mean"]) for p in programs if (missed := p["missed_deadlines"])]
    return sum(tasks * share for tasks, share in timed) / sum(tasks for tasks, _ in timed) if timed else None
