"""Lindley's recursion for a device's CPU and transmitter, with the threshold rule choosing between them."""

import math

import numpy as np

from mecnet.arrays import Bools, Floats, Ints
from mecnet.compiled import compiled, inlined
from mecnet.game.priors.prior import BAND

# The columns of `terms`, which has a row for each program: the θ that a task needs to offload, the chance
# that it does so at exactly that θ, and the seconds after which it is dropped (infinite if it never is).
THRESHOLD, TIE, PATIENCE = range(3)
# The columns of `sums`. The first four cover all tasks, and the next six those sent to the station. The
# last three count the tasks and cycles that devices with no queues and no shared band would send, and the
# tasks that such devices would decide differently.
TASKS, CYCLES, CPU_WAIT, TRANSMITTER_WAIT = range(4)
SENT, SENT_CYCLES, SAVING, UPLOAD, DOWNLOAD, DROPPED_CYCLES = range(4, 10)
UNQUEUED, UNQUEUED_CYCLES, CHANGED = range(10, 13)
COLUMNS = 13


@inlined
def _in_whole_run(backlog: float, ordinary: float, growth: float) -> float:
    """Estimates a device's backlog in the whole run from its `backlog` in a shorter sampled history.

    A backlog up to `ordinary` is put down to chance and returned unchanged. One of twice that or more signals
    overload, and is multiplied by `growth`. In between, the factor rises linearly.
    """
    if growth == 1 or backlog <= ordinary:
        return backlog
    return backlog * (1 + (growth - 1) * min(backlog / ordinary - 1, 1.0))


@compiled
def lindley(
    tasks: tuple[Floats, ...],
    program: Ints,
    overload: Floats,
    backlog: Floats,
    terms: Floats,
    surroundings: tuple[float, ...],
    heed_backlog: bool,
    since: float,
    sums: Floats,
    seen: Floats,
    sent: Floats,
) -> None:
    """Plays the sampled tasks through their devices' CPU and transmitter queues by Lindley's recursion,
    deciding for each task whether it is offloaded. Tasks that arise from `since` on are added to their
    program's row of `sums`.

    For every task, `seen` receives its θ including the device's backlog, and `sent` whether it goes to the
    station. If `backlog` has rows, each is what a device's first task finds in the two queues, and receives
    what its last task leaves there. `tasks` and `surroundings` are tuples, whose entries are named where the
    function unpacks them.
    """
    gap, time, workload, theta, local_time, upload_time, band_time, narrow_time = tasks[:8]
    download_time, draw, elsewhere = tasks[8:]
    stretch, downlink_stretch, real_stretch, channel_wait, refused, congestion = surroundings[:6]
    core_speed, scatter = surroundings[6:]
    # An offloaded task is slowed with this chance, and then by an exponential factor.
    slowed = 1 - math.exp(-congestion / (1 + congestion)) / (1 + congestion)
    cpu = transmitter = last_real = last_expected = 0.0
    device, ordinary, growth = -1, 0.0, 1.0
    for i in range(len(gap)):
        cpu, transmitter = max(cpu - gap[i], 0.0), max(transmitter - gap[i], 0.0)
        if gap[i] == math.inf:
            device += 1
            if len(overload):
                ordinary, growth = overload[device, 0], overload[device, 1]
            if len(backlog):
                cpu, transmitter = backlog[device, 0], backlog[device, 1]
                last_real = last_expected = 0.0
        # An unsigned index spares each look-up the check for a negative one.
        j, cycles, upload = np.uint64(program[i]), workload[i], band_time[i]
        low, high = terms[j, THRESHOLD] * (1 - BAND), terms[j, THRESHOLD] * (1 + BAND)
        low, high, patience = min(low, high), max(low, high), terms[j, PATIENCE]
        cpu_wait = _in_whole_run(cpu, ordinary, growth)
        transmitter_wait = _in_whole_run(transmitter, ordinary, growth)
        # A device foresees its uploads at the stretch that it expects, which may be less than the real one.
        foreseen = transmitter
        if last_real > last_expected and transmitter > 0:
            ahead = max(transmitter - last_real, 0.0)
            foreseen = ahead * last_expected / last_real
            foreseen += max(transmitter - ahead - last_real + last_expected, 0.0)

        covered, favoured = upload + download_time[i] < math.inf, draw[i] < terms[j, TIE]
        value = theta[i]
        if covered and cycles > 0:
            stretched = (stretch - 1) * upload + (downlink_stretch - 1) * download_time[i]
            value += (cpu_wait - _in_whole_run(foreseen, ordinary, growth) - stretched) / cycles
        willing = (value > high) | ((value >= low) & favoured) if heed_backlog else favoured
        # The tie also divides the tasks that would pay just as much at another place.
        goes = covered & willing & ((high < elsewhere[i]) | ((low <= elsewhere[i]) & favoured))
        unqueued = covered & ((theta[i] > high) | ((theta[i] >= low) & favoured))
        seen[i], sent[i] = value, goes

        counted = time[i] >= since
        turned_away = refused > 0 and goes and draw[i] * 4096 % 1 < refused
        if (goes and not turned_away) or (covered and not goes and value >= elsewhere[i]):
            if counted:
                sums[j, TRANSMITTER_WAIT] += min(transmitter_wait, patience)
            last_real = channel_wait + real_stretch * upload + narrow_time[i]
            last_expected = stretch * upload + narrow_time[i]
            if transmitter_wait < patience:
                transmitter = min(transmitter + last_real, patience)
            if counted and goes and patience < math.inf and cycles > 0:
                slack = patience - transmitter_wait - last_real - downlink_stretch * download_time[i]
                slack -= upload_time[i] - upload - narrow_time[i]
                slack -= scatter * (draw[i] * 512 % 1 - 0.5) * (upload > 0)
                room = slack * core_speed / cycles - 1
                late = 1.0 if room < -1e-9 else slowed * math.exp(-room * slowed / max(congestion, 1e-9))
                sums[j, DROPPED_CYCLES] += cycles * late
        else:
            if counted:
                sums[j, CPU_WAIT] += min(cpu_wait, patience)
            if cpu_wait < patience:
                cpu = min(cpu + local_time[i], patience)
        if len(backlog):
            backlog[device, 0], backlog[device, 1] = cpu, transmitter

        if counted:
            sums[j, TASKS] += 1
            sums[j, CYCLES] += cycles
            sums[j, UNQUEUED] += unqueued
            sums[j, UNQUEUED_CYCLES] += unqueued * cycles
            sums[j, CHANGED] += goes != unqueued
            if goes:
                sums[j, SENT] += 1
                sums[j, SENT_CYCLES] += cycles
                sums[j, SAVING] += theta[i] * cycles
                sums[j, UPLOAD] += upload
                sums[j, DOWNLOAD] += download_time[i]


@compiled
def sent_shares(
    sums: Floats, exact_offload: Floats, exact_work: Floats, known: Bools, shares: Floats
) -> None:
    """Writes three rows of `shares` from `sums`, the totals over the sampled tasks of devices with queues:
    the share of each program's tasks that is sent, the share of its cycles, and the part of those cycles that
    is not dropped.

    Where the exact shares without queues are `known`, the sample only supplies the difference that queues
    make.
    """
    for j in range(len(sums)):
        tasks, cycles = max(sums[j, TASKS], 1.0), sums[j, CYCLES] if sums[j, CYCLES] > 0 else math.inf
        offload, work = sums[j, SENT] / tasks, sums[j, SENT_CYCLES] / cycles
        shares[2, j] = 1 - sums[j, DROPPED_CYCLES] / sums[j, SENT_CYCLES] if work > 0 else 1.0
        # Where the queues changed more decisions than there were tasks sent, the prior is no help.
        if known[j] and sums[j, CHANGED] <= sums[j, SENT]:
            offload += exact_offload[j] - sums[j, UNQUEUED] / tasks
            work += exact_work[j] - sums[j, UNQUEUED_CYCLES] / cycles
        some = offload > 0 and work > 0
        shares[0, j] = min(max(offload, 0.0), 1.0) if some or cycles == math.inf else 0.0
        shares[1, j] = min(work, 1.0) if some else 0.0
