"""Devices and stations that talk at random, in generated scenarios."""

from dataclasses import replace

import numpy as np
import pytest

from mecnet.control.world import World
from mecnet.model.equipment import Equipment
from mecnet.model.records import OUTCOME_TYPES
from mecnet.opening.stations import make_setup
from mecnet.workload.arrivals import Traffic
from tests.generated.scenarios import draw
from tests.support import LONG

pytestmark = pytest.mark.usefixtures("coarse")


class Chatter:
    """Every node asks any other about once a `pause`, until it has asked ten times, and answers all."""

    def __init__(self, scenario, pause, bits):
        self.everyone = [*scenario.layout.names, *range(len(scenario.layout.home))]
        self.pause, self.bits, self.ages, self.receivers = pause, bits, [], 0

    def device(self, node):
        node.env.process(self._ask(node))
        while True:
            message = yield node.receive()
            self.ages.append((node.env.now - message.sent, node.elapsed - message.body[1]))
            if message.body[0]:
                self.receivers += 1
                node.send(message.sender, (False, node.elapsed), self.bits)

    station = device

    def _ask(self, node):
        for _ in range(10):
            yield node.env.timeout(node.random.exponential(self.pause))
            to = self.everyone[node.random.integers(len(self.everyone))]
            if to == getattr(node, "name", None):
                self.receivers += len(node.devices)
                node.broadcast((False, node.elapsed), self.bits)
            else:
                self.receivers += 1
                node.send(to, (True, node.elapsed), self.bits * node.random.integers(3))


def played(setup, protocol):
    world = World(Equipment(replace(setup, protocol=protocol)), Traffic(setup.scenario, 0))
    blocks = [block for block in world.records() if len(block)]
    return blocks[0].join(blocks), world


@pytest.mark.parametrize("seed", range(60) if LONG else [4, 27, 35, 44])
def test_messages_of_no_bits_change_no_task_and_none_goes_missing(seed, tmp_path):
    setup = make_setup(draw(seed, 150).load(tmp_path))
    plain, _ = played(setup, None)
    length = (
        plain.delay.mean() * setup.scenario.rounds if setup.model.arrivals.rounds else plain.arrival.max()
    )
    for bits in (0, float(plain.input.mean())):
        records, world = played(setup, Chatter(setup.scenario, length / 20, bits))
        chatter, counts = world.journal.protocol, world.journal.counts
        # In rounds without a protocol, the tasks that stay local anyway never look for a hit.
        for name in () if bits else OUTCOME_TYPES.keys() - {"hit"}:
            np.testing.assert_allclose(getattr(records, name), getattr(plain, name), rtol=1e-9, err_msg=name)
        by_sent, by_stamp = np.array(chatter.ages).T
        assert by_sent == pytest.approx(by_stamp, abs=1e-9 * length) and by_sent.min() >= 0
        assert len(by_sent) == counts["messages_delivered"]
        on_their_way = chatter.receivers - counts["messages_delivered"] - counts["messages_lost"]
        assert 0 <= on_their_way <= (chatter.receivers if bits else 3)
