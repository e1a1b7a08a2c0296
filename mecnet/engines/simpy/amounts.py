"""Works out a run's times and energy when a user's protocol chooses its CPU speed, transmit power or bits."""

import math

import numpy as np

from mecnet.engines.plane import DataPlane
from mecnet.engines.simpy.nodes import Node
from mecnet.engines.simpy.runs import Piece
from mecnet.errors import InputError
from mecnet.model.records import NOWHERE, TURNED_AWAY
from mecnet.workload.radio import uplink_rate_at


class Amounts:
    """Recomputes a run's times and energy when `task.run` is given `speed`, `power`, `input` or `output`.
    Without those arguments, a run has its task's times and energy multiplied by its share of the work."""

    def __init__(self, plane: DataPlane) -> None:
        scenario, uplink = plane.equipment.scenario, plane.equipment.model.uplink
        self._plane, self._radio = plane, uplink.link if uplink else None
        self.access = access.seconds if (access := plane.equipment.model.access_delay) else 0.0
        self._kappa, self.knows_power = scenario.kappa, scenario.knows_power
        self.knows_energy = self.knows_power and self._kappa is not None

    def slow_down(self, run: Piece, speed: float) -> None:
        """Sets a local run's time and energy at a CPU speed f: L cycles take L/f seconds and κ·L·f²
        joules."""
        if run.server == NOWHERE:
            run.local_time, run.revised = run.workload / speed, True
            run.local_energy = (self._kappa or 0.0) * run.workload * speed**2

    def send_otherwise(
        self, run: Piece, node: Node, bits_up: float | None, bits_down: float | None, power: float | None
    ) -> None:
        """Sets the bits that a run uploads and downloads and its transmit power in watts, and works out its
        transfer times again. An argument that is None leaves that value as it is. Power changes the upload
        rate only on a link that has an SNR."""
        task, whereabouts = node._task, node._post.whereabouts
        assert task is not None
        run.revised = True
        run.input = run.input if bits_up is None else bits_up
        run.output = run.output if bits_down is None else bits_down
        if power is not None:
            run.power, run.own_power = power, True
        if power is not None and task.sinr and self._radio:
            run.loudness = power / task.power
            run.sinr = task.sinr * run.loudness
            usual, rate = uplink_rate_at(self._radio, np.array([task.sinr, run.sinr])).tolist()
            # A task without coverage gains it from more power only if its uplink was too weak and its
            # downlink works.
            covered = rate and (task.upload_time < math.inf or (not usual and whereabouts.downlink_of(task)))
            run.upload_time = run.band_time = run.input / rate if covered else math.inf
        elif bits_up is not None and run.upload_time < math.inf:
            if task.input:
                run.band_time = task.band_time * (bits_up / task.input)
            elif bits_up and task.upload_time:
                raise InputError(
                    "run: input cannot be timed, since this task has an upload time but no bits; give "
                    "programs.input, or leave input out"
                )
            else:
                run.band_time = bits_up / node._link.up if bits_up else 0.0
            run.upload_time = run.band_time
        if bits_down is not None and run.upload_time + run.download_alone < math.inf:
            if task.output:
                run.download_alone = task.download_time * (bits_down / task.output)
            elif bits_down:
                run.download_alone = bits_down / rate if (rate := whereabouts.downlink_of(task)) else math.inf

    def add_access_delay(self, run: Piece) -> None:
        """Sets the upload time of a run whose size or power differs from its task's to its time on the air
        plus NR's access delay. That delay is the same for every upload, whatever its share of the task, its
        bits or its power."""
        if run.upload_time and run.sinr:
            run.upload_time = run.band_time + self.access

    def time_on_measured_link(self, run: Piece, whole_input: float) -> None:
        """Works out a run's upload time from a measured link's log. The rate changes over time, so a share of
        the input does not take the same share of the time."""
        if run.input != whole_input and run.upload_time < math.inf:
            time = run.input and self._plane.upload_time(run.link_offset, run.input, run.start)
            run.upload_time = run.band_time = time

    def mark_unknown_energy(self, run: Piece) -> None:
        """Sets an ended run's energy to NaN where the scenario does not give it, as `with_unknown_energy`
        does for tasks."""
        if run.server == NOWHERE:
            if self._kappa is None and (run.local_time or not self.knows_power):
                run.compute_energy = math.nan
        elif not (self.knows_power or run.own_power) and (
            self._kappa is None or (run.upload_time and run.status != TURNED_AWAY)
        ):
            run.upload_energy = math.nan
