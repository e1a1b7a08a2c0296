"""A small scenario, and a way to play a protocol in it that is made of a test's own functions."""

from dataclasses import replace
from types import SimpleNamespace

import mecnet
from mecnet.control.world import World
from mecnet.model.equipment import Equipment
from mecnet.opening.stations import make_setup
from mecnet.workload.arrivals import Traffic
from tests.support import write

SMALL = {
    "station": {"cpu": 2e9},
    "programs": [{"name": "job", "workload": 2e9, "input": 5e6, "price": 1e-10}],
    "devices": {"count": 1, "cpu": 1e9, "kappa": 1e-27},
    "radio": {"rate": 1e7, "power": 0.5},
    "game": {"pricing": "fixed", "policy": "never", "belief": "expected-m"},
    "arrivals": {"process": "periodic", "period": 100, "phase": "aligned", "duration": 100, "warmup": 0},
    "run": {"replications": 1},
}
"""Each device has one task, at time 0. It takes 2 s locally, or 0.5 s to upload and 1 s at station "bs"."""
ALWAYS = {"game.policy": "always"}


def in_rounds(count):
    return {"arrivals": None, "arrivals.rounds": count}


def two_stations(folder):
    """Stations a and b, which are 10 ms apart on a link of 1 Mbit/s."""
    return {"network": {"stations": write(folder, "s.csv", "name,x,y", "a,0,0", "b,2e6,0"), "link_rate": 1e6}}


def world_of(keys=None, *, replication=0, clock=None, controller=None, **methods):
    scenario = mecnet.load(SMALL, keys)
    setup = replace(make_setup(scenario), protocol=SimpleNamespace(**methods), controller=controller)
    return World(Equipment(setup), Traffic(scenario, replication), "simpy", clock)


def play(keys=None, **options):
    """Returns the records and the journal of one replication."""
    world = world_of(keys, **options)
    blocks = [block for block in world.records() if len(block)]
    return blocks[0].join(blocks), world.journal


def listener(heard):
    """Returns a node's generator that notes the time and the body of each message."""

    def listen(node):
        while True:
            message = yield node.receive()
            heard.append((node.elapsed, message.body))

    return listen


def times(heard):
    return [time for time, _ in heard]
