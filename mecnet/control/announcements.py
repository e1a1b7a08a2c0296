"""A station's side of the protocol: it announces its offers, every period or else whenever they change.

Only changes are passed to the engine, which works out from them what a device last heard. A device is taken
to have listened to every station all along, so one that changes cell knows as much as one that was always
there.
"""

import math
from bisect import bisect_left, bisect_right
from functools import partial

import numpy as np

from mecnet.arrays import Floats, Ints
from mecnet.control.station import Station
from mecnet.engines.losses import KEYS, chance, last_due
from mecnet.engines.plane import Announcement, DataPlane
from mecnet.model.mechanisms.stations import Signalling
from mecnet.model.setup import Message

# The most pairs of an announcement and a device that are examined at once, to limit memory.
_AT_ONCE = 1 << 20


class Announcer:
    """Passes changes of the stations' offers to the engine, and afterwards counts the announcement messages
    that carried them."""

    def __init__(self, signalling: Signalling, stations: list[Station], plane: DataPlane) -> None:
        self._signalling, self._plane = signalling, plane
        self._changes: list[list[Announcement]] = [[] for _ in stations]
        self._uncounted: list[tuple[float, int, int]] = []
        self._counted = 0
        self._messages: list[Message] = []
        for station in stations:
            station.on_change = partial(self._announce, station)
            self._announce(station)

    def _announce(self, station: Station) -> None:
        now, period, changes = self._plane.clock.now, self._signalling.period, self._changes[station.number]
        if period:
            since = last_due(math.nextafter(now, -math.inf), period, 0.0) + 1
            sent, silent = since * period, not station.up
        else:
            # Without a period, a change is announced even by a station that is down. The default settings
            # then behave like an ideal channel.
            since, sent, silent = len(changes), now, False
            self._uncounted.append((now, since, station.number))
        changes.append(
            Announcement(station.number, since, sent + self._signalling.latency, silent, station.offers)
        )
        self._plane.announce(changes[-1])

    def count(self, until: float, *, last: bool) -> None:
        """Enters the stations' announcements made up to `until` in the replication's log, and sorts the log's
        messages by time.

        Unless this is the `last` call, messages at exactly `until` are held back, since more may follow at
        that time.
        """
        journal, period = self._plane.journal, self._signalling.period
        if period:
            end = min(until, math.nextafter(self._plane.equipment.scenario.duration, 0.0))
            step = max(_AT_ONCE // max(len(self._plane.traffic.device_keys), len(self._changes)), 1)
            while self._counted < (stop := min(last_due(end, period, 0.0) + 1, self._counted + step)):
                numbers, self._counted = np.arange(self._counted, stop), stop
                self._enter(
                    numbers.astype(float) * period,
                    numbers,
                    np.column_stack([_on_air(c, numbers) for c in self._changes]),
                )
        together: dict[tuple[float, int], list[int]] = {}
        for time, number, station in self._uncounted:
            together.setdefault((time, number), []).append(station)
        for (time, number), stations in together.items():
            sent = np.bincount(stations, minlength=len(self._changes)) > 0
            self._enter(np.array([time]), np.array([number]), sent[None])
        self._uncounted.clear()
        messages = sorted([*self._messages, *journal.messages], key=_order)
        due = (bisect_right if last else bisect_left)(messages, until, key=lambda message: message.time)
        journal.messages[:], self._messages = messages[:due], messages[due:]

    def _enter(self, times: Floats, numbers: Ints, sent: np.ndarray) -> None:
        """Counts and logs announcements. `sent` has a row for each time, marking the stations that
        announced."""
        signalling, traffic, counts = self._signalling, self._plane.traffic, self._plane.journal.counts
        lost = np.zeros(sent.shape, int)
        if signalling.loss:
            keys = (traffic.device_keys * KEYS).astype(np.int64)
            missed = chance(keys, numbers[:, None]) < signalling.loss
            if sent.shape[1] == 1:
                lost = missed.sum(axis=1, keepdims=True) * sent
            else:
                row, device = np.nonzero(missed)
                cell = row * sent.shape[1] + traffic.stations(device, times[row] + signalling.latency)
                lost = np.bincount(cell, minlength=sent.size).reshape(sent.shape) * sent
        counts["announcements"] += int(sent.sum())
        counts["announcements_lost"] += int(lost.sum())
        if signalling.log:
            for event, at, where in (
                ("announcements", times, sent),
                ("announcements_lost", times + signalling.latency, lost),
            ):
                self._messages += [
                    Message(float(at[i]), int(s), event, -1, -1) for i, s in np.argwhere(where)
                ]


def _order(message: Message) -> tuple[float, bool, str, int]:
    """Sorts messages by time. At one instant, the stations' announcements come first, and the messages about
    tasks keep their order."""
    if message.program < 0:
        return message.time, False, message.event, message.station
    return message.time, True, "", 0


def _on_air(changes: list[Announcement], numbers: Ints) -> np.ndarray:
    latest = np.searchsorted([change.since for change in changes], numbers, side="right") - 1
    return np.array([not change.silent for change in changes])[latest]
