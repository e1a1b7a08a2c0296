"""The share of the tasks that each built-in policy sends to each place, which a station must allow for."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from mecnet.arrays import Bools, Floats
from mecnet.game.network.curves import NOWHERE
from mecnet.game.network.routing import TIE
from mecnet.game.transient.samples import Uploads
from mecnet.model.setup import Setup
from mecnet.scenario.distributions import can_be_zero


class Places(NamedTuple):
    """What classes of tasks choose among. Arrays are by lane and class; lane 0 is their own station."""

    cost: Floats
    """Of a cycle; `NOWHERE` where the program is not on offer."""
    cloud: Bools
    crowding: Floats
    """The tasks at a station, for its capacity."""
    split: Floats
    stay: Floats
    """By class. With `split`, the weights by which tied tasks divide."""
    tie: Floats
    """By class: the share of the tied tasks that the own station takes first; NaN if it settles no ties."""
    reaching: Callable[[Floats], Floats]
    """By class: P(θ ≥ cost)."""


def _among_tied(places: Places, *, local: bool) -> Floats:
    """How tasks divide among the cheapest places, and with `local` their own device."""
    cost = places.cost
    tied = (cost <= cost.min(axis=0) * (1 + TIE)) & (cost < NOWHERE)
    settled = tied[0] & ~np.isnan(places.tie) & (tied.sum(axis=0) + local > 1)
    first = np.where(settled, places.tie, 0.0)
    tied[0] &= ~settled
    weights = places.split * tied
    total, count = weights.sum(axis=0) + local * places.stay, tied.sum(axis=0) + local
    shares: Floats = np.where(
        total > 0, weights / np.where(total > 0, total, 1.0), tied / np.maximum(count, 1)
    )
    shares *= 1 - first
    shares[0] += first
    return shares


def _by_threshold(places: Places) -> Floats:
    least = places.cost.min(axis=0)
    keen, willing = places.reaching(least * (1 + TIE)), places.reaching(least / (1 + TIE))
    return keen * _among_tied(places, local=False) + (willing - keen) * _among_tied(places, local=True)


def _evenly(places: Places) -> Floats:
    offered = places.cost < NOWHERE
    shares: Floats = offered / (1 + offered.sum(axis=0))
    return shares


def _least_loaded(places: Places) -> Floats:
    offered = places.cost < NOWHERE
    best = np.where(offered, np.where(places.cloud, NOWHERE, places.crowding), np.inf).argmin(axis=0)
    shares: Floats = 1.0 * (offered & (np.arange(len(offered))[:, None] == best))
    return shares


@dataclass(frozen=True)
class Sending:
    """How a policy sends tasks away.

    `alone` is the share of the tasks in coverage that go to a station which is their only place, or None if
    θ decides, as planned. `among` gives each lane's share where there are several.
    """

    alone: float | None
    among: Callable[[Places], Floats]
    follows_loads: bool = False


SENDING = {
    "threshold": Sending(None, _by_threshold),
    "informed": Sending(None, _by_threshold),
    "learning": Sending(None, _by_threshold),
    "always": Sending(1.0, lambda places: _among_tied(places, local=False)),
    "never": Sending(0.0, lambda places: np.zeros(places.cost.shape)),
    "random": Sending(0.5, _evenly),
    "least-loaded": Sending(1.0, _least_loaded, follows_loads=True),
    "cloud": Sending(0.0, lambda places: (places.cloud & (places.cost < NOWHERE)).astype(float)),
}
"""A controller cannot run under a policy that has no entry."""


def sending_of(setup: Setup) -> Sending:
    """A user's policy is taken to follow the plan."""
    return SENDING[setup.scenario.settings.game.policy if setup.policy is None else "threshold"]


@lru_cache(maxsize=1024)
def _covered(uploads: Uploads, programs: int) -> Floats:
    return np.array([np.isfinite(uploads.sample(j).upload_time).mean() for j in range(programs)])


def coverage(setup: Setup, station: int) -> Floats:
    """By program: the share of a station's tasks that have a link. No station hears of the others."""
    radio, market = setup.scenario.settings.radio, setup.markets[station]
    patchy = radio and (radio.link != "shannon" or (radio.rate and can_be_zero(radio.rate)))
    programs = len(market.popularity)
    return _covered(market.uploads, programs) if patchy and market.uploads else np.ones(programs)
