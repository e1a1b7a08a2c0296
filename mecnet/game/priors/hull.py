"""The upper concave hull of a prior's revenue curve. It is compiled here, since SciPy's hull takes longer to
import."""

from mecnet.arrays import Floats, Ints
from mecnet.compiled import compiled


@compiled
def upper_hull(work: Floats, threshold: Floats, corners: Ints) -> int:
    """Finds the upper concave hull of revenue (`work` × `threshold`) against `work`, the share of the cycles
    that is offloaded at each threshold of θ. Writes the indices of its corners to `corners`, and returns how
    many there are.

    It skips entries that add no work, and ends where the threshold is no longer positive.
    """
    corners[0], count = 0, 1
    for new in range(1, len(work)):
        if threshold[new] <= 0:
            break
        if work[new] <= work[new - 1]:
            continue
        while count >= 2:
            first, last = corners[count - 2], corners[count - 1]
            takings = work[last] * threshold[last]
            before = (takings - work[first] * threshold[first]) / (work[last] - work[first])
            if before > (work[new] * threshold[new] - takings) / (work[new] - work[last]):
                break
            count -= 1
        corners[count] = new
        count += 1
    return count
