"""Each server's congestion as a piecewise cubic function of its load, which is the form that the compiled
solver reads for every belief."""

from typing import NamedTuple

import numpy as np

from mecnet.arrays import Floats, Ints
from mecnet.game.network.laws import Law
from mecnet.game.numeric import ratio
from mecnet.game.theory.chains import poisson

# The four points at which each piece's cubic is fitted, as fractions of the piece's width.
_SPOTS = np.linspace(0, 1, 4)
# The loads at which `behind_uploads` works out its correction, as multiples of a server's present load.
_MULTIPLES = 1.12 ** np.arange(-30.5, 25)


class CongestionTable(NamedTuple):
    """Each server's congestion (queueing delay divided by the time on an unshared core) as a piecewise cubic
    function of its load, or of its number of other tasks."""

    row: Ints
    """Each server's row in `cubics`."""
    nodes: Floats
    """The loads, or numbers of other tasks, at which the cubic pieces meet. They lie closest near no load and
    near a load of 1, and include every kink."""
    cubics: Floats
    """By row and node, the coefficients of the cubic that gives the congestion. Its variable runs from 0 at
    that node to 1 at the next."""


def _levels(nodes: Floats) -> Floats:
    return nodes[:-1, None] + np.diff(nodes)[:, None] * _SPOTS


def _fitted(values: Floats) -> Floats:
    cubics: Floats = (values - values[..., :1]) @ np.linalg.inv(np.vander(_SPOTS, increasing=True)).T
    cubics[..., 0] = values[..., 0]
    return cubics


def tabulate(law: Law) -> CongestionTable:
    """Returns `law`, a model of how each server's congestion depends on its load, as a table of piecewise
    cubics. Servers with the same curve share a row."""
    network, near = law.network, np.geomspace(1e-11, 0.5, 400)
    traits = np.column_stack([network.speedups.kind, network.places, network.elasticity])
    _, servers, row = np.unique(traits, axis=0, return_index=True, return_inverse=True)
    kinks = [tasks - 1 for curve in network.speedups.distinct for tasks, _ in curve.hinges()]
    nodes = np.unique([0, *near, *(1 - near), 1, *(1 + near), *np.geomspace(1.5, 1e9, 400), *kinks])
    nodes = nodes[np.append(True, np.diff(nodes) > 1e-13 * nodes[1:])]
    limit = np.broadcast_to(law.limit, network.cpu.shape)[servers, None, None]
    levels = np.minimum(_levels(nodes), limit - 1e-11)
    values = law.congestion(np.repeat(servers, levels[0].size), levels.ravel())[0]
    return CongestionTable(row, nodes, _fitted(values.reshape(levels.shape)))


def behind_uploads(table: CongestionTable, law: Law, level: Floats, held: Floats) -> CongestionTable:
    """Returns the table of congestion corrected for tasks that occupy admission slots while still on their
    way to the CPU. `held` is each server's mean number of such tasks per unit of load. The correction changes
    how congestion varies with the load, but not its value at the present load, `level`.

    Tasks on their way cause others to be refused, so the CPU's congestion rises far more slowly with the load
    than the simple model `law` says. Without the correction, a station would underestimate how many tasks a
    lower price wins.
    """
    network, levels = law.network, np.log(np.maximum(_levels(table.nodes), 1e-300))
    values = (table.cubics @ np.vander(_SPOTS, increasing=True).T)[table.row]
    for server in np.flatnonzero(np.isfinite(network.places) & (held > 0)).tolist():
        speedup, places = network.speedups[server], int(network.places[server])
        loads = max(level[server], 0.05) * _MULTIPLES
        met = [poisson(speedup, x * speedup.capacity, places, x * held[server]).congestion for x in loads]
        factor = ratio(np.array(met), law.congestion(np.full(loads.size, server), loads)[0], 1.0)
        present = np.interp(np.log(max(level[server], 1e-300)), np.log(loads), factor)
        if present > 0:
            values[server] *= np.interp(levels, np.log(loads), factor) / present
    return CongestionTable(np.arange(len(values)), table.nodes, _fitted(values))
