import numpy as np
import pytest
from scipy.stats import qmc

from mecnet.workload.sobol import sobol


@pytest.mark.parametrize(("power", "dimensions"), [(0, 7), (12, 7), (17, 10)])
def test_the_points_are_scipys(power, dimensions):
    theirs = qmc.Sobol(dimensions, rng=np.random.default_rng(0)).random_base2(power)
    ours = np.column_stack([sobol(power, dimensions, own) for own in range(dimensions)])
    np.testing.assert_array_equal(ours, theirs + 2.0**-31)
