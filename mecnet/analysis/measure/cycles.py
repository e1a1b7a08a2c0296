"""Works out the cycles that a station's CPU spent on a round's tasks, including tasks that were dropped."""

from dataclasses import replace

import numpy as np

from mecnet.arrays import Floats
from mecnet.model.records import EDGE, Records, Runs
from mecnet.model.setup import Setup
from mecnet.speedup import Speedup


def _loses_cycles(setup: Setup) -> bool:
    """Whether the scenario has rounds and a CPU whose total speed can fall as more tasks share it, so that it
    wastes cycles."""
    model = setup.model
    return bool(model.arrivals.rounds and model.speedup and model.speedup.falls)


def with_lost_cycles(setup: Setup, runs: Runs) -> Runs:
    """Returns a protocol's runs with `cycles` raised to include those wasted by a CPU whose total speed falls
    as more tasks share it."""
    return replace(runs, cycles=cycles_given(setup, runs)) if _loses_cycles(setup) else runs


def cycles_given(setup: Setup, rounds: Records) -> Floats:
    """Returns the CPU cycles that stations spent on each task of these rounds. Unlike the workloads, they
    include the work on tasks that did not finish, and the cycles lost to contention where a CPU's total speed
    falls as more tasks share it.

    The cycles follow from when each task joined and left its CPU. They are exact only in their total for each
    station and round, which is all that is used: the tasks present are credited with equal shares, whatever
    the scheduler.
    """
    layout, stations = setup.scenario.layout, len(setup.plans)
    at_station = (rounds.server >= 0) & (rounds.server < stations)
    wasted = at_station & (rounds.wasted_until > 0)
    if not (wasted.any() or _loses_cycles(setup)):
        return rounds.workload
    rows = np.flatnonzero(wasted | (rounds.status == EDGE))
    cpu, server = rounds.round * stations + rounds.server, rounds.server[rows]
    joined = np.where(wasted, rounds.wasted_from, rounds.edge_start)[rows]
    left = np.where(wasted[rows], rounds.wasted_until[rows], joined + rounds.edge_delay[rows])
    if setup.model.cpu.scheduler.static:
        cpus, offloaders = np.unique(cpu[at_station], return_counts=True)
        part = np.minimum(layout.speedups.peak[server] / offloaders[cpus.searchsorted(cpu[rows])], 1)
        seconds = (left - joined) * part
    else:
        times = np.concatenate([joined, left])
        order = np.lexsort((times, np.tile(cpu[rows], 2)))
        present = np.where(order < len(rows), 1, -1).cumsum()[:-1]
        in_use = layout.speedups.at(Speedup.in_use, np.tile(server, 2)[order[:-1]], np.maximum(present, 0))
        # The cumulative core-seconds that one task present would get, up to each time that a task joins or
        # leaves.
        given = np.zeros(len(times))
        given[order[1:]] = (np.diff(times[order]) * in_use / np.maximum(present, 1)).cumsum()
        seconds = given[len(rows) :] - given[: len(rows)]
    cycles = np.zeros(len(rounds))
    cycles[rows] = seconds * layout.cpu[server]
    return cycles
