"""The arrays that the compiled solver of `kernel` reads and writes. Using them does not import numba."""

from typing import NamedTuple

import numpy as np

from mecnet.arrays import Floats, Ints

FIRST_BLUR = 0.2
"""The widest smoothing of the devices' choice: the relative difference in cost within which places share the
tasks. At this width, Newton's method converges from an idle network."""
ATOM_WIDTH = 2.0
"""How far a value of θ that many tasks share is spread out on either side, in multiples of the relative width
over which the devices' choice is smoothed."""


class Locality(NamedTuple):
    """The part of a network that responds to one station's offer, as arrays for the compiled solver. That
    station is server 0. The servers whose δ responds come first, and each has `len(overlap)` measures of
    congestion, such as a load: one, or one for each program."""

    origin: Ints
    program: Ints
    cycles: Floats
    transfer: Floats
    weight: Floats
    """By class of similar tasks and by route, what the whole class would add to the server's load, or other
    level of congestion."""
    leads: Ints
    """The server that each route leads to, by station and the route's number there."""
    one_device: Floats
    """By station, the share of its devices' load that a task does not meet because it comes from the same
    device."""
    asked: Floats
    """The price by server and program. For a server whose δ is kept fixed, it includes that δ."""

    cpu: Floats
    scale: Floats
    limit: Floats
    overlap: Floats
    table: Ints
    """Each responding server's row in `cubics`."""
    nodes: Floats
    cubics: Floats
    """By row and node, the coefficients of the cubic that gives congestion. Its variable runs from 0 at that
    node to 1 at the next."""

    first_knot: Ints
    last_knot: Ints
    """For each class of similar tasks, the index in `theta` at which its demand curve ends. `first_knot` is
    where it starts."""
    theta: Floats
    share: Floats
    area: Floats
    """The area under the demand curve beyond each knot. Like `share`, it counts tasks or cycles, whichever
    causes congestion."""
    work_share: Floats
    work_area: Floats


class Workspace(NamedTuple):
    """The arrays that `kernel.settle` writes. The first six are its results."""

    level: Floats
    """The servers' loads, or other levels of congestion. On entry they hold a guess, and `before_stage` holds
    a known solution near it."""
    matrix: Floats
    """A row for each server's load, or other level of congestion: the Jacobian, Newton's step, and the
    level's derivative by each price."""
    sold: Floats
    by_price: Floats
    by_level: Floats
    """The derivative of each program's cycles `sold` by each level of congestion. `by_price` has their
    derivative by the program's own price."""
    passes: Floats
    """The number of times that the choices of all tasks have been evaluated."""

    delta: Floats
    slope: Floats
    cost: Floats
    choice: Floats
    threshold: Floats
    offload: Floats
    offload_slope: Floats
    knot: Ints
    by_lane: Floats
    total: Floats
    own: Floats
    by_kind: Floats
    mean_overlap: Floats
    excess: Floats
    unit: Floats
    before_step: Floats
    before_stage: Floats


def workspace_for(net: Locality) -> Workspace:
    """Returns the zeroed arrays that the compiled solver needs for `net`, the part of a network that responds
    to one station."""
    servers, kinds, programs = len(net.cpu), len(net.overlap), int(net.asked.shape[1])
    size, classes = servers * kinds, net.origin.size
    shapes: dict[str, int | tuple[int, ...]] = {
        "matrix": (size, size + 1 + programs),
        "by_level": (programs, size),
        "by_lane": net.leads.shape,
        "by_kind": (servers, kinds),
        **dict.fromkeys(("sold", "by_price"), programs),
        **dict.fromkeys(("delta", "slope"), net.asked.shape),
        **dict.fromkeys(("cost", "choice"), net.transfer.shape),
        **dict.fromkeys(("threshold", "offload", "offload_slope"), classes),
        **dict.fromkeys(("total", "own"), servers),
    }
    arrays = {name: np.zeros(shapes.get(name, size)) for name in Workspace._fields}
    return Workspace(**arrays | {"knot": net.first_knot.copy()})  # type: ignore[arg-type]
