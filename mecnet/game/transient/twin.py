"""Corrects the mean-field delays by means of a twin system, in which the same work arrives at the same times
in tasks of exponential size.

The twin can be solved both exactly and as a mean field. The ratio of the two says how far a mean field errs.
"""

import numpy as np

from mecnet.arrays import Floats
from mecnet.game.transient import chain
from mecnet.game.transient.chain import PROBES
from mecnet.game.transient.field import Field, Sharing

# The grid of sizes for the exponential tasks, in units of their mean.
_SIZES = np.append(0.0, np.geomspace(0.02, 40, 36))
# If more exponential tasks than about this many would be present at once, they are made fewer and larger.
_MOST_PRESENT = 512


def _exponential(mean: float) -> Floats:
    """Returns probabilities on the grid of task sizes `_SIZES` that approximate an exponential distribution
    with this mean. At each size x of the grid, both have the same mean of min(size, x)."""
    larger = -np.diff(np.exp(-_SIZES / mean)) * mean / np.diff(_SIZES)
    return -np.diff(np.concatenate([[1.0], larger, [0.0]]))


# The probabilities on `_SIZES` for the twin's tasks, and in `_PROBED` a column of them for each test task of
# `PROBES`.
_OTHERS = _exponential(1.0)
_PROBED = np.array([_exponential(mean) for mean in PROBES]).T


def at_sizes(by_probe: Floats, sizes: Floats) -> Floats:
    """Interpolates results for the test tasks of `PROBES` to tasks of the given sizes. `by_probe` and `sizes`
    both have a row for each interval of time, and the unit of size is the mean of the exponential tasks that
    stand in for the real ones.

    A task of fixed size L takes the result of an exponential test task with the mean L/2. That is the rule
    E[L²]/(2·E[L]) by which that mean size is chosen.
    """
    position = np.interp(np.log(np.maximum(sizes / 2, PROBES[0])), np.log(PROBES), np.arange(len(PROBES)))
    below = np.minimum(position.astype(np.int64), len(PROBES) - 2)
    lower, upper = (np.take_along_axis(by_probe, index, axis=1) for index in (below, below + 1))
    values: Floats = lower + (position - below) * (upper - lower)
    return values


def _mean_sizes(field: Field) -> Floats:
    """Returns, for each interval (cell) of time, the mean size of the exponential tasks that stand in for the
    real ones. The size is E[L²]/(2·E[L]) for real sizes L, which makes their work as variable as the real
    work.

    The moments cover both the work that joins in the cell and the work left from earlier cells. If very many
    tasks would be present at once, all the sizes are scaled up, so that the Markov chain needs fewer states.
    """
    halves = (field.tasks @ field.sizes**2 / 2).tolist()
    size, means = sum(halves) / field.work.sum(), []
    for half, work, held in zip(
        halves, field.work.tolist(), (field.backlog[:-1] + 1e-4).tolist(), strict=True
    ):
        means.append(size := (size * held + half) / (held + work))
    scale: Floats = np.array(means)
    scale *= max((field.backlog[1:] / scale).max() / max(_MOST_PRESENT, 16 * field.sharing.speedup.peak), 1.0)
    return scale


def exact_waits(duration: Floats, joining: Floats, sharing: Sharing, states: int) -> Floats:
    """Returns the mean queueing delay of each test task of `PROBES`, by interval of time, when the other
    tasks are exponential with mean 1 and each of m other devices sends at most one.

    The number of arrivals is thus binomial, but `chain.solve` assumes Poisson arrivals. A binomial mean can
    be written as a contour integral of the Poisson mean over complex arrival rates. The two-point Gauss rule
    for that integral, which is exact for cubics, needs the rate times (m - 1 ± i·√(m - 1))/m. Those two rates
    are conjugates, so one solution of the chain at a complex rate gives both.
    """
    root = max(sharing.others - 1, 1e-6) ** 0.5
    offered = joining * (root**2 + 1j * root) / (root**2 + 1)
    waits = chain.solve(duration, offered, np.ones((len(duration), states)), sharing.speedup).waits
    return np.asarray(np.maximum(waits.real + waits.imag / root, 0))


def corrected_waits(field: Field) -> Floats:
    """Returns the mean field's queueing delays by interval of time and task size, corrected by the ratio of
    the exact to the mean-field delay for exponential tasks."""
    scale, speedup = _mean_sizes(field), field.sharing.speedup
    duration, joining = field.duration / scale, field.work / scale
    total = float(joining.sum())
    company = Sharing(max(field.sharing.others, total), speedup)
    twin = Field(duration, _SIZES, np.outer(joining, _OTHERS), company)
    # The chain needs enough states for a geometric tail above the greatest mean number of tasks present, but
    # no more than the arriving tasks could fill.
    most, cores = float(twin.backlog.max()), speedup.peak
    states = int(min(16 * most + cores + 20, most + 9 * total**0.5 + cores + 12, total + 6 * total**0.5 + 12))
    exact = exact_waits(duration, joining, field.sharing if speedup.linear else company, states)
    # The small added terms take the ratio to 1 where almost no task waits, and the correction does not
    # matter.
    ratio = (exact + 1e-4 * PROBES) / (twin.waits @ _PROBED + 1e-4 * PROBES)
    return field.waits * at_sizes(ratio, field.sizes / scale[:, None])
