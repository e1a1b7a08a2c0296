"""Compiled code for a device's side of the slotted uplink: its transmit buffer, its scheduling requests, and
the breakdown of each upload's delay by cause."""

import math
from typing import Any

from mecnet.compiled import called, compiled, inlined
from mecnet.engines.simpy.slot_state import NEVER, NONE, CellState
from mecnet.scenario.slots import ON_TIME

STALE = -2
"""A value for a buffer's field `measured` that is the number of no fading interval. Setting it has the
device's SINR, largest transport block and scheduling rank worked out again."""


@inlined
def uplink_from(cell: Any, slot: int) -> int:
    return slot + int(cell.to_uplink[slot % cell.length])


@inlined
def answer(cell: Any, heard: int) -> int:
    """Returns the first uplink slot that the station can grant in response to a scheduling request, a buffer
    status report or a failed block that it received in the slot `heard`."""
    return heard + int(cell.to_answer[heard % cell.length])


@called
def occasion_from(cell: Any, slot: int, offset: float) -> int:
    """Returns the slot of a device's first occasion at or after `slot`.

    An occasion is a periodic chance to send a scheduling request, or a block under a configured grant.
    Occasion n is the first uplink slot that starts at or after `offset` + n·period seconds.
    """
    passed = (slot - 1 - cell.since_uplink[(slot - 1) % cell.length] + ON_TIME) * cell.slot_time
    moment = offset + (math.floor((passed - offset) / cell.period) + 1) * cell.period
    return uplink_from(cell, max(math.ceil(moment / cell.slot_time - ON_TIME), slot))


@inlined
def first_slot(cell: Any, now: float) -> int:
    """Returns the first slot that can carry data that arrives at the time `now`, which is in slots."""
    return int(max(math.ceil(now - ON_TIME), cell.slot + 1))


@called
def _ask(state: CellState, buffer: Any, now: float) -> None:
    """Makes a device wait for its next periodic chance to ask for a grant, and adds that wait to each of its
    unsent uploads.

    It is called when the device has no transport block coming whose buffer status report could tell the
    station of those uploads.
    """
    cell, row = state.cell[0], buffer.head
    buffer.asking, buffer.grant_from = 1, NEVER
    buffer.occasion = occasion_from(cell, first_slot(cell, now), state.uploads[row].offset)
    while row != NONE:
        state.uploads[row].occasion += buffer.occasion - now
        row = state.uploads[row].after


@inlined
def note_head(state: CellState, buffer: Any) -> None:
    """Updates the first slot in which a device's buffer can be given a grant. Call it when the first unsent
    upload changes, or when the station learns of that upload."""
    buffer.measured = STALE
    if buffer.head == NONE:
        buffer.asking, buffer.occasion, buffer.grant_from = 0, NEVER, NEVER
    elif not buffer.asking:
        buffer.grant_from = state.uploads[buffer.head].known_from


@called
def unlink(state: CellState, row: int) -> None:
    """Takes an upload out of its device's transmit buffer. If that empties the buffer, it is taken off the
    cell's list of buffers with data."""
    cell, upload = state.cell[0], state.uploads[row]
    buffer = state.buffers[upload.buffer]
    if upload.before != NONE:
        state.uploads[upload.before].after = upload.after
    if upload.after != NONE:
        state.uploads[upload.after].before = upload.before
    else:
        buffer.tail = upload.before
    if buffer.tail == NONE:
        cell.active -= 1
        moved = state.buffers[buffer.place].active = state.buffers[cell.active].active
        state.buffers[moved].place = buffer.place


@compiled
def open_buffer(state: CellState, row: int, device: int, failure_key: int, fading_key: int) -> None:
    buffer = state.buffers[row]
    buffer.device, buffer.failure_key, buffer.fading_key = device, failure_key, fading_key
    buffer.head = buffer.tail = buffer.sent_in = buffer.offered_in = NONE
    buffer.joined = buffer.turn = 0
    buffer.unsent, buffer.sent, buffer.recent = 0.0, 0.0, -math.inf
    note_head(state, buffer)


@compiled
def join(
    state: CellState, row: int, buffer_row: int, task: int, bits: float, snr: float, offset: float, now: float
) -> int:
    """Appends an upload to a device's buffer, storing it in the free `row` of the table of uploads.

    Returns the slot of the periodic chance to request or send that the device is waiting for, or `NEVER` if
    it waits for none.
    """
    cell, buffer, upload = state.cell[0], state.buffers[buffer_row], state.uploads[row]
    upload.buffer, upload.task, upload.number, upload.offset = buffer_row, task, buffer.joined, offset
    # A protocol's runs and messages have coverage by the test of the unslotted NR link, which may pass an SNR
    # just too low for the lowest scheme on one resource block. The SNR is raised to that minimum.
    upload.snr = max(snr, cell.least[0] / cell.blocks * (1 + 1e-9))
    upload.unsent, upload.ready = math.ceil(bits * (1 - 1e-13)), min(now, first_slot(cell, now))
    upload.reported = upload.known_from = upload.turn = NEVER
    upload.failed = upload.last = 0
    upload.first_bit = upload.end_bit = upload.sending = upload.band = 0.0
    upload.occasion = upload.others = upload.retransmissions = upload.air = 0.0

    upload.before, upload.after = buffer.tail, NONE
    if buffer.tail == NONE:
        buffer.place, state.buffers[cell.active].active = cell.active, buffer_row
        cell.active += 1
    else:
        state.uploads[buffer.tail].after = row
    buffer.tail, buffer.joined, buffer.unsent = row, buffer.joined + 1, buffer.unsent + upload.unsent
    if buffer.head == NONE:
        buffer.head, buffer.measured = row, STALE
        _ask(state, buffer, upload.ready)
    elif buffer.asking:
        upload.turn = max(state.uploads[buffer.head].turn, uplink_from(cell, first_slot(cell, now)))
        upload.occasion = buffer.occasion - upload.ready if upload.turn == NEVER else 0.0
    return int(buffer.occasion)


@compiled
def give_up(state: CellState, row: int, now: float) -> int:
    """Removes an unfinished upload from its device's buffer. Returns the slot of the periodic chance to
    request or send that the device is waiting for, or `NEVER` if it waits for none.

    The station at once stops counting the upload's bits as backlog, but its failed transport blocks are still
    retransmitted.
    """
    upload = state.uploads[row]
    buffer = state.buffers[upload.buffer]
    if upload.unsent:
        upload.others += max(now - upload.turn, 0.0)
    else:
        upload.retransmissions += max(now - upload.last - 1, 0.0)
    buffer.unsent -= upload.unsent
    if buffer.head == row:
        buffer.head = upload.after
    unlink(state, row)
    note_head(state, buffer)
    if buffer.head != NONE and not buffer.asking and state.uploads[buffer.head].reported == NEVER:
        _ask(state, buffer, min(now, first_slot(state.cell[0], now)))
    return int(buffer.occasion)


@compiled
def account(state: CellState, row: int, until: float) -> tuple[float, ...]:
    """Splits an upload's time up to `until` into its causes, in slots. Returns, in order:

    - the waits for a periodic chance to request or send, for grants and for retransmissions;
    - the air time, and the time lost to other uploads;
    - the time after its last transport block;
    - the slots in which its device transmitted for it, and the resource blocks that it used.

    Waits are counted in advance, and can overlap where a transport block carries two uploads. Each
    cause's part is therefore capped, so that the parts add up to the time that really passed.
    """
    upload = state.uploads[row]
    end = until if upload.unsent or upload.failed else min(until, upload.last + 1)
    left = max(end - upload.ready, 0.0)
    occasion = min(upload.occasion, left)
    air = min(upload.air, left - occasion)
    resent = min(upload.retransmissions, left - occasion - air)
    others = min(upload.others, left - occasion - air - resent)
    grant = left - occasion - air - resent - others
    return occasion, grant, resent, air, others, until - end, upload.sending, upload.band


@called
def excuse(state: CellState, buffer: Any, span: int, resent: bool) -> None:
    """Notes that a buffer's first upload cannot be sent for `span` slots for its device's own reasons, so
    that the delay is not blamed on other uploads.

    If `resent`, the device has used this slot for a retransmission, and the delay counts as retransmission
    time. Otherwise the device is in too deep a fade to send.
    """
    slot = state.cell[0].slot
    if buffer.head != NONE and state.uploads[buffer.head].turn <= slot:
        upload = state.uploads[buffer.head]
        upload.others += slot - upload.turn
        upload.retransmissions += span * resent
        upload.turn = slot + span


@inlined
def report(state: CellState, buffer: Any) -> None:
    """Marks a buffer's unsent uploads as reported, since a block that carries a buffer status report is being
    sent."""
    cell, row = state.cell[0], buffer.tail
    while row != NONE and state.uploads[row].unsent and state.uploads[row].reported == NEVER:
        upload = state.uploads[row]
        upload.others += max(cell.slot - upload.turn, 0)
        upload.reported, upload.turn, row = answer(cell, cell.slot), NEVER, upload.before


@inlined
def hear(state: CellState, buffer: Any, reports: int) -> None:
    """Marks as known to the station those unsent uploads that were among the first `reports` ever to join a
    buffer. It is called when the transport block whose buffer status report covered them has got through."""
    cell, row = state.cell[0], buffer.tail
    while row != NONE and state.uploads[row].unsent and state.uploads[row].known_from == NEVER:
        upload = state.uploads[row]
        if upload.number < reports:
            upload.known_from = upload.turn = answer(cell, cell.slot)
            upload.retransmissions += upload.known_from - upload.reported
        row = upload.before
