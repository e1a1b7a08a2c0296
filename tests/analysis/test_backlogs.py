"""The planned profit of a run whose devices carry their backlogs across events."""

import numpy as np
import pytest

import mecnet
from mecnet.analysis.predict.flows import forecast
from mecnet.cli.terminal import show_plan
from mecnet.game.devices.demand import queued_demand
from mecnet.game.devices.histories import Outlets
from mecnet.game.devices.response import Surroundings
from mecnet.opening.stations import make_setup
from mecnet.planning.markets import build_markets
from tests.game.test_device_queues import BAND, CLOUD
from tests.generated.claims import error_of
from tests.support import summary_of, write

OVERLOADED = {
    "station": {"cpu": "10 GHz"},
    "programs": [{"name": "job", "workload": "1 Gcycles"}],
    "devices": {"count": 5, "cpu": "1 GHz", "theta": {"dist": "uniform", "low": 0, "high": 1e-9}},
    "arrivals": {"process": "poisson", "rate": 2.0, "duration": "100 s"},
    "run": {"replications": 400},
}
RATE, COUNT, UP = "arrivals.rate", "devices.count", "station.up"
CLOCKWORK = {"arrivals.process": "periodic", "arrivals.period": 0.5, "arrivals.probability": 1.0, RATE: None}
CLOCKWORK |= {"devices.theta": 5e-10, "game.pricing": "fixed", "programs.job.price": 4e-8}


def events(*changes):
    return {"events": [{"at": at, "set": {key: value}} for at, key, value in changes]}


@pytest.mark.parametrize(
    ("changes", "sent"),
    [
        ([(30, COUNT, 0)], 0),
        ([(60, COUNT, 0)], 5 * 20),
        ([(50, COUNT, 10)], 5 * 60 + 5 * 10),
        ([(50, COUNT, 0), (60, COUNT, 5)], 5 * (10 + 30)),
        ([(50, UP, False), (60, UP, True)], 5 * (10 + 10 + 40)),
    ],
)
def test_a_phase_starts_with_the_backlog_that_the_last_one_left(changes, sent):
    """A device gets two seconds of work a second, and offloads once it is 40 s behind: from 40 s on, one task
    a second. A pause of 10 s takes 10 s to make up, and an outage of 10 s leaves 10 more tasks to send."""
    summary = summary_of(OVERLOADED, CLOCKWORK | events(*changes) | {"run.replications": 2})
    profit = summary["profit_factors"]["profit"]
    assert profit["planned"] == pytest.approx(40 * sent, rel=0.01)
    assert profit["measured"]["mean"] == pytest.approx(40 * sent, rel=0.03)


@pytest.mark.parametrize("changes", [{}, events((80, "station.cpu", 1e10))], ids=["a run", "a phase"])
@pytest.mark.parametrize("places", [{}, {"cloud": {"cpu": 1e10, "price": 1e-6}}], ids=["alone", "a cloud"])
def test_shares_and_means_leave_out_the_warm_up_and_profit_does_not(places, changes):
    """From 40 s on, a device offloads every other task, and the others wait about 40 s for its CPU."""
    overrides = CLOCKWORK | places | changes | {"arrivals.warmup": 50, "run.replications": 2}
    summary = summary_of(OVERLOADED, overrides)
    predicted = (summary["phases"][0] if changes else summary)["programs"][0]["predicted"]
    assert predicted["offload_probability"] == pytest.approx(0.5, rel=0.02)
    assert predicted["device_wait"] == pytest.approx(20, rel=0.03)
    assert summary["profit_factors"]["profit"]["planned"] == pytest.approx(40 * 5 * 60, rel=0.02)


@pytest.mark.parametrize(
    ("changes", "tasks"),
    [
        ({}, 5 * 60),
        ({RATE: 0.01} | events((0, RATE, 2.0)), 5 * 60),
        ({RATE: 0.01} | events((10, RATE, 2.0)), 5 * 50),
    ],
    ids=["a run", "an event at the start", "a cloud that the plan sends nothing"],
)
def test_a_clouds_delay_is_that_of_the_tasks_sent_after_the_warm_up(changes, tasks):
    """After 40 s of overload, each of 5 devices sends a task a second to a cloud that can run 20 a second."""
    overrides = {"devices.theta": 5e-10, "game.pricing": "fixed", "programs.job.price": 1e-5}
    overrides |= {"cloud": {"cpu": 2e10, "cores": 1, "price": 4e-8}, "arrivals.warmup": 80}
    cloud = summary_of(OVERLOADED, overrides | changes | {"run.replications": 2})["network"]["cloud"]
    assert cloud["predicted_tasks"] == pytest.approx(tasks, rel=0.03)
    assert cloud["predicted_delay"] == pytest.approx(1 / (20 - 5), rel=0.02)


def test_each_task_of_a_phase_takes_the_place_that_is_cheapest_for_its_size():
    """Only long tasks make up for the cloud's latency, and they leave only behind a longer backlog than the
    opening demand builds. The tolerance is four standard errors of a Poisson count, and 2% for the sample."""
    overrides = {"devices.theta": 5e-10, "game.pricing": "fixed", "programs.job.price": 2e-8, RATE: 0.3}
    overrides |= {"programs.job.workload": {"dist": "choice", "values": [2e8, 2e9]}, "run.replications": 20}
    overrides |= {"cloud": {"cpu": 1e11, "price": 2e-8, "latency": 0.05}, "arrivals.duration": 200}
    flows = summary_of(OVERLOADED, overrides | events((50, RATE, 2.0)))["network"]["flows"]
    assert len(flows) == 2
    for flow in flows:
        tasks = flow["tasks"]
        assert flow["predicted_tasks"] == pytest.approx(tasks, abs=4 * (tasks / 20) ** 0.5 + 0.02 * tasks)


def assert_profit_is_met(overrides):
    """Within four standard errors of the run, and 2% for the sample of devices."""
    summary = summary_of(OVERLOADED, overrides)
    planned, measured = map(summary["profit_factors"]["profit"].get, ("planned", "measured"))
    error = error_of(measured, summary)
    assert error < 0.02 * measured["mean"]
    assert planned == pytest.approx(measured["mean"], abs=4 * error + 0.02 * planned)


@pytest.mark.slow
@pytest.mark.parametrize(
    "overrides",
    [
        events((60, RATE, 1.0)),
        events((30, RATE, 0.0), (50, RATE, 2.0)),
        events((60, RATE, 1.0), (60.00001, UP, False), (60.00002, UP, True)),
        events((60, RATE, 1.0)) | {"network": {"grid": 2, "spacing": 300, "reach": 1}},
        events((50, RATE, 3.0)) | {RATE: 0.3} | CLOUD,
        events((50, RATE, 3.0)) | {RATE: 0.6, "protocol.admission": 1} | CLOUD,
        events((50, RATE, 1.5)) | {RATE: 0.3, COUNT: 10} | BAND | CLOUD,
        events((30_000, RATE, 1.2)) | {"arrivals.duration": 50_000, "run.replications": 5},
    ],
    ids=[
        "a fall",
        "a pause",
        "phases without tasks",
        "neighbours",
        "a cloud",
        "refusals",
        "a shared band",
        "shortened histories",
    ],
)
def test_the_planned_profit_is_met_across_events(overrides):
    assert_profit_is_met(overrides)


def test_a_phase_counts_for_as_many_tasks_as_a_trace_has_in_it(tmp_path):
    times = np.append(np.arange(600) / 20, 30 + np.arange(100) * 0.7)
    trace = write(tmp_path, "trace.csv", "time,device", *(f"{at},{i % 5}" for i, at in enumerate(times)))
    replayed = {"arrivals.process": "trace", "arrivals.file": trace, "arrivals.duration": None, RATE: None}
    assert_profit_is_met(replayed | events((30, "station.cpu", 2e10)) | {"run.replications": 20})


def test_a_phase_of_a_trace_has_its_own_load(tmp_path):
    """Tasks of 0.1 s arrive at 20 a second, and then at 1. Erlang's formula admits 1/3, and then 10/11."""
    rng = np.random.default_rng(1)
    times = np.sort(np.append(rng.uniform(0, 50, 1000), rng.uniform(50, 100, 50)))
    trace = write(tmp_path, "trace.csv", "time,device", *(f"{at},{i % 5}" for i, at in enumerate(times)))
    replayed = {"arrivals.process": "trace", "arrivals.file": trace, "arrivals.duration": None, RATE: None}
    eager = {"devices.theta": 1e-9, "game.pricing": "fixed", "programs.job.price": 1e-10}
    overrides = replayed | eager | events((50, "station.cpu", 1e10)) | {"protocol.admission": 1}
    setup = make_setup(mecnet.load(OVERLOADED, overrides))
    admitted = [1 - forecast(setup, start).refused[0] for start in (0, 50)]
    assert admitted == pytest.approx([1 / 3, 10 / 11], rel=0.01)


@pytest.mark.parametrize(
    ("policy", "outage"), [("threshold", [(50, UP, False)]), ("never", []), ("random", [(50, UP, False)])]
)
def test_devices_that_send_nothing_wait_behind_the_backlog_that_they_inherit(policy, outage):
    """A device keeps two seconds of work a second for 50 s, and then gets half a second's. Its backlog falls
    from 50 s to 25 s."""
    overrides = {"game.pricing": "fixed", "programs.job.price": 1e-6, "game.policy": policy}
    overrides |= {RATE: 4.0 if policy == "random" else 2.0} | events((50, RATE, 0.5), *outage)
    summary = summary_of(OVERLOADED, overrides | {"run.replications": 2})
    assert summary["phases"][1]["programs"][0]["predicted"]["device_wait"] == pytest.approx(37.5, rel=0.03)


@pytest.mark.slow
def test_an_event_leaves_a_networks_ties_as_they_were(tmp_path):
    """All tasks have θ = 5e-10, and the price is 3e-10. They offload until δ = 1/(f·(1 - ρ)) is 2e-10, which
    is at ρ = 0.5: 500 tasks that pay 0.3 each."""
    rows = (f"1,1,{2e-4 + 1e-4 * (i % 3)}" for i in range(30_000))
    overrides = {COUNT: None, "network": {"devices": write(tmp_path, "devices.csv", "x,y,rate", *rows)}}
    overrides |= {"devices.theta": 5e-10, "game.pricing": "fixed", "programs.job.price": 3e-10}
    overrides |= {"game.belief": "queueing", "cloud": {"cpu": 1e10, "price": 8e-8}, "run.replications": 2}
    summary = summary_of(OVERLOADED, overrides | events((30, "station.cpu", 1e10)))
    assert summary["profit_factors"]["profit"]["planned"] == pytest.approx(150, rel=0.01)


@pytest.mark.parametrize("cost", [4.7e-10, 4.99e-10, 5.01e-10, 5.5e-10])
def test_tasks_that_find_their_device_idle_keep_their_theta_at_any_cost(cost):
    """A device is busy for at most 3% of the time, so about 97% of its tasks have no backlog in their θ."""
    (market,) = build_markets(mecnet.load(OVERLOADED, {RATE: 0.03, "devices.theta": 5e-10}))
    places = Outlets(np.full((1, 1), cost), np.zeros(1), np.zeros(1))
    (sample,) = queued_demand(market, places, Surroundings()).samples
    assert np.isclose(sample.theta, 5e-10, rtol=1e-12, atol=0).mean() > 0.95


@pytest.mark.slow
@pytest.mark.parametrize("changes", [{}, events((60, RATE, 1.0))], ids=["steady", "a fall"])
@pytest.mark.parametrize("places", [{}, {"cloud": {"cpu": 1e10, "price": 8e-6}}], ids=["alone", "a cloud"])
def test_tasks_that_miss_their_program_lengthen_the_backlog(places, changes):
    programs = [{"name": "job", "workload": 1e9, "size": 1}, {"name": "big", "workload": 3e9, "size": 1}]
    cache = {"programs": programs, "station.storage": 1, "controller": {"kind": "lru", "on_miss": True}}
    assert_profit_is_met(cache | places | changes | {"run.replications": 100})


def test_refused_tasks_lengthen_the_backlog_in_a_network():
    """A device sends every task, and computes the 40% that are refused: M/D/1 at ρ = 0.4. Those wait
    ρ/(2·(1 - ρ)) = 1/3 s, and the others not at all."""
    instant = {RATE: 1.0, "devices.theta": 1e-9, "arrivals.duration": 2000}
    (market,) = build_markets(mecnet.load(OVERLOADED, instant))
    places = Outlets(np.full((1, 1), 1e-10), np.zeros(1), np.zeros(1))
    assert queued_demand(market, places, Surroundings(refused=0.4)).wait == pytest.approx([0.4 / 3], rel=0.05)


def test_solve_says_that_its_profit_leaves_out_events(capsys):
    for changes, said in ((events((50, RATE, 0.1)), True), ({}, False)):
        show_plan(mecnet.solve(mecnet.load(OVERLOADED, changes)).summary)
        assert ("if the opening settings hold for the whole run" in capsys.readouterr().out) == said


def test_devices_that_join_an_empty_station_build_up_a_backlog(tmp_path):
    """They join at 30 s and get 140 tasks. They offload one a second, once their backlog pays the price."""
    stations = write(tmp_path, "stations.csv", "name,x,y,devices", "a,0,0,5", "b,1000,0,0")
    overrides = CLOCKWORK | {
        "network": {"stations": stations},
        "game.pricing": None,
        "programs.job.price": None,
    }
    overrides |= {"events": [{"at": 30, "set": {COUNT: 5}, "replan": "plan"}]}
    flows = forecast(make_setup(mecnet.load(OVERLOADED, overrides)), 30)
    behind = (flows.regimes[1].plan.threshold[0] - 5e-10) * 1e9
    assert 40 < behind < 60
    assert flows.share[1, 0] == pytest.approx((70 - behind) / 140, abs=1 / 140)
