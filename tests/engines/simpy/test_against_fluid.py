"""Random runs, cancels and messages among many mechanisms at once, against a separate simulator."""

import math

import numpy as np
import pytest
from pytest import approx

import mecnet
from mecnet.opening.stations import make_setup
from tests.engines.simpy.fluid import Fluid, Item
from tests.engines.steering import play
from tests.support import LONG, write

pytestmark = pytest.mark.usefixtures("coarse")

UP, DOWN, POWER, KAPPA, CPU, LATENCY = 1e7, 5e6, 0.2, 1e-27, 1e9, 0.03
DELAYS, LINKS = {"a-b": 0.01, "a-cloud": 0.1, "b-cloud": 0.1}, {"a-b": 8e6, "a-cloud": 6e6, "b-cloud": 6e6}


class Scripted:
    """Each task starts runs and sends messages at random times. `items` says so in the simulator's terms."""

    def __init__(self, keys):
        self.keys, self.items, self.runs, self.heard = keys, [], [], {}

    def station(self, station):
        while True:
            message = yield station.receive()
            station.send(message.sender, message.body, bits=message.body[1])
            self.heard[message.body[0]] = station.env.now

    def task(self, task):
        span = task.random.uniform(1, 6)
        dropped = self.keys["programs.job.drop"] and task.deadline < span
        last = (task.time + task.deadline, "deadline") if dropped else (task.time + span, "cancelled")
        for start in task.random.uniform(0, last[0] - task.time, 4):
            task.env.process(self._act(task, start, last))
        yield task.env.timeout(span)

    def _act(self, task, start, last):
        yield task.env.timeout(start)
        random, now = task.random, task.env.now
        place, bits = str(random.choice(["local", *task.places])), random.uniform(1e4, 3e6)
        if place in ("a", "b") and random.random() < 0.4:
            self._send(task, place, bits)
            return
        share, speed, patience = random.uniform(0.1, 1), random.uniform(0.5, 1) * CPU, random.exponential(3)
        given = {"input": bits} if random.random() < 0.5 else {}
        item = Item(now, [], *min(last, (now + patience, "cancelled")))
        if place == "local":
            item.stages = [
                ("queue", ("cpu", self._owner(task)), 1),
                ("local", 0, share * task.workload / speed),
            ]
        else:
            item.home, item.place, output = task.station, place, share * task.output
            bits = given.get("input", share * task.input)
            item.stages = [("ask", 0, 0), *self._up(task, bits), *self._across(task, place, bits)]
            item.stages += [("join", 0, 0), ("cpu", place, share * task.workload), ("computed", 0, 0)]
            item.stages += [*self._across(task, place, output), ("down", task.station, output / DOWN)]
        self.items.append(item)
        self.runs.append((item, run := task.run(place, share, speed=speed, **given), speed))
        yield task.env.timeout(patience)
        run.cancel()

    def _send(self, task, place, bits):
        """The answer has as many bits, and matters by what it takes of the links and the downlink."""
        home, across = task.station, self._across(task, place, bits)
        there = [*self._up(task, bits), ("wait", 0, LATENCY), ("hear", home, 0), *across, ("hear", place, 0)]
        back = [*across, ("hear", home, 0), ("down", home, bits / DOWN)]
        task.send(place, (len(self.items), bits), bits=bits)
        self.items.append(Item(task.env.now, [*there, ("heard", 0, 0), *back]))

    def _owner(self, task):
        return task.device if self.keys["devices.queue"] else task.number

    def _up(self, task, bits):
        gates = [("queue", ("transmitter", self._owner(task)), 1), ("queue", ("channel", task.station), 1)]
        return [*gates, ("up", task.station, bits / UP), ("release", 0, 0)]

    def _across(self, task, place, bits):
        link = "-".join(sorted([task.station, place]))
        return [("link", link, bits), ("wait", 0, DELAYS[link])] if link in LINKS else []


def drawn_keys(random, folder):
    def pick(*choices):
        return choices[random.integers(len(choices))]

    events = [
        {"at": at, "station": pick("a", "b"), "set": {"station.cpu": random.uniform(1e9, 4e9)}}
        for at in random.uniform(0, 20, 3)
    ]
    for station, at in zip("ab", random.uniform(0, 17, 2), strict=True):
        events += [{"at": at + 2 * up, "station": station, "set": {"station.up": bool(up)}} for up in (0, 1)]
    return {
        "events": sorted(events, key=lambda event: event["at"]),
        "network.stations": write(folder, "stations.csv", "name,x,y", "a,0,0", "b,2e6,0"),
        "devices.queue": pick(False, True),
        "programs.job.drop": pick(False, True),
        "protocol.admission": pick(None, 3),
        "radio.channels": pick(None, 1, 2),
        "radio.sharing": pick("dedicated", "time"),
        "downlink.sharing": pick("dedicated", "time"),
        "station.speedup": pick([1], [1, 1.5, 1.8]),
        "station.concurrency": pick(None, 2),
    }


SCENARIO = {
    "station": {"cpu": 2e9},
    "programs": [
        {"name": "job", "workload": 2e9, "input": 4e6, "output": 1e6, "price": 1e-10, "deadline": 3}
    ],
    "devices": {"count": 4, "cpu": CPU, "kappa": KAPPA},
    "radio": {"rate": UP, "power": POWER},
    "downlink": {"rate": DOWN},
    "network": {"reach": 1, "link_rate": LINKS["a-b"]},
    "cloud": {"cpu": 4e9, "latency": 0.1, "rate": LINKS["a-cloud"]},
    "protocol": {"latency": LATENCY},
    "game": {"pricing": "fixed", "policy": "never", "belief": "expected-m"},
    "arrivals": {"process": "poisson", "rate": 0.6, "duration": 20, "warmup": 0},
}


@pytest.mark.parametrize("seed", range(100 if LONG else 4))
def test_every_run_and_message_ends_as_in_the_separate_simulator(seed, tmp_path):
    keys = drawn_keys(np.random.default_rng(seed), tmp_path)
    world = play(make_setup(mecnet.load(SCENARIO, keys | {"seed": seed})), Scripted(keys)).world
    script = world.journal.protocol
    Fluid(
        speed={"a": 2e9, "b": 2e9, "cloud": 4e9},
        curve=keys["station.speedup"],
        concurrency=keys["station.concurrency"],
        room={"cpu": 1, "transmitter": 1, "channel": keys["radio.channels"]},
        shared=["up"] * (keys["radio.sharing"] == "time") + ["down"] * (keys["downlink.sharing"] == "time"),
        links=LINKS,
        admission=keys["protocol.admission"] or math.inf,
    ).play(script.items, keys["events"])

    for item, run, speed in script.runs:
        cycles = item.served["cpu"] + item.served["local"] * speed
        joules = POWER * item.served["up"] + KAPPA * item.served["local"] * speed**3
        assert (run.reason or "", run.delay) == (item.reason, approx(item.end - item.start, abs=1e-8))
        assert (run.cycles, run.energy) == (approx(cycles, abs=10), approx(joules, abs=1e-8))
    heard = {number: item.heard for number, item in enumerate(script.items) if item.heard <= world.clock.now}
    assert script.heard == approx(heard, abs=1e-8)
    assert len(heard) > 3 and len({item.reason for item, _, _ in script.runs}) >= 3
