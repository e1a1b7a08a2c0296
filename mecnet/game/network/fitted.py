"""A network whose congestion is fitted to measurements, and follows no formula.

Near its present load x, a server's congestion is taken to be scale·x^elasticity, with a scale for each
program. That holds for any scheduler, arrival process and route to the server.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mecnet.arrays import Floats, Ints
from mecnet.game.network.beliefs import NetworkGame
from mecnet.game.network.laws import Filling, Law


class PowerLaw(Filling):
    """Congestion as a power of a server's load, which is its work in core-seconds a round or a second."""

    def _weight(self) -> Floats:
        return self.network.cycles / self.network.cpu[self.network.server]

    def congestion(self, server: Ints, level: Floats) -> tuple[Floats, Floats]:
        power = self.network.elasticity[server]
        # Below a power of 1 the slope at no load is infinite, and Newton's method could not start there.
        slope = power * np.maximum(level, 1e-9) ** (power - 1)
        return level**power, slope


@dataclass(frozen=True, eq=False)
class FittedGame(NetworkGame):
    """The network's game in which a server's congestion is a power of its load, with a factor and an exponent
    that are fitted to measurements."""

    @cached_property
    def law(self) -> type[Law]:
        return PowerLaw

    @cached_property
    def plain(self) -> bool:
        return True
