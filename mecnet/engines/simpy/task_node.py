"""A task, as a user's protocol sees it."""

import math
from functools import partial
from sys import _getframe
from types import CodeType
from typing import TYPE_CHECKING

from mecnet.engines.simpy.custom import views_of
from mecnet.engines.simpy.deciders import Option
from mecnet.engines.simpy.mailbox import Address
from mecnet.engines.simpy.nodes import Node, amount
from mecnet.engines.simpy.reach import LOCAL_PLACE
from mecnet.engines.simpy.runs import Piece, Run
from mecnet.engines.simpy.task import Task, copy_of
from mecnet.errors import InputError
from mecnet.model.records import NOWHERE
from mecnet.model.views import OptionView

if TYPE_CHECKING:
    from mecnet.engines.simpy.steering import Steering

_ALL, _ROUNDING = 1.0, 1 + 1e-9
_address = partial(tuple.__new__, Address)
"""Makes an `Address` from a (device, task) pair, in a third of the constructor's time."""


class TaskNode(Node):
    """What a protocol's `task` is given. It has the fields of `TaskView`, and those of every node.

    `theta`, `options`, `price`, `delta`, `load`, `device_wait` and `transmitter_wait` are as the device knows
    them when they are read. If the program is on offer nowhere, `options` is empty and `price` and `delta`
    are infinite, so that `task.theta >= task.price + task.delta` is false.

    >>> import mecnet
    >>> class Halves:
    ...     def task(self, task):
    ...         there = task.station if task.options else "local"
    ...         yield task.run("local", 0.5) & task.run(there, 0.5)
    >>> scenario = mecnet.load("mm1", {"arrivals.duration": 100, "run.replications": 1})
    >>> set(mecnet.run(scenario, protocol=Halves()).tasks.status)
    {'split'}
    """

    _task: Task
    _first_look: list[Option] | None = None
    """The task's options at its arrival, or None if they were not needed."""
    _last_call: tuple[int, CodeType, int]
    """The step of the clock in which `run` was last called, and the caller's code and line."""
    _late = 0
    """How many runs were asked for after the task had ended."""

    def __init__(self, steering: "Steering", task: Task) -> None:
        self.env, self._post, self._task = steering.clock, steering.post, task
        self._address = _address((task.device, task.number))
        self._steering, self._drawn_theta = steering, task.theta
        self._runs: list[Piece] | None = []
        """The task's runs so far, or None once the task has ended."""
        self._fresh = True
        """Whether the task's generator has not yet waited or started a run, so that the θ and offers looked
        up at the task's arrival are still current."""

    def run(
        self, place: str, share: float = _ALL, *, input: float | None = None, output: float | None = None,
        speed: float | None = None, power: float | None = None, price: float | None = None,
        tag: object = None,
    ) -> Run:  # fmt: skip
        """Starts a share of the task's work, and returns the event of its end.

        Args:
            place: "local", or one of `places`.
            share: The fraction of the task's cycles to run, from 0 to 1.
            input, output: The bits to send and to get back, by default that share of the task's.
            speed: The speed of the device's CPU in hertz, at most `cpu`. It affects only a local run.
            power: The device's transmit power in watts.
            price: The price to pay for each cycle, instead of the place's present price.
            tag: Anything, which the protocol's sharing rules see as `job.tag`.
        """
        steering, task = self._steering, self._task
        if not self._fresh:
            self._post.note_call()
        try:
            server, route = steering.reach[task.station][place]
        except (KeyError, TypeError):
            raise InputError(f"run: {steering.reach.fault(task.station, place)}") from None
        piece = Piece(task, steering.clock.now, server, route, tag)
        if share is not _ALL:
            if (share := amount(share, "run: share")) > _ROUNDING:
                raise InputError(f"run: share must be from 0 to 1, not {share!r}")
            piece.take_share(min(share, 1.0))
        if speed is not None:
            if not 0 < (speed := amount(speed, "run: speed")) <= self.cpu * _ROUNDING:
                raise InputError(
                    f"run: speed must be above 0 and at most the device's task.cpu, {self.cpu:g} Hz, not "
                    f"{speed:g}. A station's CPU is divided by share_cpu"
                )
            steering.amounts.slow_down(piece, speed)
        if input is not None or output is not None or power is not None:
            if power is not None and not (power := amount(power, "run: power")):
                raise InputError("run: power must be above 0 watts")
            input = None if input is None else amount(input, "run: input")
            output = None if output is None else amount(output, "run: output")
            if server != NOWHERE:
                steering.amounts.send_otherwise(piece, self, input, output, power)
        price = None if price is None else amount(price, "run: price")
        run: Run = Run()
        piece.event = run
        run.env, run.callbacks, run._steering, run._piece, run.place = self.env, [], steering, piece, place
        caller = _getframe(1)
        self._last_call = steering.watchdog.steps, caller.f_code, caller.f_lineno
        steering.start(self, piece, price)
        return run

    def choose(self) -> str:
        """Returns the name of the place where the policy would run the task now, which may be "local". That
        is the user's policy if one was given, and otherwise the scenario's."""
        steering, task = self._steering, self._task
        self._post.journal.counts["choices"] += 1
        if steering.weighs_options:
            task, options = self._look()
            option = steering.policy.choose(task, options) if options else None
            return steering.reach.names[option.server] if option else LOCAL_PLACE
        task = task if self._fresh else self._look()[0]
        offloads = task.hit and steering.policy.decide(task, task.offer)
        return steering.reach.names[task.station] if offloads else LOCAL_PLACE

    def _look(self) -> tuple[Task, list[Option]]:
        """Returns the task, or a copy of it, with the θ and the home station's offer that its device sees
        now, and the places that now offer its program."""
        if self._fresh and self._first_look is not None:
            return self._task, self._first_look
        task = copy_of(self._task, self._drawn_theta)
        return task, self._steering.outlook.options(task, unseen=True)

    def _first_offer(self) -> tuple[float, float]:
        if self._fresh and self._task.hit:
            return self._task.offer[:2]
        options = self._look()[1]
        return options[0].offer[:2] if options else (math.inf, math.inf)

    @property
    def number(self) -> int:
        """The task's number, which is the column `task` in `tasks.parquet` and `runs.parquet`."""
        return self._task.number

    @property
    def places(self) -> tuple[str, ...]:
        """The names of the places that the task can reach, whatever they offer: its station, the nearest
        others, and "cloud" if there is one."""
        return tuple(self._steering.reach[self._task.station])[1:]

    @property
    def cpu(self) -> float:
        """The speed in hertz at which the device would run the task."""
        task = self._task
        return task.workload / task.local_time if task.local_time else self._post.whereabouts.cpu(task.device)

    @property
    def power(self) -> float | None:
        """The device's transmit power in watts, or None if the scenario does not give it."""
        return self._task.power if self._steering.amounts.knows_power else None

    @property
    def output(self) -> float:
        """The size of the task's result in bits."""
        return self._task.output

    @property
    def time(self) -> float:
        return self._task.arrival

    @property
    def station(self) -> str:
        return self._steering.reach.names[self._task.station]

    @property
    def device(self) -> int:
        return self._task.device

    @property
    def program(self) -> str:
        return self._steering.catalogue.names[self._task.program]

    @property
    def workload(self) -> float:
        return self._task.workload

    @property
    def input(self) -> float:
        return self._task.input

    @property
    def local_time(self) -> float:
        return self._task.local_time

    @property
    def upload_time(self) -> float:
        return self._task.upload_time

    @property
    def download_time(self) -> float:
        return self._task.download_time

    @property
    def deadline(self) -> float | None:
        deadline = self._steering.catalogue.deadline.item(self._task.program)
        return None if math.isnan(deadline) else deadline

    @property
    def theta(self) -> float:
        return (self._task if self._fresh else self._look()[0]).theta

    @property
    def price(self) -> float:
        return self._first_offer()[0]

    @property
    def delta(self) -> float:
        return self._first_offer()[1]

    @property
    def options(self) -> tuple[OptionView, ...]:
        return views_of(self._look()[1], self._steering.reach.names)

    @property
    def load(self) -> int:
        return self._steering.outlook.load(self._task, self._steering.sites[self._task.station])

    @property
    def device_wait(self) -> float:
        return self._steering.outlook.backlog(self._task.device)[0]

    @property
    def transmitter_wait(self) -> float:
        return self._steering.outlook.backlog(self._task.device)[1]
