"""The tables of 5G NR that the link abstraction rests on."""

import numpy as np

# TS 38.214, Table 5.1.3.1-2: for each number of bits a symbol, the code rates times 1024.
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
"""TS 38.101-1, Table 5.3.2-1: the resource blocks by subcarrier spacing and bandwidth, both in Hz."""

OVERHEAD = 0.08
"""TS 38.306, 4.1.2: the part of an uplink in frequency range 1 that carries no data."""
HIGHEST_CARRIER = 7.125e9
SUBCARRIER = 30e3


def elements_per_second(subcarrier: float, bandwidth: float) -> float:
    """Counts the resource elements that carry data. A block has 12 subcarriers, and 14 symbols a slot."""
    return BLOCKS[subcarrier][bandwidth] * 12 * 14_000 * (subcarrier / 15e3) * (1 - OVERHEAD)
