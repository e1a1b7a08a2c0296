"""The classes of similar tasks change only a little when the tasks' sizes do."""

import numpy as np
import pytest

from mecnet.game.network.classes import classify

TASKS = 3000
SPREADS = [0, 1e-15, 1e-12, 1e-9, 3e-8, 1e-6, 1e-3]


def hair(spread):
    return 1 + spread * np.random.default_rng(1).uniform(-1, 1, TASKS)


def classes(workload, bits):
    theta = np.linspace(1e-9, 2e-9, TASKS)
    return classify(workload, bits, theta, count=8, delayed=True, limited=True, continuous=True)


@pytest.mark.parametrize("spread", SPREADS)
def test_no_class_mixes_two_kinds_of_task(spread):
    found = classes(5e8 * hair(spread), np.resize([1e6, 1e6, 4e6], TASKS))
    assert set(found.bits) == {1e6, 4e6}
    assert found.share[found.bits == 1e6].sum() == pytest.approx(2 / 3)
    # Devices tell costs apart from a relative difference of 1e-7 on, so the plan must too.
    assert found.share.size == (2 if spread < 1e-8 else 8)


@pytest.mark.parametrize("spread", SPREADS[1:-1])
def test_a_spread_does_not_decide_how_too_many_kinds_are_grouped(spread):
    workload, bits = np.resize(np.geomspace(1e8, 1e9, 23), TASKS), np.full(TASKS, 1e6)
    exact, spread_out = classes(workload, bits), classes(workload, bits * hair(spread))
    assert spread_out.workload == pytest.approx(exact.workload, rel=1e-12)
    assert [own.mean for own in spread_out.curves] == pytest.approx([own.mean for own in exact.curves], abs=0)


def test_twelve_kinds_keep_their_sizes_in_a_sample_whose_mean_is_off():
    workload, bits = np.resize(np.geomspace(1e8, 1e9, 6), TASKS), np.repeat([1e6, 4e6], TASKS // 2)
    found = classes(workload, bits).with_mean(1.05 * workload.mean())
    assert np.sort(found.workload) == pytest.approx(np.repeat(workload[:6], 2), rel=1e-12)
    assert found.share @ found.workload == pytest.approx(1.05 * workload.mean())


@pytest.mark.parametrize("others", [40, TASKS])
def test_a_kind_with_many_of_the_cycles_is_kept_apart_from_countless_others(others):
    workload = np.resize(np.geomspace(1e8, 1e9, others), TASKS)
    workload[:100] = 7e9
    found = classes(workload, np.full(TASKS, 1e6)).with_mean(1.05 * workload.mean())
    assert found.workload.max() == pytest.approx(7e9, rel=1e-12)
    assert found.share.sum() == pytest.approx(1)
    assert found.share @ found.workload == pytest.approx(1.05 * workload.mean())


def test_rounding_does_not_order_the_classes():
    workload = np.geomspace(1e8, 1e9, TASKS)
    for bits in 1e6 * (1 + 1e-9 * np.arange(8)):
        assert (np.diff(classes(workload, np.full(TASKS, bits)).workload) > 0).all()


@pytest.mark.parametrize("tasks", [1, 3, 11, 100, 600])
@pytest.mark.parametrize("count", [1, 2, 16])
@pytest.mark.parametrize("lumpy", [False, True])
def test_every_task_counts_once(tasks, count, lumpy):
    random = np.random.default_rng(tasks)
    workload = np.resize([1e8, 1e8, 4e9], tasks) * hair(1e-5)[:tasks] if lumpy else random.pareto(2, tasks)
    bits, theta = np.resize([1e6, 1e5, 1e5, 3e6, 1e6], tasks), random.random(tasks)
    found = classify(workload, bits, theta, count=count, delayed=True, limited=True, continuous=False)
    assert found.share.size <= 2 * count
    by_class = [
        np.ones(found.share.size),
        found.workload,
        found.workload**2 * (1 + found.spread),
        found.bits,
        found.workload * [own.mean for own in found.curves],
    ]
    by_task = [np.ones(tasks), workload, workload**2, bits, workload * theta]
    assert by_class @ found.share == pytest.approx(np.mean(by_task, axis=1), rel=1e-12)
