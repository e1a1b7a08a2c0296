"""What a run says of its radio: curves, the map, the band's use, labels and warnings."""

import json
import math
import re

import numpy as np
import pytest

from mecnet.report.figures import radio as figures
from tests.engines.test_interference import CELLS, LAW, NR, shannon, two_cells
from tests.support import assert_matches, run, summary_of, warned, write

SEVEN = CELLS | {
    "network": {"grid": 7, "spacing": 500},
    "programs": [{"name": "job", "workload": 1, "input": 1e6}],
    "devices": {"count": 2, "cpu": 1e8},
    "radio": CELLS["radio"] | {"distance": 200},
    "arrivals": {"rounds": 20},
}
BIN = 0.1


@pytest.fixture(autouse=True)
def rough_priors(monkeypatch):
    monkeypatch.setattr("mecnet.planning.demand.FINEST", 8)


def decibels(ratio):
    return 10 * np.log10(ratio)


def stored(scenario, folder, overrides=None):
    """The summary and the details of a saved run."""
    result = run(scenario, overrides, None)
    result.save(folder / "run")
    return result.summary, json.loads((folder / "run/details.json").read_text())


def test_the_curves_the_map_and_the_use_of_two_uploads_that_hear_each_other(tmp_path):
    summary, details = stored(two_cells(tmp_path, "0,b,2e6", "0,c,2e6"), tmp_path)
    snr, noise = 1e12 / 300**4, 1 + 1e12 / 700**4
    expected = {"snr": snr, "sinr": snr / noise, "rate_alone": shannon(snr), "rate": shannon(snr / noise)}
    for name, value in expected.items():
        np.testing.assert_allclose(decibels(details["radio"]["curves"][name]), decibels(value), atol=BIN / 2)
    assert details["radio"]["coverage"]["rise"] == pytest.approx([decibels(noise)] * 2, abs=BIN)
    assert f"Interference took {details['radio']['coverage']['rise'][0]:.1f} dB" in " ".join(summary["notes"])

    mesh = figures.sinr_map(summary, details).axes[0].collections[0]
    corners, shown = mesh.get_coordinates(), mesh.get_array()
    x, y = ((corners[1:, 1:] + corners[:-1, :-1]) / 2).transpose(2, 0, 1)
    metres = np.minimum(np.hypot(x, y), np.hypot(x - 1000, y)).clip(10)
    assert (shown.mask == (metres > 300)).all()
    np.testing.assert_allclose(shown.compressed(), decibels(1e12 / metres**4 / noise)[~shown.mask], atol=BIN)

    sinrs, rates = figures.distributions(summary, details).axes
    drawn = [line.get_xdata()[-1] for line in (*sinrs.lines, *rates.lines)]
    assert drawn[:2] == pytest.approx(decibels([snr, snr / noise]), abs=BIN)
    assert drawn[2:] == pytest.approx([expected["rate_alone"] / 1e6, expected["rate"] / 1e6], rel=0.012)
    page = (tmp_path / "run/report.html").read_text()
    assert "SINR over the cells" in page and "SINR and rate" in page


def test_each_task_is_stored_with_its_sinr(tmp_path):
    scenario = two_cells(tmp_path, "0,b,2e6", "0,c,2e6", "9,a,1e6")
    met = 1e12 / 300**4 / (1 + 1e12 / 700**4)
    assert run(scenario, None, None).tasks.sinr_db.tolist() == pytest.approx(decibels([met, met, 1e4]))
    assert run(scenario | {"radio": {"rate": 1e6}}, None, "simpy").tasks.sinr_db.isna().all()


def test_the_curve_of_a_fading_signal_is_exponential(tmp_path):
    scenario = {key: value for key, value in SEVEN.items() if key != "network"}
    scenario |= {"radio": LAW | {"distance": 200, "fading": "rayleigh"}, "arrivals": {"rounds": 200}}
    radio = stored(scenario, tmp_path, {"devices.count": 50, "game.policy": "never"})[1]["radio"]
    assert set(radio["curves"]) == {"snr"}
    below = -np.expm1(-np.array(radio["curves"]["snr"]) / (1e12 / 200**4))
    # Kolmogorov's distance at a risk of 1 in 1,000, and half a bin.
    assert np.abs(below - radio["levels"]).max() < 1.95 / math.sqrt(10_000) + 0.0116 / math.e


def test_uploads_that_interference_makes_late_still_count(tmp_path):
    keys = {"programs.job": {"deadline": 0.35, "drop": True}}
    summary = summary_of(two_cells(tmp_path, "0,b,2e6", "0,c,2e6"), keys, "simpy")
    assert summary["tasks"]["dropped"] == 2 and "Interference took 7." in " ".join(summary["notes"])


def test_uploads_below_the_lowest_scheme_are_warned_of(tmp_path):
    scenario = two_cells(tmp_path, "0,a,1e5", "0,b,1e7")
    write(tmp_path, "d.csv", "device,x,y,power", "a,490,0,20 dBm", "b,510,0,40 dBm")
    keys = {f"radio.{key}": value for key, value in NR.items()}
    assert warned(summary_of(scenario, keys, "simpy"), "left 50% of uploads")
    assert not warned(summary_of(scenario, keys | {"radio.interference": False}, "simpy"), "Interference")


@pytest.mark.parametrize(
    ("keys", "status"),
    [
        ({}, "bound"),
        ({"radio.sharing": "frequency"}, "approximation"),
        ({"radio.channels": 1}, "bound"),
    ],
)
def test_no_prediction_is_exact_under_interference(keys, status):
    summary = summary_of(SEVEN, keys, "simpy")
    label, (program,) = summary["predictions"]["uplink_delay"], summary["programs"]
    assert label["status"] == status and "interference" in label["reason"]
    assert {own["status"] for own in summary["predictions"].values()} <= {status, "approximation", None}
    if status == "bound":
        assert label["reason"].startswith("a lower")
        # Two uploads that share the band both take twice as long. On one channel, only the second does.
        bits = 1.5e6 if "radio.channels" in keys else 2e6
        assert program["predicted"]["uplink_delay"] == pytest.approx(bits / shannon(1e12 / 200**4))
        assert program["uplink_delay"]["low"] > program["predicted"]["uplink_delay"]
        assert program["causes"]["shared_band"]["mean"] == pytest.approx(
            program["uplink_delay"]["mean"] - 1e6 / shannon(1e12 / 200**4)
        )


def test_a_cell_with_no_neighbour_keeps_its_exact_formula():
    summary = summary_of({key: value for key, value in SEVEN.items() if key != "network"}, None, "simpy")
    assert summary["predictions"]["uplink_delay"]["status"] == "exact"


def test_a_band_is_in_use_for_its_load_and_overload_is_warned_of():
    cell = {key: value for key, value in SEVEN.items() if key != "network"}
    cell |= {"radio": {"rate": 4e6, "sharing": "time"}, "run": {"replications": 10}}
    cell |= {"arrivals": {"process": "poisson", "rate": 1, "duration": 200}}
    cell["devices"] = cell["devices"] | {"queue": False}
    summary = summary_of(cell, None, "simpy")
    assert_matches(summary["uplink_use"], 0.5, summary)
    assert_matches(summary["programs"][0]["uplink_delay"], 0.25 / (1 - 0.5), summary)
    assert not warned(summary, "Overload")
    assert warned(
        summary_of(cell, {"arrivals.rate": 3, "arrivals.duration": 40}, "simpy"), "Overload of the uplink"
    )


@pytest.mark.parametrize("sharing", ["time", "frequency"])
def test_a_band_that_only_interference_overloads_is_warned_of(sharing):
    keys = {"radio.sharing": sharing, "arrivals": {"process": "poisson", "rate": 3, "duration": 10}}
    assert warned(summary_of(SEVEN, keys, "simpy"), "Overload of the uplink")
    assert not warned(summary_of(SEVEN, keys | {"radio.interference": False}, "simpy"), "Overload")


TEN_A_SECOND = {
    "station": {"cpu": 1e12},
    "programs": [{"name": "job", "workload": 1e9, "input": 5e4}],
    "devices": {"count": 400, "cpu": 1e9, "queue": False},
    "radio": {"rate": 1e8},
    "game": {"pricing": "none", "policy": "always", "belief": "expected-m"},
    "arrivals": {"process": "poisson", "rate": 0.0245, "duration": 200},
    "run": {"replications": 5},
}
NARROW = {"radio.rate": 5e5, "radio.sharing": "time"}
TO_CLOUD = {"cloud.cpu": 1e10, "game.policy": "cloud"}


@pytest.mark.parametrize("keys", [NARROW, TO_CLOUD | {"cloud.cores": 1}, TO_CLOUD | {"cloud.rate": 5e5}])
def test_a_band_a_cloud_or_a_link_that_is_nearly_full_needs_time_to_settle(keys):
    """At a load of 0.98, with 0.05 s left of the job in service, that takes 0.05/(1 - √0.98)² = 495 s.

    Four standard errors below that load, at 0.938, it still takes 50 s, against a warm-up of 20 s.
    """
    summary = summary_of(TEN_A_SECOND, keys)
    (settling,) = re.findall(r"time to settle \(about (\S+) s\)", " ".join(summary["warnings"]))
    assert float(settling) > 50
    labels = summary["predictions"] | (summary["network"] or {}).get("predictions", {})
    assert "exact" not in {label["status"] for label in labels.values()}
    assert not warned(summary_of(TEN_A_SECOND, keys | {"arrivals.rate": 0.01}), "time to settle")


def test_a_band_that_is_overloaded_between_two_events_is_warned_of():
    events = [{"at": 80, "set": {"arrivals.rate": 0.04}}, {"at": 120, "set": {"arrivals.rate": 0.005}}]
    summary = summary_of(TEN_A_SECOND, NARROW | {"arrivals.rate": 0.005, "events": events})
    assert (
        warned(summary, "Overload of the uplink at bs from 80 s to 120 s")
        and not summary["phases"][1]["settled"]
    )


def test_refusals_thin_the_uploads_whatever_their_length():
    """Uploads take 0.1 s; n of them and m tasks at the CPU have the weight 2ⁿ·2.5ᵐ, for n + m ≤ 4."""
    sizes = {"programs.job.input": {"dist": "exponential", "mean": 5e4}, "station.cpu": 8e9}
    summary = summary_of(TEN_A_SECOND, NARROW | sizes | {"arrivals.rate": 0.05, "protocol.admission": 4})
    (job,) = summary["programs"]
    assert job["predicted"]["uplink_delay"] == pytest.approx(0.1 * 276.75 / 133.75, rel=2e-3)
    assert_matches(job["uplink_delay"], 0.1 * 276.75 / 133.75, summary)
