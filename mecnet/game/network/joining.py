"""When the tasks of a round join each server's CPU, which the `transient` formula needs to know.

A task joins when its upload has ended and its input has crossed the backhaul, whose links are taken to be
idle. Tasks are sampled for each station's devices, and divided among the servers in the shares that the
devices' equilibrium gives.
"""

from collections.abc import Sequence
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from mecnet.arrays import Floats, Ints, stable_order
from mecnet.game.market import Market
from mecnet.game.network.choices import Choices
from mecnet.game.network.model import Network
from mecnet.game.network.routing import TIE
from mecnet.game.numeric import ratio, rows_by
from mecnet.game.transient.samples import GOLDEN, TaskSample, Uploads, ends_on_a_band


class _Leaving(NamedTuple):
    """A sample of the tasks of one program that one cell's devices offload."""

    kind: Ints
    """For each task, the index of the network's class of similar tasks that it belongs to."""
    uploaded: Floats
    band_time: Floats
    workload: Floats
    weight: Floats
    """The number of a round's tasks that each sampled task stands for."""


def _traits(workload: Floats, bits: Floats) -> Floats:
    traits: Floats = np.log(np.column_stack([workload, bits]).clip(1e-9))
    return traits


class Joining:
    """Samples, for each server, when the tasks that it is sent in a round reach its CPU. The samples are
    drawn when first asked for."""

    def __init__(self, network: Network, markets: Sequence[Market], choices: Choices) -> None:
        self._network, self._markets, self._choices = network, markets, choices
        self._away = choices.tasks.sum(axis=0)
        self._leaving: dict[tuple[int, int], _Leaving] = {}

    @cached_property
    def _classes(self) -> list[Ints]:
        """For each station, the indices of the classes of similar tasks that arise on its devices."""
        return rows_by(self._network.origin, len(self._markets))

    @cached_property
    def _entries(self) -> list[Ints]:
        """For each server, the flat indices of the pairs of a route and a class of similar tasks that send
        tasks to it."""
        used = np.flatnonzero(self._choices.tasks > 0)
        return [used[rows] for rows in rows_by(self._network.server.ravel()[used], len(self._markets) + 1)]

    def at(self, server: int) -> Uploads | None:
        """Returns a sampler of when the tasks sent to a server reach its CPU, or None if their times are
        unknown because they wait for limited channels."""
        origins = np.flatnonzero((self._network.leads == server).any(axis=0)).tolist()
        cells = [uploads for origin in origins if (uploads := self._markets[origin].uploads)]
        if any(uploads.channels for uploads in cells):
            return None
        grid = max((uploads.cells for uploads in cells), default=16)
        return Uploads(partial(self._sample, server, 128 * grid), None, grid, 128 * grid)

    def _drawn(self, uploads: Uploads, program: int, classes: Ints) -> _Leaving:
        """Returns a sample of a program's offloaded tasks. Each task is assigned to the one of `classes`
        (groups of similar tasks) that is nearest in cycles and bits, and counts if it would offload at that
        group's threshold."""
        from scipy.spatial import KDTree

        network, sample, away = self._network, uploads.sample(program), self._away[classes]
        least = np.full(classes.size, -np.inf)
        if self._choices.ranked:
            least = network.curves.tasks(network.curve[classes], away.clip(1e-12, 1 - 1e-12))[0]
            least = np.where(away > 0, least - TIE * np.abs(least), np.inf)
        covered = np.isfinite(sample.upload_time)
        rows = np.flatnonzero(covered & (sample.theta >= least.min()))[: 2 * uploads.points]
        if not rows.size:  # No sampled task offloads, so the task with the highest θ stands in.
            rows = sample.by_theta[:1]
        bits = np.zeros(rows.size) if sample.bits is None else sample.bits[rows]
        tree = KDTree(_traits(network.workload[classes], network.bits[classes]))
        nearest = tree.query(_traits(sample.workload[rows], bits))[1]
        weight = 1.0 * (sample.theta[rows] >= least[nearest]) if self._choices.ranked else away[nearest]
        weight = weight if weight.any() else np.ones(rows.size)
        weight *= network.tasks[classes] @ away / weight.sum()
        uploaded, band = np.nan_to_num([sample.upload_time[rows], sample.band_time[rows]], posinf=0.0)
        return _Leaving(classes[nearest], uploaded, band, sample.workload[rows], weight)

    def _cell(self, origin: int, program: int) -> _Leaving:
        """Returns the sample of a program's tasks that a cell offloads. On a shared band, their upload times
        allow for the uploads of all programs."""
        if (origin, program) not in self._leaving:
            network, market, rows = self._network, self._markets[origin], self._classes[origin]
            assert market.uploads is not None
            shared = market.uploads.shared and market.devices > 1
            programs = (
                np.unique(network.program[rows[self._away[rows] > 0]]).tolist() if shared else [program]
            )
            parts = [self._drawn(market.uploads, j, rows[network.program[rows] == j]) for j in programs]
            if shared:
                _, alone, band, _, weight = map(np.concatenate, zip(*parts, strict=True))
                ends = alone - band + ends_on_a_band(band, weight * (1 - 1 / market.devices), market.devices)
                pieces = np.split(ends, np.cumsum([part.kind.size for part in parts])[:-1])
                parts = [part._replace(uploaded=piece) for part, piece in zip(parts, pieces, strict=True)]
            self._leaving |= {(origin, j): part for j, part in zip(programs, parts, strict=True)}
        return self._leaving[origin, program]

    def _sample(self, server: int, size: int, program: int) -> TaskSample:
        """Returns equally likely tasks of a program at a server. Their `upload_time` is the time at which
        they join its CPU."""
        network, flow, columns = self._network, self._choices.tasks, []
        lanes, rows = np.divmod(self._entries[server], flow.shape[1])
        lanes, rows = lanes[wanted := network.program[rows] == program], rows[wanted]
        for lane, origin in sorted({*zip(lanes.tolist(), network.origin[rows].tolist(), strict=True)}):
            tasks, classes = self._cell(origin, program), rows[network.origin[rows] == origin]
            weight = tasks.weight * ratio(flow[lane, tasks.kind], self._away[tasks.kind], 0.0)
            weight = weight if weight.any() else tasks.weight
            weight = weight * (network.tasks[classes] @ flow[lane, classes] / weight.sum())
            columns.append((tasks.uploaded + network.there[lane, tasks.kind], tasks.workload, weight))
        if not columns:
            return TaskSample(np.zeros(1), np.zeros(1), np.ones(1))
        joins, workload, weight = map(np.concatenate, zip(*columns, strict=True))
        order = stable_order(joins)
        marks = (0.5 + np.arange(size) * GOLDEN) % 1 * weight.sum()
        picked = order[weight[order].cumsum()[:-1].searchsorted(marks)]
        return TaskSample(np.zeros(size), joins[picked], workload[picked])
