"""What theory expects of the backhaul: each link's load, and each route's transfer time."""

import numpy as np

from mecnet.analysis.measure.traffic import on_links
from mecnet.game.network.routing import Flows
from mecnet.game.numeric import ratio
from mecnet.game.theory.claims import Label, approximation, bound, exact
from mecnet.scenario.destinations import destinations_of
from mecnet.scenario.model import Scenario


class Transfers:
    """A link is a processor that its transfers share, so in a stream each takes its time alone over 1 - ρ."""

    def __init__(self, scenario: Scenario, flows: Flows) -> None:
        self._scenario, self._flows, self._routes = scenario, flows, destinations_of(scenario)
        routes, count = self._routes, len(flows.tasks)
        self.bits = on_links(routes, flows.bits.sum(axis=1))
        """By link, in a round or a replication."""
        self.load = self.bits / (routes.capacity * (scenario.duration or np.inf))
        """By link; 0 in rounds."""
        crossings = np.diff(routes.link_first[: count + 1])
        self._crossings = crossings * flows.bits.any(axis=1)
        slowest = np.zeros(count)
        spare = routes.capacity * (1 - self.load)
        per_bit = ratio(np.ones(spare.size), spare, np.inf)[routes.links[: routes.link_first[count]]]
        np.maximum.at(slowest, np.repeat(np.arange(count), crossings), per_bit)
        sending = flows.bits * np.where(np.isinf(slowest), np.nan, slowest)[:, None]
        self.seconds = 2 * routes.delay[:count, None] * flows.tasks + np.where(flows.bits > 0, sending, 0.0)
        """By route and program: the transfer times of all its tasks; nan over an overloaded link."""

    @property
    def shared(self) -> bool:
        """Whether some task's bits cross a link of finite rate."""
        return bool(self._crossings.any())

    @property
    def dependence(self) -> str | None:
        """Why the links keep the CPUs behind them from meeting their formulas."""
        settings = self._scenario.settings
        if self.load.max(initial=0.0) >= 1:
            return "a link of the backhaul is overloaded, and holds tasks back"
        steady = self._scenario.process == "poisson" and settings.station.sharing == "processor"
        if self.shared and not (steady and self._crossings.max() == 1):
            return "tasks share the links of the backhaul"
        return None

    def label(self, dependence: str | None) -> Label:
        """Of `seconds`, given why the flows themselves may be off."""
        if self._scenario.settings.mobility:
            return approximation("it leaves out the time of results that follow their device")
        if not self.shared:
            return exact("no link limits a transfer, so it takes its route's delay each way")
        if reason := dependence or (self._scenario.process != "rounds" and self.dependence):
            return approximation(reason)
        if self._scenario.process == "rounds":
            return bound("a lower", "it gives each transfer its links to itself")
        return exact("each route crosses one link, which is shared as a processor is")
