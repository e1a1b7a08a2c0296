"""`details.json`: what the figures show beyond the summary, so that they can be redrawn without the tasks."""

import math
from collections.abc import Iterable
from typing import NotRequired, TypedDict

import numpy as np

from mecnet.analysis.measure import accumulate as a
from mecnet.analysis.measure.estimates import number
from mecnet.analysis.measure.measurements import Measurements
from mecnet.analysis.measure.runs import PATHS, STAGES, RunSums
from mecnet.analysis.measure.series import TIME_BINS
from mecnet.analysis.predict.timeline import predicted_timeline
from mecnet.arrays import Floats
from mecnet.files.topology import Topology
from mecnet.model.records import Runs
from mecnet.model.setup import Setup
from mecnet.results.radio import RadioDetails, describe_radio
from mecnet.results.stories import Story, most_telling, tell
from mecnet.version import FORMAT
from mecnet.workload.timetable import multiples

LEVELS = np.concatenate([[0.001], np.arange(1, 100) / 100, [0.995, 0.999]])
_MOST_PROGRAMS = 12
_MOST_TASKS = 5000


class Distributions(TypedDict):
    """The quantiles of the busiest programs' "edge_delay" and "delay", at the probabilities in `levels`."""

    levels: list[float]
    programs: dict[str, dict[str, list[float | None]]]


class Round(TypedDict):
    """The offloaded tasks of one example round at one station. `offloaders` is their number. Each list has an
    entry for each task, or for an even sample if there are very many. `edge_start` and `finish` are in
    seconds from the start of the round."""

    round: int
    station: str
    offloaders: int
    program: list[str]
    channel_wait: list[float]
    edge_start: list[float]
    finish: list[float]


class PriceHistory(TypedDict):
    """Each program's changes of price at a station, as pairs of time and price. The price is None when the
    program is not on offer."""

    station: str
    prices: dict[str, list[list[float | None]]]


class ListedEvent(TypedDict):
    """One of the scenario's events: at the time `at`, the setting `key` changes to `value`."""

    at: float
    key: str
    value: float
    station: str | None


class Map(TypedDict):
    """A network's nodes and links, for drawing.

    `points` has each node's latitude and longitude if `geographic`, and otherwise its x and y in metres.
    `links` has pairs of indices of nodes. `provider` is the index of the node from which stations download
    programs, or None.
    """

    names: list[str]
    geographic: bool
    points: list[list[float | None]]
    links: list[list[int]]
    provider: int | None


class StageTimes(TypedDict):
    """Where one program's tasks spent their time. It is for the tasks that finished at a station or the cloud
    if `remote`, and otherwise for those that finished on their device.

    `seconds` has their mean time in each stage, such as uploading, and `share` is their share of all the
    program's tasks. Tasks that a user's protocol divided between places have a separate entry, with `split`
    set.
    """

    program: str
    remote: bool
    split: NotRequired[bool]
    share: float
    seconds: dict[str, float]


Timeline = dict[str, list[float | None]]


class Details(TypedDict):
    """All of `details.json`."""

    format: int
    distributions: Distributions
    stages: list[StageTimes] | None
    round: Round | None
    series: Timeline | None
    offers: PriceHistory | None
    events: list[ListedEvent]
    radio: RadioDetails | None
    map: Map | None
    story: Story | None


def _listed(values: Iterable[float]) -> list[float | None]:
    return [number(value) for value in values]


def _busiest(measured: Measurements) -> list[int]:
    """Returns the indices of the busiest programs, ranked as in the tables: by the number of tasks that
    stations served, with ties broken by the number of tasks that arose."""
    served, tasks = map(measured.tally.counts, ("edge_delay", "offload_probability"))
    busiest: list[int] = np.lexsort((-tasks, -served))[:_MOST_PROGRAMS].tolist()
    return busiest


def _distributions(measured: Measurements, busiest: list[int]) -> Distributions:
    names = measured.setup.scenario.catalogue.names
    pools = np.full(len(names), -1)
    pools[busiest] = range(len(busiest))
    programs = {
        names[j]: {"edge_delay": _listed(edge_delay), "delay": _listed(delay)}
        for j, (edge_delay, delay) in zip(busiest, measured.tally.quantiles(LEVELS, pools).value, strict=True)
    }
    return {"levels": LEVELS.tolist(), "programs": programs}


def _stages_of_runs(measured: Measurements, runs: RunSums, j: int) -> list[StageTimes]:
    """Returns the stage times of program `j` under a user's protocol. A task's stages are those of the runs
    on its critical path."""
    tally = measured.tally
    return [
        {
            "program": measured.setup.scenario.catalogue.names[j],
            "remote": path != "local",
            "split": path == "split",
            "share": tasks / tally.count(tally.program(j), "offload_probability"),
            "seconds": {
                stage: time / tasks for stage, time in zip(STAGES, times, strict=True) if 0 < time < math.inf
            },
        }
        for path, (tasks, *times) in zip(PATHS, runs.paths(by_ends=tally.by_ends)[j].tolist(), strict=True)
        if tasks
    ]


def _stages(measured: Measurements, busiest: list[int]) -> list[StageTimes]:
    tally, names, paths = measured.tally, measured.setup.scenario.catalogue.names, list[StageTimes]()
    if runs := tally.runs:
        return [path for j in busiest for path in _stages_of_runs(measured, runs, j)]
    for j in busiest:
        group, (near, far) = tally.program(j), tally.waits[j].tolist()
        finished, uploaded = tally.count(group, "delay"), tally.count(group, "uplink_delay")
        local, remote = (
            {
                "overhead": waits[a.OVERHEAD],
                "device_wait": waits[a.DEVICE_WAIT],
                "channel_wait": waits[a.CHANNEL_WAIT],
            }
            for waits in (near, far)
        )
        remote |= {
            "upload": tally.total(group, "uplink_delay") - far[a.CHANNEL_WAIT],
            "transfer": far[a.TRANSFER],
            "edge": tally.total(group, "edge_delay"),
            "cloud": far[a.IN_CLOUD],
            "download": far[a.DOWNLOAD],
        }
        local["local"] = tally.total(group, "delay") - sum(remote.values()) - sum(local.values())
        for is_remote, tasks, times in ((True, uploaded, remote), (False, finished - uploaded, local)):
            if tasks:
                means = {stage: time / tasks for stage, time in times.items() if 0 < time < math.inf}
                paths.append(
                    {
                        "program": names[j],
                        "remote": is_remote,
                        "share": tasks / tally.count(group, "offload_probability"),
                        "seconds": means,
                    }
                )
    return paths


def _round(measured: Measurements) -> Round | None:
    if (tasks := measured.example) is None:
        return None
    scenario, m = measured.setup.scenario, len(tasks)
    tasks = tasks.take(np.argsort(tasks.edge_start, kind="stable")[:: -(-m // _MOST_TASKS)])
    return {
        "round": int(tasks.round[0]),
        "station": scenario.layout.names[tasks.station[0]],
        "offloaders": m,
        "program": [scenario.catalogue.names[j] for j in tasks.program],
        "channel_wait": tasks.channel_wait.tolist(),
        "edge_start": tasks.edge_start.tolist(),
        "finish": tasks.delay.tolist(),
    }


def _story(measured: Measurements) -> Story | None:
    """Picks one of the first tasks under a user's protocol, and returns its history of runs and messages for
    the sequence chart."""
    scenario, first, journal = measured.setup.scenario, measured.first_tasks, measured.journal
    if not (first.tasks and journal):
        return None
    from mecnet.results.tables import delivery_table, run_table, task_table

    tasks = task_table(scenario, type(first.tasks[0]).join(first.tasks), 0, 0).to_pylist()
    runs = run_table(scenario, Runs.join(first.runs), 0).to_pylist() if first.runs else None
    sent = journal.first_deliveries
    return most_telling(tell(tasks, runs, delivery_table(scenario, sent, 0).to_pylist() if sent else ()))


def _seconds_of_arrivals(setup: Setup) -> Floats:
    """Returns, for each time bin, the seconds by which to divide its count of tasks to get a rate.

    That is normally the bin's width. With aligned periodic arrivals, some bins hold one more period than
    others, which would make a constant rate look jagged. The divisor is then the period times the number of
    periods that begin in the bin.
    """
    scenario, arrivals = setup.scenario, setup.model.arrivals
    width = scenario.duration / TIME_BINS
    if not arrivals.aligned or not arrivals.period or not 1 <= width / arrivals.period < 1000:
        return np.full(TIME_BINS, width)
    ticks = multiples(arrivals.period, np.arange(int(scenario.duration / arrivals.period) + 2))
    bins = (ticks[ticks < scenario.duration] * (TIME_BINS / scenario.duration)).astype(np.int64)
    seconds: Floats = np.bincount(bins.clip(max=TIME_BINS - 1), minlength=TIME_BINS).clip(1) * arrivals.period
    return seconds


def _series(measured: Measurements, predicted: bool) -> Timeline | None:
    """Returns the data of a stream's timeline, or None for rounds: rates, delays and CPU occupancy in bins of
    time, averaged over the replications. A task counts in the bin in which it arrived."""
    scenario = measured.setup.scenario
    if measured.setup.model.arrivals.rounds:
        return None
    sums, width = measured.tally.series.sums.T, scenario.duration / TIME_BINS
    per_second = sums / (_seconds_of_arrivals(measured.setup) * measured.replications)
    with np.errstate(invalid="ignore"):
        edge_delay, delay = (
            sums[a.AT_EDGE_DELAY] / sums[a.AT_OFFLOADED],
            sums[a.AT_DELAY] / (sums[a.AT_TASKS] - sums[a.AT_DROPPED]),
        )
    theory = (
        predicted_timeline(measured, np.linspace(0, scenario.duration, TIME_BINS + 1)) if predicted else None
    )
    curves = (
        {"predicted_edge_delay": _listed(theory[0]), "predicted_occupancy": _listed(theory[1])}
        if theory
        else {}
    )
    return curves | {
        "time": ((np.arange(TIME_BINS) + 0.5) * width).tolist(),
        "tasks": per_second[a.AT_TASKS].tolist(),
        "offloaded": per_second[a.AT_OFFLOADED].tolist(),
        "fallback": per_second[a.AT_FALLBACK].tolist(),
        "dropped": per_second[a.AT_DROPPED].tolist(),
        "revenue": per_second[a.AT_PAYMENT].tolist(),
        "occupancy": measured.tally.series.occupancy.tolist(),
        "edge_delay": _listed(edge_delay),
        "delay": _listed(delay),
    }


def _offers(measured: Measurements) -> PriceHistory | None:
    """Returns the history of prices in a stream's first replication, at the station that had the most
    changes. It is None in rounds, or if no change was logged."""
    scenario, journal = measured.setup.scenario, measured.journal
    if measured.setup.model.arrivals.rounds or not journal or not journal.changes:
        return None
    station = int(np.bincount([change.station for change in journal.changes]).argmax())
    prices: dict[str, list[list[float | None]]] = {}
    for change in journal.changes:
        if change.station == station and change.program is not None:
            prices.setdefault(scenario.catalogue.names[change.program], []).append(
                [change.time, change.value]
            )
    return {"station": scenario.layout.names[station], "prices": dict(list(prices.items())[:_MOST_PROGRAMS])}


def describe_map(topology: Topology, provider: int | None = None) -> Map:
    return {
        "names": list(topology.names),
        "geographic": topology.positions.geographic,
        "points": [_listed(point) for point in topology.positions.points],
        "links": [list(pair) for pair in sorted({(link.a, link.b) for link in topology.links})],
        "provider": provider,
    }


def make_details(measured: Measurements, predicted: bool = True) -> Details:
    """Returns the content of `details.json`. Pass `predicted=False` if the tasks were not drawn from the
    scenario; the predicted curves are then left out."""
    scenario, layout = measured.setup.scenario, measured.setup.scenario.layout
    busiest = _busiest(measured)
    return {
        "format": FORMAT,
        "distributions": _distributions(measured, busiest),
        "stages": _stages(measured, busiest),
        "round": _round(measured),
        "story": _story(measured),
        "series": _series(measured, predicted),
        "offers": _offers(measured),
        "events": [
            {"at": c.at, "key": c.key, "value": c.value, "station": c.station} for c in scenario.changes
        ],
        "radio": describe_radio(measured.setup, links, LEVELS) if (links := measured.tally.links) else None,
        "map": describe_map(layout.topology, layout.routes.provider) if len(layout.names) > 1 else None,
    }
