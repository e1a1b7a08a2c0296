"""The best split: the device and one other place work on a task at once, and end together.

Try it: mecnet compare cell --protocol split
"""

from dataclasses import dataclass, field

from simpy.events import ProcessGenerator

from mecnet import OptionView, TaskNode


@dataclass
class Split:
    """Sends the share at which both parts are expected to end at once, if that is worth its price.

    A place announces the delay that it expects of whole tasks. Split tasks load it differently, so the
    devices learn the factor by which their parts really take longer there.

    Attributes:
        learning_rate: How far each part moves that factor. At 0, devices believe what is announced.

    The metric `share` is the mean share of a task that is sent.
    """

    learning_rate: float = 0.02
    _factors: dict[str, float] = field(default_factory=dict, init=False, repr=False)

    def task(self, task: TaskNode) -> ProcessGenerator:
        splits = [self._split(task, option) for option in task.options if task.workload]
        _, share, place, expected = min([(task.device_wait + task.local_time, 0.0, "local", 0.0), *splits])
        task.record("share", share)
        here = task.run("local", 1 - share)
        if share:
            there = yield task.run(place, share)
            if there.done:
                factor = self._factors.get(place, 1.0)
                self._factors[place] = factor + self.learning_rate * factor * (there.delay / expected - 1)
            else:
                yield task.run("local", share)
        yield here

    def _split(self, task: TaskNode, option: OptionView) -> tuple[float, float, str, float]:
        """Returns the cost of the best split with a place, its share, the place, and that part's time.

        A share x takes fixed + x·whole there, and the rest takes device_wait + (1 − x)·local_time here.
        """
        factor = self._factors.get(option.name, 1.0)
        fixed = factor * (task.transmitter_wait + option.transfer_time)
        whole = factor * (task.upload_time + option.delta * task.workload + task.download_time)
        share = min(max((task.device_wait + task.local_time - fixed) / (task.local_time + whole), 0.0), 1.0)
        time = fixed + share * whole
        return time + share * option.price * task.workload, share, option.name, time
