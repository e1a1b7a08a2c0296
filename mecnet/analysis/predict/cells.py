"""Predicts which tasks a station's devices offload, and the time that those spend on the radio."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mecnet.analysis.predict.slots import OwnUploads
from mecnet.arrays import Floats
from mecnet.control.demand import coverage
from mecnet.game.band import Stretch
from mecnet.game.demand import demand_of
from mecnet.game.market import Market, Plan
from mecnet.game.numeric import ratio
from mecnet.game.theory.claims import Conditions, Label, absent, approximation
from mecnet.game.theory.delays import Prediction, at_random, predict, predict_at, predict_plan
from mecnet.model.setup import Setup


def is_instant(setup: Setup, market: Market, shares: Floats) -> bool:
    """Whether offloaded tasks spend no time on their way to the CPU or back, if devices offload these
    `shares` of each program's tasks, highest θ first."""
    scenario, model, used = setup.scenario, setup.model, shares > 0
    if model.downlink or model.energy_weight or scenario.trace:
        return False
    if model.uplink:
        return not any(scenario.catalogue.inputs[program].mean for program in np.flatnonzero(used))
    if not scenario.device_cpu:
        return False
    # Under a prior, an upload takes what θ falls short of the local time per cycle.
    listed = scenario.layout.listed.cpu if scenario.layout.listed else None
    slowest = np.nanmin(
        [*scenario.device_cpu.quantile(np.array([1e-12])), *(() if listed is None else listed)]
    )
    return bool(np.all(demand_of(market.priors).at(shares).threshold[used] * slowest >= 1 - 1e-12))


class OnAir(NamedTuple):
    """The predicted radio delays of a cell's offloaded tasks. What theory does not give is NaN.

    By program, `uplink` is the mean upload delay, and `excess` is the time lost to other tasks on the uplink
    and downlink beyond what θ already counts. `load` is the uplink's load.
    """

    uplink: Floats
    excess: Floats
    load: float


@dataclass(frozen=True, eq=False)
class Cell:
    """The theory of one station's devices. They offload the given `shares` of each program's tasks, highest θ
    first, or follow the plan's thresholds if `shares` is None.

    Identical stations share one `Cell`, so that its theory is worked out once.
    """

    setup: Setup
    market: Market
    plan: Plan
    shares: Floats | None

    @cached_property
    def _decided(self) -> tuple[Market, Stretch]:
        """The inputs for predicting which tasks are offloaded: a market, and the factors by which devices
        expect sharing to lengthen their transfers.

        Under a policy that offloads at random, the market is changed so that the offloaded tasks are typical
        ones and not those of highest θ, and the factors are 1.
        """
        if self.setup.model.policy.share in (None, 0, 1):
            return self.market, Stretch(self.plan.stretch, self.plan.downlink_stretch)
        return at_random(self.market, coverage(self.setup, self.market)), Stretch()

    @cached_property
    def unqueued(self) -> Prediction:
        """The prediction that ignores queueing at the devices."""
        market, stretch = self._decided
        if self.shares is None and not market.has_queues:
            return predict_plan(market, self.plan)
        market = replace(market, queues=None) if market.has_queues else market
        if self.shares is None:
            return predict_at(market, self.plan.threshold, self.plan.tie, stretch)
        return predict(market, self.shares, stretch)

    @cached_property
    def queued(self) -> Prediction:
        """The prediction that includes queueing at the devices, which it works out from a sample of them."""
        market, stretch = self._decided
        if not market.has_queues:
            return self.unqueued
        return (
            predict_plan(market, self.plan) if self.shares is None else predict(market, self.shares, stretch)
        )

    @cached_property
    def instant(self) -> bool:
        """Whether every offloaded task reaches the CPU, and its result the device, in no time."""
        ranked = self.setup.model.policy.share is None
        shares = self.unqueued.offload if ranked else np.ceil(self.unqueued.offload)
        return is_instant(self.setup, self.market, shares)

    @cached_property
    def heeds_backlog(self) -> bool:
        """Whether a device's backlog can change its decisions. It cannot if every task is offloaded
        instantly."""
        if not self.market.has_queues or self.setup.model.policy.share is not None:
            return False
        offered = self.plan.cached
        return bool(offered.any()) and not (self.instant and (self.unqueued.offload[offered] == 1).all())

    @property
    def theory(self) -> Prediction:
        """The prediction of which tasks this cell's devices offload, and of the delays at a CPU that served
        only those tasks. It includes queueing at the devices only if they follow the plan's thresholds and a
        backlog can change their decisions."""
        return self.queued if self.heeds_backlog and self.shares is None else self.unqueued

    @property
    def _on_air(self) -> Prediction:
        """The prediction from which the radio's delays are taken. With a shared uplink or limited channels it
        includes queueing at the devices, because a device that sends one upload at a time contends less for
        the band."""
        model = self.setup.model
        return self.queued if model.channels or model.uplink_sharing else self.theory

    def _why_no_air(self) -> str | None:
        model = self.setup.model
        if model.uplink and model.uplink.endless:
            return "uploads have no finite mean"
        if not self.market.uploads:
            return "there is no sample of the tasks' upload times"
        if model.slots and model.channels:
            return "no formula gives the wait for a channel before the slotted uplink"
        shared = model.uplink_sharing or model.shared_downlink or model.channels
        if shared and model.forwards and (model.arrivals.closed or model.admission):
            return "a band's load depends on what other stations refuse, or on how soon they answer"
        return None

    @cached_property
    def air(self) -> OnAir:
        model, unknown = self.setup.model, np.full(self.market.popularity.size, np.nan)
        crowded = (bool(model.uplink_sharing or model.channels), bool(model.shared_downlink))
        endless = any(link and link.endless for link in (model.uplink, model.downlink))
        excess = unknown if endless else np.zeros(unknown.size)
        if not (model.uplink or model.shared_downlink) or self._why_no_air():
            return OnAir(unknown, unknown if any(crowded) else excess, np.nan)
        # With queues, the saving is that of θ alone. Without, it already allows for the stretch.
        counted = self._decided[1] if self.theory is self.unqueued else Stretch()
        for link in np.flatnonzero(crowded).tolist():
            alone, delay, _ = self._on_air.transfers(link)
            excess = excess + delay - counted[link] * alone
        _, uplink, load = self._on_air.transfers(0)
        saving = self._own_uploads.saving * self._on_air.with_bits if self._own_uploads else 0.0
        return OnAir(uplink + self._on_air.access - saving, excess - saving, load)

    @cached_property
    def _own_uploads(self) -> OwnUploads | None:
        if not (slots := self.setup.model.slots):
            return None
        theory = self._on_air
        alone, delay, _ = theory.transfers(0)
        uploading, lone = (
            theory.offload * theory.with_bits,
            ratio(alone + theory.access, theory.with_bits, 0.0),
        )
        return OwnUploads(slots.link, self.market, uploading, lone, delay - alone)

    def uplink_label(self, dependence: str | None, weakest: float) -> Label:
        """Returns the label (exact, bound or approximation) of the predicted upload delay, with its reason.
        `dependence` is the reason why tasks are not independent, if any, and `weakest` is the lowest SNR of
        any task's uplink."""
        if reason := self._why_no_air():
            return absent(reason)
        label = self._on_air.uplink_label(Conditions(self.theory.offload > 0, dependence))
        if self._own_uploads and label["status"] == "exact":
            reason = self._own_uploads.doubt(self.setup, weakest)
            return approximation(reason) if reason else label
        return self.setup.model.interference.uplink_label(label) if self.setup.model.interference else label
