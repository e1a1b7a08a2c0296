"""The counts are in `losses`."""

from mecnet.emulation.losses import COUNTS

__all__ = ["COUNTS"]
