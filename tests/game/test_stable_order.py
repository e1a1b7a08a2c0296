import numpy as np
import pytest

from mecnet.arrays import stable_order


@pytest.mark.parametrize("shape", [(0,), (1,), (5000,), (3, 700)])
@pytest.mark.parametrize("kinds", [1, 4, 10**9])
def test_equal_values_stay_in_their_order(shape, kinds):
    values = np.random.default_rng(1).integers(kinds, size=shape).astype(float)
    values[values == 3] = np.inf
    assert np.array_equal(stable_order(values), values.argsort(kind="stable"))
