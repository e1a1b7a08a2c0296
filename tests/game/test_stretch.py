"""Plans for a shared band, against a hand calculation of its two queues."""

from itertools import combinations

import numpy as np
import pytest
from scipy.optimize import fsolve, minimize_scalar

import mecnet
from mecnet import progress
from mecnet.game.devices.response import Responder, Surroundings
from mecnet.game.devices.surroundings import Feedback
from mecnet.game.solve import solve
from mecnet.opening.stations import make_setup
from mecnet.planning.markets import build_markets

POPULARITY, CYCLES = np.array([0.4, 0.3, 0.2, 0.1]), np.array([1e9, 0.6e9, 2e9, 1.5e9])
UPLOAD = np.array([0.2, 0.05, 0.6, 0.1])
CELL = {
    "station": {"cpu": 2e10, "storage": 3},
    "programs": [
        {"name": f"p{j}", "popularity": q, "workload": cycles, "input": 1e7 * seconds, "size": 1, "cost": 1}
        for j, (q, cycles, seconds) in enumerate(np.column_stack([POPULARITY, CYCLES, UPLOAD]).tolist())
    ],
    "devices": {"count": 80, "queue": False, "cpu": {"dist": "uniform", "low": 5e8, "high": 2e9}},
    "radio": {"rate": 1e7, "sharing": "time"},
    "arrivals": {"process": "poisson", "rate": 0.1, "duration": 100},
}


def by_hand(price, cached):
    """The profit and stretch. Band and CPU are processor-sharing queues, each slowed by 1/(1 - ρ)."""

    def sent(slowdowns):
        stretch, slowdown = slowdowns
        fastest = 1 / (price + slowdown / 2e10 + stretch * UPLOAD / CYCLES)
        return 8 * POPULARITY * cached * ((fastest - 5e8) / 1.5e9).clip(0, 1)

    def excess(slowdowns):
        return 1 - 1 / slowdowns - np.array([UPLOAD, CYCLES / 2e10]) @ sent(slowdowns)

    slowdowns = fsolve(excess, np.ones(2))
    return 100 * price * sent(slowdowns) @ CYCLES - cached.sum(), slowdowns[0]


def test_a_uniform_price_on_a_shared_band_is_the_best_of_every_cache_and_price():
    options = []
    for programs in combinations(range(4), 3):
        cached = np.isin(np.arange(4), programs)
        found = minimize_scalar(lambda x, c=cached: -by_hand(1e-9 * x, c)[0], bounds=(0.2, 1.5))
        options.append((-found.fun, 1e-9 * found.x, cached))
    profit, price, cached = max(options, key=lambda option: option[0])

    (plan,) = make_setup(mecnet.load(CELL, {"game.pricing": "uniform"})).plans
    assert plan.converged and (plan.cached == cached).all()
    assert plan.profit == pytest.approx(profit, rel=1e-3)
    assert plan.price[cached] == pytest.approx(price, rel=0.02)
    assert (plan.profit, plan.stretch) == pytest.approx(by_hand(plan.price[cached][0], cached), rel=1e-3)


@pytest.mark.parametrize("seed", range(3))
def test_the_stretch_among_devices_with_queues_does_not_depend_on_the_prices_tried_before(seed):
    """Thresholds jump between a nearly full band and an idle one. The sampled load jumps with the stretch,
    so the test asks that it passes 1 - 1/u within 3% of the stretch u that was found."""
    (market,) = build_markets(mecnet.load(CELL, {"devices.queue": True, "arrivals.rate": 0.4}))
    responder, ties = Responder(market, 4096), np.ones(4)
    experienced = Feedback(responder, None)
    for threshold in 10 ** np.random.default_rng(seed).uniform(-10.5, -8, (25, 1)) * ties:
        found = experienced(threshold, ties).surroundings.stretch
        for stretch in (0.97 * found, 1.03 * found):
            offload = responder(threshold, ties, Surroundings(stretch, 1.0, stretch)).offload
            assert (79 * 0.4 * (POPULARITY * offload) @ UPLOAD > 1 - 1 / stretch) == (stretch < found)


@pytest.mark.parametrize(
    ("overrides", "names"),
    [
        ({"game.belief": "expected-m"}, {"Bounding the profit"}),
        ({}, {"Pricing for the shared band", "Trying caches"}),
        ({"devices.queue": True}, {"Trying prices on devices with queues"}),
        ({"cloud": {"cpu": 1e10, "price": 5e-10}}, {"Settling the cells", "Routing the tasks"}),
    ],
)
def test_the_searches_within_one_station_show_that_they_move(monkeypatch, overrides, names):
    moved, reach = set(), progress.OpenStage.reach

    def noting(stage, done, total=None):
        moved.update([stage.name] if done else [])
        reach(stage, done, total)

    monkeypatch.setattr(progress.OpenStage, "reach", noting)
    make_setup(mecnet.load(CELL, overrides))
    assert moved >= names


@pytest.mark.slow
def test_a_uniform_price_does_not_end_just_above_a_sudden_drop_in_sales():
    """Under first come, first served, this sampled prior's sales drop by a step just above the best price.
    The step moves with the stretch."""
    names, cycles = "abc", (1.2413e9, 0.8419e9, 1.0957e9)
    inputs = (
        {"dist": "choice", "values": [406350, 1625400]},
        1174000,
        {"dist": "exponential", "mean": 1198700},
    )
    programs = [
        {"name": name, "popularity": popularity, "workload": workload, "input": bits}
        for name, popularity, workload, bits in zip(
            names, (1.1798, 1.2242, 1.1154), cycles, inputs, strict=True
        )
    ]
    radio = {
        "power": 0.2102,
        "bandwidth": 1e7,
        "noise": "-174 dBm/Hz",
        "sharing": "frequency",
        "fading": "none",
    }
    radio |= {"path_loss": "log-distance", "exponent": 3.2709, "reference_loss": 33.204, "radius": 400}
    radio |= {"link": "nr", "subcarrier": 15e3, "gap": 1.9366, "uplink_share": 0.261825, "access_delay": 0}
    cell = {
        "station": {"cpu": 4.358e9, "sharing": "fcfs"},
        "programs": programs,
        "devices": {"count": 2, "cpu": 4.7795e8, "queue": False, "kappa": 1.116e-27, "energy_weight": 0.4461},
        "radio": radio,
        "arrivals": {"process": "periodic", "duration": 80, "period": 0.54545, "phase": "random"},
        "protocol": {"admission": 6},
    }
    (market,) = build_markets(mecnet.load(cell))
    plan = solve(market, pricing="uniform", belief="queueing")
    assert plan.converged and plan.gap is None
    for factor in (0.99, 0.998, 1.002):
        rival = solve(market, pricing="fixed", belief="queueing", prices=factor * plan.price)
        assert rival.profit <= plan.profit
