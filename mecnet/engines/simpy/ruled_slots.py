"""The slotted uplink under a user's `share_uplink`, which takes the scheduler's place."""

import math
from bisect import bisect_left
from collections import defaultdict
from typing import Any

from mecnet.engines.plane import DataPlane
from mecnet.engines.simpy.buffers import Buffer, Upload
from mecnet.engines.simpy.sharing import ROUNDING, SharingRule
from mecnet.engines.simpy.slots import SlottedCell
from mecnet.engines.simpy.task import Task
from mecnet.model.jobs import BandView, JobView
from mecnet.workload.slotted import SlottedLink

PATIENCE = 10.0
"""A rule that has given no share for so many seconds is not asked again until something changes."""


class RuledCell(SlottedCell):
    """Asks the rule in each slot, with a job for the first upload of each device that can have a grant.

    Shares are of the resource blocks that failed blocks and configured grants have left. Parts of a resource
    block carry over to later slots. What some jobs cannot use is offered to the others by asking again.
    """

    def __init__(self, plane: DataPlane, station: int, mac: SlottedLink, keys: tuple[Any, Any]) -> None:
        self._rule, self._views = SharingRule(plane, "share_uplink", station), dict[Upload, JobView]()
        super().__init__(plane, station, mac, keys)
        self._ahead = 1  # The rule may look at anything, so it is asked at its slot's own time.

    def _start_afresh(self) -> None:
        super()._start_afresh()
        self._credit = defaultdict[int, float](float)
        """By device, the part of a resource block that it is owed."""
        self._last_share: float = math.inf
        """The slot since which the rule has given no share."""

    def submit(self, task: Task) -> Upload:
        self.reshare()
        upload = super().submit(task)
        self._views[upload] = JobView(amount=task.input, left=task.input, **self._rule.fields(task))
        return upload

    def leave(self, upload: Upload) -> None:
        self.reshare()
        del self._views[upload]
        super().leave(upload)

    def reshare(self) -> None:
        self._rule.refuse_meddling()
        self._last_share = math.inf
        if self._waiting:
            self._play_by(self._pattern.uplink_from(self._now()[1]))

    def stalled(self) -> str | None:
        return self._rule.stalled() if self._waiting and self.due == math.inf else None

    def _has_work(self) -> bool:
        idle = (self._slot - self._last_share) * self._pattern.slot
        return bool(self._failed or (self._waiting and idle < PATIENCE))

    def _shift(self, elapsed: float) -> None:
        super()._shift(elapsed)
        for view in self._views.values():
            object.__setattr__(view, "joined", view.joined - elapsed)

    def _grant(self, free: int) -> int:
        self._order, slot = None, self._slot
        asking = [one for one in self._waiting.values() if one.sent_in != slot]
        for buffer in asking:
            if not self._measure(buffer)[-1]:
                buffer.excuse(slot, self._span, retransmission=False)
        asking = sorted((one for one in asking if one.sizes[-1]), key=lambda one: one.uploads[0].ready)
        allowed, spare = dict.fromkeys(asking, 0), free
        while spare and asking:
            self._divide(spare, asking, allowed)
            wanted = {one: bisect_left(one.sizes, min(one.backlog, one.sizes[-1])) for one in asking}
            spare = sum(max(allowed[one] - wanted[one], 0) for one in asking)
            asking = [one for one in asking if allowed[one] < wanted[one]]
        if allowed and free:
            self._last_share = math.inf if any(allowed.values()) else min(self._last_share, slot)
        return free - sum(self._send(one, one.backlog, width) for one, width in allowed.items() if width)

    def _divide(self, blocks: int, buffers: list[Buffer], allowed: dict[Buffer, int]) -> None:
        """Adds the rule's shares of so many resource blocks to what each device is `allowed`."""
        per_second, credit = self._pattern.uplink_share / self._pattern.slot, self._credit
        views = [self._views[buffer.uploads[0]] for buffer in buffers]
        for view, buffer in zip(views, buffers, strict=True):
            object.__setattr__(view, "left", min(buffer.uploads[0].unsent, view.amount))
            object.__setattr__(view, "rate", buffer.sizes[-1] * per_second)
        start = self._origin + self._slot * self._pattern.slot
        shares = self._rule.ask(
            views, BandView(time=start, station=self._rule.station, sharing="frequency"), 1
        )
        owed = [buffer for buffer, share in zip(buffers, shares, strict=True) if share]
        for buffer, share in zip(buffers, shares, strict=True):
            credit[buffer.device] += share * blocks
        for buffer in sorted(owed, key=lambda buffer: -credit[buffer.device]):
            width = max(min(math.ceil(credit[buffer.device] - ROUNDING), blocks), 0)
            allowed[buffer], blocks = allowed[buffer] + width, blocks - width
            credit[buffer.device] -= width
