"""Finds the mean delays that a sample estimates badly: those that are infinite, and those with a heavy
tail."""

import math
from collections.abc import Sequence
from functools import lru_cache, reduce
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from mecnet.analysis.measure.phases import phase_starts
from mecnet.arrays import Bools, Floats
from mecnet.control.regimes import regimes_at
from mecnet.game.numeric import ratio
from mecnet.model.setup import Setup
from mecnet.scenario import distributions as dist
from mecnet.scenario.endless import endless_downloads, endless_uploads, nears_zero

# A quantity counts as heavy-tailed if its skewness is above this.
_HEAVY_SKEW = 4.0
# Beyond this coefficient of variation the higher moments would overflow.
_WIDEST = 1e10
_GRID = 4096
_MOST_PHASES = 50
_POWERS = np.arange(1, 5)


def variation(distribution: dist.Distribution) -> float:
    """Returns a distribution's coefficient of variation, or 0 if its mean is 0."""
    return math.sqrt(dist.variance(distribution)) / distribution.mean if distribution.mean else 0.0


@lru_cache(maxsize=1024)
def _moments(distribution: dist.Distribution, inverted: bool = False) -> tuple[float, ...]:
    """Returns the first four raw moments of a distribution, or if `inverted` those of the reciprocal of its
    positive values."""
    if isinstance(distribution, dist.LogNormal):
        growth = 1 + min(variation(distribution), _WIDEST) ** 2
        mean = growth / distribution.mean if inverted else distribution.mean
        return tuple(mean**power * growth ** (power * (power - 1) / 2) for power in _POWERS.tolist())
    if isinstance(distribution, dist.Product):
        first, second = _moments(distribution.first, inverted), _moments(distribution.second, inverted)
        return tuple(np.multiply(first, second))
    values, chances = _points(distribution)
    if inverted:
        values, chances = 1 / values[values > 0], chances[values > 0] / (chances[values > 0].sum() or 1)
    return tuple(chances @ values[:, None] ** _POWERS)


def _points(distribution: dist.Distribution) -> tuple[Floats, Floats]:
    if isinstance(distribution, dist.Discrete):
        return dist.atoms(distribution)
    return dist.midpoints(distribution, _GRID), np.full(_GRID, 1 / _GRID)


class Tail(NamedTuple):
    """How heavy the tail of a quantity is, for each program.

    `needed` is the number of tasks below which Student's interval for the mean is too narrow, and 0 unless
    the tail is heavy. `variation` is the coefficient of variation, which bounds the mean's standard error
    from below.
    """

    needed: Floats
    variation: Floats

    def with_heavy(self, other: "Tail") -> "Tail":
        """Combines this tail with `other`, for a delay that depends on both quantities. Each program gets the
        larger number of tasks `needed` for a valid interval. It also gets the larger coefficient of
        `variation`, but only if its tail in `other` is heavy."""
        spread = np.maximum(self.variation, other.variation * (other.needed > 0))
        return Tail(np.maximum(self.needed, other.needed), spread)


def _tail(moments: Floats) -> Tail:
    """Returns how heavy the tail of a quantity is for each program. `moments` has a row of raw moments for
    each program. By Cochran's rule, a mean needs a sample of 25 times the squared skewness."""
    second, third = (ratio(moments[:, power - 1], moments[:, 0] ** power, 1.0) for power in (2, 3))
    spread = np.sqrt(np.maximum(second - 1, 0))
    skewness = ratio(third - 3 * spread**2 - 1, spread**3 * (spread >= 0.1), 0.0)
    return Tail(25 * skewness**2 * (skewness > _HEAVY_SKEW), spread)


def _time(amounts: Sequence[dist.Distribution], speed: dist.Distribution | None = None) -> Floats:
    """Returns the first four raw moments of a service time, amount/speed, with a row for each distribution in
    `amounts`.

    They serve only for skewness and coefficients of variation, so their scale is arbitrary. A `speed` that is
    absent or can be near 0 is treated as constant.
    """
    moments = np.array([_moments(amount) for amount in amounts])
    return moments * _moments(speed, True) if speed and speed.mean and not nears_zero(speed) else moments


def _mixed(shares: Floats, moments: Floats, *, in_turn: bool) -> Tail:
    """Returns how heavy the tail of each program's delay is in a queue that all programs share. `shares` has
    the programs' relative numbers of tasks, and `moments` the first four raw moments of their service times.

    Tasks wait for one another, so one rare program with long tasks makes every program's delay heavy-tailed.
    If tasks are served in order (`in_turn`), the mean wait depends on the squared service times, as in the
    Pollaczek-Khinchine formula, so the variation of those squares is used.
    """
    if not shares.any():
        return Tail(shares, shares)
    shares = shares / shares.sum()
    mixed = shares @ moments
    (needed,), (spread,) = _tail(mixed[None])
    if needed and in_turn:
        spread = math.sqrt(max(mixed[3] / mixed[1] ** 2 - 1, 0.0))
    return Tail(needed * shares, spread * np.sqrt(shares))


def _demands(setup: Setup) -> list[tuple[Floats, Floats]]:
    """Returns the relative numbers of each program's tasks that are offloaded and that stay local: a pair of
    arrays for each phase (the time between two events), and one more for the whole run if there are several
    phases."""
    scenario, model = setup.scenario, setup.model
    planned, demands, stays = model.policy.follows_plan, [], _stays(setup) | model.policy.custom
    starts = phase_starts(scenario)
    for start, end in pairwise([*starts[:: math.ceil(len(starts) / _MOST_PHASES)], scenario.duration or 1.0]):
        regimes = regimes_at(setup, start)
        sent = np.mean([one.plan.offload if planned else one.plan.cached for one in regimes], axis=0)
        weights = regimes[0].market.popularity if start else scenario.catalogue.weights
        tasks = (end - start) * weights / weights.sum()
        demands.append((tasks * np.maximum(sent, model.forwards), tasks * (1 - sent if planned else stays)))
    return [*demands, tuple(np.sum(demands, axis=0))] if len(demands) > 1 else demands


class _Mixtures(NamedTuple):
    """The heavy tails that rare programs with long tasks give to the delays at the stations' CPUs, on the
    uplinks, and in all other queues (`beyond`)."""

    stations: Tail
    uplinks: Tail
    beyond: Tail


def _in_queues(setup: Setup, cycles: Floats, inputs: Floats, outputs: Floats) -> _Mixtures:
    """Returns how heavy the tail of the delay is in each kind of queue that programs share. `cycles`,
    `inputs` and `outputs` have, for each program, the first four raw moments of its times to compute, upload
    and download."""
    model, demands = setup.model, _demands(setup)
    rule, stream, queued = model.cpu.scheduler, not model.arrivals.rounds, model.device_queues

    def mixed(there: object, moments: Floats, *, in_turn: bool = False, kept: bool = False) -> Tail:
        tails = (_mixed(tasks[kept], moments, in_turn=in_turn) for tasks in demands if there)
        return reduce(Tail.with_heavy, tails, Tail(*np.zeros((2, len(moments)))))

    in_line = bool(model.uplink and (queued or model.channels))
    return _Mixtures(
        mixed(not rule.static, cycles, in_turn=stream and rule.ranked and not rule.by_work_left),
        mixed(in_line or model.uplink_sharing, inputs, in_turn=in_line and stream),
        mixed(queued, cycles, in_turn=True, kept=True)
        .with_heavy(mixed(model.forwards, inputs))
        .with_heavy(mixed(model.forwards or model.shared_downlink, outputs)),
    )


def tails_of(setup: Setup) -> dict[str, Tail]:
    """Returns how heavy the tails are of the "workload" and of each kind of delay. Values that a trace gives
    are not sampled, so they count as having no heavy tail."""
    scenario, model, catalogue = setup.scenario, setup.model, setup.scenario.catalogue
    none = Tail(*np.zeros((2, len(catalogue.names))))
    # A policy that looks at transfer times does not offload the slowest transfers, so their tail matters only
    # under a `blind` policy.
    blind = model.policy.blind
    cycles, trace = _time(catalogue.workloads), scenario.trace
    inputs, outputs = (
        _time(sizes, link.rate if link else None)
        if blind
        else np.array([[size.mean] for size in sizes]) ** _POWERS
        for sizes, link in (
            (catalogue.inputs, model.uplink.link if model.uplink else None),
            (catalogue.outputs, model.downlink.link if model.downlink else None),
        )
    )
    work = _tail(cycles)
    if trace and trace.workload is not None:
        work, cycles = work._replace(needed=none.needed), np.ones_like(cycles)
    if trace and (trace.input is not None or trace.upload_time is not None):
        inputs = np.ones_like(inputs)
    queues = _in_queues(setup, cycles, inputs, outputs)
    upload = (_tail(inputs) if model.uplink or model.forwards else none).with_heavy(queues.uplinks)
    download = _tail(outputs) if model.downlink or model.forwards else none
    edge = work.with_heavy(queues.stations)
    whole = edge.with_heavy(upload).with_heavy(download).with_heavy(queues.beyond)
    if model.arrivals.rounds and not scenario.lists_every("cpu"):
        local, stays = _tail(_time(catalogue.workloads, scenario.device_cpu)), _stays(setup)
        whole = whole.with_heavy(local._replace(needed=local.needed * stays))
    return {"workload": work, "edge_delay": edge, "uplink_delay": work.with_heavy(upload), "delay": whole}


def tail_share(distribution: dist.Distribution, limits: Floats) -> float:
    """Returns E[max(X - limit, 0)]/E[X], the share of a distribution's mean above a limit, averaged over
    `limits`."""
    if not distribution.mean:
        return 0.0
    values, chances = _points(distribution)
    within = np.mean([chances @ np.minimum(values, limit) for limit in limits])
    return 1 - float(within) / distribution.mean


class Unbounded(NamedTuple):
    """Which true means are infinite: the time to run a task locally, and each program's upload time and
    end-to-end delay."""

    local_time: bool
    upload: Bools
    delay: Bools


def _stays(setup: Setup) -> Bools:
    """Returns, for each program, whether some of its tasks must run on their device, however slow the device
    is."""
    model, signalling = setup.model, setup.model.signalling
    radio = model.uplink.link if model.uplink else None
    causes = (
        model.policy.keeps_some,
        radio and (radio.link == "nr" or (radio.rate and dist.can_be_zero(radio.rate))),
        model.admission or (signalling and (signalling.loss or signalling.request_loss)),
        not model.arrivals.rounds and (model.control or model.installation),
        any(change.what == "up" or change.replan == "plan" for change in setup.scenario.changes),
    )
    held: Bools = np.all([plan.cached for plan in setup.plans], axis=0)
    return any(causes) | ~held


def unbounded(setup: Setup) -> Unbounded:
    """Finds which of a run's true mean delays are infinite, as they can be if a link's rate or a device's CPU
    speed can be near 0. A user's policy is assumed to avoid very slow uploads."""
    scenario, model, catalogue = setup.scenario, setup.model, setup.scenario.catalogue
    policy, trace = model.policy, scenario.trace
    held = np.array([plan.cached for plan in setup.plans])
    offered = held.any(axis=0) | bool(model.cloud or setup.controlled or scenario.changes)
    sent = offered & policy.blind
    slow_cpu = nears_zero(scenario.device_cpu) and not scenario.lists_every("cpu")
    # Without a radio model, θ is drawn from a prior and the upload time follows from θ and the local time. A
    # device with a slow CPU then also uploads slowly, and is no more likely to offload.
    by_prior = slow_cpu and model.uplink is None and not (trace and trace.upload_time is not None)
    sized = np.array([size.mean > 0 for size in catalogue.inputs]) | bool(trace and trace.input is not None)
    upload = (sent & sized & bool(endless_uploads(scenario))) | (offered & (by_prior and policy.offloads))
    download = (
        sent & np.array([size.mean > 0 for size in catalogue.outputs]) & bool(endless_downloads(scenario))
    )
    local = slow_cpu & (by_prior | _stays(setup)) & (catalogue.workload > 0)
    upload &= ~catalogue.drop
    return Unbounded(slow_cpu, upload, (upload | download | local) & ~catalogue.drop)
