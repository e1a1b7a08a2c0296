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
"""The link's settings, with each scheme's `least` SINR and the pattern's steps, and then:

origin: The time of slot 0, in seconds.
slot, span, free, fade: The last slot played, its resource blocks that are left, and its draw of fading.
turns: How many new blocks were as large as their devices could use.
used: The resource blocks of all blocks between the times `warmup` and `end`.
active, failed, ended, logged: The lengths of the lists of those names.
"""

BUFFER = _row(
    "active place device failure_key fading_key head tail joined asking occasion grant_from sent_in "
    "offered_in measured turn",
    "unsent sent recent sinr best rank",
)
"""One device's uploads, first come, first served. The column `active` lists the buffers that have any.

place: Its place in that list.
head, tail: Its first upload with unsent bits, and its last. `joined` counts all that it has had.
asking, occasion: Whether it waits for a first block, and the slot in which it will ask or send that.
grant_from: The first slot in which the station knows of a backlog here.
sent_in, offered_in: The last slots in which it sent a block, and in which the scheduler came to it.
unsent, sent: The bits that no block has carried yet, and those that some block has.
turn, recent: The cell's `turns` at its last one, and the logarithm of its recent bits.
sinr, best, rank: Its present SINR, its largest block and the scheduler's rank, as of the fade `measured`.
"""

UPLOAD = _row(
    "ended buffer before after number task reported known_from turn last failed",
    "ready snr offset unsent first_bit end_bit occasion others retransmissions air sending band",
)
"""A task's or a message's bits. The column `ended` lists those whose last block has just got through.

before, after: Its neighbours among its buffer's uploads that have not ended.
reported, known_from: The slots that could answer the first report of it, and the first that got through.
turn: The next slot in which it would have a block, if nothing else wanted the band.
last, failed: The slot of its last block so far, and how many of its blocks must be sent again.
first_bit, end_bit: Where its sent bits lie among those of its buffer.
occasion, others, retransmissions, air: Parts of its time since it was `ready`. The rest is for grants.
sending, band: The slots for which its device has sent for it, and the resource blocks that it has used.
"""

BLOCK = _row("buffer task width size reports due", "first_bit end_bit")
"""A transport block. Its buffer report covers the first `reports` uploads. If it failed, it can be resent
from the slot `due`."""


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
