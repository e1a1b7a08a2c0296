"""The way of a user's messages. Every time here is worked out by hand."""

import json
import math

import numpy as np
import pytest

from mecnet.engines.simpy.mailbox import Address
from mecnet.model.setup import Delivery
from tests.control.staging import ALWAYS, in_rounds, listener, play, times, two_stations
from tests.support import AskFirst, write

pytestmark = pytest.mark.usefixtures("coarse")

# A device that is 100 m away has an SNR of 3, and so 2 bit/s for each hertz.
SHANNON = {
    "rate": None,
    "bandwidth": 5e6,
    "power": 3,
    "noise": 1e-4,
    "path_loss": "log-distance",
    "exponent": 2,
    "reference_loss": 0,
}
RESULTS = {"programs.job.output": 1e6}
PHYSICAL = {"radio": SHANNON | {"distance": 100}}


def sender(to, bits, *at):
    def send(node):
        for time in at or [0]:
            yield node.env.timeout(time - node.env.now)
            node.send(to, time, bits)

    return send


def arrivals(keys, device):
    heard = []
    records, journal = play(keys, device=device, station=listener(heard))
    return times(heard), records, journal


@pytest.mark.parametrize("keys", [{}, in_rounds(3)])
@pytest.mark.parametrize(
    "losses, delay, joules",
    [({}, 1.5201, 0.25), ({"request_loss": 1}, 2.2, 2), ({"loss": 1}, 2.2, 2)],
)
def test_asking_first_costs_the_bits_and_two_latencies(keys, losses, delay, joules):
    asks = AskFirst()
    records, journal = play(
        keys | {"protocol": {"latency": 0.01} | losses}, task=asks.task, station=asks.station
    )
    assert records.delay == pytest.approx([delay] * len(records))
    assert records.energy == pytest.approx([joules + 0.5e-4] * len(records))
    assert journal.message_bits == 1000 * len(records)
    assert journal.counts["messages_lost"] == len(losses) * len(records)


@pytest.mark.parametrize(
    "keys, message, task, seconds_on_air",
    [
        ({"devices.queue": False}, 0.2, 1.5, 0.1),
        ({"devices.queue": False, "radio.sharing": "time"}, 0.3, 1.6, 0.1),
        ({"devices.queue": False, "radio.channels": 1}, 0.6, 1.5, 0.1),
        ({"devices.queue": True}, 0.6, 1.5, 0.1),
    ],
)
def test_a_message_shares_the_uplink_as_a_task_would(keys, message, task, seconds_on_air):
    """It needs 0.1 s alone, and is sent 0.1 s into the task's upload of 0.5 s."""
    heard, records, journal = arrivals(ALWAYS | keys, sender("bs", 1e6, 0.1))
    assert (heard, records.delay[0]) == (pytest.approx([message]), pytest.approx(task))
    assert journal.message_energy == pytest.approx(0.5 * seconds_on_air)


@pytest.mark.parametrize("keys", [{"devices.queue": False}, in_rounds(1), {"radio.sharing": "time"}])
def test_a_device_sends_its_messages_one_after_another(keys):
    assert arrivals(keys, sender("bs", 1e6, 0, 0))[0] == pytest.approx([0.1, 0.2])


def test_in_rounds_a_task_waits_for_the_transmitter_that_a_message_holds():
    assert arrivals(ALWAYS | in_rounds(1), sender("bs", 1e6))[1].delay == pytest.approx([1.6])


@pytest.mark.parametrize("keys", [{}, {"devices.queue": False}, in_rounds(1)])
def test_a_run_goes_up_after_its_own_tasks_message(keys):
    def task(task):
        task.send("bs", "first", 1e6)
        yield task.run("bs")

    assert play(keys, task=task)[0].delay == pytest.approx([1.6])


def test_on_half_the_band_a_message_has_twice_the_snr():
    heard, _, journal = arrivals(
        PHYSICAL | {"devices.count": 2, "radio.sharing": "frequency"}, sender("bs", 1e6)
    )
    assert heard == pytest.approx([1e6 / (2.5e6 * math.log2(7))] * 2)
    assert journal.message_energy == pytest.approx(3 * sum(heard))


@pytest.mark.parametrize("keys, bits", [({}, 1e6), (in_rounds(4), 3e7)])
def test_messages_in_two_cells_interfere(tmp_path, keys, bits):
    """Each device is 100 m from its own station and 200 m from the other. A round lasts 2 s."""
    network = {
        "stations": write(tmp_path, "s.csv", "name,x,y", "a,0,0", "b,300,0"),
        "devices": write(tmp_path, "d.csv", "device,x,y", "p,100,0", "q,200,0"),
    }

    def device(device):
        yield from sender(device.station, bits)(device)

    radio = SHANNON | {"sharing": "time", "interference": True}
    heard = arrivals(keys | {"network": network, "radio": radio, "devices.count": None}, device)[0]
    assert heard == pytest.approx([bits / (5e6 * math.log2(1 + 3 / (1 + 3 / 4)))] * 2)


def test_a_message_meets_a_measured_link_as_it_is_at_the_time(tmp_path):
    file = write(tmp_path, "link.csv", "time,rate", "0,1e6", "10,2e6", "20,2e6")
    radio = {"trace": {"file": file, "time": "time", "rate": "rate", "unit": "bit/s"}, "offset": 0}
    assert arrivals(
        {"radio": None, "radio.trace": radio["trace"], "radio.offset": 0, "devices.queue": False},
        sender("bs", 2e6, 1, 9),
    )[0] == pytest.approx([3, 10.5])


@pytest.mark.parametrize("sharing, message, task", [("dedicated", 2.5, 2.5), ("time", 3, 3)])
def test_a_message_shares_the_downlink_with_results(sharing, message, task):
    """The result needs 1 s from 1.5 s on, and the message 0.5 s from 2 s on."""
    keys, heard = {"downlink": {"rate": 1e6, "sharing": sharing}, "programs.job.output": 1e6}, []
    records, _ = play(ALWAYS | keys, station=sender(0, 5e5, 2), device=listener(heard))
    assert (times(heard), records.delay[0]) == (pytest.approx([message]), pytest.approx(task))


@pytest.mark.parametrize("reach", [0, 1])
def test_a_device_reaches_another_station_through_its_own(tmp_path, reach):
    """Up: 0.1 s, the latency, 1 s on the link and 10 ms. Back: the same link, 0.5 s down and the latency."""
    keys = {"network.reach": reach, "protocol.latency": 0.25, "downlink.rate": 2e6} | RESULTS
    answers, neighbours = [], {}

    def device(device):
        if device.station == "a":
            device.send("b", "hello", 1e6)
            answer = yield device.receive()
            answers.append((answer.sender, answer.sent, device.env.now))

    def station(station):
        neighbours[station.name] = station.neighbours
        station.send((yield station.receive()).sender, "back", 1e6)

    journal = play(two_stations(tmp_path) | keys, device=device, station=station)[1]
    assert answers == [("b", pytest.approx(1.36), pytest.approx(1.36 + 1.01 + 0.75))]
    assert neighbours == ({"a": ("b",), "b": ("a",)} if reach else {"a": (), "b": ()})
    assert sum(journal.link_bits) == 2e6 * reach and not sum(journal.carried)


def test_a_message_shares_the_backhaul_with_a_task(tmp_path):
    """From 0.5 s on, a task's 5 Mbit and a message's 1 Mbit the other way halve 1 Mbit/s for 2 s."""
    heard = []

    def task(task):
        yield task.run("b" if task.station == "a" else "local")

    def station(station):
        yield from (sender("a", 1e6, 0.5) if station.name == "b" else listener(heard))(station)

    records, _ = play(two_stations(tmp_path) | {"network.reach": 1}, task=task, station=station)
    assert times(heard) == pytest.approx([2.51])
    assert records.delay[0] == pytest.approx(0.5 + 6 + 0.01 + 1 + 0.01)


def test_a_message_follows_a_device_that_has_moved(tmp_path):
    """The device changes cell at 10 s, and is gone after 20 s."""
    moves = write(
        tmp_path, "m.csv", "device,time,x,y", "car,0,0,0", "car,20,2e6,0", "van,0,0,0", "van,100,0,0"
    )
    keys, heard, cells = two_stations(tmp_path) | {"mobility.file": moves, "devices.count": None}, [], []

    def station(station):
        if station.name == "a":
            yield from sender(0, 1e6, 5, 15, 25)(station)
        else:
            for _ in range(3):
                yield station.env.timeout(8)
                cells.append(station.devices)

    journal = play(keys, station=station, device=listener(heard))[1]
    assert times(heard) == pytest.approx([5, 16.01])
    assert cells == [(), (0,), ()] and journal.counts["messages_lost"] == 1


def test_a_station_that_is_down_neither_hears_nor_sends():
    events = [{"at": 10, "set": {"station.up": False}}, {"at": 20, "set": {"station.up": True}}]
    keys, heard = {"events": events, "protocol.latency": 0.25}, []
    assert arrivals(keys, sender("bs", 0, 9, 9.9, 15, 19.9))[0] == pytest.approx([9.25, 20.15])
    play(keys, station=sender(0, 0, 9.9, 15, 19.9, 21), device=listener(heard))
    assert times(heard) == pytest.approx([10.15, 21.25])


@pytest.mark.parametrize("bits", [0, 8])
def test_nothing_gets_through_without_coverage(bits):
    radio = {
        "rate": None,
        "link": "nr",
        "bandwidth": "20 MHz",
        "power": "23 dBm",
        "noise": "-94 dBm",
        "distance": "30 km",
    }
    heard = []

    def both(node):
        node.send("bs" if hasattr(node, "number") else 0, "anyone?", bits)
        yield from listener(heard)(node)

    journal = play({"radio": radio}, device=both, station=both)[1]
    assert not heard and journal.counts["messages_lost"] == 2 and not journal.message_energy


@pytest.mark.parametrize("keys", [{"arrivals.period": 5, "arrivals.duration": 10}, in_rounds(2)])
def test_a_devices_message_has_the_link_that_its_tasks_have(keys):
    radio, took = SHANNON | {"radius": 100, "shadowing": 4}, {}

    def device(device):
        for number in range(2):
            while device.round < number and "arrivals.rounds" in keys:
                yield device.env.timeout(0.01)
            device.send("bs", (number, device.number), 5)
            yield device.env.timeout(0.01)

    def station(station):
        while True:
            message = yield station.receive()
            took[message.body] = station.env.now - message.sent

    keys = keys | {"radio": radio, "devices": {"count": 3, "queue": False}}
    records, _ = play(keys, device=device, station=station)
    assert [1e6 * took[key] for key in sorted(took)] == pytest.approx(records.upload_time)
    assert len(set(records.upload_time)) >= 3


def test_each_message_of_a_device_fades_in_its_own_way():
    """With a mean SNR of 3, a rate of 2 bit/s a hertz or more has the chance 1/e."""
    keys = {"radio": SHANNON | {"distance": 100, "fading": "rayleigh"}, "devices.queue": False}
    sent = np.arange(1000) / 10
    share = np.mean(arrivals(keys, sender("bs", 10, *sent))[0] - sent <= 1e-6)
    assert abs(share - 1 / math.e) < 4 * math.sqrt((1 - 1 / math.e) / math.e / len(sent))


def test_each_direction_has_its_own_loss():
    count, up, down = 2000, [], []

    def talker(to, heard):
        def talk(node):
            node.env.process(listener(heard)(node))
            yield from sender(to, 0, *(n / 100 for n in range(count)))(node)

        return talk

    keys = {"protocol": {"request_loss": 0.1, "loss": 0.4}}
    counts = play(keys, device=talker("bs", down), station=talker(0, up))[1].counts
    for heard, loss in ((up, 0.1), (down, 0.4)):
        assert abs(1 - len(heard) / count - loss) < 4 * math.sqrt(loss * (1 - loss) / count)
    assert counts["messages"] == 2 * count == counts["messages_lost"] + counts["messages_delivered"]
    assert counts["messages_delivered"] == len(up) + len(down)


def test_a_broadcast_is_sent_once_and_each_device_has_its_own_copy():
    heard = []

    def station(station):
        station.broadcast(body := [], bits=1e6)
        body.append("changed afterwards")
        yield from ()

    def device(device):
        message = yield device.receive()
        message.body.append(device.number)
        heard.append((device.env.now, message.body))

    keys = {"devices.count": 3, "downlink": {"rate": 1e6, "sharing": "time"}, "protocol.latency": 0.25}
    journal = play(keys | RESULTS, station=station, device=device)[1]
    assert heard == [(1.25, [0]), (1.25, [1]), (1.25, [2])]
    assert (journal.counts["messages"], journal.counts["messages_delivered"], journal.message_bits) == (
        1,
        3,
        1e6,
    )


def test_a_body_arrives_as_it_was_sent():
    heard, looped = [], []
    looped.append(looped)

    def device(device):
        device.send("bs", body := {"loads": ([1], np.zeros(1))})
        body["loads"][0][0] = body["loads"][1][0] = 5
        device.send("bs", looped)
        yield from ()

    play(device=device, station=listener(heard))
    (_, first), (_, second) = heard
    assert first == {"loads": ([1], 0)} and second is second[0] is not looped


def test_the_log_has_both_ends_and_an_answer_to_a_task_that_has_ended_is_thrown_away():
    senders = []

    def task(task):
        task.send("bs", {"ask": 1}, 1e6)
        yield task.env.timeout(0.01)

    def station(station):
        senders.append((yield station.receive()).sender)
        station.send(senders[0], "late")

    records, journal = play({"protocol": {"latency": 0.25, "log": True}}, task=task, station=station)
    assert senders == [Address(0, 0)] and records.energy[0] == pytest.approx(0.05)
    assert (
        journal.deliveries
        == journal.first_deliveries
        == [
            Delivery(0, 0, 0.35, -1, 0, 0, -1, 0, 1e6, "{'ask': 1}"),
            Delivery(0, 0.35, 0.6, 0, -1, -1, 0, 0, 0, "late"),
        ]
    )


@pytest.mark.parametrize("sharing", ["dedicated", "time"])
def test_a_message_stays_on_its_way_from_round_to_round(tmp_path, sharing):
    """Rounds last 2 s. A message needs 3 s to go up, the latency, and 3 s and 10 ms on the link."""
    keys = {"radio.sharing": sharing, "network.link_rate": 1e7, "protocol.latency": 0.25}
    heard = []

    def device(device):
        if device.station == "a":
            device.send("b", "first", 3e7)
            yield device.env.timeout(2.5)
            device.send("b", "second", 3e7)

    def station(station):
        while True:
            message = yield station.receive()
            heard.extend([station.round, station.env.now, station.env.now - message.sent])

    play(two_stations(tmp_path) | in_rounds(6) | keys, device=device, station=station)
    # The second has the transmitter from 3 s on, and joins the link as the first leaves it.
    first, second = 6.26, 9.26
    assert heard == pytest.approx([3, first - 6, first, 4, second - 8, second - 2.5])


@pytest.mark.parametrize("sharing", ["time", "frequency"])
@pytest.mark.parametrize(("keys", "seconds"), [({}, 100), (in_rounds(10), 20)])
def test_a_band_is_busy_with_a_message_that_outlasts_a_round_or_the_run(keys, seconds, sharing):
    downlink = {"downlink": {"rate": 1e7, "sharing": sharing}}
    keys = keys | downlink | {"radio": SHANNON | {"distance": 100, "sharing": sharing}}
    journal = play(keys, device=sender("bs", 1e10), station=sender(0, 1e10, 1))[1]
    assert journal.band_busy + journal.downlink_busy == pytest.approx([seconds, seconds - 1])


@pytest.mark.parametrize("reach", [0, 1])
def test_a_message_shares_a_link_with_a_programs_download(tmp_path, reach):
    """A program's 3 Mbit and a message's 1 Mbit halve 1 Mbit/s for 2 s. The link's delay is 10 ms."""
    nodes = [{"id": name} for name in "ab"]
    graph = {"nodes": nodes, "links": [{"source": "a", "target": "b", "delay": 0.01}]}
    network = {"graph": write(tmp_path, "g.json", json.dumps(graph)), "provider": "a", "link_rate": 1e6}
    keys, heard = {"station.preinstalled": False, "programs.job.size": "3 Mbit"}, []

    def station(station):
        yield from (sender("a", 1e6) if station.name == "b" else listener(heard))(station)

    journal = play(keys | {"network": network | {"reach": reach}}, station=station)[1]
    assert times(heard) == pytest.approx([2.01]) and journal.installed_at == pytest.approx([0, 4.01])


@pytest.mark.parametrize(
    "keys",
    [
        {"radio": SHANNON | {"link": "nr", "distance": 300, "fading": "rayleigh"}, "downlink.rate": 1e6},
        {"downlink.rate": {"dist": "choice", "values": [0, 1e6]}},
    ],
)
def test_a_task_with_coverage_gets_its_answers_though_it_has_no_result_to_show_its_downlink(keys):
    answered = {True: [], False: []}

    def task(task):
        task.send(task.station, "anyone?")
        answered[task.upload_time < math.inf].append((yield task.receive(timeout=1)) is not None)

    def station(station):
        while True:
            station.send((yield station.receive()).sender, "yes", 1000)

    play(keys | {"devices.count": 60}, task=task, station=station)
    assert {covered: set(answers) for covered, answers in answered.items()} == {True: {True}, False: {False}}
