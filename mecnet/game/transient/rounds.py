"""The `transient` formula: each program's mean edge delay in a round whose uploads end at different times."""

import numpy as np

from mecnet.arrays import Floats
from mecnet.game.market import Market
from mecnet.game.transient.field import Field, Sharing, waits_together
from mecnet.game.transient.grid import Interpolation, cut, sizes_of
from mecnet.game.transient.samples import Offloaded, Uploads, offloaded
from mecnet.game.transient.twin import corrected_waits


def slowdowns(tasks: Offloaded, sharing: Sharing, cells: int) -> Floats:
    """Returns each program's mean edge delay, divided by its tasks' mean time on a core of their own. The
    round is cut into about `cells` intervals of time."""
    unit = tasks.weight @ tasks.work / tasks.weight.sum()
    work, programs = tasks.work / unit, tasks.program[-1] + 1
    # These weights decide where the round is cut. They count the tasks, their work, and each program equally,
    # so that a rare program is resolved too.
    mass = tasks.weight * (1 + work) / tasks.weight.sum() + tasks.share / programs
    duration, task, cell, part = cut(tasks.joining / unit, tasks.turn, mass, cells)
    sizes, work = sizes_of(work), work[task]
    places = Interpolation(cell, work, sizes)
    table = places.tabulate(tasks.weight[task] * part, len(duration))

    field = Field(duration, sizes, table, sharing)
    waits = places.read(corrected_waits(field))
    longest = np.interp(work, sizes, waits_together(sizes, table.sum(axis=0), sharing))

    def total(values: Floats) -> Floats:
        return np.bincount(tasks.program[task], values * tasks.share[task] * part, programs).astype(float)

    most = total(longest) if sharing.speedup.convex else np.inf
    return 1 + np.minimum(total(waits), most) / np.maximum(total(work), 1e-300)


def congestion(market: Market, uploads: Uploads, offload: Floats, workload: Floats) -> Floats | None:
    """Returns each program's congestion in a round: its tasks' queueing delay at the CPU, divided by their
    time on a core of their own. It is NaN for a program that nobody offloads.

    `workload` is the mean cycles of the tasks that offload. The result is None if all start together or no
    task can slow another, since `queueing` is then exact.
    """
    programs = np.flatnonzero((offload > 0) & (workload > 0))
    sharing = Sharing(market.devices - 1, market.speedup)
    others = sharing.others * (market.popularity * offload)[programs]
    if market.devices <= (market.speedup.cores or 1) or others.sum() < 1e-12:
        return None
    work, sharers = workload[programs] / market.cpu, market.devices if market.uplink else 0
    tasks = offloaded(uploads, programs, offload[programs], others, work, sharers)
    if tasks.together:
        return None
    by_program = np.where(offload > 0, 0.0, np.nan)
    by_program[programs] = slowdowns(tasks, sharing, uploads.cells) - 1
    return by_program
