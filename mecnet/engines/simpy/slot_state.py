"""The state of one cell of the slotted uplink, in tables that compiled code can work on.

Times are in slots, unless a comment says otherwise. An uplink slot's *span* lasts until the next one starts.
"""

from typing import Any, NamedTuple

import numpy as np

from mecnet.arrays import Ints
from mecnet.model.records import BLOCK_ROW
from mecnet.scenario import nr
from mecnet.scenario.schema import MOST_SLOTS
from mecnet.workload.slotted import SlottedLink

NONE, NEVER = -1, 1 << 62
"""`NONE` stands for no row of a table, and `NEVER` for no slot."""
SCHEDULERS = ("round-robin", "max-rate", "proportional-fair")
ROUND_ROBIN, MAX_RATE, PROPORTIONAL_FAIR = range(3)


def _row(whole: str, real: str, *more: tuple[Any, ...]) -> np.dtype[np.void]:
    fields = [(name, np.int64) for name in whole.split()] + [(name, float) for name in real.split()]
    return np.dtype([*fields, *more], align=True)


CELL = _row(
    "station blocks configured scheduler length round slot span free fade turns used active failed ended "
    "logged",
    "origin slot_time period first_grant bler coherence warmup end",
    ("least", float, len(nr.BITS_PER_ELEMENT)),
    *((name, np.int16, MOST_SLOTS) for name in ("to_uplink", "since_uplink", "to_answer")),
)
"""The numpy type of a cell's settings and state.

least: The lowest SINR of each modulation and coding scheme.
to_uplink, since_uplink, to_answer: For each slot of the repeating pattern, the number of slots to the next
    uplink slot, since the last one, and to the first that can be granted in response to it.
origin: The time of slot 0, in seconds.
slot, span, free: The last slot simulated, the slots from it to the next uplink slot, and its unused resource
    blocks.
fade: The number of the interval of constant fading in which that slot lies.
turns: How many new transport blocks were sent without being cut short for lack of resource blocks.
used: The resource blocks used between the times `warmup` and `end`, which are in seconds.
active, failed, ended, logged: How many buffers have uploads, transport blocks await retransmission, uploads
    have just ended, and rows of the log are in use.
"""

BUFFER = _row(
    "active place device failure_key fading_key head tail joined asking occasion grant_from sent_in "
    "offered_in measured turn",
    "unsent sent recent sinr best rank",
)
"""The numpy type of one device's transmit buffer, which sends its uploads first come, first served.

active: A list for the whole cell, stored down this column: the rows of the buffers that have uploads.
place: The buffer's index in that list.
head, tail: The rows of its first upload with unsent bits, and of its last upload.
joined: How many uploads have ever joined it.
asking: Whether the device must still send a first transport block to tell the station of its backlog.
occasion: The slot in which it will send a scheduling request, or a block under a configured grant.
grant_from: The first slot in which the station can give it a grant.
sent_in, offered_in: The last slots in which it sent a transport block, and in which the scheduler chose it.
unsent, sent: The bits that no transport block has carried yet, and those that some block has.
turn: The cell's count `turns` when this buffer last added to it. Among equal ranks, the least goes first.
recent: The logarithm of the bits that it has sent, weighted exponentially towards the latest.
sinr, best, rank: Its SINR, the bits of its largest transport block, and its rank with the scheduler, as
    worked out in the fading interval `measured`.
"""

UPLOAD = _row(
    "ended buffer before after number task reported known_from turn last failed",
    "ready snr offset unsent first_bit end_bit occasion others retransmissions air sending band",
)
"""The numpy type of one upload, of a task's or a message's bits.

ended: A list for the whole cell, stored down this column: the rows of the uploads whose last
    transport block has just got through.
before, after: The rows of its neighbours among its buffer's uploads that have not ended.
reported: The first slot that could be granted in response to the first buffer status report to include it.
known_from: The first slot that can be granted in response to such a report that got through.
turn: The next slot in which it would send a transport block, if nothing else wanted the band.
last, failed: The slot of its last transport block so far, and how many of its blocks must be sent again.
first_bit, end_bit: The range of its sent bits, counted among all the bits that its buffer has sent.
occasion, others, retransmissions, air: The slots, since it joined the buffer at the time `ready`, that it
    spent waiting for a periodic chance to request or send, lost to other uploads, lost to retransmissions,
    and spent on the air. Any other time was spent waiting for grants.
sending, band: The slots in which its device has transmitted for it, and the resource blocks that it has used.
"""

BLOCK = _row("buffer task width size reports due", "first_bit end_bit")
"""The numpy type of a transport block, which has `size` bits on `width` resource blocks. Its buffer status
report covers the first `reports` uploads ever to join its buffer. If the block failed, it can be resent from
the slot `due`."""


class CellState(NamedTuple):
    """The tables of one cell's slotted uplink. Buffers and uploads never move to another row, so a row's
    index identifies them.

    `cell` has a single row. `sizes` has the bits of a transport block, by modulation and coding scheme and by
    number of resource blocks.
    """

    cell: Any
    buffers: Any
    uploads: Any
    failed: Any
    log: Any
    sizes: Ints


def new_state(link: SlottedLink, station: int, window: tuple[float, float]) -> CellState:
    cell, pattern = np.zeros(1, CELL), link.pattern
    settings = {
        "station": station, "blocks": link.blocks, "configured": link.configured, "length": pattern.length,
        "scheduler": SCHEDULERS.index(link.scheduler), "slot_time": pattern.slot, "period": link.period,
        "first_grant": link.first_grant, "bler": link.bler, "coherence": link.coherence or 0.0,
        "warmup": window[0], "end": window[1], "least": nr.least_sinrs(link.gap), "slot": -1,
    }  # fmt: skip
    for name, value in settings.items():
        cell[name] = value
    for name in ("to_uplink", "since_uplink", "to_answer"):
        cell[name][0, : pattern.length] = getattr(pattern, name)
    tables = np.zeros(4, BUFFER), np.zeros(4, UPLOAD), np.zeros(16, BLOCK), np.zeros(256, BLOCK_ROW)
    return CellState(cell, *tables, nr.block_sizes(link.blocks))


def doubled(state: CellState, *names: str) -> CellState:
    """Returns the state with twice as many rows in each of the tables that `names` lists."""
    return state._replace(**{name: np.concatenate([getattr(state, name)] * 2) for name in names})
