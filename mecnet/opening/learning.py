"""The devices' equilibrium under beliefs that no quick formula gives: devices learn the δ and the stretches
that they meet.

A model of the network (`game.network.fitted`) says where tasks go at some prices, and how ties must divide. A
pilot run, or a slow formula in its place (either is a `Witness`), measures the delays that result, and the
model's congestion and stretches are moved towards those. The model only has to be roughly right, since at a
fixed point the beliefs equal what the witness measures.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mecnet.arrays import Floats
from mecnet.game.band import Stretch
from mecnet.game.demand import demand_of
from mecnet.game.fixed_point import Attempt, fixed_point
from mecnet.game.market import Market, Plan
from mecnet.game.network.cells import CellStates
from mecnet.game.network.choices import Ties, Weights
from mecnet.game.network.fitted import FittedGame, PowerLaw
from mecnet.game.network.model import PriceTable
from mecnet.game.network.routing import TIE, Routing
from mecnet.game.network.solve import offer_of, settle
from mecnet.game.numeric import ratio
from mecnet.game.theory.formulas import Queueing
from mecnet.model import rules
from mecnet.model.model import Model
from mecnet.opening.experience import Experience, Witness
from mecnet.planning.network import cell_states
from mecnet.planning.network_model import build_network, lanes_of, transfer_times
from mecnet.scenario.destinations import destinations_of
from mecnet.scenario.model import Scenario

AGREED = 0.02
"""The largest relative difference, beyond sampling error, between what devices believe and what they meet, at
which beliefs count as converged."""

# The most classes of similar tasks into which the model divides a program's tasks at a station: with
# forwarding between stations, and with only a cloud.
_CLASSES, _CLOUD_CLASSES = 128, 64
# The model's demand curves are slow to work out. They are rebuilt only when the cost of a cycle, which sets
# the backlog in the devices' queues, or a band's stretch has changed by these shares.
_STALE_COST, _STALE_STRETCH = 0.25, 0.1
# The limits on a measured elasticity of a place's congestion with respect to its load.
_ELASTICITIES = 0.2, 12.0
# However noisy a pilot run is, its relative standard error counts as at most this when beliefs are compared
# with its measurements.
_MOST_CHANCE = 0.02
# A place whose load is below this share of its reference load counts as idle. Its delays then say nothing
# about how congested it would be under load.
_IDLE = 1e-6


@dataclass(frozen=True, eq=False)
class Fit:
    """A model of the network that is fitted to measurements. At a load x, a place's congestion (queueing
    delay divided by the time on an unshared core) for each program is `congestion`·(x/`level`)^`elasticity`,
    so `level` is the reference load at which `congestion` applies."""

    cells: CellStates
    links: Floats
    """Each route's stretch."""
    unfitted: FittedGame
    """The network's game for these cells and links, before the fitted congestion is applied."""
    ranked_at: tuple[Stretch, ...]
    """The bands' stretches at which the demand in `unfitted` was worked out."""
    congestion: Floats
    level: Floats
    elasticity: Floats
    shape: Floats
    """By place and program, the relative congestion to assume where too few tasks were seen to measure it."""

    def applied(self, game: FittedGame) -> FittedGame:
        """Returns `game`, a game of the same network, with this fitted relation between each place's load and
        its congestion."""
        scale = self.congestion / (self.level**self.elasticity)[:, None]
        return replace(game, network=replace(game.network, scale=scale, elasticity=self.elasticity))

    @cached_property
    def game(self) -> FittedGame:
        return self.applied(self.unfitted)

    def growth(self, level: Floats) -> Floats:
        """Returns each place's congestion at the loads `level`, divided by its congestion at the reference
        load. The result is a column, so that it broadcasts over programs."""
        return ((level / self.level) ** self.elasticity)[:, None]

    def at(self, level: Floats) -> "Fit":
        """Returns the same fitted model of congestion, expressed relative to the loads `level`. An idle place
        keeps its old reference load."""
        level = np.where(level > _IDLE * self.level, level, self.level)
        return replace(self, congestion=self.congestion * self.growth(level), level=level)


@dataclass(frozen=True, eq=False)
class Learned:
    """One trial of some prices: the plans that are announced, the delays that devices then meet, and the
    relative `error` between the announced and the measured delays."""

    fit: Fit
    plans: tuple[Plan, ...]
    routing: Routing | None
    met: Experience
    error: float
    crowding_out: Floats | float = 0.0
    """By station, the share of the payment for one more offloaded cycle that the station loses again, because
    more tasks are then dropped or refused. Only `Learner.probed` measures it."""

    @property
    def prices(self) -> Floats:
        """The prices by station and program; nan for a program that is not cached."""
        return np.array([plan.price for plan in self.plans])


def _beyond_chance(believed: Floats, met: Floats, tasks: Floats, error: Floats | float = 0.0) -> Floats:
    """Returns by how much the relative difference between the measured values `met` and the `believed` ones
    exceeds sampling error. It is negative where chance explains the difference.

    The sampling error is 1/√`tasks`, or the measured relative standard `error` if that is larger. The first
    is capped at 0.2, and the second at `_MOST_CHANCE`.
    """
    chance = np.maximum(np.maximum(tasks, 25.0) ** -0.5, np.minimum(error, _MOST_CHANCE))
    beyond: Floats = np.abs(ratio(met, believed, 1.0) - 1) - chance
    return beyond


def _congestion_met(met: Experience, speed: Floats, shape: Floats) -> Floats:
    """Estimates the congestion (queueing delay divided by the time on an unshared core) by place and program
    from the measurements `met`.

    Each program's own estimate is shrunk towards a pooled one: the place's overall congestion, divided among
    programs in the proportions `shape`. The fewer tasks a program had, and the less it differs, the more it
    is shrunk. Otherwise, sampling noise between programs that really share one δ would decide which place
    their tied tasks go to.
    """
    usual = ratio((met.cycles * shape).sum(axis=1), met.cycles.sum(axis=1), 1.0)
    pooled = 1 + shape * (met.congestion(speed) / usual)[:, None]
    apart = ratio(met.delay * speed[:, None], met.cycles * pooled, 1.0) - 1
    credit = 1 - ratio(np.full(apart.shape, 2.0), met.tasks * apart**2, 1.0)
    congestion: Floats = np.maximum(pooled * (1 + apart * credit.clip(0)) - 1, 0.0)
    return congestion


class Learner:
    """Finds, for any prices, the δ and stretches that devices come to believe: those that are also measured
    when devices act on them.

    With `emulated`, pilot runs measure the delays. Devices then follow the scenario's own policy, and the
    first pilot can run a formula's plans unchanged. Otherwise a formula predicts the delays, and assumes the
    threshold policy.
    """

    def __init__(self, scenario: Scenario, markets: tuple[Market, ...], *, emulated: bool) -> None:
        self.scenario, self.markets, self.model = scenario, markets, Model(scenario)
        self._routes, self._emulated = destinations_of(scenario), emulated
        self._lanes = np.diff(self._routes.first)
        self._classes = _CLASSES if self.model.forwarding else _CLOUD_CLASSES if self.model.cloud else 1
        rule = self.model.policy.rule if emulated else rules.THRESHOLD
        self._heeds_theta = rule in (rules.THRESHOLD, rules.LEARNING)
        self._takes_cheapest = rule == rules.ALWAYS and self.model.forwards

    def offer(self, plans: Sequence[Plan]) -> PriceTable:
        """Returns a table of the stations' prices in these plans, and the cloud's price. The table has a
        device that is indifferent between places choose its own station."""
        price = offer_of(plans, self.model.cloud.price if self.model.cloud else np.inf).price
        return PriceTable(price, np.ones(price.shape, bool))

    def built(self, cells: CellStates, classes: int) -> FittedGame:
        """Returns the network's game for these cells, before its congestion is fitted."""
        network, servers = build_network(self.scenario, cells, classes)
        if self._takes_cheapest:
            network = replace(network, curves=network.curves.eager())
        return FittedGame(network, servers, Queueing)

    def _believed(self, fit: Fit, plans: Sequence[Plan], routing: Routing | None) -> Floats:
        cloud = routing.cloud_delta if routing else 0 * plans[0].delta + 1 / fit.unfitted.network.cpu[-1]
        return np.array([*(plan.delta for plan in plans), cloud])

    def _level(self, fit: Fit, plans: Sequence[Plan], routing: Routing | None) -> Floats:
        """Returns each place's load in the model, when devices act on these plans and this routing."""
        network, ties = fit.unfitted.network, np.array([plan.tie for plan in plans])
        weights = Weights(ties[None], 1 - ties)
        if routing and self.model.forwards:
            split = np.zeros((len(plans), len(network.leads), network.programs))
            split[np.arange(len(network.leads)) < self._lanes[:, None]] = routing.split
            weights = Weights(split.swapaxes(0, 1), routing.stay)
        cost = network.cost(self.offer(plans).price + self._believed(fit, plans, routing))
        return PowerLaw(network).caused(Ties(network, cost).choices(weights).work)

    def _first_fit(self, plans: Sequence[Plan], routing: Routing | None) -> Fit:
        """Returns the initial model of the network's congestion, which agrees with the δ and stretches that
        these plans announce."""
        links = np.ones(self._routes.rate.size) * (routing.stretch if routing else 1.0)
        cells = cell_states(self.scenario, self.markets, plans, "queueing")
        cells = replace(cells, lanes=lanes_of(self._routes, links))
        if routing and self.model.cloud:
            cells.asked[-1] = routing.cloud_delta + self.model.cloud.price
        game = self.built(cells, self._classes)
        network, ones = game.network, np.ones(len(plans) + 1)
        # Until a place is measured, its congestion is taken to be 1 at a reference load. That load is one
        # task in a round, or 1 in a stream.
        mean = network.cycles.sum() / (network.tasks.sum() or 1.0)
        usual = ratio(mean * ones, network.cpu, 1.0).clip(1e-12) if self.model.arrivals.rounds else ones
        limited = np.arange(ones.size) < len(game.markets)
        fit = Fit(
            cells, links, game, cells.stretches, limited[:, None] * network.scale, usual, ones, network.scale
        )
        level = self._level(fit, plans, routing)
        speed = np.nan_to_num(network.cpu, posinf=0.0)[:, None]
        crowd = np.nan_to_num(self._believed(fit, plans, routing) * speed - 1, posinf=100.0).clip(0, 100)
        used, most = level > _IDLE * usual, crowd.max(axis=1, keepdims=True)
        # In a queue whose congestion is n = ρ/(1 - ρ) at the load ρ, the elasticity of n is 1 + n.
        elasticity = ones if self.model.arrivals.rounds else np.minimum(1 + crowd.min(axis=1), 5.0)
        if not (self._heeds_theta or self._takes_cheapest):  # What such devices believe changes no load.
            elasticity = 0 * ones
        return replace(
            fit,
            congestion=np.where(used[:, None], crowd, fit.congestion),
            level=np.where(used, level, usual),
            elasticity=elasticity,
            shape=ratio(crowd, most * (most > 1e-9) + 0 * crowd, 1.0).clip(1e-3),
        )

    def _expecting(self, fit: Fit, stretch: Floats) -> Fit:
        """Returns the fitted model of the network for devices that expect `stretch`, which lists each cell's
        uplink and downlink and then the routes."""
        if np.array_equal(stretch, np.append(fit.cells.stretches, fit.links)):
            return fit
        bands, links = np.split(stretch, [2 * len(self.markets)])
        stretches = tuple(Stretch(*pair) for pair in bands.reshape(-1, 2).tolist())
        cells = fit.cells.expecting(stretches, lanes_of(self._routes, links))
        fit, network = replace(fit, cells=cells, links=links), fit.unfitted.network
        # If the model has only one class of tasks, they may all have the same θ. The model must know exactly
        # at what cost they tie, so it is then rebuilt at any change of stretch.
        if not np.allclose(stretches, fit.ranked_at, rtol=_STALE_STRETCH * network.selective, atol=0):
            return self._rebuilt(fit)
        transfer = transfer_times(cells.lanes, network.origin, network.workload, network.bits)
        return replace(fit, unfitted=replace(fit.unfitted, network=replace(network, transfer=transfer)))

    def _rebuilt(self, fit: Fit) -> Fit:
        return replace(fit, unfitted=self.built(fit.cells, self._classes), ranked_at=fit.cells.stretches)

    def _with_backlog(self, fit: Fit, asked: Floats) -> Fit:
        """Returns the model with the backlog in the devices' queues recomputed for `asked`, the cost of a
        cycle by place and program. The model is returned unchanged if devices have no queues, or if those
        costs have hardly changed."""
        if not any(market.has_queues for market in self.markets) or np.allclose(
            asked, fit.cells.asked, rtol=_STALE_COST, atol=0
        ):
            return fit
        return self._rebuilt(replace(fit, cells=replace(fit.cells, asked=asked)))

    def _alone(self, market: Market, plan: Plan, atoms: Floats) -> Plan:
        """Returns the plan for a station whose devices have no other place to offload to. Where a threshold
        ties with an atom of θ, it is set exactly to that atom, so that the tie probability applies to the
        atom's tasks. `atoms` has that θ for each program, or nan if there is none."""
        threshold = np.where(np.isnan(atoms), plan.threshold, atoms)
        shares = demand_of(market.priors).offloading(np.where(plan.cached, threshold, 0.0), plan.tie)
        return replace(plan, threshold=threshold, offload=shares * plan.cached * bool(market.devices))

    def _announced(self, fit: Fit, plans: Sequence[Plan]) -> tuple[tuple[Plan, ...], Routing]:
        """Returns the plans and routing at the devices' equilibrium in `fit`, the fitted model of the
        network."""
        game, policy = fit.game, self.model.policy
        plans, routing = fit.cells.published(
            *settle(game, plans, self.offer(plans), self._lanes, policy.flows, policy.follows_plan)
        )
        if not self.model.forwards:
            network, thresholds = game.network, np.array([plan.threshold for plan in plans])
            cells, atoms = (network.origin, network.program), np.full(thresholds.shape, np.nan)
            atoms[cells] = network.curves.knot_near(network.curve, thresholds[cells], TIE)
            offloads = [plan.offload for plan in plans]
            plans = tuple(
                replace(plan, offload=offload) if market.has_queues else plan
                for plan, offload, market in zip(
                    map(self._alone, game.markets, plans, atoms), offloads, self.markets, strict=True
                )
            )
        return plans, replace(routing, stretch=fit.links, game=game)

    def _settled(
        self,
        fit: Fit,
        plans: Sequence[Plan],
        told: Routing | None,
        as_told: bool,
        witness: Witness,
        aim: float,
        passes: int,
    ) -> Learned:
        """Iterates towards beliefs that agree with measurement. Each pass announces the equilibrium of the
        fitted model `fit`, has the `witness` (such as a pilot run) measure the delays, and moves the model's
        congestion and stretches towards them. It ends at a relative error of `aim`, or after at most
        `passes`.

        With `as_told`, the first pass announces `plans` and the routing `told` unchanged.
        """
        speed, cells = fit.unfitted.network.cpu, fit.congestion.size
        speed = np.nan_to_num(speed, posinf=1.0)

        def attempt(values: Floats) -> Attempt[Learned]:
            nonlocal as_told, fit
            congestion = np.maximum(values[:cells].reshape(fit.congestion.shape) - 1, 0.0)
            fit = replace(self._expecting(fit, values[cells:]), congestion=congestion)
            announced, routing = (tuple(plans), told) if as_told else self._announced(fit, plans)
            as_told, met = False, witness(announced, routing)
            level, crowd = self._level(fit, announced, routing), _congestion_met(met, speed, fit.shape)
            believed = self._believed(fit, announced, routing) * speed[:, None]
            busy = (level > _IDLE * fit.level) | (fit.elasticity == 0)
            caused = ratio(crowd, fit.growth(level) * busy[:, None] + 0 * crowd, np.nan)
            # Beliefs are checked for the programs that a place served. A place that served nothing, though
            # the model gives it load, is checked as idle for every program that it offers.
            served = met.tasks > 0
            served |= (busy & ~served.any(axis=1))[:, None] & np.isfinite(self.offer(plans).price)
            delays = _beyond_chance(believed, 1 + crowd, met.tasks, met.place_errors)[served]
            stretches = _beyond_chance(values[cells:], met.stretch, met.transfers)
            error = float(np.append(delays, stretches).max(initial=0.0))
            caused = np.append(1 + np.where(np.isnan(caused), congestion, caused), met.stretch)
            return Attempt(caused, error, Learned(fit.at(level), announced, routing, met, error))

        start = np.concatenate([1 + fit.congestion.ravel(), np.ravel(fit.cells.stretches), fit.links])
        return fixed_point(attempt, start, aim, passes, secant=True).result

    def starting_at(
        self, plans: Sequence[Plan], routing: Routing | None, witness: Witness, aim: float, passes: int
    ) -> Learned:
        """Finds, at the prices of these plans, the δ and stretches that agree with what `witness` (such as a
        pilot run) measures. The plans' own beliefs are the first guess."""
        as_told = self._emulated and self.model.policy.follows_plan
        return self._settled(self._first_fit(plans, routing), plans, routing, as_told, witness, aim, passes)

    def again(self, learned: Learned, witness: Witness, aim: float, passes: int) -> Learned:
        """Finds again, at the prices of the trial `learned`, the δ and stretches that agree with measurement.
        Another `witness`, such as a longer pilot run, now measures the delays."""
        return self._settled(learned.fit, learned.plans, learned.routing, True, witness, aim, passes)

    def at(self, prices: Floats, near: Learned, witness: Witness, aim: float, passes: int) -> Learned:
        """Finds, at other `prices`, the δ and stretches that agree with what `witness` (such as a pilot run)
        measures. It starts from the model that was fitted in the earlier trial `near`."""
        plans = [replace(plan, price=price) for plan, price in zip(near.plans, prices, strict=True)]
        asked = self.offer(plans).price + self._believed(near.fit, near.plans, near.routing)
        return self._settled(self._with_backlog(near.fit, asked), plans, None, False, witness, aim, passes)

    def probed(self, learned: Learned, witness: Witness) -> Learned:
        """Returns the trial `learned` with measurements of how each place's congestion n (queueing delay per
        second of work) and its lost payments grow with its load x. It makes one more run, in which some tasks
        stay on their devices.

        The slope at the full load is taken from the curve n = a·x/(1 - b·x) through the two points, which is
        exact both for a Poisson stream on one shared core and for tasks that start together.
        """
        fit, less = learned.fit, witness(learned.plans, learned.routing, thinned=True)
        kept = less.asked / (learned.met.asked or 1.0)
        if not 0 < kept < 1:
            return learned
        speed = np.nan_to_num(fit.unfitted.network.cpu, posinf=1.0)
        crowd, thinner = learned.met.congestion(speed), less.congestion(speed)
        slope = 1 + (kept * ratio(crowd, thinner, np.inf) - 1) / (1 - kept)
        elasticity = np.where(
            (crowd > 1e-9) & (fit.elasticity > 0), slope.clip(*_ELASTICITIES), fit.elasticity
        )
        crowding_out = (ratio(less.paid, learned.met.paid, 1.0) - 1) / (1 - kept)
        return replace(learned, fit=replace(fit, elasticity=elasticity), crowding_out=crowding_out.clip(0))
