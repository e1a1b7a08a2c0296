"""Shared bands in a network. A cell's stretch depends on all the tasks that its devices offload, to any
place."""

from dataclasses import replace
from functools import cache

import numpy as np

from mecnet.arrays import Floats
from mecnet.game.band import Stretch, band_of, mean_stretch
from mecnet.game.market import Market
from mecnet.game.transient.samples import TaskSample


def by_gain(market: Market, asked: Floats, seconds: Floats) -> Market:
    """Returns the market with each sampled task's θ adjusted for the backhaul, so that sorting by θ sorts a
    program's tasks by their gain from offloading.

    A transfer costs a small task more per cycle than a large one. Each θ is therefore reduced by the task's
    cost per cycle at its cheapest place, transfer included, less the program's lowest `asked`. `asked` is the
    cost of a cycle and `seconds` the time of a transfer, both by lane (a route to a server) and program.
    """
    uploads, offered = market.uploads, np.isfinite(asked)
    if uploads is None or market.workloads is None or not seconds[offered].any():
        return market

    def sample(program: int) -> TaskSample:
        tasks, lanes = uploads.sample(program), offered[:, program]
        if not lanes.any():
            return tasks
        price, time = asked[lanes, program, None], seconds[lanes, program, None]
        cost = (price - price.min() + time / np.maximum(tasks.workload, 1.0)).min(axis=0)
        return replace(tasks, theta=tasks.theta - cost)

    return replace(market, uploads=replace(uploads, sample=cache(sample)))


def caused_stretch(market: Market, expected: Stretch, leaving: Floats, kept: Floats, rate: float) -> Stretch:
    """Returns the stretch of a cell's shared bands, when its devices get `rate` tasks a second in all and
    offload the share `leaving` of each program's. The share `kept` of each program's offloaded tasks is
    admitted.

    `expected` is the stretch that the devices decide by. An overloaded band gets 4 times that, in place of an
    infinite stretch.
    """
    if not leaving.any():
        return Stretch()
    band, factors = band_of(market, expected), [1.0, 1.0]
    for link in band.links:
        queue = band.queue(leaving, link, market.devices / rate)
        caused = mean_stretch(queue, *band.waits(queue, leaving, link, kept))
        factors[link] = 4 * expected[link] if np.isinf(caused) else caused
    return Stretch(*factors)
