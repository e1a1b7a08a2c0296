"""Splits each program's mean upload delay on the slotted uplink into parts, such as the wait for a grant."""

import numpy as np

from mecnet.analysis.measure.estimates import Estimate, interval, sample_of
from mecnet.arrays import Floats, Ints
from mecnet.model.records import Records
from mecnet.model.setup import Setup

UPLOAD_PARTS = ("occasion", "grant", "others", "retransmissions", "air", "processing")
_MOMENTS = 6


class UploadParts:
    """Sums each part of an upload's delay, such as the wait for a grant. The sums cover the same uploads as
    the summary's `uplink_delay`, so the parts' means add up to that mean.

    The independent samples are rounds if `by_rounds`, and otherwise replications. All sums are kept twice:
    for the tasks that arose between the warm-up and the duration, and for those that ended then.
    """

    def __init__(self, setup: Setup, processing: float, *, by_rounds: bool) -> None:
        self._window, self._processing, self._by_rounds = setup.scenario.window, processing, by_rounds
        self._programs = len(setup.scenario.catalogue.names)
        self._current = np.zeros((2, self._programs, 1 + len(UPLOAD_PARTS)))
        self._moments = np.zeros((2, self._programs, len(UPLOAD_PARTS), _MOMENTS))

    def add(self, records: Records) -> None:
        """Adds the uploads of tasks, or under a user's protocol of their runs. Tasks from real clients of the
        live server are left out, since they do not use the slotted uplink."""
        done = records.take(records.served & (records.device >= 0))
        times = (
            done.occasion_wait,
            done.grant_wait,
            done.channel_wait,
            done.retransmission_wait,
            done.air_time,
        )
        processing = self._processing * np.isfinite(done.air_time)
        values = np.nan_to_num(np.column_stack([np.ones(len(done)), *times, processing]))
        if self._by_rounds:
            units, unit = np.unique(done.round * self._programs + done.program, return_inverse=True)
            np.add.at(sums := np.zeros((len(units), values.shape[1])), unit, values)
            self._fold(self._moments[0], units % self._programs, sums)
            return
        (warmup, end), finish = self._window, done.finish
        for sums, rows in zip(
            self._current, (done.arrival >= warmup, (finish >= warmup) & (finish < end)), strict=True
        ):
            np.add.at(sums, done.program[rows], values[rows])

    def _fold(self, moments: Floats, program: Ints, sums: Floats) -> None:
        """Adds independent rounds or replications to the sums, squares and products in `moments`, ordered as
        in `moments_of`. A row of `sums` has one such sample's number of uploads, and then their total time in
        each part of the delay."""
        x, n = np.broadcast_arrays(sums[:, 1:], sums[:, :1])
        np.add.at(moments, program, np.stack([x, n, x * x, x * n, n * n, n > 0], axis=-1))

    def end_replication(self) -> None:
        for moments, sums in zip(self._moments, self._current, strict=True):
            self._fold(moments, program := np.flatnonzero(sums[:, 0]), sums[program])
        self._current[:] = 0

    def absorb(self, other: "UploadParts") -> None:
        self._moments += other._moments

    def means(self, *, by_ends: bool) -> dict[int, dict[str, Estimate | None]]:
        """Returns the mean seconds of each part of the upload delay, such as the wait for a grant, for each
        program that had an upload. With `by_ends`, tasks count by when they ended, and not by when they
        arose."""
        moments = self._moments[int(by_ends)]
        return {
            program: {
                part: interval(sample, tasks=sample.size) if (sample := sample_of(sums)) else None
                for part, sums in zip(UPLOAD_PARTS, moments[program], strict=True)
            }
            for program in np.flatnonzero(moments.any(axis=(1, 2))).tolist()
        }
