"""What theory expects of a market at given offloading probabilities."""

from mecnet.arrays import Floats
from mecnet.game.claims import Conditions, Label
from mecnet.game.formulas import FORMULAS
from mecnet.game.market import Market
from mecnet.game.queues import Queue


class Prediction:
    """Arrays have one entry for each program."""

    def __init__(self, market: Market, offload: Floats) -> None:
        self._queue = queue = Queue(market)
        self._point = queue.demand.at(offload)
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
        return FORMULAS[formula](self._queue).delays(self._point)

    def label(self, formula: str, conditions: Conditions) -> Label:
        """How far that can be trusted."""
        return FORMULAS[formula](self._queue).label(conditions)


def predict(market: Market, offload: Floats) -> Prediction:
    """The delays when the top `offload` of each program's tasks, by θ, go to the station."""
    return Prediction(market, offload)
