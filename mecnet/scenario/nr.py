"""The 5G NR tables from which link rates are computed: modulation and coding schemes, resource blocks and
transport block sizes."""

import math
from bisect import bisect_left
from functools import cache

import numpy as np

from mecnet.arrays import Floats, Ints

# The modulation and coding schemes of TS 38.214, Table 5.1.3.1-2. Each key is a modulation's bits per symbol,
# and its values are that modulation's code rates times 1024.
_SCHEMES: dict[int, tuple[float, ...]] = {
    2: (120, 193, 308, 449, 602),
    4: (378, 434, 490, 553, 616, 658),
    6: (466, 517, 567, 616, 666, 719, 772, 822, 873),
    8: (682.5, 711, 754, 797, 841, 885, 916.5, 948),
}
BITS_PER_ELEMENT = np.array([bits * rate / 1024 for bits, rates in _SCHEMES.items() for rate in rates])

_MEGAHERTZ = (5, 10, 15, 20, 25, 30, 35, 40, 45, 50, 60, 70, 80, 90, 100)
_BLOCKS = {
    15: (25, 52, 79, 106, 133, 160, 188, 216, 242, 270, 0, 0, 0, 0, 0),
    30: (11, 24, 38, 51, 65, 78, 92, 106, 119, 133, 162, 189, 217, 245, 273),
    60: (0, 11, 18, 24, 31, 38, 44, 51, 58, 65, 79, 93, 107, 121, 135),
}
BLOCKS = {
    spacing * 1e3: {width * 1e6: count for width, count in zip(_MEGAHERTZ, counts, strict=True) if count}
    for spacing, counts in _BLOCKS.items()
}
"""The number of resource blocks in a band, as `BLOCKS[subcarrier spacing][bandwidth]` with both in Hz. It is
from TS 38.101-1, Table 5.3.2-1."""

OVERHEAD = 0.08
"""The fraction of the uplink's resource elements that carry no data, in frequency range 1 (up to 7.125 GHz).
It is from TS 38.306, 4.1.2."""
HIGHEST_CARRIER = 7.125e9
SUBCARRIER = 30e3


def elements_per_second(subcarrier: float, bandwidth: float) -> float:
    """Returns the resource elements a second that carry data in a band. A resource block has 12 subcarriers,
    and a slot has 14 symbols."""
    return BLOCKS[subcarrier][bandwidth] * 12 * 14_000 * (subcarrier / 15e3) * (1 - OVERHEAD)


def least_sinrs(gap: float) -> Floats:
    """Returns the lowest linear SINR at which each modulation and coding scheme works. A scheme with b bits
    per resource element needs b ≤ log2(1 + SINR/gap), where the gap is how far the scheme falls short of
    Shannon's capacity. `gap` gives it in dB."""
    least: Floats = 10 ** (gap / 10) * (2**BITS_PER_ELEMENT - 1)
    return least


ELEMENTS = 156
"""The resource elements that carry data in one resource block of one slot."""
# The allowed transport block sizes up to 3,824 bits, from TS 38.214, Table 5.1.3.2-1.
_SMALL_SIZES = (
    *range(24, 192, 8), *range(192, 384, 16), *range(384, 576, 24), *range(576, 768, 32), 768, 808, 848, 888,
    928, 984, 1032, 1064, 1128, 1160, 1192, 1224, 1256, 1288, 1320, *range(1352, 1928, 64), 1928, 2024, 2088,
    2152, 2216, 2280, *range(2408, 2857, 64), 2976, 3104, 3240, 3368, 3496, 3624, 3752, 3824,
)  # fmt: skip


def _transport_block(information: float, code_rate: float) -> int:
    """Rounds a number of `information` bits to an allowed transport block size in bits, by steps 3 and 4 of
    TS 38.214, 5.1.3.2."""
    if information <= _SMALL_SIZES[-1]:
        step = 2 ** max(3, math.floor(math.log2(information)) - 6)
        return _SMALL_SIZES[bisect_left(_SMALL_SIZES, information // step * step)]
    step = 2 ** (math.floor(math.log2(information - 24)) - 5)
    # The standard breaks a tie towards the larger number, where Python's `round` takes the even one.
    checked = max(3840, step * math.floor((information - 24) / step + 0.5)) + 24
    if code_rate <= 1 / 4:
        code_blocks = math.ceil(checked / 3816)
    else:
        code_blocks = math.ceil(checked / 8424) if checked - 24 > 8424 else 1
    return 8 * code_blocks * math.ceil(checked / (8 * code_blocks)) - 24


@cache
def block_sizes(blocks: int) -> Ints:
    """Returns the size in bits of a one-layer transport block, with a row for each modulation and coding
    scheme and a column for each number of resource blocks from 0 to `blocks`.

    >>> block_sizes(273)[-1, [0, 1, 4, 51, 273]].tolist()
    [0, 1160, 4608, 59432, 319784]
    """
    schemes = [(bits, rate / 1024) for bits, rates in _SCHEMES.items() for rate in rates]
    widths = range(1, blocks + 1)
    return np.array(
        [[0, *(_transport_block(ELEMENTS * n * bits * rate, rate) for n in widths)] for bits, rate in schemes]
    )


def sizes_at(sinr: Floats | float, blocks: int, gap: float) -> Ints:
    """Returns the transport block size, in bits, that a device gets on n resource blocks, for n from 0 to
    `blocks`. The result has the shape of `sinr`, with an added last axis for n.

    `sinr` is the linear SINR over the whole band of `blocks` resource blocks, and `gap` is `radio.gap` in dB.
    A device puts all its power into the n resource blocks that it uses, so its SINR there is `blocks`/n times
    higher. The size is 0 where even that is too low for the lowest modulation and coding scheme.
    """
    widths = np.arange(blocks + 1)
    schemes = least_sinrs(gap).searchsorted(np.multiply.outer(sinr, blocks / np.maximum(widths, 1)), "right")
    return np.where(schemes > 0, block_sizes(blocks)[schemes - 1, widths], 0)
