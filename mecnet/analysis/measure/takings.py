"""Sums the factors of profit: the numbers of tasks that arose, that were sent to a station and that were paid
for, their payments, and the stations' costs."""

import math

import numpy as np

from mecnet.analysis.measure.accumulate import Row
from mecnet.analysis.measure.estimates import Sample
from mecnet.arrays import Floats, Ints
from mecnet.compiled import called, compiled, inlined
from mecnet.model.records import EDGE, NOWHERE, Records, no_records
from mecnet.model.setup import Setup

UNITS, ARISEN, SENT, PAID, PAYMENTS, COSTS, SUMS = range(7)
FACTORS = {
    "tasks": (ARISEN, UNITS),
    "sent": (SENT, ARISEN),
    "paid": (PAID, SENT),
    "payment": (PAYMENTS, PAID),
    "costs": (COSTS, UNITS),
}
"""The numerator and denominator of each factor of profit. Profit is tasks × sent × paid × payment - costs."""
_PARTS = 16


@called
def _end_part(part: Floats, totals: Floats, products: Floats, weight: float, pooled: bool) -> None:
    """Closes one sampling unit of a replication: a round, or an interval of a stream. It adds the unit's
    sums, `part`, to `totals`, adds their pairwise products to `products` for the standard errors, and clears
    `part`.

    With `pooled`, each station's count of tasks that arose is replaced by the whole network's count.
    """
    whole = part[-1]
    for station in range(len(part) - 1):
        for column in range(ARISEN, COSTS):
            whole[column] += part[station, column]
    for place in range(len(part)):
        sums = part[place]
        sums[UNITS], sums[ARISEN] = weight, whole[ARISEN] if pooled else sums[ARISEN]
        for first in range(COSTS):
            totals[place, first] += sums[first]
            for second in range(first + 1):
                products[place, first, second] += sums[first] * sums[second]
        for column in range(COSTS):
            sums[column] = 0


@inlined
def _payment(status: int, price: float, workload: float) -> float:
    """Returns a task's payment, or 0 unless it ran at the edge. It masks the bits, since a branch here would
    be slow and an unpaid price may be NaN."""
    bits = np.float64(price * workload).view(np.int64) & -np.int64(status == EDGE)
    return float(np.int64(bits).view(np.float64))


@compiled
def _add(
    part: Floats, totals: Floats, products: Floats, ends: Ints, weight: float, pooled: bool,
    numbers: tuple[Ints, ...], price: Floats, workload: Floats,
) -> None:  # fmt: skip
    """Adds tasks to `part`, the sums of the present round or interval of a stream. `ends` lists the rows that
    begin a new round or interval, and `_end_part` is called before each of those rows."""
    station, server, status, sent, is_run = numbers
    cloud, start, runs = len(part) - 1, 0, len(is_run) > 0
    alone = cloud == 1 and not runs
    for count in range(len(ends) + 1):
        stop = ends[count] if count < len(ends) else len(station)
        if alone:  # A lone station's sums can stay in registers, which is several times as fast.
            away, served, payments = 0, 0, part[0, PAYMENTS]
            for number in range(start, stop):
                row = Row(number)
                away += (sent[row] != 0) & (server[row] != cloud)
                served += status[row] == EDGE
                payments += _payment(status[row], price[row], workload[row])
            part[0, ARISEN] += stop - start
            part[0, SENT] += away
            part[0, PAID] += served
            part[0, PAYMENTS] = payments
        for number in range(start, start if alone else stop):
            row = Row(number)
            home, to, run = station[row], server[row], runs and is_run[row] != 0
            left, paid = (sent[row] != 0) & (to != cloud), status[row] == EDGE
            payment = _payment(status[row], price[row], workload[row])
            part[Row(home), ARISEN] += not run
            if runs and not run:
                continue
            # The record of a task that fell back to its device names no server, so it counts at its device's
            # station.
            place = Row(to + (to == NOWHERE) * (home - NOWHERE))
            part[place, SENT] += left
            part[place, PAID] += paid
            part[place, PAYMENTS] += payment
        if count < len(ends):
            _end_part(part, totals, products, weight, pooled)
        start = stop


class Takings:
    """Sums the factors of profit (the tasks that arose, were sent and paid, the payments and the costs) for
    each station and for all, with the products that standard errors need.

    The products are kept over replications, and also over their parts: rounds, or equal intervals of a
    stream. The warm-up is included, as it is in profit. If tasks can be forwarded, each station counts the
    tasks that arose in the whole network. Under a user's protocol, runs are counted as sent and paid for, in
    place of tasks.
    """

    def __init__(self, setup: Setup) -> None:
        scenario, places = setup.scenario, len(setup.scenario.layout.names) + 1
        self._rounds, self._pooled = setup.model.arrivals.rounds, setup.model.forwarding is not None
        parts = _PARTS if scenario.replications == 1 else 1
        self._cuts, self._weight = scenario.duration * np.arange(1, parts) / parts, 1 / parts
        self._part, self._current, self.totals = np.zeros((3, places, SUMS))
        self._of_parts, self._of_replications, self._of_current = np.zeros((3, places, SUMS, SUMS))
        self._passed = self._parts = self._replications = 0

    def _end_parts(self, records: Records, is_run: Ints, ends: Ints) -> None:
        weight, numbers = 1.0 if self._rounds else self._weight, (records.station, records.server)
        _add(
            self._part, self._current, self._of_current, ends, weight, self._pooled,
            (*numbers, records.status, records.sent, is_run), records.price, records.workload,
        )  # fmt: skip
        self._passed += len(ends)

    def add(self, records: Records, is_run: Ints) -> None:
        """Adds a block of tasks, which in rounds must hold whole rounds. `is_run` is 1 for each row that is a
        run of a user's protocol, and is empty if there are no runs."""
        if self._rounds:
            ends = records.round.searchsorted(np.arange(records.round[0], records.round[-1] + 1), "right")
        else:
            ends = records.arrival.searchsorted(self._cuts[self._passed :])
            ends = ends[ends < len(records)]
        self._end_parts(records, is_run, ends)

    def end_replication(self, costs: list[float]) -> None:
        """Ends a replication. `costs` is what each station paid for its programs, in a round or in the
        stream."""
        if not self._rounds:
            self._end_parts(
                no_records(), np.zeros(0, np.int64), np.zeros(len(self._cuts) + 1 - self._passed, np.int64)
            )
        current = self._current
        current[:, COSTS] = np.append(costs, math.fsum(costs)) * current[:, UNITS]
        self.totals += current
        self._of_replications += current[:, :, None] * current[:, None, :]
        self._of_parts += self._of_current
        self._parts, self._replications = self._parts + self._passed, self._replications + 1
        self._current[:], self._of_current[:], self._passed = 0, 0, 0

    def absorb(self, other: "Takings") -> None:
        self.totals += other.totals
        self._of_parts += other._of_parts
        self._of_replications += other._of_replications
        self._parts, self._replications = self._parts + other._parts, self._replications + other._replications

    def sample(self, factor: str, station: int | None, *, over_parts: bool) -> Sample | None:
        """Returns a factor of profit, such as the share of tasks sent, with its standard error, or None if
        its denominator is 0. With `over_parts`, the samples are rounds or intervals of time, and not
        replications."""
        place, (x, n) = -1 if station is None else station, FACTORS[factor]
        if not (size := float(self.totals[place, n])):
            return None
        mean, units = float(self.totals[place, x]) / size, self._parts if over_parts else self._replications
        products = (self._of_parts if over_parts else self._of_replications)[place]
        residual = products[x, x] - 2 * mean * products[x, n] + mean * mean * products[n, n]
        # Costs do not vary within a replication, and a residual this small is only rounding.
        if (over_parts and x == COSTS) or residual < 1e-12 * products[x, x]:
            residual = 0.0
        error = math.sqrt(residual * units / (units - 1)) / size if units > 1 else None
        return Sample(mean, size, error, units)
