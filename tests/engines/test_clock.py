"""The clock keeps processes alive from round to round, and the SimPy engine's tasks are processes."""

import mecnet
from mecnet.control.world import World
from mecnet.engines.clock import Clock
from mecnet.model.equipment import Equipment
from mecnet.model.records import Records
from mecnet.opening.stations import make_setup
from mecnet.workload.arrivals import Traffic


def test_a_restart_keeps_the_wait_that_is_left_and_forgets_abandoned_moments():
    clock, woken = Clock(), []

    def sleep():
        yield clock.timeout(5)
        woken.append(clock.now)

    clock.process(sleep())
    clock.at(100, 3)
    clock.advance(2)
    clock.restart()
    clock.run()
    assert (woken, clock.now) == ([3], 3)


def test_a_process_lives_through_all_rounds_and_sees_each_task_as_a_process():
    deadline = {"deadline": 1000, "drop": True}
    scenario = mecnet.load("paper", {"arrivals.rounds": 6, "programs.face": deadline, "station.cpu": "1 GHz"})
    equipment = Equipment(make_setup(scenario))
    alone = Records.join(list(World(equipment, Traffic(scenario, 0)).records()))
    world, rounds, ticks = World(equipment, Traffic(scenario, 0)), set(), []

    def watch():
        while True:
            yield world.clock.timeout(0.5)
            ticks.append(world.clock.now)
            for task in world.plane.devices.away.values():
                assert task.process.is_alive and task.process.name == "offload"
                rounds.add(task.round)

    world.clock.process(watch())
    watched = Records.join(list(world.records()))
    assert rounds == set(range(6)) and (watched.delay == alone.delay).all()
    lengths = [watched.delay[(watched.round == number) & watched.served].max() for number in range(6)]
    assert len(ticks) == int(sum(lengths) / 0.5)
