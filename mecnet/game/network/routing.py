"""What devices need, beside the stations' plans, to choose where a task runs."""

from dataclasses import dataclass

from mecnet.arrays import Floats

TIE = 1e-7
"""Places whose costs are within this share of the least count as tied."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Routing:
    """A cycle costs δ + π + transfer time/L by a route, and θ on the device. A task takes the cheapest, and
    picks among tied places in proportion to their weights, or evenly if those are all 0."""

    split: Floats
    """The weight of each route, by route and program."""
    stay: Floats
    """The weight of running locally, by station and program."""
    cloud_delta: Floats
    """δ in the cloud, by program."""
