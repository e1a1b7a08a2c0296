"""How long a device alone on the slotted uplink takes to send its transport blocks, when each may fail and be
resent.

The state at an uplink slot is the slot's position in the pattern, and the slots in which failed blocks are
due to be resent. With the number of new blocks left, that is a Markov chain, whose mean time to the end
solves a linear system.
"""

import math
from functools import cached_property

import numpy as np

from mecnet.arrays import Floats, Ints
from mecnet.scenario.slots import SlotPattern

# The Markov chain tracks no more failed blocks at once than fit in about this many states.
_MOST_STATES = 700
# The most blocks for which the time is tabulated. Further blocks go at the long-run rate.
_COUNTED_BLOCKS = 1024
# The chain need not track one more failed block if that is less likely than this.
_RARE = 1e-6
_State = tuple[int, tuple[int, ...]]


class BlockTimes:
    """The mean number of slots that a lone device needs to deliver its blocks, from the start of an uplink
    slot to the end of the slot of its last block.

    The Markov chain tracks a limited number of failed blocks at once, and treats any further one as a new
    block. `untracked` is about the chance that this happens in one round trip.
    """

    def __init__(self, pattern: SlotPattern, bler: float) -> None:
        self._pattern, self._bler = pattern, bler
        self.uplink = [slot for slot in range(pattern.length) if pattern.uplink_from(slot) == slot]
        """The numbers of the uplink slots in one repetition of the slot pattern. This class's arrays have a
        row for each of those slots."""
        window = max(
            sum(pattern.uplink_from(later) == later for later in range(slot, pattern.answer(slot)))
            for slot in self.uplink
        )
        self._tracked, states = 0, len(self.uplink)
        while True:
            more = math.comb(window, self._tracked + 1)
            self.untracked = min(more * bler ** (self._tracked + 1), 1.0)
            states += len(self.uplink) * more
            if self.untracked < _RARE or states > _MOST_STATES:
                break
            self._tracked += 1

    def row(self, slot: int) -> int:
        return self.uplink.index(slot % self._pattern.length)

    @cached_property
    def answers(self) -> tuple[Floats, Floats]:
        """The round trip from a request, report or failed block to the first uplink slot that can be granted
        in reply. Returns a 0/1 matrix from each uplink slot of the pattern to that later slot's position in
        the pattern, and the length of each round trip in slots."""
        answers = [self._pattern.answer(slot) for slot in self.uplink]
        moves = np.eye(len(answers))[[self.row(slot) for slot in answers]]
        return moves, np.subtract(answers, self.uplink, dtype=float)

    @cached_property
    def one_block(self) -> tuple[Floats, Floats]:
        """For a transport block first sent in each uplink slot of the repeating TDD pattern: the probability
        that it succeeds in each such slot (a matrix), and the mean number of slots from the first attempt to
        the successful one."""
        moves, round_trip = self.answers
        tries = np.linalg.inv(np.eye(len(moves)) - self._bler * moves)
        return (1 - self._bler) * tries, self._bler * tries @ round_trip

    def _chain(self, *, new_blocks: bool) -> tuple[Floats, Floats, Floats]:
        """Builds the Markov chain. Returns two matrices of transition probabilities, for the steps that leave
        the number of new blocks unchanged and for those that lower it by one, and each state's mean time to
        the next in slots. `new_blocks` says whether new blocks remain to be sent, or only retransmissions."""
        pattern, bler, number = self._pattern, self._bler, self._states
        same, fewer = np.zeros((2, len(number), len(number)))
        slots = np.zeros(len(number))
        for (slot, due), row in number.items():
            resends, gap = bool(due) and due[0] <= slot, pattern.uplink_from(slot + 1) - slot
            rest, failure = due[resends:], bler * (resends or new_blocks)
            ends = not (new_blocks or rest)
            steps = fewer if new_blocks and not resends else same
            steps[row, number[self._after(slot, rest)]] += (1 - failure) * (not ends)
            if len(rest) < self._tracked:
                steps[row, number[self._after(slot, (*rest, pattern.answer(slot)))]] += failure
            else:
                same[row, number[self._after(slot, rest)]] += failure
            # With no block left, the upload ended with the slot before this one.
            last = 1 - (slot - pattern.uplink_before(slot))
            slots[row] = gap if not ends else failure * gap + 1 - failure if resends else last
        return same, fewer, slots

    def _after(self, slot: int, due: tuple[int, ...]) -> _State:
        """Returns the chain's state at the first uplink slot after `slot`, when retransmissions are `due` in
        these slots. Slot numbers are shifted to count from the start of that repetition of the pattern, which
        keeps the number of states finite."""
        following = self._pattern.uplink_from(slot + 1)
        start = following - following % self._pattern.length
        return following - start, tuple(max(each, following) - start for each in due)

    @cached_property
    def _states(self) -> dict[_State, int]:
        """Numbers the reachable states of the Markov chain of retransmissions. Those with no failed transport
        block come first."""
        found: list[_State] = [(slot, ()) for slot in self.uplink]
        numbers = {state: number for number, state in enumerate(found)}
        for slot, due in found:
            rest = due[bool(due) and due[0] <= slot :]
            for pending in (rest, (*rest, self._pattern.answer(slot))):
                if len(pending) <= self._tracked and (state := self._after(slot, pending)) not in numbers:
                    numbers[state] = len(found)
                    found.append(state)
        return numbers

    @cached_property
    def table(self) -> Floats:
        """The mean number of slots to deliver n blocks if the device gets every uplink slot. There is a row
        for each uplink slot to start in, and a column for each n from 0."""
        same, _, slots = self._chain(new_blocks=False)
        identity = np.eye(len(slots))
        times = [np.linalg.solve(identity - same, slots)]
        same, fewer, slots = self._chain(new_blocks=True)
        stays = np.linalg.inv(identity - same)
        step, cost = stays @ fewer, stays @ slots
        for _ in range(_COUNTED_BLOCKS):
            times.append(cost + step @ times[-1])
        return np.array(times).T[: len(self.uplink)]

    def beyond_table(self, blocks: Floats) -> tuple[Ints, Floats]:
        """Returns, for each number of transport blocks, the column to use in `table` (the mean slots to
        deliver so many blocks), and the slots to add for blocks past the table's last column."""
        patterns = np.ceil(np.maximum(blocks - _COUNTED_BLOCKS, 0) / len(self.uplink))
        counted = (blocks - patterns * len(self.uplink)).clip(0, _COUNTED_BLOCKS).astype(np.int64)
        return counted, patterns * (self._pattern.length / (1 - self._bler))
