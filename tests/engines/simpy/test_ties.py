"""With times in whole seconds, deadlines and outages strike at every stage, and at the instant that it ends.

The expected values come from a simulator that steps from second to second, and shares no code with mecnet.
"""

import random
from types import SimpleNamespace

import pytest

import mecnet
from mecnet import envs
from tests.support import LONG, write

DEADLINES = {"urgent": 3, "soon": 6, "patient": None}
OUTPUTS = {"urgent": 1, "soon": 2, "patient": 1}
PRICE, POWER, WEIGHT = 0.5, 0.25, 3
"""For each second at the station, in watts, and in seconds for each joule. A device computes with 1 W."""


class Ticks:
    """Devices as fast as the station, which serves first come, first served, and has two channels."""

    def __init__(self, tasks, outages):
        self.tasks, self.free, self.up = tasks, dict.fromkeys(range(4), 0), True
        self.transmitters, self.channels, self.cpu = {device: [] for device in range(4)}, [], []
        for self.now in range(tasks[-1].time + 200):
            self.compute()
            if self.now in outages:
                self.switch()
            self.move_on()
            for task in tasks:
                if task.deadline == self.now and task.stage not in ("new", "ended"):
                    self.end(task, "dropped", self.now)
                    self.move_on()
            for task in tasks:
                if task.time == self.now:
                    self.arise(task)
                    self.move_on()

    def compute(self):
        if self.cpu:
            (task := self.cpu[0]).left -= 1
            if not task.left:
                task.stage, task.until = "download", self.now + self.cpu.pop(0).output

    def switch(self):
        self.up = not self.up
        for task in self.tasks:
            task.cut |= not self.up and task.stage in ("transmitter", "channel", "upload", "cpu")

    def arise(self, task):
        if task.offloads and self.up:
            task.stage = "transmitter"
            self.transmitters[task.device].append(task)
        else:
            self.run_locally(task, "local")

    def move_on(self):
        while any(map(self.move, self.tasks)):
            pass

    def move(self, task):
        if task.stage == "transmitter" and self.transmitters[task.device][0] is task:
            task.stage = "channel"
            self.channels.append(task)
        elif task.stage == "channel" and task in self.channels[:2]:
            task.stage, task.until = "upload", self.now + task.input
        elif task.stage == "upload" and task.until == self.now:
            self.leave(task)
            task.stage, task.left = "cpu", task.work
            self.cpu.append(task)
        elif task.stage == "cpu" and task.cut:
            self.run_locally(task, "fallback")
        elif task.stage == "download" and task.until == self.now:
            self.end(task, "edge", self.now)
        else:
            return False
        return True

    def leave(self, task):
        if task.stage == "upload":
            task.energy += POWER * (task.input - (task.until - self.now))
        for queue in (self.transmitters[task.device], self.channels, self.cpu):
            queue[:] = [other for other in queue if other is not task]

    def run_locally(self, task, status):
        start = max(self.now, self.free[task.device])
        end = min(start + task.work, task.deadline)
        if end > start:
            self.free[task.device], task.energy = end, task.energy + end - start
        self.end(task, status if end == start + task.work else "dropped", end)

    def end(self, task, status, when):
        self.leave(task)
        task.stage, task.status, task.delay = "ended", status, when - task.time


def simulated(seed, folder):
    rng, tasks = random.Random(seed), []
    for number, time in enumerate([0, *sorted(rng.choices(range(150), k=120))]):
        program, (work, up) = rng.choice([*DEADLINES]), rng.choices((1, 1, 2, 3), k=2)
        tasks.append(
            SimpleNamespace(
                number=number, time=time, device=number if number < 4 else rng.randrange(4), program=program,
                work=work, input=up, output=OUTPUTS[program], deadline=time + (DEADLINES[program] or 10**6),
                offloads=(time + work) % 5 > 0, stage="new", cut=False, energy=0.0,
            )
        )  # fmt: skip
    switches = sorted(at + lasts for at in range(9, 140, 13) for lasts in (0, rng.randint(1, 3)))
    Ticks(tasks, switches)
    rows = (f"{t.time},{t.device},{t.program},{t.work * 2**30},{t.input}" for t in tasks)
    return tasks, {
        "station": {"cpu": 2**30, "sharing": "fcfs"},
        "programs": [
            {"name": name, "price": PRICE / 2**30, "deadline": deadline, "drop": deadline is not None}
            | {"output": OUTPUTS[name]}
            for name, deadline in DEADLINES.items()
        ],
        "devices": {"count": 4, "cpu": 2**30, "kappa": 2.0**-90, "energy_weight": WEIGHT},
        "radio": {"rate": 1, "power": POWER, "channels": 2},
        "downlink": {"rate": 1},
        "game": {"pricing": "fixed", "belief": "expected-m"},
        "arrivals": {
            "process": "trace",
            "file": write(folder, "trace.csv", "time,device,program,workload,input", *rows),
        },
        "events": [{"at": at, "set": {"station.up": bool(n % 2)}} for n, at in enumerate(switches)],
        "run": {"replications": 1},
    }


class Choosy:
    def __init__(self):
        self.told = {}

    def decide(self, task):
        return (task.time + task.local_time) % 5 > 0

    def outcome(self, task, record):
        self.told[record.task] = record.status, record.delay, record.energy


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("seed", range(12 if LONG else 1))
def test_records_outcomes_and_rewards_are_those_of_a_simulator_in_whole_seconds(seed, tmp_path):
    tasks, scenario = simulated(seed, tmp_path)
    expected = [(task.status, task.delay, pytest.approx(task.energy)) for task in tasks]
    assert {task.status for task in tasks} == {"local", "edge", "fallback", "dropped"}
    result = mecnet.run(scenario, policy=Choosy())
    assert list(zip(result.tasks.status, result.tasks.delay, result.tasks.energy, strict=True)) == expected
    told = result.policies[0].told
    assert len(told) > 80 and list(told.values()) == [expected[number] for number in told]

    env, total, over = envs.Offloading(scenario, drop_penalty=7), 0.0, False
    env.reset(seed=1)
    while not over:
        _, reward, _, over, _ = env.step(int(Choosy().decide(env.task)))
        total += reward
    extra = {"edge": lambda task: PRICE * task.work, "dropped": lambda task: 7}
    costs = (task.delay + WEIGHT * task.energy + extra.get(task.status, lambda _: 0)(task) for task in tasks)
    assert total == pytest.approx(-sum(costs))
