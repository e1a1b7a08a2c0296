"""The best split: the device and one other place work on a task at once, and end together.

Try it: mecnet compare cell --protocol split
"""

from dataclasses import dataclass, field

from simpy.events import ProcessGenerator

from mecnet import TaskNode


@dataclass
class Split:
    """Offloads a share of each task and runs the rest on the device, so that both parts are expected to end
    at the same time. Nothing is offloaded if the price exceeds the time saved.

    The other place is the one that the scenario's policy picks, or else the nearest. The δ that this place
    announces assumes whole tasks. Split tasks load the place differently, so the devices learn the factor by
    which their parts really take longer there.

    Attributes:
        learning_rate: How far each part moves that factor. At 0, devices believe what is announced.

    The metric `share` is the mean share of a task that is sent.
    """

    learning_rate: float = 0.02
    _factors: dict[str, float] = field(default_factory=dict, init=False, repr=False)

    def task(self, task: TaskNode) -> ProcessGenerator:
        chosen, options = task.choose(), task.options
        option = min(options, key=lambda option: option.name != chosen, default=None)
        # The time saved and the payment are both proportional to the share that is sent, so either every
        # share is worth its price or none is.
        if option is None or option.price * task.workload >= task.local_time:
            task.record("share", 0)
            yield task.run("local")
            return

        # A share x takes fixed + x·factor·whole at the other place, and the rest takes alone − x·local_time
        # on the device.
        place, factor = option.name, self._factors.setdefault(option.name, 1.0)
        fixed = task.transmitter_wait + option.transfer_time
        whole = task.upload_time + option.delta * task.workload + task.download_time
        alone = task.device_wait + task.local_time
        share = min(max((alone - fixed) / (task.local_time + factor * whole), 0.0), 1.0)
        task.record("share", share)

        here = task.run("local", 1 - share)
        there = yield task.run(place, share)
        if not there.done:
            yield task.run("local", share)
        elif share:
            met = max(there.delay - fixed, 0.0) / (share * whole)
            self._factors[place] += self.learning_rate * (met - self._factors[place])
        yield here
