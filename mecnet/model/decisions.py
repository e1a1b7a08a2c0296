"""The built-in policies: how a device chooses where to run a task whose program is on offer."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from mecnet.model.equipment import Equipment
from mecnet.model.rules import ALWAYS, CLOUD_ONLY, LEARNING, LEAST_LOADED, NEVER, RANDOM, THRESHOLD
from mecnet.scenario.model import Scenario
from mecnet.workload.tasks import Tasks

DEFAULT_LEARNING_RATE = 0.1


def learning_rate(scenario: Scenario) -> float:
    rate = scenario.settings.game.learning_rate
    return DEFAULT_LEARNING_RATE if rate is None else rate


def informed_choice(equipment: Equipment, tasks: Tasks) -> Tasks:
    """Lemma 4.1: ranks the tasks of each round and station by θ - π, and offloads the first k, for the
    largest k whose k-th value is at least the δ of k tasks. The tasks' own draws then say so."""
    cpu, cores = equipment.speed[tasks.station], equipment.cores[tasks.station]
    surplus = tasks.theta - np.array([p.price for p in equipment.setup.plans])[tasks.station, tasks.program]
    rows = np.flatnonzero(surplus >= 1 / cpu)
    game = tasks.round[rows] * equipment.stations + tasks.station[rows]
    order = np.lexsort((tasks.tie[rows], -surplus[rows], game))
    rows, game = rows[order], game[order]
    rank = np.arange(1, len(rows) + 1) - np.searchsorted(game, game)
    chosen = np.zeros(len(tasks))
    chosen[rows] = surplus[rows] >= np.maximum(rank / cores[rows], 1) / cpu[rows]
    return replace(tasks, tie=0.25 + chosen / 2)


@dataclass(frozen=True)
class BuiltIn:
    """`rule` is what each device does by itself, after any agreement that a round's devices `settle`."""

    rule: int
    settle: Callable[[Equipment, Tasks], Tasks] = lambda equipment, tasks: tasks


POLICIES = {
    "threshold": BuiltIn(THRESHOLD),
    "always": BuiltIn(ALWAYS),
    "never": BuiltIn(NEVER),
    "informed": BuiltIn(RANDOM, informed_choice),
    "learning": BuiltIn(LEARNING),
    "random": BuiltIn(RANDOM),
    "least-loaded": BuiltIn(LEAST_LOADED),
    "cloud": BuiltIn(CLOUD_ONLY),
}


def built_in(equipment: Equipment) -> BuiltIn:
    """Under a user's policy, nothing is settled beforehand."""
    return POLICIES[
        "threshold" if equipment.setup.policy is not None else equipment.scenario.settings.game.policy
    ]
