"""The NR link, measured links, the downlink, and the ranges of the path losses."""

import math
from fractions import Fraction
from itertools import count

import numpy as np
import pytest
import tomli_w
from scipy import stats

import mecnet
from mecnet.files.links import read_link
from mecnet.files.source import NO_HINTS, read_source
from mecnet.scenario import nr
from mecnet.scenario.writing import to_tables
from mecnet.workload.radio import path_loss, rate_table, uplink_rate_at
from tests.support import assert_plan_holds, run, summary_of, write
from tests.workload.scenarios import PHYSICS, drawn, small

NR = {"link": "nr", "bandwidth": "100 MHz", "power": "23 dBm", "noise": "-169 dBm/Hz", "distance": 10}
UMA = PHYSICS | {"path_loss": "uma-nlos", "carrier": "3.5 GHz", "radius": 500}
STREAM = {"process": "poisson", "rate": 0.5, "duration": 200}


def radio_of(table):
    return mecnet.load(small(radio=table)).settings.radio


def test_a_log_distance_loss_is_a_power_law():
    radio = radio_of(PHYSICS | {"path_loss": "log-distance", "exponent": 4, "radius": 50})
    assert 10 ** (-path_loss(radio, np.array([100.0, 700])) / 10) == pytest.approx(
        [1e-8, 700.0**-4], rel=1e-12, abs=0
    )
    assert path_loss(radio.model_copy(update={"reference_loss": 31}), np.array([100.0])) == 111


def test_nr_peaks_at_the_standards_rate():
    assert 1e6 / drawn(small(radio=NR)).band_time[0] == pytest.approx(625.0e6, abs=0.05e6)
    slower = radio_of(NR | {"bandwidth": "20 MHz", "subcarrier": "15 kHz", "uplink_share": "25%"})
    assert rate_table(slower)[1][-1] == pytest.approx(106 * 12 * 14_000 * 8 * 948 / 1024 * 0.92 / 4)


def test_every_scheme_has_the_efficiency_that_the_standard_prints():
    printed = """0.2344 0.3770 0.6016 0.8770 1.1758 1.4766 1.6953 1.9141 2.1602 2.4063 2.5703 2.7305 3.0293
    3.3223 3.6094 3.9023 4.2129 4.5234 4.8164 5.1152 5.3320 5.5547 5.8906 6.2266 6.5703 6.9141
    7.1602 7.4063"""
    assert list(nr.BITS_PER_ELEMENT) == pytest.approx(list(map(float, printed.split())), abs=6e-5)


def test_nr_takes_the_best_of_every_scheme_on_every_number_of_resource_blocks():
    sinrs, blocks = np.geomspace(1e-4, 1e3, 400), np.arange(1, 274)[:, None]
    best = [
        np.max(
            blocks * nr.BITS_PER_ELEMENT * (np.log2(1 + sinr * 273 / blocks / 10**0.3) >= nr.BITS_PER_ELEMENT)
        )
        for sinr in sinrs
    ]
    assert uplink_rate_at(radio_of(NR), sinrs) / (12 * 28_000 * 0.92) == pytest.approx(best, rel=1e-12)


@pytest.mark.parametrize("subcarrier", nr.BLOCKS)
def test_a_wider_nr_band_is_never_slower(subcarrier):
    hertz = np.geomspace(1e4, 1e11, 20_000)  # The power received, over the density of the noise.
    rates = np.array([
        uplink_rate_at(radio_of(NR | {"subcarrier": subcarrier, "bandwidth": width}), hertz / width)
        for width in nr.BLOCKS[subcarrier]
    ])  # fmt: skip
    assert (rates[1:] >= rates[:-1] * (1 - 1e-12)).all() and not rates[:, 0].any()


def test_an_nr_upload_waits_for_access_at_no_cost_in_energy_unless_it_has_no_bits():
    weighed = {"devices.kappa": 1e-27, "devices.energy_weight": 2}
    usual, at_once, empty = (
        drawn(small(radio=NR), weighed | keys)
        for keys in ({}, {"radio.access_delay": 0}, {"programs.job.input": 0})
    )
    assert (usual.upload_time - at_once.upload_time).to_numpy() == pytest.approx(0.0155)
    assert ((at_once.theta - usual.theta) * usual.workload).to_numpy() == pytest.approx(0.0155)
    assert (usual.band_time == at_once.upload_time).all() and not empty.upload_time.any()


def test_a_stored_scenario_from_before_the_access_delay_has_none(tmp_path):
    (tmp_path / "scenario.toml").write_text(tomli_w.dumps(small(radio=NR)))
    assert mecnet.load(tmp_path / "scenario.toml").settings.radio.access_delay == 0.0155
    (tmp_path / "summary.json").write_text('{"format": 1}')
    assert mecnet.load(tmp_path / "scenario.toml").settings.radio.access_delay == 0


def test_devices_out_of_coverage_do_not_offload(monkeypatch):
    monkeypatch.setattr("mecnet.planning.demand.FINEST", 16)
    scenario = small(radio=NR | {"distance": None, "radius": 2700})
    tasks = drawn(scenario, {"devices.kappa": 1e-27, "devices.energy_weight": 1})
    least = 10**0.3 * (2 ** (2 * 120 / 1024) - 1) / 273  # The lowest scheme, on one resource block.
    reach = 1000 * 10 ** ((23 + 169 - 80 - 10 * math.log10(least) - 128.1) / 37.6)
    lost = np.isinf(tasks.upload_time)
    assert abs(lost.mean() - (2700**2 - reach**2) / (2700**2 - 100)) < 4 * 0.5 / len(tasks) ** 0.5
    assert (tasks.theta[lost] == -np.inf).all() and np.isfinite(tasks.theta[~lost]).all()
    assert_plan_holds(run(scenario, {"arrivals.rounds": 1000}).summary)


def test_a_downlink_has_the_uplinks_path_loss():
    downlink = {"bandwidth": "10 MHz", "power": "46 dBm", "noise": "-165 dBm/Hz"}
    scenario = small(radio=PHYSICS | {"distance": 1000}, downlink=downlink)
    rate = 1e7 * math.log2(1 + 10 ** ((46 - 128.1 + 95) / 10))
    assert drawn(scenario, {"programs.job.output": 8e6}).download_time[0] == pytest.approx(8e6 / rate)


@pytest.mark.parametrize(
    ("keys", "said"),
    [
        ({}, None),
        ({"radio.device_height": 100}, "devices 1.5 to 22.5 m high"),
        ({"radio.device_height": 20}, "height of the surroundings"),
        ({"radio.station_height": 60}, "a mast of 25 m"),
        ({"radio.radius": "50 km"}, "up to 50 km"),
        ({"radio.radius": None, "radio.distance": 6000}, "up to 6 km"),
        (
            {
                "arrivals": STREAM | {"rounds": None},
                "mobility.speed": 1,
                "network.grid": 7,
                "network.spacing": 2e4,
            },
            "5 km",
        ),
    ],
)
def test_a_path_loss_beyond_its_stated_range_is_warned_of(keys, said):
    warnings = mecnet.load(small(radio=UMA), keys).warnings
    assert [said in warning for warning in warnings] == [True] * bool(said)


def test_a_fixed_rate_gives_the_upload_time():
    assert set(drawn(small(), {"radio.rate": "2 Mbit/s", "programs.job.input": "100 kB"}).upload_time) == {
        0.4
    }


def test_an_upload_ends_with_the_packet_that_completes_it(tmp_path):
    radio = {"trace": write(tmp_path, "link.up", 0, 4, 4, 9, 15), "offset": 0}
    sizes = {1: 0, 1500: 0, 1501: 4, 4500: 4, 6000: 9, 9000: 15, 9001: 19, 100_000: 13 * 15 + 4}
    for size, milliseconds in sizes.items():
        tasks = drawn(small(radio=radio), {"programs.job.input": f"{size} B", "arrivals.rounds": 1})
        assert tasks.upload_time[0] == pytest.approx(milliseconds / 1000, abs=1e-12)


def test_packet_times_agree_with_counting_them_one_by_one(tmp_path):
    random = np.random.default_rng(1)
    stamps = np.sort(random.integers(0, 40, 25)).tolist()
    link = radio_of({"trace": write(tmp_path, "link.up", *stamps)}).trace
    for start, packets in zip(random.integers(1, 400, 300) / 2, random.integers(1, 90, 300), strict=True):
        later = (time for lap in count() for stamp in stamps if (time := lap * stamps[-1] + stamp) > start)
        end = [next(later) for _ in range(packets)][-1]
        assert link.duration(start / 1000, packets * 12_000 - 5) == pytest.approx((end - start) / 1000)


def test_a_tables_bits_flow_as_exact_fractions_say(tmp_path):
    rates = [3, 0, 0, 8, 1, 0]
    link = radio_of(
        {"trace": write(tmp_path, "l.csv", "time,rate (Mbit/s)", *map("{},{}".format, count(), rates))}
    ).trace
    for start in (Fraction(n, 4) for n in range(40)):
        for megabits in (1, 3, 11, 12, 24, 50):
            now, left = start, Fraction(megabits)
            while (room := rates[int(now) % 6] * (int(now) + 1 - now)) < left:
                now, left = int(now) + 1, left - room
            end = now + left / rates[int(now) % 6]
            assert link.duration(float(start), megabits * 1e6) == pytest.approx(float(end - start))


@pytest.mark.parametrize(
    ("lines", "keys"),
    [
        (("time (ms);throughput (kbit/s)", "2000;500,0", "0;2000,0", "1000;0"), {}),
        (
            (
                "Timestamp,UL_bitrate,RSRP",
                "2024-05-01 10:00:00,1000,-90",
                "2024-05-01 10:00:00,3000,-91",
                "2024-05-01 10:00:01,0,-120",
                "2024-05-01 10:00:02,500,-99",
            ),
            {"unit": "kbit/s"},
        ),
        (("when,got", "0,2 Mbit/s", "1,0", "2,500 kbit/s"), {"time": "when", "rate": "got"}),
    ],
)
def test_a_drive_log_reads_like_the_clean_table(tmp_path, lines, keys):
    scenario = mecnet.load(small(radio={"trace": {"file": write(tmp_path, "log.csv", *lines)} | keys}))
    link = scenario.settings.radio.trace
    assert (link.times.tolist(), link.bits.tolist()) == ([0, 1, 2, 3], [0, 2e6, 2e6, 2.5e6])
    assert to_tables(scenario)["radio"]["trace"] == {"file": "inputs/log.csv"} | keys


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ((4, 9, 7), "7 follows 9"),
        ((0, 0), "must be above 0"),
        ((4, "5.5"), "line 2: a mahimahi file has one whole number"),
        ((1_700_000_000_000, 1_700_000_000_004), "milliseconds from the start"),
        (("time,UL_bitrate", "0,850", "1,1200"), r"no unit.*UL_bitrate \(kbit/s\)"),
        (("time,rate", "0,0", "1,0"), "all 0"),
        (("time,rate", "0,1e7"), "only one time"),
    ],
)
def test_a_faulty_link_is_refused_with_its_cause(tmp_path, lines, message):
    with pytest.raises(mecnet.InputError, match=message):
        radio_of({"trace": write(tmp_path, "link", *lines)})


def test_any_bytes_give_a_link_or_a_message(tmp_path):
    random, read = np.random.default_rng(2), 0
    pieces = [b"0", b"7", b"\n", b"\r\n", b" ", b",", b"-", b".", b"e9", b"\xff", b"\0", b"9" * 30, b"\x0c"]
    for clean in (b"1\n4\n4\n9\n", b"time,rate\n0,1e6\n1,2e6\n") * 100:
        at = random.integers(len(clean))
        noise = b"".join(random.choice(np.array(pieces, object), random.integers(1, 4)))
        (path := tmp_path / "link").write_bytes(clean[:at] + noise + clean[at + random.integers(3) :])
        try:
            link = read_link(read_source(path), NO_HINTS, {}, None)
        except mecnet.InputError:
            continue
        read += 1
        assert 0 < link.times[-1] < np.inf and 0 < link.bits[-1] < np.inf and (np.diff(link.bits) >= 0).all()
    assert 10 < read < 190


@pytest.mark.parametrize(
    ("arrivals", "offset"),
    [
        ({"rounds": 1000}, "random"),
        (STREAM, "random"),
        (STREAM | {"duration": 12, "warmup": 0, "rate": 0.3}, 3),
    ],
)
def test_the_plan_follows_a_measured_link(tmp_path, arrivals, offset, monkeypatch):
    monkeypatch.setattr("mecnet.planning.demand.FINEST", 16)
    link = write(tmp_path, "l.csv", "time,rate (Mbit/s)", "0,30", "10,1.5", "20,0", "30,4")
    keys = (
        {}
        if "rounds" in arrivals
        else {"run.replications": 60 if offset == 3 else 10, "devices.queue": False}
    )
    assert_plan_holds(run(small(radio={"trace": link, "offset": offset}, arrivals=arrivals), keys).summary)


def test_sampled_rates_need_their_unit_and_a_rate_of_0_is_an_outage(tmp_path):
    rate = {"dist": "samples", "file": write(tmp_path, "log.csv", "UL_bitrate", 800, 2000, 0, 2000)}
    with pytest.raises(mecnet.InputError, match="have no unit"):
        radio_of({"rate": rate})
    scenario = mecnet.load(small(radio={"rate": rate | {"unit": "kbit/s"}}))
    assert set(drawn(scenario).upload_time) == {1.25, 0.5, np.inf}
    assert "0 for 25.0% of tasks" in scenario.warnings[0]


def test_the_deepest_fades_stay_out_of_the_uplinks_mean_when_nearly_all_offload():
    """A task goes unless its upload takes over 0.39 s: when its SNR, exponential of mean 200, is too low."""
    radio = {"bandwidth": 5e6, "power": 0.2, "noise": 1e-7, "distance": 100, "fading": "rayleigh"}
    scenario = {
        "station": {"cpu": 4e10},
        "programs": [{"name": "job", "workload": 4e8, "input": 1e6, "price": 0}],
        "devices": {"count": 1, "cpu": 1e9},
        "radio": radio | {"path_loss": "log-distance", "exponent": 2},
        "game": {"pricing": "fixed"},
        "arrivals": {"rounds": 10},
    }
    least = 2 ** (0.2 / 0.39) - 1
    mean = stats.expon(scale=200).expect(lambda snr: 0.2 / np.log2(1 + snr), lb=least, conditional=True)
    assert summary_of(scenario)["programs"][0]["predicted"]["uplink_delay"] == pytest.approx(mean, rel=1e-3)
