"""The model written out plainly, and brute force on it. It shares no code with the solver."""

from functools import cached_property
from itertools import product

import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.special import ndtr, ndtri

from mecnet.game.market import Closed, Poisson, Rounds
from mecnet.game.priors import ExponentialPrior, LogNormalPrior, NormalPrior, UniformPrior, from_samples


class Smooth:
    """A named distribution, by its textbook formulas."""

    def __init__(self, prior):
        self.prior, self.edges = prior, np.empty(0)

    def top(self, share):
        """The lowest θ in the top share, and that share's E[L] and E[θ·L] over the mean workload."""
        safe = np.clip(share, 1e-300, 1 - 1e-16)
        match self.prior:
            case UniformPrior(low, high):
                theta = high - share * (high - low)
                return theta, share, share * (high + theta) / 2
            case ExponentialPrior(mean):
                return -mean * np.log(safe), share, share * mean * (1 - np.log(safe))
            case NormalPrior(mean, std):
                score = -ndtri(safe)
                return mean + std * score, share, mean * share + std * np.exp(-(score**2) / 2) / 2.5066282746
            case LogNormalPrior(mean, std):
                sigma, score = np.sqrt(np.log(1 + (std / mean) ** 2)), -ndtri(safe)
                return mean * np.exp(sigma * score - sigma**2 / 2), share, mean * ndtr(sigma - score)

    def share(self, threshold, tie):
        match self.prior:
            case UniformPrior(low, high):
                return np.clip((high - threshold) / (high - low), 0, 1)
            case ExponentialPrior(mean):
                return np.exp(-threshold / mean)
            case NormalPrior(mean, std):
                return ndtr((mean - threshold) / std)
            case LogNormalPrior(mean, std):
                sigma = np.sqrt(np.log(1 + (std / mean) ** 2))
                return ndtr((np.log(mean / threshold) - sigma**2 / 2) / sigma)


class Atoms:
    """Equally likely tasks, each with a θ and perhaps a workload of its own."""

    def __init__(self, theta, workload=None):
        self.theta = np.array(theta, dtype=float)
        self.prior = from_samples(self.theta, workload)
        weight = np.ones(self.theta.size) if workload is None else workload / workload.mean()
        self.values = np.unique(self.theta)[::-1]
        reached = self.theta >= np.append(np.inf, self.values)[:, None]
        self.edges, self.work, self.saving = (
            (reached * column).mean(axis=1) for column in (1, weight, weight * self.theta)
        )

    def top(self, share):
        theta = self.values[np.searchsorted(self.edges[1:], share - 1e-14)]
        return theta, np.interp(share, self.edges, self.work), np.interp(share, self.edges, self.saving)

    def share(self, threshold, tie):
        threshold = np.asarray(threshold)[..., None]
        return (self.theta > threshold).mean(axis=-1) + tie * (self.theta == threshold).mean(axis=-1)


def random_atoms(rng, dependent=False):
    count = rng.integers(1, 6)
    theta = rng.choice(np.arange(-2, 16), count) * 1e-8
    return Atoms(theta, rng.uniform(0.1, 2, count) if dependent else None)


def mean_value_analysis(customers, service, away):
    queue = 0.0
    for present in range(1, customers + 1):
        wait = service * (1 + queue)
        queue = present * wait / (wait + away)
    return queue


class Referee:
    """Offloading probabilities have the programs on their last axis."""

    def __init__(self, market, belief="expected-m", curves=None):
        self.market, self.belief = market, belief
        self.curves = curves or [Smooth(prior) for prior in market.priors]

    @cached_property
    def caches(self):
        caches = np.array(list(product([False, True], repeat=len(self.curves))))
        return caches[caches @ self.market.size <= self.market.storage]

    def tops(self, share):
        parts = [curve.top(share[..., program]) for program, curve in enumerate(self.curves)]
        return [np.stack(column, axis=-1) for column in zip(*parts, strict=True)]

    def state(self, share, work, saving):
        """δ for each program, and the number of tasks."""
        market, process = self.market, self.market.process
        weights, others = market.popularity * market.workload, market.devices - 1
        service = (work @ weights / market.cpu)[..., None]
        match process:
            case Rounds():
                shared = np.minimum.outer(market.workload, market.workload) / market.workload
                company, tasks = others * (share * market.popularity) @ shared, market.devices
            case Poisson(rate, duration):
                load = np.minimum(market.devices * rate * service, 1 - 1e-12)
                company, tasks = load / (1 - load), market.devices * rate * duration
            case Closed(think_time, duration):
                away = think_time + market.popularity @ market.local_time - (saving @ weights)[..., None]
                company = mean_value_analysis(others, service, away) + 0 * service
                tasks = (market.devices * duration / (away + service * (1 + company)))[..., 0]
        if self.belief == "expected-m":
            company = others * (share @ market.popularity)[..., None]
        return (1 + company) / market.cpu, tasks

    def revenue(self, share, tops=None):
        threshold, work, saving = tops or self.tops(share)
        delta, tasks = self.state(share, work, saving)
        return tasks * ((work * (threshold - delta)) @ (self.market.popularity * self.market.workload))

    def check(self, plan):
        """Devices that follow the plan's thresholds cause its delays and pay its profit."""
        market, cached = self.market, plan.cached
        share = np.zeros(cached.size)
        for program in np.flatnonzero(cached):
            share[program] = self.curves[program].share(plan.threshold[program], plan.tie[program])
        _, work, saving = self.tops(share)
        delta, tasks = self.state(share, work, saving)
        np.testing.assert_allclose(plan.offload, share, rtol=1e-7, atol=1e-12)
        np.testing.assert_allclose(plan.delta, delta + 0 * share, rtol=1e-7)
        np.testing.assert_allclose(plan.threshold[cached], (plan.delta + plan.price)[cached], rtol=1e-7)
        revenue = tasks * (market.popularity * market.workload * work * plan.price)[cached].sum()
        assert plan.profit + market.cost @ cached == pytest.approx(revenue, rel=1e-7, abs=1e-12)
        assert np.all(plan.price[cached] >= 0)
        assert market.size @ cached <= market.storage * (1 + 1e-12)

    def differentiated(self):
        """The best profit: every cache is priced roughly, one program at a time, and the best few finely."""
        share = np.zeros(self.caches.shape)
        factors = np.concatenate([[1e-9], np.geomspace(1 / 3, 3, 9) ** np.array([[1], [0.1]])], axis=None)
        for sweep in range(6):
            for program, curve in enumerate(self.curves):
                rows = self.caches[:, program]
                present = share[rows, program, None]
                tries = present * factors if sweep else np.geomspace(1e-4, 1, 19) + 0 * present
                trial = np.repeat(share[rows, None], factors.size, axis=1)
                trial[..., program] = np.minimum(tries + (present < 1e-8) * sweep * 1e-3 * factors, 1)
                tops = [np.repeat(top[:, None], factors.size, axis=1) for top in self.tops(share[rows])]
                for top, column in zip(tops, curve.top(trial[..., program]), strict=True):
                    top[..., program] = column
                share[rows] = trial[np.arange(len(trial)), self.revenue(trial, tops).argmax(axis=1)]
        costs = self.caches @ self.market.cost
        leaders = np.argsort(costs - self.revenue(share))[:6]
        return max(0, *(self._climb(share[row], self.caches[row]) - costs[row] for row in leaders))

    def _climb(self, start, cached):
        scale = self.revenue(start)
        if scale <= 0:
            return 0.0
        unit, nudges = np.maximum(start, 1e-2 * start.max()), 1e-6 * np.eye(start.size)

        def loss(point):
            rows = np.clip(np.vstack([point, point + nudges, point - nudges]), 0, 1 / unit)
            values = -self.revenue(rows * unit) / scale
            return values[0], (values[1 : 1 + start.size] - values[1 + start.size :]) / 2e-6

        bounds = [(0, high) for high in cached / unit]
        options = {"ftol": 1e-12, "gtol": 1e-7}
        return -scale * minimize(loss, start / unit, jac=True, bounds=bounds, options=options).fun

    def on_atoms(self):
        """The best profit when all programs but one use up whole atoms, and that one takes any share."""
        best = 0.0
        for mixing in range(len(self.curves)):
            axes = [curve.edges for curve in self.curves]
            axes[mixing] = np.union1d(axes[mixing], np.linspace(0, 1, 400) ** 2)
            share = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, len(axes))
            share = share[(share > 0) @ self.market.size <= self.market.storage]
            best = max(best, (self.revenue(share) - (share > 0) @ self.market.cost).max())
        return best

    def uniform(self):
        """The best profit at one price, where δ is common: every cache on a fine grid of thresholds."""
        atoms = np.concatenate([getattr(curve, "values", []) for curve in self.curves])
        atoms, ties = (grid.ravel() for grid in np.meshgrid(atoms[atoms > 0], np.linspace(0, 1, 200) ** 2))
        best = self._at_thresholds(atoms[None], ties).max(initial=0)
        grid = np.geomspace(1 / self.market.cpu, 1e-5, 400) * np.ones((len(self.caches), 1))
        for reach in (3e-2, 3e-3, 3e-4, 3e-5, 3e-6, 0):
            profits = self._at_thresholds(grid, 1)
            best = max(best, profits.max())
            grid = np.take_along_axis(grid, profits.argmax(axis=1)[:, None], 1) * np.linspace(
                1 - reach, 1 + reach, 21
            )
        return best

    def _at_thresholds(self, thresholds, ties):
        """The profit, with a row for each cache."""
        share = np.stack([curve.share(thresholds, ties) for curve in self.curves], axis=-1)
        share, work, saving = (column * self.caches[:, None] for column in (share, *self.tops(share)[1:]))
        costs = self.caches @ self.market.cost
        return self.revenue(share, [thresholds[..., None], work, saving]) - costs[:, None]
