"""The slotted uplink under a user's `share_uplink`, which replaces the built-in scheduler of grants."""

import math
from dataclasses import dataclass
from itertools import compress
from operator import attrgetter

import numpy as np

from mecnet.arrays import Floats
from mecnet.engines.plane import DataPlane
from mecnet.engines.simpy import slot_grants
from mecnet.engines.simpy.sharing import ROUNDING, SharingRule
from mecnet.engines.simpy.slot_state import NEVER
from mecnet.engines.simpy.slots import SlottedCell, Upload
from mecnet.engines.simpy.task import Task
from mecnet.model.jobs import BandView, JobView
from mecnet.workload.slotted import SlottedLink

PATIENCE = 10.0
"""Once a user's `share_uplink` has given no resource blocks for this many emulated seconds, it is no longer
called in every slot. That resumes when an upload joins or leaves, or at `reshare`."""
_set = object.__setattr__


@dataclass(slots=True)
class _Claim:
    """An upload's state in a cell that a user's `share_uplink` divides.

    `view` is what `share_uplink` is shown, and `number` orders the uploads by when they joined. `wanted` is
    the resource blocks that the upload could use in the present slot, and `allowed` those that it has been
    given. `owed` carries to later slots the fraction of a resource block that rounding has cost the upload.
    """

    view: JobView
    number: int
    wanted: int = 0
    allowed: int = 0
    owed: float = 0.0


class RuledCell(SlottedCell):
    """A slotted cell that calls a user's `share_uplink` in each slot. The jobs are the first upload of each
    device that can be given a grant.

    Shares are of the resource blocks left after retransmissions and configured grants. If some jobs cannot
    use all of their share, `share_uplink` is called again to divide the rest among the others.
    """

    def __init__(
        self, plane: DataPlane, station: int, link: SlottedLink, keys: tuple[Floats, Floats]
    ) -> None:
        super().__init__(plane, station, link, keys)
        self._rule, self._claims = SharingRule(plane, "share_uplink", station), dict[int, _Claim]()
        self._joined, self._idle_since = 0, NEVER
        """`_joined` counts the uploads so far. `_idle_since` is the slot since which `share_uplink` has given
        no resource blocks, or `NEVER` if it is giving some."""

    def submit(self, task: Task) -> Upload:
        self.reshare()
        upload, self._joined = super().submit(task), self._joined + 1
        view = JobView(amount=task.input, left=task.input, **self._rule.fields(task))
        self._claims[upload.row] = _Claim(view, self._joined)
        return upload

    def leave(self, upload: Upload) -> None:
        del self._claims[upload.row]
        self.reshare()
        super().leave(upload)

    def reshare(self) -> None:
        self._rule.refuse_meddling()
        if self._idle_since != NEVER:
            self._idle_since, played = NEVER, self._state.cell["slot"].item()
            self._play_by(self._pattern.uplink_from(max(math.ceil(self._now), played + 1)))

    def stalled(self) -> str | None:
        return self._rule.stalled() if self._claims and self.due == math.inf else None

    def _shift(self, elapsed: float) -> None:
        super()._shift(elapsed)
        for claim in self._claims.values():
            _set(claim.view, "joined", claim.view.joined - elapsed)

    def _play(self, slot: int) -> tuple[int, int, int, bool]:
        table, per_second = (
            np.empty((len(self._buffers), 5), np.int64),
            self._pattern.uplink_share / self._pattern.slot,
        )
        spare, count = slot_grants.open_to_rule(self._state, slot, self._log_round, table)
        claims = []
        for row, unsent, best, wanted, _ in table[:count].tolist():
            claims.append(claim := self._claims[row])
            claim.wanted, claim.allowed = wanted, 0
            if unsent < (view := claim.view).left:
                _set(view, "left", float(unsent))
            if (rate := best * per_second) != view.rate:
                _set(view, "rate", rate)
        if spare and claims:
            band = BandView(
                time=self._origin + slot * self._pattern.slot, station=self._rule.station, sharing="frequency"
            )
            asking = sorted(claims, key=attrgetter("number"))
            while spare and asking:
                self._divide(spare, asking, band)
                spare = sum(
                    [claim.allowed - claim.wanted for claim in asking if claim.allowed > claim.wanted]
                )
                asking = [claim for claim in asking if claim.allowed < claim.wanted]
            table[:count, 4] = allowed = [claim.allowed for claim in claims]
            self._idle_since = NEVER if any(allowed) else min(self._idle_since, slot)
        granting = (slot - self._idle_since) * self._pattern.slot < PATIENCE
        return slot_grants.close_by_rule(self._state, table[:count], granting)

    def _divide(self, blocks: int, claims: list[_Claim], band: BandView) -> None:
        """Asks a user's `share_uplink` to divide `blocks` resource blocks among the uploads in `claims`, and
        adds each one's part to its `allowed`."""
        shares = self._rule.ask([claim.view for claim in claims], band, 1)
        for claim, share in zip(claims, shares, strict=True):
            claim.owed += share * blocks
        for claim in sorted(compress(claims, shares), key=attrgetter("owed"), reverse=True):
            if (width := math.ceil(claim.owed - ROUNDING)) > blocks:
                width = blocks
            if width <= 0:
                break
            claim.allowed, claim.owed, blocks = claim.allowed + width, claim.owed - width, blocks - width
