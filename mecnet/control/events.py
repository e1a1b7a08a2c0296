"""Applies a scenario's events to its stations. Events that change demand act when tasks are drawn instead."""

from mecnet.control.station import Station
from mecnet.engines.clock import Clock, Steps
from mecnet.engines.order import STATIONS
from mecnet.scenario.events import DEMAND, Change


def script(clock: Clock, changes: tuple[Change, ...], stations: list[Station]) -> Steps:
    for change in changes:
        if change.what in DEMAND:
            continue
        if change.at > clock.now:
            yield clock.at(change.at, STATIONS)
        for station in stations:
            if change.station not in (None, station.name):
                continue
            if change.program is not None:
                station.set_price(change.program, change.value)
            elif change.what == "cpu":
                station.set_cpu(change.value)
            else:
                station.set_up(bool(change.value))
