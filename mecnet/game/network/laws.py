"""Simple models ("laws") of how the tasks that a server is sent determine its δ, under each belief.

A law measures congestion by levels, such as a load or a number of other tasks, with one for each server or
for each of its programs. Flows cause levels, and the levels give δ. A flow is the share of a class of similar
tasks that takes one of its station's routes (a lane).
"""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import ClassVar

import numpy as np

from mecnet.arrays import Bools, Floats, Ints
from mecnet.game.network.curves import Measure
from mecnet.game.network.model import Network, totals
from mecnet.game.numeric import ratio
from mecnet.game.theory.chains import congestions
from mecnet.speedup import UNLIMITED, Speedup


class Law(ABC):
    """A simple model of how the tasks sent to each server determine its δ.

    It has two steps. First, the shares of the tasks that go to a server are multiplied by `weight` and summed
    into a level of congestion, such as a load or a number of other tasks. If `finite` is set, the part that
    comes from a task's own device is left out. Second, the level gives δ.
    """

    measure: ClassVar[Measure]
    """Whether traffic is counted in shares of tasks or of cycles."""
    finite: ClassVar[bool] = True
    """Whether a device has one task at a time, so that a task never shares a CPU with another task from the
    same device."""
    limit: float | Floats = np.inf
    """The load, or other level of congestion, at which δ is infinite."""

    def __init__(self, network: Network) -> None:
        self.network = network
        self.server: Ints = np.arange(len(network.cpu))
        """The server that each level of congestion, such as a load, belongs to."""
        self.level: Ints = network.server
        """By route and class of similar tasks, the index of the level of congestion, such as a server's load,
        that those tasks meet."""
        self._capacity = network.speedups.each(lambda each: np.inf if each == UNLIMITED else each.capacity)
        self.weight = self._weight()

    @abstractmethod
    def _weight(self) -> Floats:
        """Returns what each class of similar tasks would add to a server's load (or other level of
        congestion) if all of it went there. The array is by class, or by route and class."""

    def congestion(self, server: Ints, level: Floats) -> tuple[Floats, Floats]:
        """Returns the congestion of each `server` at a `level`, such as its load, and the derivative by that
        level. Congestion is a task's queueing delay divided by its time on a core of its own, here before
        `Network.scale` is applied."""
        capacity = self._capacity[server]
        return level / capacity, 1 / capacity

    def plain(self, level: Floats) -> tuple[Floats, Floats]:
        """Returns the congestion (queueing delay divided by the time on an unshared core) at each `level`,
        such as a load, and its derivative by the level. There is a row for each server, and `Network.scale`
        is not applied."""
        congestion, slope = self.congestion(self.server, level)
        return congestion.reshape(len(self.network.cpu), -1), slope.reshape(len(self.network.cpu), -1)

    def delta(self, level: Floats) -> Floats:
        """Returns δ by server and program."""
        return (1 + self.network.scale * self.plain(level)[0]) / self.network.cpu[:, None]

    def slope(self, level: Floats) -> Floats:
        """Returns the derivative of each δ by the load, or other `level` of congestion, that determines
        it."""
        return self.network.scale * self.plain(level)[1] / self.network.cpu[:, None]

    @property
    def overlap(self) -> Floats:
        """A matrix by pair of programs: how much a task of one program adds to the load (or other level of
        congestion) that the other program's tasks meet. It is 1 by 1 if all programs at a server meet the
        same level."""
        return np.ones((1, 1))

    def _sums(self, flow: Floats) -> tuple[Floats, Floats, Floats]:
        """Returns each server's load, the mean part of it that comes from a task's own device, and the load
        of one device on each route. `flow` is the share of each class of similar tasks that takes each route.
        """
        network, leads = self.network, self.network.leads
        by_lane = totals(network.lane, self.weight * flow, leads.size).reshape(leads.shape)
        one_device = by_lane * (self.finite / np.maximum(network.devices, 1))
        total = totals(leads, by_lane, len(network.cpu))
        return total, ratio(totals(leads, one_device * by_lane, total.size), total, 0.0), one_device.ravel()

    def caused(self, flow: Floats) -> Floats:
        """Returns the servers' loads (or other levels of congestion), given `flow`, the share of each class
        of similar tasks that takes each route."""
        total, one_device, _ = self._sums(flow)
        return np.maximum(total - one_device, 0.0)

    def gradient(self, flow: Floats, entries: Ints) -> tuple[Ints, Floats]:
        """Returns, in sparse form, the Jacobian of the servers' loads (or other levels of congestion) by
        `flow`, the share of each class of similar tasks that takes each route.

        Both arrays have a column for each of `entries`, the flat indices into `flow`. The first has the
        indices of the levels that an entry adds to, and the second has their derivatives.
        """
        network, (total, one_device, by_lane) = self.network, self._sums(flow)
        server = network.server.take(entries)
        excluded = ratio(one_device[server] - 2 * by_lane[network.lane.take(entries)], total[server], 0.0)
        return server[None], (self.weight.take(entries % self.weight.size) * (1 + excluded))[None]


class Crowding(Law):
    """A model in which a server's δ depends on the number of other tasks there, each counted in full."""

    measure = "tasks"

    def _weight(self) -> Floats:
        return self.network.devices[self.network.origin] * self.network.share


class Expected(Crowding):
    """The model of δ for the belief expected-m. A task's slowdown is computed at the mean number of other
    tasks at its server, as if that number were not random."""

    def congestion(self, server: Ints, level: Floats) -> tuple[Floats, Floats]:
        # The slowdown is linear between whole numbers of tasks.
        whole, speedups = np.floor(level), self.network.speedups
        below, above = (speedups.at(Speedup.slowdown, server, whole + more) for more in (1, 2))
        return below - 1 + (level - whole) * (above - below), above - below


class Overlapping(Crowding):
    """The model of δ for rounds under processor sharing, in which another task counts for as long as the two
    run together."""

    def __init__(self, network: Network) -> None:
        super().__init__(network)
        self.server = np.repeat(self.server, network.programs)
        self.level = network.cell

    @property
    def overlap(self) -> Floats:
        return self.network.overlap

    def _mean_overlap(self, flow: Floats) -> tuple[Floats, Floats]:
        """Returns the mean time for which a task runs together with one other, as a share of its own work, by
        server and program. It also returns the number of tasks at each server."""
        tasks = self.network.by_server(self.weight * flow)
        total = tasks.sum(axis=1, keepdims=True)
        return tasks / np.maximum(total, 1e-300) @ self.network.overlap.T, total[:, 0]

    def caused(self, flow: Floats) -> Floats:
        return (self._mean_overlap(flow)[0] * super().caused(flow)[:, None]).ravel()

    def gradient(self, flow: Floats, entries: Ints) -> tuple[Ints, Floats]:
        network, (mean, total) = self.network, self._mean_overlap(flow)
        (server,), (more,) = super().gradient(flow, entries)
        rows, count = entries % network.program.size, network.programs
        others = ratio(super().caused(flow), total, 0.0)[server] * self.weight[rows]
        values = network.overlap[:, network.program[rows]] * others + mean.T[:, server] * (more - others)
        return server * count + np.arange(count)[:, None], values


class Filling(Law):
    """A model in which a server's δ depends on its load in a stream. The load is the utilisation of its CPU,
    and may exceed 1 unless a subclass sets a `limit`."""

    measure = "work"
    finite = False

    def _weight(self) -> Floats:
        network = self.network
        return network.cycles / (network.cpu * self._capacity)[network.server]


class Streaming(Filling):
    """The model of δ for a Poisson stream under processor sharing."""

    limit: float | Floats = 1.0

    def congestion(self, server: Ints, level: Floats) -> tuple[Floats, Floats]:
        congestion, slope = np.empty((2, level.size))
        for alike, speedup, room in self._kinds:
            load = level[rows := alike[server]]
            # The step for the numerical derivative. If the load must stay below 1, the step shrinks towards
            # that limit, and points away from it at high loads.
            step = 1e-6 * (1 + load) if room < np.inf else np.where(load < 0.5, 1e-7, -1e-7) * (1 - load)
            near = load + np.where(np.abs(step) < 1e-15, -1e-15, step)
            here, there = congestions(speedup, np.array([load, near]) * speedup.capacity, room)
            congestion[rows], slope[rows] = here, (there - here) / (near - load)
        return congestion, slope

    @cached_property
    def _kinds(self) -> list[tuple[Bools, Speedup, float]]:
        """The kinds of server. Each is a mask of the servers, with the speed-up and the number of admission
        slots that they share."""
        speedups, places = self.network.speedups, np.where(np.isinf(self.limit), self.network.places, np.inf)
        return [
            ((speedups.kind == kind) & (places == room), speedups.distinct[kind], room)
            for kind in np.unique(speedups.kind).tolist()
            for room in np.unique(places[speedups.kind == kind]).tolist()
        ]


class Refusing(Streaming):
    """The model of δ for a Poisson stream at stations that limit admission, whose δ stays finite at any
    load."""

    def __init__(self, network: Network) -> None:
        super().__init__(network)
        self.limit = np.where(np.isfinite(network.places), np.inf, 1.0)


class Circulating(Streaming):
    """The model of δ for a closed-loop stream at given rates, by Schweitzer's approximation: a task meets the
    load of the other devices."""

    finite = True
