"""The mailbox of a task, device or station in a user's protocol: its unread messages and its pending
`receive` calls."""

import copy
import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, NoReturn

import numpy as np
from simpy import Event
from simpy.events import Condition

from mecnet.engines.clock import Clock, Moment
from mecnet.engines.order import AT_ONCE, EXPIRIES

_UNCHANGING = frozenset({type(None), bool, int, float, str, bytes, np.float64, np.int64})


class Address(NamedTuple):
    """The address of a device, by its number, or of one of its tasks. A station's address is its name.

    >>> import mecnet
    >>> mecnet.Address(device=3, task=17).device
    3
    """

    device: int
    task: int | None = None


@dataclass(frozen=True, slots=True)
class Received:
    """A message, as `receive` gives it.

    Attributes:
        sender: A station's name, or an `Address`. Pass it to `send` to answer.
        body: A copy of what was sent, as it was then.
        sent: The time of sending, so that `env.now - sent` is its age.

    Make one to test a protocol by hand:

    >>> import mecnet
    >>> mecnet.Received(sender="north", body={"load": 2}, sent=1.5).body["load"]
    2
    """

    sender: str | Address
    body: Any
    sent: float


class Letter(NamedTuple):
    """A message that has not yet been read. `epoch` is `Clock.epoch` at the time of sending."""

    sender: str | Address
    body: Any
    sent: float
    epoch: float
    shared: bool
    """Whether the body is a broadcast's, so that each receiver must be given a copy."""

    def sent_at(self, clock: Clock) -> float:
        """The time of sending, counted from the start of the present round."""
        return self.sent - (clock.epoch - self.epoch)


def snapshot(body: Any) -> Any:
    """Returns a deep copy of a message's body, so that the sender's later changes do not reach it."""
    try:
        return _copied(body)
    except RecursionError:  # The body contains itself.
        return copy.deepcopy(body)


def _copied(body: Any) -> Any:
    """Copies a body. Plain containers are copied several times as quickly as by `deepcopy`."""
    kind = type(body)
    if kind in _UNCHANGING:
        return body
    if kind is tuple or kind is list:
        return kind(body if _UNCHANGING.issuperset(map(type, body)) else map(_copied, body))
    if kind is dict:
        return dict(zip(body, map(_copied, body.values()), strict=True))
    return copy.deepcopy(body)


class _Listeners(list[Callable[[Any], None]]):
    """A list of event callbacks that notices when a process starts to wait for a message.

    It replaces SimPy's list on a `receive` event, and on any condition, such as `a | b`, that contains one.
    `waits` are those `receive` events. A process that yields the event appends a callback, and that puts the
    `waits` in their mailboxes' queues again.
    """

    __slots__ = ("used", "waits")

    def __init__(self, *waits: "Wait") -> None:
        self.waits, self.used = [*waits], False

    def append(self, callback: Callable[[Any], None]) -> None:
        super().append(callback)
        owner = getattr(callback, "__self__", None)
        if isinstance(owner, Condition):
            if owner.callbacks is self:  # SimPy gives a condition a callback of its own, to build its value.
                return
            if type(owner.callbacks) is list:
                owner.callbacks = _Listeners()
            if isinstance(owner.callbacks, _Listeners):
                owner.callbacks.waits += self.waits
        self.used = True
        for wait in self.waits:
            wait.mailbox.attend(wait)


def _is_wanted(event: Event) -> bool:
    """Whether a process is waiting for this event, directly or through a condition. An event that has not
    been yielded yet also counts as wanted."""
    if event.triggered:
        return False
    if not getattr(event.callbacks, "used", True):
        return True
    owners = (getattr(callback, "__self__", None) for callback in event.callbacks)
    return any(one is not event and (not isinstance(one, Condition) or _is_wanted(one)) for one in owners)


class Wait(Event):
    """The event that `receive` returns. If a process stops waiting for it, as when another event of a
    condition comes first, it consumes no message until a process yields it again."""

    def __init__(self, mailbox: "Mailbox") -> None:
        self.env, self.callbacks, self.mailbox = mailbox.clock, _Listeners(self), mailbox
        self.expiry: Moment | None = None

    def _not_yielded(self) -> NoReturn:
        raise AttributeError("receive gives an event; put 'yield' before it to get the message")

    sender = body = sent = property(_not_yielded)

    def end(self, message: Received | None) -> None:
        if self.expiry and self.expiry.callbacks:
            self.expiry.callbacks.clear()
        self.mailbox.clock.at(self.env.now, AT_ONCE, self, message)  # type: ignore[arg-type]


class Mailbox:
    """A node's unread messages. The oldest message goes to the oldest pending `receive`, and only the newest
    `room` are kept."""

    def __init__(self, clock: Clock, room: int) -> None:
        self.clock = clock
        self._letters: deque[Letter] = deque(maxlen=room)
        self._waits: dict[Wait, None] = {}
        self._tidy_at = 8

    def receive(self, timeout: float) -> Wait:
        self.attend(wait := Wait(self))
        if timeout < math.inf and not wait.triggered:
            wait.expiry = self.clock.at(self.clock.now + timeout, EXPIRIES)
            wait.expiry.callbacks.append(lambda _: wait.end(None))
        return wait

    def attend(self, wait: Wait) -> None:
        """Gives a pending `receive` the oldest unread message, or else queues it for the next one."""
        if wait.triggered or wait in self._waits:
            return
        if self._letters:
            wait.end(self._open(self._letters.popleft()))
            return
        if len(self._waits) > self._tidy_at:
            self._waits = dict.fromkeys(filter(_is_wanted, self._waits))
            self._tidy_at = 2 * len(self._waits) + 8
        self._waits[wait] = None

    def put(self, letter: Letter) -> bool:
        """Delivers a message, and returns whether the oldest unread one was discarded to make room for it."""
        while self._waits:
            del self._waits[wait := next(iter(self._waits))]
            if _is_wanted(wait):
                wait.end(self._open(letter))
                return False
        full = len(self._letters) == self._letters.maxlen
        self._letters.append(letter)
        return full

    def _open(self, letter: Letter) -> Received:
        body = snapshot(letter.body) if letter.shared else letter.body
        return Received(letter.sender, body, letter.sent_at(self.clock))
