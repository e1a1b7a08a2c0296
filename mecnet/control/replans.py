"""The process that has stations make a new plan, or announce a new δ, at the events that set
`events.replan`."""

from functools import partial

from mecnet.control.offering import Offering, belief_of
from mecnet.control.regimes import regimes_at
from mecnet.control.station import Station
from mecnet.engines.clock import Clock, Steps
from mecnet.engines.order import STATIONS
from mecnet.errors import InputError
from mecnet.game.market import Market
from mecnet.model.setup import Setup


def start_replans(clock: Clock, setup: Setup, stations: list[Station]) -> None:
    """Has each station take up a new plan, or announce a new δ, at the events that ask for one."""
    if times := {change.at for change in setup.scenario.changes if change.replan != "none"}:
        if setup.controlled:
            raise InputError("events.replan: a controller plans for itself; remove one of the two")
        clock.process(_replan(clock, setup, stations, sorted(times)))


def _replan(clock: Clock, setup: Setup, stations: list[Station], times: list[float]) -> Steps:
    scenario = setup.scenario

    def market(station: Station) -> Market:
        return regimes_at(setup, clock.now)[station.number].market

    for time in times:
        if time >= scenario.duration:
            return
        # Waiting twice for the same instant puts this process after the one that applies the event's changes.
        yield clock.at(time, STATIONS)
        yield clock.at(time, STATIONS)
        for station, regime in zip(stations, regimes_at(setup, time), strict=True):
            if regime.replanned and scenario.layout.routes.reachable[station.number]:
                Offering(station, belief_of(setup.model), partial(market, station)).follow(regime.plan)
