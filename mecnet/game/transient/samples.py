"""Samples of each program's tasks, and the part of them that offloads."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from mecnet.arrays import Bools, Floats, Ints, stable_order
from mecnet.game.theory.slots import SlotTimes

# Multiples of this number, modulo 1, are spread evenly between 0 and 1.
GOLDEN = (5**0.5 - 1) / 2
# The fewest sampled tasks that represent one program's offloaded tasks.
_FEWEST_POINTS = 32
# The weights in `TaskSample.top` taper over this fraction of the offloaded share, on each side of the
# threshold.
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
    """Each task's input and output bits together."""
    band: Floats | None = None
    """The part of each upload time during which the upload occupies a transmitter, a channel and the band.
    None means all of it."""

    @property
    def band_time(self) -> Floats:
        return self.upload_time if self.band is None else self.band

    @cached_property
    def by_theta(self) -> Ints:
        """The tasks' indices, from the highest θ to the lowest. Tasks that tie keep their order."""
        return stable_order(-self.theta)

    @cached_property
    def _ranks(self) -> tuple[Floats, Floats]:
        """The shares of the tasks whose θ is above each task's, and equal to it."""
        _, value, counts = np.unique(-self.theta, return_inverse=True, return_counts=True)
        above = (counts.cumsum() - counts)[value] / len(value)
        return np.where(np.isfinite(self.upload_time), above, np.inf), counts[value] / len(value)

    def top(self, share: float, points: float) -> tuple[Ints, Floats, Bools]:
        """Picks about `points` tasks to represent the `share` of the tasks with the highest θ. Returns their
        rows, their weights, which sum to 1, and a mask of those that lie within that share.

        The weights taper around the threshold and towards the last rows used, so they are smooth in `share`.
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
    """The number of intervals of time into which the `transient` formula cuts a round."""
    points: int = 8192
    """The number of sampled tasks that represent all the offloaded ones."""
    one_transmitter: bool = False
    """Whether a device's upload waits for its earlier ones."""
    shared: bool = False
    """Whether the cell's uploads share one band."""
    slots: SlotTimes | None = None
    """The slots' timing if the shared band is a slotted uplink, and otherwise None."""

    def seconds(self, offload: Floats, *, on_band: bool = False) -> Floats:
        """Returns each program's mean upload time per task, when the share `offload` with the highest θ is
        sent. A task that stays local counts as 0. With `on_band`, the access delay is left out."""
        return np.interp(2 * np.arange(offload.size) + offload, *_upload_sums(self, offload.size, on_band))


@lru_cache(maxsize=4)
def _upload_sums(uploads: Uploads, programs: int, on_band: bool) -> tuple[Floats, Floats]:
    """Returns the x and y values from which `Uploads.seconds` interpolates: offloading probabilities, and the
    mean upload time per task at each, counting local tasks as 0. Program j's probabilities have 2j added, so
    that all programs fit in one rising table."""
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
    """A weighted sample of the offloaded tasks. Times are in seconds: `joining` is when a task reaches the
    CPU, and `work` how long it takes with a core to itself."""

    program: Ints
    joining: Floats
    work: Floats
    share: Floats
    """A task's weight among its own program's offloaded tasks."""
    weight: Floats
    """The expected number of other devices' tasks that a task stands for."""
    turn: Floats
    """A task's position in a random order of the tasks, from 0 to 1."""
    together: bool
    """Whether all the offloaded tasks join the CPU at the same time."""


def ends_on_a_band(upload: Floats, weight: Floats, sharers: int) -> Floats:
    """Returns when a round's uploads end on a band that `sharers` devices share, from their times on an idle
    one."""
    if not (sharers and (others := float(weight.sum()))):
        return upload
    # The band is shared like a processor, from a common start, so each other upload delays an upload by the
    # shorter of their two lone times. What matters is how far apart two tasks reach the CPU, and only the
    # other `sharers` - 2 devices add to that.
    order = stable_order(upload)
    shorter, ended = (np.append(0.0, column[order].cumsum()) for column in (weight * upload, weight))
    before = np.searchsorted(upload[order], upload)
    overlap = shorter[before] + upload * (others - ended[before])
    return np.asarray(upload + overlap * (sharers - 2) / (sharers - 1))


def offloaded(
    uploads: Uploads, programs: Ints, top: Floats, others: Floats, work: Floats, sharers: int = 0
) -> Offloaded:
    """Returns a weighted sample of the tasks that offload, which are the share `top` with the highest θ of
    each of these programs.

    By program, `others` is the expected number of such tasks from other devices, and `work` their exact mean
    work. `sharers` is the number of devices, if their uploads start together on one band.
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
