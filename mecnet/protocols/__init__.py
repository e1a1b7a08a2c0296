"""Protocols to compare yours with, or to start from. `mecnet examples NAME` prints each one's file."""

from mecnet.protocols.auction import Auction
from mecnet.protocols.gossip import Gossip
from mecnet.protocols.graph import TaskGraph
from mecnet.protocols.hedging import Hedging
from mecnet.protocols.keep_alive import KeepAlive
from mecnet.protocols.split import Split
from mecnet.protocols.two_choices import TwoChoices

__all__ = ["SHIPPED", "Auction", "Gossip", "Hedging", "KeepAlive", "Split", "TaskGraph", "TwoChoices"]

SHIPPED: dict[str, type] = {
    "hedging": Hedging,
    "split": Split,
    "graph": TaskGraph,
    "two-choices": TwoChoices,
    "gossip": Gossip,
    "auction": Auction,
    "keep-alive": KeepAlive,
}
"""Each class, by the name that `--protocol` and `protocol=` take."""
