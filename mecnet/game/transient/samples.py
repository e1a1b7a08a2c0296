"""Samples of each program's tasks, and the part of them that offloads."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mecnet.arrays import Floats, Ints

_GOLDEN = (5**0.5 - 1) / 2
_FEWEST_POINTS = 32


@dataclass(frozen=True, eq=False)
class Sample:
    """Equally likely tasks of one program, in the order of a quasi-random sequence.

    Any leading part of such a sequence is an even sample too.
    """

    theta: Floats
    upload_time: Floats
    workload: Floats
    download_time: Floats | None = None

    @cached_property
    def _ranks(self) -> tuple[Floats, Floats]:
        """The shares of the tasks whose θ is above each task's, and equal to it."""
        _, value, counts = np.unique(-self.theta, return_inverse=True, return_counts=True)
        size = len(value)
        return (counts.cumsum() - counts)[value] / size, counts[value] / size

    def top(self, share: float, points: float) -> tuple[Ints, Floats]:
        """About `points` tasks that stand for the top `share` by θ, and their weights, which sum to 1.

        Tasks fade in at the threshold and out along the sequence, so the weights are continuous in `share`.
        """
        size = len(self.theta)
        share = max(share, 1 / size)
        reach = points / share / 1.5
        above, equal = (ranks[: int(2 * reach) + 1] for ranks in self._ranks)
        rows = np.flatnonzero(above < share)
        weights = np.minimum((share - above[rows]) / equal[rows], 1) * np.minimum(2 - rows / reach, 1)
        if not weights.any():  # The sequence is uneven, as that of a few listed values can be.
            return self.top(share, 2 * points)
        return rows[weights > 0], weights[weights > 0] / weights.sum()


@dataclass(frozen=True, eq=False)
class Uploads:
    """How a station's tasks reach its CPU."""

    sample: Callable[[int], Sample]
    """A program's tasks. It is called only for programs whose delay is asked for."""
    channels: int | None = None
    """The most uploads at once, if that is limited."""
    cells: int = 64
    """The number of stretches of time to cut a round into."""
    points: int = 8192
    """The number of tasks to stand for all that offload."""


@dataclass(frozen=True, eq=False)
class Offloaded:
    """Weighted tasks. Times are seconds, and `work` is the time that a task takes with a core to itself."""

    program: Ints
    joining: Floats
    work: Floats
    share: Floats
    """Of its own program's offloaded tasks."""
    weight: Floats
    """The expected number of other devices' tasks that it stands for."""


def offloaded(uploads: Uploads, programs: Ints, top: Floats, others: Floats, work: Floats) -> Offloaded:
    """The tasks of these programs, each of which offloads from its `top` by θ.

    `others` is the expected number of such tasks besides one's own, and `work` their exact mean.
    """
    load = others * work
    parts = (load / load.sum() if load.any() else 0) + np.full(len(programs), 1 / len(programs))
    columns = []
    for index, program in enumerate(programs.tolist()):
        sample = uploads.sample(program)
        rows, share = sample.top(top[index], max(uploads.points * parts[index] / 2, _FEWEST_POINTS))
        cycles = sample.workload[rows]
        relative = cycles / mean if (mean := share @ cycles) > 0 else np.ones(len(rows))
        columns.append((np.full(len(rows), index), rows, sample.upload_time[rows], relative, share))
    index_of, rows, upload, relative, share = (np.concatenate(part) for part in zip(*columns, strict=True))
    weight = share * others[index_of]
    if uploads.channels:
        # Requests take channels in a random order, and with all of them busy one falls free every
        # (mean upload time)/(channels). A task waits for those ahead of it that do not fit.
        ahead = ((rows + 0.5) * _GOLDEN % 1) * (weight.sum() + 1) - 0.5
        mean_upload = weight @ upload / weight.sum() if weight.any() else 0.0
        upload = upload + np.maximum(ahead + 0.5 - uploads.channels, 0) * mean_upload / uploads.channels
    return Offloaded(index_of, upload, relative * work[index_of], share, weight)
