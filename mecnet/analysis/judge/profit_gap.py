"""Whether the measured profit misses the planned, and what in the run could account for that.

Each cause has a reach: a generous estimate, from the run, of how far it could move the profit each way. Only
those that reach a fair part of the gap are named, and a gap beyond all of them together is unexplained.
"""

import math
from collections.abc import Iterator
from itertools import chain
from typing import NamedTuple

import numpy as np

from mecnet.analysis.measure.batches import traits_drawn
from mecnet.analysis.measure.estimates import FEWEST_TASKS, Sample, student
from mecnet.analysis.measure.means import Means
from mecnet.analysis.measure.measurements import Measurements
from mecnet.analysis.predict.predicted import Predictions
from mecnet.game.numeric import ratio
from mecnet.game.theory.formulas import belief_named
from mecnet.model.records import CLOUD, EDGE
from mecnet.scenario.distributions import variance
from mecnet.scenario.model import Scenario

UNEXPLAINED = "no known cause accounts for it"

_LEAST_GAP = 1e-3
_CLASS_SHARE = 0.03
"""Of a network's profit: the most that is put down to the plan's classes of tasks."""
_GENEROSITY = 2.0
"""A reach over the best estimate of an effect."""
_NOTABLE = 0.1
"""Of the gap: the least that a cause must reach, and how closely one must match it to be certain."""


class _Cause(NamedTuple):
    text: str
    down: float
    up: float = 0.0
    counted: float | None = None
    """The change in profit that the run's own counts put down to it."""


class _Gap:
    """At one station, or at all if that is None. Amounts are per round or replication."""

    def __init__(
        self,
        measured: Measurements,
        predictions: Predictions,
        means: Means,
        station: int | None,
        found: Sample,
    ) -> None:
        self._measured, self._predictions, self._found = measured, predictions, found
        self._work = means.tails["workload"]
        self._scenario, self._station, plans = measured.setup.scenario, station, measured.setup.plans
        self._where = slice(None) if station is None else slice(station, station + 1)
        self._origins = slice(None) if self._scenario.settings.forwards else self._where
        """The stations whose devices may send their tasks here."""
        self._payments = np.nan_to_num(predictions.workload * [plan.price for plan in plans])
        self._revenue = float(np.sum((predictions.served * self._payments)[self._where]))
        self._whole_revenue = float(np.sum((predictions.served * self._payments)[self._origins]))
        self._planned = math.fsum(plan.profit for plan in plans[self._where])
        self._size, self._chance = found.mean - self._planned, self._by_chance()

    def _by_chance(self) -> float:
        found, work, tasks = self._found, self._work, self._predictions.served[self._where]
        # As for a Poisson number of payments: what a run must fall back on with one unit or few tasks.
        squares = self._payments[self._where] ** 2 * (1 + work.variation**2)
        by_theory = math.sqrt(np.sum(tasks * squares) / found.size)
        tests = 1 if self._station is None else len(self._payments)
        reach = min(student(max(found.units, 2), 1e-3 / tests), student(10**6, 1e-4 / tests))
        if found.error is None:
            return reach * by_theory
        chance = max(reach, student(found.units, 1e-2 / tests)) * found.error
        few = tasks.sum(axis=0) * found.size < np.maximum(work.needed, FEWEST_TASKS)
        return max(chance, reach * by_theory) if few[tasks.any(axis=0)].any() else chance

    @property
    def real(self) -> bool:
        """Whether it is more than chance or the solver's rounding explains."""
        return abs(self._size) > max(self._chance, _LEAST_GAP * self._revenue, 1e-9 * abs(self._found.mean))

    def _dearest(self) -> float:
        """The mean payment for the dearest program, among tasks that are singled out by their length."""
        paid = self._payments * (self._predictions.cached > 0) * (1 + self._work.variation**2)
        return float(paid[self._origins].max(initial=0.0))

    def _paid_and_sent(self) -> tuple[int, int]:
        """Of a whole stream, since its profit takes in the warm-up, which its other statistics leave out."""
        tally = self._measured.tally
        paid = int(tally.sums.statuses[self._origins, [EDGE, CLOUD]].sum())
        return paid, paid + int(tally.loads.unpaid[self._origins].sum())

    def _unpaid(self) -> Iterator[_Cause]:
        """Tasks that were sent and did not pay, against the refusals that the plan allows for."""
        tally, predictions = self._measured.tally, self._predictions
        paid, sent = self._paid_and_sent()
        if self._scenario.process == "rounds":
            sent = sum(
                tally.count(tally.station(own), "refused") for own in range(tally.stations)[self._origins]
            )
        if not sent:
            return
        lost = 1 - paid / sent
        planned = predictions.sent[self._origins].sum(axis=1)
        blind = belief_named(str(self._scenario.settings.game.belief)).formula.blind
        refusals = 0.0 if blind else float(planned @ np.nan_to_num(predictions.blocking[self._origins]))
        allowed = refusals / float(planned.sum() or 1.0)
        text = f"{_percent(lost)} of the tasks that were sent fell back or were dropped, and paid nothing"
        if allowed >= _LEAST_GAP:
            text += f", where the plan allows for {_percent(allowed)} refused (protocol.admission)"
        # In a network the tasks that were lost need not have been bound for this station.
        gross = float(np.sum((predictions.sent * self._payments)[self._where]))
        counted = None if self._scenario.settings.forwards else (allowed - lost) * gross
        reach = _GENEROSITY * (lost - allowed) * float(planned.sum()) * self._dearest()
        yield _Cause(text, max(reach, 0.0), max(-reach, 0.0), counted)
        if self._scenario.trace:
            # Every replication loses much the same tasks, so no interval allows for which they are.
            spread = 3 * math.sqrt(lost * (1 - lost) * float(planned.sum())) * self._dearest()
            yield _Cause("the trace's tasks that paid nothing need not be typical ones", spread, spread)

    def _unheard(self) -> Iterator[_Cause]:
        """While the offers stand, a device loses only by not having heard them."""
        protocol, lost = self._scenario.settings.protocol, self._measured.counts["announcements_lost"]
        if not protocol or not lost:
            return
        share = protocol.loss
        if protocol.period and share < 1:
            share *= min(protocol.period / (1 - share) / self._scenario.duration, 1.0)
        # Few devices may miss more than their share, but each that misses one has been counted.
        devices = self._measured.replications * max(len(self._scenario.layout.home), 1)
        share = share if protocol.period else max(share, lost / devices)
        text = (
            f"a device that misses an announcement (protocol.loss) has no offers, and {lost:,} went unheard"
        )
        yield _Cause(text, _GENEROSITY * share * self._revenue)

    def _latency(self) -> Iterator[_Cause]:
        scenario, protocol = self._scenario, self._scenario.settings.protocol
        if not protocol or not protocol.latency:
            return
        arrivals, share = scenario.settings.arrivals, protocol.latency / scenario.duration
        if arrivals.period and arrivals.phase == "aligned":
            share += arrivals.period / scenario.duration  # The first tick is at 0.
        if scenario.trace:
            share = float(np.mean(scenario.trace.time <= protocol.latency))
        text = "devices have no offers until the first announcement reaches them (protocol.latency)"
        yield _Cause(text, _GENEROSITY * min(share, 1.0) * self._revenue)

    def _by_number(self, text: str, stations: slice) -> _Cause:
        """One that acts through the number of tasks that arose, at each of these stations."""
        predictions = self._predictions
        arose = self._measured.tally.sums.statuses.sum(axis=1) / self._found.size
        surplus = ratio(arose, predictions.tasks.sum(axis=1), 1.0) - 1
        change = _GENEROSITY * float((surplus[:, None] * predictions.served * self._payments)[stations].sum())
        return _Cause(text, max(-change, 0.0), max(change, 0.0))

    def _by_share(self) -> Iterator[_Cause]:
        """In a closed stream, where devices that come back sooner than others also decide otherwise."""
        # A device that has heard no offer sends nothing, which would pass for this.
        if not _decide_unequally(self._scenario) or self._measured.counts["announcements_lost"]:
            return
        tally, predictions, origins = self._measured.tally, self._predictions, self._origins
        share = float(self._paid_and_sent()[1] / max(tally.sums.statuses[origins].sum(), 1))
        if expected := float(predictions.sent[origins].sum()):
            planned = expected / float(predictions.tasks[origins].sum())
            change = _GENEROSITY * (share / planned - 1) * self._revenue
            text = (
                "devices that come back sooner bring more of the tasks, and "
                f"{_percent(share)} were sent where the plan expects {_percent(planned)}"
            )
            yield _Cause(text, max(-change, 0.0), max(change, 0.0))

    def _demand(self) -> Iterator[_Cause]:
        """Where the plan is known not to have the right number of tasks."""
        scenario, arrivals = self._scenario, self._scenario.settings.arrivals
        if arrivals.history and arrivals.history < scenario.duration:
            yield _Cause("the plan knows only the start of the trace (arrivals.history)", math.inf, math.inf)
        if arrivals.period and arrivals.phase == "aligned":
            ticks = scenario.duration / arrivals.period
            text = "the plan counts the last period only in part, but its tasks all come at its start"
            yield _Cause(text, 0.0, _GENEROSITY * (math.ceil(ticks * (1 - 1e-9)) / ticks - 1) * self._revenue)
        label = self._predictions.labels["queueing"]
        if (
            scenario.process == "closed"
            and label["status"] == "approximation"
            and not scenario.settings.mobility
        ):
            text = f"the plan only estimates how many tasks a closed stream brings, since {label['reason']}"
            yield self._by_number(text, self._origins)
            yield from self._by_share()

    def _backlogs(self) -> Iterator[_Cause]:
        """A task may be sent because its device's CPU is busy, or stay because the transmitter is."""
        cpu, radio = (min(load.mean.max(initial=0.0), 1.0) for load in self._measured.tally.loads.devices)
        at_stake = _GENEROSITY * float(self._predictions.tasks[self._origins].sum()) * self._dearest()
        part, busy = ("CPU", cpu) if self._size > 0 else ("transmitter", radio)
        text = (
            "devices count the waits in their own queues (devices.queue), which the plan leaves out, and a "
            f"device's {part} was busy for up to {_percent(busy)} of the time"
        )
        yield _Cause(text, radio * at_stake, cpu * at_stake)

    def _moves(self) -> Iterator[_Cause]:
        scenario = self._scenario
        settings, text = scenario.settings, "devices move, and each station plans for its average crowd"
        if not settings.mobility:
            return
        unlike = settings.radio or scenario.layout.listed or scenario.trace
        if unlike or settings.forwards or scenario.process == "closed":
            yield _Cause(text, math.inf, math.inf)
            return
        # A task's choice does not depend on where it arises, so only their number at each station counts.
        yield self._by_number(text, self._where)

    def _classes(self) -> Iterator[_Cause]:
        catalogue, tally = self._scenario.catalogue, self._measured.tally
        varied = any(map(variance, (*catalogue.workloads, *catalogue.inputs, *catalogue.outputs)))
        if self._scenario.settings.forwards and varied and (whole := tally.sample(tally.whole, "profit")):
            text = "the plan routes whole classes of tasks of like sizes, and each real task goes by its own"
            yield _Cause(text, _CLASS_SHARE * abs(whole.mean), _CLASS_SHARE * abs(whole.mean))

    def _one_draw(self) -> Iterator[_Cause]:
        scenario, trace = self._scenario, self._scenario.trace
        devices, radio = scenario.settings.devices, scenario.settings.radio
        # A θ from a prior is the same on any device, and a phase counts only on a measured link.
        felt = (
            not devices.theta
            or devices.energy_weight
            or scenario.device_queues
            or scenario.process == "closed"
        )
        unequal = traits_drawn(scenario) and (felt or (trace and trace.upload_time is not None))
        phased = radio and radio.trace and scenario.settings.arrivals.phase == "random"
        if self._measured.tally.no_batches and (unequal or phased):
            text = "the only replication has one draw of the devices, and the plan is for the average draw"
            yield _Cause(text, math.inf, math.inf)

    def _departures(self) -> Iterator[_Cause]:
        """From the opening plan, which every such run is warned of. Each acts only on a part of the run."""
        measured, scenario = self._measured, self._scenario
        if scenario.process == "rounds":
            return
        installed, changed = measured.last_installed, measured.first_change
        if changed < scenario.duration:
            down = _GENEROSITY * self._share_of_tasks(changed, math.inf) * self._revenue
            down += measured.acquisitions / measured.replications
            up = _GENEROSITY * measured.tally.series.paid_from(changed) + self._revenue - self._planned
            yield _Cause("events or a controller change the settings", down, up)
        if not scenario.settings.station.preinstalled and installed:
            protocol = scenario.settings.protocol
            heard = installed + ((protocol.period or 0.0) / max(1 - protocol.loss, 0.01) if protocol else 0.0)
            reach = _GENEROSITY * self._share_of_tasks(0.0, heard) * self._whole_revenue
            text = "tasks run locally until their program is installed"
            # Meanwhile a neighbour, or another program, may get more tasks than planned.
            yield _Cause(text, reach, reach * (scenario.settings.forwards or scenario.process == "closed"))

    def _share_of_tasks(self, start: float, end: float) -> float:
        """At most this share of the planned tasks arise between these times."""
        scenario, tick = self._scenario, self._scenario.settings.arrivals.period or 0.0
        if scenario.trace:
            return float(np.mean((scenario.trace.time >= start) & (scenario.trace.time <= end)))
        if not scenario.same_demand:
            return 1.0
        return min(max(min(end, scenario.duration) - start + tick, 0.0) / scenario.duration, 1.0)

    def _reach(self, cause: _Cause) -> float:
        return cause.up if self._size > 0 else cause.down

    @property
    def foretold(self) -> bool:
        """Whether the departures could account for all of it, and the protocol's own counts could not."""
        least = abs(self._size) - self._chance
        by_protocol = sum(map(self._reach, self._protocol()))
        return by_protocol < least <= sum(map(self._reach, self._departures()))

    def _protocol(self) -> Iterator[_Cause]:
        return chain(self._unpaid(), self._unheard(), self._latency())

    def _explanation(self) -> str:
        gap, reach = abs(self._size), self._reach
        kinds = (
            *(self._departures, self._protocol, self._demand),
            *(self._backlogs, self._moves, self._classes, self._one_draw),
        )
        causes = [cause for kind in kinds for cause in kind() if reach(cause) >= _NOTABLE * gap]
        listed = "; ".join(cause.text for cause in causes)
        if not causes or sum(map(reach, causes)) < gap - self._chance:
            return f", and {UNEXPLAINED}." + (f" These may play a part: {listed}." if causes else "")
        if len(causes) > 1:
            return f". Likely causes: {listed}."
        counted = causes[0].counted
        certain = counted is not None and abs(counted - self._size) <= _NOTABLE * gap
        return f": {listed}." if certain else f". Likely cause: {listed}."

    def warning(self) -> str:
        earned, planned = self._found.mean, self._planned
        where = "" if self._station is None else f" at {self._scenario.layout.names[self._station]}"
        shown = ",.0f" if max(abs(earned), abs(planned)) >= 1000 else ".4g"
        return (
            f"The measured profit{where} ({earned:{shown}}) differs from the planned ({planned:{shown}}) "
            f"by more than chance explains{self._explanation()}"
        )


def _decide_unequally(scenario: Scenario) -> bool:
    """Whether a stream's devices keep traits that differ between them and bear on θ."""
    devices, radio, listed = scenario.settings.devices, scenario.settings.radio, scenario.layout.listed
    if devices.theta and not devices.energy_weight:
        return False
    columns = [listed.cpu, listed.power] if listed else []
    if radio and radio.rate is None:
        columns.append(scenario.layout.distance)
    return traits_drawn(scenario) or any(own is not None and np.unique(own).size > 1 for own in columns)


def _percent(share: float) -> str:
    return f"{share:.2%}" if 0 < share < 0.01 else f"{share:.1%}"


def profit_gap(measured: Measurements, predictions: Predictions, means: Means) -> list[str]:
    """At most one warning: for the whole or else a station, and for an unexplained gap before any other."""
    tally, warnings = measured.tally, []
    for station in (None, *(range(tally.stations) if tally.stations > 1 else ())):
        found = tally.sample(tally.station(station), "profit")
        if found and (gap := _Gap(measured, predictions, means, station, found)).real and not gap.foretold:
            warnings.append(gap.warning())
    return sorted(warnings, key=lambda warning: UNEXPLAINED not in warning)[:1]
