"""Two choices: a task asks two random stations for their loads, and joins the shorter queue.

Try it: mecnet compare supermarket --protocol two-choices
"""

from dataclasses import dataclass

from simpy.events import ProcessGenerator

from mecnet import StationNode, TaskNode


@dataclass
class TwoChoices:
    """The scenario's policy decides whether a task goes to a station, and the probes decide to which.

    Attributes:
        choices: How many stations are asked. With 1, the choice is random.
        timeout: Seconds to wait for their answers. A task that gets none goes where the policy said.
        bits: The size of a probe, and of an answer.
    """

    choices: int = 2
    timeout: float = 0.2
    bits: float = 200

    def task(self, task: TaskNode) -> ProcessGenerator:
        place = task.choose()
        stations = [option.name for option in task.options if option.name != "cloud"]
        if place in stations and len(stations) > 1:
            asked = [stations[i] for i in task.random.permutation(len(stations))[: self.choices]]
            for name in asked:
                task.send(name, "load?", bits=self.bits)

            loads: dict[str, int] = {}
            until = task.env.now + self.timeout
            while len(loads) < len(asked) and (answer := (yield task.receive(max(until - task.env.now, 0)))):
                loads[answer.sender] = answer.body
            # Ties go by the random order of asking, since the nearest station would always answer first.
            place = min((name for name in asked if name in loads), key=loads.__getitem__, default=place)

        run = yield task.run(place)
        if not run.done:
            yield task.run("local")

    def station(self, station: StationNode) -> ProcessGenerator:
        while True:
            probe = yield station.receive()
            station.send(probe.sender, station.load, bits=self.bits)
