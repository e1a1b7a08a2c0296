"""The kernel's memory: numpy tables of records. Each class here declares the fields of one table's rows.

The kernel allocates nothing. Python makes these tables, and makes them longer when the kernel asks.
"""

from collections.abc import Iterator
from functools import cache
from operator import itemgetter
from typing import Any, NamedTuple, Protocol, TypeVar, cast

import numpy as np

from mecnet.arrays import Floats, Ints

T_co = TypeVar("T_co", covariant=True)
NONE = -1

# Why the kernel returns: the stations' next event is due (CONTROL), the block or command is done (FINISHED),
# a table needs more rows (FULL), a closed stream needs more draws (SUPPLY), the last task of a program to be
# evicted has left (IDLE), a station must react to a miss (MISS), a program's download has ended (FETCHED), a
# job needs a value from Python (PAUSED), or an upload's channel gains are needed (GAINS).
CONTROL, FINISHED, FULL, SUPPLY, IDLE, MISS, FETCHED, PAUSED, GAINS = range(9)
# The values of `KernelState.until`, which says when the kernel returns FINISHED: never, once the block's last
# task has arisen, or once every task has ended.
NEVER, AT_LAST_ARRIVAL, AT_LAST_END = range(3)
# The values of `KernelState.command`: do nothing, set a CPU's speed, cut off a station's tasks at an outage,
# start a program's download, or start the devices of a closed stream.
NOTHING, SET_SPEED, FAIL, FETCH, START_LOOP = range(5)
# The values of `ServerRow.rule`: processor sharing, preemptive service of a limited number of jobs by rank,
# or a band divided in frequency.
SHARED, RANKED, DIVIDED = range(3)
# The values of `JobRow.stage`, which says what a task does next, in the order of its path.
(
    ASK, HEARD, TIMED_OUT, ANSWERED,
    ACCESS, TRANSMITTER, CHANNEL, UPLOAD, MEASURED, UPLOADED,
    FORWARD, FORWARDED,
    COMPUTE, TAKE_PART, COMPUTED,
    RETURN, RETURNED, HANDOVER, LOCATED,
    DOWNLOAD, DOWNLOADED,
    DELIVER, DROP, LOSE, FALL_BACK, RUN_LOCALLY, PROGRAM_FETCHED,
) = range(27)  # fmt: skip
# Each job has NODES heap nodes, at these offsets from `JobRow.node`: for its timer, for its deadline, for the
# server or queue that it is in, and for its server's heap of jobs that can be preempted.
TIMER, DEADLINE, QUEUED, STANDBY, NODES = range(5)


class Table(Protocol[T_co]):
    """A numpy array of records."""

    def __getitem__(self, row: Any, /) -> T_co: ...
    def __iter__(self) -> Iterator[T_co]: ...
    def __len__(self) -> int: ...


def _field(name: str) -> property:
    return property(itemgetter(name), lambda row, value: row.__setitem__(name, value))


@cache
def _dtype(record: type) -> np.dtype[Any]:
    """Makes a numpy type whose rows have the class's fields as attributes. `np.record` would do that too, but
    it is slow, and its own attribute `device` hides the field of that name."""
    fields = {name: _field(name) for name in record.__annotations__}
    row = type(record.__name__, (np.void,), fields)
    return np.dtype((row, np.dtype(list(record.__annotations__.items()), align=True)))


def table(record: type[T_co], shape: int | tuple[int, int], /, **columns: Any) -> Table[T_co]:
    """Returns a table of zeros, apart from the columns given."""
    rows = np.zeros(shape, _dtype(cast(type, record)))
    for name, values in columns.items():
        rows[name] = values
    return cast(Table[T_co], rows)


def array(rows: Table[Any]) -> Any:
    """Returns a table typed as a plain array, for numpy's own operations."""
    return rows


class KernelState:
    """The kernel's settings, counters and other single values, as the one row of the table `Core.run`."""

    now: float
    row: int
    rows: int
    first: int
    """`row` is the block's next row, `rows` its number of rows, and `first` the number of its first task."""
    late: int
    """How many tasks of earlier blocks have ended during the present block."""
    round: int
    in_flight: int
    free: int
    """The index of the first unused row of `jobs`, or NONE if all are in use."""
    timers: int
    turns: int
    until: int
    reason: int
    subject: int
    """`reason` is why the kernel must return after this event, and `subject` the station or task row
    concerned."""
    paused: int
    command: int
    argument: float
    sightings: int
    messages: int
    reports: int
    """`sightings`, `messages` and `reports` count the rows in use in the tables of those names."""
    opens: float
    closes: float
    duration: float
    stations: int
    rounds: bool
    closed: bool
    depth: int
    rule: int
    learning_rate: float
    static: bool
    by_work_left: bool
    by_arrival: float
    by_joining: float
    queues: bool
    adjusts: bool
    channels: bool
    first_channel: int
    measured_link: bool
    access_delay: float
    uplinks: int
    downlinks: int
    first_route: int
    """`uplinks`, `downlinks` and `first_route` are the numbers of the first servers of each kind. The first
    two are NONE if that band is not shared."""
    forwards: bool
    handover: bool
    protocol: bool
    period: float
    last_announcement: int
    latency: float
    loss: float
    request_loss: float
    timeout: float
    retries: int
    admission: int
    log: bool
    announces_loads: bool
    interferes: bool
    gap: float
    heard_from: int
    heard_to: int
    """The tasks in rows `heard_from` up to `heard_to` have their gains in `Radio.heard`."""
    on_air: int
    air_first: int
    air_wait: float
    air_then: float
    air_ahead: float
    """`on_air` counts the interfering uploads. Upload `air_first` ends first, `air_wait` seconds after the
    last start or end. That was at `air_then` on the clock, plus the rounding error `air_ahead`."""


class JobRow:
    """A task in progress. Fields that `simpy.task.Task` also has mean the same as there."""

    number: int
    stage: int
    node: int
    next: int
    previous: int
    station: int
    device: int
    program: int
    server: int
    route: int
    cell: int
    at: int
    """The number of the server that the job is at, or NONE."""
    gate: int
    """The row in `Radio.gates` of the transmitter or the channels that the job is queued for, or NONE."""
    outages: int
    attempt: int
    status: int
    sent: bool
    hit: bool
    admitted: bool
    timed: bool
    doomed: bool
    """`timed` says whether the job's timer is set, and `doomed` whether a timer is set to drop it at its
    deadline."""
    started: bool
    has_transmitter: bool
    has_channel: bool
    arrival: float
    workload: float
    theta: float
    local_time: float
    upload_time: float
    band_time: float
    download_time: float
    tie: float
    input: float
    output: float
    local_energy: float
    power: float
    sinr: float
    link_offset: float
    price: float
    delta: float
    probability: float
    overhead: float
    device_wait: float
    channel_wait: float
    transfer_time: float
    way_there: float
    wasted_from: float
    wasted_until: float
    edge_delay: float
    delay: float
    upload_energy: float
    compute_energy: float
    since: float
    span: float
    left: float
    rank: float
    pace: float
    turn: int
    joined_origin: float
    joined_elapsed: float
    spent: float
    """The job's seconds at the server that it has just left. After a pause for a handover, it is the seconds
    to forward the result."""
    end: float


class HeapNode:
    """A node of a pairing heap. `previous` is its parent if it is a first child."""

    key: float
    order: int
    child: int
    sibling: int
    previous: int
    owner: int


class ServerRow:
    """A CPU, band or backhaul route, whose fields follow `simpy.servers.Server`. `finishing`, `waiting` and
    `worst` are the roots of three heaps: the running jobs by virtual finishing time, the waiting jobs by
    rank, and the running jobs with the first to be preempted on top."""

    rule: int
    speed: float
    curve: int
    """The index in `Core.curves` at which the server's speed-up curve starts."""
    concurrency: float
    capacity: float
    crowding: float
    share: float
    """With the present number of running jobs, `crowding` is the seconds that a job needs for one core-second
    of work, and `share` is the fraction of the server that is busy."""
    running: int
    present: int
    origin: float
    elapsed: float
    virtual: float
    finishes: float
    busy: float
    early_busy: float
    finishing: int
    waiting: int
    worst: int


class SiteRow:
    """The state of a station or the cloud, whose fields follow `simpy.site.Site`. `announced` is the row of
    its latest announcement in `Signals.announcements`, or NONE."""

    up: bool
    observed: bool
    alert: bool
    outages: int
    load: int
    admissions: int
    revenue: float
    uplink_stretch: float
    downlink_stretch: float
    announced: int
    reported: int
    """The row in `Places.reports` of the station's latest load report."""
    heard: int
    """The number of the station's last announcement that the device now deciding has received."""


class DeviceRow:
    cpu_free: float
    transmitter_free: float
    expected_end: float
    coming: float
    coming_end: float
    """For the device's uploads that are still in NR's access delay, `coming` is the total seconds for which
    they are expected to use the transmitter, and `coming_end` is when the last is expected to end."""
    believed: float
    """The δ that a learning device expects; NaN until it has learnt one."""
    think: float
    key: int


class Program:
    patience: float
    rank: float


class Terms:
    """A program's `Offer` at a place. The price is NaN if it is not on offer."""

    price: float
    delta: float
    low: float
    high: float
    tie: float
    probability: float


class Holding:
    """One program's state at one place: the number of its tasks that are admitted and not yet computed, and
    whether the program is to be evicted once those have finished."""

    running: int
    leaving: bool


class GateRow:
    room: int
    waiting: int


class Announced:
    """A station's announcement of its offers, without the offers themselves. Those of announcement row n are
    in `Places.offers`, at row n plus the number of places."""

    since: int
    delivered: float
    silent: bool
    previous: int


class LoadReport:
    """A report of a station's load, and when it was first sent. `previous` is the row of the station's
    previous report."""

    station: int
    number: int
    sent: float
    load: int
    previous: int


class LogEntry:
    """A logged message, or a task that a station has heard of. For a task, `event` is 1 for a request and 0
    for a miss."""

    time: float
    station: int
    event: int
    device: int
    program: int
    probability: float


class Route:
    """A route from a station to a place. For the task being decided, `sheet` is the row of `Places.offers`
    that its device knows for that place, and `cost` is the value that the policy ranks the route by."""

    server: int
    delay: float
    rate: float
    first_link: int
    last_link: int
    carried: float
    sheet: int
    cost: float
    rising: bool


class Link:
    capacity: float
    first_route: int
    last_route: int
    seen: bool
    full: bool
    spare: float
    crossing: float


class Core(NamedTuple):
    """The kernel's main tables. `times` has the time at which each server's next job ends, and `tree` is a
    tournament tree that finds the earliest."""

    run: Table[KernelState]
    jobs: Table[JobRow]
    nodes: Table[HeapNode]
    servers: Table[ServerRow]
    times: Floats
    tree: Ints
    curves: Floats


class Places(NamedTuple):
    sites: Table[SiteRow]
    devices: Table[DeviceRow]
    programs: Table[Program]
    offers: Table[Terms]
    holdings: Table[Holding]
    sightings: Table[LogEntry]
    reports: Table[LoadReport]


class Radio(NamedTuple):
    """The radio's tables. `rates` has a row of SINR thresholds and a row of their rates, and is empty for a
    Shannon link.

    `uploads`, `cells` and `gains` are the interference tables of `engines.air`, with a row of `gains` for
    each job. `heard` has the gains of the tasks that arise next.
    """

    gates: Table[GateRow]
    rates: Floats
    uploads: Floats
    cells: Floats
    gains: Floats
    heard: Floats


class Signals(NamedTuple):
    announcements: Table[Announced]
    messages: Table[LogEntry]
    counts: Ints


class RouteTables(NamedTuple):
    """The backhaul's tables.

    `crossed` holds two adjacency lists, end to end: the links of each route, and the routes over each link.
    `queue` is scratch space for a breadth-first search of them. `weights` says in what proportions tasks
    divide among places of equal cost. It has a column for each program, a row for each route, and then a row
    for each station with the weight of staying on the device.
    """

    first: Ints
    routes: Table[Route]
    links: Table[Link]
    crossed: Ints
    queue: Ints
    weights: Floats


class Loop(NamedTuple):
    """The arrays of a closed stream's `Supply`, which holds each device's next tasks and think times. `rows`
    has the row of `Supply.tasks` that each task of the present block came from."""

    used: Ints
    expires: Floats
    thought: Ints
    wake: Floats
    think: Floats
    first: Ints
    start: Floats
    end: Floats
    rows: Ints
