"""The knapsack, against enumeration and a table over whole sizes."""

from itertools import product

import numpy as np
import pytest

from mecnet.game.pricing.knapsack import knapsack


def test_real_sizes_agree_with_enumeration():
    sets = np.array(list(product([0, 1], repeat=10)))
    for seed in range(200):
        rng = np.random.default_rng(seed)
        size = rng.uniform(0, 2, 10) * (rng.random(10) < 0.9)
        worth = size + 0.1 if seed % 2 else rng.uniform(-1, 3, 10)
        room = rng.uniform(0, size.sum())
        chosen, bound = knapsack(worth, size, room)
        assert size @ chosen <= room
        assert worth @ chosen == pytest.approx((sets[sets @ size <= room] @ worth).max(), rel=1e-12)
        assert bound == worth @ chosen


def test_hundreds_of_items_agree_with_a_table_over_whole_sizes():
    rng = np.random.default_rng(0)
    size, worth = rng.integers(1, 40, 400), rng.uniform(0, 1, 400)
    table = np.zeros(2001)
    for weight, value in zip(size, worth, strict=True):
        table[weight:] = np.maximum(table[weight:], table[:-weight] + value)
    chosen, _ = knapsack(worth, size.astype(float), 2000.5)
    assert worth @ chosen == pytest.approx(table[-1], rel=1e-12)


def test_a_subset_sum_too_hard_to_finish_keeps_an_honest_bound():
    size = np.random.default_rng(0).uniform(1, 2, 40)
    room = size[::2].sum() * (1 + 1e-12)
    chosen, bound = knapsack(size, size, room)
    assert 0.999 * room <= size @ chosen <= room
    assert bound >= size[::2].sum()
