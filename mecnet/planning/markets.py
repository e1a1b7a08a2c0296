"""Each station's game, from the scenario. Stations with identical games share one `Market` object."""

from functools import cache

import numpy as np

from mecnet.game.market import Closed, Market, Open, Periodic, Poisson, Rounds
from mecnet.game.theory import workloads
from mecnet.game.transient.samples import Uploads
from mecnet.planning.demand import Demand, Survey
from mecnet.planning.uploads import Uploader
from mecnet.scenario import distributions as dist
from mecnet.scenario.model import Scenario
from mecnet.scenario.schema import Downlink, Radio
from mecnet.workload.crowds import Crowd, crowds

_Process = Rounds | Open | Closed


def _as_workload(cycles: dist.Distribution) -> workloads.Workload:
    if isinstance(cycles, dist.Discrete):
        return workloads.discrete(*dist.atoms(cycles))
    if isinstance(cycles, dist.Product):
        return workloads.product(_as_workload(cycles.first), _as_workload(cycles.second))
    exponential = isinstance(cycles, dist.Exponential)
    return workloads.continuous(cycles.quantile, cycles.mean, dist.variance(cycles), exponential=exponential)


def _process(scenario: Scenario, crowd: Crowd, devices: int, demand: Demand, usual: float) -> _Process:
    """Where the mean number of devices is not whole, the number of their tasks makes up the difference."""
    arrivals, duration = scenario.settings.arrivals, scenario.duration
    if scenario.process == "rounds":
        return Rounds()
    presence = crowd.devices / devices if devices else 1.0
    if arrivals.think_time:
        return Closed(arrivals.think_time.mean, duration * presence)
    if scenario.same_demand and not scenario.trace:
        rate = usual * presence
    else:
        rate = crowd.rate * demand.known / max(devices, 1)
    if arrivals.period:
        return Periodic(rate, duration, arrivals.period, arrivals.phase == "aligned")
    return Poisson(rate, duration)


def _band(link: Radio | Downlink | None) -> str | None:
    return link.sharing if link and link.sharing != "dedicated" else None


def build_markets(scenario: Scenario) -> tuple[Market, ...]:
    """One for each station, in its opening settings."""
    settings, catalogue, layout = scenario.settings, scenario.catalogue, scenario.layout
    everyone, survey, as_workload = crowds(scenario), Survey(scenario), cache(_as_workload)
    distinct = {crowd.key: crowd for crowd in everyone if len(crowd.sightings)}
    demands = {key: survey(crowd) for key, crowd in distinct.items()}
    deadline = np.nan_to_num(catalogue.deadline, nan=np.inf)

    @cache
    def market(
        devices: int,
        cpu: float,
        cores: int,
        storage: float,
        demand: Demand,
        process: _Process,
        uploads: Uploads | None,
    ) -> Market:
        varied = not all(isinstance(cycles, dist.Constant) for cycles in demand.workloads)
        return Market(
            devices=devices,
            cpu=cpu,
            storage=storage,
            popularity=demand.popularity,
            workload=np.array([cycles.mean for cycles in demand.workloads]),
            size=catalogue.size,
            cost=catalogue.cost,
            precedence=catalogue.precedence,
            priors=demand.priors,
            process=process,
            local_time=demand.local_time,
            workloads=tuple(map(as_workload, demand.workloads)) if varied else None,
            uplink=_band(settings.radio),
            downlink=_band(settings.downlink),
            uploads=uploads,
            cores=cores,
            sharing=settings.station.sharing,
            priority=catalogue.priority if np.ptp(catalogue.priority) else None,
            deadline=deadline if np.isfinite(deadline).any() else None,
            admission=settings.protocol.admission if settings.protocol else None,
        )

    markets, uploader, rate = [], Uploader(scenario, survey), scenario.opening.rate
    for station, crowd in enumerate(everyone):
        devices = max(round(crowd.devices), 1) if len(crowd.sightings) else 0
        demand = demands[crowd.key] if devices else next(iter(demands.values()))
        own = float(layout.cpu[station]), int(layout.cores[station]), float(layout.storage[station])
        process = _process(scenario, crowd, devices, demand, rate)
        markets.append(market(devices, *own, demand, process, uploader(crowd)))
    return tuple(markets)
