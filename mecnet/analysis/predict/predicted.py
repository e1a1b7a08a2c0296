"""A run's predictions, and their means over stations."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mecnet.analysis.measure.estimates import number
from mecnet.analysis.predict.flows import Forecast
from mecnet.arrays import Floats
from mecnet.game.theory.claims import Label, absent


def over_stations(values: Floats, *choices: Floats) -> Floats:
    """Returns values by station and program, with a last row for their means over the stations.

    Each entry takes the first of the `choices` of weights that gives it any, and is NaN if none does.
    """
    means = np.full((len(values) + 1, values.shape[1]), np.nan)
    for choice in reversed(choices):
        weights = np.where(choice > 0, choice, 0.0)
        terms = np.where(choice > 0, values, 0.0) * weights
        terms, weights = (np.vstack([rows, rows.sum(axis=0)]) for rows in (terms, weights))
        np.divide(terms, weights, out=means, where=weights > 0)
    return means


@dataclass(frozen=True, eq=False, kw_only=True)
class Predictions:
    """Arrays are by station and program, unless they say otherwise. What theory does not give is nan."""

    flows: Forecast
    sent: Floats
    """The tasks that a station's devices send to any place."""
    offload: Floats
    """The share of its devices' tasks that run at a station."""
    served: Floats
    """The tasks that run at the station, whose mean workload is `workload`."""
    workload: Floats
    delays: dict[str, Floats]
    """The mean edge delay as devices believe it, and by each formula."""
    stages: dict[str, Floats]
    """The means of the other stages that the scenario has."""
    end_to_end: Floats
    blocking: Floats
    """By station, the share of `sent` that is refused."""
    loads: dict[str, Floats]
    """For each kind of resource that theory speaks of, each one's load; on devices, each station's worst."""
    labels: dict[str, Label]
    """For each formula, each of `stages`, and `blocking` as "refused"."""
    dependence: str | None
    """Why tasks are not the independent draws that the formulas assume."""

    @property
    def tasks(self) -> Floats:
        """The tasks that a station's devices get."""
        return self.flows.generated

    @cached_property
    def cached(self) -> Floats:
        """1 for a program that is on offer."""
        return np.array([regime.plan.cached & regime.up for regime in self.flows.regimes], dtype=float)

    def withheld(self, reason: str) -> "Predictions":
        """Returns these with no value for anything that a run measures."""
        return replace(
            self,
            flows=replace(self.flows, missing=reason),
            offload=self.offload * np.nan,
            delays={name: values * np.nan for name, values in self.delays.items()},
            stages={name: values * np.nan for name, values in self.stages.items()},
            end_to_end=self.end_to_end * np.nan,
            blocking=self.blocking * np.nan,
            loads={kind: values * np.nan for kind, values in self.loads.items()},
            labels=dict.fromkeys(self.labels, absent(reason)),
        )

    def without(self, names: Collection[str], reason: str) -> "Predictions":
        """Returns these with no value for some of the `labels`, nor for the end-to-end delay."""

        def kept(values: dict[str, Floats]) -> dict[str, Floats]:
            return {name: value * np.nan if name in names else value for name, value in values.items()}

        return replace(
            self,
            delays=kept(self.delays),
            stages=kept(self.stages),
            end_to_end=self.end_to_end * np.nan,
            blocking=self.blocking * np.nan if "refused" in names else self.blocking,
            labels={name: absent(reason) if name in names else label for name, label in self.labels.items()},
        )

    @cached_property
    def _means(self) -> tuple[list[str], Floats]:
        """The keys of `of`, and their values by station, program and key. All stations together come last."""
        weighted = {name: (values, self.served, self.cached) for name, values in self.delays.items()}
        means = {name: over_stations(*terms) for name, terms in weighted.items()}
        for name, values in self.stages.items():
            means[name] = over_stations(values, self.tasks if name == "device_wait" else self.sent)
        means["offload_probability"] = over_stations(self.offload, self.tasks, np.ones(self.tasks.shape))
        means["delay"] = over_stations(self.end_to_end, self.tasks)
        return list(means), np.stack(list(means.values()), axis=-1)

    def of(self, program: int, station: int | None) -> dict[str, float | None]:
        """One program's predictions, each station weighted by the tasks that it adds to the mean."""
        keys, means = self._means
        return dict(
            zip(keys, map(number, means[-1 if station is None else station, program].tolist()), strict=True)
        )
