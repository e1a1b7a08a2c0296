"""Whole paths, with the stages of the device and the station together, against a plain simulator."""

import math
import random
from collections import defaultdict

import numpy as np
import pytest

from tests.support import LONG, run

pytestmark = pytest.mark.usefixtures("coarse")

STATION, DEVICE, KAPPA, POWER, DOWNLOAD = 2e9, 8e8, 1e-27, 0.4, 0.25
SENT, SERVED, DELIVERED, DUE, ARISES = range(5)


class Plain:
    """At each event, the time left of every task in every stage is brought up to date."""

    def __init__(self, scenario, tasks, thresholds):
        self.station, self.devices = scenario["station"], scenario["devices"]
        self.places = scenario.get("protocol", {}).get("admission", math.inf)
        self.tasks, self.thresholds = list(tasks.itertuples()), thresholds
        self.programs = {program["name"]: program for program in scenario["programs"]}
        self.uploads, self.cpu, self.downloads, self.free = {}, {}, {}, defaultdict(float)
        self.status, (self.finish, self.energy) = [None] * len(tasks), np.zeros((2, len(tasks)))
        self.now, self.next = 0.0, 0
        while self.next < len(tasks) or self.uploads or self.cpu or self.downloads:
            self.step()

    def deadline(self, k):
        return self.tasks[k].arrival + self.programs[self.tasks[k].program].get("deadline", math.inf)

    def due(self, k):
        return self.deadline(k) if self.programs[self.tasks[k].program].get("drop") else math.inf

    def running(self):
        rank = {
            "fcfs": lambda k: 0,
            "priority": lambda k: -self.programs[self.tasks[k].program]["priority"],
            "edf": self.deadline,
            "srpt": self.cpu.get,
        }.get(self.station["sharing"])
        return sorted(self.cpu, key=rank)[: self.station["cores"]] if rank else list(self.cpu)

    def step(self):
        first = {self.tasks[k].device if self.devices["queue"] else k: k for k in reversed(self.uploads)}
        running = self.running()
        speed = min(1, self.station["cores"] / max(len(running), 1))
        events = [
            *((self.uploads[k], SENT, k) for k in first.values()),
            *((self.cpu[k] / speed, SERVED, k) for k in running),
            *((left, DELIVERED, k) for k, left in self.downloads.items()),
            *((self.due(k) - self.now, DUE, k) for k in self.uploads | self.cpu | self.downloads),
            *((task.arrival - self.now, ARISES, task.Index) for task in self.tasks[self.next :][:1]),
        ]
        soonest = min(events)[0]
        time, kind, task = min((own for own in events if own[0] <= soonest + 1e-11), key=lambda own: own[1:])
        self.now += time
        self.energy[list(first.values())] += POWER * time
        for stage, moving, pace in (
            (self.uploads, first.values(), 1),
            (self.cpu, running, speed),
            (self.downloads, self.downloads, 1),
        ):
            for k in moving:
                stage[k] -= time * pace
            stage.pop(task, None)
        if kind == SENT:
            self.cpu[task] = self.tasks[task].workload / STATION
        elif kind == SERVED:
            self.downloads[task] = DOWNLOAD
        elif kind == ARISES:
            self.arise(self.tasks[task], task)
        else:
            self.status[task], self.finish[task] = "dropped" if kind == DUE else "edge", self.now

    def arise(self, task, k):
        self.next += 1
        start = sends = self.now
        if self.devices["queue"]:
            start = max(start, self.free[task.device])
            for other, left in self.uploads.items():
                if self.tasks[other].device == task.device:
                    sends = max(sends, min(sends + left, self.due(other)))
        joules = KAPPA * DEVICE**2 * task.workload - POWER * task.upload_time
        gain = start + task.local_time - (sends + task.upload_time + DOWNLOAD)
        asks = gain + self.devices["energy_weight"] * joules >= self.thresholds[task.program] * task.workload
        if asks and len(self.uploads) + len(self.cpu) < self.places:
            self.uploads[k] = task.upload_time
            return
        self.finish[k] = end = min(start + task.local_time, self.due(k))
        self.status[k] = "dropped" if end < start + task.local_time else "fallback" if asks else "local"
        if end > start:
            self.energy[k], self.free[task.device] = KAPPA * DEVICE**3 * (end - start), end


def generated(seed):
    pick, exponential = random.Random(seed).choice, {"dist": "exponential"}
    programs = [
        {"name": name, "input": exponential | {"mean": pick([5e5, 2e6])}, "output": 1e6}
        | {"priority": pick([0, 1, 2]), "price": pick([0, 1e-10])}
        | pick([{"workload": exponential | {"mean": 1e9}}, {"density": exponential | {"mean": 1000}}])
        | pick([{}, {"deadline": pick([1.1, 2.3])}, {"deadline": pick([1.1, 2.3]), "drop": True}])
        for name in "abc"
    ]
    periodic = {
        "process": "periodic",
        "period": 0.7,
        "probability": 0.7,
        "phase": pick(["random", "aligned"]),
    }
    rule = ("processor", "fcfs", "priority", "edf", "srpt")[seed % 5]
    return {
        "seed": seed,
        "station": {"cpu": STATION, "cores": pick([1, 2, 3]), "sharing": rule},
        "programs": programs,
        "devices": {"count": 5, "cpu": DEVICE, "kappa": KAPPA}
        | {"queue": pick([True, True, False]), "energy_weight": pick([0, 0.5])},
        "radio": {"rate": 2e6, "power": POWER},
        "downlink": {"rate": 1e6 / DOWNLOAD},
        "game": {"pricing": "fixed", "belief": "expected-m"},
        "arrivals": pick([{"process": "poisson", "rate": 0.9}, periodic]) | {"duration": 40},
        "run": {"replications": 1},
    } | pick([{}, {"protocol": {"admission": pick([2, 4])}}])


@pytest.mark.parametrize("seed", range(100 if LONG else 6))
def test_decisions_ends_and_energy_agree_with_a_plain_simulator(monkeypatch, engine, seed):
    monkeypatch.setattr("mecnet.planning.demand.FINEST", 10)
    result = run(scenario := generated(seed), engine=engine)
    planned, tasks = result.summary["plan"]["stations"][0]["programs"], result.tasks
    plain = Plain(scenario, tasks, {program["name"]: program["threshold"] for program in planned})
    assert {"edge", "local"} <= set(tasks.status)
    assert tasks.status.tolist() == plain.status
    np.testing.assert_allclose(tasks[["finish", "energy"]].T, [plain.finish, plain.energy], atol=1e-8, rtol=0)


def test_tang_and_wongs_devices_drop_half_of_their_tasks_if_all_run_locally():
    """A separate simulator in continuous time gives 50.3%."""
    keys = {"game.policy": "never", "run.replications": 40, "run.record": False}
    dropped = run("tang-wong", keys, "fast").summary["devices"]["dropped"]
    assert 0.493 < dropped["low"] < dropped["high"] < 0.513
