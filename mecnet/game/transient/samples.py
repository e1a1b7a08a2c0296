"""Samples of each program's tasks, and the part of them that offloads."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from mecnet.arrays import Bools, Floats, Ints, stable_order
from mecnet.game.theory.slots import SlotTimes

GOLDEN = (5**0.5 - 1) / 2
_FEWEST_POINTS = 32
_BLUR = 0.03


@dataclass(frozen=True, eq=False)
class TaskSample:
    """Equally likely tasks of one program, in the order of a quasi-random sequence.

    Any leading part of such a sequence is an even sample too.
    """

    theta: Floats
    upload_time: Floats
    workload: Floats
    download_time: Floats | None = None
    bits: Floats | None = None
    """Input and output together."""
    band: Floats | None = None
    """The part of each upload that holds a transmitter, a channel and the band, unless all of it does."""

    @property
    def band_time(self) -> Floats:
        return self.upload_time if self.band is None else self.band

    @cached_property
    def by_theta(self) -> Ints:
        """The tasks from the highest θ to the lowest. Those that tie keep their order."""
        return stable_order(-self.theta)

    @cached_property
    def _ranks(self) -> tuple[Floats, Floats]:
        """The shares of the tasks whose θ is above each task's, and equal to it."""
        _, value, counts = np.unique(-self.theta, return_inverse=True, return_counts=True)
        above = (counts.cumsum() - counts)[value] / len(value)
        return np.where(np.isfinite(self.upload_time), above, np.inf), counts[value] / len(value)

    def top(self, share: float, points: float) -> tuple[Ints, Floats, Bools]:
        """Returns the rows of about `points` tasks that stand for the top `share` by θ, their weights, which
        sum to 1, and which of them lie within that share.

        Tasks fade in around the threshold and out along the sequence, so the weights are smooth in `share`.
        """
        size = len(self.theta)
        share = max(share, 1 / size)
        reach, blur = points / share / 1.5, min(_BLUR * share, 1 - share)
        above, equal = (ranks[: int(2 * reach) + 1] for ranks in self._ranks)
        rows = np.flatnonzero(above < share + blur)
        above, equal = above[rows], equal[rows]
        blurs = np.where(equal * size > 1.5, 0.0, blur)  # An atom is split exactly.
        weights = ((share + blurs - above) / (equal + 2 * blurs)).clip(0, 1) * np.minimum(2 - rows / reach, 1)
        if (kept := weights > 0).any():
            return rows[kept], weights[kept] / weights.sum(), above[kept] < share
        if reach < size:  # The leading part is uneven, as that of a few listed values can be.
            return self.top(share, 2 * points)
        return np.zeros(1, np.int64), np.ones(1), np.ones(1, bool)  # So few can upload that none was drawn.


@dataclass(frozen=True, eq=False)
class Uploads:
    """How a station's tasks reach its CPU."""

    sample: Callable[[int], TaskSample]
    """Returns a sample of a program's tasks. It is called only for programs whose delay is asked for."""
    channels: int | None = None
    """The most uploads at once, if that is limited."""
    cells: int = 64
    """The number of stretches of time to cut a round into."""
    points: int = 8192
    """The number of tasks to stand for all that offload."""
    one_transmitter: bool = False
    """Whether a device's upload waits for its earlier ones."""
    shared: bool = False
    """Whether the cell's uploads share one band."""
    slots: SlotTimes | None = None
    """Set if that band is a slotted uplink."""

    def seconds(self, offload: Floats, *, on_band: bool = False) -> Floats:
        """Returns each program's E[upload time; offloaded], when the top `offload` of its tasks by θ are
        sent. With `on_band`, the waits for access are left out."""
        return np.interp(2 * np.arange(offload.size) + offload, *_upload_sums(self, offload.size, on_band))


@lru_cache(maxsize=4)
def _upload_sums(uploads: Uploads, programs: int, on_band: bool) -> tuple[Floats, Floats]:
    """Returns a table from shares of the tasks to their upload time. Program j's shares are offset by 2j."""
    shares, sums = [], []
    for program in range(programs):
        sample = uploads.sample(program)
        _, value, counts = np.unique(-sample.theta, return_inverse=True, return_counts=True)
        times = sample.band_time if on_band else sample.upload_time
        seconds = np.bincount(value, np.where(np.isfinite(times), times, 0.0))
        shares.append(2 * program + np.append(0, counts.cumsum()) / len(value))
        sums.append(np.append(0.0, seconds.cumsum()) / len(value))
    return np.concatenate(shares), np.concatenate(sums)


@dataclass(frozen=True, eq=False)
class Offloaded:
    """Weighted tasks. Times are seconds, and `work` is the time that a task takes with a core to itself."""

    program: Ints
    joining: Floats
    work: Floats
    share: Floats
    """A task's weight among its own program's offloaded tasks."""
    weight: Floats
    """The expected number of other devices' tasks that a task stands for."""
    turn: Floats
    """A task's place in a random order of the tasks, from 0 to 1."""
    together: bool
    """Whether all that offload join at the same time."""


def ends_on_a_band(upload: Floats, weight: Floats, sharers: int) -> Floats:
    """Returns when a round's uploads end on a band that `sharers` devices share, from their times on an idle
    one."""
    if not (sharers and (others := float(weight.sum()))):
        return upload
    # The band is processor sharing from a common start: each other upload adds the shorter of the two.
    # What counts is how far apart two tasks join, and only the other M - 2 devices add to that.
    order = stable_order(upload)
    shorter, ended = (np.append(0.0, column[order].cumsum()) for column in (weight * upload, weight))
    before = np.searchsorted(upload[order], upload)
    overlap = shorter[before] + upload * (others - ended[before])
    return np.asarray(upload + overlap * (sharers - 2) / (sharers - 1))


def offloaded(
    uploads: Uploads, programs: Ints, top: Floats, others: Floats, work: Floats, sharers: int = 0
) -> Offloaded:
    """Returns a weighted sample of the tasks that offload: the share `top` by θ of each of these programs.

    `others` is the expected number of such tasks besides one's own, and `work` their exact mean.
    `sharers` is the number of devices, if their uploads start together on one band.
    """
    load = others * work
    parts = (load / load.sum() if load.any() else 0) + np.full(len(programs), 1 / len(programs))
    points, columns = np.maximum(uploads.points * parts / 2, _FEWEST_POINTS), []
    for index, program in enumerate(programs.tolist()):
        sample = uploads.sample(program)
        rows, share, inside = sample.top(top[index], points[index])
        cycles = sample.workload[rows]
        relative = cycles / mean if (mean := share @ cycles) > 0 else np.ones(len(rows))
        times = sample.upload_time[rows], sample.band_time[rows]
        columns.append((np.full(len(rows), index), rows, *times, relative, share, inside))
    index_of, rows, upload, band, relative, share, inside = (
        np.concatenate(part) for part in zip(*columns, strict=True)
    )
    weight, (upload, band) = share * others[index_of], np.nan_to_num([upload, band], posinf=0.0)
    turn = (rows + 0.5) * GOLDEN % 1
    upload = upload - band + ends_on_a_band(band, weight, sharers)
    if uploads.slots:
        upload = np.maximum(upload + uploads.slots.scatter * (turn - 0.5) * (band > 0), 0.0)
    return Offloaded(
        index_of, upload, relative * work[index_of], share, weight, turn, bool(np.ptp(upload[inside]) == 0)
    )
