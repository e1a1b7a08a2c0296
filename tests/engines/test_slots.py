"""The slotted uplink against hand calculations, its theory, and a plain loop over the slots."""

import random

import numpy as np
import pandas as pd
import pytest

import mecnet
from mecnet.engines.simpy.slots import SlottedCell
from mecnet.model.records import BLOCK_ROW, REQUEST
from mecnet.scenario import nr
from mecnet.workload.radio import uplink_rate_at
from tests.engines.slot_loop import PARTS, by_the_rules, cell, emulate, traced
from tests.support import LONG

MS = 1e-3
SRSRAN = {"pattern": "DDDDDDSUUU", "period": 20 * MS}
SHORT = {"pattern": "DDDSU", "period": 5 * MS}
FDD = {"pattern": "F", "period": 1 * MS}


def close(values, expected):
    np.testing.assert_allclose(values, expected, rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize(
    ("mac", "ends"), [(SHORT, (7.5, 2.5, 45, 40)), (SRSRAN, (9, 4, 34.5, 29.5)), (FDD, (6, 1.5, 17, 12.5))]
)
def test_a_lone_upload_ends_as_counted_by_hand(tmp_path, mac, ends):
    arrivals = traced(tmp_path, (0.3 * MS, 0, 800), (1 + 0.3 * MS, 0, 800_000))
    asked, configured = (
        emulate(cell(mac | {"access": access}, arrivals=arrivals))[0] for access in ("request", "configured")
    )
    close([asked.end[0], configured.end[0], asked.end[1] - 1, configured.end[1] - 1], np.multiply(ends, MS))
    assert not asked.channel_wait.any() and not configured.channel_wait.any()


def blocks_of(world):
    return pd.DataFrame(np.frombuffer(world.journal.blocks, BLOCK_ROW)).query(f"kind != {REQUEST}")


@pytest.mark.parametrize(
    ("mac", "mean"),
    [
        (SHORT, 8.0),
        # The example setting of github.com/aygong/srsRAN_Project_Low_Latency.
        ({"pattern": "DDSU", "period": 2 * MS, "k2": 2}, 5.5),
        ({"pattern": "DDSU", "period": 2 * MS, "k2": 2, "lead": 1}, 3.5),
        ({"pattern": "DDSU", "period": 2 * MS, "k2": 2, "access": "configured"}, 1.5),
    ],
)
def test_the_mean_over_the_moment_of_arrival(tmp_path, mac, mean):
    """An upload's time falls in a straight line within a slot, so the slots' middles give the exact mean."""
    moments = [(0.1 * k + (k + 0.5) * 0.5 * MS, 0, 800) for k in range(20)]
    close(emulate(cell(mac, arrivals=traced(tmp_path, *moments)))[0].upload_time.mean(), mean * MS)


def test_failures_add_their_odds_in_round_trips():
    arrivals = {"process": "periodic", "period": 0.2, "phase": "aligned", "duration": 400}
    tasks, _ = emulate(cell(SHORT | {"bler": 0.3}, arrivals=arrivals))
    trips = tasks.retransmission_wait / (5 * MS)
    close(tasks.upload_time, (7.5 + 5 * trips.round()) * MS)
    close(tasks.upload_energy, 0.2 * 0.5 * MS * (1 + trips))
    assert trips.mean() == pytest.approx(0.3 / 0.7, abs=4 * 0.3**0.5 / 0.7 / len(tasks) ** 0.5)


@pytest.mark.parametrize(("scheduler", "best_of"), [("round-robin", 1), ("max-rate", 4)])
def test_saturated_devices_get_the_mean_rate_of_one_or_of_the_best(scheduler, best_of):
    """A device that does best on less than the whole band leaves the rest, which adds a little."""
    mac, program = (
        FDD | {"scheduler": scheduler, "coherence": 0.5 * MS},
        {"input": 1e9, "deadline": 2, "drop": True},
    )
    tasks, world = emulate(cell(mac, {"distance": 150, "fading": "rayleigh"}, 4, program))
    slots = blocks_of(world).query("start > 0.02").groupby("start").bits
    fades = -np.log(1 - ((np.arange(2000) + 0.5) / 2000) ** (1 / best_of))
    rates = nr.sizes_at(tasks.snr[0] * fades, 51, world.plane.equipment.model.slots.link.gap).max(axis=1)
    assert slots.first().mean() == pytest.approx(rates.mean(), abs=4 * rates.std() / len(slots) ** 0.5)
    assert slots.sum().mean() == pytest.approx(rates.mean(), rel=0.05)


def test_proportional_fair_gives_equal_turns_and_max_rate_all_to_the_strong():
    radio, program = (
        {"distance": {"dist": "uniform", "low": 40, "high": 200}},
        {"input": 1e9, "deadline": 1, "drop": True},
    )
    fair, greedy = (
        emulate(cell(FDD | {"scheduler": scheduler}, radio, 4, program))[0]
        for scheduler in ("proportional-fair", "max-rate")
    )
    assert fair.snr.max() > 10 * fair.snr.min()
    assert list(fair.band_time) == pytest.approx([0.25] * 4, abs=0.02)
    assert greedy.band_time[greedy.snr.idxmin()] < 0.03


def mean_end(distance, devices, sharing=None):
    """Of long uploads that start at once: in slots, or on a fluid link with this `sharing`."""
    tables = cell({"bler": 0.01}, {"distance": distance}, devices, {"input": 1e6 if distance > 500 else 1e7})
    if sharing:
        del tables["mac"]
        tables["radio"] |= {"sharing": sharing, "uplink_share": 0.3}
    return emulate(tables)[0].end.mean()


@pytest.mark.parametrize(("distance", "devices"), [(20, 1), (250, 1), (700, 1), (1500, 1), (20, 3), (250, 3)])
def test_long_uploads_take_as_long_as_on_the_fluid_link(distance, devices):
    assert mean_end(distance, devices) == pytest.approx(mean_end(distance, devices, "time"), rel=0.1)


@pytest.mark.parametrize(
    ("subcarrier", "bandwidth"), [("15 kHz", "10 MHz"), ("30 kHz", "100 MHz"), ("60 kHz", "10 MHz")]
)
def test_full_blocks_carry_the_fluid_links_rate_at_every_sinr(subcarrier, bandwidth):
    """But for the lowest scheme on one resource block, whose 36.6 bits the standard rounds down to 32."""
    radio = mecnet.load(cell(radio={"subcarrier": subcarrier, "bandwidth": bandwidth})).settings.radio
    blocks, least = nr.BLOCKS[radio.subcarrier][radio.bandwidth], nr.least_sinrs(radio.gap)
    sinrs = np.geomspace(1.01 * least[0] / blocks, 2 * least[-1], 2000)
    sizes = nr.sizes_at(sinrs, blocks, radio.gap).max(axis=1)
    ratio = uplink_rate_at(radio, sinrs) / (sizes * radio.subcarrier / 15)
    assert ratio[sizes > 32] == pytest.approx(1, abs=0.1)
    close(ratio[sizes == 32], 12 * 14 * 0.92 * 240 / 1024 / 32)


def test_weak_devices_share_a_slot_better_than_by_turns_and_worse_than_in_equal_parts():
    assert mean_end(700, 3, "frequency") < mean_end(700, 3) < mean_end(700, 3, "time")


def test_a_weak_device_sends_on_fewer_resource_blocks():
    tasks, world = emulate(cell(FDD, {"distance": 1500, "bandwidth": "100 MHz"}, program={"input": 1e4}))
    least = nr.least_sinrs(world.plane.equipment.model.slots.link.gap)[0]
    assert tasks.snr[0] < least / 10 and list(tasks.status) == ["edge"]
    assert (blocks_of(world).width <= 273 * tasks.snr[0] / least).all()


def test_the_parts_of_two_uploads_that_meet(tmp_path):
    """Both ask in slot 4, and send first blocks in 14. Slots 24 and 29 then each hold the rest of one."""
    arrivals = traced(tmp_path, (0.3 * MS, 0, 4608 + 59_432), (0.4 * MS, 1, 4608 + 59_432))
    tasks, world = emulate(cell(SHORT | {"processing": 2 * MS}, devices=2, arrivals=arrivals))
    close(tasks[[*PARTS, "channel_wait"]] / MS, [[1.7, 9.5, 0, 1, 0], [1.6, 9.5, 0, 1, 2.5]])
    close(tasks.end, [14.5 * MS, 17 * MS])
    close(tasks.upload_energy, 0.2 * MS)
    close(tasks.band_time, 55 / 51 * 2.5 * MS)
    close(world.journal.band_busy, [tasks.band_time.sum()])


def test_a_lone_upload_never_waits_for_others():
    mac = SRSRAN | {"bler": 0.3, "coherence": MS, "offset": "random"}
    for access in ("request", "configured"):
        radio, program = {"distance": 900, "fading": "rayleigh"}, {"input": 2e4}
        tasks, _ = emulate(cell(mac | {"access": access}, radio, 1, program, {"rounds": 50}))
        assert not tasks.channel_wait.any() and tasks.retransmission_wait.mean() > 5 * MS


@pytest.mark.parametrize("queue", [False, True])
def test_one_request_serves_all_that_is_in_the_buffer(tmp_path, queue):
    """The second joins the first block. The third comes as that is being sent, and must ask anew."""
    tables = cell(SHORT, arrivals=traced(tmp_path, (0.3 * MS, 0, 800), (6 * MS, 0, 800), (7.1 * MS, 0, 800)))
    tables["devices"]["queue"] = queue
    tasks, _ = emulate(tables)
    close(tasks.end / MS, [7.5, 7.5, 17.5])
    close(tasks.upload_energy / (0.2 * 0.5 * MS), [0.5, 0.5, 1])


def test_an_upload_holds_its_channel_from_its_request_to_its_end(tmp_path):
    arrivals = traced(tmp_path, (0.3 * MS, 0, 800), (0.4 * MS, 1, 800))
    tasks, _ = emulate(cell(SHORT, {"channels": 1}, 2, arrivals=arrivals))
    close(tasks[["end", "channel_wait"]] / MS, [[7.5, 0], [17.5, 7.1]])


@pytest.mark.parametrize("sharing", ["dedicated", "time"])
def test_a_result_waits_for_a_downlink_slot(sharing):
    """The upload ends at 4 ms, and two more uplink slots follow it."""
    mac, downlink = SRSRAN | {"access": "configured"}, {"rate": 1e6, "sharing": sharing}
    tasks, _ = emulate(cell(mac, program={"output": 100}, downlink=downlink))
    np.testing.assert_allclose(tasks[["download_time", "delay"]] / MS, [[1.1, 5.1]], rtol=1e-6)


def test_idle_slots_are_not_played(tmp_path, monkeypatch):
    monkeypatch.setattr("mecnet.engines.simpy.slots._MOST_AHEAD", 0)
    played, play = [], SlottedCell._play
    monkeypatch.setattr(SlottedCell, "_play", lambda self, slot: played.append(slot) or play(self, slot))
    tasks, _ = emulate(cell(SHORT, arrivals=traced(tmp_path, (0.3 * MS, 0, 800), (1e6, 0, 800))))
    assert played == [4, 14, 2 * 10**9 + 4, 2 * 10**9 + 14]
    np.testing.assert_allclose(tasks.upload_time, [7.2 * MS, 7.5 * MS], rtol=1e-6)


def test_moving_devices_upload_in_the_cell_where_each_task_arose():
    stream = {"process": "poisson", "rate": 40, "duration": 0.3}
    network = {"network": {"grid": 2, "spacing": 100}, "mobility": {"speed": 900}}
    tables = cell(
        SHORT | {"bler": 0.1}, {"distance": None, "radius": 80}, 3, {"input": 3e4}, stream, **network
    )
    del tables["radio"]["distance"]
    tasks, world = emulate(tables)
    assert tasks.groupby("device").station.nunique().max() == 2
    close(tasks.end, by_the_rules(world.plane.equipment.scenario, tasks).end)


def test_an_upload_goes_on_through_an_outage_as_on_the_fluid_link(tmp_path):
    """The first task falls back once it has crossed. The second shares its last block."""
    events = [{"at": at * MS, "set": {"station.up": up}} for at, up in ((16, False), (18, True))]
    arrivals = traced(tmp_path, (0.3 * MS, 0, 800_000), (20.3 * MS, 0, 800))
    tasks, _ = emulate(cell(SHORT, arrivals=arrivals, events=events))
    assert list(tasks.status) == ["fallback", "edge"]
    close(tasks.end / MS, [45, 45])


def drawn_cell(seed):
    draw = random.Random(seed)
    pick = lambda *options: draw.choice(options)  # noqa: E731
    mac = {
        "pattern": pick("DDDSU", "DDDDDDSUUU", "F", "DSUU", "UFD"),
        "access": pick("request", "configured"),
        "period": pick(0.5, 1, 2.5, 3.3, 10) * MS,
        "offset": pick(0, "random", 0.7 * MS),
        "first_grant": pick(100, 4096, 30_000),
        "lead": pick(0, 1, 4),
        "k2": pick(0, 2, 4),
        "bler": pick(0, 0.1, 0.4),
        "scheduler": pick("proportional-fair", "round-robin", "max-rate"),
        "processing": pick(0, 0.8 * MS),
    }
    radio = pick(
        {"bandwidth": "5 MHz"}, {"bandwidth": "10 MHz"}, {"bandwidth": "5 MHz", "subcarrier": "15 kHz"}
    )
    radio |= {
        "distance": {"dist": "uniform", "low": 50, "high": pick(300, 900)},
        "fading": pick("none", "rayleigh"),
    }
    if radio["fading"] == "rayleigh" and pick(True, False):
        mac["coherence"] = pick(0.5, 3) * MS
    program = {"input": {"dist": "exponential", "mean": pick(500, 8000, 20_000)}}
    program |= pick({}, {}, {"deadline": pick(6.1, 20.3) * MS, "drop": True})
    devices = pick(1, 3, 8)
    stream = {"process": "poisson", "rate": pick(200, 600) / devices, "duration": 0.08}
    arrivals = pick({"rounds": 4}, stream, stream, stream)
    tables = cell(mac, radio, devices, program, arrivals, seed=seed)
    tables["devices"]["queue"] = "rounds" not in arrivals and pick(True, False)
    return tables


@pytest.mark.parametrize("seed", range(1500 if LONG else 30))
def test_generated_cells_agree_with_a_plain_loop_upload_by_upload(seed):
    tasks, world = emulate(drawn_cell(seed))
    scenario = world.plane.equipment.scenario
    tasks, mac = tasks[np.isfinite(tasks.upload_time)], scenario.settings.mac
    plain, served = by_the_rules(scenario, tasks), tasks.status == "edge"
    close(tasks.end.where(served), plain.end)
    close(tasks.upload_energy, 0.2 * plain.slots_on_air * 15 / scenario.settings.radio.subcarrier)
    close(tasks[PARTS][served].sum(axis=1) + mac.processing, tasks.upload_time[served])
    close(tasks.end[~served], tasks.finish[~served])
    assert (tasks[[*PARTS, "channel_wait"]] >= 0).all(axis=None)
    assert mac.bler or not tasks.retransmission_wait.any()
