"""A controller allows for the time that a new program takes to download and install."""

import numpy as np
import pytest

from mecnet.control.swaps import Waits
from tests.support import summary_of

KINDS = ["adaptive", "lfu"]


def shifting(kind, seconds, **controller):
    """At the review of 300 s the new program is seen to have 3/4 of the tasks, and 300 s are left.

    On this fast CPU revenue is in proportion to tasks, so a swap pays if 3/4 × (300 - wait) > 1/4 × 300:
    for a wait below 200 s.
    """
    return {
        "station": {"cpu": 1e12, "storage": 1},
        "programs": [
            {"name": name, "popularity": share, "workload": 1e9, "cost": 1, "install_time": seconds}
            for name, share in (("old", 0.75), ("new", 0.25))
        ],
        "devices": {
            "count": 50,
            "cpu": 1e9,
            "queue": False,
            "theta": {"dist": "uniform", "low": 0, "high": 1e-9},
        },
        "arrivals": {"process": "poisson", "rate": 0.4, "duration": 600},
        "controller": {"kind": kind, "period": 100} | controller,
        "events": [{"at": 200, "set": {"programs.old.popularity": 0.25, "programs.new.popularity": 0.75}}],
        "run": {"replications": 1},
    }


def swaps(scenario, overrides=None):
    return summary_of(scenario, overrides)["acquisitions"] - 1


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("seconds", "expected"), [(0, 1), (150, 1), (250, 0), (300, 0)])
def test_a_swap_is_made_only_if_it_makes_up_for_its_wait(kind, seconds, expected):
    assert swaps(shifting(kind, seconds)) == expected


@pytest.mark.parametrize("kind", [*KINDS, "lru"])
@pytest.mark.parametrize("pricing", ["differentiated", "uniform"])
def test_nothing_is_bought_that_comes_after_the_horizon(kind, pricing):
    assert swaps(shifting(kind, 60, horizon=60), {"game.pricing": pricing}) == 0


@pytest.mark.parametrize(("seconds", "expected"), [(0, 1), (200, 1), (330, 0), (400, 0)])
def test_an_events_new_plan_allows_for_the_wait_too(seconds, expected):
    """It knows of the change at 200 s, so a swap pays if 3/4 × (400 - wait) > 1/4 × 400: below 267 s."""
    assert swaps(shifting("none", seconds), {"events.1.replan": "plan"}) == expected


def test_a_second_plan_waits_for_the_installation_that_the_first_began():
    """`new` is installed from 200 s to 400 s, so `third`, which takes as long, would come at the very end."""
    scenario = shifting("none", 200)
    scenario["programs"].append(scenario["programs"][1] | {"name": "third", "popularity": 0})
    scenario["events"][0]["replan"] = "plan"
    scenario["events"].append({"at": 210, "set": {"programs.third.popularity": 10}, "replan": "plan"})
    assert swaps(scenario) == 1


def test_a_plan_by_popularity_passes_over_a_program_that_would_come_too_late():
    scenario = shifting("none", 450)
    scenario["events"][0]["replan"] = "plan"
    assert swaps(scenario, {"game.solver": "popular"}) == 0


@pytest.mark.parametrize("rates", [(1e9, 1e6), (1e6, 1e9)])
def test_like_stations_replan_each_by_its_own_download(tmp_path, rates):
    """The new program takes 0.8 s to reach one station, and 800 s, which is too long, to reach the other."""
    nodes = 'node [ id 0 label "core" x 0 y 0 devices 0 ] node [ id 1 label "a" x 9 y 0 ] '
    nodes += 'node [ id 2 label "b" x -9 y 0 ] '
    edges = (f"edge [ source 0 target {to} rate {rate:.0f} ]" for to, rate in enumerate(rates, 1))
    (graph := tmp_path / "star.gml").write_text(f"graph [ {nodes} {' '.join(edges)} ]")
    scenario = shifting("none", 0) | {"network": {"graph": str(graph), "provider": "core"}}
    scenario["events"][0]["replan"] = "plan"
    sizes = dict.fromkeys(("station.storage", "programs.old.size", "programs.new.size"), "100 MB")
    assert summary_of(scenario, sizes)["acquisitions"] == 3


def test_without_prices_lfu_goes_by_the_tasks_that_a_program_would_serve():
    assert [swaps(shifting("lfu", seconds), {"game.pricing": "none"}) for seconds in (150, 250)] == [1, 0]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("seconds", "expected"), [(150, 1), (250, 0)])
def test_a_download_counts_as_an_installation_does(kind, seconds, expected):
    sizes = dict.fromkeys(("station.storage", "programs.old.size", "programs.new.size"), f"{seconds} Mbit")
    network = {"network": {"grid": 1, "spacing": 100, "link_rate": 1e6}}
    assert swaps(shifting(kind, 0), sizes | network) == expected


@pytest.mark.parametrize("kind", KINDS)
def test_the_last_review_counts_only_the_time_that_is_left(kind):
    """20 s of 15 tasks a second earn about 75, which is less than the cost; a whole period would earn 375."""
    scenario = shifting(kind, 0)
    assert summary_of(scenario, {"arrivals.duration": 320, "programs.new.cost": 150})["acquisitions"] == 1


@pytest.mark.parametrize("kind", KINDS)
def test_a_second_new_program_waits_for_the_first(kind):
    """After 140 s one pays, as 160 × 3 > 300. The other would come after 280 s, and 20 × 3 < 300."""
    scenario = shifting(kind, 140)
    scenario["programs"] += [own | {"name": f"{own['name']}2"} for own in scenario["programs"]]
    scenario["events"][0]["set"] |= {"programs.old2.popularity": 0.25, "programs.new2.popularity": 0.75}
    assert summary_of(scenario, {"station.storage": 2, "arrivals.rate": 0.8})["acquisitions"] == 3


def test_programs_come_on_offer_one_after_another():
    waits = Waits(0.1, np.array([0, 0, 0.3, 0.4, 0.5, 0.2]), np.arange(6) > 0)
    assert waits.shares(np.arange(6) < 5) == pytest.approx([1, 0.9, 0.6, 0.2, 0, 0.7])
