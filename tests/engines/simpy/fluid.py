"""A plain simulator of runs and messages, written from the manual, which shares no code with the engine.

Each run or message is a list of stages. At every event all rates are worked out afresh.
"""

import math
from collections import Counter, defaultdict
from dataclasses import dataclass, field


@dataclass(eq=False)
class Item:
    """A run or a message. It is stopped at `stop` if it has not ended, for the reason `why`."""

    start: float
    stages: list[tuple]
    stop: float = math.inf
    why: str = "cancelled"
    home: str | None = None
    place: str | None = None
    """Of a run that leaves its device."""
    end: float = math.nan
    heard: float = math.nan
    """When a message reached its station."""
    reason: str = ""
    left: float = 0.0
    served: defaultdict[str, float] = field(default_factory=lambda: defaultdict(float))
    """By kind of stage, the amount that it has been given."""
    outages: int = 0


class Fluid:
    """A stage is a kind, a resource and an amount, or is one of the steps in `_enter` that take no time."""

    def __init__(self, speed, curve, concurrency, room, shared, links, admission):
        self.speed, self.curve, self.concurrency, self.room = speed, curve, concurrency, room
        self.shared, self.links, self.admission = shared, links, admission
        self.now, self.down, self.outages = 0.0, set(), Counter()
        self.lines, self.active, self.admitted = defaultdict(list), [], defaultdict(set)

    def _rate(self, item, crowds):
        kind, resource, _ = item.stages[0]
        crowd = crowds[kind, resource]
        if kind == "cpu" and resource != "cloud":
            serving = crowd[: self.concurrency]
            gain = self.curve[min(len(serving), len(self.curve)) - 1]
            return self.speed[resource] * gain / len(serving) * (item in serving)
        if kind == "cpu":
            return self.speed[resource]
        if kind == "link":
            return self.links[resource] / len(crowd)
        return 1 / len(crowd) if kind in self.shared else float(kind != "queue")

    def _end(self, item, reason):
        item.end, item.reason = self.now, reason
        self.active.remove(item)
        self.admitted[item.place].discard(item)
        self._release(item)

    def _release(self, item):
        for line in self.lines.values():
            if item in line:
                line.remove(item)

    def _enter(self, item):
        """Takes an item to its next stage that takes time."""
        while item.stages:
            kind, resource, item.left = item.stages[0]
            outages = self.outages[item.home] + self.outages[item.place]
            if kind == "ask":
                if self.down & {item.home, item.place}:
                    return self._end(item, "down")
                if item.place != "cloud" and len(self.admitted[item.place]) >= self.admission:
                    return self._end(item, "full")
                self.admitted[item.place].add(item)
                item.outages = outages
            elif kind == "join" and outages != item.outages:
                return self._end(item, "outage")
            elif kind == "computed":
                self.admitted[item.place].remove(item)
            elif kind == "hear" and resource in self.down:
                return self._end(item, "lost")
            elif kind == "heard":
                item.heard = self.now
            elif kind == "release":
                self._release(item)
            elif kind == "queue":
                self.lines[resource].append(item)
            if item.left:
                self.active.append(self.active.pop(self.active.index(item)))
                return None
            item.stages.pop(0)
        return self._end(item, "")

    def _may_go_on(self, item):
        kind, resource, amount = item.stages[0]
        if kind == "queue":
            return item in self.lines[resource][: self.room[resource[0]]]
        return item.left <= 1e-11 * amount

    def _change(self, station, what, value):
        if what == "station.cpu":
            self.speed[station] = value
        elif value:
            self.down.discard(station)
        else:
            self.down.add(station)
            self.outages[station] += 1
            for item in [item for item in self.active if item.stages[0][:2] == ("cpu", station)]:
                self._end(item, "outage")

    def play(self, items, events):
        coming, events = sorted(items, key=lambda item: item.start), list(events)
        while coming or self.active:
            crowds = defaultdict(list)
            for item in self.active:
                crowds[item.stages[0][:2]].append(item)
            rates = {item: self._rate(item, crowds) for item in self.active}
            times = [self.now + item.left / rate for item, rate in rates.items() if rate]
            times += [item.stop for item in self.active] + [item.start for item in coming[:1]]
            then = min(times + [event["at"] for event in events[:1]])
            for item, rate in rates.items():
                item.left -= rate * (then - self.now)
                item.served[item.stages[0][0]] += rate * (then - self.now)
            self.now = then
            while events and events[0]["at"] <= then:
                event = events.pop(0)
                self._change(event["station"], *next(iter(event["set"].items())))
            for item in [item for item in self.active if item.stop <= then]:
                self._end(item, item.why)
            if coming and coming[0].start <= then:
                self.active.append(coming.pop(0))
                self._enter(self.active[-1])
            while item := next(filter(self._may_go_on, self.active), None):
                item.stages.pop(0)
                self._enter(item)
