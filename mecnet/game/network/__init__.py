"""The game across stations: where tasks go, and what prices stations set, when devices can choose among
several places."""

from mecnet.game.network.routing import TIE, Routing

__all__ = ["TIE", "Routing"]
