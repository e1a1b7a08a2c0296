"""Events that ask for a new equilibrium or a new plan."""

import numpy as np
import pytest

import mecnet
from mecnet.control.regimes import regimes_at
from mecnet.opening.stations import make_setup
from tests.control.test_custom import Script
from tests.support import run

BASE = {
    "station": {"cpu": 1e10, "storage": 1},
    "programs": [
        {"name": "a", "popularity": 0.9, "workload": 1e9, "cost": 5},
        {"name": "b", "popularity": 0.1, "workload": 1e9, "cost": 5, "install_time": 3},
    ],
    "devices": {
        "count": 10,
        "cpu": 1e9,
        "queue": False,
        "theta": {"dist": "uniform", "low": 0, "high": 1e-9},
    },
    "arrivals": {"process": "poisson", "rate": 1, "duration": 60},
    "run": {"replications": 1},
}
CLOSED = {"arrivals": {"process": "closed", "think_time": {"dist": "exponential", "mean": 1}, "duration": 60}}


def with_event(changes, replan, base=BASE):
    return base | {"events": [{"at": 20, "set": changes, "replan": replan}]}


def plan_of(source, overrides=None):
    return make_setup(mecnet.load(source, overrides)).plans[0]


def assert_threshold(tasks, threshold):
    assert len(tasks) > 50 and (tasks.status == "edge").any()
    assert ((tasks.status == "edge") == (tasks.theta >= threshold)).all()


@pytest.mark.parametrize(
    ("base", "changes"),
    [
        (BASE, {"station.cpu": 5e9}),
        (BASE, {"arrivals.rate": 3}),
        (BASE, {"devices.count": 25, "programs.b.popularity": 0.4}),
        (BASE | CLOSED, {"devices.count": 40}),
    ],
)
def test_a_new_plan_is_that_of_a_scenario_that_begins_so(engine, base, changes):
    tasks = run(with_event(changes, "plan", base), engine=engine).tasks.query("program == 'a'")
    for when, plan in (("arrival < 20", plan_of(base)), ("arrival >= 20", plan_of(base, changes))):
        assert_threshold(own := tasks.query(when), plan.threshold[0])
        assert own.payment.max() == pytest.approx(plan.price[0] * 1e9, rel=1e-3)


@pytest.mark.parametrize("replan", ["none", "beliefs"])
def test_new_beliefs_keep_the_prices(engine, replan):
    """At a price of 3e-10, 1 - s = (3e-10 + δ)/1e-9 and δ = 1/(5e9 - 9e9·s), so 9s² - 11.3s + 2.5 = 0."""
    source = with_event({"station.cpu": 5e9, "programs.a.price": 3e-10}, replan)
    share = np.roots([9, -11.3, 2.5]).min() if replan == "beliefs" else 0.7 - plan_of(BASE).delta[0] / 1e-9
    _, market, plan, *_ = regimes_at(make_setup(mecnet.load(source)), 20)[0]
    assert (market.cpu, plan.offload[0]) == (5e9, pytest.approx(share))
    tasks = run(source, engine=engine).tasks.query("program == 'a' and arrival >= 20")
    assert_threshold(tasks, (1 - share) * 1e-9)
    assert tasks.payment.max() == pytest.approx(0.3)


@pytest.mark.parametrize(("cost", "swaps"), [(5, True), (60, False)])
def test_a_new_program_is_installed_if_it_pays_in_the_time_left(cost, swaps):
    """b would earn about 1.4 a second, and a 0.3."""
    result = run(with_event({"programs.b.popularity": 5}, "plan"), {"programs.b.cost": cost}, None)
    sold = result.tasks.query("arrival >= 20 and status == 'edge'")
    assert set(sold.program) == {"b" if swaps else "a"}
    assert result.summary["acquisitions"] == 5 + cost * swaps
    assert (sold.arrival.min() >= 23) or not swaps


def test_a_users_controller_cannot_be_joined_by_a_replan():
    with pytest.raises(mecnet.InputError, match="replan: a controller"):
        run(with_event({"arrivals.rate": 2}, "plan"), engine=None, controller=Script())


def test_a_station_with_no_demand_keeps_its_plan():
    setup = make_setup(mecnet.load(with_event({"arrivals.rate": 0}, "plan")))
    (regime,) = regimes_at(setup, 20)
    assert regime.plan is setup.plans[0] and regime.plan.cached.any()


def test_a_price_that_a_new_plan_would_replace_at_once_is_refused():
    with pytest.raises(mecnet.InputError, match=r"programs.a.price at 20 s: replan = 'plan'"):
        mecnet.load(with_event({"programs.a.price": 1e-10}, "plan"))


BAND = {
    "station": {"cpu": 2e10},
    "programs": [{"name": "job", "workload": 1e9, "input": 1e6}],
    "devices": {"count": 2000, "queue": False, "cpu": {"dist": "uniform", "low": 5e8, "high": 2e9}},
    "radio": {"rate": 2e7, "sharing": "time"},
    "arrivals": {"process": "poisson", "rate": 0.002, "duration": 300},
    "run": {"replications": 1},
}


def expected_stretch(tasks):
    """θ·L is the local time less the stretched upload."""
    return ((tasks.local_time - tasks.theta * tasks.workload) / tasks.upload_time).to_numpy()


def test_new_beliefs_include_the_stretch_of_a_shared_band(engine):
    """At 20 tasks a second the band's load is the share s that offloads, so u = 1/(1 - s)."""
    fixed = {"game.pricing": "fixed", "programs.job.price": 5e-10}
    tasks = run(with_event({"arrivals.rate": 0.01}, "beliefs", BAND), fixed, engine).tasks
    after = tasks.query("arrival >= 20")
    assert expected_stretch(after) == pytest.approx(1 / (1 - 0.57401), rel=1e-3)
    # Devices keep their CPUs, so the devices vary as well as the tasks.
    error = (0.574 * 0.426 * (1 / 2000 + 1 / len(after))) ** 0.5
    assert (after.status == "edge").mean() == pytest.approx(0.57401, abs=4 * error)


def test_devices_expect_the_stretch_that_a_controllers_prices_lead_to():
    """A price of 5e-10 sends 57.401%, where the opening plan's sent far fewer."""

    class Fixed:
        period, opens = 100, True

        def review(self, station):
            return {"job": 5e-10}

    tasks = run(BAND, {"arrivals.rate": 0.01, "arrivals.duration": 20}, controller=Fixed()).tasks
    assert expected_stretch(tasks) == pytest.approx(1 / (1 - 0.57401), rel=1e-3)
