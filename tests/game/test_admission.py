"""A limit on admission, where tasks hold their places while they upload."""

import numpy as np
import pytest

import mecnet
from mecnet.game.beliefs import Game
from mecnet.game.market import Closed, Periodic, Poisson
from mecnet.game.pricing.one_price import _Trials
from mecnet.game.priors import UniformPrior
from mecnet.game.theory.chains import other_uploads, poisson
from mecnet.speedup import Speedup
from tests.game.markets import fig_7, market
from tests.support import assert_matches, assert_plan_holds, summary_of, write

STATION = {
    "station": {"cpu": 2e9},
    "programs": [{"name": "job", "workload": 1e9}],
    "devices": {
        "count": 20,
        "cpu": 2e8,
        "theta": {"dist": "uniform", "low": 0, "high": 5e-9},
        "queue": False,
    },
    "arrivals": {"process": "poisson", "rate": 0.2, "duration": 5000},
    "protocol": {"admission": 4},
    "run": {"record": False},
}


@pytest.mark.parametrize(
    ("cores", "load", "places", "uploading"), [(1, 0.8, 1, 2), (2, 3, 5, 1.5), (4, 1, 3, 9)]
)
def test_the_chain_is_the_steady_state_of_uploads_and_the_cpu_together(cores, load, places, uploading):
    """One task arises a second, so `load` and `uploading` are also the mean times of the two stages."""
    states = [(u, n) for u in range(places + 1) for n in range(places + 1 - u)]
    rates = np.zeros((len(states), len(states)))
    for row, (u, n) in enumerate(states):
        for to, rate in (
            ((u + 1, n), 1),
            ((u - 1, n + 1), u / uploading),
            ((u, n - 1), min(n, cores) / load),
        ):
            if to in states:
                rates[row, states.index(to)] = rate
    balance = np.vstack([(rates - np.diag(rates.sum(axis=1))).T[1:], np.ones(len(states))])
    chance, (u, n) = np.linalg.solve(balance, np.eye(len(states))[-1]), np.array(states).T
    refused = chance[u + n == places].sum()
    congestion = chance @ n / (1 - refused) / load - 1
    assert poisson(Speedup.of_cores(cores), load, places, uploading)[:2] == pytest.approx(
        (congestion, refused), abs=1e-12
    )


@pytest.mark.parametrize(("places", "others"), [(1, 0), (2, 0.5 / 4.5), (3, 2.5 / 10.75)])
def test_an_upload_meets_the_others_of_a_station_with_one_place_fewer(places, others):
    """With 0, 1 and 2 tasks the CPU has the weights 1, 3 and 4.5, and the band 1, 0.5 and 0.25."""
    assert other_uploads(Speedup.of_cores(2), 3.0, places, 0.5) == pytest.approx(others)


@pytest.mark.parametrize("process", [Poisson(0.05, 100), Periodic(0.002, 100, 500), Closed(20, 100)])
@pytest.mark.parametrize(
    "station",
    [{"sharing": "fcfs"}, {"speedup": Speedup.of_list([1, 1.8, 1.9, 0.5])}],
    ids=["fcfs", "falling"],
)
def test_no_uniform_price_earns_more_than_the_bound_that_would_skip_it(process, station):
    game = Game(fig_7(process=process, admission=3, **station), "queueing")
    trials, prices = _Trials(game, game.idle(np.ones(3, bool))), np.linspace(5e-9, 8.5e-8, 9).tolist()
    bounds = np.array([trials.ceiling(price, price) for price in prices])
    profits = np.array([trials.profit(price) for price in prices])
    assert np.all(profits <= bounds)
    assert bounds.min() < profits.max()


@pytest.mark.parametrize("admission", [None, 5])
def test_the_bound_allows_for_a_cpu_that_sells_more_at_a_higher_price(admission):
    """A higher price keeps tasks away, so a CPU that slows down when crowded does more work."""
    thrashing = Speedup.of_list([1, 1.8, 1.9, 0.5])
    settings = {"process": Closed(0.5, 100), "admission": admission, "speedup": thrashing}
    game = Game(market([1], [100], devices=8, prior=UniformPrior(5e-8, 1e-7), **settings), "queueing")
    trials, prices = _Trials(game, game.idle(np.ones(1, bool))), np.linspace(5e-9, 8.5e-8, 9).tolist()
    for price in prices:
        assert trials.ceiling(price, price) >= trials.profit(price)


def test_very_many_places_need_no_chain():
    assert poisson(Speedup(), 0.5, 10**12, 3.0)[:2] == pytest.approx((1, 0))
    assert poisson(Speedup(), 2, 10_001, 3.0) == pytest.approx(poisson(Speedup(), 2, 10_000, 3.0), rel=2e-4)


def test_the_refusals_the_delay_and_the_plan_are_met():
    summary = summary_of(STATION)
    (job,) = summary["programs"]
    assert summary["predicted_refused"] > 0.05
    assert_matches(summary["refused"], summary["predicted_refused"], summary)
    assert_matches(job["edge_delay"], job["predicted"]["believed"], summary)
    assert_plan_holds(summary)


def test_no_other_price_earns_more():
    best = mecnet.solve(mecnet.load(STATION)).profit
    fixed = [{"game.pricing": "fixed", "programs.job.price": p} for p in np.linspace(2e-9, 4e-9, 21).tolist()]
    most = max(mecnet.solve(mecnet.load(STATION, own)).profit for own in fixed)
    assert most <= best <= 1.002 * most


def test_the_share_refused_is_pooled_over_the_tasks_that_were_sent(tmp_path):
    """One place is an Erlang loss system: loads of 1 and 4 lose a half and four fifths."""
    stations = write(tmp_path, "s.csv", "name,x,y,cpu", "fast,0,0,4e9", "slow,900,0,1e9")
    overrides = {"network.stations": stations, "protocol.admission": 1, "devices.theta": 5e-9}
    overrides |= {"game.pricing": "none", "game.policy": "always", "arrivals.duration": 500}
    summary = summary_of(STATION, overrides)
    assert summary["predicted_refused"] == pytest.approx((1 / 2 + 4 / 5) / 2)
    assert_matches(summary["refused"], 0.65, summary)
