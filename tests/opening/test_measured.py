"""Measured beliefs in any scenario: against closed forms, and against runs on tasks that no pilot saw."""

import numpy as np
import pandas as pd
import pytest

import mecnet
from mecnet.control.world import World
from mecnet.model.equipment import Equipment
from mecnet.model.records import Records
from mecnet.opening import pilot
from mecnet.opening.measured import measured_plans
from mecnet.opening.stations import make_setup, plan_under
from mecnet.planning.markets import build_markets
from mecnet.progress import OpenStage
from mecnet.scenario.examples import bundled
from mecnet.workload.arrivals import Traffic
from tests.opening.networks import judge, network
from tests.support import LONG, run, warned, write

MEASURED = {"game.belief": "measured"}
BESIDE_CLOUD = {"game.stations": "alone", "network": None, "cloud.cpu": "10 GHz", "cloud.price": 3e-10}
# Ten tasks a second, all of which would rather be anywhere than on their devices.
EAGER = {
    "station": {"cpu": 2e10},
    "programs": [{"name": "job", "workload": 1e9, "input": 1e6, "price": 1e-10}],
    "devices": {"count": 10, "cpu": 1e7, "queue": False},
    "radio": {"rate": 2e7},
    "game": {"pricing": "fixed", "belief": "measured"},
    "arrivals": {"process": "poisson", "rate": 1, "duration": 1000},
}
RESULT = {"programs.job.output": 1e6}
WITHOUT_EVENTS = [name for name in bundled() if LONG and not mecnet.load(name).changes]


@pytest.fixture(autouse=True)
def small_pilots(monkeypatch):
    if not LONG:
        monkeypatch.setattr(pilot, "_TASKS", 600_000)


def planned(source, overrides=None):
    return make_setup(mecnet.load(source, overrides))


def searched_from(belief, overrides):
    """The plans of `competition` under measured beliefs, when the search starts from this belief's."""
    scenario = mecnet.load("competition", MEASURED | overrides)
    markets = build_markets(scenario)

    def start(variant, _):
        setup = plan_under(variant, markets, belief)
        return setup.plans, setup.routing

    return measured_plans(scenario, markets, start, fixed=False)


@pytest.mark.parametrize("start", ["queueing", "expected-m"])
def test_a_station_beside_a_cloud_meets_the_closed_form(start):
    """With k = 4e-10 in the cloud, δ = √(k/f) and π = k - δ, and the station serves 5 Gcycles a second.

    Expected-m asks another price, so from there the search has to find the answer itself.
    """
    (plan,), _ = searched_from(start, BESIDE_CLOUD)
    assert plan.converged and plan.gap is None
    assert (plan.price[0], plan.delta[0]) == pytest.approx((2e-10, 2e-10), rel=0.03)
    assert plan.piloted.paid / 600 == pytest.approx(5, rel=0.03)
    assert plan.profit == pytest.approx(600, rel=0.03)


@pytest.mark.parametrize("start", ["queueing", *["expected-m"] * LONG])
def test_two_competing_stations_meet_the_closed_form(start):
    plans, routing = searched_from(start, {})
    assert routing.equilibrium
    for plan in plans:
        assert plan.price[0] == pytest.approx(4.5926e-10, rel=0.03)
        assert plan.piloted.paid / 600 == pytest.approx(5.9167, rel=0.03)


def assert_holds(outcome):
    print(outcome)
    assert outcome.converged
    assert outcome.delay_error <= 0.05
    assert outcome.profit_error <= 0.02 or outcome.profit_within_interval
    # Prices that differ only by rounding give a gain of that size, with almost no sampling error.
    assert outcome.gain is None or outcome.gain >= -3 * outcome.gain_error - 1e-9


@pytest.mark.slow
@pytest.mark.parametrize("name", WITHOUT_EVENTS or ["mm1", "paper"])
def test_a_bundled_scenario_bears_out_its_plan(name):
    scenario = mecnet.load(name, {"arrivals.duration": 20_000} if name == "mm1" else None)
    assert_holds(judge(scenario, 400_000 if LONG else 300_000))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(30) if LONG else [26])
def test_a_generated_network_bears_out_its_plan(seed):
    assert_holds(judge(network(seed), 400_000 if LONG else 300_000))


def test_devices_learn_the_stretch_of_each_band():
    """A band shared in time is processor sharing: at loads of 1/2 and 1/4 it stretches by 2 and 4/3."""
    bands = RESULT | {"radio.sharing": "time", "downlink": {"rate": 4e7, "sharing": "time"}}
    (plan,) = planned(EAGER, bands).plans
    assert (plan.stretch, plan.downlink_stretch) == pytest.approx((2, 4 / 3), rel=0.02)


def test_devices_learn_the_wait_for_a_channel():
    """One channel at a load of 1/2 is M/D/1, where the wait is half an upload."""
    assert planned(EAGER, {"radio.channels": 1}).plans[0].stretch == pytest.approx(1.5, rel=0.02)


def test_the_access_delay_is_not_stretched():
    """Equal uploads share an NR band at a load of ρ, so their time on air stretches by 1/(1 - ρ)."""
    radio = {"link": "nr", "bandwidth": 2e7, "power": "23 dBm", "noise": "-169 dBm/Hz", "distance": 50}
    shared = {"sharing": "time", "access_delay": 0.05}
    result = run(EAGER | {"radio": radio | shared}, {"programs.job.input": 5e6, "run.replications": 1})
    load = 10 * (result.tasks.upload_time.mean() - 0.05)
    assert 0.3 < load < 0.6
    assert result.summary["plan"]["stations"][0]["stretch"] == pytest.approx(1 / (1 - load), rel=0.02)


def test_a_pilot_learns_the_stretch_that_makes_devices_expect_their_wait_for_slots():
    """Devices apply the stretch to the blocks of a lone upload, which are more than a crowded cell uses."""
    busy = {"arrivals.rate": 4, "programs.gesture.input": "10 kB", "programs.gesture.workload": 9e7}
    setup = planned("urgent", busy | {"station.cpu": 9e10, "arrivals.duration": 10})
    sums, traffic = pilot._Sums(setup), Traffic(setup.scenario, 0)
    records = Records.join(list(World(Equipment(setup), traffic).records(None)))
    foreseen = np.concatenate([tasks.band_time for tasks in Traffic(setup.scenario, 0).blocks()])
    sums.add(records, 1)
    _, spent, alone = sums.carried[:, 0]
    counted = records.served & (records.arrival >= setup.scenario.warmup)
    assert records.band_time[counted].sum() < 0.98 * foreseen[counted].sum()
    assert (spent / alone - 1) * foreseen[counted].sum() == pytest.approx(records.channel_wait[counted].sum())


@pytest.mark.slow
def test_devices_learn_how_crowded_a_link_is_and_both_engines_heed_it():
    """A cycle costs 0.1 + 0.05·w ns in the cloud, where w = 1/(1 - x/20) at x tasks a second, and
    0.1 + 1/(20 - y) ns at the station, which gets the other y = 10 - x. They tie at x = y = 5, so w = 4/3.

    Devices that are blind to the link take w for 1, and so send all their tasks to the cloud.
    """
    cloud = RESULT | {"cloud": {"cpu": 1e10, "rate": 4e7}, "arrivals.duration": 300, "run.replications": 4}
    setup = planned(EAGER, cloud)
    assert setup.routing.stretch[1] == pytest.approx(4 / 3, rel=0.02)
    assert setup.plans[0].piloted.paid / 300 == pytest.approx(5, rel=0.05)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("mecnet.experiments.running.make_setup", lambda *_: setup)
        reference, compiled = (run(EAGER, cloud, engine) for engine in ("simpy", "fast"))
    pd.testing.assert_frame_equal(compiled.tasks, reference.tasks, rtol=0, atol=1e-9)
    assert (compiled.tasks.status == "cloud").mean() == pytest.approx(0.5, abs=0.04)


def test_the_plan_allows_for_lost_requests():
    """A fifth of the requests are lost, so the station gets a load of 0.4 and not 0.5."""
    (plan,) = planned(EAGER, {"protocol": {"request_loss": 0.2, "retries": 0}}).plans
    assert plan.delta[0] * 2e10 == pytest.approx(1 / 0.6, rel=0.015)
    assert plan.profit == pytest.approx(8 * 1000 * 0.1, rel=0.01)


@pytest.mark.slow
def test_devices_learn_what_interference_does_to_their_uploads(monkeypatch):
    monkeypatch.setattr(pilot, "_TASKS", 2_000_000 if LONG else 200_000)
    small = {"network.grid": 2, "arrivals.duration": 100, "run.replications": 20, "game.pricing": "none"}
    result = run("interference", MEASURED | small, "simpy")
    sent = result.tasks.query(f"status == 'edge' and arrival >= {result.summary['warmup']}")
    met = 1 + sent.channel_wait.sum() / sent.upload_time.sum()
    believed = np.mean([station["stretch"] for station in result.summary["plan"]["stations"]])
    quiet = planned("interference", small).plans[0].stretch
    assert believed == pytest.approx(met, rel=0.05) and quiet < 0.9 * met
    assert not warned(result.summary, "leave it out")


def test_a_pilot_knows_no_more_of_a_trace_than_its_history(tmp_path):
    def plan_with(later):
        rows = (f"{0.5 * row},{1e8 if row < 200 else later}" for row in range(400))
        trace = {"process": "trace", "file": write(tmp_path, f"{later}.csv", "time,workload", *rows)}
        keys = {"arrivals": trace | {"history": 100}, "programs.job.workload": None, "station.cpu": 3e8}
        return planned(EAGER, keys | {"radio.rate": 2e6}).plans[0]

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(pilot, "_MOST_REPLICATIONS", 60)
        light, heavy = plan_with(1e8), plan_with(1e10)
    assert (light.delta[0], light.profit) == (heavy.delta[0], heavy.profit)


def test_the_search_shows_its_progress_and_says_when_the_budget_cuts_it_short(monkeypatch):
    steps = []
    monkeypatch.setattr(OpenStage, "advance", lambda stage: steps.append(stage.name))
    (plan,) = planned("paper", MEASURED | {"game.budget": 8}).plans
    assert steps.count("Planning by pilot runs") == plan.steps
    assert not plan.converged and "game.budget" in plan.warnings[0]


@pytest.mark.slow
def test_beliefs_that_cannot_come_true_are_reported():
    """Equal tasks go or stay together. All would overload the band, and none would leave it idle. The
    cloud's delay never rises, so it cannot leave them indifferent."""
    alike = {"radio": {"rate": 5e6, "sharing": "time"}, "devices.cpu": 1e9, "arrivals.duration": 100}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(pilot, "_TASKS", 60_000)
        setup = planned(EAGER, alike | {"cloud.cpu": 1e10})
    assert not setup.plans[0].converged and "beliefs did not converge" in setup.routing.warnings[0]
