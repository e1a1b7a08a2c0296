"""What theory expects of a market at given offloading probabilities."""

import numpy as np

from mecnet.arrays import Floats
from mecnet.game.claims import Conditions, Label, absent, approximation
from mecnet.game.formulas import FORMULAS
from mecnet.game.market import Market, Open
from mecnet.game.queues import Queue


class Prediction:
    """Arrays have one entry for each program."""

    def __init__(self, market: Market, offload: Floats) -> None:
        self._queue = queue = Queue(market)
        self._point = queue.demand.at(offload)
        self._delays: dict[str, Floats] = {}
        totals = queue.totals(self._point)
        self.workload = queue.workload(self._point)
        """The mean workload of an offloaded task; that of any task where none offloads."""
        self.saving = market.workload * queue.demand.saving(offload)
        """E[θ·L; offloaded] per task, so that the mean delay is local time - saving + s × edge delay."""
        self.load = queue.load(totals)
        """ρ, for each core, of an open stream, the CPU's utilisation for a closed one, and nan for rounds."""
        self.tasks = queue.tasks(totals)
        """The expected number of tasks of all programs, per round or per replication."""
        self.refused = queue.refused(totals)
        """The share of the offloaded tasks that find the station full."""

    def delay(self, formula: str) -> Floats:
        """The mean edge delay by one of `FORMULAS`; nan where it has none."""
        if formula not in self._delays:
            own = FORMULAS[formula](self._queue)
            self._delays[formula] = self.workload * np.nan if own.missing else own.delays(self._point)
        return self._delays[formula]

    def label(self, formula: str, conditions: Conditions) -> Label:
        """How far that can be trusted."""
        own, queue = FORMULAS[formula](self._queue), self._queue
        if own.missing:
            return absent(own.missing)
        unstable = isinstance(queue.market.process, Open) and self.load >= 1
        if unstable and np.isnan(self.delay(formula)[conditions.used]).all():
            return absent(
                f"the CPU is offered a load of {self.load:.3g}, and the formula has no steady state"
            )
        return own.label(conditions)

    def refusal_label(self, conditions: Conditions) -> Label:
        """How far `refused` can be trusted."""
        if self._queue.scheduler.steady:
            return approximation("it is the share that processor sharing would refuse")
        return self.label("queueing", conditions)


def predict(market: Market, offload: Floats) -> Prediction:
    """The delays when the top `offload` of each program's tasks, by θ, go to the station."""
    return Prediction(market, offload)
