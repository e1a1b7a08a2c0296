"""How the tasks that a server is sent make its δ, under each belief.

Each law has levels of congestion, one for each server or for each of its programs. The levels give δ, and
flows cause levels. A flow is the share of a class that takes a lane, by entry.
"""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

import numpy as np

from mecnet.arrays import Floats, Ints
from mecnet.game.network.curves import Measure
from mecnet.game.network.model import Network, totals
from mecnet.game.numeric import ratio

Sparse = Any
"""A matrix of scipy's."""


def by_column(values: Floats, rows: Ints, height: int) -> Sparse:
    """Returns a sparse matrix with one value in each column, at the given row."""
    from scipy.sparse import csc_array

    return csc_array((values.ravel(), rows.ravel(), np.arange(values.size + 1)), shape=(height, values.size))


def erlang(cores: Floats, load: Floats) -> tuple[Floats, Floats]:
    """Returns the probability that all cores are busy (Erlang's C) at a load below 1, and its derivative by
    the load."""
    waits, slope = np.where(cores == 1, load, 0.0), (cores == 1).astype(float)
    if (several := (cores > 1) & np.isfinite(cores) & (load > 1e-100)).any():
        from scipy.special import gammaincc, gammaln

        c, rho = cores[several], load[several]
        blocked = np.exp(c * np.log(c * rho) - c * rho - gammaln(c + 1)) / gammaincc(c + 1, c * rho)
        rise, rest = c * blocked * (1 / rho - 1 + blocked), 1 - rho * (1 - blocked)
        waits[several] = blocked / rest
        slope[several] = (rise * (1 - rho) + blocked * (1 - blocked)) / rest**2
    return waits, slope


def limited(cores: Floats, load: Floats, places: Floats) -> Floats:
    """Returns the congestion n of servers that admit `places` tasks, under Poisson streams of this load per
    core."""
    load, servers = np.maximum(load, 1e-100), np.minimum(cores, places)
    growth, waiting = np.log(load), np.maximum(places - servers, 0.0)
    # Weights are logarithms, relative to that of the state in which every core has just one task.
    fewer = servers[:, None] - np.arange(max(servers.max(initial=0), 1))
    steps = np.where(fewer > 0, np.log(np.maximum(fewer, 1) / (load * cores)[:, None]), -np.inf)
    idle, fall = np.logaddexp.reduce(steps.cumsum(axis=1), axis=1), -np.maximum(np.abs(growth), 1e-9)
    terms = np.maximum(waiting, 1)
    busy = np.log(np.expm1(fall * terms) / np.expm1(fall)) + np.maximum(growth, 0) * (terms - 1)
    busy = np.where(waiting > 0, busy, -np.inf)
    mean = terms * np.exp(fall * terms) / np.expm1(fall * terms) - np.exp(fall) / np.expm1(fall)
    mean = np.where(fall * terms > -1e-4, (terms - 1) / 2 + fall * (terms**2 - 1) / 12, mean)
    admitted = np.maximum(np.logaddexp(idle, busy), -1e300)
    ahead = np.where(growth < 0, mean, terms - 1 - mean)
    return np.asarray(np.exp(busy - admitted) * (1 + ahead) / cores)


class Law(ABC):
    """Relates flows, levels of congestion and δ. A level sums `weight` times the flows to a server, without a
    task's own device."""

    measure: ClassVar[Measure]
    """Whether flows are shares of tasks or of cycles."""
    finite: ClassVar[bool] = True
    """Whether a device has one task at a time, so that a task never meets another from its own."""
    limit: float | Floats = np.inf
    """The level at which δ is infinite."""

    def __init__(self, network: Network) -> None:
        self.network = network
        self.server: Ints = np.arange(len(network.cpu))
        """The server that each level belongs to."""
        self.level: Ints = network.server
        """The level that each entry meets."""
        self.weight = self._weight()

    @abstractmethod
    def _weight(self) -> Floats:
        """Returns what all the tasks of a class would add to a level, by class or by entry."""

    def _congestion(self, level: Floats, cores: Floats) -> tuple[Floats, Floats]:
        """Returns n, such that a cycle takes (1 + n)/fᶜ, and its derivative by the level."""
        return level / cores, 1 / cores

    def plain(self, level: Floats) -> tuple[Floats, Floats]:
        """Returns n before it is scaled, and its derivative by the level, with a row for each server."""
        congestion, slope = self._congestion(level, self.network.cores[self.server])
        return congestion.reshape(len(self.network.cpu), -1), slope.reshape(len(self.network.cpu), -1)

    def delta(self, level: Floats) -> Floats:
        """Returns δ by server and program."""
        return (1 + self.network.scale * self.plain(level)[0]) / self.network.cpu[:, None]

    def slope(self, level: Floats) -> Floats:
        """Returns the derivative of each δ by its own level."""
        return self.network.scale * self.plain(level)[1] / self.network.cpu[:, None]

    def _sums(self, flow: Floats) -> tuple[Floats, Floats, Floats]:
        """Returns each server's load, the mean part of it that comes from one device, and that part for each
        lane."""
        network, leads = self.network, self.network.leads
        by_lane = totals(network.lane, self.weight * flow, leads.size).reshape(leads.shape)
        one_device = by_lane * (self.finite / np.maximum(network.devices, 1))
        total = totals(leads, by_lane, len(network.cpu))
        return total, ratio(totals(leads, one_device * by_lane, total.size), total, 0.0), one_device.ravel()

    def caused(self, flow: Floats) -> Floats:
        """Returns the levels that these flows cause."""
        total, one_device, _ = self._sums(flow)
        return np.maximum(total - one_device, 0.0)

    def gradient(self, flow: Floats) -> Sparse:
        """Returns the Jacobian of `caused`, with a row for each level and a column for each entry."""
        total, one_device, by_lane = self._sums(flow)
        server = self.network.server
        excluded = ratio(one_device[server] - 2 * by_lane[self.network.lane], total[server], 0.0)
        return by_column(self.weight * (1 + excluded), server, total.size)


class Crowding(Law):
    """The level is the number of other tasks, each counted in full."""

    measure = "tasks"

    def _weight(self) -> Floats:
        return self.network.devices[self.network.origin] * self.network.share


class Expected(Crowding):
    """Expected-m, in which a task is slowed only once there are more tasks than cores."""

    def _congestion(self, level: Floats, cores: Floats) -> tuple[Floats, Floats]:
        return np.maximum((1 + level) / cores - 1, 0.0), (1 + level >= cores) / cores


class Overlapping(Crowding):
    """Rounds under processor sharing: another task counts for as long as the two run together."""

    def __init__(self, network: Network) -> None:
        super().__init__(network)
        self.server = np.repeat(self.server, network.programs)
        self.level = network.cell

    def _mean_overlap(self, flow: Floats) -> tuple[Floats, Floats]:
        """Returns a task's mean overlap with one other, by server and program, and the number of tasks at
        each server."""
        tasks = self.network.by_server(self.weight * flow)
        total = tasks.sum(axis=1, keepdims=True)
        return tasks / np.maximum(total, 1e-300) @ self.network.overlap.T, total[:, 0]

    def caused(self, flow: Floats) -> Floats:
        return (self._mean_overlap(flow)[0] * super().caused(flow)[:, None]).ravel()

    def gradient(self, flow: Floats) -> Sparse:
        from scipy.sparse import csc_array

        network, (mean, total) = self.network, self._mean_overlap(flow)
        server, count = network.server, network.programs
        others = ratio(super().caused(flow), total, 0.0)[server] * self.weight
        more = super().gradient(flow).data.reshape(server.shape) - others
        values = network.overlap.T[network.program] * others[..., None] + mean[server] * more[..., None]
        rows = server[..., None] * count + np.arange(count)
        columns = np.arange(server.size + 1) * count
        return csc_array((values.ravel(), rows.ravel(), columns), shape=(mean.size, server.size))


class Filling(Law):
    """The level is a stream's load, ρ. A server that refuses tasks can bear any."""

    measure = "work"
    finite = False

    def _weight(self) -> Floats:
        network = self.network
        return network.cycles / (network.cpu * network.cores)[network.server]


class Streaming(Filling):
    """A Poisson stream under processor sharing."""

    limit: float | Floats = 1.0

    def _congestion(self, level: Floats, cores: Floats) -> tuple[Floats, Floats]:
        (waits, rise), spare = erlang(cores, level), 1 - level
        return waits / (cores * spare), (rise + waits / spare) / (cores * spare)


class Refusing(Streaming):
    """A Poisson stream at stations that limit admission, and can therefore bear any load."""

    def __init__(self, network: Network) -> None:
        super().__init__(network)
        self._capped = np.isfinite(network.places)
        self.limit = np.where(self._capped, np.inf, 1.0)

    def _congestion(self, level: Floats, cores: Floats) -> tuple[Floats, Floats]:
        capped = self._capped
        congestion, slope = super()._congestion(np.where(capped, 0.0, level), cores)
        load, places = level[capped], self.network.places[capped]
        step = 1e-6 * (1 + load)
        congestion[capped], further = (limited(cores[capped], at, places) for at in (load, load + step))
        slope[capped] = (further - congestion[capped]) / step
        return congestion, slope


class Circulating(Streaming):
    """A closed stream at given rates, by Schweitzer's approximation: a task meets the others' load."""

    finite = True
