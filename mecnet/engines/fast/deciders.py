"""The compiled form of a device's offloading decision, as in `simpy.outlook` and `simpy.deciders`."""

import math

from mecnet.compiled import called, inlined
from mecnet.engines import losses
from mecnet.engines.fast import state as s
from mecnet.engines.fast.places import sight
from mecnet.engines.fast.protocol import heard, heard_load, lost, note
from mecnet.engines.fast.radio import transmitter_wait
from mecnet.engines.fast.state import (
    NONE,
    Core,
    DeviceRow,
    JobRow,
    KernelState,
    Places,
    Route,
    RouteTables,
    Signals,
    Terms,
)
from mecnet.game.network.routing import TIE
from mecnet.model import rules


@inlined
def _price(places: Places, sheet: int, job: JobRow) -> float:
    return math.nan if sheet == NONE else places.offers[sheet, job.program].price


@called
def _listen(run: KernelState, places: Places, signals: Signals, job: JobRow) -> int:
    sheet = heard(run, places, signals, job.station, job.device)
    known, true = _price(places, sheet, job), _price(places, job.station, job)
    if known != true and not (math.isnan(known) and math.isnan(true)):
        note(run, signals, losses.STALE, job.station, job)
    return sheet


@called
def _miss(run: KernelState, places: Places, signals: Signals, job: JobRow) -> None:
    site = places.sites[job.station]
    if run.protocol:
        note(run, signals, losses.MISSES, job.station, job)
    if site.up and not lost(run, job, losses.MISS_REPORT):
        sight(run, places, job.station, job, False)
        if site.alert:
            run.reason, run.subject = s.MISS, job.station


@inlined
def look(run: KernelState, places: Places, signals: Signals, job: JobRow) -> int:
    """Works out what a device knows before it decides: the task's θ, and the price at its own station.

    θ is adjusted for the device's queueing delays and for the expected stretch of its transfers. Returns the
    row of `places.offers` with the station's offers as the device knows them, or NONE if the task's program
    is not among them.
    """
    site = places.sites[job.station]
    if run.adjusts and job.workload:
        device, for_cpu, for_transmitter = places.devices[job.device], 0.0, 0.0
        if run.queues:
            for_cpu = max(device.cpu_free - run.now, 0.0)
            for_transmitter = transmitter_wait(run, device)
        stretched = (site.uplink_stretch - 1) * job.band_time + (
            site.downlink_stretch - 1
        ) * job.download_time
        job.theta += (for_cpu - for_transmitter - stretched) / job.workload
    sheet = _listen(run, places, signals, job) if run.protocol else job.station
    job.price = _price(places, sheet, job)
    if not math.isnan(job.price):
        return sheet
    if site.observed:
        _miss(run, places, signals, job)
    return NONE


@inlined
def _advised(offer: Terms, theta: float, tie: float) -> bool:
    return (theta > offer.high) | ((theta >= offer.low) & (tie < offer.tie))


@inlined
def decide(run: KernelState, device: DeviceRow, job: JobRow, offer: Terms) -> bool:
    if run.rule == rules.THRESHOLD:
        return _advised(offer, job.theta, job.tie)
    if run.rule == rules.RANDOM:
        return job.tie >= 0.5
    if run.rule != rules.LEARNING:
        return (run.rule == rules.ALWAYS) | (run.rule == rules.LEAST_LOADED)
    believed = offer.delta if math.isnan(device.believed) else device.believed
    if _advised(offer, job.theta - (believed - offer.delta), job.tie):
        return True
    if _advised(offer, job.theta, job.tie):
        device.believed = max(
            believed + run.learning_rate * (rules.FADES_TO * offer.delta - believed), offer.delta
        )
    return False


@inlined
def learn(run: KernelState, device: DeviceRow, job: JobRow) -> None:
    believed = job.delta if math.isnan(device.believed) else device.believed
    device.believed = believed + run.learning_rate * (job.edge_delay / job.workload - believed)


@inlined
def _cost(core: Core, places: Places, route: Route, job: JobRow) -> float:
    run = core.run[0]
    if run.rule == rules.LEAST_LOADED:
        if route.server == run.stations:
            return 1e300
        cpu, load = core.servers[route.server], places.sites[route.server].load
        if run.announces_loads:
            load = heard_load(run, places, route.server, job.device)
        return load / (cpu.speed * cpu.capacity)
    offer = places.offers[route.sheet, job.program]
    transfer = 2 * route.delay + (job.input + job.output) / route.rate
    return offer.delta + offer.price + (transfer / job.workload if job.workload else 0.0)


@called
def _among_tied(network: RouteTables, job: JobRow, local: float, least: float) -> int:
    """Breaks a tie between equally cheap places at random, in proportion to the routing's weights.

    The candidates are the routes that cost at most `least`, and the device itself if its cost `local` is as
    low. Returns the chosen route, or NONE for the device.
    """
    first, last, weights = network.first[job.station], network.first[job.station + 1], network.weights
    stay = weights[len(weights) - len(network.first) + 1 + job.station, job.program]
    total, count = (stay, 1) if local <= least else (0.0, 0)
    for number in range(first, last):
        if network.routes[number].cost <= least:
            total, count = total + weights[number, job.program], count + 1
    mark, chosen = job.tie * (total or float(count)), NONE
    if local <= least:
        mark -= stay if total else 1.0
    for number in range(first, last):
        if mark >= 0 and network.routes[number].cost <= least:
            mark, chosen = mark - (weights[number, job.program] if total else 1.0), number
    return chosen


@called
def choose(
    core: Core, places: Places, signals: Signals, network: RouteTables, job: JobRow, home_sheet: int
) -> int:
    """Returns the number of the route to the place that a task chooses, or NONE if it stays on its device.
    `home_sheet` is the row of `places.offers` with its own station's offers as the device knows them, or NONE
    if its program is not among them."""
    run, routes = core.run[0], network.routes
    first, last = network.first[job.station], network.first[job.station + 1]
    count, best, least = 0, NONE, math.inf
    for number in range(first, last):
        route = routes[number]
        route.sheet, route.cost = home_sheet if number == first else route.server, math.nan
        if number > first and not places.sites[job.station].up:
            route.sheet = NONE
        elif number > first and run.protocol and route.server < run.stations:
            route.sheet = heard(run, places, signals, route.server, job.device)
        if not math.isnan(_price(places, route.sheet, job)):
            route.cost, count = _cost(core, places, route, job), count + 1
            if route.cost < least:
                best, least = number, route.cost
    if not count or run.rule == rules.NEVER:
        return NONE
    if run.rule == rules.LEAST_LOADED:
        return best
    if run.rule == rules.CLOUD_ONLY:
        return NONE if math.isnan(routes[last - 1].cost) else last - 1
    if run.rule == rules.RANDOM:
        chosen, skips = NONE, int(job.tie * (count + 1))
        for number in range(first, last):
            if skips and not math.isnan(routes[number].cost):
                chosen, skips = number, skips - 1
        return chosen
    local = math.inf if run.rule == rules.ALWAYS else job.theta
    least = min(local, least)
    least += TIE * abs(least)
    return _among_tied(network, job, local, least)
