"""Compiled code for the station's side of the slotted uplink: which devices send in a slot, and what their
transport blocks carry.

A slot costs time in proportion to the number of devices that have uploads.
"""

import math
from typing import Any

from mecnet.compiled import called, compiled, inlined
from mecnet.engines import losses
from mecnet.engines.simpy import slot_buffers as b
from mecnet.engines.simpy.slot_state import MAX_RATE, NEVER, NONE, ROUND_ROBIN, CellState
from mecnet.model.records import FAILED, REQUEST, RESENT
from mecnet.scenario.slots import ON_TIME

MEMORY = 0.1
"""The time constant in seconds of the average of a device's throughput, which proportional-fair scheduling
uses."""
_STEPS = 1e8
"""A proportional-fair rank, which is a logarithm, is multiplied by this and rounded to an integer, so that
floating-point error does not decide between equal ranks."""
_chance = inlined(losses.chance)


@inlined
def _largest(state: CellState, sinr: float, free: int) -> int:
    """Returns the bits of the largest transport block that fits `free` resource blocks, at a SINR over the
    whole band. A device puts all its power into the resource blocks that it uses."""
    cell, size = state.cell[0], 0
    for scheme in range(len(cell.least) - 1, -1, -1):
        widest = sinr * cell.blocks / cell.least[scheme]
        size = max(size, state.sizes[scheme, int(min(widest, free))])
        if widest >= free:
            break
    return size


@called
def _narrowest(state: CellState, sinr: float, bits: float) -> tuple[int, int]:
    """Returns the fewest resource blocks that hold these bits at this SINR, and that transport block's bits.
    The bits must fit in the whole band."""
    cell, width = state.cell[0], 1
    for scheme in range(len(cell.least) - 1, -1, -1):
        widest = int(min(sinr * cell.blocks / cell.least[scheme], cell.blocks))
        if widest >= width and state.sizes[scheme, widest] >= bits:
            while state.sizes[scheme, width] < bits:
                width += 1
            return width, state.sizes[scheme, width]
        width = max(width, widest + 1)
    return 0, 0


@called
def _measure(state: CellState, buffer: Any) -> None:
    """Sets a device's SINR, the bits of its largest transport block and its scheduling rank in its `buffer`,
    from the SNR of its first unsent upload and the present fading. The least rank is served first."""
    cell, buffer.sinr = state.cell[0], state.uploads[buffer.head].snr
    if cell.coherence:
        buffer.sinr *= -math.log(_chance(buffer.fading_key, cell.fade))
    buffer.best, buffer.measured = _largest(state, buffer.sinr, cell.blocks), cell.fade
    if cell.scheduler == ROUND_ROBIN:
        buffer.rank = 0.0
    elif cell.scheduler == MAX_RATE:
        buffer.rank = -buffer.best
    else:  # All devices' average throughputs decay alike, so the passing of time changes no rank.
        fair = max(buffer.recent - math.log(max(buffer.best, 1.0)), -1e6)
        buffer.rank = round(fair * _STEPS)


@inlined
def _need(state: CellState, buffer: Any) -> float:
    """Returns the bits to grant a device: the backlog that the station knows of, capped at the device's
    largest transport block. A scheduling request does not say how large the backlog is, so the first grant is
    for `first_grant` bits, with the same cap."""
    cell, row, bits = state.cell[0], buffer.head, 0.0
    if buffer.asking:
        return float(min(cell.first_grant, buffer.best))
    while row != NONE and bits < buffer.best and state.uploads[row].known_from <= cell.slot:
        bits, row = bits + state.uploads[row].unsent, state.uploads[row].after
    return float(min(bits, buffer.best))


@inlined
def _log(state: CellState, device: int, task: int, width: int, size: int, kind: int) -> None:
    cell = state.cell[0]
    if cell.round != NONE:
        line, cell.logged = state.log[cell.logged], cell.logged + 1
        line.round, line.station, line.start = (
            cell.round,
            cell.station,
            cell.origin + cell.slot * cell.slot_time,
        )
        line.device, line.task, line.width, line.bits, line.kind = device, task, width, size, kind


@called
def _transmit(state: CellState, block: Any, resent: bool) -> None:
    """Sends a transport block, draws whether it fails, and updates the uploads in it. `block` is the first
    unused row of `state.failed`, and that row joins the list of failed blocks if the transmission fails."""
    cell, buffer = state.cell[0], state.buffers[block.buffer]
    cell.free, buffer.sent_in = cell.free - block.width, cell.slot
    failed = _chance(buffer.failure_key, cell.slot) < cell.bler
    _log(state, buffer.device, block.task, block.width, block.size, RESENT * resent + FAILED * failed)
    if failed:
        block.due, cell.failed = b.answer(cell, cell.slot), cell.failed + 1
    else:
        b.hear(state, buffer, block.reports)
    row = buffer.tail if buffer.head == NONE else buffer.head
    while row != NONE:
        upload = state.uploads[row]
        bits = min(upload.end_bit, block.end_bit) - max(upload.first_bit, block.first_bit)
        if bits > 0:
            share = bits / (block.end_bit - block.first_bit)
            upload.sending, upload.band = upload.sending + share, upload.band + share * block.width
            upload.failed += int(failed) - int(resent)
            if not upload.unsent:
                upload.retransmissions, upload.last = (
                    upload.retransmissions + cell.slot - upload.last,
                    cell.slot,
                )
            if not (upload.unsent or upload.failed):
                state.uploads[cell.ended].ended, cell.ended = row, cell.ended + 1
                b.unlink(state, row)
        row = upload.before
    b.note_head(state, buffer)


@called
def _send(state: CellState, row: int, free: int) -> None:
    """Sends the next transport block from the buffer in `row`, on the fewest resource blocks that hold the
    bits to be granted.

    If the `free` resource blocks are too few, the device sends the largest transport block that fits them,
    and keeps its position in the scheduler's order among equal ranks.
    """
    cell, buffer, block = state.cell[0], state.buffers[row], state.failed[state.cell[0].failed]
    if buffer.measured != cell.fade:
        _measure(state, buffer)
    if not buffer.best:
        b.excuse(state, buffer, cell.span, False)
        return
    block.width, alone = _narrowest(state, buffer.sinr, _need(state, buffer))
    block.size = alone
    if block.width > free:
        block.width, block.size = _narrowest(state, buffer.sinr, _largest(state, buffer.sinr, free))
    else:
        buffer.turn = cell.turns = cell.turns + 1
    age = cell.slot * cell.slot_time / MEMORY
    buffer.recent = age + math.log(block.size + math.exp(buffer.recent - age))
    block.buffer, block.task, block.reports = row, state.uploads[buffer.head].task, buffer.joined
    block.first_bit, block.end_bit = buffer.sent, buffer.sent + min(block.size, buffer.unsent)

    while buffer.sent < block.end_bit:
        upload = state.uploads[buffer.head]
        bits = min(upload.unsent, block.end_bit - buffer.sent)
        # `got` is the fraction that the upload sends of the bits that it would have sent with the band to
        # itself. The remaining fraction of the slot's span counts as time lost to other uploads.
        got = bits / min(alone, upload.unsent)
        upload.air += got
        upload.others += max(cell.slot - upload.turn, 0) + (1 - got) * cell.span
        upload.turn, upload.last = max(cell.slot + cell.span, upload.known_from), cell.slot
        if not upload.end_bit:
            upload.first_bit = buffer.sent
        buffer.sent, buffer.unsent, upload.unsent = (
            buffer.sent + bits,
            buffer.unsent - bits,
            upload.unsent - bits,
        )
        upload.end_bit = buffer.sent
        if not upload.unsent:
            buffer.head = upload.after
    buffer.asking, buffer.occasion = 0, NEVER
    b.report(state, buffer)
    _transmit(state, block, False)


@called
def _resend(state: CellState) -> None:
    """Retransmits the failed transport blocks that are due and fit the slot's free resource blocks, oldest
    first and one for each device."""
    cell, failed, kept = state.cell[0], state.failed, 0
    for row in range(cell.failed):
        block, buffer = failed[row], state.buffers[failed[row].buffer]
        if block.due <= cell.slot and block.width <= cell.free and buffer.sent_in != cell.slot:
            b.excuse(state, buffer, cell.span, True)
            failed[cell.failed], block.due = block, NEVER
            _transmit(state, failed[cell.failed], True)
    for row in range(cell.failed):
        if failed[row].due != NEVER:
            failed[kept], kept = failed[row], kept + 1
    cell.failed = kept


@called
def _take_occasion(state: CellState, row: int) -> None:
    """Has a device use its periodic chance to transmit (its occasion) in the present slot, normally to send a
    scheduling request.

    Under a configured grant it sends a transport block instead, or waits for its next occasion if it is
    retransmitting, is in a deep fade or finds no resource block free.
    """
    cell, buffer = state.cell[0], state.buffers[row]
    turn, upload = cell.slot if cell.configured else b.answer(cell, cell.slot), buffer.head
    while upload != NONE:
        state.uploads[upload].turn = min(state.uploads[upload].turn, turn)
        upload = state.uploads[upload].after
    if not cell.configured:
        buffer.occasion, buffer.grant_from = NEVER, turn
        _log(state, buffer.device, state.uploads[buffer.head].task, 0, 0, REQUEST)
        return
    _measure(state, buffer)
    resent = buffer.sent_in == cell.slot
    buffer.occasion = b.occasion_from(cell, cell.slot + 1, state.uploads[buffer.head].offset)
    if resent or not buffer.best:
        b.excuse(state, buffer, buffer.occasion - cell.slot, resent)
    elif cell.free:
        _send(state, row, cell.free)


@inlined
def _next_at_occasion(state: CellState) -> int:
    """Of the devices whose periodic chance to request or send falls in this slot, returns the buffer of the
    one that has waited longest, or NONE."""
    cell, first, least = state.cell[0], NONE, (math.inf, 0)
    for place in range(cell.active):
        row = state.buffers[place].active
        if state.buffers[row].occasion == cell.slot:
            key = state.uploads[state.buffers[row].head].ready, state.buffers[row].device
            if key < least:
                first, least = row, key
    return first


@inlined
def _can_have_grant(cell: Any, buffer: Any) -> bool:
    return bool(buffer.grant_from <= cell.slot and max(buffer.sent_in, buffer.offered_in) != cell.slot)


@inlined
def _next_in_order(state: CellState) -> int:
    """Returns the device's buffer that gets the next grant, or NONE: the one that the scheduler ranks first,
    and among equals the one served longest ago."""
    cell, first, least = state.cell[0], NONE, (math.inf, 0, 0)
    for place in range(cell.active):
        row = state.buffers[place].active
        buffer = state.buffers[row]
        if _can_have_grant(cell, buffer):
            if buffer.measured != cell.fade:
                _measure(state, buffer)
            if buffer.rank <= least[0] and (buffer.rank, buffer.turn, buffer.device) < least:
                first, least = row, (buffer.rank, buffer.turn, buffer.device)
    return first


@called
def _open_slot(state: CellState, slot: int) -> None:
    """Begins a slot: resends the failed transport blocks that are due, and then serves the devices whose
    periodic chance to request or send falls in it."""
    cell = state.cell[0]
    cell.slot, cell.span, cell.free = slot, b.uplink_from(cell, slot + 1) - slot, cell.blocks
    if cell.coherence:
        cell.fade = int((slot + ON_TIME) * cell.slot_time / cell.coherence)
    if cell.failed:
        _resend(state)
    row = _next_at_occasion(state)
    while row != NONE:
        _take_occasion(state, row)
        row = _next_at_occasion(state)


@called
def _close_slot(state: CellState, granting: bool) -> int:
    """Ends a slot, and returns the next slot with a retransmission, a device's periodic chance to request or
    send, or a possible grant. If `granting` is false, slots that have only a possible grant are skipped."""
    cell, upcoming = state.cell[0], NEVER
    if cell.warmup <= (cell.slot + ON_TIME) * cell.slot_time < cell.end:
        cell.used += cell.blocks - cell.free
    if cell.failed:
        upcoming = state.failed[0].due
    for place in range(cell.active):
        buffer = state.buffers[state.buffers[place].active]
        upcoming = min(upcoming, buffer.occasion, buffer.grant_from if granting else NEVER)
        if upcoming <= cell.slot + cell.span:
            break
    return int(max(upcoming, cell.slot + cell.span))


@inlined
def _begin(state: CellState, log_round: int) -> None:
    """Empties a cell's lists of ended uploads and of logged transport blocks. Blocks are then logged with the
    round number `log_round`, or not at all if that is `NONE`."""
    cell = state.cell[0]
    cell.ended, cell.logged, cell.round = 0, 0, log_round


@inlined
def _is_cramped(state: CellState) -> bool:
    """Whether the table of failed transport blocks could run out of rows in the next slot, in which each
    device can add at most one."""
    return bool(state.cell[0].failed + len(state.buffers) >= len(state.failed))


@compiled
def play(state: CellState, slot: int, horizon: float, log_round: int) -> tuple[int, int, int, bool]:
    """Simulates `slot` and the later slots in which something happens. It stops before the slot `horizon`, or
    sooner if an upload ends or the log or the table of failed blocks is nearly full.

    Returns the next slot to simulate, the number of uploads that ended, the number of lines logged, and
    whether the table of failed blocks must grow.
    """
    cell = state.cell[0]
    _begin(state, log_round)
    while True:
        _open_slot(state, slot)
        while cell.free:
            row = _next_in_order(state)
            if row == NONE:
                break
            state.buffers[row].offered_in = slot
            _send(state, row, cell.free)
        slot, cramped = _close_slot(state, True), _is_cramped(state)
        if slot >= horizon or cell.ended or cramped or cell.logged + 2 * len(state.buffers) > len(state.log):
            return slot, cell.ended, cell.logged, cramped


@compiled
def open_to_rule(state: CellState, slot: int, log_round: int, asking: Any) -> tuple[int, int]:
    """Begins a slot that a user's `share_uplink` will divide, and lists in `asking` the devices that can be
    given a grant. Returns the number of free resource blocks, and the number of devices listed.

    A device's row of `asking` has five columns: the table row of its first upload, that upload's unsent bits,
    the bits of its largest transport block, the resource blocks that it could use, and the resource blocks
    that it is allowed. The last is 0, for the caller to fill in.
    """
    cell, count = state.cell[0], 0
    _begin(state, log_round)
    _open_slot(state, slot)
    for place in range(cell.active):
        buffer = state.buffers[state.buffers[place].active]
        if _can_have_grant(cell, buffer):
            _measure(state, buffer)
            if not buffer.best:
                b.excuse(state, buffer, cell.span, False)
                continue
            line, count = asking[count], count + 1
            line[0], line[1], line[2] = buffer.head, state.uploads[buffer.head].unsent, buffer.best
            line[3], line[4] = _narrowest(state, buffer.sinr, _need(state, buffer))[0], 0
    return cell.free, count


@compiled
def close_by_rule(state: CellState, asking: Any, granting: bool) -> tuple[int, int, int, bool]:
    """Ends a slot that a user's `share_uplink` has divided: each device in `asking` sends on the number of
    resource blocks in its row's last column.

    Returns the next slot to simulate, the number of uploads that ended, the number of lines logged, and
    whether the table of failed transport blocks must grow.
    """
    for line in asking:
        if line[4]:
            _send(state, state.uploads[line[0]].buffer, line[4])
    return _close_slot(state, granting), state.cell[0].ended, state.cell[0].logged, _is_cramped(state)


@compiled
def slots_to_empty(state: CellState, row: int, stretch: float) -> float:
    """Estimates how many uplink slots a device needs to send all the bits in its buffer, ignoring fading.

    The device expects other uploads to slow it by the factor `stretch`. If its transport blocks fill only a
    fraction w of the band, the factor is 1 + (stretch - 1)·w. A task's θ allows for the stretch in the same
    way.
    """
    buffer, blocks = state.buffers[row], state.cell[0].blocks
    if buffer.head == NONE:
        return 0.0
    snr = state.uploads[buffer.head].snr
    width, size = _narrowest(state, snr, float(_largest(state, snr, blocks)))
    return float(buffer.unsent / size * (1 + (stretch - 1) * width / blocks))
