"""The base class of a protocol's tasks, devices and stations, and the process that runs a user's
generator."""

import math
from collections.abc import Callable
from functools import cached_property
from numbers import Real
from types import GeneratorType
from typing import TYPE_CHECKING, Any, NoReturn, Self

import numpy as np
from simpy import Environment, Event

from mecnet.engines.clock import PromptProcess
from mecnet.engines.simpy.mailbox import Address, Mailbox
from mecnet.engines.simpy.mistakes import ProtocolError, first_line, waiting_line
from mecnet.engines.simpy.task import Task
from mecnet.errors import InputError
from mecnet.model.setup import Reading
from mecnet.workload.links import DeviceLink

if TYPE_CHECKING:
    from mecnet.engines.simpy.post import Post

MOST_METRICS = 1000
_NUMBERS = (int, float, Real)
"""The types accepted as numbers. `int` and `float` come first, since they are much quicker to test for than
`Real`."""


def amount(value: Any, what: str) -> float:
    """Returns a number from a user's code as a float. Raises `InputError`, naming `what`, unless it is finite
    and 0 or more."""
    if isinstance(value, _NUMBERS) and not isinstance(value, bool) and 0 <= float(value) < math.inf:
        return float(value)
    raise InputError(f"{what} must be a number, 0 or more, not {value!r}")


class Node:
    """A task, a device or a station, as a user's protocol sees it.

    Attributes:
        env: The SimPy environment.

    >>> import mecnet
    >>> issubclass(mecnet.StationNode, mecnet.Node)
    True
    """

    _room = 100_000
    """The most unread messages that the node keeps."""
    _draws = 0
    """How many random draws the node's messages have used."""
    _energy = 0.0
    """The joules that the node has spent on sending messages."""

    def __init__(self, post: "Post", address: str | Address, task: Task | None = None) -> None:
        self.env: Environment = post.clock
        self._post, self._address, self._task = post, address, task

    def send(self, to: str | Address | int, body: Any, bits: float = 0) -> None:
        """Sends a copy of `body` to another node. `to` is a station's name, a message's `sender` or a
        device's number."""
        self._post.send(self, to, body, amount(bits, "send: bits"))

    def receive(self, timeout: float | None = None) -> Event:
        """Returns an event whose value is the next message, or None if `timeout` seconds pass first."""
        self._post.note_call()
        endless = timeout is None or timeout == math.inf
        return self._mailbox.receive(math.inf if endless else amount(timeout, "receive: timeout"))

    def record(self, name: str, value: float) -> None:
        """Adds a value to a metric, whose mean the summary gives."""
        post = self._post
        if not isinstance(name, str) or not name:
            raise InputError(f"record: a metric's name must be text, not {name!r}")
        if not isinstance(value, (*_NUMBERS, np.bool_)) or not abs(float(value)) < math.inf:
            raise InputError(f"record: the value of '{name}' must be a finite number, not {value!r}")
        post.note_call()
        post.metric_names.add(name)
        if len(post.metric_names) > MOST_METRICS:
            raise InputError(
                f"record: a protocol may have {MOST_METRICS:,} metrics, and '{name}' is one more"
            )
        if post.open:
            time = self._task.arrival if self._task else self.env.now
            post.journal.metrics.append(Reading(self.round, time, str(name), float(value)))

    @property
    def elapsed(self) -> float:
        """The seconds since the replication began. Unlike `env.now` it does not restart with each round, so
        use it for timestamps."""
        return self._post.clock.epoch + self.env.now

    @property
    def now(self) -> NoReturn:
        raise AttributeError(f"{self!r} has no 'now'; did you mean 'env.now'?")

    @property
    def round(self) -> int:
        """The number of the present round, and 0 in a stream."""
        return self._post.clock.round

    @cached_property
    def random(self) -> np.random.Generator:
        """The random generator that belongs to this task, device or station. It is fixed by the seed and the
        replication."""
        return np.random.default_rng(self._post.key("random", self._address))

    @cached_property
    def _mailbox(self) -> Mailbox:
        return Mailbox(self._post.clock, self._room)

    @cached_property
    def _key(self) -> int:
        return self._post.key("messages", self._address) >> 32

    @cached_property
    def _link(self) -> DeviceLink:
        assert self._task is not None
        return self._post.whereabouts.link_of(self._task)

    def __repr__(self) -> str:
        if isinstance(address := self._address, str):
            return f"station '{address}'"
        return ("" if address.task is None else f"task {address.task} of ") + f"device {address.device}"

    def __deepcopy__(self, memo: object) -> Self:
        return self

    def __reduce__(self) -> tuple[type[str], tuple[str]]:
        """Pickles a node as its description, so that a protocol that has kept one can return from a
        worker."""
        return str, (repr(self),)


class Script(PromptProcess):
    """The process that runs a user's generator for a node. The node can receive messages as soon as this
    object is made, and `begin` starts the generator.

    For a task, `on_return` is called with the node when the generator returns. After that, or after `stop`,
    messages to the task are discarded.
    """

    def __init__(
        self, node: Node, method: Callable[[Any], Any], on_return: Callable[[Any], None] | None = None
    ) -> None:
        self.node, self._on_return, steps = node, on_return, method(node)
        if type(steps) is not GeneratorType:
            raise ProtocolError(f"{first_line(method)}: must be a generator, which has a 'yield' in it")
        PromptProcess.__init__(self, node.env, steps)
        self.steps, node._post.scripts[node._address] = steps, self

    def returned(self) -> None:
        node = self.node
        if self._on_return and node._post.scripts.pop(node._address, None):
            self._on_return(node)

    def stop(self, cause: object = None) -> None:
        self.node._post.scripts.pop(self.node._address, None)
        try:
            super().stop(cause)
        except RuntimeError:
            if not (line := waiting_line(self.steps)):
                raise
            raise ProtocolError(f"{line}: {self.node!r} has ended, and can wait no longer") from None
