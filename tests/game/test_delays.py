"""Predicted delays, against hand calculation and direct averages over samples."""

import numpy as np
import pytest

from mecnet.errors import InputError
from mecnet.game.market import Closed, Poisson
from mecnet.game.priors import from_samples
from mecnet.game.theory.chains import closed
from mecnet.game.theory.delays import predict
from mecnet.game.theory.workloads import discrete
from mecnet.speedup import Speedup
from tests.game.markets import catalogue, fig_7, market
from tests.game.referee import mean_value_analysis

OFFLOAD = np.array([0.5, 0.25, 0.0])


def test_rounds_by_hand():
    # 99 others bring 9.9 tasks of 300 Mcycles and 9.9 of 200.
    prediction = predict(fig_7(), OFFLOAD)
    np.testing.assert_allclose(prediction.delay("expected_m"), np.array([3, 2, 1]) * 20.8)
    np.testing.assert_allclose(prediction.delay("queueing"), [3 + 9.9 * 5, 2 + 9.9 * 4, 1 + 9.9 * 2])
    np.testing.assert_allclose(prediction.saving, [3e8 * 0.5 * 5e-8, 2e8 * 0.25 * 7.5e-8, 0])
    np.testing.assert_allclose(prediction.workload, [3e8, 2e8, 1e8])
    assert np.isnan(prediction.load)
    assert prediction.tasks == 100


def test_a_poisson_stream_by_hand():
    prediction = predict(fig_7(process=Poisson(0.016, 50)), OFFLOAD)
    assert prediction.load == pytest.approx(0.8)
    assert prediction.tasks == pytest.approx(80)
    np.testing.assert_allclose(prediction.delay("queueing"), [15, 10, 5])


@pytest.mark.parametrize("rate", [0.02, 5])
def test_overload_predicts_no_delay_at_all(rate):
    prediction = predict(fig_7(process=Poisson(rate, 50)), OFFLOAD)
    assert prediction.load >= 1
    assert np.isnan(prediction.delay("queueing")).all()
    assert np.isfinite(prediction.delay("expected_m")).all()


def test_a_closed_pair_of_devices_by_hand():
    # A task takes 10 s locally and saves nothing on average, so a device is away 12 s and the CPU needs 1 s.
    prediction = predict(market([1], [100], devices=2, process=Closed(2, 100)), np.ones(1))
    assert prediction.delay("queueing")[0] == pytest.approx(1 + 1 / 13)
    assert prediction.tasks == pytest.approx(200 / (13 + 1 / 13))
    assert prediction.load == pytest.approx(2 / (13 + 1 / 13))


def test_a_closed_process_needs_local_times():
    with pytest.raises(InputError, match="local time"):
        predict(fig_7(process=Closed(2, 100), local_time=None), OFFLOAD)


@pytest.mark.parametrize("customers", [0, 1, 2, 99, 100_000])
@pytest.mark.parametrize("away", [0, 1e-9, 0.5, 90, 99_000, 100_500, 1e12])
def test_the_closed_queue_is_that_of_mean_value_analysis(customers, away):
    expected = mean_value_analysis(customers, 1.0, away)
    assert closed(Speedup(), customers, 1.0, away).congestion == pytest.approx(expected, rel=1e-9, abs=0)


@pytest.mark.parametrize(("count", "points", "tolerance"), [(3, 200, 1e-12), (300, 20, 1e-4)])
def test_varying_workloads_overlap_by_the_mean_of_their_minimum(count, points, tolerance):
    rng = np.random.default_rng(0)
    given, offload = catalogue(count), rng.random(count)
    values = rng.exponential(size=(count, points))
    values *= (given.workload / values.mean(axis=1))[:, None]
    given = catalogue(count, workloads=tuple(map(discrete, values)))
    shared = [np.minimum.outer(values, own).mean(axis=(1, 2)) for own in values[:3]]
    expected = (given.workload[:3] + 99 * np.array(shared) @ (given.popularity * offload)) / given.cpu
    np.testing.assert_allclose(predict(given, offload).delay("queueing")[:3], expected, rtol=tolerance)


@pytest.mark.parametrize("continuous", [False, True])
@pytest.mark.parametrize("share", [0.01, 0.3, 1.0])
def test_offloaded_tasks_have_their_own_workloads_when_theta_depends_on_them(continuous, share):
    rng = np.random.default_rng(0)
    workload = rng.exponential(1e8, 200_000)
    theta = 1e-7 - rng.lognormal(1, 0.5, workload.size) / workload
    top = np.argsort(-theta)[: round(share * theta.size)]
    rising = np.sort(workload[top])
    minimum = rising @ (2 * np.arange(top.size, 0, -1) - 1) / top.size**2

    settings = {"prior": from_samples(theta, workload, continuous=continuous)}
    rounds = predict(market([1], [workload.mean() / 1e6], **settings), np.array([share]))
    stream = predict(
        market([1], [workload.mean() / 1e6], process=Poisson(1e-3, 1), **settings), np.array([share])
    )
    assert rounds.workload[0] == pytest.approx(rising.mean(), rel=1e-3)
    assert rounds.saving[0] == pytest.approx((theta * workload)[top].sum() / theta.size, rel=1e-3)
    assert rounds.delay("queueing")[0] == pytest.approx(
        (rising.mean() + 99 * share * minimum) / 1e8, rel=2e-3
    )
    assert stream.load == pytest.approx(0.1 * share * rising.mean() / 1e8, rel=1e-3)


@pytest.mark.parametrize("settings", [{}, {"process": Poisson(1, 1)}, {"process": Closed(1, 1)}])
def test_a_task_on_an_idle_cpu_takes_its_own_work(settings):
    idle = market([0.5, 0.5], [300, 0], priors=(fig_7().priors[0], from_samples(np.zeros(1))), **settings)
    prediction = predict(idle, np.zeros(2))
    np.testing.assert_allclose(
        [prediction.delay("expected_m"), prediction.delay("queueing")], [[3, 0], [3, 0]]
    )
