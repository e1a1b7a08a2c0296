"""The game's input across stations: who has which tasks, where they may run, and what is on offer."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from mecnet.arrays import Bools, Floats, Ints
from mecnet.game.network.curves import NOWHERE, Curves
from mecnet.speedup import Speedups

_BY_CLASS = ("program", "share", "workload", "bits", "spread", "curve", "transfer", "there")
_BY_ORIGIN = ("devices", "rate", "uploads")
_BY_SERVER = ("cpu", "places", "scale", "elasticity")


def totals(places: Ints, values: Floats, size: int) -> Floats:
    """Sums the values that have the same index in `places`, into an array of `size` entries."""
    return np.bincount(places.ravel(), values.ravel(), size).astype(float, copy=False)


def cloud_alone(stations: int, asked: Floats) -> Floats:
    """Returns the cost of a cycle by server and program, when only the cloud makes an offer. The stations'
    rows are infinite. The last row is `asked`, the cloud's δ plus price for each program."""
    return np.vstack([np.full((stations, asked.size), np.inf), asked])


class PriceTable(NamedTuple):
    """The servers' offers. Arrays have a row for each server and a column for each program."""

    price: Floats
    """The price of a cycle. It is infinite where the program is not on offer."""
    favoured: Bools
    """Whether the station's own devices stay with it when they are indifferent."""

    @classmethod
    def unfavoured(cls, price: Floats) -> Self:
        """Returns these prices, with no station preferred by its own devices."""
        return cls(price, np.zeros(price.shape, bool))


@dataclass(frozen=True, eq=False, kw_only=True)
class Network:
    """The input of the game across stations, in which origins (stations with their devices) send classes of
    similar tasks to servers (stations or the cloud).

    An origin's routes to servers are its lanes, of which the first leads to its own station. An entry is one
    lane for one class, and arrays of entries are by lane and class.
    """

    origin: Ints
    program: Ints
    share: Floats
    """For each class of similar tasks, its share of the tasks of its station's devices."""
    workload: Floats
    bits: Floats
    """For each class of similar tasks, the mean bits of a task's input and output together."""
    spread: Floats
    """The squared coefficient of variation of the workloads in each class of similar tasks, where a program
    has several classes."""
    curve: Ints
    curves: Curves
    transfer: Floats
    """By route and class of similar tasks, the backhaul's seconds per cycle. It is infinite in the rows
    beyond a station's last route."""
    there: Floats
    """By route and class of similar tasks, the seconds that a task's input takes over the backhaul."""

    devices: Floats
    rate: Floats
    """The number of tasks of each station's devices, per round or per second."""
    uploads: Floats
    """By station and program, the mean upload time per task at even steps of the share offloaded, from 0 to
    1. A task that stays local counts as 0. The table is all 0 unless admission is limited."""
    leads: Ints
    """The server that each route leads to, by the route's number at its station and by station."""

    cpu: Floats
    speedups: Speedups
    places: Floats
    """The most tasks that each server admits at once. It is infinite without a limit."""
    scale: Floats
    """By server and program, the factor that makes the simple model of congestion (a `laws.Law`) agree with
    the belief's formula."""
    elasticity: Floats
    """By server, the exponent with which congestion grows with load, in a model that is fitted to
    measurements."""
    overlap: Floats
    """At [j, k], how much a task of program k slows one of program j that starts with it, E[min(L_j,
    L_k)]/L_j for workloads L. It is empty unless the belief needs it."""

    @property
    def programs(self) -> int:
        return int(self.scale.shape[1])

    @cached_property
    def server(self) -> Ints:
        """The server that each route leads to, with a row for each of a station's routes and a column for
        each class of similar tasks."""
        return self.leads[:, self.origin]

    @cached_property
    def lane(self) -> Ints:
        """By route and class of similar tasks, the route's index in the flattened table of all stations'
        routes, `leads`."""
        return np.arange(len(self.leads))[:, None] * len(self.devices) + self.origin

    @cached_property
    def cell(self) -> Ints:
        """By route and class of similar tasks, the index of the route's server and the class's program in a
        flattened array by server and program."""
        return self.server * self.programs + self.program

    @cached_property
    def tasks(self) -> Floats:
        """The number of tasks in each class of similar tasks, per round or per second."""
        return self.rate[self.origin] * self.share

    @cached_property
    def cycles(self) -> Floats:
        return self.tasks * self.workload

    @property
    def selective(self) -> bool:
        """Whether some program's tasks at a station are divided into several classes by size, so that a
        task's size can affect where it goes."""
        return bool(self.by_origin(np.ones(self.share.size)).max() > 1)

    def by_entry(self, values: Floats) -> Floats:
        """Looks up values that are by server and program, and returns them by route and class of similar
        tasks."""
        return values.take(self.cell)

    def by_server(self, values: Floats) -> Floats:
        """Sums values that are by route and class of similar tasks into an array by server and program."""
        return totals(self.cell, values, self.scale.size).reshape(self.scale.shape)

    def by_lane(self, values: Floats) -> Floats:
        """Sums values that are by route and class of similar tasks into an array by the route's number at its
        station, station and program."""
        cells, shape = self.lane * self.programs + self.program, (*self.leads.shape, self.programs)
        return totals(cells, values, self.leads.size * self.programs).reshape(shape)

    def by_origin(self, values: Floats) -> Floats:
        """Sums values, one for each class of similar tasks, into an array by the tasks' home station and
        program."""
        cells = self.origin * self.programs + self.program
        return totals(cells, values, self.devices.size * self.programs).reshape(-1, self.programs)

    def cost(self, asked: Floats) -> Floats:
        """Returns the cost of a cycle by route and class of similar tasks: the server's δ plus price, from
        `asked`, plus the transfer time per cycle."""
        return np.minimum(self.by_entry(asked) + self.transfer, NOWHERE)

    def intermittent(self, held: Floats, entries: int) -> Self:
        """Returns the network in which each server independently caches each program for a share of the time,
        which `held` gives by server and program.

        Each class of similar tasks is split into those that find their program at a route's server and those
        that do not. Once the pairs of a route and a class outnumber `entries`, one random draw decides for
        the whole class instead.
        """
        rows, share, closed = np.arange(self.share.size), self.share, np.zeros(self.transfer.shape, bool)
        for lane, chances in enumerate(np.where(np.isfinite(self.transfer), self.by_entry(held), 1.0)):
            chance = chances[rows]
            if lane and closed.size > entries:
                closed[lane] = np.random.default_rng(lane).random(rows.size) >= chance
                continue
            parts = np.column_stack([chance, 1 - chance])
            kept, shut = np.nonzero(parts > 0)
            rows, share, closed = rows[kept], share[kept] * parts[kept, shut], closed[:, kept]
            closed[lane] = shut
        columns: dict[str, Any] = {name: getattr(self, name)[..., rows] for name in _BY_CLASS}
        columns |= {"share": share, "transfer": np.where(closed, np.inf, columns["transfer"])}
        return replace(self, origin=self.origin[rows], **columns)

    def part(self, origins: Bools) -> tuple[Self, Ints]:
        """Returns the network with only the devices of the stations in the mask `origins`, and the indices of
        the servers that they can reach."""
        rows = np.flatnonzero(origins[self.origin])
        servers, leads = np.unique(self.leads[:, origins], return_inverse=True)
        kept = {name: getattr(self, name)[..., rows] for name in _BY_CLASS}
        kept |= {name: getattr(self, name)[origins] for name in _BY_ORIGIN}
        kept |= {name: getattr(self, name)[servers] for name in _BY_SERVER}
        kept["speedups"] = replace(self.speedups, kind=self.speedups.kind[servers])
        origin = (origins.cumsum() - 1)[self.origin[rows]]
        return replace(self, origin=origin, leads=leads.reshape(len(self.leads), -1), **kept), servers
