"""Builds the game across stations from a scenario: its classes of similar tasks, their routes, and the
servers."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache, lru_cache, partial

import numpy as np

from mecnet.arrays import Floats, Ints
from mecnet.game.market import Market
from mecnet.game.network.beliefs import NetworkGame, rate_alone
from mecnet.game.network.cells import FEWEST_TASKS, CellStates, Lanes
from mecnet.game.network.classes import Classes, classify, whole
from mecnet.game.network.curves import Curve, Curves, curve_of
from mecnet.game.network.model import Network
from mecnet.game.network.served import insensitive
from mecnet.game.numeric import ratio
from mecnet.game.priors import Empirical, Prior
from mecnet.game.theory.formulas import belief_named
from mecnet.game.transient.samples import TaskSample, Uploads
from mecnet.model.model import Model
from mecnet.planning.demand import Survey
from mecnet.progress import tracked
from mecnet.scenario.destinations import Destinations, destinations_of
from mecnet.scenario.distributions import Constant
from mecnet.scenario.model import Scenario
from mecnet.speedup import Speedup, Speedups
from mecnet.workload.crowds import crowds

# Roughly the most pairs of a route and a class of similar tasks that a network should have.
_ENTRIES = 60_000
# Roughly the most knots in the demand curves of all distinct priors together.
_KNOTS = 1_000_000
# The number of steps of the offloaded share in the table `Network.uploads`.
_UPLOAD_STEPS = 64
# Where classes are made from the simulation of devices' queues, the average class has at least this many
# sampled tasks.
_CLASS_TASKS = 256

# These are cached, since a game is built at every iteration of planning and every review by a controller.
_survey_of, _crowds_of = lru_cache(maxsize=1)(Survey), lru_cache(maxsize=1)(crowds)


def class_count(scenario: Scenario, most: int) -> int:
    """Returns into how many classes of similar size a program's tasks at a station may be divided, up to
    `most`. A larger network gets fewer."""
    room = _ENTRIES // (int(destinations_of(scenario).first[-1]) * len(scenario.known.names))
    return min(1 << max(room.bit_length() - 1, 3), most)


class _Classifier:
    """Divides a program's tasks at a station into classes of similar size, where their backhaul times per
    cycle differ."""

    def __init__(self, scenario: Scenario, cells: CellStates, most: int) -> None:
        markets, self._stretches = cells.seen, cells.stretches
        routes = destinations_of(scenario)
        self._scenario, self._markets, used = scenario, markets, slice(routes.first[-1])
        self._delayed, self._limited = routes.delay[used].any(), np.isfinite(routes.rate[used]).any()
        self._count = class_count(scenario, most)
        knots = max(_KNOTS // len({prior for market in set(markets) for prior in market.priors}), 256)
        self._curve = cache(lambda prior: curve_of(prior, knots))
        self._survey, self._crowds = partial(_survey_of, scenario), partial(_crowds_of, scenario)
        self._demands = cells.demands
        self._known: dict[object, Classes] = {}

    def __call__(self, station: int, program: int) -> Classes:
        market, catalogue = self._markets[station], self._scenario.known
        demand = self._demands[station]
        if demand and demand.samples and (sample := demand.samples[program]).theta.size >= FEWEST_TASKS:
            if (key := (id(demand), program, None)) not in self._known:
                self._known[key] = self._queued(station, program, sample, demand.mean_theta[program])
            return self._known[key]
        prior, sizes = market.priors[program], (catalogue.inputs[program], catalogue.outputs[program])
        # If θ depends on the workload, a server gets an untypical mix of workloads. Delay formulas that need
        # more than the mean then need classes by size.
        picked = isinstance(prior, Empirical) and prior.dependent and not insensitive(market)
        varying = [catalogue.workloads[program]] * bool(self._delayed or self._limited or picked)
        if not all(isinstance(size, Constant) for size in [*varying, *sizes * bool(self._limited)]):
            crowd = self._crowds()[station]
            kind = (program, prior, crowd.key if self._scenario.trace or not self._survey().given else "")
            if kind not in self._known:
                self._known[kind] = self._sampled(station, program, prior)
            return self._known[kind]
        return whole(market.workload[program], sum(size.mean for size in sizes), self._curve(prior))

    def _sampled(self, station: int, program: int, prior: Prior) -> Classes:
        survey, mean = self._survey(), self._markets[station].workload[program]
        drawn = survey.tasks(self._crowds()[station], program, max(self._count.bit_length() + 6, 13))
        if drawn is None or not drawn.workload.any():
            return whole(mean, 0.0, self._curve(prior))
        theta = self._stretched(station, drawn.theta, drawn.workload, drawn.band_time, drawn.download_time)
        curve = self._curve(prior) if survey.given and drawn.workload.all() else theta
        return self._classes(drawn.workload, drawn.bits, curve, self._count, drawn.continuous).with_mean(mean)

    def _queued(self, station: int, program: int, sample: TaskSample, mean_theta: float) -> Classes:
        """Divides the sampled tasks of devices with queues into classes of similar size. Their θ includes the
        queueing delay at the device."""
        assert sample.download_time is not None and sample.bits is not None
        theta = self._stretched(
            station, sample.theta, sample.workload, sample.band_time, sample.download_time
        )
        count = min(self._count, 1 << max((theta.size // _CLASS_TASKS).bit_length() - 1, 0))
        classes = self._classes(sample.workload, sample.bits, theta, count, True)
        classes = classes._replace(curves=[curve._replace(mean=mean_theta) for curve in classes.curves])
        return (
            classes.with_mean(self._markets[station].workload[program]) if sample.workload.any() else classes
        )

    def _stretched(
        self, station: int, theta: Floats, workload: Floats, upload: Floats, download: Floats
    ) -> Floats:
        up, down = self._stretches[station]
        if (up, down) == (1, 1):
            return theta
        return theta - ratio(
            (up - 1) * np.nan_to_num(upload, posinf=0.0) + (down - 1) * download, workload, 0.0
        )

    def _classes(
        self, workload: Floats, bits: Floats, theta: Floats | Curve, count: int, continuous: bool
    ) -> Classes:
        limited = bool(self._limited)
        delayed = bool(self._delayed or not limited)
        return classify(
            workload, bits, theta, count=count, delayed=delayed, limited=limited, continuous=continuous
        )


def lanes_of(routes: Destinations, stretch: Floats | float = 1.0) -> Lanes:
    """Returns each route's server, round-trip delay and time per bit, as arrays by the route's number at its
    station and by station. Devices expect transfers to take `stretch` times as long as on idle links."""
    counts = np.diff(routes.first)
    lane = np.arange(counts.max())[:, None]
    route = routes.first[:-1] + np.where(lane < counts, lane, 0)
    return (
        routes.server[route],
        np.where(lane < counts, 2 * routes.delay[route], np.inf),
        (stretch / routes.rate)[route],
    )


def with_held(scenario: Scenario, markets: Sequence[Market], held: Floats) -> tuple[Market, ...]:
    """Returns the stations' markets with devices whose queues also get the tasks that miss their program.
    `held` is the share of the time that each station caches each program. The cloud has them all."""
    leads, known = lanes_of(destinations_of(scenario))[0], dict[object, Market]()
    return tuple(
        known.setdefault((market, hits.tobytes()), replace(market, queues=replace(market.queues, held=hits)))
        if market.queues
        else market
        for market, hits in zip(markets, np.vstack([held, np.ones(held.shape[1])])[leads.T], strict=True)
    )


def transfer_times(lanes: Lanes, origin: Ints, workload: Floats, bits: Floats) -> Floats:
    """Returns the backhaul's seconds per cycle for tasks with these home stations (`origin`), cycles and
    bits. There is a row for each of a station's routes, which `lanes` describes."""
    _, there_and_back, per_bit = lanes
    times: Floats = (there_and_back[:, origin] + per_bit[:, origin] * bits) / np.maximum(workload, 1e-9)
    return times


def _cloud_market(scenario: Scenario, markets: tuple[Market, ...]) -> tuple[Market, ...]:
    cloud, usual = Model(scenario).cloud, max(markets, key=lambda market: market.devices)
    if cloud is None or cloud.cores is None:
        return ()
    speedup = Speedup.of_cores(cloud.cores)
    return (replace(usual, cpu=cloud.cpu, speedup=speedup, sharing="processor", admission=None),)


def _uploads(markets: tuple[Market, ...]) -> Floats:
    """Returns `Network.uploads`: the mean upload time per task, by station, program and share offloaded."""
    programs, limited = markets[0].popularity.size, markets[0].admission is not None
    shares = np.linspace(0, 1, 1 + (_UPLOAD_STEPS if limited else 1))

    @cache
    def table(uploads: Uploads | None) -> Floats:
        if uploads is None or not limited:
            return np.zeros((programs, shares.size))
        return np.column_stack([uploads.seconds(np.full(programs, share)) for share in shares])

    return np.array([table(market.uploads) for market in markets])


def build_network(scenario: Scenario, cells: CellStates, classes: int) -> tuple[Network, tuple[Market, ...]]:
    """Returns the network and the markets of its servers. A program's tasks at a station are divided by size
    into at most about `classes` groups."""
    cloud, programs = Model(scenario).cloud, len(scenario.known.names)
    markets, classifier = cells.seen, _Classifier(scenario, cells, classes)
    pairs = [(s, j) for s, market in enumerate(markets) if market.devices for j in range(programs)]
    groups = [
        classifier(station, program) for station, program in tracked(pairs, "Grouping the network's tasks")
    ]
    origin, program = np.repeat(pairs, [group.share.size for group in groups], axis=0).T
    curves = {id(curve): curve for group in groups for curve in group.curves}
    number = {key: i for i, key in enumerate(curves)}
    share, workload, bits, spread = (
        np.concatenate(column) for column in zip(*(group[:4] for group in groups), strict=True)
    )
    leads, there_and_back, per_bit = cells.lanes
    inputs, outputs = (
        np.array([size.mean for size in sizes]) for sizes in (scenario.known.inputs, scenario.known.outputs)
    )
    sent = bits * ratio(inputs, inputs + outputs, 1.0)[program]
    there = there_and_back[:, origin] / 2 + per_bit[:, origin] * sent
    network = Network(
        origin=origin,
        program=program,
        share=share * np.array([market.popularity for market in markets])[origin, program],
        workload=workload,
        bits=bits,
        spread=spread,
        curve=np.array([number[id(curve)] for group in groups for curve in group.curves]),
        curves=Curves(list(curves.values())),
        transfer=transfer_times(cells.lanes, origin, workload, bits),
        there=np.where(np.isfinite(there), there, 0.0),
        devices=np.array([market.devices for market in markets], dtype=float),
        rate=np.array([rate_alone(market) for market in markets]),
        uploads=_uploads(markets),
        leads=leads,
        cpu=np.array([*(market.cpu for market in markets), cloud.cpu if cloud else np.inf]),
        speedups=Speedups.of(
            [*(m.speedup for m in markets), Speedup.of_cores(cloud.cores if cloud else None)]
        ),
        places=np.array(
            [*(np.inf if m.admission is None else m.admission for m in markets), np.inf], dtype=float
        ),
        scale=np.ones((len(markets) + 1, programs)),
        elasticity=np.ones(len(markets) + 1),
        overlap=np.zeros((0, 0)),
    )
    return network, (*markets, *_cloud_market(scenario, markets))


def build_game(
    scenario: Scenario, cells: CellStates, classes: int, held: Floats | None = None
) -> NetworkGame:
    """Builds the network's game. Where programs are installed at a cache miss, `held` is the share of the
    time that each station caches each program."""
    network, servers = build_network(scenario, cells, classes)
    if held is not None:
        network = network.intermittent(np.vstack([held, np.ones(network.programs)]), _ENTRIES)
    return NetworkGame(network, servers, belief_named(cells.belief).formula).with_overlaps()
