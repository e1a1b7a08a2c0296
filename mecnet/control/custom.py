"""A user's controller: the view that it is shown, and the checks on its answer."""

import copy
import math
from collections.abc import Mapping
from numbers import Real

import numpy as np

from mecnet.arrays import Floats
from mecnet.control.demand import DemandEstimate
from mecnet.control.station import Station
from mecnet.errors import InputError, suggest
from mecnet.model.views import Controller, ProgramView, StationView
from mecnet.scenario.model import Catalogue
from mecnet.units import in_full


class CustomController:
    """One station's own copy of a user's controller."""

    def __init__(self, controller: Controller, station: Station, catalogue: Catalogue) -> None:
        self.controller = copy.deepcopy(controller)
        self._station, self._names, self._size = station, catalogue.names, catalogue.size

    def review(self, now: float, demand: DemandEstimate) -> Floats | None:
        """Calls the user's controller. Returns each program's price, with NaN for those not to be cached, or
        None if the controller changes nothing."""
        answer = self.controller.review(self.view(now, demand))
        return None if answer is None else self.prices(now, answer)

    def view(self, now: float, demand: DemandEstimate) -> StationView:
        station, market = self._station, demand.market
        programs = {
            name: ProgramView(
                size=float(market.size[j]),
                cost=float(market.cost[j]),
                workload=float(market.workload[j]),
                price=station.wanted[j].price if j in station.wanted else None,
                requests=int(demand.requests[j]),
                misses=int(demand.misses[j]),
                last_seen=float(demand.last_seen[j]) if demand.last_seen[j] >= 0 else None,
                rate=float(demand.rate[j]),
            )
            for j, name in enumerate(self._names)
        }
        return StationView(
            time=now,
            name=station.name,
            cpu=station.frequency,
            storage=station.storage,
            load=station.load,
            revenue=station.revenue,
            programs=programs,
        )

    def prices(self, now: float, answer: Mapping[str, float]) -> Floats:
        """Checks a controller's answer, and returns each program's price, or NaN if it is not to be held."""
        who = f"{type(self.controller).__name__}.review at {now:g} s"
        if not isinstance(answer, Mapping):
            raise InputError(f"{who}: must return a dict of program names and prices, or None")
        index = {name: j for j, name in enumerate(self._names)}
        prices = np.full(len(index), np.nan)
        for name, price in answer.items():
            if name not in index:
                raise InputError(f"{who}: no program is named {name!r}; {suggest(str(name), index)}")
            if not isinstance(price, Real) or not 0 <= float(price) < math.inf:
                raise InputError(f"{who}: the price of '{name}' must be a number, 0 or more, not {price!r}")
            prices[index[name]] = price
        if (size := math.fsum(self._size[~np.isnan(prices)])) > self._station.storage * (1 + 1e-12):
            storage = in_full(self._station.storage)
            raise InputError(f"{who}: these programs need {in_full(size)} of a storage of {storage}")
        return prices
