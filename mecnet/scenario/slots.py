"""The arithmetic of NR's slots: which carry uploads, which slot grants which, and when a device may ask."""

import math

ON_TIME = 1e-6
"""A moment up to this share of a slot after a slot's start is at that start, but for rounding."""
UPLINK_LETTERS, DOWNLINK_LETTERS = "UF", "DSF"


def _steps_to(pattern: str, letters: str, direction: int) -> list[int]:
    """For each place in the pattern, the number of slots to the nearest of these letters, itself included."""
    length = len(pattern)
    return [
        next(n for n in range(length) if pattern[(place + direction * n) % length] in letters)
        for place in range(length)
    ]


class SlotPattern:
    """Slots of `slot` seconds, numbered from time 0, whose `letters` repeat for ever in both directions.

    `U` carries uploads, `D` and `S` grants and results, and `F` all of them. There must be a slot for each
    direction. `lead` is the slots that the station needs to act, and `k2` the least from a grant to its slot.

    >>> pattern = SlotPattern("DDDSU", subcarrier=30e3, lead=4, k2=4)
    >>> request = pattern.occasion(pattern.slot_from(0.3e-3), offset=0.0, period=5e-3)
    >>> request, pattern.answer(request), pattern.granted_in(14)
    (4, 14, 10)
    """

    def __init__(self, letters: str, subcarrier: float, lead: int, k2: int) -> None:
        self.letters, self.slot, self.lead, self.k2 = letters, 15 / subcarrier, lead, k2
        self.length = len(letters)
        self.uplink_share = sum(map(letters.count, UPLINK_LETTERS)) / self.length
        self._to_uplink, self._since_uplink = (_steps_to(letters, UPLINK_LETTERS, way) for way in (1, -1))
        self._to_downlink, self._since_downlink = (
            _steps_to(letters, DOWNLINK_LETTERS, way) for way in (1, -1)
        )
        self._to_answer = [
            self.uplink_from(self.downlink_from(heard + 1 + lead) + k2) - heard
            for heard in range(self.length)
        ]

    def slot_from(self, time: float) -> int:
        """The first slot that starts at or after a time."""
        return math.ceil(time / self.slot - ON_TIME)

    def uplink_from(self, slot: int) -> int:
        """The first slot from this one on that carries uploads."""
        return slot + self._to_uplink[slot % self.length]

    def uplink_before(self, slot: int) -> int:
        """The last slot before this one that carries uploads."""
        return slot - 1 - self._since_uplink[(slot - 1) % self.length]

    def downlink_from(self, slot: int) -> int:
        """The first slot from this one on that carries grants and results."""
        return slot + self._to_downlink[slot % self.length]

    def granted_in(self, uplink: int) -> int:
        """The slot that carries an uplink slot's grants: the last that can, at least `k2` slots before it."""
        return uplink - self.k2 - self._since_downlink[(uplink - self.k2) % self.length]

    def answer(self, heard: int) -> int:
        """The first uplink slot whose grants can answer a request, report or failure in slot `heard`."""
        return heard + self._to_answer[heard % self.length]

    def occasion(self, slot: int, offset: float, period: float) -> int:
        """A device's first occasion from this slot on.

        Occasion n is the first uplink slot that starts at or after offset + n·period, for every whole n.
        """
        passed = (self.uplink_before(slot) + ON_TIME) * self.slot
        number = math.floor((passed - offset) / period) + 1
        return self.uplink_from(max(self.slot_from(offset + number * period), slot))

    @property
    def mean_downlink_wait(self) -> float:
        """The mean seconds from a random moment to the start of a slot that carries results."""
        return (0.5 + sum(self._to_downlink) / self.length) * self.slot
