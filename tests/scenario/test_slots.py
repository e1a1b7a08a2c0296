"""Transport blocks against py3gpp, and the arithmetic of slots against counting them one by one."""

import math
import random

import numpy as np
import pytest
from py3gpp import nrTBS

from mecnet.scenario import nr
from mecnet.scenario.slots import SlotPattern

MODULATIONS = {2: "QPSK", 4: "16QAM", 6: "64QAM", 8: "256QAM"}
SCHEMES = [(bits, rate / 1024) for bits, rates in nr._SCHEMES.items() for rate in rates]


def test_block_sizes_agree_with_py3gpp_for_every_scheme_and_width():
    ours = nr.block_sizes(273)
    theirs = np.array(
        [[nrTBS(MODULATIONS[bits], 1, n, 156, rate) for n in range(274)] for bits, rate in SCHEMES]
    )
    assert np.argwhere(ours != theirs).tolist() == []
    assert ours[-1, [1, 4, 51, 273]].tolist() == [1160, 4608, 59432, 319784]
    # The engine's search for a block's width relies on this.
    assert (np.diff(ours, axis=0) >= 0).all() and (np.diff(ours, axis=1) >= 0).all()


def test_a_weak_device_has_a_higher_scheme_on_fewer_resource_blocks():
    least, table = nr.least_sinrs(3.0), nr.block_sizes(51)
    sizes = nr.sizes_at(least[0] * 10.5 / 51, 51, 3.0)
    assert sizes[10] == table[0, 10] and not sizes[11:].any()
    # On one resource block it has 10.5 times the lowest scheme's SINR: log2(1 + 10.5·0.1764) = 1.51 bits.
    assert sizes[1] == table[5, 1] and nr.BITS_PER_ELEMENT[5] < 1.51 < nr.BITS_PER_ELEMENT[6]


@pytest.mark.parametrize("letters", ["DDDSU", "DDDDDDSUUU", "F", "UD", "DSUUDDFU"])
def test_slots_are_those_found_by_counting(letters):
    draw = random.Random(letters)
    for _ in range(40):
        lead, k2, heard = draw.randrange(6), draw.randrange(6), draw.randrange(60)
        pattern = SlotPattern(letters, 30e3, lead, k2)
        uplinks = [u for u in range(-200, 300) if letters[u % len(letters)] in "UF"]
        grants = {
            u: max(g for g in range(u - 20, u - k2 + 1) if letters[g % len(letters)] != "U") for u in uplinks
        }
        assert pattern.answer(heard) == min(u for u in uplinks if grants[u] >= heard + 1 + lead)


def test_the_mean_wait_for_a_downlink_slot():
    # Four slots of five end within half a slot on average of a downlink slot, and the S slot one slot later.
    assert math.isclose(SlotPattern("DDDSU", 30e3, 4, 4).mean_downlink_wait, (4 * 0.25e-3 + 0.75e-3) / 5)
