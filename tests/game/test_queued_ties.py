"""Rounding does not decide whether a queued device's task offloads when its θ equals its cost."""

import numpy as np
import pytest

import mecnet
from mecnet.game.devices.demand import queued_demand
from mecnet.game.devices.histories import Outlets
from mecnet.game.devices.response import Surroundings
from mecnet.planning.markets import build_markets

BUSY = {
    "station": {"cpu": 1e10},
    "programs": [{"name": "p", "workload": 1e9}],
    "devices": {"count": 6, "cpu": 1e9, "theta": {"dist": "choice", "values": [2e-10, 8e-10]}},
    "arrivals": {"process": "poisson", "rate": 0.5, "duration": 200},
}


def test_tasks_that_are_tied_with_their_cost_offload_whatever_the_rounding():
    (market,) = build_markets(mecnet.load(BUSY))
    places = [Outlets(np.full((1, 1), 8e-10 * (1 + x)), np.zeros(1), np.zeros(1)) for x in (-1e-12, 1e-12)]
    below, above = (queued_demand(market, own, Surroundings(1.0, 1.0, 1.0)) for own in places)
    assert above.wait == pytest.approx(below.wait)
    assert above.saving == pytest.approx(below.saving)
