"""The stations' plans, as users see them."""

import math
from dataclasses import dataclass
from typing import NotRequired, TypedDict

from mecnet.analysis.measure.estimates import number
from mecnet.model.cautions import model_cautions
from mecnet.model.setup import Setup
from mecnet.scenario.limits import some
from mecnet.version import FORMAT


class ProgramPlan(TypedDict):
    """One program at one station. Prices, δ and thresholds are in seconds per cycle."""

    name: str
    cached: bool
    price: float | None
    delta: float | None
    threshold: float | None
    tie_probability: float | None
    offload_probability: float


class StationPlan(TypedDict):
    """One station's plan, and how its search ended."""

    name: str
    devices: int
    profit: float
    gap: float | None
    converged: bool
    steps: int
    stretch: float
    downlink_stretch: float
    programs: list[ProgramPlan]
    gain: NotRequired[float | None]
    """Among competing stations, what it could still gain by changing its plan alone."""


class PlanSummary(TypedDict):
    """All stations' plans."""

    format: int
    pricing: str
    belief: str
    profit: float
    stations: list[StationPlan]
    warnings: list[str]
    equilibrium: NotRequired[bool]


@dataclass(frozen=True)
class Solution:
    """What `mecnet.solve` returns.

    Attributes:
        summary: The document that `mecnet solve --json` prints.
        profit: Expected, of all stations, in a round or over a stream's duration.
        stations: Each one's plan, as a dict.
        warnings: What could make the plan mislead.

    >>> import mecnet
    >>> (station,) = mecnet.solve("paper").stations
    >>> [program["name"] for program in station["programs"] if program["cached"]]
    ['face', 'speech']
    """

    summary: PlanSummary

    @property
    def profit(self) -> float:
        return float(self.summary["profit"])

    @property
    def stations(self) -> list[StationPlan]:
        return list(self.summary["stations"])

    @property
    def warnings(self) -> list[str]:
        return list(self.summary["warnings"])


def _warnings(setup: Setup) -> list[str]:
    where: dict[str, list[str]] = {}
    for name, plan in zip(setup.scenario.layout.names, setup.plans, strict=True):
        for warning in plan.warnings:
            where.setdefault(warning, []).append(name)
    if len(setup.plans) == 1:
        return list(where)
    lines = [f"At {some(names)}: {warning}" for warning, names in where.items()]
    return (
        lines
        if len(lines) <= 6
        else [*lines[:5], f"The stations' plans have {len(lines) - 5} more warnings."]
    )


def describe_plans(setup: Setup) -> PlanSummary:
    scenario, game = setup.scenario, setup.scenario.settings.game
    moving = scenario.settings.mobility is not None
    stations: list[StationPlan] = [
        {
            "name": scenario.layout.names[station],
            "devices": market.devices if moving else int(scenario.layout.counts[station]),
            "profit": float(plan.profit),
            "gap": number(plan.gap),
            "converged": bool(plan.converged),
            "steps": int(plan.steps),
            "stretch": float(plan.stretch),
            "downlink_stretch": float(plan.downlink_stretch),
            "programs": [
                {
                    "name": name,
                    "cached": bool(plan.cached[j]),
                    "price": number(plan.price[j]),
                    "delta": number(plan.delta[j]),
                    "threshold": number(plan.threshold[j]),
                    "tie_probability": number(plan.tie[j]) if plan.cached[j] else None,
                    "offload_probability": float(plan.offload[j]),
                }
                for j, name in enumerate(scenario.catalogue.names)
            ],
        }
        for station, (market, plan) in enumerate(zip(setup.markets, setup.plans, strict=True))
    ]
    routing = setup.routing
    summary: PlanSummary = {
        "format": FORMAT,
        "pricing": game.pricing,
        "belief": str(game.belief),
        "profit": math.fsum(plan.profit for plan in setup.plans),
        "stations": stations,
        "warnings": [
            *scenario.warnings,
            *model_cautions(scenario, setup.model),
            *_warnings(setup),
            *(routing.warnings if routing else ()),
        ],
    }
    if routing and routing.gain is not None:
        summary["equilibrium"] = bool(routing.equilibrium)
        for station, gain in zip(stations, routing.gain, strict=True):
            station["gain"] = number(gain)
    return summary
