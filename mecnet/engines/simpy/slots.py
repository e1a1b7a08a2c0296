"""The slotted uplink: a process for each cell plays the slots in which something happens, and sleeps between.

A device with data waits for its occasion and asks, or sends at once under a configured grant. Each block
reports the backlog behind it, which the station grants a round trip later. `docs/slots.md` has the rules.
"""

import math
from bisect import bisect_left
from collections.abc import Callable
from heapq import heapify, heappop, heappush
from itertools import count
from typing import Any

from simpy import Interrupt

from mecnet.engines.clock import Moment, PacedClock, Steps
from mecnet.engines.losses import KEYS, chance
from mecnet.engines.order import SERVERS, TASKS
from mecnet.engines.plane import DataPlane
from mecnet.engines.simpy.buffers import Block, Buffer, Upload
from mecnet.engines.simpy.grants import MEMORY, RANKS, sizes_of
from mecnet.engines.simpy.radio import Uplink
from mecnet.engines.simpy.site import Site
from mecnet.engines.simpy.sleeper import Sleeper
from mecnet.engines.simpy.task import Task
from mecnet.model.setup import FAILED, REQUEST, RESENT
from mecnet.scenario.slots import ON_TIME
from mecnet.workload.identity import device_draws
from mecnet.workload.slotted import SlottedLink

_MOST_AHEAD = 200
"""A cell plays up to so many slots in one step of the clock, if no other event comes between them."""


class SlottedCell(Sleeper):
    """One cell's uplink slots. Each is played as it starts, when all that its blocks can carry is known.

    `keys` has each device's uniform draws for its failures and its fading. Both are hashes of those, the
    round and the slot, so they depend on nothing that other devices do.
    """

    def __init__(self, plane: DataPlane, station: int, mac: SlottedLink, keys: tuple[Any, Any]) -> None:
        super().__init__(plane.clock, SERVERS + plane.equipment.first_uplink + station)
        self.busy, self.window = 0.0, plane.equipment.scenario.window
        self._journal, self._station, self._mac, self._keys = plane.journal, station, mac, keys
        self._pattern, self._sizes = mac.pattern, sizes_of(mac.blocks, mac.gap)
        self._rank, self._numbers = RANKS[mac.scheduler], count(1)
        self._ahead = 1 if isinstance(plane.clock, PacedClock) else _MOST_AHEAD
        self._block_time = mac.pattern.slot / (mac.pattern.uplink_share * mac.blocks)
        self._first_grant, self._present = math.ceil(mac.first_grant), 0
        self._start_afresh()

    def _start_afresh(self) -> None:
        self.buffers: dict[int, Buffer] = {}
        self._origin, self._slot, self._span, self._fade = 0.0, -1, 1, -1
        """The time of slot 0, the last slot played with its span, and the number of the present fade."""
        self._next = math.inf
        self._calendar: list[tuple[int, int, Callable[..., None], Any, Any]] = []
        """What is to happen in later slots: a method and its two arguments."""
        self._failed: list[Block] = []
        self._configured: list[Buffer] = []
        self._waiting: dict[int, Buffer] = {}
        """The devices with a backlog that the station knows of."""
        self._order: list[tuple[float, int, int, Buffer]] | None = None
        """A heap of those in the scheduler's order, or None if it must be made anew."""

    def submit(self, task: Task) -> Upload:
        """Puts a task's bits in its device's buffer."""
        ready, first = self._now()
        if (buffer := self.buffers.get(device := task.device)) is None:
            keys = (int(chance(int(of.item(device) * KEYS), self._clock.round) * KEYS) for of in self._keys)
            buffer = self.buffers[device] = Buffer(device, *keys)
        upload = buffer.add(task, max(task.sinr, self._sizes.least), ready, Moment(self._clock))
        self._present += 1
        if len(buffer.uploads) == 1:
            self._ask(buffer, ready, first)
        elif buffer.request:
            upload.occasion = max(buffer.occasion - ready, 0.0)
            upload.turn = max(buffer.uploads[0].turn, self._pattern.uplink_from(first))
        return upload

    def leave(self, upload: Upload) -> None:
        """Books an upload that has ended or been given up. A block of it that has failed is still resent."""
        (now, first), task, slot = self._now(), upload.task, self._pattern.slot
        self._present -= 1
        task.band_time = upload.band * self._block_time
        if upload.done.processed:
            upload.book(upload.last + 1, slot)
            task.upload_time += self._mac.processing
            return
        upload.give_up(now, slot)
        if upload.unsent:
            (buffer := self.buffers[task.device]).remove(upload)
            if not buffer.backlog:
                self._waiting.pop(task.device, None)
            self._order = None
            if buffer.uploads and not (buffer.request or buffer.uploads[0].reported):
                self._ask(buffer, now, first)

    def time_to_empty(self, device: int) -> float:
        """How long the blocks that would carry what is in a device's buffer take, if it has every slot."""
        if not ((buffer := self.buffers.get(device)) and buffer.uploads):
            return 0.0
        slots = buffer.unsent / self._sizes.at(buffer.uploads[0].sinr)[-1]
        return slots * self._pattern.slot / self._pattern.uplink_share

    def downlink_start(self) -> float:
        """The time at which the next slot that carries results starts."""
        slot = self._pattern.downlink_from(self._pattern.slot_from(self._clock.now - self._origin))
        return max(self._origin + slot * self._pattern.slot, self._clock.now)

    def count_to(self, now: float) -> None:
        """`busy` is always up to date: the resource blocks used in `window`, in seconds of the uplink."""

    def _now(self) -> tuple[float, int]:
        """The present time in slots, and the first slot that new data is in time for."""
        slots = (self._clock.now - self._origin) / self._pattern.slot
        first = max(math.ceil(slots - ON_TIME), self._slot + 1)
        return min(slots, first), first

    def _shift(self, elapsed: float) -> None:
        """A round starts at slot 0, unless a protocol's messages are under way. The slots then carry on."""
        super()._shift(elapsed)
        if self._present:
            self._origin -= elapsed
        else:
            self._start_afresh()
            self._wake_at(math.inf)

    def _ask(self, buffer: Buffer, now: float, first: int) -> None:
        """A device whose uploads nothing will report waits for its next occasion."""
        buffer.request, offset = next(self._numbers), buffer.uploads[0].task.link_offset
        buffer.occasion = self._pattern.occasion(first, offset, self._mac.period)
        for upload in buffer.uploads:
            upload.occasion += buffer.occasion - now
        self._plan(buffer.occasion, self._take_occasion, buffer, buffer.request)
        self._play_by(buffer.occasion)

    def _plan(self, slot: int, method: Callable[..., None], first: object, second: object) -> None:
        heappush(self._calendar, (slot, next(self._numbers), method, first, second))

    def _play_by(self, slot: float) -> None:
        if slot < self._next:
            self._next = slot
            self._wake_at(max(self._origin + (slot + ON_TIME) * self._pattern.slot, self._clock.now))

    def _act(self) -> None:
        """Plays the slot that is due, and those after it that start before any other event."""
        pattern, calendar, peek, origin = self._pattern, self._calendar, self._clock.peek, self._origin
        upcoming = self._next
        for _ in range(self._ahead):
            self._slot = slot = int(upcoming)
            self._span = (upcoming := pattern.uplink_from(slot + 1)) - slot
            self._play(slot)
            if not self._has_work():
                upcoming = calendar[0][0] if calendar else math.inf
            if origin + (upcoming + 2 * ON_TIME) * pattern.slot >= peek():
                break
        self._next, self.due = math.inf, math.inf
        self._play_by(upcoming)

    def _has_work(self) -> bool:
        return bool(self._waiting or self._failed)

    def _play(self, slot: int) -> None:
        """Failed blocks go first, then those of configured grants, and then the scheduler's."""
        calendar, mac = self._calendar, self._mac
        if (
            mac.coherence
            and (fade := int((slot + ON_TIME) * self._pattern.slot / mac.coherence)) != self._fade
        ):
            self._fade, self._order = fade, None
        while calendar and calendar[0][0] <= slot:
            _, _, method, first, second = heappop(calendar)
            method(first, second)
        free = mac.blocks
        if self._failed:
            free = self._resend(free)
        if self._configured:
            free = self._send_configured(free)
        if self._waiting:
            free = self._grant(free)
        if self.window[0] <= (slot + ON_TIME) * self._pattern.slot < self.window[1]:
            self.busy += (mac.blocks - free) * self._block_time

    def _take_occasion(self, buffer: Buffer, request: int) -> None:
        if request != buffer.request:
            return
        turn = self._slot if self._mac.configured else self._pattern.answer(self._slot)
        for upload in buffer.uploads:
            upload.turn = min(upload.turn, turn)
        if self._mac.configured:
            self._configured.append(buffer)
        else:
            self._plan(turn, self._answer_request, buffer, request)
            self._log(buffer, buffer.uploads[0], 0, 0, REQUEST)

    def _answer_request(self, buffer: Buffer, request: int) -> None:
        if request == buffer.request:
            self._learn(buffer, self._first_grant)

    def _answer_report(self, buffer: Buffer, upload: Upload) -> None:
        if upload.unsent:
            upload.known = True
            self._learn(buffer, upload.unsent)

    def _answer_failure(self, block: Block, _: None) -> None:
        self._failed.append(block)

    def _learn(self, buffer: Buffer, bits: int) -> None:
        """The station can grant so many more bits from this slot on."""
        if not buffer.backlog:
            self._waiting[buffer.device] = buffer
            if self._order is not None:
                heappush(self._order, self._ranked(buffer))
        buffer.backlog += bits

    def _measure(self, buffer: Buffer) -> list[int]:
        """Brings a device's `sizes` up to date. It has the link of its first upload, and the present fade."""
        sinr = buffer.uploads[0].sinr
        if self._fade >= 0:
            sinr *= -math.log(chance(buffer.fading_key, self._fade))
        buffer.sizes = self._sizes.at(sinr)
        return buffer.sizes

    def _ranked(self, buffer: Buffer) -> tuple[float, int, int, Buffer]:
        self._measure(buffer)
        return self._rank(buffer), buffer.turn, buffer.device, buffer

    def _grant(self, free: int) -> int:
        """Gives resource blocks to devices in the scheduler's order, and returns how many are left."""
        if (order := self._order) is None:
            heapify(order := [self._ranked(buffer) for buffer in self._waiting.values()])
            self._order = order
        offered = []
        while free and order:
            offered.append(buffer := heappop(order)[3])
            if buffer.sent_in != self._slot:
                free -= self._send(buffer, buffer.backlog, free)
        for buffer in offered:
            if buffer.backlog:
                heappush(order, self._ranked(buffer))
        return free

    def _send_configured(self, free: int) -> int:
        """The device that has waited longest goes first. One that cannot send tries its next occasion."""
        buffers, self._configured = self._configured, []
        for buffer in sorted(buffers, key=lambda buffer: (buffer.uploads[0].ready, buffer.device)):
            resent, sizes, upload = buffer.sent_in == self._slot, self._measure(buffer), buffer.uploads[0]
            if sizes[free] and not resent:
                free -= self._send(buffer, self._first_grant, free)
                continue
            again = self._pattern.occasion(self._slot + 1, upload.task.link_offset, self._mac.period)
            if resent or not sizes[-1]:
                buffer.excuse(self._slot, again - self._slot, retransmission=resent)
            self._plan(again, self._take_occasion, buffer, buffer.request)
        return free

    def _send(self, buffer: Buffer, need: int, free: int) -> int:
        """Sends a new block on the fewest of the `free` resource blocks that hold `need` bits, or else that
        hold the most. Returns how many it took."""
        sizes, slot, span = buffer.sizes, self._slot, self._span
        if not (size := sizes[free]):
            buffer.excuse(slot, span, retransmission=False)
            return 0
        size = alone = sizes[width := bisect_left(sizes, need if need < size else size)]
        if size < need and size < sizes[-1]:
            alone = sizes[bisect_left(sizes, min(need, sizes[-1]))]
        else:
            buffer.turn = next(self._numbers)
        age = slot * self._pattern.slot / MEMORY
        buffer.sent_in, buffer.served = slot, age + math.log(size + math.exp(buffer.served - age))
        if buffer.request:
            buffer.request = buffer.backlog = 0
        failed = chance(buffer.failure_key, slot) < self._mac.bler
        if self._journal.keeps_blocks:
            self._log(buffer, buffer.uploads[0], width, size, FAILED * failed)

        room = load = size if size < buffer.unsent else buffer.unsent
        buffer.unsent, shares = buffer.unsent - load, []
        while room:
            upload = buffer.uploads[0]
            bits = upload.unsent if upload.unsent < room else room
            room, upload.unsent, upload.last = room - bits, upload.unsent - bits, slot
            upload.sending += (share := bits / load)
            upload.band += share * width
            if upload.known:
                buffer.backlog -= bits
            if slot > upload.turn:
                upload.others += slot - upload.turn
            if failed:
                upload.failed += 1
                shares.append((upload, share))
            if upload.unsent:
                # The part of the block that it would have had alone, and did not get, is lost to others.
                got = bits / min(alone, upload.unsent + bits)
                upload.air, upload.others = upload.air + got, upload.others + (1 - got) * span
                upload.turn = slot + span if upload.known else math.inf
            else:
                upload.air += 1
                self._end_if_whole(buffer.uploads.popleft())

        if not buffer.backlog:
            self._waiting.pop(buffer.device, None)
        if buffer.unheard:
            buffer.report(slot, self._pattern.answer(slot))
        if failed:
            block = Block(buffer, width, size, shares, buffer.joined)
            self._plan(self._pattern.answer(slot), self._answer_failure, block, None)
        elif buffer.unheard:
            self._hear(buffer, buffer.joined)
        return width

    def _resend(self, free: int) -> int:
        """Sends the failed blocks that are due and fit, oldest first and one for each device."""
        slot, blocks, self._failed = self._slot, self._failed, []
        for block in blocks:
            if (buffer := block.buffer).sent_in == slot or block.width > free:
                self._failed.append(block)
                continue
            free, buffer.sent_in = free - block.width, slot
            buffer.excuse(slot, self._span, retransmission=True)
            failed = chance(buffer.failure_key, slot) < self._mac.bler
            self._log(buffer, block.shares[0][0], block.width, block.size, RESENT + FAILED * failed)
            for upload, share in block.shares:
                upload.sending, upload.band = upload.sending + share, upload.band + share * block.width
                if not upload.unsent:
                    upload.retransmissions, upload.last = upload.retransmissions + slot - upload.last, slot
                if not failed:
                    upload.failed -= 1
                    self._end_if_whole(upload)
            if failed:
                self._plan(self._pattern.answer(slot), self._answer_failure, block, None)
            else:
                self._hear(buffer, block.reports)
        return free

    def _hear(self, buffer: Buffer, reports: int) -> None:
        """A block has got through, with its report of a device's first so many uploads."""
        answer, unheard = self._pattern.answer(self._slot), buffer.unheard
        while unheard and unheard[0].number < reports:
            if (upload := unheard.popleft()).unsent:
                upload.turn = answer
                upload.retransmissions += answer - upload.reported
                self._plan(answer, self._answer_report, buffer, upload)

    def _end_if_whole(self, upload: Upload) -> None:
        if not (upload.unsent or upload.failed):
            end = self._origin + (self._slot + 1) * self._pattern.slot + self._mac.processing
            self._clock.at(end, TASKS + upload.task.number, upload.done)

    def _log(self, buffer: Buffer, upload: Upload, width: int, size: int, kind: int) -> None:
        if self._journal.keeps_blocks:
            task, start = upload.task, self._origin + self._slot * self._pattern.slot
            number = task.number if task.program >= 0 else -1
            row = self._clock.round, start, self._station, buffer.device, number, width, size, kind
            self._journal.blocks.append(row)


class SlottedCells(Uplink):
    """Every upload waits in its device's buffer, in the cell where its task arose."""

    def __init__(
        self, plane: DataPlane, sites: list[Site], mac: SlottedLink, cell: type[SlottedCell]
    ) -> None:
        super().__init__(plane)
        draws = device_draws(plane.equipment.scenario, plane.traffic.randomness, 0)
        keys = draws("block failures"), draws("slot fading")
        self._cells = [cell(plane, station, mac, keys) for station in range(plane.equipment.stations)]
        self._sites, self._last_cell = sites, dict[int, int]()
        self.bands += self._cells

    def upload(self, task: Task) -> Steps:
        if task.device < 0:  # A real client's upload is not on this band.
            yield from super().upload(task)
            return
        self._last_cell[task.device] = task.station
        upload = (cell := self._cells[task.station]).submit(task)
        try:
            yield upload.done
        except Interrupt:
            cell.leave(upload)
            raise
        cell.leave(upload)

    def wait(self, device: int) -> float:
        station = self._last_cell.get(device, 0)
        return self._cells[station].time_to_empty(device) * self._sites[station].stretch[0]

    def downlink_start(self, cell: int) -> float:
        return self._cells[cell].downlink_start()
