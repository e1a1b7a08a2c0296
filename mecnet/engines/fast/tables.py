"""Builds the kernel's tables at the start of a replication, and lengthens them when they are full."""

import math
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

import numpy as np

from mecnet.engines import air
from mecnet.engines.fast import state as s
from mecnet.engines.fast.state import (
    NONE,
    Core,
    Loop,
    Places,
    Radio,
    RouteTables,
    Signals,
    Table,
    array,
    table,
)
from mecnet.engines.losses import COUNTS, KEYS, last_due, reports_kept
from mecnet.engines.paces import packed
from mecnet.engines.supply import Supply
from mecnet.model.equipment import Equipment
from mecnet.model.offers import NO_OFFER
from mecnet.speedup import ONE_CORE, Speedups
from mecnet.workload.arrivals import Traffic
from mecnet.workload.radio import rate_table

T = TypeVar("T")
NOTES = 4096
_CORES: WeakKeyDictionary[Equipment, Core] = WeakKeyDictionary()


def _run(equipment: Equipment, measured_link: bool) -> Table[s.KernelState]:
    scenario, rule, protocol = equipment.scenario, equipment.scheduler, equipment.model.signalling
    settings: dict[str, Any] = dict(
        **dict.fromkeys(("free", "timers", "paused"), NONE),
        opens=scenario.window[0],
        closes=scenario.window[1],
        duration=scenario.duration,
        stations=equipment.stations,
        rule=equipment.model.policy.rule,
        learning_rate=equipment.model.policy.learning_rate,
        static=rule.static,
        by_work_left=rule.by_work_left,
        by_arrival=rule.by_arrival,
        by_joining=rule.by_joining,
        queues=equipment.device_queues,
        adjusts=equipment.device_queues or equipment.stretches,
        channels=bool(scenario.channels),
        first_channel=len(scenario.layout.home) * equipment.device_queues,
        measured_link=measured_link,
        access_delay=equipment.model.access_delay.seconds if equipment.model.access_delay else 0.0,
        uplinks=NONE if equipment.uplink == "dedicated" else equipment.first_uplink,
        downlinks=equipment.first_downlink if equipment.shared_downlink else NONE,
        first_route=equipment.first_route,
        forwards=equipment.destinations is not None,
        handover=equipment.handover_matters,
        announces_loads=equipment.announces_loads,
        reports=len(equipment.speed),
    )
    if equipment.model.uplink and equipment.model.interference:
        settings |= {"interferes": True, "gap": air.RateRule.of(equipment.model.uplink.link).gap}
    if protocol:
        settings |= {
            key: getattr(protocol, key)
            for key in ("latency", "loss", "request_loss", "timeout", "retries", "log")
        }
        admission = equipment.model.admission
        settings |= {"protocol": True, "admission": admission.places if admission else 1 << 62}
        if protocol.period:
            end = math.nextafter(scenario.duration, 0.0)
            settings |= {"period": protocol.period, "last_announcement": last_due(end, protocol.period, 0.0)}
    return table(s.KernelState, 1, **settings)


def empty_core(equipment: Equipment, traffic: Traffic) -> Core:
    """Returns the kernel's main tables as they are at the start of a replication. They are built once for
    each `equipment`, and copied for each replication."""
    if equipment not in _CORES:
        _CORES[equipment] = _first_core(equipment, traffic.link is not None)
    return Core(*(array(part).copy() for part in _CORES[equipment]))


def _first_core(equipment: Equipment, measured_link: bool) -> Core:
    """Builds the kernel's main tables as they are at the start of a replication. In a closed stream, the
    first heap nodes are reserved for the devices' think timers, one for each device."""
    routes = len(equipment.destinations.server) if equipment.destinations and equipment.shared_links else 0
    count, places = equipment.first_route + routes, len(equipment.speed)
    speedups = Speedups.of([*equipment.speedups, *[ONE_CORE] * (count - places)])
    curves, concurrency = [*map(packed, speedups.distinct)], speedups.each(lambda each: each.concurrency)
    servers = array(
        table(
            s.ServerRow,
            count,
            rule=np.where(concurrency < math.inf, s.RANKED, s.SHARED),
            speed=np.append(equipment.speed, np.ones(count - places)),
            curve=np.cumsum([0, *map(len, curves)])[speedups.kind],
            concurrency=concurrency,
            capacity=speedups.capacity,
            share=1,
            **dict.fromkeys(("finishing", "waiting", "worst"), NONE),
        )
    )
    if equipment.uplink == "frequency":
        servers["rule"][equipment.first_uplink : equipment.first_downlink] = s.DIVIDED
    players = 1 << (count - 1).bit_length()
    tree = np.tile(np.arange(players), 2)
    for node in range(players - 1, 0, -1):
        tree[node] = tree[2 * node]
    devices = len(equipment.scenario.layout.home) * equipment.model.arrivals.closed
    run, jobs, nodes = _run(equipment, measured_link), table(s.JobRow, 0), table(s.HeapNode, devices)
    times = np.full(players, math.inf)
    return with_more_jobs(Core(run, jobs, nodes, servers, times, tree, np.concatenate(curves)))


def longer(rows: Table[T], more: Table[T]) -> Table[T]:
    joined = np.zeros((len(rows) + len(more), *array(rows).shape[1:]), array(rows).dtype)
    joined[: len(rows)], joined[len(rows) :] = rows, more
    return array(joined)  # type: ignore[no-any-return]


def with_more_jobs(core: Core) -> Core:
    """Doubles the length of the table of tasks in progress. Called when none of its rows is free."""
    had = len(core.jobs)
    numbers = np.arange(had, had + max(had, 64))
    node, following = len(core.nodes) + s.NODES * (numbers - had), np.append(numbers[1:], NONE)
    jobs = table(s.JobRow, len(numbers), node=node, next=following, at=NONE, gate=NONE)
    nodes = table(s.HeapNode, s.NODES * len(numbers), owner=np.repeat(numbers, s.NODES))
    core.run[0].free = had
    return core._replace(jobs=longer(core.jobs, jobs), nodes=longer(core.nodes, nodes))


def no_offers(rows: int, programs: int) -> Table[s.Terms]:
    return table(s.Terms, (rows, programs), price=NO_OFFER.price)


def empty_places(equipment: Equipment, traffic: Traffic) -> Places:
    scenario, places, programs = equipment.scenario, len(equipment.speed), len(equipment.patience)
    keys = traffic.device_keys * KEYS if equipment.model.signalling else 0
    numbers = np.arange(places)
    return Places(
        sites=table(
            s.SiteRow, places, up=True, uplink_stretch=1, downlink_stretch=1, announced=NONE, reported=numbers
        ),
        devices=table(s.DeviceRow, len(scenario.layout.home), believed=math.nan, key=keys),
        programs=table(
            s.Program,
            programs,
            patience=equipment.patience,
            rank=equipment.scheduler.by_program(scenario.catalogue),
        ),
        offers=no_offers(places, programs),
        holdings=table(s.Holding, (places, programs)),
        sightings=table(s.LogEntry, NOTES if equipment.setup.controlled else 64),
        reports=longer(table(s.LoadReport, places, station=numbers, previous=NONE), table(s.LoadReport, 64)),
    )


def with_room_for_reports(run: s.KernelState, places: Places) -> Places:
    """Lengthens the table of reported loads, after dropping reports that no device can still be relying
    on."""
    reports = array(places.reports)[: run.reports]
    if not run.period:
        delivered = reports[reports["sent"] + run.latency <= run.now]
        latest = np.zeros(len(places.sites), int)
        np.maximum.at(latest, delivered["station"], delivered["number"])
        reports = reports[reports["number"] > latest[reports["station"]] - reports_kept(run.loss)]
    reports = reports[np.argsort(reports["station"], kind="stable")]
    starts = np.diff(reports["station"], prepend=NONE) > 0
    reports["previous"] = np.where(starts, NONE, np.arange(len(reports)) - 1)
    array(places.sites)["reported"], run.reports = np.flatnonzero(np.append(starts[1:], True)), len(reports)
    return places._replace(reports=longer(reports, table(s.LoadReport, max(len(reports), NOTES))))


def empty_radio(equipment: Equipment) -> Radio:
    """Builds the radio's tables. The resources that uploads queue for (gates) are numbered with the devices'
    transmitters first, and then the stations' channels."""
    scenario, uplink = equipment.scenario, equipment.model.uplink
    counts = [len(scenario.layout.home) * equipment.device_queues, equipment.stations]
    rates = (
        np.array(rate_table(uplink.link)) if uplink and equipment.uplink == "frequency" else np.empty((2, 0))
    )
    if uplink and equipment.model.interference:
        rates = air.RateRule.of(uplink.link).schemes
    return Radio(
        table(s.GateRow, sum(counts), room=np.repeat([1, scenario.channels or 0], counts), waiting=NONE),
        rates,
        *air.empty_tables(equipment.stations, 0),
        heard=np.zeros((0, 0)),
    )


def empty_signals(equipment: Equipment) -> Signals:
    logs = equipment.model.signalling and equipment.model.signalling.log
    return Signals(
        table(s.Announced, 0), table(s.LogEntry, NOTES if logs else 64), np.zeros(len(COUNTS), np.int64)
    )


def empty_network(equipment: Equipment) -> RouteTables:
    nothing = np.zeros(0, np.int64)
    if (places := equipment.destinations) is None:
        return RouteTables(nothing, table(s.Route, 0), table(s.Link, 0), nothing, nothing, np.zeros((0, 0)))
    first, routes_by_link = equipment.crossing
    first = first + len(places.links)
    return RouteTables(
        first=places.first,
        routes=table(
            s.Route,
            len(places.server),
            server=places.server,
            delay=places.delay,
            rate=places.rate,
            first_link=places.link_first[:-1],
            last_link=places.link_first[1:],
        ),
        links=table(
            s.Link,
            len(places.capacity),
            capacity=places.capacity,
            first_route=first[:-1],
            last_route=first[1:],
        ),
        crossed=np.concatenate([places.links, routes_by_link]),
        queue=np.zeros(len(places.server) + len(places.capacity), np.int64),
        weights=np.zeros((places.first[-1] + equipment.stations, len(equipment.patience))),
    )


def loop_of(supply: Supply | None, rows: int) -> Loop:
    if supply is None:
        whole, real = np.zeros(0, np.int64), np.zeros(0)
        return Loop(whole, real, whole, real, np.zeros((0, 0)), whole, real, real, whole)
    arrays = (supply.used, supply.expires, supply.thought, supply.wake, supply.think, *supply.presence)
    return Loop(*arrays, np.empty(rows, np.int64))
