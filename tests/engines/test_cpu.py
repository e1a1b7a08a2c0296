import math
from fractions import Fraction

import ciw
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mecnet
from mecnet.control.world import World
from mecnet.model.equipment import Equipment
from mecnet.model.records import Records
from mecnet.opening.stations import make_setup
from mecnet.workload.arrivals import Traffic
from tests.support import LONG, RADIO, assert_consistent, replay, run

pytestmark = pytest.mark.usefixtures("coarse")


def exact_finishes(starts, works):
    """Processor sharing the slow way: each task's remaining work, in fractions."""
    waiting = sorted(range(len(starts)), key=starts.__getitem__, reverse=True)
    left, finishes, now = {}, [None] * len(starts), Fraction(0)
    while waiting or left:
        steps = [Fraction(starts[waiting[-1]]) - now] if waiting else []
        step = min(steps + ([min(left.values()) * len(left)] if left else []))
        left, now = {task: work - step / len(left) for task, work in left.items()}, now + step
        while waiting and starts[waiting[-1]] == now:
            task = waiting.pop()
            left[task] = Fraction(works[task])
        for task in [task for task, work in left.items() if work == 0]:
            finishes[task] = float(now)
            del left[task]
    return finishes


@pytest.mark.parametrize(
    ("arrivals", "work", "finishes"),
    [
        ([0, 0, 0], [1, 2, 3], [3, 5, 6]),
        ([0, 5], [10, 10], [15, 20]),
        ([0] * 1000, [1] * 1000, [1000] * 1000),
        ([0, 0], [0, 1], [0, 1]),
        ([0, 1, 2], [1, 1, 0], [1, 2, 2]),  # Each arrival ties with a departure.
    ],
)
def test_hand_calculated_finishes(tmp_path, engine, arrivals, work, finishes):
    result = run(replay(tmp_path, arrivals, work), engine=engine)
    assert result.tasks.finish.tolist() == pytest.approx(finishes, rel=1e-12)
    assert_consistent(result)


@pytest.mark.parametrize("background", [1.0, 2e9])
def test_ten_cycles_keep_their_digits_after_a_billion_seconds(tmp_path, engine, background):
    # Without the tasks between, the time 0 would be refused as a placeholder among Unix times.
    arrivals, seconds = [0, 2.5e8, 5e8, 7.5e8, 1e9, 1e9], [background, 1, 1, 1, 1e-8, 1e-8]
    tasks = run(replay(tmp_path, arrivals, seconds), engine=engine).tasks
    sharing = 3 if background > 1e9 else 2
    assert tasks.edge_delay[-2:].tolist() == pytest.approx([sharing * 1e-8] * 2, rel=1e-9, abs=0)
    assert tasks.delay[-2:].tolist() == tasks.edge_delay[-2:].tolist()


QUARTERS = st.integers(0, 12).map(lambda n: n / 4)
TIMES = QUARTERS | st.floats(0.001, 10)


@pytest.mark.slow
@settings(max_examples=120 if LONG else 50)
@given(
    st.lists(st.tuples(TIMES, TIMES, QUARTERS), min_size=1, max_size=12), st.sampled_from(["simpy", "fast"])
)
def test_sharing_agrees_with_exact_fractions_and_keeps_its_bounds(tmp_path, rows, engine):
    tasks = run(replay(tmp_path, *zip(*rows, strict=True)), {"devices.queue": False}, engine).tasks
    starts, work = (tasks.arrival + tasks.upload_time).to_numpy(), tasks.workload.to_numpy() / 1e9
    assert tasks.finish.tolist() == pytest.approx(exact_finishes(starts, work), abs=1e-9)
    together = np.minimum.outer(work, work).sum(axis=1)
    assert (work - 1e-9 <= tasks.edge_delay).all() and (tasks.edge_delay <= together + 1e-9).all()
    # Work is conserved: the CPU empties when a first-come, first-served one would.
    empty = 0.0
    for start, seconds in sorted(zip(starts, work, strict=True)):
        empty = max(empty, start) + seconds
    assert tasks.finish.max() == pytest.approx(empty, abs=1e-9)


class Listed(ciw.dists.Distribution):
    """Ciw's own `Sequential` holds an iterator, which Python 3.14 can no longer copy."""

    def __init__(self, values):
        self.values = values[::-1]

    def sample(self, t=None, ind=None):
        return self.values.pop()


def test_a_stream_agrees_with_ciw_task_by_task(engine):
    tasks = run("mm1", {"arrivals.duration": 3000, "run.replications": 1}, engine).tasks
    network = ciw.create_network(
        arrival_distributions=[Listed([*np.diff(tasks.arrival, prepend=0).tolist(), math.inf])],
        service_distributions=[Listed((tasks.workload / 1e9).tolist())],
        number_of_servers=[math.inf],
    )
    simulation = ciw.Simulation(network, node_class=ciw.PSNode)
    simulation.simulate_until_max_time(1e6)
    theirs = [record.exit_date for record in sorted(simulation.get_all_records(), key=lambda r: r.id_number)]
    assert tasks.finish.tolist() == pytest.approx(theirs, abs=1e-9, rel=0)


def test_a_static_split_gives_each_task_its_part_to_the_end(engine):
    edge = run("paper", {"station.sharing": "static", "arrivals.rounds": 50}, engine).tasks.query(
        "status == 'edge'"
    )
    m = edge.groupby("round").task.transform("size")
    assert m.max() > 3
    np.testing.assert_allclose(edge.edge_delay, edge.workload * m / 1e8)


def test_uploads_wait_in_order_for_a_channel(tmp_path, engine):
    scenario = replay(tmp_path, [0, 0, 0, 1, 9], [0] * 5, [3, 2, 2, 0, 1], radio=RADIO | {"channels": 2})
    result = run(scenario, {"devices.queue": False}, engine)
    assert result.tasks.channel_wait.tolist() == [0, 0, 2, 2, 0]
    assert_consistent(result)


def test_a_task_that_is_given_up_records_its_time_on_the_cpu(tmp_path, engine):
    """The first is dropped at its deadline, the second is cut off at 12 s, and the third is delivered."""
    events = [{"at": 12, "set": {"station.up": False}}, {"at": 13, "set": {"station.up": True}}]
    tables = replay(tmp_path, [0, 10, 20], [9, 9, 1], [1, 0.5, 0], events=events)
    scenario = mecnet.load(tables, {"programs.job": {"deadline": 4, "drop": True}})
    world = World(Equipment(make_setup(scenario)), Traffic(scenario, 0), engine)
    records = Records.join(list(world.records()))
    assert (records.wasted_from.tolist(), records.wasted_until.tolist()) == ([1, 0.5, 0], [4, 2, 0])
