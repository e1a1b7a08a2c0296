"""A run's predictions, and their means over stations."""

from dataclasses import dataclass

import numpy as np

from mecnet.analysis.measure.estimates import number
from mecnet.arrays import Floats
from mecnet.game.theory.claims import Label


@dataclass(frozen=True, eq=False)
class Predictions:
    """Arrays by station and program, but for the loads and `blocking`, which are by station.

    `tasks` is the number expected to arise and `served` to run there. `delays` are edge delays, and `stages`
    the means of other stages that the scenario has. A value that theory does not give is nan.
    """

    offload: Floats
    tasks: Floats
    served: Floats
    cached: Floats
    workload: Floats
    delays: dict[str, Floats]
    stages: dict[str, Floats]
    end_to_end: Floats
    load: Floats
    band_load: Floats
    blocking: Floats
    labels: dict[str, Label]
    """For each formula."""
    side_labels: dict[str, Label]
    """For each of `stages`, and for `blocking` as "refused"."""
    leaving: Floats | None = None
    """The share of tasks that are sent anywhere, where that is not `offload`."""

    @property
    def sent(self) -> Floats:
        """The tasks that each station's devices send, of which `blocking` is the share turned away."""
        return self.tasks * (self.offload if self.leaving is None else self.leaving)

    def of(self, program: int, station: int | None) -> dict[str, float | None]:
        """One program's predictions, each station weighted by the tasks that it adds to the mean."""
        where = (slice(None) if station is None else slice(station, station + 1), program)

        def pooled(values: Floats, *choices: Floats) -> float | None:
            for weights in choices:
                if (used := weights > 0).any():
                    return number((values[where][used] * weights[used]).sum() / weights[used].sum())
            return None

        tasks, cached = self.tasks[where], self.cached[where]
        served, sent = self.served[where], self.sent[where]
        found = {name: pooled(values, served, cached) for name, values in self.delays.items()}
        found |= {
            name: pooled(values, tasks if name == "device_wait" else sent)
            for name, values in self.stages.items()
        }
        offload = pooled(
            self.offload * (1 - np.nan_to_num(self.blocking))[:, None], tasks, np.ones(len(tasks))
        )
        return found | {"offload_probability": offload, "delay": pooled(self.end_to_end, tasks)}
