"""A station's CPU the slow way, in fractions: at each event every task's work left is brought up to date."""

from fractions import Fraction
from math import inf


def finishes(tasks, rule, cores, curve=None, concurrency=None):
    """Each task is (arrival, upload, work, priority, deadline or None, drop). A dropped one gets None.

    A `curve` gives the work done with n tasks in service, in place of `cores`.
    """
    exact = [[None if value is None else Fraction(str(value)) for value in task[:5]] for task in tasks]
    joins = [arrival + upload for arrival, upload, *_ in exact]
    due = [inf if deadline is None else arrival + deadline for arrival, _, _, _, deadline in exact]
    ends = [limit if task[5] else inf for limit, task in zip(due, tasks, strict=True)]
    coming = [task for task in sorted(range(len(tasks)), key=joins.__getitem__) if joins[task] <= ends[task]]
    left, found, now = {}, [None] * len(tasks), Fraction(0)
    rank = {
        "processor": lambda task: 0,
        "fcfs": lambda task: 0,
        "priority": lambda task: -exact[task][3],
        "edf": due.__getitem__,
        "srpt": left.__getitem__,
    }[rule]
    while coming or left:
        # A dict keeps the order of joining, and sorting is stable.
        running = list(left)[:concurrency] if rule == "processor" else sorted(left, key=rank)[:cores]
        count = len(running) or 1
        speed = Fraction(curve(count) if curve else min(count, cores)) / count
        steps = [left[task] / speed for task in running] + [ends[task] - now for task in left]
        step = min(steps + [joins[task] - now for task in coming[:1]])
        now += step
        for task in running:
            left[task] -= step * speed
        if done := [task for task in running if not left[task]]:
            for task in done:
                found[task] = float(now)
                del left[task]
        elif coming and joins[coming[0]] == now:
            task = coming.pop(0)
            left[task] = exact[task][2]
        else:
            for task in [task for task in left if ends[task] == now]:
                del left[task]
    return found
