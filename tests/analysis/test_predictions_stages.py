"""Every formula that is labelled exact for a station, a band or a device, against emulation."""

import numpy as np
import pytest

import mecnet
from mecnet.opening.stations import make_setup
from tests.game.stations import station, summary_of
from tests.support import assert_delays_match, assert_matches, assert_plan_holds

EXACT = [
    ("rounds", "processor", 4, "lognormal"),
    ("rounds", "fcfs", 1, "choice"),
    ("rounds", "priority", 1, "exponential"),
    ("rounds", "edf", 1, "constant"),
    ("rounds", "srpt", 1, "choice"),
    ("poisson", "processor", 4, "choice"),
    ("poisson", "fcfs", 1, "choice"),
    ("poisson", "fcfs", 4, "one exponential"),
    ("poisson", "priority", 1, "exponential"),
    ("poisson", "srpt", 1, "lognormal"),
    ("poisson", "srpt", 1, "choice"),
    ("closed", "processor", 4, "exponential"),
]
BAND = {
    "station": {"cpu": "20 GHz"},
    "programs": [{"name": "job", "workload": 1e9, "input": 1e6, "price": 5e-10}],
    "devices": {"count": 20, "cpu": {"dist": "uniform", "low": 5e8, "high": 2e9}, "queue": False},
    "radio": {"rate": 2e7, "sharing": "time"},
    "game": {"pricing": "fixed", "belief": "queueing"},
    "arrivals": {"process": "poisson", "rate": 1, "duration": 300},
    "run": {"record": False, "engine": "fast", "replications": 30},
}


def status(summary, name="queueing"):
    return summary["predictions"][name]["status"]


@pytest.mark.parametrize(("process", "sharing", "cores", "shape"), EXACT)
def test_exact_formulas_match_emulation(process, sharing, cores, shape):
    assert_delays_match(summary_of(station(process, sharing, cores, shape, load=0.6)), "queueing")


def test_the_share_refused_and_the_delay_of_the_rest_match_under_overload():
    keys = {"protocol.admission": 8, "devices.queue": False}
    summary = summary_of(station("poisson", "processor", 4, "choice", load=1.2), keys)
    assert_delays_match(summary, "queueing")
    assert status(summary, "refused") == "exact"
    assert_matches(summary["refused"], summary["predicted_refused"], summary)


@pytest.mark.parametrize(
    "overrides", [{"station.sharing": "priority"}, {"station.cores": 3, "protocol.admission": 4}]
)
def test_a_plan_under_queueing_beliefs_is_met(overrides):
    game = {"game.pricing": "differentiated", "game.policy": "threshold", "game.belief": "queueing"}
    prior = {"devices.cpu": "1 THz", "devices.theta": {"dist": "uniform", "low": 0, "high": 1e-8}}
    summary = summary_of(station("poisson", "processor", load=2), game | prior | overrides)
    assert_plan_holds(summary)


def test_expected_m_is_a_lower_bound_for_a_static_split_of_several_cores():
    summary = summary_of(
        station("rounds", "static", 10),
        {"game.policy": "threshold", "devices.theta": {"dist": "uniform", "low": -1e-7, "high": 1e-7}},
    )
    assert summary["predictions"]["expected_m"]["reason"].startswith("a lower one")
    assert all(own["predicted"]["expected_m"] < own["edge_delay"]["low"] for own in summary["programs"])


@pytest.mark.parametrize(
    ("setting", "overrides", "reason"),
    [
        (("rounds", "fcfs", 4), {}, "evenly among the cores"),
        (("rounds", "srpt"), {"devices.cpu": 1e6}, "uploads end at different times"),
        (("poisson", "fcfs", 4, "exponential"), {}, "scaled to several"),
        (("poisson", "edf"), {}, "priority by deadline"),
        (("closed", "fcfs"), {}, "scaled from a Poisson stream"),
        (("periodic", "processor"), {}, "periodic"),
        (
            ("poisson", "processor"),
            {"protocol.admission": 3, "devices.cpu": 1e6, "devices.queue": False},
            "holds its place",
        ),
        (("poisson", "processor"), {"programs.a.drop": True}, "dropped"),
        (("poisson", "processor"), {"devices.queue": True, "devices.cpu": 9e6}, "device's queues"),
        (
            ("closed", "processor"),
            {"devices.energy_weight": 1, "devices.kappa": 1e-27, "devices.power": 0.1},
            "energy",
        ),
    ],
)
def test_everything_else_is_an_approximation_with_its_reason(setting, overrides, reason):
    label = summary_of(station(*setting, tasks=3000), overrides)["predictions"]["queueing"]
    assert label["status"] == "approximation" and reason in label["reason"]


def test_one_offloaded_task_does_not_pass_for_a_simultaneous_round():
    summary = summary_of(
        "paper", {"arrivals.rounds": 1, "devices.count": 3, "game.policy": "always", "station.storage": 1}
    )
    assert status(summary) == "bound"


def test_a_device_that_runs_everything_itself_is_an_mg1_queue():
    local = {"game.policy": "never", "devices.queue": True, "devices.cpu": 1e9, "devices.theta": 0}
    summary = summary_of(station("poisson", "processor", load=0.6, devices=1), local)
    assert status(summary, "device_wait") == "exact"
    for program in summary["programs"]:
        assert program["predicted"]["device_wait"] == pytest.approx(0.6 * (0.02 + 0.3 + 1.8) / (2 * 0.4))
        assert_matches(program["delay"], program["predicted"]["delay"], summary)
    overloaded = summary_of(station("poisson", "processor", load=1.1, tasks=3000, devices=1), local)
    assert (
        status(overloaded, "device_wait") is None and overloaded["programs"][0]["predicted"]["delay"] is None
    )


def test_a_devices_wait_counts_the_local_time_that_a_prior_gives():
    """A cycle takes 1 ns or, as often, from 1 to 2 ns. Its mean is 5/4 and its square's 5/3."""
    theta = {"dist": "uniform", "low": 0, "high": 2e-9}
    local = {"game.policy": "never", "devices.queue": True, "devices.cpu": 1e9, "devices.theta": theta}
    summary = summary_of(station("poisson", "processor", load=0.4, devices=1), local)
    assert status(summary, "device_wait") == "exact"
    for program in summary["programs"]:
        assert program["predicted"]["device_wait"] == pytest.approx(0.4 * 2.12 * 5 / 3 / (2 * 0.5))
        assert_matches(program["delay"], program["predicted"]["delay"], summary)


def test_the_stretch_of_a_shared_band_and_the_delay_are_one_fixed_point():
    (aware,), (blind,) = (
        mecnet.solve(mecnet.load(BAND, own)).stations for own in ({}, {"radio.sharing": "dedicated"})
    )
    assert aware["programs"][0]["offload_probability"] == pytest.approx(0.57401, abs=2e-5)
    assert aware["stretch"] == pytest.approx(2.3475, abs=1e-4)
    assert (blind["stretch"], blind["programs"][0]["offload_probability"]) == (
        1,
        pytest.approx(0.636, abs=5e-4),
    )
    assert mecnet.solve(mecnet.load(BAND, {"game.belief": "expected-m"})).stations[0]["stretch"] == 1


@pytest.mark.parametrize(
    "arrivals", [{}, {"arrivals": {"rounds": 8000}, "run": {"record": False, "engine": "fast"}}]
)
def test_a_band_shared_in_time_meets_its_formula_and_the_plan_holds(arrivals):
    programs = [{"name": "job", "workload": 1e9, "input": {"dist": "uniform", "low": 1e5, "high": 4e6}}]
    scenario = (
        BAND
        | {
            "programs": programs,
            "devices": {"count": 20, "cpu": 1e9, "queue": False},
            "game": {"belief": "queueing"},
        }
        | arrivals
    )
    summary = summary_of(scenario)
    (program,) = summary["programs"]
    assert status(summary, "uplink_delay") == "exact" and summary["plan"]["stations"][0]["stretch"] > 1.3
    assert_matches(program["uplink_delay"], program["predicted"]["uplink_delay"], summary)
    assert_plan_holds(summary)
    if not arrivals:
        assert_delays_match(summary, "queueing")
    price = summary["plan"]["stations"][0]["programs"][0]["price"]
    for factor in (0.93, 1.07):
        other = mecnet.load(scenario, {"game.pricing": "fixed", "programs.job.price": price * factor})
        assert mecnet.solve(other).profit < summary["plan"]["profit"]


@pytest.mark.slow
def test_no_one_price_can_be_bettered_where_programs_share_a_band_in_rounds():
    keys = {"radio.sharing": "time", "game.belief": "queueing"}
    best = mecnet.solve(mecnet.load("study-sharing", keys))
    prices = {f"programs.{own['name']}.price": own["price"] for own in best.stations[0]["programs"][:2]}
    for key, price in prices.items():
        for factor in (0.96, 1.04):
            other = keys | {"game.pricing": "fixed"} | prices | {key: factor * price}
            assert mecnet.solve(mecnet.load("study-sharing", other)).profit < best.profit


def test_an_overloaded_band_has_no_prediction_and_spoils_that_of_the_cpu():
    summary = summary_of(
        BAND,
        {
            "game.policy": "always",
            "devices.cpu": 1e9,
            "radio.rate": 1e7,
            "station.cpu": 1e11,
            "arrivals.duration": 10,
        },
    )
    assert summary["programs"][0]["predicted"]["uplink_delay"] is None
    assert (status(summary, "uplink_delay"), status(summary)) == (None, "approximation")


def test_devices_whose_theta_depends_on_the_workload_reach_their_equilibrium():
    def three(*values):
        return {"dist": "choice", "values": list(values)}

    varied = three(2e8, 1e9, 5e9)
    rows = [
        (varied, 1.3e6, 1.7e-10),
        (varied, 3e6, 1.9e-11),
        (7.2e8, 3.3e6, 3.7e-11),
        (varied, 2.6e6, 1.2e-11),
        (2.9e9, 1.3e6, 6.2e-10),
    ]
    scenario = {
        "station": {"cpu": "5 GHz"},
        "programs": [
            {"name": f"p{j}", "workload": work, "input": bits, "price": price}
            for j, (work, bits, price) in enumerate(rows)
        ],
        "devices": {"count": 100, "cpu": three(5e8, 1e9, 2e9)},
        "radio": {"bandwidth": "1 MHz", "power": "23 dBm", "noise": "-114 dBm", "distance": "200 m"},
        "game": {"belief": "queueing", "pricing": "fixed"},
    }
    (plan,) = make_setup(mecnet.load(scenario)).plans
    assert plan.converged
    np.testing.assert_allclose(plan.threshold, plan.delta + plan.price, rtol=1e-9)


def test_measured_beliefs_leave_ties_to_the_station():
    scenario = {
        "station": {"cpu": "10 GHz", "sharing": "static"},
        "programs": [
            {"name": "a", "popularity": 0.05, "workload": 4e9, "price": 7.825e-10},
            {"name": "b", "popularity": 0.95, "workload": 5e8, "price": 7.825e-10},
        ],
        "devices": {"count": 20, "cpu": "1 GHz", "theta": 1e-9},
        "game": {"pricing": "fixed", "belief": "measured"},
    }
    assert mecnet.solve(mecnet.load(scenario)).profit == pytest.approx(3.223, rel=0.01)
