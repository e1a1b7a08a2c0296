"""A device's side of the slotted uplink: its buffer of uploads, and the account of each one's time.

Times here are in slots. An uplink slot's *span* lasts until the next uplink slot starts.
"""

import math
from collections import deque
from typing import NamedTuple

from mecnet.engines.clock import Moment
from mecnet.engines.simpy.task import Task


class Upload:
    """A task's or a message's bits, from the moment when they are `ready` until the event `done`.

    Attributes:
        unsent, failed: The bits that no block has carried yet, and its blocks that must be sent again.
        reported: The slot in which the first report of it could have been answered, once one has been sent.
        known: Whether its bits are a part of the backlog that the station knows of.
        turn: The next slot in which it would have a block, if nothing else wanted the band.
        last: The slot of its last block so far.
        occasion, others, retransmissions, air: The parts of its time. The rest is its wait for grants.
        sending, band: The slots for which its device has sent for it, and the resource blocks that it used.
    """

    __slots__ = (
        "air", "band", "done", "failed", "known", "last", "number", "occasion", "others", "ready", "reported",
        "retransmissions", "sending", "sinr", "task", "turn", "unsent",
    )  # fmt: skip

    def __init__(self, task: Task, number: int, sinr: float, ready: float, done: Moment) -> None:
        self.task, self.number, self.sinr, self.ready, self.done = task, number, sinr, ready, done
        self.unsent, self.failed = math.ceil(task.input * (1 - 1e-13)), 0
        self.reported, self.known, self.turn, self.last = 0, False, math.inf, 0
        self.occasion = self.others = self.retransmissions = self.air = self.sending = self.band = 0.0

    def book(self, end: float, slot: float) -> None:
        """Writes to the task the parts of its time up to `end`, in seconds, given that of a `slot`.

        Parts are counted ahead, and may overlap where a block carries two uploads, so each is cut to the
        time that is left.
        """
        left, parts = max(end - self.ready, 0.0), []
        for part in (self.occasion, self.air, self.retransmissions, self.others):
            parts.append(slot * (part := min(part, left)))
            left -= part
        task = self.task
        task.occasion_wait, task.air_time, task.retransmission_wait, others = parts
        task.grant_wait = slot * left
        task.upload_time = task.occasion_wait + task.grant_wait + task.retransmission_wait + task.air_time
        task.channel_wait += others
        task.upload_energy = task.power * slot * self.sending

    def give_up(self, now: float, slot: float) -> None:
        """Books an upload that is interrupted, and keeps it from ever being `done`."""
        end = min(now, self.last + 1) if self.done.triggered else now
        if self.unsent:
            self.others += max(now - self.turn, 0)
        elif self.failed:
            self.retransmissions += max(now - self.last - 1, 0)
        self.book(end, slot)
        self.task.upload_time += slot * (now - end)
        self.failed = -1


class Buffer:
    """One device's uploads in one cell, first come, first served, and what the station knows of them.

    Attributes:
        uploads, unsent: The uploads with bits that no block has carried, and the sum of those bits.
        unheard: The uploads of which no report has got through.
        joined: How many uploads it has had, and so the number of the next.
        backlog: The bits that the station would grant now.
        request, occasion: The number of the request whose first block is still to come, or 0, and its slot.
        sizes: The most bits that its block can hold on 0, 1, 2 and more resource blocks, at present.
        sent_in: The slot of its last block.
        turn, served: The cell's count of blocks when it last got all it could use, and the logarithm of its
            recent bits. The schedulers go by these.
    """

    __slots__ = (
        "backlog", "device", "fading_key", "failure_key", "joined", "occasion", "request", "sent_in",
        "served", "sizes", "turn", "unheard", "unsent", "uploads",
    )  # fmt: skip

    sizes: list[int]

    def __init__(self, device: int, failure_key: int, fading_key: int) -> None:
        self.device, self.failure_key, self.fading_key = device, failure_key, fading_key
        self.uploads, self.unheard = deque[Upload](), deque[Upload]()
        self.unsent = self.joined = self.backlog = self.request = self.occasion = self.turn = 0
        self.sent_in, self.served = -1, -math.inf

    def add(self, task: Task, sinr: float, ready: float, done: Moment) -> Upload:
        upload = Upload(task, self.joined, sinr, ready, done)
        self.uploads.append(upload)
        self.unheard.append(upload)
        self.joined, self.unsent = self.joined + 1, self.unsent + upload.unsent
        return upload

    def remove(self, upload: Upload) -> None:
        """Takes out what is left of an upload, which the station forgets at once."""
        self.uploads.remove(upload)
        self.unsent -= upload.unsent
        self.backlog -= upload.unsent * upload.known
        upload.unsent = 0
        if not self.uploads:
            self.request = self.backlog = 0

    def report(self, slot: int, answer: int) -> None:
        """A block in `slot` reports every upload here, and the slot `answer` is the first to act on it."""
        for upload in reversed(self.unheard):
            if upload.reported:
                break
            if upload.unsent:
                upload.others += max(slot - upload.turn, 0)
            upload.reported, upload.turn = answer, math.inf

    def excuse(self, slot: int, span: int, *, retransmission: bool) -> None:
        """The first upload cannot have this slot, because of a retransmission or a fade and not of others."""
        if self.uploads and (upload := self.uploads[0]).turn <= slot:
            upload.others += slot - upload.turn
            upload.retransmissions += span * retransmission
            upload.turn = slot + span


class Block(NamedTuple):
    """A transport block that failed. It holds `shares` of uploads, and a report of the first `reports`."""

    buffer: Buffer
    width: int
    size: int
    shares: list[tuple[Upload, float]]
    reports: int
