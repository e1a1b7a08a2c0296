"""`explain` gives the effects that theory gives, and none where there is none."""

import json

import pytest
from scipy import stats

import mecnet
from mecnet.scenario.examples import bundled
from tests.support import LONG, replay, write

# Uploads take 0.1 s alone, and tasks 0.05 s at the station, or 1 s on their device.
QUEUE = {
    "station": {"cpu": 2e10},
    "programs": [{"name": "job", "workload": 1e9, "input": 1e5}],
    "devices": {"count": 5, "cpu": 1e9, "queue": False},
    "radio": {"rate": 1e6, "sharing": "time"},
    "game": {"pricing": "none", "policy": "always"},
    "arrivals": {"process": "poisson", "rate": 1, "duration": 1000},
}
NOTHING = {"mean": 0, "low": 0, "high": 0}
MEASURES = ("delay", "edge_delay", "profit")


def explain(scenario, overrides=None, **options):
    summary = mecnet.explain(scenario, overrides=overrides, jobs=1, **options).summary
    return summary, {effect["mechanism"]: effect for effect in summary["effects"]}


def assert_near(estimate, expected, summary, *, error_below):
    error = (estimate["high"] - estimate["mean"]) / stats.t.ppf(0.975, summary["units"] - 1)
    assert abs(estimate["mean"] - expected) <= 4 * error < 4 * error_below


def test_a_shared_band_adds_what_processor_sharing_does():
    """At a load of 1/2 an upload takes twice as long, and what leaves the band is still Poisson."""
    summary, effects = explain(QUEUE)
    assert list(effects) == ["radio.sharing", "all"]
    assert_near(effects["radio.sharing"]["delay"], 0.1, summary, error_below=0.003)
    assert_near(effects["radio.sharing"]["edge_delay"], 0, summary, error_below=0.001)
    assert effects["all"]["delay"] == effects["radio.sharing"]["delay"]
    assert summary["means"]["delay"] == mecnet.run(QUEUE, engine="fast").summary["devices"]["delay"]


def test_devices_keep_the_stretch_that_they_were_told_so_the_band_moves_no_decision(engine):
    """A task of L cycles saves (L/f − u·0.1 s)/L, so the stretch u decides who offloads at this price."""
    work = {"dist": "uniform", "low": 1e8, "high": 1e9}
    changes = {
        "game": None,
        "game.pricing": "fixed",
        "programs.job.price": 5e-10,
        "programs.job.workload": work,
    }
    summary, effects = explain(QUEUE, changes | {"arrivals.duration": 200}, engine=engine)
    band, share = effects["radio.sharing"], summary["means"]["offload_probability"]["mean"]
    assert 0.5 < share < 0.8 and band["profit"] == NOTHING
    assert_near(band["delay"], share * 0.1 * (load := 0.5 * share) / (1 - load), summary, error_below=0.002)


def test_without_its_curve_a_station_is_as_fast_as_a_task_alone(tmp_path, engine):
    """Two tasks of 1 s share φ(2) = 2 and take 1 s, or share φ(1) = 1/2 and take 4 s."""
    scenario = replay(tmp_path, [0, 0], [1, 1], station={"cpu": 1e9, "speedup": [0.5, 2]})
    effects = explain(scenario, {"run.replications": 1}, engine=engine)[1]
    assert effects["station.speedup"]["edge_delay"]["mean"] == pytest.approx(1 - 4)


def test_a_station_replans_as_before_without_its_curve():
    """Decisions follow the plans alone, so the curve adds nothing to the profit."""
    changes = {
        "station.speedup": [0.5, 2],
        "station.cpu": 5e9,
        "radio": None,
        "programs.job.input": None,
        "devices.theta": {"dist": "uniform", "low": 0, "high": 1e-9},
        "game": None,
        "arrivals.duration": 100,
        "events": [{"at": 50, "set": {"station.cpu": 8e9}, "replan": "plan"}],
    }
    effects = explain(QUEUE, changes)[1]
    assert effects["station.speedup"]["edge_delay"]["high"] < 0
    assert effects["station.speedup"]["profit"] == NOTHING


def test_mechanisms_that_do_nothing_have_no_effect():
    idle = {
        "radio.channels": 50,
        "programs.job.deadline": 100,
        "programs.job.drop": True,
        "protocol.admission": 1000,
        "station.preinstalled": False,
        "events": [{"at": 10, "set": {"station.up": True}}],
        "arrivals.duration": 50,
    }
    summary, effects = explain(QUEUE, idle)
    band, everything = effects.pop("radio.sharing"), effects.pop("all")
    assert {*effects} >= {
        "radio.channels",
        "programs.drop",
        "protocol.admission",
        "station.preinstalled",
        "events",
    }
    assert all(effect[measure] == NOTHING for effect in effects.values() for measure in MEASURES)
    assert everything["delay"] == pytest.approx(band["delay"]) and summary["interaction"]["delay"] == NOTHING


def test_device_queues_and_not_a_crawl_explain_a_gap_in_profit():
    scenario = {
        "station": {"cpu": 1e10},
        "programs": [{"name": "job", "workload": 1e9, "input": 1e6, "price": 6e-10}],
        "devices": {"count": 20, "cpu": {"dist": "uniform", "low": 6e8, "high": 1.8e9}},
        "radio": {"bandwidth": "1 MHz", "power": "23 dBm", "noise": "-169 dBm/Hz", "radius": 250},
        "mobility": {"speed": 0.001},
        "game": {"pricing": "fixed"},
        "arrivals": {"process": "poisson", "rate": 0.6, "duration": 100},
    }
    _, effects = explain(scenario)
    queues, crawl = effects["devices.queue"]["profit"], effects["mobility"]["profit"]
    assert queues["low"] > 0 and max(-crawl["low"], crawl["high"]) < 0.01 * queues["mean"]


def test_drops_that_flatter_the_delay_are_announced(tmp_path):
    """Of tasks of 1, 1 and 4 s that join at once, two end at 3 s. The last ends at 6 s or is dropped."""
    programs = [{"name": "job", "price": 1e-9, "deadline": 4, "drop": True}]
    summary, effects = explain(replay(tmp_path, [0, 0, 0], [1, 1, 4], programs=programs), engine="simpy")
    drops = {name: effects["programs.drop"][name]["mean"] for name in ("delay", "profit", "dropped")}
    assert drops == pytest.approx({"delay": -1, "profit": -4, "dropped": 1 / 3})
    assert any(
        "leave out dropped tasks" in text and "0.0% without programs.drop" in text
        for text in summary["notes"]
    )


def test_an_overload_in_one_play_is_named():
    summary, _ = explain(QUEUE, {"station.cpu": 2e9, "protocol.admission": 3, "arrivals.duration": 100})
    assert any(
        "Work piles up at the CPU (without protocol.admission; with all off)" in w
        for w in summary["warnings"]
    )


def test_without_a_cloud_that_nobody_uses_tied_tasks_divide_as_before():
    """θ is the same for all, so the equilibrium has all tasks tie, and only a share of them offload."""
    scenario = {
        "station": {"cpu": 2e9},
        "programs": [{"name": "job", "workload": 1e9, "price": 1e-10}],
        "devices": {"count": 5, "cpu": 1e9, "theta": 1e-9, "queue": False},
        "cloud": {"cpu": 1e9, "price": 1e-6},
        "game": {"pricing": "fixed"},
        "arrivals": {"process": "poisson", "rate": 1, "duration": 2000},
    }
    summary, effects = explain(scenario)
    assert summary["means"]["offload_probability"]["mean"] == pytest.approx(8 / 45, abs=0.02)
    assert_near(effects["cloud"]["offload_probability"], 0, summary, error_below=0.005)


def test_the_cloud_and_the_reach_go_one_at_a_time(tmp_path):
    """A task takes 10 s at home, 1 s at the neighbour, 2 s in the cloud and 100 s on its device."""
    stations = write(tmp_path, "stations.csv", "name,x,y,cpu,devices", "home,0,0,1e8,1", "near,0,0,1e9,0")
    scenario = {
        "station": {"cpu": 1e9},
        "programs": [{"name": "job", "workload": 1e9}],
        "devices": {"cpu": 1e7, "theta": 1e-7},
        "network": {"stations": stations, "reach": 1},
        "cloud": {"cpu": 5e8},
        "game": {"pricing": "none"},
        "arrivals": {"rounds": 40},
    }
    summary, effects = explain(scenario, engine="simpy")
    delays = {name: effect["delay"]["mean"] for name, effect in effects.items()}
    assert delays == pytest.approx({"network.reach": -1, "cloud": 0, "all": -9})
    assert summary["interaction"]["delay"]["mean"] == pytest.approx(-8)
    assert effects["network.reach"]["edge_delay"] is None


class ToTheCloud:
    def decide(self, task):
        return "cloud"


def test_a_users_policy_is_a_mechanism_and_a_play_that_it_fails_is_unknown():
    changes = {"game.policy": None, "radio.sharing": None, "cloud.cpu": 2e9, "arrivals.duration": 20}
    summary, effects = explain(QUEUE, changes, policy=ToTheCloud())
    assert summary["means"]["delay"]["mean"] == pytest.approx(0.6)
    assert effects["game.policy"]["delay"]["low"] > 0.4 and effects["game.policy"]["engine"] == "fast"
    assert effects["cloud"]["delay"] is None and "cloud" in effects["cloud"]["failure"]
    assert any(text.startswith("The play without cloud failed") for text in summary["warnings"])


class Hesitant:
    def task(self, task):
        yield task.env.timeout(0.25)
        yield task.run(task.station)


def test_a_users_protocol_is_a_mechanism():
    lone = {
        "game.policy": None,
        "arrivals": None,
        "arrivals.rounds": 3,
        "devices.count": 1,
        "radio.sharing": None,
    }
    _, effects = explain(QUEUE, lone, protocol=Hesitant())
    assert list(effects) == ["own protocol", "all"]
    assert effects["own protocol"]["delay"]["mean"] == pytest.approx(0.25)
    assert effects["own protocol"]["edge_delay"] == NOTHING


class InTurn:
    def share_uplink(self, jobs, band):
        return [float(job is jobs[0]) for job in jobs]


def test_a_band_that_a_protocol_divides_goes_only_with_the_protocol():
    """Two uploads of 0.1 s end after 0.15 s on average in turn, 0.2 s if shared, and 0.1 s each alone."""
    pair = {"arrivals": None, "arrivals.rounds": 2, "devices.count": 2, "station.cores": 2}
    _, effects = explain(QUEUE, pair, protocol=InTurn(), engine="simpy")
    delays = {name: effect["delay"]["mean"] for name, effect in effects.items()}
    assert delays == pytest.approx({"own protocol": -0.05, "all": 0.05})


def test_controllers_go_on_among_the_places_that_are_left():
    changes = {
        "network": {"grid": 2, "spacing": 100, "reach": 1},
        "cloud": {"cpu": 1e9, "price": 1e-6},
        "controller": {"kind": "lru", "period": 10},
        "arrivals.duration": 30,
        "run.replications": 2,
        "radio.sharing": None,
    }
    _, effects = explain(QUEUE, changes, engine="simpy")
    assert not [effect["failure"] for effect in effects.values() if effect["failure"]]
    assert effects["cloud"]["delay"] == NOTHING


def test_the_command_prints_stores_and_redraws(command, tmp_path):
    sets = ("--set", "arrivals.rounds=40", "--set", "station.sharing=fcfs", "--jobs", 1, "--engine", "simpy")
    done = command("explain", "paper", *sets, "--out", "out")
    assert done.status == 0 and "Without station.sharing, " in done.out
    stored = mecnet.open_result("out")
    assert stored.summary == json.loads(command("explain", "paper", *sets, "--json").out)
    assert stored.table.delay_high["station.sharing"] < 0 and "<img" in stored._repr_html_()
    (figure := tmp_path / "out" / "explanation.png").unlink()
    assert command("report", "out").status == 0 and figure.exists()
    assert (
        "no mechanism to switch off"
        in command("explain", "paper", "--set", "arrivals.rounds=2", "--jobs", 1).out
    )


@pytest.mark.skipif(not LONG, reason="starts workers")
def test_two_jobs_give_the_same_effects():
    changes = {"arrivals.duration": 20, "devices.queue": True, "game.policy": None}
    one, two = (mecnet.explain(QUEUE, overrides=changes, protocol=Hesitant(), jobs=n).summary for n in (1, 2))
    assert one == two


@pytest.mark.skipif(not LONG, reason="plans every bundled scenario")
@pytest.mark.parametrize("name", bundled())
def test_every_bundled_scenario_is_explained(name):
    _, effects = explain(name, {"run.replications": 2})
    assert not [effect["failure"] for effect in effects.values() if effect["failure"]]
