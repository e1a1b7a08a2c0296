"""In a network, what theory expects within a cell. Its band carries all that is sent, wherever that goes."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from mecnet.analysis.measure.measurements import Measurements
from mecnet.analysis.predict.devices import device_wait
from mecnet.analysis.predict.labels import endless_uploads
from mecnet.arrays import Floats
from mecnet.game.band import Stretch
from mecnet.game.market import Market
from mecnet.game.network.bands import by_gain
from mecnet.game.theory.claims import Conditions, Label, absent, weakest
from mecnet.game.theory.delays import Prediction, predict
from mecnet.model.setup import Setup
from mecnet.scenario.destinations import destinations_of


class Cells(NamedTuple):
    """Arrays are by station and program, but for `band_load`, which is by station."""

    stages: dict[str, Floats]
    labels: dict[str, Label]
    band_load: Floats
    unforeseen: Floats
    """The mean time that a task spends in its cell beyond what its θ counts; nan where it is not known."""


def _by_gain(setup: Setup) -> Iterator[Market]:
    """Each station's market, with its tasks in the order in which the threshold policy sends them."""
    assert setup.routing is not None
    routes, cloud, catalogue = (
        destinations_of(setup.scenario),
        setup.scenario.settings.cloud,
        setup.scenario.catalogue,
    )
    far = setup.routing.cloud_delta + (cloud.price if cloud else np.inf)
    asked = np.array([*(plan.threshold for plan in setup.plans), far])[routes.server]
    bits = np.array([a.mean + b.mean for a, b in zip(catalogue.inputs, catalogue.outputs, strict=True)])
    seconds = 2 * routes.delay[:, None] + bits / routes.rate[:, None]
    for market, (first, last) in zip(setup.markets, pairwise(routes.first), strict=True):
        yield by_gain(market, asked[first:last], seconds[first:last])


def _theories(measured: Measurements, leaving: Floats) -> list[Prediction]:
    setup, known, found = measured.setup, dict[object, Prediction](), []
    by_theta = setup.scenario.settings.game.policy == "threshold"

    def theory(market: Market, sent: Floats, stretch: Stretch) -> Prediction:
        if not by_theta and np.any((sent > 0) & (sent < 1)):
            market, sent = replace(market, popularity=market.popularity * sent), np.ceil(sent)
        return predict(market, sent, stretch)

    markets = _by_gain(setup) if by_theta else setup.markets
    for market, plan, sent in zip(markets, setup.plans, leaving, strict=True):
        stretch = Stretch(plan.stretch, plan.downlink_stretch)
        if (key := (market, sent.tobytes(), stretch)) not in known:
            known[key] = theory(market, sent, stretch)
        found.append(known[key])
    return found


def _missing(measured: Measurements, shared: bool) -> str | None:
    """Why uploads have no prediction."""
    scenario, markets = measured.setup.scenario, measured.setup.markets
    reasons = {
        "uploads in deep fades have no finite mean": endless_uploads(measured.setup.model),
        "there is no sample of the tasks' upload times": (shared or scenario.settings.radio)
        and not all(market.uploads for market in markets if market.devices),
        "a band's load depends on what other stations refuse, or on how soon they answer": shared
        and (scenario.process == "closed" or markets[0].admission is not None),
    }
    return next((reason for reason, holds in reasons.items() if holds), None)


def predict_cells(measured: Measurements, leaving: Floats, dependence: str | None, *, phase: bool) -> Cells:
    """For devices that send these shares of their tasks. `dependence` is why those may not be exact."""
    setup, settings = measured.setup, measured.setup.scenario.settings
    shared = any(market.uplink or market.downlink for market in setup.markets)
    uplink, load = np.full(leaving.shape, np.nan), np.full(len(leaving), np.nan)
    unforeseen, labels, missing = np.zeros(leaving.shape), [], _missing(measured, shared)
    if missing and (shared or endless_uploads(setup.model)):
        unforeseen[leaving > 0] = np.nan
    theories = _theories(measured, leaving) if not missing and (settings.radio or shared) else []
    for station, theory in enumerate(theories):
        market, plan, sent = setup.markets[station], setup.plans[station], leaving[station]
        if not sent.any():
            continue
        _, uplink[station], load[station] = theory.transfers(0)
        labels.append(theory.uplink_label(Conditions(sent > 0, dependence, False, False)))
        links = ((market.uplink, plan.stretch), (market.downlink, plan.downlink_stretch))
        for link, (band, stretch) in enumerate(links):
            if band:
                alone, delay, _ = theory.transfers(link)
                unforeseen[station] += np.where(sent > 0, sent * (delay - stretch * alone), 0.0)
    cells = Cells({}, {}, load, unforeseen)
    if settings.radio:
        cells.stages["uplink_delay"] = uplink
        cells.labels["uplink_delay"] = weakest(labels) if labels else absent(missing or "no task is sent")
    if setup.scenario.device_queues:
        waits = [
            device_wait(measured, station, market, leaving[station], phase=phase)
            for station, market in enumerate(setup.markets)
        ]
        cells.stages["device_wait"] = np.array([[wait] for wait, _ in waits]) + np.zeros(leaving.shape)
        staffed = [label for (_, label), market in zip(waits, setup.markets, strict=True) if market.devices]
        cells.labels["device_wait"] = weakest(staffed)
        unforeseen += cells.stages["device_wait"]
    return cells
