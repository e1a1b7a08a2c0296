"""Finds the reasons why a run may differ from what the formulas assume."""

import math
from collections.abc import Collection

import numpy as np

from mecnet.analysis.measure.measurements import Measurements
from mecnet.analysis.predict.flows import Forecast
from mecnet.analysis.predict.links import LinkForecast
from mecnet.arrays import Bools, Floats
from mecnet.game.demand import demand_of
from mecnet.game.theory.claims import Conditions, Label, approximation
from mecnet.model.mechanisms.base import Assumption, Mechanism
from mecnet.model.model import Model

# So many tasks that start together do not do so by chance.
_NO_COINCIDENCE = 200


def some_uncovered(measured: Measurements) -> bool:
    """Whether any task arose out of coverage, with no radio link."""
    return bool(measured.tally.links and measured.tally.links.uncovered)


def under_own_code(model: Model, labels: dict[str, Label]) -> dict[str, Label]:
    """Relabels predictions that are exact or bounds as approximations, if the run has a user's protocol,
    policy or controller."""
    roles = {
        "protocol": model.protocol,
        "policy": model.advice.custom,
        "controller": model.control and model.control.kind == "own",
    }
    if not (role := next((role for role, own in roles.items() if own), None)):
        return labels
    unseen = approximation(f"mecnet cannot see into a user's {role}")
    return {name: unseen if one["status"] in ("exact", "bound") else one for name, one in labels.items()}


def allowed_for(flows: Forecast, *, instant: bool) -> list[Mechanism | None]:
    """Returns the mechanisms that the predicted traffic, `flows`, models exactly, and which are therefore no
    reason to label a prediction as an approximation.

    Queueing at the devices is included if it changes no offloading decision. With `instant`, uploads must
    also take no time, so that those queues cannot change when tasks reach the CPU. Pass False for a
    prediction that does not depend on that timing.
    """
    model = flows.setup.model
    idle = all(
        not cell.heeds_backlog and (not instant or cell.instant or not cell.unqueued.offload.any())
        for cell in set(flows.cells)
    )
    return [model.cloud, model.forwarding, model.policy, model.device_queues if idle else None]


class Doubts:
    """Gives the reasons why the predictions made from `flows`, the expected traffic to each place, are not
    exact. `phase` says that they are for the time between two events, and not for the whole run."""

    def __init__(self, measured: Measurements, flows: Forecast, *, phase: bool) -> None:
        self._measured, self._flows, self._phase, self._model = measured, flows, phase, measured.setup.model

    def _installing(self) -> str | None:
        """Returns a reason why predictions are inexact if some programs come on offer only after the warm-up,
        and otherwise None. It is always None for the time between two events, whose measurement starts only
        once its programs are on offer."""
        model, journal = self._model, self._measured.journal
        ready = max(journal.installed_at) if journal else 0.0
        if model.signalling and (period := model.signalling.period):
            ready = math.ceil(ready / period) * period
        late = not (model.arrivals.rounds or self._phase) and ready > self._measured.setup.scenario.warmup
        return "programs are not all on offer by the end of the warm-up" if late else None

    def dependence(self, apart: Collection[Mechanism | None] = (), *, instant: bool = True) -> str | None:
        """Returns the reason why tasks are not the independent draws that the formulas assume, or None. The
        mechanisms in `apart` are ignored, as is queueing at the devices if it changes no decision and, with
        `instant`, uploads also take no time."""
        flows, model = self._flows, self._model
        allowed = [*apart, *allowed_for(flows, instant=instant), model.events if self._phase else None]
        if flows.measured:
            return flows.doubt
        return model.why_not(Assumption.FORMULAS, allowed) or flows.doubt or self._installing()

    def at_servers(self, apart: Collection[Mechanism | None] = ()) -> list[Conditions]:
        """Returns the `Conditions` that decide whether a formula is exact, a bound or an approximation at
        each station's CPU, and last at the cloud's."""
        flows, model, tally = self._flows, self._model, self._measured.tally
        backhaul, common = LinkForecast(flows) if model.forwards else None, self.dependence(apart)
        common = common or (backhaul.dependence if backhaul else None)

        def routes_with(holds: Bools) -> Floats:
            return flows.by_server((flows.used & holds).astype(float))

        def origins_with(holds: list[bool]) -> Floats:
            return routes_with(np.array(holds)[flows.origin])

        staggered = origins_with([not cell.instant for cell in flows.cells])
        staggered += routes_with(backhaul.seconds.sum(axis=1) != 0) if backhaul else 0
        together = self._measured.simultaneous and tally.count(tally.whole, "edge_delay") >= _NO_COINCIDENCE
        # A network's servers know the workloads that they get only from classes of tasks.
        shaped = model.forwards and not (model.arrivals.poisson and model.cpu.processor_sharing)
        reasons = {
            "an uplink's load is 1 or more, so it holds tasks back from the CPU": origins_with(
                [cell.air.load >= 1 for cell in flows.cells]
            ),
            common or "": np.full(len(staggered), bool(common)),
            "several stations' devices meet at a server, and are taken to be alike": (
                (routes_with(flows.used) > 1) & (not model.arrivals.poisson)
            ),
            "which workloads are offloaded depends on θ": origins_with(
                [shaped and bool(demand_of(cell.market.priors).dependent.any()) for cell in flows.cells]
            ),
        }
        return [
            Conditions(
                used=shares > 0,
                dependence=next((reason for reason, holds in reasons.items() if holds[server]), None),
                simultaneous=together or not staggered[server],
                instant=not staggered[server],
            )
            for server, shares in enumerate(flows.by_server(flows.share))
        ]
