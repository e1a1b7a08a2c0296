"""The game across stations: where tasks go, and what stations ask when their devices have a choice."""

from mecnet.game.network.routing import TIE, Routing

__all__ = ["TIE", "Routing"]
