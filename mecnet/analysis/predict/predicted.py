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
    """Returns `values`, by station and program, with an extra row that has each program's weighted mean over
    the stations.

    `choices` are arrays of weights, in order of preference. A program's mean uses the first array in which
    the program has any positive weight. An entry of the result is NaN if no array gives it a positive weight.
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
    """All that theory predicts of a run. Arrays are by station and program unless they say otherwise, and are
    NaN where theory gives no value."""

    flows: Forecast
    """The flows behind totals such as profit. Unlike the other predictions, they include the warm-up."""
    counted: Forecast
    """The flows after the warm-up, which are behind the shares and means."""
    sent: Floats
    """The expected number of tasks that a station's devices offload, to any place."""
    offload: Floats
    """The share of the tasks of a station's devices that run at some station, and not locally or in the
    cloud."""
    served: Floats
    """The expected number of tasks that run at each station. `workload` has their mean cycles."""
    workload: Floats
    delays: dict[str, Floats]
    """The mean edge delay as devices believe it, and by each formula."""
    stages: dict[str, Floats]
    """The mean "uplink_delay" and "device_wait", where the scenario has those stages."""
    end_to_end: Floats
    blocking: Floats
    """By station, the share of `sent` that is refused."""
    loads: dict[str, Floats]
    """The predicted load of each resource, by kind. For devices' CPUs, it is the highest load at each
    station."""
    labels: dict[str, Label]
    """The label (exact, bound or approximation) of each formula, of each of `stages`, and under "refused" of
    `blocking`."""
    dependence: str | None
    """The reason why tasks are not the independent draws that the formulas assume, or None if they are."""

    @property
    def tasks(self) -> Floats:
        """The expected number of tasks that arise on a station's devices."""
        return self.flows.generated

    @cached_property
    def cached(self) -> Floats:
        """By station and program, 1 if the program is on offer there, and else 0."""
        return np.array([regime.plan.cached & regime.up for regime in self.flows.regimes], dtype=float)

    def withheld(self, reason: str) -> "Predictions":
        """Returns a copy in which every prediction that a run could test is NaN, with this `reason` given for
        each."""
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
        """Returns a copy in which the predictions with these `names` are NaN, with this `reason` given for
        each. The end-to-end delay becomes NaN too."""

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
        """The names of the predictions made for each program, and their values by station, program and name.
        The last row is the mean over all stations."""
        weighted = {name: (values, self.served, self.cached) for name, values in self.delays.items()}
        means = {name: over_stations(*terms) for name, terms in weighted.items()}
        for name, values in self.stages.items():
            means[name] = over_stations(values, self.tasks if name == "device_wait" else self.sent)
        means["offload_probability"] = over_stations(self.offload, self.tasks, np.ones(self.tasks.shape))
        means["delay"] = over_stations(self.end_to_end, self.tasks)
        return list(means), np.stack(list(means.values()), axis=-1)

    def of(self, program: int, station: int | None) -> dict[str, float | None]:
        """Returns a program's predictions at one station. If `station` is None, it returns their means over
        all stations, weighted by tasks."""
        keys, means = self._means
        return dict(
            zip(keys, map(number, means[-1 if station is None else station, program].tolist()), strict=True)
        )
