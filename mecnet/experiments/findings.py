"""The classes that hold the results of `explain` and `calibrate`, whether just computed or read from a
folder."""

from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mecnet.results import calibrations, explanations

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False)
class Explanation:
    """What `mecnet.explain` returns. In a notebook it shows its table and its figure.

    Attributes:
        summary: Its `explanation.json`, as a dict.

    >>> import mecnet
    >>> changes = {"arrivals.rounds": 5, "station.sharing": "fcfs"}
    >>> mecnet.explain("paper", overrides=changes, engine="simpy", jobs=1)
    <Explanation of station.sharing>
    """

    summary: explanations.Effects = field(repr=False)

    @cached_property
    def table(self) -> "pd.DataFrame":
        """A table of each mechanism's effect (a mean with the mechanism, minus that mean without it) and its
        confidence interval. It has a row for each mechanism, indexed by the mechanism's scenario key, and a
        row "all" for switching them all off."""
        import pandas as pd

        return pd.DataFrame(explanations.effect_rows(self.summary)).set_index("mechanism").astype(float)

    def __repr__(self) -> str:
        names = ", ".join(effect["mechanism"] for effect in self.summary["effects"][:-1])
        return f"<Explanation of {names or 'no mechanism'}>"

    def _repr_html_(self) -> str:
        from mecnet.report.explanations import effects_cell

        return effects_cell(self.summary)


@dataclass(frozen=True, eq=False)
class Calibration:
    """What `mecnet.calibrate` returns. In a notebook it shows its table and its figure.

    Attributes:
        summary: Its `calibration.json`, as a dict.
        delays: A row for each task of the log that has work and took time: its `time` and `workload`, and
            its `measured` and `emulated` delay in seconds.

    >>> import mecnet, pandas as pd
    >>> log = pd.DataFrame({"time": range(0, 100, 5), "duration": 2, "workload": 6e9})
    >>> mecnet.calibrate(log).station
    {'cpu': 3000000000.0}
    """

    summary: calibrations.StationFit = field(repr=False)
    delays: "pd.DataFrame" = field(repr=False)

    @property
    def station(self) -> dict[str, Any]:
        """The fitted station, as the `[station]` table of a scenario."""
        return self.summary["station"]

    @property
    def error(self) -> calibrations.FitErrors:
        """The fit's `median`, `p95` and `mean` relative errors in delay. `held_out` has the same errors on
        the log's later half, for a station fitted to its earlier half."""
        return self.summary["error"]

    def __repr__(self) -> str:
        return f"<Calibration {self.station}, with a median error of {self.error['median']:.1%}>"

    def _repr_html_(self) -> str:
        from mecnet.report.calibrations import fit_cell

        return fit_cell(self.summary, self.delays)


def open_finding(folder: Path) -> Explanation | Calibration | None:
    """Opens the explanation or the calibration in a folder, if it holds one."""
    if (folder / explanations.FILE).exists():
        return Explanation(explanations.read_effects(folder))
    return Calibration(*calibrations.read_fit(folder)) if (folder / calibrations.FILE).exists() else None
