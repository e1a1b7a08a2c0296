"""The timing of 5G NR slots: which slots carry uploads, and how soon after a device's request a station can
grant it an uplink slot."""

import math

ON_TIME = 1e-6
"""A tolerance for rounding errors, as a fraction of a slot. A time that is at most this much after a slot's
start is treated as being exactly at the start."""
UPLINK_LETTERS, DOWNLINK_LETTERS = "UF", "DSF"


def _steps_to(pattern: str, letters: str, direction: int) -> list[int]:
    """Returns, for each slot of the pattern, the distance in slots to the nearest slot with one of `letters`,
    searching in `direction` (1 or -1). It is 0 if the slot itself has one."""
    length = len(pattern)
    return [
        next(n for n in range(length) if pattern[(place + direction * n) % length] in letters)
        for place in range(length)
    ]


class SlotPattern:
    """A repeating pattern of uplink and downlink slots. Slots last `slot` seconds and are numbered from time
    0, and the `letters` repeat for ever in both directions.

    A `U` slot carries uploads, `D` and `S` slots carry grants and results, and an `F` slot carries all three.
    There must be a slot for each direction. `subcarrier` is the subcarrier spacing in Hz. `lead` is the
    number of slots that the station needs to act on what it receives, and `k2` is the least number of slots
    from a grant to the uplink slot that it grants.

    >>> pattern = SlotPattern("DDDSU", subcarrier=30e3, lead=4, k2=4)
    >>> request = pattern.uplink_from(pattern.slot_from(0.3e-3))
    >>> request, pattern.answer(request)
    (4, 14)
    """

    def __init__(self, letters: str, subcarrier: float, lead: int, k2: int) -> None:
        self.letters, self.slot, self.lead, self.k2 = letters, 15 / subcarrier, lead, k2
        self.length = len(letters)
        self.uplink_share = sum(map(letters.count, UPLINK_LETTERS)) / self.length
        self.to_uplink, self.since_uplink = (_steps_to(letters, UPLINK_LETTERS, way) for way in (1, -1))
        self._to_downlink = _steps_to(letters, DOWNLINK_LETTERS, 1)
        self.to_answer = [
            self.uplink_from(self.downlink_from(heard + 1 + lead) + k2) - heard
            for heard in range(self.length)
        ]

    def slot_from(self, time: float) -> int:
        """The first slot that starts at or after a time."""
        return math.ceil(time / self.slot - ON_TIME)

    def uplink_from(self, slot: int) -> int:
        """The number of the first slot at or after `slot` that carries uploads."""
        return slot + self.to_uplink[slot % self.length]

    def uplink_before(self, slot: int) -> int:
        """The number of the last slot before `slot` that carries uploads."""
        return slot - 1 - self.since_uplink[(slot - 1) % self.length]

    def downlink_from(self, slot: int) -> int:
        """The number of the first slot at or after `slot` that carries grants and results."""
        return slot + self._to_downlink[slot % self.length]

    def answer(self, heard: int) -> int:
        """Returns the first uplink slot that the station can grant in response to a scheduling request, a
        buffer status report or a failed block that it received in the slot `heard`.

        The station needs `lead` slots to act, and sends the grant in a downlink slot. The granted slot comes
        at least `k2` slots after that.
        """
        return heard + self.to_answer[heard % self.length]

    @property
    def mean_downlink_wait(self) -> float:
        """The mean seconds from a random moment to the start of a slot that carries results."""
        return (0.5 + sum(self._to_downlink) / self.length) * self.slot
