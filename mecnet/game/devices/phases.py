"""Carries the backlogs of sampled devices through a run's phases, which are the times between its events.

An overloaded device offloads only once its backlog has grown, and goes on doing so after the demand has
fallen. What it sends in a phase therefore depends on when the phase starts, and on all that came before.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from mecnet.arrays import Floats
from mecnet.game.devices.histories import Histories, PhaseDemand, PhaseSample
from mecnet.game.market import Market, Open

Play = Callable[[int, Market], Floats]
"""Takes a phase's index and market, and passes the market's sampled tasks through their devices' queues.
Returns a row for each device that has tasks: the seconds of work that its last task leaves in its CPU and
transmitter."""


def _inheriting(draw: Callable[[], PhaseSample], backlog: Floats, overload: Floats, *_: object) -> Histories:
    return replace(draw().histories, backlog=backlog, overload=overload)


def _demands(markets: Sequence[Market], times: Sequence[float]) -> list[PhaseDemand]:
    most = max(market.devices for market in markets) or 1
    return [
        PhaseDemand(start, end, market.process.rate, tuple(market.popularity.tolist()), market.devices / most)
        for market, start, end in zip(markets, times[:-1], times[1:], strict=True)
        if isinstance(market.process, Open)
    ]


def follow(markets: Sequence[Market], times: Sequence[float], play: Play) -> list[Market] | None:
    """Returns a station's market for each phase between events, with sampled devices that have only that
    phase's tasks and start with the backlogs that the earlier phases left.

    `markets` has the station's market in each phase, and `times` the start of each phase and the end of the
    last. Each returned market's rate is multiplied by `PhaseSample.pace`. The result is None if the devices
    have no queues, or if `QueuedDevices.phases` gives no samples.
    """
    if not (queues := markets[0].queues):
        return None
    size = max(queues.finest // 4, queues.size)
    if not (draws := queues.phases(_demands(markets, times), size)):
        return None
    followed, backlog, growth = [], np.zeros((0, 2)), np.ones(0)
    for number, (market, draw) in enumerate(zip(markets, draws, strict=True)):
        drawn, device, lead, tail, pace = draw()
        if not number:
            backlog, growth = np.zeros((tail.size, 2)), np.ones(tail.size)
        backlog[device] = np.maximum(backlog[device] - lead[:, None], 0.0)
        if (overload := drawn.overload).size:
            # A backlog that was built up in a shortened history stays on that scale while it drains.
            growth[device] = np.maximum(growth[device], overload[:, 1])
            overload = np.column_stack([overload[:, 0], growth[device]])
        histories = partial(_inheriting, draw, backlog[device], overload)
        assert market.queues is not None and isinstance(market.process, Open)
        own = replace(
            market,
            process=replace(market.process, rate=market.process.rate * pace),
            queues=replace(
                market.queues, histories=histories, source=None, size=size, finest=size, inherits=True
            ),
        )
        if own.has_queues:
            backlog[device] = play(number, own)
        backlog = np.maximum(backlog - tail[:, None], 0.0)
        followed.append(own)
    return followed
