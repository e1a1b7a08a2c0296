"""What a pilot run may scale up from a stream's start, what it leaves in doubt, and the losses it sees."""

import pytest

import mecnet
from mecnet.opening import pilot
from mecnet.opening.learning import Learner
from mecnet.opening.stations import make_setup, plan_under
from tests.support import LONG, write

# Ten tasks a second, each of which offloads, takes 0.05 s alone and pays 0.1.
EAGER = {
    "station": {"cpu": 2e10},
    "programs": [{"name": "job", "workload": 1e9, "input": 1, "price": 1e-10}],
    "devices": {"count": 10, "cpu": 1e5, "queue": False},
    "radio": {"rate": 2e7},
    "game": {"pricing": "fixed", "belief": "measured"},
    "arrivals": {"process": "poisson", "rate": 1, "duration": 2000},
}


@pytest.fixture(autouse=True)
def small_pilots(monkeypatch):
    monkeypatch.setattr(pilot, "_TASKS", 100_000)
    monkeypatch.setattr(pilot, "_LONGEST", 5_000)


def planned(overrides):
    return make_setup(mecnet.load(EAGER, overrides))


def test_an_installation_is_not_scaled_up():
    (plan,) = planned({"station.preinstalled": False, "programs.job.install_time": 400}).plans
    assert plan.profit == pytest.approx(1600, rel=0.015)


def test_a_trace_that_is_known_is_played_to_its_end(tmp_path):
    times = [*range(6000), *(6000 + row / 4 for row in range(4000))]
    trace = {"process": "trace", "file": write(tmp_path, "rush.csv", "time", *map(str, times))}
    assert planned({"arrivals": trace}).plans[0].profit == pytest.approx(1000)


def test_a_few_periods_are_not_scaled_up():
    ticks = {"process": "periodic", "period": 10, "phase": "aligned", "duration": 100}
    (plan,) = planned({"arrivals": ticks, "devices.count": 2000, "station.cpu": 2e13}).plans
    assert plan.profit == pytest.approx(2000 * 10 * 0.1)


def test_a_queue_that_keeps_growing_is_played_to_the_end():
    """At a load of 2, a task that comes at t waits for t, and those after the warm-up come at 1,100 s."""
    (plan,) = planned({"game.policy": "always", "station": {"cpu": 5e9, "sharing": "fcfs"}}).plans
    assert plan.delta[0] * 1e9 == pytest.approx(1100, rel=0.03)
    assert not plan.warnings


def test_a_doubt_about_the_delay_is_no_doubt_about_the_profit():
    """At a load of 1 the delay wanders as a random walk does, while the tasks are a Poisson count."""
    (plan,) = planned({"game.policy": "always", "station.cpu": 1e10}).plans
    assert plan.profit == pytest.approx(2000, rel=0.015)
    assert [warning.split(" is known")[0] for warning in plan.warnings] == ["The delay that devices expect"]


def test_a_noisy_pilot_is_lengthened_until_the_delay_is_known(monkeypatch):
    """Processor sharing at a load of 0.85 slows tasks by 1/0.15. The aim is a standard error of 1.25%."""
    seen, play = [], pilot.PilotRun.__call__

    def noted(*arguments, thinned=False):
        met = play(*arguments, thinned=thinned)
        seen.extend([] if thinned else [met])
        return met

    monkeypatch.setattr(pilot.PilotRun, "__call__", noted)
    (plan,) = planned({"station.cpu": 1e10 / 0.85}).plans
    assert plan.delta[0] * 1e10 / 0.85 == pytest.approx(1 / 0.15, rel=3 * 0.0125)
    usual = next(met for met in seen if met.tasks.sum() > 50_000)
    assert seen[-1].tasks.sum() / usual.tasks.sum() == pytest.approx(
        (usual.delay_error / 0.0125) ** 2, rel=0.1
    )
    assert seen[-1].delay_error < 0.0175 < usual.delay_error


def test_a_further_task_crowds_out_others_as_in_erlangs_loss_system():
    """With room for one task, the share 1/(1 + ρ) pays. A tenth less load raises that by ρ/(10 + 9ρ)."""
    setup = planned({"protocol.admission": 1, "station.cpu": 1e10})
    learner = Learner(setup.scenario, setup.markets, emulated=True)
    witness = pilot.PilotRun(setup.scenario, setup.markets, long=True)
    learned = learner.probed(learner.starting_at(setup.plans, None, witness, 0.02, 3), witness)
    assert learned.met.paid == pytest.approx([0.5], abs=0.01)
    assert learned.crowding_out == pytest.approx([1 / 1.9], abs=0.06)


@pytest.mark.skipif(not LONG, reason="set MECNET_LONG=1")
def test_a_competing_station_that_drops_tasks_gains_nothing_by_another_price(monkeypatch):
    """Stations that overlooked their drops would ask 40% less, and one could gain 14% by asking more."""
    monkeypatch.setattr(pilot, "_TASKS", 400_000)
    monkeypatch.setattr(pilot, "_LONGEST", 1_000_000)
    job = {"name": "a", "workload": {"dist": "exponential", "mean": 1e9}, "deadline": 0.9, "drop": True}
    setup = planned(
        {
            "station.cpu": 8e9,
            "programs": [job | {"input": {"dist": "uniform", "low": 1e5, "high": 2e7}}],
            "devices": {"count": 20, "cpu": 1e9, "queue": False},
            "network": {"grid": 2, "spacing": 400, "reach": 1},
            "game": {"pricing": "differentiated", "belief": "measured", "stations": "competing"},
            "arrivals": {"process": "poisson", "rate": 0.5, "duration": 500},
        }
    )
    own, rival = setup.plans
    for factor in (0.85, 1.15):
        other = plan_under(setup.scenario, setup.markets, "measured", [own.price * factor, rival.price])
        assert other.plans[0].profit < own.profit


@pytest.mark.slow
def test_the_search_sees_a_gain_where_few_tasks_are_sent(monkeypatch):
    """Here 2% of the tasks are sent. Expected-m's prices earn 18.35 ± 0.1, and `transient`'s plan 18.6."""
    monkeypatch.setattr(pilot, "_TASKS", 2_000_000)
    slow = {"sweep": None, "station.cpu": "50 MHz", "game.belief": "measured"}
    assert make_setup(mecnet.load("study-beliefs", slow)).plans[0].profit > 18.6


def test_a_profit_that_rests_on_a_pilot_is_never_called_exact():
    events = {"events": [{"at": 10, "set": {"arrivals.rate": 0.5}}], "arrivals.duration": 20}
    label = mecnet.run(mecnet.load(EAGER, events), engine="fast").summary["profit_labels"]["profit"]
    assert label["status"] == "approximation" and "pilot run" in label["reason"]
