"""The `informed` policy, under which devices agree before a round starts on which of them offload."""

from dataclasses import replace

import numpy as np

from mecnet.model.equipment import Equipment
from mecnet.speedup import Speedup
from mecnet.workload.tasks import Tasks


def informed_choice(equipment: Equipment, tasks: Tasks) -> Tasks:
    """Decides which tasks of each round and station offload, by the paper's Lemma 4.1.

    Tasks are sorted by θ - price, highest first. The first k offload, where k is the largest number for which
    the k-th task's θ - price is at least the δ of a CPU that k tasks share. The decision is stored in each
    task's `tie`: 0.75 if the task offloads, and 0.25 if it stays.
    """
    cpu = equipment.speed[tasks.station]
    surplus = tasks.theta - np.array([p.price for p in equipment.setup.plans])[tasks.station, tasks.program]
    rows = np.flatnonzero(surplus >= 1 / cpu)
    game = tasks.round[rows] * equipment.stations + tasks.station[rows]
    order = np.lexsort((tasks.tie[rows], -surplus[rows], game))
    rows, game = rows[order], game[order]
    first = np.searchsorted(game, game)
    rank = np.arange(1, len(rows) + 1) - first
    pays = surplus[rows] >= equipment.speedups.at(Speedup.slowdown, tasks.station[rows], rank) / cpu[rows]
    largest, chosen = np.zeros(len(rows), np.int64), np.zeros(len(tasks))
    np.maximum.at(largest, first[pays], rank[pays])
    chosen[rows] = rank <= largest[first]
    return replace(tasks, tie=0.25 + chosen / 2)


def settled(equipment: Equipment, tasks: Tasks) -> Tasks:
    """Returns the tasks with their decisions made, if the policy has devices agree before a round starts."""
    return informed_choice(equipment, tasks) if equipment.model.advice.agrees else tasks
