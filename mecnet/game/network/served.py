"""Each server with the tasks that it is sent, as a market of its own, which the delay formulas can read."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mecnet.arrays import Floats
from mecnet.game.market import Closed, Market, Open, Poisson, Rounds
from mecnet.game.network.choices import Choices
from mecnet.game.network.joining import Joining
from mecnet.game.network.model import Network, totals
from mecnet.game.network.routing import Served
from mecnet.game.numeric import ratio
from mecnet.game.priors.families import IRRELEVANT
from mecnet.game.theory.formulas import Formula
from mecnet.game.theory.queues import Queue
from mecnet.game.theory.workloads import Workload, discrete, thinned
from mecnet.game.transient.samples import TaskSample, Uploads

# The most values in the discrete distribution of a program's workloads at a server.
_VALUES = 192


def congestion(server: Served, formula: type[Formula]) -> Floats:
    """Returns each program's congestion at a server by this formula: its tasks' queueing delay divided by
    their time on a core of their own."""
    queue = Queue(server.market)
    return formula(queue).congestion(queue.demand.at(server.offload))


def refused(server: Served) -> float:
    """Returns the share of the tasks sent to a server that find it full."""
    if server.market.admission is None:
        return 0.0
    queue = Queue(server.market)
    return queue.refused(queue.totals(queue.demand.at(server.offload)))


def _seconds_on_the_way(network: Network, choices: Choices) -> Floats:
    """Returns, by route and class of similar tasks, the mean time for which a task holds an admission slot
    before it reaches the CPU. Where no task offloads, it is the mean over all tasks."""
    leaving = network.by_origin(network.share * choices.tasks.sum(axis=0))
    leaving = ratio(leaving, network.by_origin(network.share), 0.0) * choices.ranked
    leaving = np.where(leaving > 0, leaving, 1.0)
    steps = network.uploads.shape[2] - 1
    parts = (steps * leaving[..., None] - np.arange(steps)).clip(0, 1)
    seconds: Floats = (np.diff(network.uploads) * parts).sum(axis=2) / leaving
    return seconds[network.origin, network.program] + network.there


def _on_the_way(network: Network, choices: Choices) -> Floats:
    """Returns, by server, the mean time for which a task holds an admission slot before it reaches the
    CPU."""
    tasks, seconds = network.tasks * choices.tasks, _seconds_on_the_way(network, choices)
    return ratio(network.by_server(tasks * seconds).sum(axis=1), network.by_server(tasks).sum(axis=1), 0.0)


def places_held(network: Network, choices: Choices) -> Floats:
    """Returns, by server and program, the mean number of admission slots that tasks hold on their way to the
    CPU, for each cycle a second that is sent. Where none is sent, it is the mean over all the tasks that
    could be."""
    faint = 1e-9 * np.isfinite(network.transfer)
    seconds = network.tasks * (choices.tasks + faint) * _seconds_on_the_way(network, choices)
    return ratio(network.by_server(seconds), network.by_server(network.cycles * (choices.work + faint)), 0.0)


def _taking(seconds: float) -> Uploads:
    return Uploads(lambda _: TaskSample(np.zeros(1), np.array([seconds]), np.ones(1)))


def insensitive(market: Market) -> bool:
    """Whether the market's delays depend on the workloads only through their means."""
    shared = market.sharing == "processor" and market.speedup.concurrency == math.inf
    return shared and isinstance(market.process, Poisson | Closed)


def _workloads(network: Network, tasks: Floats) -> dict[int, Workload]:
    """Returns the distribution of the workloads sent to each server, for each program whose tasks are divided
    into several classes by size. The keys are flat indices by server and program. Each class is represented
    by two values with its mean and variance."""
    several = network.by_origin(np.ones(network.share.size))[network.origin, network.program] > 1
    lanes, rows = np.nonzero(several & (tasks > 1e-9 * network.tasks) & (network.workload > 0))
    cells, half = network.cell[lanes, rows], 1 + network.spread[rows] / 2
    factor, mean, weight = half + np.sqrt(half**2 - 1), network.workload[rows], tasks[lanes, rows]
    values = np.array([mean * factor, mean / factor])
    weights = weight * np.array([1 / (1 + factor), factor / (1 + factor)])
    order = cells.argsort(kind="stable")
    return {
        int(cells[members[0]]): thinned(
            discrete(values[:, members].ravel(), weights[:, members].ravel()), _VALUES
        )
        for members in np.split(order, np.flatnonzero(np.diff(cells[order])) + 1)
        if members.size
    }


def served(network: Network, markets: Sequence[Market], choices: Choices, delta: Floats) -> list[Served]:
    """Returns the tasks that each server in `markets` is sent, as a market of its own. `delta`, the real δ by
    server and program, is needed only for a closed stream."""
    tasks, cycles = (
        network.by_server(network.tasks * choices.tasks),
        network.by_server(network.cycles * choices.work),
    )
    by_lane = totals(network.lane, network.tasks * choices.tasks, network.leads.size).reshape(
        network.leads.shape
    )
    total = tasks.sum(axis=1)
    same_device = totals(network.leads, by_lane**2 / np.maximum(network.devices, 1), total.size)
    shaped = network.selective and not all(map(insensitive, markets))
    servers, shapes = [], _workloads(network, network.tasks * choices.tasks) if shaped else {}
    limited = markets[0].admission is not None and isinstance(markets[0].process, Open)
    held = _on_the_way(network, choices) if limited else np.zeros(total.size)
    joining = Joining(network, markets, choices) if isinstance(markets[0].process, Rounds) else None
    for server, market in enumerate(markets):
        # `equals` is the number of identical devices among which two tasks would come from the same device as
        # often as they do among the server's real customers.
        sent = float(total[server])
        equals = sent**2 / same_device[server] if same_device[server] > 1e-200 else 1.0
        devices, offload, process = max(math.ceil(equals - 1e-3), 1), 1.0, market.process
        if sent <= 1e-100:
            offload = 0.0
        elif isinstance(process, Open):
            process = replace(process, rate=sent / devices)
        elif isinstance(process, Closed):
            away = (devices - float(cycles[server] @ delta[server])) / sent
            process = replace(process, think_time=max(away, 0.0))
        else:
            offload = min(sent * (1 - 1 / equals) / (devices - 1) if devices > 1 else sent, 1.0)
        programs = market.popularity.size
        alike = replace(
            market,
            devices=devices,
            popularity=tasks[server] / sent if offload else market.popularity,
            workload=ratio(cycles[server], tasks[server], market.workload),
            priors=(IRRELEVANT,) * programs,
            process=process,
            queues=None,
            local_time=np.zeros(programs),
            workloads=market.workloads
            and tuple(shapes.get(server * programs + j, usual) for j, usual in enumerate(market.workloads)),
            uploads=_taking(held[server]) if held[server] else joining.at(server) if joining else None,
        )
        servers.append(Served(alike, np.full(programs, max(offload, 0.0))))
    return servers
