"""Turns the stations' plans into what `mecnet solve` prints and a run's summary holds."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NotRequired, TypedDict

from mecnet.analysis.measure.estimates import number
from mecnet.analysis.predict.flows import why_no_formula
from mecnet.analysis.predict.profit import planned_profits
from mecnet.control.cold_starts import opening_prices
from mecnet.model.cautions import model_cautions
from mecnet.model.mechanisms.base import Assumption
from mecnet.model.setup import Setup
from mecnet.notes import notes_in, warnings_in
from mecnet.scenario.limits import some
from mecnet.version import FORMAT


class ProgramPlan(TypedDict):
    """The plan for one program at one station. Prices, δ and thresholds are in seconds per cycle.
    `tie_probability` is the chance that a device offloads if its θ equals the threshold."""

    name: str
    cached: bool
    price: float | None
    delta: float | None
    threshold: float | None
    tie_probability: float | None
    offload_probability: float


class StationPlan(TypedDict):
    """One station's planned cache and prices, with the profit that it expects.

    `gap` is the optimality gap of the solver's search, `converged` says whether the search converged, and
    `steps` counts its steps. `stretch` and `downlink_stretch` are the factors by which sharing a band is
    expected to lengthen uploads and downloads.
    """

    name: str
    devices: int
    profit: float | None
    gap: float | None
    converged: bool
    steps: int
    stretch: float
    downlink_stretch: float
    programs: list[ProgramPlan]
    gain: NotRequired[float | None]
    """If stations compete, the profit that this one could still gain by changing only its own plan."""


class PlanSummary(TypedDict):
    """All stations' plans, as `mecnet solve --json` prints them. `profit` is their total expected profit."""

    format: int
    pricing: str
    belief: str
    profit: float | None
    no_profit: str | None
    """Why the profit is None, if it is."""
    stations: list[StationPlan]
    warnings: list[str]
    notes: list[str]
    readings: list[str]
    assumes: NotRequired[str]
    """What `profit` takes for granted, if events or a controller will change the opening settings."""
    equilibrium: NotRequired[bool | None]
    """If stations compete, True means that no station was found that could gain by changing only its own
    plan. None if that could not be checked."""


@dataclass(frozen=True)
class Solution:
    """What `mecnet.solve` returns.

    Attributes:
        summary: The document that `mecnet solve --json` prints.
        profit: Expected under the scenario's policy, of all stations, in a round or over a stream's
            duration, as if no event or controller changed the opening settings. It is None if
            the policy has no formula.
        stations: Each one's plan, as a dict.
        warnings: What could make the plan mislead.

    >>> import mecnet
    >>> (station,) = mecnet.solve("paper").stations
    >>> [program["name"] for program in station["programs"] if program["cached"]]
    ['face', 'speech']
    """

    summary: PlanSummary

    @property
    def profit(self) -> float | None:
        return self.summary["profit"]

    @property
    def stations(self) -> list[StationPlan]:
        return list(self.summary["stations"])

    @property
    def warnings(self) -> list[str]:
        return list(self.summary["warnings"])


def _remarks(setup: Setup, kind: str, pick: Callable[[Iterable[str]], list[str]]) -> list[str]:
    """Returns the plans' warnings, or their notes, each once."""
    where: dict[str, list[str]] = {}
    for name, plan in zip(setup.scenario.layout.names, setup.plans, strict=True):
        for warning in pick(plan.warnings):
            where.setdefault(warning, []).append(name)
    if len(setup.plans) == 1:
        return list(where)
    lines = [f"At {some(names)}: {warning}" for warning, names in where.items()]
    return (
        lines if len(lines) <= 6 else [*lines[:5], f"The stations' plans have {len(lines) - 5} more {kind}."]
    )


def describe_plans(setup: Setup) -> PlanSummary:
    """Returns the summary of all stations' plans. Their optimality `gap` is None if the game leaves out any
    of the scenario's mechanisms, since it would then prove nothing."""
    scenario, game, moving = setup.scenario, setup.model.game, setup.model.mobility
    profits, certified = planned_profits(setup), not setup.model.why_not(Assumption.PLAN)
    stations: list[StationPlan] = [
        {
            "name": scenario.layout.names[station],
            "devices": market.devices if moving else int(scenario.layout.counts[station]),
            "profit": profits[station] if profits else None,
            "gap": number(plan.gap) if certified else None,
            "converged": bool(plan.converged),
            "steps": int(plan.steps),
            "stretch": float(terms.stretch),
            "downlink_stretch": float(terms.downlink_stretch),
            "programs": [
                {
                    "name": name,
                    "cached": bool(plan.cached[j]),
                    "price": number(terms.price[j]) if plan.cached[j] else None,
                    "delta": number(terms.delta[j]),
                    "threshold": number(terms.threshold[j]) if plan.cached[j] else None,
                    "tie_probability": number(terms.tie[j]) if plan.cached[j] else None,
                    "offload_probability": float(terms.offload[j]),
                }
                for j, name in enumerate(scenario.catalogue.names)
            ],
        }
        for station, (market, plan, terms) in enumerate(
            zip(setup.markets, setup.plans, opening_prices(setup), strict=True)
        )
    ]
    routing = setup.routing
    first, last = (
        [*scenario.warnings, *model_cautions(scenario, setup.model)],
        routing.warnings if routing else (),
    )
    summary: PlanSummary = {
        "format": FORMAT,
        "pricing": game.pricing,
        "belief": game.belief,
        "profit": math.fsum(profits) if profits else None,
        "no_profit": None if profits else why_no_formula(setup),
        "readings": list(scenario.readings),
        "stations": stations,
        "warnings": [*warnings_in(first), *_remarks(setup, "warnings", warnings_in), *warnings_in(last)],
        "notes": [*notes_in(first), *_remarks(setup, "notes", notes_in), *notes_in(last)],
    }
    control = setup.model.control
    if profits and (setup.model.events or (control and not control.on_miss)):
        summary["assumes"] = "the opening settings hold for the whole run"
    if routing and routing.gain is not None:
        summary["equilibrium"] = routing.equilibrium
        for station, gain in zip(stations, routing.gain, strict=True):
            station["gain"] = number(gain)
    return summary
