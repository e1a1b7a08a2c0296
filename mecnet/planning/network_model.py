"""The game across stations, from the scenario: its classes of tasks, their routes, and the servers."""

from dataclasses import replace
from functools import cache

import numpy as np

from mecnet.arrays import Floats, Ints
from mecnet.game.market import Market
from mecnet.game.network.bands import Bands
from mecnet.game.network.beliefs import NetworkGame, rate_alone
from mecnet.game.network.classes import Classes, classify, whole
from mecnet.game.network.curves import Curves, curve_of
from mecnet.game.network.model import Network
from mecnet.game.network.served import insensitive
from mecnet.game.numeric import ratio
from mecnet.game.priors import Empirical, Prior
from mecnet.game.theory.formulas import belief_named
from mecnet.game.transient.samples import Uploads
from mecnet.planning.demand import Survey
from mecnet.scenario.destinations import Destinations, destinations_of
from mecnet.scenario.distributions import Constant
from mecnet.scenario.model import Scenario
from mecnet.workload.crowds import crowds

_ENTRIES = 60_000
_KNOTS = 1_000_000
_UPLOAD_STEPS = 64


class _Classifier:
    """Divides a program's tasks at a station into classes, where their transfer times differ."""

    def __init__(self, scenario: Scenario, bands: Bands, most: int) -> None:
        markets, self._stretches = bands.seen, bands.stretches
        routes = destinations_of(scenario)
        self._scenario, self._markets, used = scenario, markets, slice(routes.first[-1])
        self._delayed, self._limited = routes.delay[used].any(), np.isfinite(routes.rate[used]).any()
        room = _ENTRIES // (int(routes.first[-1]) * len(scenario.catalogue.names))
        self._count = min(1 << max(room.bit_length() - 1, 3), most)
        knots = max(_KNOTS // len({prior for market in set(markets) for prior in market.priors}), 256)
        self._curve = cache(lambda prior: curve_of(prior, knots))
        self._survey, self._crowds = cache(lambda: Survey(scenario)), cache(lambda: crowds(scenario))
        self._known: dict[object, Classes] = {}

    def __call__(self, station: int, program: int) -> Classes:
        market, catalogue = self._markets[station], self._scenario.catalogue
        prior, sizes = market.priors[program], (catalogue.inputs[program], catalogue.outputs[program])
        # The formulas must be told which workloads a server gets, if θ picks them.
        picked = isinstance(prior, Empirical) and prior.dependent and not insensitive(market)
        varying = [catalogue.workloads[program]] * bool(self._delayed or self._limited or picked)
        if not all(isinstance(own, Constant) for own in [*varying, *sizes * bool(self._limited)]):
            crowd = self._crowds()[station]
            key = (program, prior, crowd.key if self._scenario.trace or not self._survey().given else "")
            if key not in self._known:
                self._known[key] = self._sampled(station, program, prior)
            return self._known[key]
        return whole(market.workload[program], sum(own.mean for own in sizes), self._curve(prior))

    def _sampled(self, station: int, program: int, prior: Prior) -> Classes:
        survey, mean = self._survey(), self._markets[station].workload[program]
        drawn = survey.tasks(self._crowds()[station], program, max(self._count.bit_length() + 6, 13))
        if drawn is None or not drawn.workload.any():
            return whole(mean, 0.0, self._curve(prior))
        (up, down), theta = self._stretches[station], drawn.theta
        if (up, down) != (1, 1):
            lost = (up - 1) * np.nan_to_num(drawn.upload_time, posinf=0.0) + (down - 1) * drawn.download_time
            theta = theta - ratio(lost, drawn.workload, 0.0)
        found = classify(
            drawn.workload,
            drawn.bits,
            self._curve(prior) if survey.given and drawn.workload.all() else theta,
            count=self._count,
            delayed=bool(self._delayed or not self._limited),
            limited=bool(self._limited),
            continuous=drawn.continuous,
        )
        return found.with_mean(mean)


def _lanes(routes: Destinations) -> tuple[Ints, Floats, Floats]:
    """By lane and origin: the server, the time there and back, and the time of a bit."""
    counts = np.diff(routes.first)
    lane = np.arange(counts.max())[:, None]
    route = routes.first[:-1] + np.where(lane < counts, lane, 0)
    return (
        routes.server[route],
        np.where(lane < counts, 2 * routes.delay[route], np.inf),
        1 / routes.rate[route],
    )


def _cloud_market(scenario: Scenario, markets: tuple[Market, ...]) -> tuple[Market, ...]:
    cloud, usual = scenario.settings.cloud, max(markets, key=lambda market: market.devices)
    if cloud is None or cloud.cores is None:
        return ()
    return (replace(usual, cpu=cloud.cpu, cores=cloud.cores, sharing="processor", admission=None),)


def _uploads(markets: tuple[Market, ...]) -> Floats:
    """Those of `Network`."""
    programs, limited = markets[0].popularity.size, markets[0].admission is not None
    shares = np.linspace(0, 1, 1 + (_UPLOAD_STEPS if limited else 1))

    @cache
    def table(uploads: Uploads | None) -> Floats:
        if uploads is None or not limited:
            return np.zeros((programs, shares.size))
        return np.column_stack([uploads.seconds(np.full(programs, share)) for share in shares])

    return np.array([table(market.uploads) for market in markets])


def build_game(scenario: Scenario, bands: Bands, classes: int, held: Floats | None = None) -> NetworkGame:
    """With at most so many `classes` of a program's tasks at a station.

    Where programs come and go, `held` is the share of the time that each station has each.
    """
    cloud, programs = scenario.settings.cloud, len(scenario.catalogue.names)
    markets, classifier = bands.seen, _Classifier(scenario, bands, classes)
    pairs = [(s, j) for s, market in enumerate(markets) if market.devices for j in range(programs)]
    found = [classifier(station, program) for station, program in pairs]
    origin, program = np.repeat(pairs, [own.share.size for own in found], axis=0).T
    curves = {id(curve): curve for own in found for curve in own.curves}
    number = {key: i for i, key in enumerate(curves)}
    share, workload, bits, spread = (
        np.concatenate(column) for column in zip(*(own[:4] for own in found), strict=True)
    )
    leads, there_and_back, per_bit = _lanes(destinations_of(scenario))
    seconds = there_and_back[:, origin] + per_bit[:, origin] * bits
    inputs, outputs = (
        np.array([own.mean for own in sizes])
        for sizes in (scenario.catalogue.inputs, scenario.catalogue.outputs)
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
        curve=np.array([number[id(curve)] for own in found for curve in own.curves]),
        curves=Curves(list(curves.values())),
        transfer=seconds / np.maximum(workload, 1e-9),
        there=np.where(np.isfinite(there), there, 0.0),
        devices=np.array([market.devices for market in markets], dtype=float),
        rate=np.array([rate_alone(market) for market in markets]),
        uploads=_uploads(markets),
        leads=leads,
        cpu=np.array([*(market.cpu for market in markets), cloud.cpu if cloud else np.inf]),
        cores=np.array(
            [*(market.cores for market in markets), (cloud and cloud.cores) or np.inf], dtype=float
        ),
        places=np.array(
            [*(np.inf if m.admission is None else m.admission for m in markets), np.inf], dtype=float
        ),
        scale=np.ones((len(markets) + 1, programs)),
        overlap=np.zeros((0, 0)),
        group=np.zeros(len(markets) + 1, np.int64),
    )
    if held is not None:
        network = network.intermittent(np.vstack([held, np.ones(programs)]), _ENTRIES)
    servers = (*markets, *_cloud_market(scenario, markets))
    return NetworkGame(network, servers, belief_named(bands.belief).formula).with_overlaps()
