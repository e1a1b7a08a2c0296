"""The first tasks of a replication, kept whole for the report's sequence chart."""

import numpy as np

from mecnet.model.records import Records, Runs
from mecnet.model.setup import FIRST_TASKS


class FirstTasks:
    """Keeps the records of up to `FIRST_TASKS` tasks, and their runs if a protocol steered them."""

    def __init__(self) -> None:
        self.tasks: list[Records] = []
        self.runs: list[Runs] = []

    def add(self, records: Records, runs: Runs | None) -> None:
        if (room := FIRST_TASKS - sum(map(len, self.tasks))) > 0:
            self.tasks.append(records.take(np.arange(min(room, len(records)))))
            self.runs += [] if runs is None else [runs.take(runs.task < FIRST_TASKS)]
