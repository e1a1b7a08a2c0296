"""What theory expects of the backhaul: each link's load, and each route's transfer time."""

import numpy as np

from mecnet.analysis.measure.traffic import on_links
from mecnet.analysis.predict.flows import Forecast
from mecnet.game.numeric import ratio
from mecnet.game.theory.claims import Label, approximation, bound, exact
from mecnet.scenario.destinations import destinations_of


class LinkForecast:
    """Predicts the backhaul's loads and transfer times. Each link is a processor-sharing queue, so in a
    stream a transfer takes its time alone divided by 1 - ρ, where ρ is the link's load."""

    def __init__(self, flows: Forecast) -> None:
        scenario, self._model, count = flows.setup.scenario, flows.setup.model, len(flows.share)
        routes = destinations_of(scenario)
        self.bits = on_links(routes, (flows.admitted * flows.bits).sum(axis=1))
        """The bits that each link carries in a round or a replication."""
        self.load = self.bits / (routes.capacity * (scenario.duration or np.inf))
        """Each link's load, which is 0 in rounds."""
        crossings = np.diff(routes.link_first[: count + 1])
        self._most_crossed = int((crossings * flows.bits.any(axis=1)).max())
        slowest, spare = np.zeros(count), routes.capacity * (1 - self.load)
        per_bit = ratio(np.ones(spare.size), spare, np.inf)[routes.links[: routes.link_first[count]]]
        np.maximum.at(slowest, np.repeat(np.arange(count), crossings), per_bit)
        sending = flows.bits * np.where(np.isinf(slowest), np.nan, slowest)[:, None]
        self.seconds = 2 * routes.delay[:count, None] + np.where(flows.bits > 0, sending, 0.0)
        """By route and program, a task's mean transfer time; nan over an overloaded link."""

    @property
    def dependence(self) -> str | None:
        """The reason why the backhaul makes the formulas for the CPUs behind it inexact, or None."""
        if self.load.max(initial=0.0) >= 1:
            return "a link of the backhaul is overloaded, and holds tasks back"
        steady = self._model.arrivals.poisson and self._model.cpu.processor_sharing
        return "tasks share the links of the backhaul" if self._most_crossed > steady else None

    def label(self, dependence: str | None) -> Label:
        """Says whether the predicted backhaul transfer times are exact, and if not why. `dependence` is the
        reason, if any, why the predicted numbers of tasks sent between places are not exact."""
        rounds = self._model.arrivals.rounds
        if self._model.mobility:
            return approximation("it leaves out the time of results that follow their device")
        if not self._most_crossed:
            return exact("no link limits a transfer, so it takes its route's delay each way")
        if reason := dependence or (not rounds and self.dependence):
            return approximation(reason)
        if rounds:
            return bound("a lower", "it gives each transfer its links to itself")
        return exact("each route crosses one link, which is shared as a processor is")
