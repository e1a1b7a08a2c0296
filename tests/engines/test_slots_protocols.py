"""Users' protocols on NR's uplink: messages, runs and `share_uplink`, in slots and on the fluid link."""

import numpy as np
import pytest

from mecnet.engines.simpy.mistakes import ProtocolError
from tests.engines.slot_loop import cell, emulate, setup_of, traced
from tests.engines.steering import Steps, play
from tests.engines.test_slots import FDD, MS, SHORT, SRSRAN, blocks_of, close


class Asks:
    def task(self, task):
        task.send(task.station, "room?", bits=800)
        answer = yield task.receive()
        self.times = answer.body, task.env.now
        yield task.run(task.station)

    def station(self, station):
        while True:
            message = yield station.receive()
            station.send(message.sender, station.env.now, bits=100)


def test_a_message_waits_for_its_occasion_and_its_answer_for_a_downlink_slot():
    tasks, world = emulate(cell(SRSRAN, downlink={"rate": 1e6}), Asks())
    close(world.journal.protocol.times, [9 * MS, 10.1 * MS])
    close(tasks[["upload_time", "upload_energy"]], [[(29 - 10.1) * MS, 2 * 0.2 * 0.5 * MS]])


def test_a_message_outlasts_rounds_that_are_shorter_than_its_wait():
    class Late:
        def task(self, task):
            yield task.run("local")

        def device(self, device):
            device.send(device.station, "hello", bits=800)
            yield from ()

        def station(self, station):
            message = yield station.receive()
            self.waited = station.env.now - message.sent

    _, world = emulate(cell(SRSRAN, program={"workload": 0.7}, arrivals={"rounds": 20}), Late())
    close(world.journal.protocol.waited, 9 * MS)


@pytest.mark.parametrize(("cancel", "end"), [(1, 7.5), (5, 7.5), (8, 17.5), (13, 22.5)])
def test_a_cancelled_run_leaves_the_buffer(cancel, end):
    """A small run takes over the request of a large one. If that is spent, it asks anew."""

    def task(task):
        large = task.run(task.station, input=1e6)
        yield task.env.timeout(cancel * MS)
        small = task.run(task.station)
        large.cancel()
        yield small

    runs = play(setup_of(cell(SHORT)), Steps(task)).runs
    close(runs.upload_end / MS, [cancel, end])
    close(runs.occasion_wait + runs.grant_wait + runs.air_time, runs.upload_end - runs.start)


def test_a_forwarded_task_goes_up_in_its_own_cell_and_waits_there_for_a_downlink_slot():
    """Two uploads end at 9 ms, and share a link for 8.3 ms and 1 ms. Slots 37 to 39 are the uplink's."""

    def task(task):
        yield task.run("cell-1" if task.station == "cell-0" else "cell-0", input=830, output=100)

    network = {"grid": 2, "spacing": 300, "reach": 1, "link_rate": 2e5}
    tables = cell(SRSRAN, program={"output": 100}, network=network, downlink={"rate": 1e6})
    tasks, world = emulate(tables, Steps(task))
    np.testing.assert_allclose(tasks.delay / MS, 20.1, rtol=1e-6)
    assert list(blocks_of(world).station) == list(tasks.station) == [0, 1]


class Rule:
    def __init__(self, shares):
        self.shares, self.seen = shares, []

    def share_uplink(self, jobs, band):
        self.seen.append((band.time, [(job.device, job.left, job.rate) for job in jobs]))
        return self.shares(jobs)


@pytest.mark.slow
def test_a_rule_divides_each_slots_resource_blocks():
    rule, program = Rule(lambda jobs: [0.6, 0.3]), {"input": 1e9, "deadline": 0.1001, "drop": True}
    _, world = emulate(cell(FDD, devices=2, program=program), rule)
    widths = blocks_of(world).query("start > 0.008").pivot(index="start", columns="device", values="width")
    assert list(widths.mean()) == pytest.approx([0.6 * 51, 0.3 * 51], abs=1 / len(widths))
    assert (widths.max() - widths.min() == 1).all()
    time, jobs = world.journal.protocol.seen[1]
    close([time, *jobs[1]], [9 * MS, 1, 1e9 - 4608, 59_432 / (0.5 * MS)])


def test_what_the_first_job_cannot_use_goes_to_the_next(tmp_path):
    """Each first block takes 4 of the 51 resource blocks, so twelve fit, and a part of the thirteenth."""
    arrivals = traced(tmp_path, *((device * 1e-5, device, 4096) for device in range(14)))
    newest_first = Rule(lambda jobs: {jobs[-1]: 1})
    tasks, _ = emulate(cell(SHORT, devices=14, arrivals=arrivals), newest_first)
    close(tasks.end / MS, [10, 12.5, *[7.5] * 12])


def test_a_rule_that_never_gives_a_share_is_named():
    with pytest.raises(ProtocolError, match="gave no share to any job"):
        emulate(cell(SHORT), Rule(lambda jobs: {}))


def fluid(sharing, **changes):
    tables = cell(radio={"sharing": sharing, "uplink_share": 1, "access_delay": 0.01}, **changes)
    del tables["mac"]
    return tables


RATE = 51 * 12 * 28_000 * 0.92 * 8 * 948 / 1024


@pytest.mark.parametrize("rule", [None, Rule(lambda jobs: [1 / len(jobs)] * len(jobs))])
def test_the_fluid_links_access_delay_takes_up_no_band_and_no_energy(rule):
    tasks, world = emulate(fluid("time", devices=2, program={"input": RATE * MS}), rule)
    close(tasks[["upload_time", "channel_wait", "upload_energy"]], [[11 * MS, MS, 0.2 * MS]] * 2)
    close(world.journal.band_busy, [2 * MS])


@pytest.mark.parametrize("rule", [None, Rule(lambda jobs: [1 / len(jobs)] * len(jobs))])
def test_a_part_of_the_fluid_band_is_no_faster_than_all_of_it(rule):
    """At 1,500 m a device does best on one resource block, so three fit side by side."""
    ends = []
    for devices in (1, 3):
        tables = fluid("frequency", devices=devices)
        tables["radio"]["distance"] = 1500
        ends += list(emulate(tables, rule)[0].end)
    close(ends[1:], ends[0])


def test_runs_and_messages_each_wait_out_the_whole_access_delay():
    def task(task):
        yield task.run(task.station, 0.25) & task.run(task.station, 0.75, input=RATE * MS)
        yield task.run(task.station, input=0)

    runs = play(setup_of(fluid("dedicated", program={"input": RATE * MS})), Steps(task)).runs
    close(runs.upload_time / MS, [10.25, 11, 0])
    close(runs.upload_end[:2] / MS, [10.25, 11.25])
    close(emulate(fluid("dedicated"), Asks())[1].journal.protocol.times, [0.01 + 800 / RATE] * 2)


@pytest.mark.parametrize(("bits", "blocks"), [(8, 1), (100_000, 3)])
def test_a_task_that_ends_before_its_message_pays_for_the_slots_of_that_message(bits, blocks):
    class Tells:
        def task(self, task):
            yield task.run("local")
            task.send(task.station, "done", bits=bits)

    tasks, _ = emulate(cell(SRSRAN), Tells())
    close(tasks.upload_energy, [blocks * 0.2 * 0.5 * MS])
