"""Makes the sentences and tables of a run's report on where tasks ran, on backhaul links and on competition
between stations."""

import math
from collections.abc import Iterator

from mecnet.report.phrases import NONE, figure, per_unit, percent, pieces, seconds
from mecnet.results.network import NetworkResult
from mecnet.results.plans import PlanSummary
from mecnet.results.shapes import Summary

Rows = list[list[str]]

LINK_HEADERS = ["link", "Mbit/s", "Mbit\npredicted", "Mbit\nmeasured", "use"]


def competition(plan: PlanSummary) -> Iterator[str]:
    """Yields a sentence on whether competing stations are in equilibrium, and how much one could still gain.
    It yields nothing if stations do not compete."""
    if plan.get("equilibrium", False) is None:
        yield "Whether the competing stations are in equilibrium could not be checked"
    elif "equilibrium" in plan:
        most = max(station.get("gain") or 0.0 for station in plan["stations"])
        outcome = "are in equilibrium" if plan["equilibrium"] else "have not settled"
        best = max(abs(station["profit"] or 0.0) for station in plan["stations"])
        share = max(math.ceil(1000 * most / best), 1) / 1000 if best else 0.0
        size = f"{share:.1%} of the largest profit" if best else f"{most:.2g}"
        if plan["equilibrium"]:
            gain = f"a search found no change of prices that gains a station more than {size}"
        else:
            gain = f"a search found a change of plan that gains a station about {size}"
        yield f"The competing stations {outcome}: {gain}"


def findings(summary: Summary) -> Iterator[str]:
    """Yields sentences on where tasks ran, the cloud, the busiest link, competition and handovers, for the
    terminal and the HTML report."""
    if network := summary["network"]:
        tasks, runs, forwarded = summary["tasks"], summary["runs"], network["forwarded"]
        done = {"local": tasks["local"] + tasks["fallback"], "edge": tasks["edge"], "cloud": tasks["cloud"]}
        done = {place: sums["done"] for place, sums in runs["places"].items()} if runs else done
        places = {
            "on their device": done["local"],
            "at their own station": done["edge"] - forwarded,
            "at another": forwarded,
            "in the cloud": done["cloud"],
        }
        if any(places.values()):
            counts = ", ".join(f"{count:,} {where}" for where, count in places.items() if count)
            ran = "Runs were done" if runs else "Tasks ran"
            yield f"{ran}{', warm-up included' * bool(summary['warmup'])}: {counts}"
        if (cloud := network["cloud"]) and cloud["tasks"]:
            predicted = cloud["predicted_delay"] and f"predicted {seconds(cloud['predicted_delay'])}, "
            yield (
                f"The cloud earned {figure(cloud['revenue'])} {per_unit(summary)}; time on its CPUs: "
                f"{predicted or ''}measured {seconds(cloud['delay'])}"
            )
        if links := [link for link in network["links"] if link["use"]]:
            busiest = max(links, key=lambda link: link["use"] or 0.0)
            yield f"The busiest link, {busiest['name']}, carried {percent(busiest['use'])} of what it can"
    yield from competition(summary["plan"])
    if (moved := summary["handovers"]) and (moved["followed"] or moved["lost"]):
        yield f"Handovers: {moved['followed']:,} results followed their device, {moved['lost']:,} were lost"


def flow_headers(summary: Summary) -> list[str]:
    pairs = (f"{what}\n{how}" for what in (pieces(summary), "transfer") for how in ("predicted", "measured"))
    return ["from", "ran at", *pairs]


def flow_rows(network: NetworkResult, most: int) -> Rows:
    """Returns table rows for the `most` largest flows of tasks that ran away from their own station."""
    away = [flow for flow in network["flows"] if flow["station"] != flow["server"]]
    return [
        [
            flow["station"],
            flow["server"],
            *map(figure, (flow["predicted_tasks"], flow["tasks"])),
            *map(seconds, (flow["predicted_transfer_time"], flow["transfer_time"])),
        ]
        for flow in sorted(away, key=lambda flow: -flow["tasks"])[:most]
    ]


def link_rows(network: NetworkResult, most: int) -> Rows:
    """Returns table rows for the `most` busiest backhaul links."""
    return [
        [
            link["name"],
            *(
                NONE if v is None else figure(v / 1e6)
                for v in (link["capacity"], link["predicted_bits"], link["bits"])
            ),
            percent(link["use"]),
        ]
        for link in sorted(network["links"], key=lambda link: -link["bits"] / link["capacity"])[:most]
    ]
