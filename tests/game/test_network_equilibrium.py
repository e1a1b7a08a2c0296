"""The plans of a network, against closed forms and against the rule that devices follow."""

import math

import numpy as np
import pytest
from scipy.optimize import brentq, minimize_scalar

import mecnet
from mecnet.opening.stations import make_setup
from mecnet.scenario.destinations import destinations_of
from tests.support import write

ALONE = {"game.stations": "alone"}
LONE = ALONE | {"network": None}
CLOUD = {"cloud.cpu": "10 GHz", "cloud.price": 3e-10}
GRID = {"network.grid": 7, "network.spacing": "400 m", "network.reach": 2}


def plan(source, overrides=None):
    return make_setup(mecnet.load(source, overrides))


def sold(setup):
    """The cycles of each server, in a round or a replication."""
    cycles = setup.routing.planned.cycles.sum(axis=1)
    return np.bincount(destinations_of(setup.scenario).server[: cycles.size], cycles)


def pair(folder, *rows, header="name,x,y,devices"):
    return {"network.stations": write(folder, "s.csv", header, *rows), "network.reach": 1}


@pytest.mark.parametrize(
    "cloud", [CLOUD, {"cloud.cpu": "10 GHz", "cloud.price": 1e-10, "cloud.latency": "100 ms"}]
)
def test_a_lone_station_prices_against_the_cloud(cloud):
    setup = plan("competition", LONE | cloud)
    (own,) = setup.plans
    assert (own.delta[0], own.price[0]) == pytest.approx((math.sqrt(4e-10 / 1e10), 2e-10), rel=1e-3)
    assert own.delta[0] + own.price[0] == pytest.approx(4e-10, rel=1e-7)
    assert sold(setup) / 600 == pytest.approx([5e9, 7e9], rel=1e-3)
    assert own.profit == pytest.approx(600, rel=1e-6)
    assert own.gap is None


def test_a_cloud_that_is_too_dear_changes_no_plan():
    (alone,), (beside,) = plan("paper").plans, plan("paper", {"cloud.cpu": 1e9, "cloud.price": 1e-6}).plans
    np.testing.assert_array_equal(beside.price, alone.price)
    assert beside.profit == pytest.approx(alone.profit, rel=1e-6)


def test_a_cloud_of_one_core_is_as_slow_as_its_own_load_makes_it():
    setup = plan("competition", LONE | {"cloud.cpu": "8 GHz", "cloud.cores": 1, "cloud.price": 1e-10})
    (own,), (here, there), delta = setup.plans, sold(setup) / 600, setup.routing.cloud_delta[0]
    assert delta == pytest.approx(1 / (8e9 - there), rel=1e-5)
    assert here + there == pytest.approx(2e10 * (1 - (delta + 1e-10) / 1e-9), rel=1e-5)
    assert own.delta[0] == pytest.approx(math.sqrt((delta + 1e-10) / 1e10), rel=5e-3)


def test_two_stations_alone_and_competing():
    alone, competing = plan("competition", ALONE), plan("competition")
    assert [own.price[0] for own in alone.plans] == pytest.approx([5.1664e-10] * 2, rel=2e-5)
    assert [own.price[0] for own in competing.plans] == pytest.approx([4.5926e-10] * 2, rel=1e-4)
    assert sold(competing) / 600 == pytest.approx([5.9167e9] * 2, rel=1e-4)
    assert competing.routing.equilibrium
    assert competing.routing.gain.max() < 1e-6 * competing.plans[0].profit
    assert alone.routing.gain is None


def test_unequal_stations_reach_the_prices_at_which_each_answers_the_other_best(tmp_path):
    """At a common cost k a station of speed f serves f - 1/(k - π), and together they serve the demand."""
    speeds, prices = np.array([1.5e10, 5e9]), np.full(2, 0.45)

    def loss(price, station):
        asked = np.where(np.arange(2) == station, price, prices) * 1e-9

        def served(k):
            return np.maximum(speeds - 1 / np.maximum(k - asked, 1e-30), 0)

        k = brentq(lambda k: served(k).sum() - 4e10 * (1 - k / 1e-9), 0, 1e-9, xtol=1e-24)
        return -asked[station] * served(k)[station]

    for station in [0, 1] * 8:
        prices[station] = minimize_scalar(
            loss, bounds=(0.2, 0.55), args=(station,), options={"xatol": 1e-7}
        ).x
    rows = ("a,0,0,400,15 GHz", "b,0,0,400,5 GHz")
    setup = plan("competition", pair(tmp_path, *rows, header="name,x,y,devices,cpu"))
    assert [own.price[0] for own in setup.plans] == pytest.approx(prices * 1e-9, rel=1e-3)
    assert [own.profit for own in setup.plans] == pytest.approx(
        [-600 * loss(prices[s], s) for s in (0, 1)], rel=1e-3
    )
    assert setup.routing.equilibrium


def test_stations_that_undercut_each_other_are_not_called_an_equilibrium():
    """With cores to spare, whoever is the cheaper takes every task, so the one who moved first can gain."""
    overrides = {"station.cores": 1000, "game.budget": 1, "programs.job.cost": 1}
    summary = mecnet.solve(mecnet.load("competition", overrides)).summary
    first, second = sorted(summary["stations"], key=lambda station: station["profit"])
    assert summary["equilibrium"] is False
    assert first["gain"] > 0.9 * second["profit"] > 0
    assert not first["converged"]
    assert any("no equilibrium" in warning for warning in summary["warnings"])


def test_a_station_with_no_devices_enters_to_compete(tmp_path):
    """The two are alike but for where the devices are, and that costs nothing."""
    setup = plan("competition", pair(tmp_path, "a,0,0,800", "b,0,0,0"))
    assert [own.price[0] for own in setup.plans] == pytest.approx([4.5926e-10] * 2, rel=1e-4)


def test_tasks_overflow_to_a_neighbour_until_the_two_tie(tmp_path):
    network = pair(tmp_path, "a,0,0,400", "b,1e6,0,0") | {"network.link_rate": "100 Mbit/s"}
    job = {"programs.job.price": 1e-10, "programs.job.input": "3 Mbit", "programs.job.output": "1 Mbit"}
    setup = plan("competition", ALONE | network | job | {"game.pricing": "fixed"})
    transfer = (2 * 1e6 / 2e8 + 4e6 / 1e8) / 1e9

    def served(delta):
        return np.array([1e10 - 1 / delta, 1e10 - 1 / (delta - transfer)])

    delta = brentq(lambda d: served(d).sum() - 2e10 * (1 - (d + 1e-10) / 1e-9), 2e-10, 1e-9, xtol=1e-22)
    assert sold(setup) / 600 == pytest.approx(served(delta), rel=1e-6)
    assert [own.delta[0] for own in setup.plans] == pytest.approx([delta, delta - transfer], rel=1e-6)


@pytest.mark.parametrize(
    "overrides",
    [
        {},
        {"game.belief": "queueing"},
        {"station.cores": 3},
        {"arrivals": {"process": "poisson", "rate": 0.05, "duration": 100}, "station.sharing": "fcfs"},
        {"arrivals": {"process": "poisson", "rate": 0.05, "duration": 100}, "protocol.admission": 3},
        {"arrivals": {"process": "closed", "think_time": 20, "duration": 100}},
    ],
)
def test_stations_too_far_apart_keep_their_own_plans(tmp_path, overrides):
    overrides = overrides | {"devices.queue": False}
    (alone,) = plan("paper", overrides).plans
    far = plan("paper", overrides | pair(tmp_path, "a,0,0,100", "b,1e9,0,100"))
    for own in far.plans:
        assert own.profit == pytest.approx(alone.profit, rel=2e-3)
        assert own.delta[alone.cached] == pytest.approx(alone.delta[alone.cached], rel=2e-3)


def test_no_task_takes_a_dearer_place_than_it_could(tmp_path):
    random = np.random.default_rng(3)
    rows = [f"s{i},{x},{y},{random.integers(40)}" for i, (x, y) in enumerate(random.random((30, 2)) * 1e7)]
    cloud = {"cloud.cpu": "100 MHz", "cloud.price": 5e-8, "cloud.latency": 0.5, "network.reach": 4}
    setup = plan("paper", pair(tmp_path, *rows) | cloud)
    routes, flows, market = destinations_of(setup.scenario), setup.routing.planned, setup.markets[0]
    server, origin = routes.server[: routes.first[-1]], routes.origin
    asked = np.array([*(own.threshold for own in setup.plans), np.full(3, 6e-8)])
    cost = asked[server] + 2 * routes.delay[: server.size, None] / market.workload
    least = np.minimum.reduceat(cost, routes.first[:-1])
    assert np.all((flows.tasks == 0) | (cost <= least[origin] * (1 + 1e-7)))
    willing = flows.generated * (1e-7 - least) / 2e-7
    np.testing.assert_allclose(np.add.reduceat(flows.tasks, routes.first[:-1]), willing, rtol=1e-5)
    sent, devices = flows.tasks.sum(axis=1), setup.scenario.layout.counts
    assert sent[(server != origin) & (server < 30)].sum() > 1 < sent[server == 30].sum()
    for station, own in enumerate(setup.plans):
        if (theirs := (server == station) & (sent > 0)).any():
            tasks = sent[theirs]
            others = tasks.sum() - tasks @ (tasks / devices[origin[theirs]]) / tasks.sum()
            assert own.delta[0] == pytest.approx((1 + others) / 1e8, rel=1e-5)


def test_what_takes_each_station_alone_is_refused():
    with pytest.raises(mecnet.InputError, match=r"game\.policy.*network\.reach"):
        mecnet.load("paper", GRID | {"game.policy": "informed"})
