"""The hash keys that seed each device's random draws, so that those do not depend on its name, its position
in a list or the rest of the network."""

import hashlib
from collections.abc import Iterable, Sequence
from weakref import WeakKeyDictionary

import numpy as np

from mecnet.arrays import Ints
from mecnet.files.positions import Positions
from mecnet.ranking import OFF_ROUND, levels
from mecnet.scenario.geometry import in_space
from mecnet.scenario.layout import Layout
from mecnet.scenario.model import Catalogue, Scenario
from mecnet.workload.randomness import Randomness, Uniforms, derive
from mecnet.workload.splitmix import Keys

_KEYS: WeakKeyDictionary[Layout, Keys] = WeakKeyDictionary()
_ORDERS: WeakKeyDictionary[Catalogue, Ints] = WeakKeyDictionary()


def _by_name(names: Iterable[str]) -> Keys:
    digests = (hashlib.blake2b(name.encode(errors="replace"), digest_size=8).digest() for name in names)
    return np.frombuffer(b"".join(digests), "<u8").astype(np.uint64)


def _by_place(names: Sequence[str], positions: Positions) -> Keys:
    """Makes a random seed by hashing each position, rounded to the metre. The name is hashed instead if the
    position is missing, or if an entry whose name sorts earlier has the same position."""
    metres = np.floor(in_space(positions) + OFF_ROUND)
    keys = np.ones(len(names), np.uint64)
    for axis in metres.T:
        keys = derive(keys, np.ascontiguousarray(axis).view(np.uint64))
    named = np.isnan(metres[:, 0])
    keys[named] = 0
    _, place, counts = np.unique(keys, return_inverse=True, return_counts=True)
    crowded = np.array(sorted(np.flatnonzero(counts[place] > 1).tolist(), key=names.__getitem__), np.int64)
    named[np.delete(crowded, np.unique(keys[crowded], return_index=True)[1])] = True
    keys[named] = derive(keys[named], _by_name(names[row] for row in np.flatnonzero(named).tolist()))
    return keys


def station_keys(scenario: Scenario) -> Keys:
    """Returns the seed of each station's random draws. It is a hash of the station's position, or in a grid
    of its number, so that a change of spacing changes no draw.

    A lone station without coordinates counts as being at the origin, so its name changes none of its tasks.
    """
    layout, network = scenario.layout, scenario.settings.network
    if network and network.grid:
        return derive(np.zeros(1, np.uint64), np.arange(1, len(layout.names) + 1))
    positions = layout.topology.positions
    if len(layout.names) == 1 and np.isnan(positions.points).any():
        positions = Positions(np.zeros((1, 2)), geographic=False)
    return _by_place(layout.names, positions)


def device_keys(scenario: Scenario) -> Keys:
    """Returns the seed of each device's random draws: a hash of its listed position, or else of its station
    and its index there."""
    if (layout := scenario.layout) not in _KEYS:
        if layout.listed:
            _KEYS[layout] = _by_place(layout.listed.names, layout.listed.positions)
        else:
            rank = np.arange(len(layout.home)) - np.searchsorted(layout.home, layout.home)
            _KEYS[layout] = derive(station_keys(scenario)[layout.home], rank)
    return _KEYS[layout]


def device_draws(scenario: Scenario, randomness: Randomness, number: int) -> Uniforms:
    """Returns a function that gives, for a purpose such as fading, one uniform draw for every device: the one
    with this `number` in the device's own random sequence."""
    return randomness.keyed(device_keys(scenario), np.array([number]))


def program_order(catalogue: Catalogue) -> Ints:
    """Returns the programs' numbers in the order in which they divide the range of the uniform draw that
    picks a task's program. Programs are sorted by their properties, to within a percent, and by name only
    where those tie."""
    catalogue = catalogue.origin or catalogue
    if catalogue not in _ORDERS:
        _ORDERS[catalogue] = _order_of(catalogue)
    return _ORDERS[catalogue]


def _order_of(catalogue: Catalogue) -> Ints:
    means, spreads = catalogue.moments
    rest = (catalogue.size, catalogue.cost, catalogue.deadline, catalogue.priority, catalogue.price)
    columns = [*means, catalogue.popularity, *rest, *spreads, catalogue.install_time]
    return np.lexsort(
        [np.array(catalogue.names), catalogue.drop, *(levels(column, 0.01) for column in columns[::-1])]
    )
