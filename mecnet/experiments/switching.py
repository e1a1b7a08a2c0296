"""A setup with its mechanisms switched off, one at a time and all together. The model says how."""

from dataclasses import replace
from typing import NamedTuple

from mecnet.model.mechanisms.base import EVERYTHING
from mecnet.model.setup import Setup
from mecnet.planning.network import devices_answer
from mecnet.results.explanations import ALL


class Switched(NamedTuple):
    """A setup that lacks something, and a clause that says what happens then."""

    setup: Setup
    off: str


def _ready(setup: Setup) -> Setup:
    """Where places were taken away, gives controllers the game among those that are left."""
    held = setup.routing
    if not (setup.controlled and held and held.game is None):
        return setup
    game = devices_answer(setup.scenario, setup.markets, held.price_lists or setup.plans)[1]
    return replace(
        setup, routing=replace(held, network=game.network, game=game.game, beside_cloud=game.beside_cloud)
    )


def switched_off(setup: Setup) -> dict[str, Switched]:
    """Returns the setup without each mechanism that can go, by its key, and last without them all."""
    single = [(one, one.without(setup)) for one in setup.model.mechanisms if not one.stays]
    single = [(one, without) for one, without in single if without is not setup]
    plain = setup
    # The last goes first, since it may need an earlier one, as a limit on admission needs requests.
    for mechanism, _ in reversed(single):
        plain = mechanism.without(plain)
    each = {one.key: Switched(_ready(without), one.off) for one, without in single}
    return each | {ALL: Switched(_ready(plain), "all of these are off")}


def kept(setup: Setup) -> dict[str, str]:
    """Returns the mechanisms that break an assumption of the theory and must stay on, with the reasons."""
    return {one.key: one.stays for one in setup.model.mechanisms if one.stays and one.keeps != EVERYTHING}
