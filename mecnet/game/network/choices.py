"""Where tasks go under the threshold policy, and the weights that make ties divide as planned."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mecnet.arrays import Floats
from mecnet.game.network.curves import NOWHERE, Measure
from mecnet.game.network.model import Network
from mecnet.game.network.routing import TIE
from mecnet.game.network.wardrop import State
from mecnet.game.numeric import ratio

# The most iterations in fitting the tie-breaking weights.
_FITS = 300


class Choices(NamedTuple):
    """Where devices send their tasks: the shares of the tasks and of the cycles that take each route. Both
    have a row for each of a station's routes, and a column for each class of similar tasks."""

    tasks: Floats
    work: Floats
    saving: Floats
    """For each class of similar tasks, the mean time that offloading saves a task, divided by the mean
    workload. A task that stays local counts as 0."""
    ranked: bool = True
    """Whether the tasks that offload are those with the highest θ."""


class Weights(NamedTuple):
    """The weights of a device's random choice among options of equal cost. `split` has each route's weight,
    by the route's number at its station, station and program. `stay` has the weight of running locally, by
    station and program."""

    split: Floats
    stay: Floats


def _above(network: Network, count: Floats, work: Floats, threshold: Floats) -> Choices:
    saving = network.curves.surplus(network.curve, threshold) + threshold * work.sum(axis=0)
    return Choices(count, work, saving)


def blurred(state: State) -> Choices:
    """Returns the devices' choices exactly as the smoothed equilibrium `state` has them, with tasks split
    among places of nearly equal cost. `Ties` instead gives the choices under the rule that devices really
    follow."""
    return _above(state.law.network, state.flow("tasks"), state.flow("work"), state.threshold)


class Ties:
    """The devices' choices under the threshold policy. A task takes its cheapest option, and draws among tied
    options by the `Weights`. `cost` is the cost of a cycle by route and class of similar tasks."""

    def __init__(self, network: Network, cost: Floats) -> None:
        self._network, self.least = network, cost.min(axis=0)
        self._tied = (cost <= self.least * (1 + TIE)) & (cost < NOWHERE)

    def _willing(self, measure: Measure) -> tuple[Floats, Floats]:
        """For each class of similar tasks, returns the share that gains by offloading and the share that is
        indifferent. `measure` says whether those are shares of tasks or of cycles."""
        curves, curve = self._network.curves, self._network.curve
        keen = curves.share(curve, self.least * (1 + TIE), measure)
        return keen, curves.share(curve, self.least / (1 + TIE), measure) - keen

    def divide(self, weights: Weights) -> tuple[Floats, Floats]:
        """For each class of similar tasks, returns each route's share of the offloaded tasks, and the share
        of the indifferent tasks that offload, when `weights` break the ties."""
        network = self._network
        given = weights.split[:, network.origin, network.program] * self._tied
        stay, places = weights.stay[network.origin, network.program], self._tied.sum(axis=0)
        total = given.sum(axis=0)
        choice = np.where(total > 0, given / np.maximum(total, 1e-300), self._tied / np.maximum(places, 1))
        return choice, ratio(total, total + stay, places / (places + 1))

    def choices(self, weights: Weights) -> Choices:
        choice, going = self.divide(weights)
        (count, tied_count), (work, tied_work) = self._willing("tasks"), self._willing("work")
        flows = choice * (count + going * tied_count), choice * (work + going * tied_work)
        return _above(self._network, *flows, self.least)

    def going(self, weights: Weights) -> Floats:
        """Returns, by station and program, the chance that a task offloads if it is indifferent between
        offloading and running locally. It is 1 if there are no such tasks."""
        network, tied = self._network, self._willing("tasks")[1]
        mass = network.share * tied * (tied > 100 * TIE)
        return ratio(network.by_origin(mass * self.divide(weights)[1]), network.by_origin(mass), 1.0)

    def fit(self, state: State) -> Weights:
        """Returns the tie-breaking weights under which each route carries the same traffic as in the smoothed
        equilibrium `state`. It uses iterative proportional fitting."""
        network = self._network
        mass = network.share * (network.workload if state.law.measure == "work" else 1.0)
        keen, tied = self._willing(state.law.measure)
        wanted = network.by_lane(mass * state.offload * state.choice * self._tied)
        undecided = network.by_origin(mass * tied)
        going = (wanted.sum(axis=0) - network.by_origin(mass * keen)).clip(0, undecided)
        total = wanted.sum(axis=0) + np.zeros(wanted.shape)
        split = ratio(wanted, total, 0.0)
        # Smoothing leaves tiny flows on routes that nobody needs. Those routes get no weight.
        split, stay = split * (split > 1e-9), np.ones(undecided.shape)
        for _ in range(_FITS):
            choice, goes = self.divide(Weights(split, stay))
            gone = network.by_origin(mass * tied * goes)
            carried = network.by_lane(mass * choice * (keen + goes * tied))
            if np.all(np.abs(carried - wanted) <= 1e-7 * total + 1e-12 * total.max()):
                break
            split = split * ratio(wanted, carried, 1.0)
            split = ratio(split, split.sum(axis=0) + np.zeros(split.shape), 0.0)
            slack = 1e-12 * undecided
            odds = ratio(
                (undecided - going + slack) * (gone + slack),
                (going + slack) * np.abs(undecided - gone + slack),
                1.0,
            )
            stay = (stay * odds).clip(1e-12, 1e12)
        return Weights(split, stay)


Chooser = Callable[[Network, Floats, Weights], Choices]
"""A policy's formula: from the routes' costs and the tie-breaking weights, it gives the share of each class
of similar tasks that takes each route."""
