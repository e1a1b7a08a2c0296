import math

import numpy as np
import pytest

import mecnet
from mecnet.workload.radio import path_loss
from tests.support import RADIO, assert_matches, assert_plan_holds, run

# TR 38.901 at 5 GHz and 10, 100, 1,000 and 5,000 m, as in the test suite of ns-3's model.
REFERENCE = {
    "uma-los": [72.9380, 86.2362, 109.7252, 137.6794],
    "uma-nlos": [82.5131, 106.1356, 144.7641, 172.0753],
    "umi-los": [69.8591, 88.4122, 119.3114, 147.2696],
    "umi-nlos": [76.7563, 107.9432, 143.1886, 167.8617],
}


def one_program(radio, **tables):
    return {
        "station": {"cpu": "10 GHz"},
        "programs": [{"name": "job", "workload": "1 Gcycles", "input": "1 Mbit"}],
        "devices": {"count": 40, "cpu": "1 GHz"},
        "radio": RADIO | radio,
        "arrivals": {"rounds": 3000},
    } | tables


AT_1_KM = {"radius": None, "distance": "1 km"}


@pytest.mark.parametrize("model", REFERENCE)
def test_path_loss_meets_the_reference(model):
    radio = mecnet.load(one_program({"path_loss": model, "carrier": "5 GHz"})).settings.radio
    assert path_loss(radio, np.array([10.0, 100, 1000, 5000])) == pytest.approx(REFERENCE[model], abs=0.05)


@pytest.mark.parametrize(
    ("model", "losses"), [("macro", [52.9, 52.9, 128.1]), ("small-cell", [67.3, 67.3, 140.7])]
)
def test_devices_are_at_least_ten_metres_away(model, losses):
    radio = mecnet.load(one_program({"path_loss": model})).settings.radio
    assert path_loss(radio, np.array([0.0, 10, 1000])) == pytest.approx(losses)


def test_upload_time_follows_shannon():
    tasks = run(one_program(AT_1_KM), {"arrivals.rounds": 1}).tasks
    seconds = 1 / math.log2(1 + 10 ** ((23 - 128.1 + 114) / 10))
    assert tasks.upload_time.tolist() == pytest.approx([seconds] * 40)
    assert tasks.theta.tolist() == pytest.approx([(1 - seconds) / 1e9] * 40, rel=1e-12, abs=0)


def decibels_above_the_mean_channel(radio):
    upload = run(one_program(AT_1_KM | radio), {"arrivals.rounds": 1000}).tasks.upload_time.to_numpy()
    return 10 * np.log10(np.expm1(np.log(2) / upload)) - 8.9


def test_rayleigh_fading_is_exponential_in_power():
    gain = 10 ** (decibels_above_the_mean_channel({"fading": "rayleigh"}) / 10)
    assert abs(gain.mean() - 1) < 4 / len(gain) ** 0.5
    assert abs((gain > 1).mean() - 1 / math.e) < 4 * 0.5 / len(gain) ** 0.5


def test_shadowing_is_normal_in_decibels():
    shadow = decibels_above_the_mean_channel({"shadowing": "8 dB"})
    assert abs(shadow.mean()) < 4 * 8 / len(shadow) ** 0.5
    assert abs(shadow.std() - 8) < 4 * 8 / (2 * len(shadow)) ** 0.5


def test_devices_are_uniform_over_the_disc():
    upload = run(one_program({}), {"arrivals.rounds": 1000}).tasks.upload_time
    at_250_m = 1 / math.log2(1 + 10 ** ((23 - 128.1 - 37.6 * math.log10(0.25) + 114) / 10))
    assert abs((upload < at_250_m).mean() - (250**2 - 100) / (500**2 - 100)) < 4 * 0.44 / len(upload) ** 0.5


def test_the_default_cell_earns_what_its_plan_says():
    assert_plan_holds(run("cell", {"arrivals.rounds": 5000}).summary)


def test_identical_devices_mix_as_the_plan_says(engine):
    summary = run(one_program(AT_1_KM), engine=engine).summary
    assert 0 < summary["plan"]["stations"][0]["programs"][0]["tie_probability"] < 1
    assert_plan_holds(summary)


def test_the_prior_is_fine_enough_when_one_percent_offload():
    scenario = one_program({"fading": "rayleigh", "shadowing": 8}, game={"pricing": "fixed"})
    summary = run(
        scenario, {"programs.job.price": 8.23e-10, "arrivals.rounds": 100_000, "run.record": False}
    ).summary
    assert 0.002 < summary["programs"][0]["predicted"]["offload_probability"] < 0.02
    assert_plan_holds(summary)


@pytest.mark.slow
def test_the_plan_knows_that_heavy_tasks_offload_more():
    varied = {
        "programs.job.workload": {"dist": "exponential", "mean": "1 Gcycles"},
        "station.sharing": "static",
    }
    result = run(one_program({}), varied | {"arrivals.rounds": 10_000})
    assert result.tasks.query("status == 'edge'").workload.mean() > 1.5e9
    assert_plan_holds(result.summary)
    program = result.summary["programs"][0]
    assert_matches(program["edge_delay"], program["predicted"]["expected_m"], result.summary)


@pytest.mark.slow
def test_an_atom_that_rounding_splits_is_still_one_atom():
    # With nothing to upload, θ = (L/fˡ)/L, which differs in its last bit from one L to another.
    varied = {"programs.job.workload": {"dist": "exponential", "mean": 1e9}, "programs.job.input": 0}
    assert_plan_holds(
        run(one_program({}), varied | {"devices.cpu": "1.5 GHz", "arrivals.rounds": 20_000}).summary
    )
