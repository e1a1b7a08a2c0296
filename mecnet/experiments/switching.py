"""Makes the setups that `explain` runs, with mechanisms switched off one at a time and all together. Each
mechanism's `without` method does the switching."""

from dataclasses import replace
from typing import NamedTuple

from mecnet.model.mechanisms.base import Assumption
from mecnet.model.setup import Setup
from mecnet.planning.network import devices_answer
from mecnet.results.explanations import ALL


class Switched(NamedTuple):
    """A setup with a mechanism switched off, and a clause for the report that says what takes its place."""

    setup: Setup
    off: str


def _ready(setup: Setup) -> Setup:
    """Rebuilds the network game that controllers plan with, after the cloud or `network.reach` was switched
    off. Any other setup is returned unchanged."""
    held = setup.routing
    if not (setup.controlled and held and held.game is None):
        return setup
    game = devices_answer(setup.scenario, setup.markets, held.price_lists or setup.plans)[1]
    return replace(
        setup, routing=replace(held, network=game.network, game=game.game, beside_cloud=game.beside_cloud)
    )


def _each_off(setup: Setup) -> dict[str, Switched]:
    each = {one.key: Switched(one.without(setup), one.off) for one in setup.model.mechanisms if not one.stays}
    return {key: switched for key, switched in each.items() if switched.setup is not setup}


def switched_off(setup: Setup) -> dict[str, Switched]:
    """Returns the setups that `explain` runs: under each mechanism's key, the setup with only that mechanism
    switched off, and last, under `ALL`, the setup with all of them off.

    Mechanisms that cannot be switched off have no entry. If the last setup equals an earlier entry's or the
    original, it is that same object, so the caller need not run it again.
    """
    each = {key: Switched(_ready(without), off) for key, (without, off) in _each_off(setup).items()}
    plain, left = setup, each
    # Some mechanisms can be switched off only after another is, so this repeats until none is left. For
    # example, a limit on admission needs the protocol's requests.
    while left:
        left = _each_off(plain := next(iter(left.values())).setup)
    return each | {ALL: Switched(_ready(plain), "every mechanism that can go is off")}


def kept(setup: Setup) -> dict[str, str]:
    """Returns the mechanisms that cannot be switched off and may make a prediction or a plan inaccurate. The
    dict maps each mechanism's scenario key to the reason that it stays on."""
    doubted = (
        one for one in setup.model.mechanisms if Assumption.FORMULAS | Assumption.PLAN not in one.keeps
    )
    return {one.key: one.stays for one in doubted if one.stays}
