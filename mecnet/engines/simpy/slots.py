"""The slotted uplink: a process for each cell simulates the slots in which something happens, and sleeps
between them.

A device with new data waits for its next periodic occasion. It then sends a scheduling request, or under a
configured grant a transport block. Each block reports how much data the device still has, and the station
grants that a round trip later. `docs/slots.md` has the rules, and `slot_buffers` and `slot_grants` carry them
out.
"""

import math

from simpy import Interrupt

from mecnet.arrays import Floats
from mecnet.engines.clock import Moment, PacedClock, Steps
from mecnet.engines.losses import KEYS, chance
from mecnet.engines.order import SERVERS, TASKS
from mecnet.engines.plane import DataPlane
from mecnet.engines.simpy import slot_buffers, slot_grants
from mecnet.engines.simpy.radio import Uplink
from mecnet.engines.simpy.site import Site
from mecnet.engines.simpy.sleeper import Sleeper
from mecnet.engines.simpy.slot_state import NEVER, NONE, doubled, new_state
from mecnet.engines.simpy.task import Task
from mecnet.scenario.slots import ON_TIME
from mecnet.workload.identity import device_draws
from mecnet.workload.slotted import SlottedLink

_MOST_AHEAD = 10_000
"""The most slots that a cell simulates in one step of the clock, if no other event comes between them."""


class Upload(Moment):
    """The event that a `task`'s upload has ended. `row` is the upload's row in the cell's table of
    uploads."""

    task: Task
    row: int


class SlottedCell(Sleeper):
    """The process of one cell's slotted uplink. It simulates each slot at the slot's start, by when all the
    data that the slot can carry has arrived.

    `keys` has two random seeds for each device, one for block errors and one for fading. Each error or fade
    is a hash of its seed, the round and the slot, so it does not depend on what other devices do.
    """

    def __init__(
        self, plane: DataPlane, station: int, link: SlottedLink, keys: tuple[Floats, Floats]
    ) -> None:
        super().__init__(plane.clock, SERVERS + plane.equipment.first_uplink + station)
        self.busy, self.window = 0.0, plane.equipment.scenario.window
        self._journal, self._link, self._pattern, self._keys = plane.journal, link, link.pattern, keys
        self._state = new_state(link, station, self.window)
        self._ahead = 0 if isinstance(plane.clock, PacedClock) else _MOST_AHEAD
        self._band_time = link.pattern.slot / (link.pattern.uplink_share * link.blocks)
        """The seconds that the whole uplink takes, on average, to provide one resource block of one slot. It
        converts resource blocks used into busy time."""
        self._origin, self._next = 0.0, NEVER
        """`_origin` is the time of slot 0 in seconds, and `_next` the next slot to simulate."""
        self._buffers: dict[int, int] = {}
        """Each device's row in the table of buffers."""
        self._uploads: dict[int, Upload] = {}
        self._free_rows = list(range(len(self._state.uploads)))

    def submit(self, task: Task) -> Upload:
        """Puts a task's bits in its device's buffer."""
        if (buffer := self._buffers.get(task.device)) is None:
            buffer = self._open_buffer(task.device)
        if not self._free_rows:
            self._free_rows += range(rows := len(self._state.uploads), 2 * rows)
            self._state = doubled(self._state, "uploads")
        upload = Upload(self._clock)
        upload.task, upload.row = task, self._free_rows.pop()
        self._uploads[upload.row], number = upload, task.number if task.program >= 0 else -1
        link = float(task.input), float(task.sinr), float(task.link_offset)
        self._play_by(slot_buffers.join(self._state, upload.row, buffer, number, *link, self._now))
        return upload

    def leave(self, upload: Upload) -> None:
        """Records an upload's waits, air time and energy in its task, once it has ended or been given up."""
        task, slot, now = upload.task, self._pattern.slot, self._now
        if not upload.triggered:
            self._play_by(slot_buffers.give_up(self._state, upload.row, now))
        occasion, grant, resent, air, others, after, sending, band = slot_buffers.account(
            self._state, upload.row, math.inf if upload.processed else now
        )
        task.occasion_wait, task.grant_wait = occasion * slot, grant * slot
        task.retransmission_wait, task.air_time = resent * slot, air * slot
        processing = self._link.processing if upload.processed else after * slot
        task.upload_time = (occasion + grant + resent + air) * slot + processing
        task.channel_wait += others * slot
        task.upload_energy, task.band_time = task.power * sending * slot, band * self._band_time
        self._free_rows.append(self._uploads.pop(upload.row).row)

    def time_to_empty(self, device: int, stretch: float) -> float:
        """Returns a device's estimate of the seconds needed to send all the bits in its buffer, if it expects
        other uploads to slow it by the factor `stretch`."""
        row = self._buffers.get(device)
        slots = 0.0 if row is None else slot_grants.slots_to_empty(self._state, row, float(stretch))
        return slots * self._pattern.slot / self._pattern.uplink_share

    def downlink_start(self) -> float:
        """The time at which the next slot that carries results starts."""
        slot = self._pattern.downlink_from(self._pattern.slot_from(self._clock.now - self._origin))
        return max(self._origin + slot * self._pattern.slot, self._clock.now)

    def count_to(self, now: float) -> None:
        """Sets `busy` to the resource blocks used within `window`, expressed as the seconds for which they
        would fill the whole uplink."""
        self.busy = self._state.cell["used"].item() * self._band_time

    @property
    def _now(self) -> float:
        return (self._clock.now - self._origin) / self._pattern.slot

    @property
    def _log_round(self) -> int:
        return self._clock.round if self._journal.keeps_blocks else NONE

    def _open_buffer(self, device: int) -> int:
        row = self._buffers[device] = len(self._buffers)
        if row == len(self._state.buffers):
            self._state = doubled(self._state, "buffers", "failed", "log")
        keys = (int(chance(int(of.item(device) * KEYS), self._clock.round) * KEYS) for of in self._keys)
        slot_buffers.open_buffer(self._state, row, device, *keys)
        return row

    def _shift(self, elapsed: float) -> None:
        """Restarts the slots from 0 for a new round. If a protocol's messages are still uploading, the slots
        carry on instead."""
        super()._shift(elapsed)
        if self._uploads:
            self._origin -= elapsed
            self._state.cell["origin"] = self._origin
        elif self._buffers:
            self._buffers.clear()
            self._origin, self._next = 0.0, NEVER
            self._state.cell[["origin", "slot", "failed"]] = 0.0, -1, 0
            self._wake_at(math.inf)

    def _play_by(self, slot: int) -> None:
        if slot < self._next:
            self._next = slot
            self._wake_at(max(self._origin + (slot + ON_TIME) * self._pattern.slot, self._clock.now))

    def _act(self) -> None:
        upcoming, ended, logged, cramped = self._play(self._next)
        state, clock = self._state, self._clock
        if ended:
            end = self._origin + (state.cell["slot"].item() + 1) * self._pattern.slot + self._link.processing
            for row in state.uploads["ended"][:ended].tolist():
                clock.at(end, TASKS + self._uploads[row].task.number, self._uploads[row])
        if logged:
            self._journal.blocks += state.log[:logged].tobytes()
        if cramped:
            self._state = doubled(state, "failed")
        self._next, self.due = NEVER, math.inf
        self._play_by(upcoming)

    def _play(self, slot: int) -> tuple[int, int, int, bool]:
        """Simulates `slot`, and the later slots that start before any other event.

        Returns the next slot to simulate, the number of uploads that ended, the number of lines logged, and
        whether the table of failed transport blocks must grow.
        """
        horizon = min(
            (self._clock.peek() - self._origin) / self._pattern.slot - 2 * ON_TIME, slot + self._ahead
        )
        return slot_grants.play(self._state, slot, float(horizon), self._log_round)


class SlottedCells(Uplink):
    """The slotted uplinks of all cells. An upload waits in its device's buffer, in the cell where its task
    arose."""

    def __init__(
        self, plane: DataPlane, sites: list[Site], link: SlottedLink, cell: type[SlottedCell]
    ) -> None:
        super().__init__(plane)
        draws = device_draws(plane.equipment.scenario, plane.traffic.randomness, 0)
        keys = draws("block failures"), draws("slot fading")
        self._cells = [cell(plane, station, link, keys) for station in range(plane.equipment.stations)]
        self._sites, self._last_cell = sites, dict[int, int]()
        self.bands += self._cells

    def upload(self, task: Task) -> Steps:
        if task.device < 0:  # A real client's upload is not on this band.
            yield from super().upload(task)
            return
        self._last_cell[task.device] = task.station
        upload = (cell := self._cells[task.station]).submit(task)
        try:
            yield upload
        except Interrupt:
            cell.leave(upload)
            raise
        cell.leave(upload)

    def wait(self, device: int) -> float:
        station = self._last_cell.get(device, 0)
        return self._cells[station].time_to_empty(device, self._sites[station].stretch[0])

    def downlink_start(self, cell: int) -> float:
        return self._cells[cell].downlink_start()
