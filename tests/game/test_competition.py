"""Competing stations, against closed forms and against searches that plan each deviation in full."""

import itertools
import math

import numpy as np
import pytest
from scipy.optimize import brentq, minimize_scalar
from scipy.special import factorial

import mecnet
from mecnet.game.network.competition import CompetitionEnd
from mecnet.game.network.deviations import PresentOffers
from mecnet.game.network.responses import QUICK, THOROUGH, ResponseSearch
from mecnet.game.network.solve import judged
from mecnet.opening.stations import make_setup, plan_under
from mecnet.planning.network import rules_of
from mecnet.progress import watching
from tests.support import LONG, write

GAP = 1e-3


def plan(overrides=None):
    return make_setup(mecnet.load("competition", overrides))


def stations(folder, *rows):
    file = write(folder, "s.csv", "name,x,y,devices,cpu", *rows)
    return {"network.stations": file, "network.reach": len(rows) - 1}


def gains_by(setup, station, offers):
    """What a station would add to its profit by each of these offers, in which nan leaves a program out."""

    def profit(offer):
        prices = [offer if other == station else own.price for other, own in enumerate(setup.plans)]
        return (
            plan_under(setup.scenario, setup.markets, setup.model.game.belief, prices).plans[station].profit
        )

    return np.array([profit(offer) for offer in offers]) - profit(setup.plans[station].price)


@pytest.mark.slow
def test_a_price_war_ends_at_the_closed_form():
    """Each station serves x = f - 1/δ, and asks x·(δ² + 1/(1/δ² + D)), where D is the slope of demand. That
    is 80 times less than the price that they start from."""

    def price(served):
        return served * ((delta := 1 / (1e11 - served)) ** 2 + 1 / (delta**-2 + 4e19))

    served = brentq(lambda x: 4e10 - 4e19 * (price(x) + 1 / (1e11 - x)) - 2 * x, 0, 2e10)
    setup = plan({"station.cpu": "100 GHz"})
    assert [own.price[0] for own in setup.plans] == pytest.approx([price(served)] * 2, rel=2e-3)
    assert setup.routing.equilibrium


@pytest.mark.slow
def test_stations_that_refuse_tasks_answer_each_other_best():
    """Uploads and the CPU share the places, and their numbers have a product form. Costs are in ns a cycle.
    A task's upload takes 1 - θ seconds, and a station is paid only for the tasks that it admits."""
    places = 8
    setup = plan({"protocol.admission": places})
    asked, (uploading, running) = setup.plans[1].price[0] * 1e9, np.indices((places + 1,) * 2)

    def delta_and_admitted(load, cost):
        weights = (5 * load * (1 - cost)) ** uploading / factorial(uploading) * load**running
        fitting, admitting = uploading + running <= places, uploading + running < places
        admitted = weights[admitting].sum() / weights[fitting].sum()
        return np.average(running[fitting], weights=weights[fitting]) / (10 * load * admitted), admitted

    def price_and_profit(load):
        cost = brentq(lambda k: asked + delta_and_admitted(4 * (1 - k) - load, k)[0] - k, 0, 0.99 - load / 4)
        delta, admitted = delta_and_admitted(load, cost)
        return cost - delta, 600 * (cost - delta) * 10 * load * admitted

    best = minimize_scalar(lambda load: -price_and_profit(load)[1], bounds=(0.3, 1.3)).x
    own = setup.plans[0]
    assert (own.price[0] * 1e9, own.profit) == pytest.approx(price_and_profit(best), rel=2e-3)
    assert setup.routing.equilibrium


@pytest.mark.skipif(not LONG, reason="runs with MECNET_LONG=1")
def test_stations_foresee_the_places_that_uploads_hold():
    link = {"devices.theta": None, "radio.rate": {"dist": "uniform", "low": 1e6, "high": 4e6}}
    setup = plan(link | {"protocol.admission": 6, "programs.job.input": "1.5 Mbit"})
    own = setup.plans[0]
    assert setup.routing.equilibrium
    assert gains_by(setup, 0, np.outer([0.6, 0.8, 0.95, 1.05, 1.2], own.price)).max() < GAP * own.profit


def test_stations_foresee_that_long_tasks_hold_up_a_line_more_than_short_ones(tmp_path):
    programs = [{"name": "short", "workload": 3e8}, {"name": "long", "workload": 3e9}]
    far = stations(tmp_path, "a,0,0,400,10 GHz", "b,1e9,0,400,10 GHz")
    keys = far | {"programs": programs, "station.sharing": "fcfs"}
    alone, competing = plan(keys | {"game.stations": "alone"}), plan(keys)
    assert competing.routing.equilibrium
    assert competing.plans[0].profit == pytest.approx(alone.plans[0].profit, rel=GAP)


def few_devices(folder):
    """The two places tie for every task, and among so few devices it matters how those divide."""
    return stations(folder, "a,0,0,4,2 GHz", "b,0,0,5,4.8 GHz") | {
        "station.speedup": [0.5, 1, 2],
        "devices.theta": {"dist": "uniform", "low": 3e-9, "high": 5.2e-9},
        "arrivals": None,
    }


@pytest.mark.slow
def test_a_gain_is_the_one_that_plans_at_other_prices_give(tmp_path):
    setup = plan(few_devices(tmp_path) | {"game.budget": 1})
    own = setup.plans[0]
    gains = gains_by(setup, 0, np.outer(np.linspace(0.8, 0.95, 7), own.price))
    assert setup.routing.gain[0] == pytest.approx(gains.max(), rel=0.03)


def test_a_gain_from_a_deep_price_cut_is_found(tmp_path):
    """Small changes of price come to rest where the dearer station gains 29% by asking 20% less."""
    setup = plan(few_devices(tmp_path) | {"game.budget": 7})
    for station, own in enumerate(setup.plans):
        gains = gains_by(setup, station, np.outer([0.7, 0.8], own.price))
        assert gains.max() <= setup.routing.gain[station] + GAP * own.profit


def test_a_gain_that_the_search_misses_is_no_equilibrium(tmp_path, monkeypatch):
    """Without its scan, the search comes to rest in seven turns, at prices that are best for neither."""
    monkeypatch.setattr(ResponseSearch, "_highest_peak", lambda self, deviation, best, stages: best)
    setup = plan(few_devices(tmp_path) | {"game.budget": 7})
    own = setup.plans[1]
    (gain,) = gains_by(setup, 1, [1.05 * own.price])
    assert setup.routing.gain[1] >= gain > GAP * own.profit
    assert setup.routing.equilibrium is False


@pytest.mark.skipif(not LONG, reason="runs with MECNET_LONG=1")
def test_stations_foresee_a_scheduler_whose_delay_grows_more_slowly(tmp_path):
    """The search scales the delay of processor sharing, which rises faster with the load than srpt's."""
    keys = {"station.sharing": "srpt", "programs.job.workload": {"dist": "exponential", "mean": 1e9}}
    setup = plan(stations(tmp_path, "a,0,0,300,10 GHz", "b,1000,0,150,6 GHz") | keys)
    own = setup.plans[1]
    assert setup.routing.equilibrium
    assert gains_by(setup, 1, np.outer([0.95, 1.05], own.price)).max() < GAP * own.profit


def test_a_network_too_large_to_check_claims_no_equilibrium():
    keys = {"network": None, "network.grid": 25, "network.spacing": 500, "network.reach": 1, "game.budget": 1}
    summary = mecnet.solve(mecnet.load("competition", keys)).summary
    assert summary["equilibrium"] is None
    assert {(own["gain"], own["converged"]) for own in summary["stations"]} == {(None, False)}
    assert any("may be no equilibrium" in warning for warning in summary["warnings"])


KINDS = {
    "several programs": {},
    "one price": {"game.pricing": "uniform"},
    "a cloud": {"cloud": {"cpu": 1e10, "price": 4e-10, "latency": 0.04}},
    "admission": {"protocol.admission": 8, "network.link_rate": None},
}


@pytest.mark.parametrize("seed", range(5 if LONG else 1))
@pytest.mark.parametrize("kind", KINDS if LONG else ["several programs"])
def test_no_offer_on_a_grid_gains_more_than_the_plan_says(tmp_path, kind, seed):
    """After one turn each, the station that moved first has much to gain."""
    random = np.random.default_rng(seed)
    rows = [f"s{i},0,0,{random.integers(100, 400)},{random.uniform(4e9, 12e9)}" for i in range(2)]
    programs = [
        {"name": name, "size": 1, "cost": random.uniform(0, 50), "workload": workload, "input": 4e5}
        for name, workload in zip("abc", random.uniform(5e8, 2e9, 3), strict=True)
    ]
    keys = {"programs": programs, "station.storage": 2, "network.link_rate": 1e7, "game.budget": 1}
    setup = plan(stations(tmp_path, *rows) | keys | KINDS[kind])
    station = setup.routing.gain.argmax()
    own, gain = setup.plans[station], setup.routing.gain[station]
    sizes = (1, 2) if LONG else (2,)
    caches = [cache for cache in itertools.product([np.nan, 1], repeat=3) if np.nansum(cache) in sizes]
    prices = np.nanmean(own.price) * np.geomspace(0.75, 1.3, 15 if LONG else 3)
    found = gains_by(setup, station, [price * np.array(cache) for cache in caches for price in prices])
    assert found.max() <= gain + GAP * own.profit


@pytest.mark.parametrize("highest", range(5))
def test_a_best_response_is_the_highest_of_close_peaks(highest):
    """The rival offers nothing and δ is negligible, so the profit peaks at each value of θ, in proportion to
    θ times the share of the tasks that reach it. That product is 0.5% larger at one of them."""
    theta = 1e-9 * 1.02 ** np.arange(5)
    reaching = (1 + 0.005 * (np.arange(5) == highest)) / theta
    weights = -np.diff(reaching / reaching[0], append=0)
    choice = {"dist": "choice", "values": theta.tolist(), "weights": weights.tolist()}
    setup = plan({"devices.theta": choice, "station.cpu": 1e14, "game.stations": "alone"})
    offers = PresentOffers(setup.routing.game, np.array([[5e-10], [np.inf], [np.inf]]), 1.0)
    _, best = ResponseSearch(offers, rules_of(setup.scenario)).answer(0, QUICK, 0)
    assert best.price[0] == pytest.approx(theta[highest], rel=1e-3, abs=0)


@pytest.mark.parametrize("step", [1.02, 1.07])
@pytest.mark.parametrize("highest", [0, 2, 4])
def test_a_best_response_is_at_the_highest_peak_for_every_program(step, highest):
    """With no rival and a negligible δ, each program's revenue peaks at each value of θ, whatever the other
    programs cost. One of those peaks is 0.5% higher than the rest."""
    theta = 1e-9 * step ** np.arange(5)
    reaching = (1 + 0.005 * (np.arange(5) == highest)) / theta
    weights = -np.diff(reaching / reaching[0], append=0)
    choice = {"dist": "choice", "values": theta.tolist(), "weights": weights.tolist()}
    programs = [{"name": name, "workload": 1e9} for name in "abcdef"]
    setup = plan(
        {"devices.theta": choice, "station.cpu": 1e14, "game.stations": "alone", "programs": programs}
    )
    offers = PresentOffers(setup.routing.game, np.outer([5e-10, np.inf, np.inf], np.ones(6)), 1.0)
    _, best = ResponseSearch(offers, rules_of(setup.scenario)).answer(0, THOROUGH, 0)
    assert best.price == pytest.approx([theta[highest]] * 6, rel=1e-3, abs=0)


def test_a_gain_that_is_unknown_is_no_equilibrium():
    setup = plan()
    standing = CompetitionEnd(np.zeros((3, 1)), np.array([0.0, math.nan]), 3)
    plans, routing = judged(setup.plans, setup.routing, standing, GAP, ["a", "b"])
    assert ([own.converged for own in plans], routing.equilibrium) == ([True, False], None)
    assert "could not tell what 'b' would gain" in routing.warnings[0]


def test_progress_counts_the_sweeps_and_the_stations_within_each(monkeypatch):
    seen, answer = [], ResponseSearch.answer

    def watched(*arguments):
        seen.append([(stage.done, stage.total) for stage in stages[-2:]])
        return answer(*arguments)

    monkeypatch.setattr(ResponseSearch, "answer", watched)
    with watching() as stages:
        plan()
    assert seen[:4] == [[(sweep, None), (station, 2)] for sweep in (0, 1) for station in (0, 1)]
