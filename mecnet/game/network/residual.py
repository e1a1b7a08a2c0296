"""A station's residual market: the demand that is left to it while the costs of its customers' other places
stay fixed."""

from dataclasses import dataclass, field, replace

import numpy as np

from mecnet.arrays import Floats, Ints
from mecnet.game.devices.histories import QueuedDevices
from mecnet.game.market import Market, Open
from mecnet.game.network.model import Network
from mecnet.game.numeric import rows_by
from mecnet.game.priors import Prior, from_samples

_GOLDEN = (5**0.5 - 1) / 2


def sample_size(stations: int, programs: int) -> int:
    """Returns the number of tasks to sample for each prior, given the numbers of distinct stations and of
    programs."""
    return 1 << int(np.clip(22 - (stations * programs).bit_length(), 13, 17))


def _capped(
    network: Network, rows: Ints, outside: Floats, transfer: Floats, samples: int
) -> tuple[Prior, float]:
    """Returns the prior of the most that a task would accept as the station's δ plus price, among the classes
    of similar tasks `rows`. That is the lesser of the task's θ and `outside`, the cost of a cycle at its
    cheapest other place, minus the `transfer` time per cycle to the station.

    It also returns the mean time that a task would save if it could offload only to that other place.
    """
    spots, weight = (np.arange(samples) + 0.5) / samples, network.tasks[rows]
    weight = weight if weight.any() else np.ones(rows.size)
    picked = (weight.cumsum() / weight.sum())[:-1].searchsorted(spots)
    rank = spots if rows.size == 1 else (0.5 + np.arange(samples) * _GOLDEN) % 1
    theta, heft = network.curves.tasks(network.curve[rows][picked], rank)
    workload, worth = network.workload[rows][picked] * heft, np.minimum(theta, outside[picked])
    varied = np.ptp(workload) > 1e-6 * workload.mean()
    prior = from_samples(worth - transfer[picked], workload if varied else None, continuous=True)
    return prior, float(((theta - worth) * workload).mean())


def residual(network: Network, market: Market, cost: Floats, lanes: Ints, rows: Ints, samples: int) -> Market:
    """Returns the demand that is left to a station, as a market. Its customers are the classes of similar
    tasks `rows`, which reach it by the routes `lanes`.

    A task pays no more than its θ, and no more than its cheapest other place costs. `cost` is the cost of a
    cycle by route and class, and each program's prior is made from `samples` tasks.
    """
    others = cost[:, rows]
    others[lanes, np.arange(rows.size)] = np.inf
    outside, transfer, program = others.min(axis=0), network.transfer[lanes, rows], network.program[rows]
    tasks = np.bincount(program, network.tasks[rows], network.programs)
    priors, workload, saved = list(market.priors), market.workload.copy(), np.zeros(tasks.size)
    for j, classes in enumerate(rows_by(program, tasks.size)):
        if tasks[j] > 0:
            priors[j], saved[j] = _capped(
                network, rows[classes], outside[classes], transfer[classes], samples
            )
            workload[j] = network.cycles[rows[classes]].sum() / tasks[j]
    devices, process = int(network.devices[np.unique(network.origin[rows])].sum()), market.process
    return replace(
        market,
        devices=devices,
        popularity=tasks / tasks.sum(),
        workload=workload,
        priors=tuple(priors),
        process=replace(process, rate=float(tasks.sum()) / devices) if isinstance(process, Open) else process,
        local_time=None if market.local_time is None else np.maximum(market.local_time - saved, 0.0),
        uploads=None,
        queues=None,
    )


@dataclass(frozen=True, eq=False)
class BesideCloud:
    """Lets a controller replan one station as if it were alone, while allowing for competition from the
    cloud: no device pays the station more for a cycle than the cloud would cost it."""

    network: Network
    cloud: Floats
    """The full cost of a cycle in the cloud, for each class of similar tasks."""
    queues: tuple[QueuedDevices | None, ...] = ()
    """By station, its `QueuedDevices` with the cloud as their other place, or None where their queues do not
    matter."""
    _known: dict[int, tuple[tuple[Prior, ...], Floats]] = field(default_factory=dict)

    def market(self, station: int, market: Market) -> Market:
        """Returns the station's `market` with each task's θ capped at its cost per cycle in the cloud. The
        result has no shared band of its own, since the network's θ already includes the stretch that was
        planned."""
        network = self.network
        if station not in self._known:
            rows, samples = np.flatnonzero(network.origin == station), sample_size(*network.scale.shape)
            programs = [rows[part] for part in rows_by(network.program[rows], network.programs)]
            capped = [
                _capped(network, classes, self.cloud[classes], np.zeros(classes.size), samples)
                for classes in programs
            ]
            self._known[station] = tuple(prior for prior, _ in capped), np.array([time for _, time in capped])
        priors, saved = self._known[station]
        local = None if market.local_time is None else np.maximum(market.local_time - saved, 0.0)
        queues = self.queues[station] if self.queues else None
        return replace(
            market, priors=priors, local_time=local, uploads=None, uplink=None, downlink=None, queues=queues
        )
