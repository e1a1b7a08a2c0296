"""Tang and Wong's setting in slots and in continuous time, by a simulator that shares no code with mecnet.

    python tests/benchmarks/tang_wong.py

It prints the shares of tasks dropped that docs/simulators.md quotes.
"""

import math

import numpy as np

SLOT, PATIENCE, DEVICES, STATIONS = 0.1, 10, 50, 5
# In Mbit a slot.
DEVICE, UPLINK, STATION = 2.5 / 0.297 * SLOT, 14 * SLOT, 41.8 / 0.297 * SLOT


def in_turn(tasks, speed, slotted):
    """One device's CPU or transmitter: the (arrival, Mbit, place) that end in time, each with its end."""
    free = 0.0
    for arrival, size, place in tasks:
        end = max(free, arrival) + (math.ceil(size / speed) if slotted else size / speed)
        free = min(end, arrival + PATIENCE)
        if end <= arrival + PATIENCE:
            yield end, arrival, size, place


def shared_in_slots(tasks):
    """A station's finished tasks. Each slot is divided among the devices that have work there."""
    waiting, queues, now, done = sorted(tasks, reverse=True), {}, 0, 0
    while waiting or queues:
        while waiting and waiting[-1][0] <= now:
            _, arrival, size, device = waiting.pop()
            queues.setdefault(device, []).append([size, arrival + PATIENCE])
        now, part = now + 1, STATION / max(len(queues), 1)
        for queue in queues.values():
            queue[0][0] -= part
            if queue[0][0] <= 0:
                done += queue.pop(0)[1] >= now
        queues = {d: left for d, queue in queues.items() if (left := [t for t in queue if t[1] > now])}
    return done


def shared_continuously(tasks):
    """The same under processor sharing."""
    waiting, present, now, done = sorted(tasks, reverse=True), [], 0.0, 0
    while waiting or present:
        speed = STATION / max(len(present), 1)
        events = [min(now + left / speed, deadline) for left, deadline in present]
        then = min(events + [task[0] for task in waiting[-1:]])
        present, now = [(left - speed * (then - now), deadline) for left, deadline in present], then
        done += sum(left <= 1e-9 for left, _ in present)
        present = [(left, deadline) for left, deadline in present if left > 1e-9 and deadline > now]
        while waiting and waiting[-1][0] <= now:
            _, arrival, size, _ = waiting.pop()
            present.append((size, arrival + PATIENCE))
    return done


def dropped(slots, places, slotted, seed):
    """The share dropped in one episode from empty queues, with an even choice among so many places."""
    random, uploaded, tasks, done = np.random.default_rng(seed), [[] for _ in range(STATIONS)], 0, 0
    for device in range(DEVICES):
        times = np.flatnonzero(random.random(slots) < 0.3).tolist()
        sizes, chosen = random.uniform(2, 5, len(times)), random.integers(places, size=len(times))
        own = list(zip(times, sizes.tolist(), chosen.tolist(), strict=True))
        tasks += len(own)
        done += len(list(in_turn([task for task in own if not task[2]], DEVICE, slotted)))
        for end, arrival, size, place in in_turn([task for task in own if task[2]], UPLINK, slotted):
            uploaded[place - 1].append((end, arrival, size, device))
    done += sum(map(shared_in_slots if slotted else shared_continuously, uploaded))
    return 1 - done / tasks


if __name__ == "__main__":
    for slotted in (True, False):
        for slots, episodes in ((100, 200), (3000, 8)):
            found = [
                [dropped(slots, n, slotted, seed) for seed in range(episodes)] for n in (1, 1 + STATIONS)
            ]
            means, errors = np.mean(found, axis=1), np.std(found, axis=1, ddof=1) / episodes**0.5
            print(
                f"{'slots' if slotted else 'continuous'}, {slots * SLOT:g} s: all local {means[0]:.2%} "
                f"± {2 * errors[0]:.2%}, random {means[1]:.2%} ± {2 * errors[1]:.2%}"
            )
