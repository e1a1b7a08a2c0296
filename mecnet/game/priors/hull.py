"""The least concave curve above some points. It is compiled, since SciPy's takes longer to import."""

from mecnet.arrays import Floats, Ints
from mecnet.compiled import compiled


@compiled
def upper_hull(x: Floats, y: Floats, corners: Ints) -> int:
    """Writes the numbers of its corners to `corners`, and returns how many there are. `x` must rise."""
    count = 0
    for new in range(len(x)):
        while count >= 2:
            first, last = corners[count - 2], corners[count - 1]
            if (y[last] - y[first]) / (x[last] - x[first]) > (y[new] - y[last]) / (x[new] - x[last]):
                break
            count -= 1
        corners[count] = new
        count += 1
    return count
