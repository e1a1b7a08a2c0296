"""The slotted uplink's settings, and what an upload takes on it in a cell that has no other."""

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from mecnet.arrays import Floats
from mecnet.scenario import nr
from mecnet.scenario.schema import MacTable, RadioTable
from mecnet.scenario.slots import SlotPattern


class LoneUploads(NamedTuple):
    """Mean seconds: in all, of the whole uplink that an upload takes up, and for which its device sends."""

    time: Floats
    band: Floats
    on_air: Floats


@dataclass(frozen=True, eq=False)
class SlottedLink:
    """`[mac]` with what it needs of `[radio]`. `blocks` counts resource blocks, and `gap` is in dB."""

    pattern: SlotPattern
    blocks: int
    gap: float
    configured: bool
    period: float
    first_grant: float
    bler: float
    scheduler: str
    coherence: float | None
    processing: float
    in_rounds: bool

    def alone(self, bits: Floats, snr: Floats, offset: Floats) -> LoneUploads:
        """What uploads take alone. It is 0 for no bits, and `time` is infinite out of coverage."""
        sizes, slot = nr.sizes_at(snr, self.blocks, self.gap).max(axis=-1), self.pattern.slot
        with np.errstate(divide="ignore", invalid="ignore"):
            band = np.where(sizes > 0, bits / sizes * slot / self.pattern.uplink_share, np.inf)
        time = band + (bits > 0) * (self.period / 2 + self.processing)
        return LoneUploads(time, band, np.where(sizes > 0, band * self.pattern.uplink_share, 0.0))


@lru_cache(maxsize=8)
def slotted_link(radio: RadioTable, mac: MacTable, in_rounds: bool) -> SlottedLink:
    """Returns one object for equal settings, so that its tables are worked out once."""
    assert radio.subcarrier and radio.bandwidth and radio.gap is not None
    return SlottedLink(
        pattern=SlotPattern(mac.pattern, radio.subcarrier, mac.lead, mac.k2),
        blocks=nr.BLOCKS[radio.subcarrier][radio.bandwidth],
        gap=radio.gap,
        configured=mac.access == "configured",
        period=mac.period,
        first_grant=mac.first_grant,
        bler=mac.bler,
        scheduler=mac.scheduler,
        coherence=mac.coherence,
        processing=mac.processing,
        in_rounds=in_rounds,
    )
