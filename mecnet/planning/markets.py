"""Each station's game, from the scenario. Stations with identical games share one `Market` object."""

from functools import cache

import numpy as np

from mecnet.game.devices.histories import QueuedDevices
from mecnet.game.market import Closed, Market, Open, Periodic, Poisson, Rounds
from mecnet.game.theory import workloads
from mecnet.game.transient.samples import Uploads
from mecnet.model.mechanisms.arrivals import Arrivals
from mecnet.model.model import Model
from mecnet.planning.demand import KnownDemand, Survey
from mecnet.planning.histories import DeviceSurvey
from mecnet.planning.uploads import Uploader
from mecnet.progress import tracked
from mecnet.scenario import distributions as dist
from mecnet.scenario.model import Scenario
from mecnet.speedup import Speedup
from mecnet.workload.crowds import Crowd, crowds

_Process = Rounds | Open | Closed


def _as_workload(cycles: dist.Distribution) -> workloads.Workload:
    if isinstance(cycles, dist.Discrete):
        values, chances = dist.atoms(cycles)
        return workloads.Workload(values, chances, float(values**2 @ chances))
    if isinstance(cycles, dist.Product):
        return workloads.product(_as_workload(cycles.first), _as_workload(cycles.second))
    exponential = isinstance(cycles, dist.Exponential)
    return workloads.continuous(cycles.quantile, cycles.mean, dist.variance(cycles), exponential=exponential)


def _process(
    scenario: Scenario, arrivals: Arrivals, crowd: Crowd, devices: int, demand: KnownDemand, usual: float
) -> _Process:
    """Returns a station's arrival process. `devices` is its mean number of devices, rounded, and the rate or
    duration makes up for the rounding. `usual` is a device's tasks a second if all have the same rate."""
    duration = scenario.duration
    if arrivals.rounds:
        return Rounds()
    presence = crowd.devices / devices if devices else 1.0
    if arrivals.think_time:
        return Closed(arrivals.think_time.mean, duration * presence)
    if scenario.same_demand and not scenario.trace:
        rate = usual * presence
    else:
        rate = crowd.rate * demand.known / max(devices, 1)
    if arrivals.period:
        return Periodic(rate, duration, arrivals.period, arrivals.aligned)
    return Poisson(rate, duration)


def build_markets(scenario: Scenario) -> tuple[Market, ...]:
    """Returns a market for each station, in the scenario's opening settings."""
    model, catalogue, layout = Model(scenario), scenario.known, scenario.layout
    everyone, survey, as_workload = crowds(scenario), Survey(scenario), cache(_as_workload)
    distinct = {crowd.key: crowd for crowd in everyone if len(crowd.sightings)}
    demands = {key: survey(crowd) for key, crowd in tracked(distinct.items(), "Surveying stations' demand")}
    deadline = np.nan_to_num(catalogue.deadline, nan=np.inf)

    @cache
    def market(
        devices: int,
        cpu: float,
        speedup: Speedup,
        storage: float,
        demand: KnownDemand,
        process: _Process,
        uploads: Uploads | None,
        queues: QueuedDevices | None,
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
            uplink=model.uplink_sharing,
            downlink="time" if model.shared_downlink else None,
            uploads=uploads,
            queues=queues,
            speedup=speedup,
            sharing=model.cpu.sharing,
            priority=catalogue.priority if np.ptp(catalogue.priority) else None,
            deadline=deadline if np.isfinite(deadline).any() else None,
            admission=model.admission.places if model.admission else None,
        )

    markets, uploader, rate = [], Uploader(scenario, survey), scenario.opening.rate
    queued, joining = DeviceSurvey(scenario, model), any(each.what == "count" for each in scenario.changes)
    for station, crowd in enumerate(everyone):
        devices = max(round(crowd.devices), 1) if len(crowd.sightings) else 0
        demand = demands[crowd.key] if devices else next(iter(demands.values()))
        server = float(layout.cpu[station]), layout.speedups[station], float(layout.storage[station])
        process = _process(scenario, model.arrivals, crowd, devices, demand, rate)
        # Devices that an event brings to an empty station are taken to be like another station's.
        like = next(iter(distinct.values())) if joining and not devices else crowd
        queues = queued(like, process.rate) if isinstance(process, Open) else None
        markets.append(market(devices, *server, demand, process, uploader(like), queues))
    return tuple(markets)
