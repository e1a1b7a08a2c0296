"""Plans and predictions for devices that queue their own tasks."""

from dataclasses import replace

import numpy as np
import pytest

import mecnet
from mecnet.game.solve import price_cache, solve
from mecnet.game.theory.delays import at_random, predict, predict_at, predict_plan
from mecnet.opening.stations import make_setup
from mecnet.planning import histories
from tests.game.busy_streams import at_prices, emulated_profit, judge
from tests.support import LONG, run, write

BUSY = {
    "station": {"cpu": "10 GHz"},
    "programs": [{"name": "job", "workload": "1 Gcycles", "deadline": "2 s"}],
    "devices": {"count": 20, "cpu": "1 GHz", "theta": {"dist": "uniform", "low": 0, "high": 1e-9}},
    "arrivals": {"process": "poisson", "rate": 0.8, "duration": "300 s"},
}
QUEUEING = {"game.belief": "queueing"}
CLOUD = {"cloud": {"cpu": 1e10, "price": 8e-10, "latency": 0.05}}
VARIED = {"programs.job.workload": {"dist": "exponential", "mean": 1e9}}
BAND = {"devices.theta": None, "programs.job.input": {"dist": "exponential", "mean": 1e6}}
BAND |= {"radio": {"rate": 8e6, "sharing": "time"}}


def planned(overrides=None):
    return make_setup(mecnet.load(BUSY, overrides))


def assert_profit_is_met(setup, tasks=200_000):
    """Within 3%, by a run whose own standard error is under a third of that."""
    earned, error = emulated_profit(setup, setup.plans, tasks, seed=1)
    assert error < 0.01 * earned
    assert earned == pytest.approx(sum(plan.profit for plan in setup.plans), rel=0.03)
    assert all(plan.converged and plan.gap is None for plan in setup.plans)


def test_the_best_price_allows_for_the_backlog_that_it_causes():
    """A separate simulator puts the best price at 1.35e-9, where 21% offload and the profit is about 1,360.

    The peak is so flat that a price a tenth off loses under 0.2%.
    """
    setup = planned()
    (plan,) = setup.plans
    assert plan.price[0] == pytest.approx(1.35e-9, rel=0.1)
    assert plan.profit == pytest.approx(1360, rel=0.015)
    assert at_prices(setup, np.array([1.35e-9]))[0].offload[0] == pytest.approx(0.21, abs=0.005)
    assert_profit_is_met(setup)


def test_a_plan_made_without_the_queues_promises_less_than_it_earns_and_earns_less_than_it_could():
    setup, (blind,) = planned(), planned({"devices.queue": False}).plans
    assert blind.profit == pytest.approx(732, abs=1)
    earned, error = emulated_profit(setup, (blind,), 200_000, seed=1)
    assert earned == pytest.approx(1130, abs=4 * error + 10)
    assert emulated_profit(setup, setup.plans, 200_000, seed=1)[0] > 1.15 * earned


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(30) if LONG else [14])
def test_the_plan_earns_what_it_says_and_what_a_search_by_emulation_finds(seed):
    promised, earned, _, searched = judge(seed)
    assert earned >= 0.97 * searched
    assert earned == pytest.approx(promised, rel=0.03)


@pytest.mark.parametrize(
    "overrides",
    [
        {"game.pricing": "fixed", "programs.job.price": 5e-10},
        {"game.belief": "measured", "game.pricing": "uniform"},
        {"game.solver": "gibbs"},
        QUEUEING | VARIED | {"station.sharing": "fcfs"},
        QUEUEING | BAND,
        QUEUEING | {"programs.job.drop": True, "programs.job.deadline": 1.2, "station.cpu": 5e9},
        {"arrivals": {"process": "periodic", "period": 0.75, "probability": 0.6, "duration": 300}},
        CLOUD,
    ],
    ids=["fixed", "measured", "gibbs", "fcfs", "band", "drops", "periodic", "cloud"],
)
def test_the_planned_profit_is_met(overrides):
    assert_profit_is_met(planned(overrides), 600_000)


def test_bursts_in_a_trace_reach_the_plan(tmp_path):
    rng = np.random.default_rng(0)
    times = np.sort(rng.uniform(0, 300, 600).repeat(6) + rng.uniform(0, 0.5, 3600))
    rows = (f"{time},d{device}" for time, device in zip(times, np.arange(3600) // 6 % 20, strict=True))
    trace = {"process": "trace", "file": write(tmp_path, "trace.csv", "time,device", *rows)}
    setup = planned({"arrivals": trace, "devices.count": None})
    assert_profit_is_met(setup, 100_000)
    assert setup.plans[0].profit > 1.5 * planned({"arrivals.rate": 0.6}).plans[0].profit


def test_listed_devices_keep_their_own_speeds_and_rates(tmp_path):
    rows = (f"{10 + i},0,{0.6 + 0.1 * i} GHz,{0.3 + 0.1 * (i % 3)}" for i in range(10))
    network = {"stations": write(tmp_path, "s.csv", "name,x,y", "a,0,0")}
    network["devices"] = write(tmp_path, "d.csv", "x,y,cpu,rate", *rows)
    assert_profit_is_met(planned({"network": network, "devices.count": None}))


@pytest.mark.slow
def test_devices_that_reach_another_station_bring_their_backlog(tmp_path):
    stations = write(tmp_path, "s.csv", "name,x,y,devices,cpu", "a,0,0,20,10 GHz", "b,500,0,10,20 GHz")
    network = {"network": {"stations": stations, "reach": 1}, "devices.count": None}
    assert_profit_is_met(planned(QUEUEING | network))


def test_a_station_beside_a_cheap_cloud_takes_only_the_tasks_that_it_can_serve():
    """The cloud costs k = 4e-10, and draws more than the station's f. So δ = √(k/f), at f - 1/δ."""
    setup = planned({"cloud": {"cpu": 1e10, "price": 3e-10}, "station.cpu": 5e9})
    delta = (4e-10 / 5e9) ** 0.5
    assert setup.plans[0].profit == pytest.approx(300 * (5e9 - 1 / delta) * (4e-10 - delta), rel=0.01)
    assert_profit_is_met(setup)


def test_stations_too_far_apart_keep_their_own_plans(tmp_path):
    stations = write(tmp_path, "s.csv", "name,x,y,devices", "a,0,0,20", "b,1e9,0,20")
    far = planned({"network": {"stations": stations, "reach": 1}, "devices.count": None})
    assert [plan.profit for plan in far.plans] == pytest.approx([planned().plans[0].profit] * 2, rel=0.02)


def test_a_plan_is_remembered_only_for_the_same_market():
    (plan,) = planned().plans
    assert planned({"seed": 7}).plans[0] is plan
    changes = {"devices.cpu": 9e8, "station.cpu": 9e9, "arrivals.duration": 200, "programs.job.cost": 1}
    for key, value in changes.items():
        assert planned({key: value}).plans[0].profit != plan.profit


@pytest.mark.parametrize("duration", [1e3, 1e6])
def test_overloaded_devices_are_charged_what_their_backlog_grows_to_in_half_the_run(duration):
    """As a fluid, a backlog grows by ρ - 1 a second until it is worth the price w, and the excess is then
    sent. That earns w·((ρ - 1)·T - w) from a device, which is most at w = (ρ - 1)·T/2."""
    (plan,) = planned({"arrivals.rate": 1.5, "arrivals.duration": duration, "station.cpu": 1e11}).plans
    assert plan.price[0] * 1e9 == pytest.approx(duration / 4, rel=0.1)
    assert plan.profit == pytest.approx(20 * (duration / 4) ** 2, rel=0.03)


@pytest.mark.slow
def test_one_overloaded_device_among_many_idle_ones_sets_the_price(tmp_path):
    """It alone pays ((ρ - 1)·T/2)², as above. At a price that the idle ones would pay, all earn a tenth."""
    rows = (f"10,0,{1.5 if i == 7 else 0.02}" for i in range(1000))
    network = {"devices": write(tmp_path, "d.csv", "x,y,rate", *rows)}
    (plan,) = planned({"network": network, "devices.count": None, "arrivals.duration": 4000}).plans
    # The sample has the device twice, and its backlog has a standard deviation of 8%.
    assert plan.price[0] * 1e9 == pytest.approx(1000, rel=0.15)
    assert plan.profit == pytest.approx(1000**2, rel=0.15)


def test_a_long_run_meets_a_measured_link_in_order(tmp_path):
    """Tasks that follow one another meet the same outage, though a device is followed for only some."""
    link = write(tmp_path, "l.csv", "time,rate (Mbit/s)", "0,30", "10,1.5", "20,0", "30,4")
    radio = {"radio": {"trace": link, "offset": 3}, "devices.theta": None, "programs.job.input": 2e6}
    assert_profit_is_met(planned(radio | VARIED | {"arrivals.rate": 0.6, "arrivals.duration": 3000}))


def test_idle_devices_keep_the_plan_made_without_queues():
    light = {"arrivals.rate": 0.001, "arrivals.duration": 1e5}
    (plan,), (blind,) = planned(light).plans, planned(light | {"devices.queue": False}).plans
    assert plan.threshold == blind.threshold and plan.steps <= 3
    assert plan.profit == pytest.approx(blind.profit, rel=0.002)


def test_idle_devices_get_a_finely_proven_cache_of_a_large_catalogue(monkeypatch):
    monkeypatch.setattr("mecnet.game.solve._ROUGH_GAP", 0.5)
    rng = np.random.default_rng(0)
    programs = [
        {
            "name": f"p{j}",
            "popularity": 1 / 16,
            "workload": 1e9 * size * rng.uniform(0.98, 1.02),
            "size": size,
        }
        for j, size in enumerate(rng.uniform(1, 2, 16).tolist())
    ]
    light = {"programs": programs, "station.storage": 8, "arrivals.rate": 1e-4, "arrivals.duration": 1e6}
    (plan,) = planned(light).plans
    rough, best = (planned(light | {"devices.queue": False, "game.gap": gap}).plans[0] for gap in (0.5, 1e-4))
    assert (plan.cached == best.cached).all() and (plan.cached != rough.cached).any()


@pytest.mark.parametrize("theta", [{"dist": "uniform", "low": 0, "high": 1e-9}, 5e-10])
def test_free_offloading_settles_where_the_delay_is_the_one_believed(theta):
    """With one θ for all, tasks that find their device idle are tied, and only some of them can go."""
    free = {"game.pricing": "none", "devices.theta": theta, "station.cpu": 5e9, "arrivals.rate": 0.3}
    result = run(BUSY, free | {"arrivals.duration": 3000, "run.replications": 4})
    (plan,) = planned(free | {"arrivals.duration": 3000}).plans
    share = (result.tasks.status == "edge").mean()
    assert plan.converged and plan.offload[0] == pytest.approx(share, abs=0.01)
    assert plan.delta[0] == pytest.approx(1 / (5e9 - 6e9 * share), rel=0.03)


def test_a_device_that_keeps_every_task_waits_as_pollaczek_and_khinchine_say():
    market = planned({"arrivals.rate": 0.5, "arrivals.duration": 5000}).markets[0]
    assert predict(market, np.zeros(1)).device_wait == pytest.approx(0.5, rel=0.05)
    # At random, each queue gets a task in 4 s: the CPU of 1 s, and the transmitter uniform on (0, 1).
    halved = predict(at_random(market, np.ones(1)), np.full(1, 0.5))
    assert halved.device_wait == pytest.approx((0.25 / 1.5 + 0.25 / 3 / 1.75) / 2, rel=0.05)


def test_predictions_follow_the_tasks_that_the_backlog_sends():
    overrides = VARIED | {"game.pricing": "fixed", "programs.job.price": 1e-9, "arrivals.rate": 0.6}
    setup, tasks = planned(overrides), run(BUSY, overrides | {"run.replications": 50}).tasks
    (market,), (plan,), sent = setup.markets, setup.plans, tasks[tasks.status == "edge"]
    for theory in (predict_plan(market, plan), predict(market, plan.offload)):
        assert theory.offload == pytest.approx(len(sent) / len(tasks), rel=0.03)
        assert theory.workload == pytest.approx(sent.workload.mean(), rel=0.03)
        assert theory.device_wait == pytest.approx(tasks.device_wait.mean(), rel=0.05)
        assert theory.saving == pytest.approx(
            (sent.local_time - sent.upload_time).sum() / len(tasks), rel=0.04
        )
    assert predict_at(market, np.full(1, np.inf)).offload == 0


def test_a_market_at_another_rate_is_planned_as_its_own_scenario_is():
    market = planned().markets[0]
    slower = replace(market, process=replace(market.process, rate=0.5))
    expected = planned({"arrivals.rate": 0.5}).plans[0].profit
    assert solve(slower, belief="queueing").profit == pytest.approx(expected, rel=0.02)
    assert price_cache(slower, np.ones(1, bool), belief="queueing").profit == pytest.approx(
        expected, rel=0.02
    )


@pytest.mark.slow
def test_a_measured_plan_for_moving_devices_earns_what_the_formula_does():
    short = {"arrivals.duration": 300, "run.replications": 4, "run.record": False}
    formula, measured = (
        run("seven-cells", short | {"game.belief": belief}).summary["profit"]["mean"]
        for belief in ("expected-m", "measured")
    )
    assert measured >= 0.98 * formula


def test_a_stations_plan_does_not_depend_on_the_stations_listed_before_it(tmp_path):
    """Stations with 7 and 2 devices of unequal speeds, each of which plans as it would alone."""
    rows = ["west,0,0,7", "east,500,0,2"]
    varied = {"devices.cpu": {"dist": "uniform", "low": 2e8, "high": 1e9}}

    def profits(rows):
        stations = write(tmp_path, "stations.csv", "\n".join(["name,x,y,devices", *rows]))
        return [plan.profit for plan in planned(varied | {"network": {"stations": str(stations)}}).plans]

    alone = [planned(varied | {"devices.count": count}).plans[0].profit for count in (7, 2)]
    assert profits(rows) == pytest.approx(profits(rows[::-1])[::-1], rel=1e-9)
    assert profits(rows) == pytest.approx(alone, rel=0.03)


def test_more_stations_than_a_networks_sample_has_tasks_each_get_the_least_sample(monkeypatch):
    monkeypatch.setattr(histories, "_NETWORK_SEARCHED", 2)
    markets = planned({"network": {"grid": 3, "spacing": 500}}).markets
    assert [market.queues.size for market in markets] == [4096] * 3
