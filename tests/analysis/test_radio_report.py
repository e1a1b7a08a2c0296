"""What a run says of its radio: curves, the map, the band's use, labels and warnings."""

import json
import math

import numpy as np
import pytest

from mecnet.report.figures import radio as figures
from tests.emulation.test_interference import CELLS, LAW, NR, shannon, two_cells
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
    monkeypatch.setattr("mecnet.experiments.markets_demand.FINEST", 8)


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
    assert warned(summary, f"Interference took {details['radio']['coverage']['rise'][0]:.1f} dB")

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
    assert summary["tasks"]["dropped"] == 2 and warned(summary, "Interference took 7.")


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
        ({"radio.channels": 1}, "approximation"),
    ],
)
def test_no_prediction_is_exact_under_interference(keys, status):
    summary = summary_of(SEVEN, keys, "simpy")
    label, (program,) = summary["predictions"]["uplink_delay"], summary["programs"]
    assert label["status"] == status and "interference" in label["reason"]
    assert {own["status"] for own in summary["predictions"].values()} <= {status, "approximation", None}
    if status == "bound":
        assert label["reason"].startswith("a lower")
        assert program["predicted"]["uplink_delay"] == pytest.approx(2e6 / shannon(1e12 / 200**4))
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
    summary = summary_of(cell, None, "simpy")
    assert_matches(summary["uplink_use"], 0.5, summary)
    assert_matches(summary["programs"][0]["uplink_delay"], 0.25 / (1 - 0.5), summary)
    assert not warned(summary, "Overload")
    assert warned(
        summary_of(cell, {"arrivals.rate": 3, "arrivals.duration": 40}, "simpy"), "Overload of the band"
    )


@pytest.mark.parametrize("sharing", ["time", "frequency"])
def test_a_band_that_only_interference_overloads_is_warned_of(sharing):
    keys = {"radio.sharing": sharing, "arrivals": {"process": "poisson", "rate": 3, "duration": 10}}
    assert warned(summary_of(SEVEN, keys, "simpy"), "Overload is likely on the uplink")
    assert not warned(summary_of(SEVEN, keys | {"radio.interference": False}, "simpy"), "Overload")
