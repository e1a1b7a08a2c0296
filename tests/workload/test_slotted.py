"""What a lone device expects of the slotted uplink, against hand counts and the rules played literally."""

import itertools
import math

import numpy as np
import pytest

import mecnet
from mecnet.scenario import nr
from mecnet.workload.slotted import slotted_link

TOP = np.array([1e6])


def cell(mac=(), **changes):
    """One device at the top scheme, on 20 MHz at 30 kHz."""
    tables = {
        "station": {"cpu": "10 GHz"},
        "programs": [{"name": "job", "workload": 1e8, "input": "100 B"}],
        "devices": {"count": 1, "cpu": "1 GHz"},
        "radio": {"link": "nr", "bandwidth": "20 MHz", "power": "23 dBm", "noise": "-96 dBm", "distance": 20},
        "mac": {"bler": 0, "offset": 0} | dict(mac),
        "arrivals": {"process": "poisson", "rate": 0.05, "duration": 1000},
    }
    return mecnet.load(tables, changes)


def milliseconds(scenario, bits, snr=TOP):
    return 1e3 * slotted_link(scenario).alone(np.array([float(bits)]), snr).time.item()


def played(mac, ready, offset, blocks, fails):
    """The slots that an upload of a first block and so many more takes, slot by slot. Times are in slots."""
    letters, period = mac["pattern"], mac["period"] / 5e-4

    def carries(slot, kinds):
        return letters[slot % len(letters)] in kinds

    def granted(slot, heard):
        grant = next(s for s in itertools.count(slot - mac["k2"], -1) if carries(s, "DSF"))
        return grant >= heard + 1 + mac["lead"]

    occasions = (
        next(s for s in itertools.count(math.ceil(offset + n * period - 1e-9)) if carries(s, "UF"))
        for n in itertools.count(int((ready - offset - len(letters)) // period) - 1)
    )
    occasion = next(slot for slot in occasions if slot >= ready)
    failed, first, reported = [], True, None
    for slot in filter(lambda slot: carries(slot, "UF"), itertools.count(occasion)):
        if failed and granted(slot, failed[0]):
            failed.pop(0)
        elif first and (mac["access"] == "configured" or granted(slot, occasion)):
            first = False
        elif blocks and reported is not None and granted(slot, reported):
            blocks -= 1
        else:
            continue
        if fails():
            failed.append(slot)
        elif reported is None:
            reported = slot
        if not (failed or blocks):
            return slot + 1 - ready


@pytest.mark.parametrize(
    ("mac", "expected"),
    [
        ({"pattern": "DDDSU", "period": "5 ms"}, 8.0),
        ({"pattern": "DDDSU", "period": "5 ms", "access": "configured", "processing": "1 ms"}, 4.0),
        ({}, 15.5),
        # Two tenths of the offsets put the occasion into the later uplink slots, which are a slot quicker.
        ({"offset": "random"}, 15.4),
        ({"pattern": "DDDSU", "period": "5 ms", "bler": 0.2}, 8.0 + 0.25 * 5),
        ({"pattern": "DDSU", "period": "2 ms", "k2": 2}, 5.5),
        ({"pattern": "DDSU", "period": "2 ms", "k2": 2, "lead": 1}, 3.5),
        ({"pattern": "DDSU", "period": "2 ms", "k2": 2, "access": "configured"}, 1.5),
    ],
)
def test_a_small_upload_takes_what_counting_by_hand_gives(mac, expected):
    assert milliseconds(cell(mac), 800) == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize(
    ("pattern", "period", "ends"),
    [("DDDSU", 5, (7.5, 2.5, 45.0, 40.0)), ("DDDDDDSUUU", 20, (9.0, 4.0, 34.5, 29.5))],
)
def test_an_upload_at_the_start_of_a_round_ends_with_a_known_slot(pattern, period, ends):
    rounds = {"arrivals": {"rounds": 1}}
    cases = itertools.product((800, 8e5), ("request", "configured"))
    for (bits, access), end in zip(cases, ends, strict=True):
        mac = {"pattern": pattern, "period": period / 1e3, "access": access}
        scenario = mecnet.load(cell(mac).document.tables | rounds)
        assert milliseconds(scenario, bits) == pytest.approx(end, rel=1e-12)


@pytest.mark.parametrize("seed", range(12))
def test_the_mean_over_moments_offsets_and_failures_is_that_of_playing_the_rules(seed):
    random = np.random.default_rng(seed)
    mac = {
        "pattern": str(random.choice(["F", "DDDSU", "DDDDDDSUUU", "DUUDDSU", "UFD"])),
        "period": float(random.choice([2e-4, 1e-3, 3.3e-3, 5e-3, 0.02])),
        "access": str(random.choice(["request", "configured"])),
        "offset": ["random", 1.7e-3][seed % 2],
        "lead": int(random.integers(5)),
        "k2": int(random.integers(5)),
        "bler": float(random.choice([0.0, 0.1, 0.4])),
    }
    blocks, ticks, count = int(random.choice([0, 1, 2, 9])), seed % 3 == 0, 1500
    aligned = {"process": "periodic", "period": 0.1012, "phase": "aligned", "duration": 20.2, "warmup": 0}
    scenario = mecnet.load(cell(mac).document.tables | ({"arrivals": aligned} if ticks else {}))
    moments = 0.1012 * random.integers(200, size=count) if ticks else random.uniform(0, 23.1, count)
    offsets = np.full(count, 1.7e-3) if seed % 2 else random.uniform(0, mac["period"], count)
    times = 0.5 * np.array([
        played(mac, round(moment / 5e-4, 7), offset / 5e-4, blocks, lambda: random.random() < mac["bler"])
        for moment, offset in zip(moments, offsets, strict=True)
    ])  # fmt: skip
    assert slotted_link(scenario).doubt is None
    error = times.std() / count**0.5
    assert milliseconds(scenario, 4608 + 59432 * blocks) == pytest.approx(times.mean(), abs=4 * error)


@pytest.mark.parametrize("blocks", [1023, 1024, 1025, 1026, 5000])
def test_an_upload_beyond_the_table_of_blocks_is_still_exact_without_failures(blocks):
    mac = {"pattern": "DDDDDDSUUU", "period": 0.02, "access": "request", "lead": 4, "k2": 4}
    scenario = mecnet.load(cell(mac).document.tables | {"arrivals": {"rounds": 1}})
    expected = played(mac, 0, 0, blocks, lambda: False) / 2
    assert milliseconds(scenario, 4608 + 59432 * blocks) == pytest.approx(expected, rel=1e-12)


def test_a_weak_device_expects_the_blocks_that_it_has_the_power_for():
    scenario = cell({"pattern": "F", "period": "0.5 ms"})
    for snr in (0.008, 0.05, 0.9, 30.0):
        sizes = nr.sizes_at(snr, 51, 3.0)
        first = sizes[sizes >= min(4096, sizes.max())][0]
        blocks = math.ceil((1e5 - first) / sizes.max())
        # Half a slot until the occasion, and round trips of 9 slots for the request and for the report.
        assert milliseconds(scenario, 1e5, np.array([snr])) == pytest.approx((0.5 + 18 + blocks) / 2)
    assert milliseconds(scenario, 1e5, np.array([0.006])) == math.inf
    assert milliseconds(scenario, 0) == 0


def test_a_small_upload_takes_up_its_first_grant_and_is_on_air_for_one_slot_a_try():
    in_rounds = mecnet.load(cell({"bler": 0.2}).document.tables | {"arrivals": {"rounds": 1}})
    lone = slotted_link(in_rounds).alone(np.array([800.0]), TOP)
    assert lone.band.item() == pytest.approx(4 / 51 * 5e-4 / 0.3 / 0.8)
    assert lone.on_air.item() == pytest.approx(5e-4 / 0.8)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"mac.pattern": "DDXU"}, ["mac.pattern", "D, S, U or F"]),
        ({"mac.pattern": ""}, ["mac.pattern"]),
        ({"mac.pattern": "DDS"}, ["mac.pattern", "no slot for uploads"]),
        ({"mac.pattern": "UU"}, ["mac.pattern", "no slot for grants"]),
        ({"mac.pattern": "DU" * 81}, ["mac.pattern", "limit is 160"]),
        ({"mac.period": 20}, ["mac.period", "10 s or less"]),
        ({"mac.bler": 1}, ["mac.bler"]),
        ({"mac.coherence": "1 ms"}, ["mac.coherence", "radio.fading"]),
        ({"radio.link": "shannon"}, ["mac", "radio.link"]),
        ({"radio.sharing": "time"}, ["radio.sharing", "[mac]"]),
        ({"radio.uplink_share": 0.5}, ["radio.uplink_share", "[mac]"]),
        ({"radio.access_delay": 0}, ["radio.access_delay", "[mac]"]),
        ({"radio.interference": True}, ["radio.interference", "[mac]"]),
    ],
)
def test_settings_that_cannot_work_are_refused_by_name(changes, words):
    with pytest.raises(mecnet.InputError) as error:
        cell(**changes)
    assert all(word in str(error.value) for word in words)
