"""Warnings and labels speak only of what happened."""

import pytest

from tests.support import summary_of, warned

NEAR_THE_MAST = {
    "station": {"cpu": "10 GHz"},
    "programs": [{"name": "a", "workload": "1 Gcycles", "input": "1 MB"}],
    "devices": {"count": 2, "cpu": "1 GHz"},
    "radio": {"link": "nr", "bandwidth": "20 MHz", "power": "23 dBm", "noise": "-174 dBm/Hz", "distance": 20},
    "game": {"pricing": "none", "policy": "always"},
    "arrivals": {"rounds": 20},
}
POISSON = {"arrivals": {"process": "poisson", "rate": 0.5, "duration": 400}}


@pytest.mark.parametrize("keys", [{}, {"game.policy": "random"}, {"cloud.cpu": 1e9}, POISSON])
def test_nothing_speaks_of_coverage_where_every_task_has_a_link(keys):
    summary = summary_of(NEAR_THE_MAST, keys)
    assert summary["devices"]["out_of_coverage"] == 0 and summary["plan"]["profit"] == 0
    assert "coverage" not in str([summary["warnings"], summary["predictions"], summary["profit_labels"]])
    assert summary["predictions"]["uplink_delay"]["status"] == "exact"


def test_channels_that_cannot_fill_spoil_no_label():
    labels = [summary_of(NEAR_THE_MAST, {"radio.channels": count})["predictions"] for count in (1, 2)]
    assert ["channels" in each["queueing"]["reason"] for each in labels] == [True, False]


@pytest.mark.parametrize(("rate", "worse"), [(4e6, True), (4e7, False)])
def test_offloading_that_leaves_devices_worse_off_is_pointed_out(rate, worse):
    """A local run takes 1 s. An upload takes 2 s or 0.2 s, and the station 0.2 s for the two tasks."""
    summary = summary_of(NEAR_THE_MAST | {"radio": {"rate": rate}})
    assert warned(summary, "a task cost them 2.2 s on average, against 1 s had they all run locally") == worse
    assert warned(summary, "worse off") == worse


def test_devices_without_queues_get_no_warning_for_it():
    keys = POISSON | {"devices.queue": False, "game.policy": "never", "arrivals.rate": 2}
    summary = summary_of(NEAR_THE_MAST, keys)
    assert summary["devices"]["overlap"]["cpu"] > 0.8 and summary["warnings"] == []


@pytest.mark.parametrize(("weight", "worse"), [(1, True), (2, False)])
def test_devices_that_weigh_energy_are_worse_off_only_if_it_does_not_make_up_for_the_delay(weight, worse):
    """Offloading takes 1.2 s longer, and spends 0.2 J in place of 1 J."""
    keys = {"devices.kappa": 1e-27, "devices.energy_weight": weight}
    summary = summary_of(NEAR_THE_MAST | {"radio": {"rate": 4e6, "power": "0.1 W"}}, keys)
    assert warned(summary, "worse off") == worse


def test_devices_are_worse_off_if_offloading_drops_more_of_their_tasks():
    keys = {"programs.a.deadline": 1.5, "programs.a.drop": True}
    summary = summary_of(NEAR_THE_MAST | {"radio": {"rate": 4e6}}, keys)
    assert warned(summary, "worse off: 100.0% of tasks were dropped, against 0.0% had they all run locally")


def test_a_higher_cost_is_no_loss_where_the_devices_alone_would_drop_their_long_tasks():
    """Only tasks under 0.5 s would finish locally, and all finish at the station in about 0.4 s."""
    workload = {"dist": "uniform", "low": 0, "high": "2 Gcycles"}
    keys = {"programs.a.workload": workload, "programs.a.deadline": 0.6, "programs.a.drop": True}
    summary = summary_of(NEAR_THE_MAST | {"radio": {"rate": 3e7}}, keys | {"arrivals.rounds": 500})
    assert summary["devices"]["saving"]["high"] < 0 and not warned(summary, "worse off")
