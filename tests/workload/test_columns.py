import numpy as np
import pytest
from scipy import stats

import mecnet
from mecnet.planning.markets import build_markets
from mecnet.scenario import distributions as dist
from mecnet.workload import tasks as columns
from tests.support import assert_plan_holds, run, write
from tests.workload.scenarios import JOB, PHYSICS, drawn, small, uniform

ENERGY = {"devices.kappa": 1e-27, "devices.energy_weight": 0.5}
DOWNLOAD = {"programs.job.output": "4 Mbit", "downlink.rate": "20 Mbit/s"}
DENSE = {"programs.job.workload": None, "programs.job.input": uniform("2 Mbit", "5 Mbit")}
PRIOR = {"radio": None, "programs.job.input": None, "devices.theta": uniform(0, 1e-9), "devices.power": 2}


def test_theta_counts_the_upload_the_download_and_the_energy():
    task = drawn(small(), ENERGY | DOWNLOAD | {"radio.power": "2 W"}).iloc[0]
    assert (task.input, task.output, task.power) == (1e6, 4e6, 2)
    assert (task.local_time, task.upload_time, task.download_time) == (1, 0.1, 0.2)
    assert task.local_energy == pytest.approx(1)
    assert task.theta * 1e9 == pytest.approx(1 - 0.1 - 0.2 + 0.5 * (1 - 2 * 0.1))


def test_a_download_counts_against_a_given_prior_too():
    plain, slowed = drawn(small(), PRIOR), drawn(small(), PRIOR | DOWNLOAD)
    np.testing.assert_allclose((plain.theta - slowed.theta) * 1e9, 0.2)
    assert plain.upload_time.tolist() == slowed.upload_time.tolist()


def test_a_workload_is_its_density_times_the_tasks_own_input():
    other = {"name": "other", "workload": 7, "input": 9}
    tasks = drawn(small(programs=[JOB, other]), DENSE | {"programs.job.density": "2376 cycles/byte"})
    own, rest = tasks[tasks.program == 0], tasks[tasks.program == 1]
    np.testing.assert_allclose(own.workload, 297 * own.input)
    assert own.input.std() > 8e5 and set(rest.workload) == {7}


def test_a_density_multiplies_a_traces_input(tmp_path):
    trace = {"process": "trace", "file": write(tmp_path, "t.csv", "time,input", "0,1e6", "1,3e6")}
    scenario = small(arrivals=trace, programs=[{"name": "job", "density": 100}])
    assert drawn(scenario).workload.tolist() == [1e8, 3e8]
    assert build_markets(mecnet.load(scenario))[0].workload.tolist() == [2e8]


def test_a_choice_is_drawn_by_its_weights():
    sizes = {"dist": "choice", "values": ["5 Mbit", "2 Mbit", "9 Mbit"], "weights": [1, 3, 0]}
    bits = drawn(small(), {"programs.job.input": sizes}).input
    assert set(bits) == {2e6, 5e6}
    assert abs((bits == 2e6).mean() - 0.75) < 4 * (0.75 * 0.25 / len(bits)) ** 0.5


@pytest.mark.parametrize(
    ("distribution", "mean", "variance"),
    [
        (dist.Normal(1, 2, truncated=True), *stats.truncnorm(-0.5, np.inf, 1, 2).stats()),
        (dist.choice([1, 5], [3, 1]), 2, 3),
        (dist.product(dist.Uniform(0, 2), dist.Exponential(3)), 3, 4 / 3 * 18 - 9),
        (dist.product(dist.choice([1, 2], [1, 1]), dist.choice([2, 4], [1, 1])), 4.5, 25 - 4.5**2),
        (dist.product(dist.Constant(2), dist.LogNormal(1, 3)), 2, 36),
    ],
)
def test_moments_are_exact(distribution, mean, variance):
    assert (distribution.mean, dist.variance(distribution)) == pytest.approx((mean, variance), rel=1e-12)


def test_a_rate_is_drawn_for_each_task_and_a_power_for_each_device():
    varied = {"radio.rate": uniform(1e6, 9e6), "radio.power": uniform(0.1, 0.2)}
    devices = drawn(small(arrivals={"process": "poisson", "rate": 1, "duration": 50}), varied).groupby(
        "device"
    )
    assert (devices.upload_time.nunique() == devices.size()).all()
    assert (devices.power.nunique() == 1).all() and devices.power.first().nunique() == 20


def test_a_device_file_gives_each_its_rate_and_power(tmp_path):
    rows = ("name,x,y,cpu,rate,power", "fast,50,0,1 GHz,2,0 dBm", "slow,0,50,1 GHz,,23 dBm")
    scenario = small(
        devices={},
        radio=PHYSICS | {"power": None},
        network={"devices": write(tmp_path, "d.csv", *rows)},
        arrivals={"process": "poisson", "rate": 1, "duration": 1000},
    )
    devices = drawn(scenario).groupby("device")
    assert (abs(devices.size() - [2000, 1000]) < 4 * np.sqrt([2000, 1000])).all()
    snr = 10 ** ((np.array([0, 23]) - 128.1 - 37.6 * np.log10(0.05) + 114) / 10)
    np.testing.assert_allclose(devices.upload_time.first(), 1 / np.log2(1 + snr))
    (market,) = build_markets(mecnet.load(scenario))
    assert market.devices * market.process.rate == 3
    assert market.priors[0].atoms[1] == pytest.approx([1 / 3, 2 / 3], abs=1e-4)


@pytest.mark.parametrize(
    "keys",
    [
        DENSE | {"programs.job.density": uniform(100, 500), "radio.rate": uniform(5e6, 2e7)},
        DENSE | PRIOR | {"programs.job.input": uniform(2e6, 5e6), "programs.job.density": 297},
        ENERGY | {"radio.power": uniform(0.1, 9), "devices.cpu": uniform(5e8, 2e9)},
        DOWNLOAD
        | {"programs.job.output": {"dist": "exponential", "mean": 9e6}, "downlink.rate": uniform(1e7, 4e7)},
        PRIOR | ENERGY | DOWNLOAD,
        PRIOR | {"devices.theta": {"dist": "choice", "values": [2e-10, 9e-10], "weights": [2, 1]}},
    ],
    ids=["density", "density and prior", "energy", "download", "prior and costs", "choice"],
)
def test_the_plan_follows_all_that_theta_counts(keys, monkeypatch):
    monkeypatch.setattr("mecnet.planning.demand.FINEST", 16)
    assert_plan_holds(run(small(), keys | {"arrivals.rounds": 1500, "run.record": False}).summary)
    assert not columns.filled(4 * columns.BLOCK, 0.0).any()
