"""Controllers in a network announce its equilibrium, and plan against the other places' offers."""

import numpy as np
import pytest

import mecnet
from tests.support import few, run, write

UNIFORM = {"dist": "uniform", "low": 0, "high": 1e-9}
PAIR = {
    "station": {"cpu": 1e10},
    "programs": [{"name": "job", "workload": 1e9}],
    "devices": {"count": 400, "cpu": 1e9, "theta": UNIFORM, "queue": False},
    "network": {"grid": 2, "spacing": 1, "reach": 1},
    "arrivals": {"process": "poisson", "rate": 0.05, "duration": 100},
    "run": {"replications": 1},
}
COMPETING = {"game.stations": "competing"}
QUEUES = {"devices.queue": True}
CLOUD = {"network": None, "cloud": {"cpu": 5e9, "cores": 2, "price": 2e-10}}
BAND = {
    "devices.theta": None,
    "devices.cpu": {"dist": "uniform", "low": 5e8, "high": 3e9},
    "programs.job.input": 1e6,
    "radio": {"rate": 2e7, "sharing": "time"},
}
COLD = {"controller": {"kind": "lru", "on_miss": True, "period": 10}}


class Same:
    period = 10.0

    def review(self, station):
        return {name: seen.price for name, seen in station.programs.items() if seen.price is not None}


class Charges:
    """From the first review on, each station asks its price of this table."""

    period = 10.0

    def __init__(self, prices):
        self.prices = prices

    def review(self, station):
        return {"job": self.prices[station.name]}


def unequal(folder, cpu=1e10):
    rows = ("name,x,y,devices,cpu", f"busy,0,0,400,{cpu} Hz", "quiet,1,0,40,10 GHz")
    return {
        "network.grid": None,
        "network.spacing": None,
        "network.stations": write(folder, "two.csv", *rows),
    }


def later(result, start):
    return result.tasks.query(f"arrival > {start}").reset_index(drop=True)


def places(tasks):
    return tasks.server.astype(object).fillna("device")


def assert_same_choices(tasks, expected):
    """All but the few tasks that a difference within the solvers' tolerances can move."""
    assert (expected.status != "local").mean() > 0.1
    assert (places(tasks) != places(expected)).mean() < 0.02


@pytest.mark.usefixtures("coarse")
@pytest.mark.parametrize("overrides", [COMPETING, QUEUES, CLOUD, BAND])
def test_a_controller_that_repeats_its_prices_changes_nothing(overrides):
    assert run(PAIR, overrides, controller=Same()).tasks.equals(run(PAIR, overrides).tasks)


@pytest.mark.usefixtures("coarse")
@pytest.mark.parametrize(("kind", "overrides"), [("adaptive", QUEUES), ("lfu", {}), ("adaptive", COMPETING)])
def test_a_change_of_a_ten_thousandth_moves_no_controller(tmp_path, overrides, kind):
    event = {"events": [{"at": 10, "set": {"station.cpu": 1.0001e10}}], "controller.period": 10}
    changed = unequal(tmp_path) | overrides | event
    controlled, alone = (run(PAIR, changed | {"controller.kind": name}).tasks for name in (kind, "none"))
    assert controlled.equals(alone)


@pytest.mark.parametrize("engine", ["simpy", "fast"])
def test_one_stations_new_price_moves_both_delays_to_wardrops_equilibrium(engine):
    """With loads of x and y Gcycles a second, 0.5 + 1/(10 - x) = 0.6 + 1/(10 - y) = 1 - (x + y)/40."""
    from scipy.optimize import brentq

    def loads(cost):
        return 10 - 1 / (cost - np.array([0.5, 0.6]))

    expected = loads(brentq(lambda cost: loads(cost).sum() - 40 * (1 - cost), 0.7, 1))
    controller = Charges({"cell-0": 5e-10, "cell-1": 6e-10})
    served = later(run(PAIR, {"arrivals.duration": 410}, engine, controller=controller), 10).server
    counts = np.array([(served == name).sum() for name in ("cell-0", "cell-1")])
    assert (np.abs(counts - 400 * expected) < 4 * np.sqrt(400 * expected)).all()


@pytest.mark.parametrize("overrides", few([CLOUD, CLOUD | BAND, BAND, QUEUES], 0, 2, 3))
def test_a_new_price_gives_the_run_that_opens_with_it(overrides):
    controller = Charges(dict.fromkeys(("bs", "cell-0", "cell-1"), 1e-10))
    fixed = run(PAIR, overrides | {"game.pricing": "fixed", "programs.job.price": 1e-10})
    assert_same_choices(later(run(PAIR, overrides, controller=controller), 30), later(fixed, 30))


@pytest.mark.parametrize("overrides", [{}, COMPETING, COLD, CLOUD, QUEUES])
def test_after_a_change_of_cpu_stations_come_to_the_plan_for_the_new_one(overrides):
    event = {"events": [{"at": 5, "set": {"station.cpu": 7e9}}], "controller.period": 10}
    tasks = later(run(PAIR, event | overrides), 60).query("status == 'edge'")
    planned = mecnet.solve(mecnet.load(PAIR, overrides | {"station.cpu": 7e9})).summary["stations"][0]
    assert tasks.payment.mean() / 1e9 == pytest.approx(planned["programs"][0]["price"], rel=0.03, abs=0)
    expected = 40 * 20 * planned["programs"][0]["offload_probability"] * tasks.station.nunique()
    assert abs(len(tasks) - expected) < 4 * np.sqrt(expected)


def test_a_station_that_comes_back_does_not_keep_the_delay_of_an_idle_cpu():
    outage = [{"at": at, "station": "cell-1", "set": {"station.up": at > 20}} for at in (15, 31)]
    controlled, alone = (run(PAIR, {"events": outage}, controller=c) for c in (Same(), None))
    assert_same_choices(later(controlled, 31), later(alone, 31))


def test_a_limited_clouds_delay_allows_for_a_cache_that_is_nearly_always_installing():
    """All goes to the cloud: 0.2 + δ = 1 - x/20 with δ = 1/(10 - x), so x = 13 - √29 tasks a second."""
    programs = [{"name": name, "workload": 1e9, "install_time": 20} for name in "ab"]
    cloud = {"cpu": 1e10, "cores": 1, "price": 2e-10}
    overrides = COLD | {"network": None, "cloud": cloud, "programs": programs, "station.storage": 1}
    sent = (run(PAIR, overrides).tasks.status == "cloud").sum()
    assert abs(sent - 100 * (13 - 29**0.5)) < 4 * sent**0.5


def test_a_cache_of_several_places_that_are_all_installing_offers_nothing_either():
    """The same equilibrium: misses keep all three places waiting for their programs."""
    programs = [{"name": name, "workload": 1e9, "install_time": 20} for name in "abcdef"]
    cloud = {"cpu": 1e10, "cores": 1, "price": 2e-10}
    overrides = COLD | {"network": None, "cloud": cloud, "programs": programs, "station.storage": 3}
    sent = (run(PAIR, overrides).tasks.query("arrival >= 20").status == "cloud").sum()
    assert abs(sent - 80 * (13 - 29**0.5)) < 4 * sent**0.5
