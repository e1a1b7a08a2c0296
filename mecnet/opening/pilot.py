"""The pilot run behind `measured` beliefs: an emulation of the scenario itself, with random numbers of its
own."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields, replace
from itertools import count

import numpy as np

from mecnet.arrays import Floats, Ints
from mecnet.control.world import World, unsupported
from mecnet.game.market import Market, Piloted, Plan
from mecnet.game.network.model import totals
from mecnet.game.network.routing import Routing
from mecnet.game.numeric import ratio
from mecnet.model.equipment import Equipment
from mecnet.model.model import Model
from mecnet.model.records import EDGE, NOWHERE, Records
from mecnet.model.setup import Setup
from mecnet.opening.experience import THINNING, Experience
from mecnet.scenario.destinations import Destinations, destinations_of
from mecnet.scenario.model import Scenario
from mecnet.workload.arrivals import Traffic
from mecnet.workload.tasks import Tasks

# The long pilot run has about `_TASKS` tasks, in at most `_MOST_REPLICATIONS` replications. A replication of
# more than `_LONGEST` tasks is cut short.
_TASKS, _MOST_REPLICATIONS, _LONGEST = 2_000_000, 2000, 1_000_000
# The short pilot run, which the search for prices uses, is `_SHORT` times smaller than the long one. A pilot
# that runs Python code for each task is a further `_SLOW` times smaller.
_SHORT, _SLOW = 20, 8
# For standard errors, a stream's pilot has at least this many replications, and a pilot's rounds are divided
# into this many batches.
_FEWEST_REPLICATIONS, _BATCHES = 4, 16
# A shortened replication of the long pilot keeps at least this many tasks for each device, so that its start
# and end have little effect.
_FEWEST_EACH = 100
# If the mean delay in a shortened replication exceeds this share of its duration, the queues may still be
# growing. The pilot is then repeated with replications of full length.
_UNSETTLED = 0.01
# A stream's long pilot may end after the share `_EARLIEST` of its tasks, once the relative standard errors of
# the revenue and of each station's delay are within the other two values.
_EARLIEST, _REVENUE_ERROR, _DELAY_ERROR = 0.2, 0.004, 0.008
# A pilot learns only from offloaded tasks. If their share is below `_LEAST_SENT`, the short pilot is
# lengthened, by at most the factor `_GROWTH`.
_LEAST_SENT, _GROWTH = 0.15, 10
# A route that carried fewer tasks than this takes its stretch from the routes that share its links.
_FEWEST_TRANSFERS = 10


class _Thinned(Traffic):
    """The scenario's usual tasks, of which a random share `THINNING` stays on the device whatever the
    offer."""

    def _thinned(self, tasks: Tasks) -> Tasks:
        # The low digits of a task's `tie` serve as a further uniform draw, since they have no bearing on
        # where the task goes.
        return replace(tasks, theta=np.where(tasks.tie * 4096 % 1 < THINNING, -1.0, tasks.theta))

    def blocks(self, rounds: range | None = None, *, large: bool = False) -> Iterator[Tasks]:
        return map(self._thinned, super().blocks(rounds, large=large))

    def next_tasks(self, devices: Ints, starts: Ints, count: int, now: Floats | float = 0.0) -> Tasks:
        return self._thinned(super().next_tasks(devices, starts, count, now))


def _engine(scenario: Scenario) -> str:
    return "simpy" if unsupported("fast", scenario, own_policy=False, paced=False) else "fast"


def needs_python(scenario: Scenario) -> bool:
    """Whether every task needs Python code, which makes a pilot slow: the scenario needs the SimPy engine, or
    the compiled one must stop to look up a task's position or link."""
    if _engine(scenario) == "simpy":
        return True
    equipment = Equipment(Setup(scenario, (), ()))
    model = equipment.model
    waits = model.arrivals.closed or model.device_queues or model.channels or model.signalling
    return equipment.handover_matters or bool(
        (model.measured_link and waits) or (model.mobility and model.arrivals.closed)
    )


def _stationary(scenario: Scenario) -> bool:
    """Whether the start of a stream is typical of the rest. It is not with a trace, a measured link,
    installations or movement."""
    model = Model(scenario)
    return not (model.arrivals.traced or model.measured_link or model.installation or scenario.layout.moves)


def _relative_error(batches: Floats, size: Floats) -> Floats:
    """Returns the standard error of the mean over the first axis, as a share of `size`."""
    return ratio(batches.std(axis=0, ddof=1) / len(batches) ** 0.5, size, 0.0)


def _cut_short(scenario: Scenario, longest: float) -> Scenario:
    """Returns the scenario shortened to at most about `longest` tasks. A trace is also cut at
    `arrivals.history`."""
    end = scenario.duration
    if trace := scenario.trace:
        rows = int(min(int(trace.time.searchsorted(scenario.history)), longest))
        if rows == len(trace.time):
            return scenario
        columns = {field.name: getattr(trace, field.name) for field in fields(trace)}
        cut = {name: column[:rows] for name, column in columns.items() if isinstance(column, np.ndarray)}
        scenario = replace(scenario, trace=replace(trace, **cut))  # type: ignore[arg-type]
        end = min(scenario.history, float(trace.time[rows])) or end
    elif longest < (tasks := scenario.expected_tasks()) < math.inf:
        end *= longest / tasks
    share = end / scenario.duration if scenario.duration else 1.0
    return replace(scenario, duration=end, warmup=scenario.warmup * share)


def _route_stretches(routes: Destinations, spent: Floats, alone: Floats, tasks: Floats) -> Floats:
    """Returns each route's measured stretch: the time `spent` on its transfers over their time `alone` on
    idle links.

    A route with too few tasks to measure is estimated from its links. Each link is given the least time per
    bit of any measured route that crosses it, and the route runs at the speed of its slowest link.
    """
    stretch, known = ratio(spent, alone, 1.0).clip(1), (tasks >= _FEWEST_TRANSFERS) & (alone > 0)
    route = np.repeat(np.arange(stretch.size), np.diff(routes.link_first))
    per_bit, slowest = np.full(routes.capacity.size, np.inf), np.zeros(stretch.size)
    np.minimum.at(per_bit, routes.links, np.where(known, stretch / routes.rate, np.inf)[route])
    np.maximum.at(slowest, route, np.nan_to_num(per_bit, posinf=0.0)[routes.links])
    return np.where(known, stretch, ratio(slowest, 1 / routes.rate, 1.0).clip(1))


@dataclass
class _Sums:
    """The running sums of a pilot run. Delays count only for delivered tasks that arose after the warm-up."""

    setup: Setup

    def __post_init__(self) -> None:
        plans, routing = self.setup.plans, self.setup.routing
        self.stations, self.programs = len(plans), plans[0].price.size
        self.routes = routes = destinations_of(self.setup.scenario)
        keys = routes.origin * (self.stations + 1) + routes.server[: routes.first[-1]]
        self._by_key, self._keys = keys.argsort(), np.sort(keys)
        cloud = routing.cloud_delta if routing else plans[0].delta
        self._delta = np.append([plan.delta for plan in plans], cloud)
        links = np.ones(routes.rate.size) * (routing.stretch if routing else 1.0)
        self._stretch = np.append([(plan.stretch, plan.downlink_stretch) for plan in plans], links)
        self.served = np.zeros((3, self._delta.size))
        """Three rows by place and program: the number of tasks served, their total cycles and their total
        edge delay."""
        self.carried = np.zeros((3, self._stretch.size))
        """Three rows by link: the number of transfers, the total time that they took, and their total time on
        an idle link. The links are each cell's uplink and downlink, and then the routes."""
        self.counts = np.zeros((3, self.stations))
        """Three rows by station: the numbers of tasks that arose in its cell, that were sent to it, and that
        it was paid for."""
        self.unpaid = np.zeros((2, self.stations))
        """Two rows by station: the cycles that were sent to it and not paid for, and all the cycles that were
        sent to it."""
        self.revenue, self.asked, self.sent = np.zeros(self.stations * self.programs), 0.0, 0

    def _stages(self, tasks: Records) -> Iterator[tuple[Ints, Floats, Floats]]:
        """Yields three arrays by task for uploads, for downloads and for the backhaul, if those are shared:
        the number of the band or route that the task used, the transfer's real time, and its time alone."""
        model, routes = self.setup.model, self.routes
        if model.shared_uplink or model.channels or model.slots:
            # Devices multiply the stretch by the band time of a lone upload, so that is the time to divide
            # by. The recorded time would not do on a slotted uplink, where a crowded cell packs its blocks
            # more tightly.
            alone = model.slots.link.alone(tasks.input, tasks.snr).band if model.slots else tasks.band_time
            yield 2 * tasks.station, alone + tasks.channel_wait, alone
        if model.shared_downlink:
            yield 2 * tasks.station + 1, tasks.download_time, tasks.download_alone
        if model.forwards and routes.link_first[routes.first[-1]]:
            route = self._by_key[self._keys.searchsorted(tasks.station * (self.stations + 1) + tasks.server)]
            alone = (tasks.input + tasks.output) / routes.rate[route]
            spent = np.where(alone > 0, tasks.transfer_time - 2 * routes.delay[route], 0.0)
            yield 2 * self.stations + route, spent, alone

    def add(self, records: Records, batches: int) -> Floats:
        """Adds some records to the sums. Returns three arrays by batch of rounds and by place: the payments,
        the delay that tasks expected minus the delay that they met, and the part of that difference at the
        CPU."""
        stations, places = self.stations, self.stations + 1
        sent = np.flatnonzero(records.sent)
        server, status = records.server[sent], records.status[sent]
        where, paid = np.where(server == NOWHERE, records.station[sent], server), sent[status == EDGE]
        for total, rows in zip(self.counts, (records.station, where, records.server[paid]), strict=True):
            total += np.bincount(rows, minlength=places)[:stations]
        cycles = records.workload[sent]
        self.asked, self.sent = self.asked + float(cycles.sum()), self.sent + sent.size
        self.unpaid += [
            totals(where, each, places)[:stations] for each in (cycles * (status != EDGE), cycles)
        ]

        payer, payment = records.server[paid], records.price[paid] * records.workload[paid]
        self.revenue += totals(payer * self.programs + records.program[paid], payment, self.revenue.size)
        takings = totals(records.round[paid] % batches * places + payer, payment, batches * places)

        tasks = records.take(records.served & (records.arrival >= self.setup.scenario.warmup))
        cell = tasks.server * self.programs + tasks.program
        for total, values in zip(self.served, (None, tasks.workload, tasks.edge_delay), strict=True):
            total += np.bincount(cell, values, total.size)
        spared = self._delta[cell] * tasks.workload - tasks.edge_delay
        group = tasks.round % batches * places + tasks.server
        at_cpu = totals(group, spared, batches * places)
        for link, spent, alone in self._stages(tasks):
            for total, values in zip(self.carried, (None, spent, alone), strict=True):
                total += np.bincount(link, values, total.size)
            spared += self._stretch[link] * alone - spent
        return np.array([takings, totals(group, spared, batches * places), at_cpu]).reshape(3, batches, -1)

    def precise(self, rows: list[Floats]) -> bool:
        """Whether the revenue and the delays are precise enough to end the pilot. `rows` has the payments and
        the errors in expected delay, from `add`, for each replication so far."""
        takings, spared, _ = np.concatenate(rows, axis=1)[..., :-1]
        delay, root = self.served[2].reshape(-1, self.programs).sum(axis=1)[:-1], len(rows) ** 0.5
        return bool(
            takings.sum(axis=1).std() * root <= _REVENUE_ERROR * takings.sum()
            and np.all(spared.std(axis=0) * root <= _DELAY_ERROR * np.maximum(delay, 0.05 * delay.sum()))
        )


class PilotRun:
    """Emulates the scenario, without its events or its controller, under any plans, always with the same
    tasks.

    Those tasks differ from the ones of the run that then tests the plans. The short pilot and the `long` one
    have different tasks too, so that prices fitted to the first can be judged on the second. `times`
    multiplies a pilot's length.
    """

    def __init__(
        self, scenario: Scenario, markets: tuple[Market, ...], *, long: bool, times: float = 1
    ) -> None:
        self._markets, self._use = markets, "belief" if long else "search"
        self._engine, smaller = _engine(scenario), _SLOW if needs_python(scenario) else 1
        self._tasks = times * _TASKS / smaller / (1 if long else _SHORT)
        self._may_grow = not long
        self._most = times * _MOST_REPLICATIONS // (1 if long else _SHORT)
        model = Model(scenario)
        # Competing stations also need the slope of congestion against load. Measuring that takes the whole
        # pilot, so theirs never ends early.
        self._rounds, self._earliest = (
            model.arrivals.rounds,
            _EARLIEST if long and times == 1 and not model.game.competing else 1,
        )
        opening = replace(scenario.with_key("controller", None), changes=())
        opening = opening.with_key("protocol.log", False)
        self._whole = self._scenario = opening
        self._duration, self._part = scenario.duration, 1.0
        if self._rounds:
            self._choose(opening)
            return
        longest = max(
            _LONGEST / smaller / (1 if long else _FEWEST_REPLICATIONS),
            _FEWEST_EACH * len(scenario.layout.home) / (1 if long else _SHORT),
        )
        self._whole = _cut_short(opening, math.inf if long else longest)
        if not long:
            enough = max(self._tasks / _FEWEST_REPLICATIONS, _FEWEST_EACH * len(scenario.layout.home))
            longest = min(longest, enough)
        self._choose(_cut_short(opening, longest) if _stationary(opening) else self._whole)

    def _choose(self, scenario: Scenario) -> None:
        """Sets the scenario that later pilots emulate, and resets their length. In rounds, the length follows
        from the number of tasks wanted. In a stream it is left open, and the next pilot finds how many
        replications are needed."""
        rounds = _BATCHES * math.ceil(self._tasks / len(scenario.layout.home) / _BATCHES)
        self._scenario, self._units = scenario, rounds if self._rounds else 0
        self._part = scenario.duration / self._duration if self._duration else 1.0

    def _played(self, sums: _Sums, traffic: type[Traffic]) -> Floats:
        """Emulates all of the pilot's rounds or replications. Returns the payments, the expected minus the
        measured delay, and that difference at the CPU alone. Each is by batch and place, scaled to one round
        or one whole replication."""
        equipment, batches, rows = Equipment(sums.setup), _BATCHES if self._rounds else 1, []
        for replication in count():
            world = World(equipment, traffic(self._scenario, replication, self._use), self._engine)
            blocks = world.records(range(self._units) if self._rounds else None)
            nothing = np.zeros((3, batches, sums.stations + 1))
            rows.append(sum((sums.add(each, batches) for each in blocks), nothing))
            world.discard()
            if self._rounds:
                return rows[0] * batches / self._units
            done = max(sums.counts[0].sum() / self._tasks, len(rows) / max(self._most, 1))
            may_end = not self._units and done >= self._earliest and len(rows) % _BATCHES == 0
            enough = done >= 1 or (may_end and sums.precise(rows))
            if len(rows) == self._units or (not self._units and enough and len(rows) >= _FEWEST_REPLICATIONS):
                break
        self._units = len(rows)
        return np.concatenate(rows, axis=1) / self._part

    def __call__(
        self, plans: Sequence[Plan], routing: Routing | None, *, thinned: bool = False
    ) -> Experience:
        forwards = Model(self._scenario).forwards
        sums = _Sums(
            Setup(self._scenario, self._markets, tuple(plans), routing=routing if forwards else None)
        )
        batches = self._played(sums, _Thinned if thinned else Traffic)
        (takings, spared), at_cpu = batches[:2, :, :-1], batches[2]
        units, cells = self._units * self._part, 2 * sums.stations
        tasks, cycles, delay = sums.served.reshape(3, -1, sums.programs)
        transfers, spent, alone = sums.carried
        grows, self._may_grow = self._may_grow and 0 < sums.sent < _LEAST_SENT * sums.counts[0].sum(), False
        if grows:
            self._tasks *= min(_LEAST_SENT * sums.counts[0].sum() / sums.sent, _GROWTH)
            self._choose(self._scenario)
            return self(plans, routing, thinned=thinned)
        length, waited = self._scenario.duration, delay.sum() + spent.sum()
        if length < self._whole.duration and waited > _UNSETTLED * length * tasks.sum():
            self._choose(self._whole)
            return self(plans, routing, thinned=thinned)
        links = _route_stretches(sums.routes, spent[cells:], alone[cells:], transfers[cells:])
        # The revenue includes the warm-up's tasks, but the delays do not. So the expected minus the measured
        # delay is scaled up to all the tasks that paid.
        spared *= ratio(sums.counts[2], tasks[:-1].sum(axis=1), 0.0)
        workloads = ratio(cycles, tasks, np.nan)
        return Experience(
            tasks=tasks,
            cycles=cycles,
            delay=delay,
            transfers=transfers,
            stretch=np.append(ratio(spent[:cells], alone[:cells], 1.0), links),
            asked=sums.asked / max(sums.counts[0].sum(), 1),
            revenue=sums.revenue.reshape(sums.stations, -1) / units,
            worth=takings + spared,
            paid=1 - ratio(sums.unpaid[0], sums.unpaid[1], 0.0),
            revenue_error=float(_relative_error(takings.sum(axis=1), takings.sum(axis=1).mean())),
            delay_error=float(_relative_error(at_cpu.sum(axis=1), delay.sum() / units)),
            place_errors=_relative_error(at_cpu, delay.sum(axis=1) / units)[:, None],
            piloted=tuple(
                Piloted(arisen, sent, paid, workload)
                for (arisen, sent, paid), workload in zip(
                    (sums.counts.T / units).tolist(), workloads, strict=False
                )
            ),
        )
