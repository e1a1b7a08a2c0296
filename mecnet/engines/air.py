"""Compiled arithmetic for uploads that interfere between cells, where the start or end of any upload changes
the rates of all the others.

Powers are multiples of the noise power. Rates are in nats per hertz, or per resource element, of the whole
band. A scheme is one of NR's modulation and coding schemes.
"""

import math
from typing import NamedTuple

import numpy as np

from mecnet.arrays import Floats
from mecnet.compiled import compiled, inlined
from mecnet.scenario.schema import RadioTable
from mecnet.workload.radio import rate_table

# The rows of the table `uploads`, which has a column for each upload. LINE is the upload's row in the table
# `gains`, and SIGNAL its SNR. SCHEME is its present scheme, and WHOLE the scheme that it would have on the
# whole band. LEFT is its unsent nats, SHARE the fraction of the time that it transmits, and NOISE the noise
# plus interference at its station. SPENT is its seconds so far, and ON_AIR and MET are the integrals of SHARE
# and NOISE over those seconds.
CELL, LINE, SIGNAL, SCHEME, WHOLE, LEFT, RATE, SHARE, NOISE, SPENT, ON_AIR, MET = range(12)
# The rows of the table `cells`, which has a column for each cell. PRESENT counts the cell's uploads. The
# interference at its station is the sum HEARD plus that sum's rounding error, ROUNDED. The last four rows are
# scratch space.
PRESENT, HEARD, ROUNDED, FLOOR, PART, SCALE, SENT = range(7)
_ROOM = 64


class RateRule(NamedTuple):
    """How an upload's rate follows from its SINR.

    `schemes` has a row of the SINRs at which NR's rate steps up, and a row of those rates, scaled to meet
    Shannon's curve at the first step. It is empty for a Shannon link. `gap` is the linear SINR gap, and
    `divided` says whether the band is shared in frequency.
    """

    schemes: Floats
    gap: float
    divided: bool

    @classmethod
    def of(cls, link: RadioTable) -> "RateRule":
        least, rates = rate_table(link)
        gap = 10 ** ((link.gap or 0.0) / 10) if len(least) else 1.0
        joined = rates * np.log1p(least[:1] / gap) / rates[:1]
        return cls(np.array([least, joined]), gap, link.sharing == "frequency")


class Ended(NamedTuple):
    """An upload that has ended: the seconds from its start to its end, the seconds in which its device
    transmitted, the share of its bits that was sent, and its linear SINR against the mean interference over
    that time."""

    spent: float
    on_air: float
    sent: float
    sinr: float


@inlined
def _scheme(schemes: Floats, sinr: float, scheme: int) -> int:
    """Returns the index of the fastest modulation and coding scheme in `schemes` that a SINR allows, or -1.
    The previous index, `scheme`, is tried first."""
    beyond = scheme + 1
    if scheme >= 0 and schemes[0, scheme] > sinr:
        scheme, beyond = -1, scheme
    elif beyond < schemes.shape[1] and schemes[0, beyond] <= sinr:
        scheme, beyond = beyond, schemes.shape[1]
    while beyond - scheme > 1:
        middle = (scheme + beyond) // 2
        scheme, beyond = (scheme, middle) if schemes[0, middle] > sinr else (middle, beyond)
    return scheme


@inlined
def _nats(sinr: float) -> float:
    # `log` is much quicker than `log1p`, and as accurate for an SINR above 0.05.
    return math.log(1 + sinr) if sinr > 0.05 else max(math.log1p(sinr), 1e-200)


@inlined
def _rate(schemes: Floats, gap: float, sinr: float, scheme: int) -> float:
    """Returns the rate of the modulation and coding scheme with the index `scheme`. Below the lowest scheme
    it follows Shannon's curve, so that no upload stalls."""
    if scheme >= 0:
        rate: float = schemes[1, scheme]
        return rate
    return _nats(sinr / gap)


@inlined
def _pass_time(uploads: Floats, count: int, elapsed: float) -> None:
    if elapsed > 0:
        for i in range(count):
            uploads[LEFT, i] -= elapsed * uploads[RATE, i]
        for i in range(count):
            uploads[SPENT, i] += elapsed
        for i in range(count):
            uploads[ON_AIR, i] += elapsed * uploads[SHARE, i]
        for i in range(count):
            uploads[MET, i] += elapsed * uploads[NOISE, i]


@inlined
def _radiate(
    uploads: Floats, count: int, cells: Floats, gains: Floats, cell: int, divided: bool, sign: float
) -> None:
    """Adds the power of a cell's uploads to the interference at each station. A `sign` of -1 subtracts it
    again.

    Each station's total is a compensated sum (Knuth's two-sum). Without that, adding and later subtracting a
    strong upload would leave a rounding error that counts as interference.
    """
    if not cells[PRESENT, cell]:
        return
    stations, share = cells.shape[1], sign if divided else sign / cells[PRESENT, cell]
    for station in range(stations):
        cells[SENT, station] = 0.0
    for i in range(count):
        if uploads[CELL, i] == cell:
            line = gains[int(uploads[LINE, i])]
            for station in range(stations):
                cells[SENT, station] += line[station]
    for station in range(stations):
        before, change = cells[HEARD, station], share * cells[SENT, station]
        cells[HEARD, station] = after = before + change
        taken = after - before
        cells[ROUNDED, station] += (before - (after - taken)) + (change - taken)


@compiled
def start(
    uploads: Floats, count: int, cells: Floats, gains: Floats, schemes: Floats, gap: float, divided: bool,
    elapsed: float, cell: int, line: int, signal: float, alone: float,
) -> float:  # fmt: skip
    """Advances the `count` uploads in progress by `elapsed` seconds, and then adds a new upload in `cell`.

    `signal` is the new upload's SNR, `line` its row of `gains`, and `alone` its seconds with no sharing or
    interference. Returns the upload's size in nats, which is `alone` times its rate at that SNR.
    """
    _pass_time(uploads, count, elapsed)
    _radiate(uploads, count, cells, gains, cell, divided, -1.0)
    scheme = _scheme(schemes, signal, -1)
    size = alone * _rate(schemes, gap, signal, scheme)
    uploads[CELL, count], uploads[LINE, count], uploads[SIGNAL, count] = cell, line, signal
    uploads[SCHEME, count], uploads[WHOLE, count], uploads[LEFT, count] = scheme, scheme, size
    uploads[SPENT, count] = uploads[ON_AIR, count] = uploads[MET, count] = 0.0
    cells[PRESENT, cell] += 1
    _radiate(uploads, count + 1, cells, gains, cell, divided, 1.0)
    return size


@compiled
def stop(
    uploads: Floats, count: int, cells: Floats, gains: Floats, divided: bool, elapsed: float, place: int
) -> tuple[float, float, float, float]:
    """Removes the upload at index `place`, after `elapsed` seconds. Returns its total seconds, its seconds on
    air, its unsent nats and its SINR."""
    _pass_time(uploads, count, elapsed)
    cell, spent = int(uploads[CELL, place]), uploads[SPENT, place]
    sinr = uploads[SIGNAL, place] * (spent / uploads[MET, place] if spent else 1.0)
    account = spent, uploads[ON_AIR, place], uploads[LEFT, place], sinr
    _radiate(uploads, count, cells, gains, cell, divided, -1.0)
    for row in range(uploads.shape[0]):
        later = uploads[row, place:count]
        for i in range(len(later) - 1):
            later[i] = later[i + 1]
    cells[PRESENT, cell] -= 1
    _radiate(uploads, count - 1, cells, gains, cell, divided, 1.0)
    if count == 1:  # No upload is left, so clear the rounding error, which must not reach a later round.
        for station in range(cells.shape[1]):
            cells[HEARD, station] = cells[ROUNDED, station] = 0.0
    return account


@compiled
def set_rates(
    uploads: Floats, count: int, cells: Floats, schemes: Floats, gap: float, divided: bool
) -> tuple[int, float]:
    """Works out every upload's rate anew. Returns the index of the upload that will end first, and the
    seconds until it ends."""
    # Several short loops are quicker than one long one. The row RATE holds each upload's SINR until its rate
    # is known.
    for station in range(cells.shape[1]):
        present = max(cells[PRESENT, station], 1.0)
        cells[FLOOR, station] = noise = 1 + max(cells[HEARD, station] + cells[ROUNDED, station], 0.0)
        cells[PART, station], cells[SCALE, station] = 1 / present, (present if divided else 1.0) / noise
    for i in range(count):
        cell = np.uint32(uploads[CELL, i])
        uploads[RATE, i] = uploads[SIGNAL, i] * cells[SCALE, cell]
        uploads[SHARE, i], uploads[NOISE, i] = cells[PART, cell], cells[FLOOR, cell]
    if schemes.shape[1]:
        for i in range(count):
            uploads[SCHEME, i] = scheme = _scheme(schemes, uploads[RATE, i], int(uploads[SCHEME, i]))
            uploads[RATE, i] = _rate(schemes, gap, uploads[RATE, i], scheme)
        if divided:  # Cap at the whole band's rate, which NR's stepped rates could exceed on a part of it.
            for i in range(count):
                sinr = uploads[SIGNAL, i] / uploads[NOISE, i]
                uploads[WHOLE, i] = scheme = _scheme(schemes, sinr, int(uploads[WHOLE, i]))
                most = _rate(schemes, gap, sinr, scheme) / uploads[SHARE, i]
                uploads[RATE, i] = min(uploads[RATE, i], most)
    else:
        sinrs = uploads[RATE]
        for i in range(count):
            sinrs[i] = _nats(sinrs[i])
    first, soonest = 0, math.inf
    for i in range(count):
        uploads[RATE, i] = rate = uploads[SHARE, i] * uploads[RATE, i]
        if uploads[LEFT, i] <= 1.01 * soonest * rate:
            wait = max(uploads[LEFT, i], 0.0) / rate
            if wait < soonest:
                first, soonest = i, wait
    if divided:
        for i in range(count):
            uploads[SHARE, i] = 1.0
    return first, soonest


def empty_tables(stations: int, room: int) -> tuple[Floats, Floats, Floats]:
    """Returns the interference model's three empty tables, with space for `room` uploads: each upload's
    state, each cell's state, and each upload's received power at every station."""
    return np.zeros((MET + 1, room)), np.zeros((SENT + 1, stations)), np.zeros((room, stations))


def widened(uploads: Floats, gains: Floats, room: int) -> tuple[Floats, Floats]:
    """Returns copies of the tables of the uploads in progress and of their received powers at each station,
    with space for `room` uploads in all."""
    more, _, lines = empty_tables(gains.shape[1], room - len(gains))
    return np.hstack([uploads, more]), np.vstack([gains, lines])


class Air:
    """The SimPy engine's uploads in progress in all cells. An upload's `place` is its index in order of
    starting.

    `start` and `stop` first let `elapsed` seconds pass at the rates that `set_rates` last found.
    """

    def __init__(self, stations: int, link: RateRule) -> None:
        self._uploads, self._cells, self._gains = empty_tables(stations, _ROOM)
        self._link, self._free = link, list(range(_ROOM))
        self._held: list[tuple[int, float]] = []
        """For each upload in order of starting, its row in `_gains` and its size in nats."""

    def start(self, elapsed: float, cell: int, signal: float, alone: float, gains: Floats) -> None:
        """Starts an upload that would take `alone` seconds with no sharing or interference. `signal` is its
        SNR at its own station, and `gains` its power over the noise at the others."""
        count = len(self._held)
        if not self._free:
            self._uploads, self._gains = widened(self._uploads, self._gains, 2 * count)
            self._free += range(count, 2 * count)
        self._gains[line := self._free.pop()] = gains
        size = start(
            self._uploads, count, self._cells, self._gains, *self._link, elapsed, cell, line, signal, alone
        )
        self._held.append((line, size))

    def stop(self, elapsed: float, place: int) -> Ended:
        """Takes an upload off the air, whether or not it is complete."""
        spent, on_air, left, sinr = stop(
            self._uploads, len(self._held), self._cells, self._gains, self._link.divided, elapsed, place
        )
        line, size = self._held.pop(place)
        self._free.append(line)
        return Ended(spent, on_air, 1 - left / size if left > 0 else 1.0, sinr)

    def set_rates(self) -> tuple[int, float]:
        return set_rates(self._uploads, len(self._held), self._cells, *self._link)
