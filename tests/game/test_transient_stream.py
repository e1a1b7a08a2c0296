"""The formula through time, against steady states, a fluid's growth and the emulator."""

import numpy as np
import pytest

import mecnet
from mecnet.analysis.predict.timeline import predicted_timeline
from mecnet.experiments.running import make_job, perform
from mecnet.results.details import make_details

# 1 s of work a task, of which 0.5 a second arise, with uploads of up to 0.1 s.
STREAM = {
    "station": {"cpu": 1e9},
    "programs": [{"name": "job", "workload": 1e9, "price": 0}],
    "devices": {
        "count": 10,
        "cpu": 1e8,
        "theta": {"dist": "uniform", "low": 0.99e-8, "high": 1e-8},
        "queue": False,
    },
    "game": {"pricing": "fixed", "policy": "always"},
    "arrivals": {"process": "poisson", "rate": 0.05, "duration": 2400, "warmup": 0},
    "run": {"replications": 1, "record": False},
}
LOGNORMAL = {"programs.job.workload": {"dist": "lognormal", "mean": 1e9, "std": 1e9}}


def emulate(keys, *events):
    tables = STREAM | {"events": [{"at": at, "set": change} for at, change in events]}
    return perform(make_job(mecnet.load(tables, keys), None, "fast"))[1]


def timeline(measured):
    return predicted_timeline(measured, np.linspace(0, measured.setup.scenario.duration, 121))


@pytest.mark.parametrize("keys", [{}, LOGNORMAL])
def test_each_phase_settles_at_its_own_steady_state(keys):
    events = (800, {"arrivals.rate": 0.07}), (1600, {"station.cpu": 2e9, "devices.count": 20})
    delay, present = timeline(emulate(keys, *events))
    # L/(f·(1 - ρ)) and ρ/(1 - ρ), at loads of 0.5, 0.7 and 0.7.
    np.testing.assert_allclose(delay[[30, 70, 110]], [2, 1 / 0.3, 0.5 / 0.3], rtol=2e-3)
    np.testing.assert_allclose(present[[30, 70, 110]], [1, 0.7 / 0.3, 0.7 / 0.3], rtol=2e-3)


def test_cores_settle_at_erlangs_formula():
    delay, _ = timeline(emulate({"station.cores": 4, "arrivals.rate": 0.32}))
    assert delay[60] == pytest.approx(1.74554, rel=2e-3)


def test_an_admission_limit_cuts_the_queue_off():
    # With two places, no uploads and a load of 2, there are 0, 1 or 2 tasks as 1 : 2 : 4.
    delay, present = timeline(emulate({"protocol.admission": 2, "arrivals.rate": 0.2, "devices.cpu": 1e9}))
    assert (delay[60], present[60]) == pytest.approx((10 / 6, 10 / 7), rel=1e-3)


def test_a_closed_stream_settles_at_mean_value_analysis():
    # Two devices that think for 1 s: one alone is at the CPU half of the time, so the delay is 1.5 s.
    think = {"dist": "exponential", "mean": 1}
    keys = {"arrivals": {"process": "closed", "think_time": think, "duration": 600}}
    delay, present = timeline(emulate(keys | {"devices.count": 2, "devices.cpu": 1e9}))
    assert (delay[60], present[60]) == pytest.approx((1.5, 1.2), rel=1e-3)


def test_under_overload_exponential_tasks_pile_up_at_the_excess_rate():
    keys = {"programs.job.workload": {"dist": "exponential", "mean": 1e9}, "arrivals.rate": 0.15}
    _, present = timeline(emulate(keys))
    assert present[100] - present[50] == pytest.approx(0.5 * 1000, rel=0.02)


def test_an_outage_and_a_price_that_nobody_pays_empty_the_cpu():
    events = (400, {"station.up": False}), (800, {"station.up": True}), (1600, {"programs.job.price": 1})
    delay, present = timeline(emulate({"game.policy": "threshold", "game.belief": "transient"}, *events))
    assert np.isnan(delay[20:40]).all() and not present[20:40].any()
    assert delay[[10, 60]] == pytest.approx(2, rel=2e-3)
    assert np.isnan(delay[80:]).all() and present[85:].max() < 1e-9


def test_nothing_is_predicted_before_a_program_is_installed():
    delay, _ = timeline(emulate({"station.preinstalled": False, "programs.job.install_time": 200}))
    assert np.isnan(delay[:10]).all() and delay[30] == pytest.approx(2, rel=2e-3)


def test_a_program_that_a_new_plan_brings_back_is_installed_again():
    programs = [{"name": "a", "popularity": 9, "install_time": 200}, {"name": "b", "popularity": 1}]
    events = [
        {"at": at, "set": {"programs.a.popularity": weight}, "replan": "plan"}
        for at, weight in ((800, 0.1), (1600, 9))
    ]
    scenario = STREAM | {"programs": [own | {"workload": 1e9} for own in programs], "events": events}
    measured = perform(
        make_job(mecnet.load(scenario | {"game": {}}, {"station.storage": 1}), "fast", "fast")
    )[1]
    delay, _ = timeline(measured)
    assert np.isnan(delay[80:90]).all() and delay[110] == pytest.approx(delay[20], rel=2e-3)


@pytest.mark.slow
def test_it_follows_a_flash_crowd():
    keys = {"arrivals.duration": 600, "run.replications": 400}
    measured = emulate(keys, (100, {"arrivals.rate": 0.2}), (200, {"arrivals.rate": 0.03}))
    series = make_details(measured)["series"]
    for predicted, key in zip(timeline(measured), ("edge_delay", "occupancy"), strict=True):
        seen = np.array(series[key], float)
        assert seen.max() > 25 * seen[:15].mean()
        assert np.abs(predicted - seen).max() < 0.1 * seen.max()


@pytest.mark.parametrize("keys", [{"game.policy": "learning"}, {"station.sharing": "fcfs"}])
def test_there_is_no_timeline_where_the_formula_does_not_apply(keys):
    assert timeline(emulate(keys | {"arrivals.duration": 20})) is None
