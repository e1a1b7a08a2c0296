"""Plays a protocol's tasks on the SimPy engine, and gives their records without a summary."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from mecnet.control.world import World
from mecnet.model.equipment import Equipment
from mecnet.model.records import REASONS, RUN_UNITS, STATUS_NAMES, UNITS, no_records, with_unknown_energy
from mecnet.workload.arrivals import Traffic


class Played(NamedTuple):
    tasks: pd.DataFrame
    runs: pd.DataFrame
    world: World


class Steps:
    """A protocol whose `task` is a given generator function."""

    def __init__(self, task):
        self.task = task


class Repeat:
    """Does what the scenario's own policy would, at the price that its device has heard."""

    def task(self, task):
        place = task.choose()
        price = next((option.price for option in task.options if option.name == place), None)
        run = yield task.run(place, price=price)
        if not run.done and run.reason != "lost":
            yield task.run("local")


def _frame(records, names):
    return pd.DataFrame({name: getattr(records, name) for name in names})


def play(setup, protocol=None, policy=None, prepare=lambda world: None):
    """The first replication. `server` is a place's number, and -1 for none."""
    scenario, tasks, runs = setup.scenario, [], []
    world = World(Equipment(replace(setup, protocol=protocol, policy=policy)), Traffic(scenario, 0))
    prepare(world)
    labels, count = ("round", "station", "device", "program", "status", "server", "sent"), 0
    for records in world.records():
        tasks += [_frame(with_unknown_energy(scenario, records), (*labels, "hit", *UNITS))] * bool(
            len(records)
        )
        for block in world.journal.take_block().runs:
            assert ((count <= block.task) & (block.task < count + len(records))).all()
            more = ("task", "done", "reason", "price", "local_time", "upload_time", "device_wait", "sinr")
            runs.append(_frame(block, (*labels, *more, *RUN_UNITS)))
        count += len(records)
    tasks = pd.concat(tasks or [_frame(no_records(), (*labels, "hit", *UNITS))], ignore_index=True)
    tasks["status"] = np.array(STATUS_NAMES)[tasks.status]
    runs = pd.concat(runs, ignore_index=True) if runs else pd.DataFrame({"reason": np.zeros(0, int)})
    runs["reason"] = np.array([reason or "" for reason in REASONS])[runs.reason]
    return Played(tasks, runs, world)
