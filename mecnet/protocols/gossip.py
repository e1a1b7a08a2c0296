"""Gossip: stations pass on the loads that they know, and tasks go by what their devices last heard.

Try it: mecnet compare supermarket --protocol gossip
"""

from dataclasses import dataclass, field

from simpy.events import ProcessGenerator

from mecnet import DeviceNode, StationNode, TaskNode

Loads = dict[str, tuple[float, int]]
"""By station's name: the time at which its load (the tasks admitted and not yet computed) was read, and that
load."""


@dataclass
class Gossip:
    """The scenario's policy decides whether a task goes to a station, and the gossip decides to which.

    Attributes:
        period: Seconds between a station's reports, to its own devices and to other stations.
        fanout: How many random neighbours get each report.
        choices: A task takes the least loaded of this many random stations. If it looks at all of them and
            the loads are old, every task runs to the same one, which is worse than choosing at random.
        bits: The size of one station's entry in a report.

    The metric `age` is the age in seconds of the reported load of the station that a task chose.
    """

    period: float = 0.5
    fanout: int = 3
    choices: int = 2
    bits: float = 100
    _heard: dict[int, Loads] = field(default_factory=dict, init=False, repr=False)

    def station(self, station: StationNode) -> ProcessGenerator:
        neighbours, known = station.neighbours, Loads()
        station.env.process(self._listen(station, known))
        yield station.env.timeout(station.random.uniform(0, self.period))  # Stations do not report in step.
        while neighbours:
            known[station.name] = station.elapsed, station.load
            report, bits = dict(known), self.bits * len(known)
            station.broadcast(report, bits=bits)
            for i in station.random.permutation(len(neighbours))[: self.fanout]:
                station.send(neighbours[i], report, bits=bits)
            yield station.env.timeout(self.period)

    def _listen(self, station: StationNode, known: Loads) -> ProcessGenerator:
        while True:
            report = yield station.receive()
            for name, entry in report.body.items():
                known[name] = max(entry, known.get(name, entry))  # The newer one is kept.

    def device(self, device: DeviceNode) -> ProcessGenerator:
        while True:
            report = yield device.receive()
            self._heard[device.number] = report.body

    def task(self, task: TaskNode) -> ProcessGenerator:
        place, heard = task.choose(), self._heard.get(task.device, {})
        stations = [option.name for option in task.options if option.name in heard]
        if stations and place not in ("local", "cloud"):
            some = [stations[i] for i in task.random.permutation(len(stations))[: self.choices]]
            place = min(some, key=lambda name: heard[name][1])
            task.record("age", task.elapsed - heard[place][0])

        run = yield task.run(place)
        if not run.done:
            yield task.run("local")
