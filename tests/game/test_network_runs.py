"""Networks in emulation: plans are met, predictions hold where they are called exact, and money adds up."""

import json

import numpy as np
import pytest
from scipy import optimize, stats

import mecnet
from mecnet.report import network as words
from mecnet.report.figures.maps import load_and_error
from tests.benchmarks.tang_wong import dropped
from tests.support import (
    FIXED,
    assert_consistent,
    assert_delays_match,
    assert_matches,
    assert_plan_holds,
    few,
    noted,
    run,
    warned,
    write,
)

SHORT = {"arrivals.duration": 300, "run.replications": 12}
ALONE = {"game.stations": "alone"}
ROUNDS = {"arrivals.rounds": 1500}
CLOUD = {"cloud.cpu": "100 MHz", "cloud.price": 6e-8, "cloud.latency": 0.5}


def uneven(folder, gap=1e6):
    stations = write(folder, "s.csv", "name,x,y,devices", "a,0,0,100", f"b,{gap},0,10", f"c,0,{gap},1")
    return {"network.stations": stations, "network.reach": 2}


def assert_mean(values, expected):
    assert abs(np.mean(values) - expected) <= 4 * stats.sem(values) <= 0.1 * expected


def cycles_a_second(result, server):
    own = result.tasks[(result.tasks.server == server) & result.tasks.status.isin(["edge", "cloud"])]
    return own.groupby("replication").workload.sum() / result.summary["duration"]


def assert_flows_hold(summary):
    """A flow's count is Poisson or binomial, so its variance is at most its mean."""
    units = summary["rounds"] or summary["replications"]
    for flow in summary["network"]["flows"]:
        assert abs(flow["tasks"] - flow["predicted_tasks"]) <= 4 * (flow["predicted_tasks"] / units) ** 0.5


def assert_money_is_conserved(result, each_costs=0):
    summary, network, tasks = result.summary, result.summary["network"], result.tasks
    units, cloud = summary["rounds"] or summary["replications"], network["cloud"] or {"revenue": 0}
    assert summary["revenue"] + cloud["revenue"] == pytest.approx(tasks.payment.sum() / units)
    assert sum(flow["payments"] for flow in network["flows"]) == pytest.approx(tasks.payment.sum() / units)
    for station, plan in zip(summary["stations"], summary["plan"]["stations"], strict=True):
        takings = tasks.payment[tasks.server == station["name"]].sum() / units
        cost = each_costs * sum(own["cached"] for own in plan["programs"])
        assert station["profit"]["mean"] == pytest.approx(takings - cost)


def test_a_lone_station_serves_what_it_planned_against_the_cloud():
    result = run("competition", SHORT | ALONE | {"network": None, "cloud.cpu": 1e10, "cloud.price": 3e-10})
    assert_mean(cycles_a_second(result, "bs"), 5e9)
    assert_mean(cycles_a_second(result, "cloud"), 7e9)
    assert_matches(result.summary["programs"][0]["edge_delay"], 1e9 * 2e-10, result.summary)
    assert_delays_match(result.summary, "queueing")
    assert_plan_holds(result.summary)
    assert_money_is_conserved(result)
    assert result.summary["network"]["cloud"]["delay"] == pytest.approx(0.1)


def beside_a_far_cloud(sizes, rate):
    return {
        "station": {"cpu": 1e9, "preinstalled": True},
        "programs": [{"name": "p", "workload": sizes, "price": 0}],
        "devices": {"count": 10, "cpu": 1e7, "theta": 1e-7},
        "cloud": {"cpu": 1e9, "price": 5e-10, "latency": 1},
        "game": {"pricing": "fixed"},
        "arrivals": {"process": "poisson", "rate": rate, "duration": 2000},
    }


def test_tasks_of_one_size_that_are_tied_between_two_places_divide_as_planned():
    """A long task's cycle costs 1 + 0.5 + 2·1/2 ns in the cloud, and 1/(1 - ρ) ns at the station, so ρ = 0.6.

    The short tasks bring 0.4 of that and a quarter of the long ones the rest, which leaves 0.3 a second.
    """
    sizes = {"dist": "choice", "values": [5e8, 2e9], "weights": [2, 1]}
    summary = run(beside_a_far_cloud(sizes, rate=0.12)).summary
    (flow,) = [own for own in summary["network"]["flows"] if own["server"] == "cloud"]
    assert flow["predicted_tasks"] == pytest.approx(0.3 * 2000, rel=1e-6)
    assert_flows_hold(summary)


def test_a_tie_holds_for_long_tasks_among_more_sizes_than_classes(monkeypatch):
    """As above, long tasks are tied at ρ = 0.6. Of 1.05 tasks a second, 0.05 are long and bring 0.1 of load.

    The others, of 20 sizes with a mean of 0.55e9 cycles, bring 0.55. So half of the long ones leave.
    """
    monkeypatch.setattr("mecnet.planning.network._CLASSES", 8)
    sizes = {"dist": "choice", "values": [*np.linspace(4e8, 7e8, 20).tolist(), 2e9]}
    summary = run(beside_a_far_cloud(sizes, rate=0.105)).summary
    (flow,) = [own for own in summary["network"]["flows"] if own["server"] == "cloud"]
    assert flow["predicted_tasks"] == pytest.approx(0.025 * 2000, rel=0.01)
    assert_flows_hold(summary)


def in_the_cloud(event, warmup=0):
    """One task a second, of 1e9 cycles and 1e6 bits, goes to the cloud until the event at 100 s of 400."""
    scenario = {
        "station": {"cpu": 1e9},
        "programs": [{"name": "p", "workload": 1e9, "input": 1e6, "price": 0}],
        "devices": {"count": 10, "cpu": 1e7, "theta": 1e-7},
        "cloud": {"cpu": 5e9, "cores": 1, "latency": 0.1, "rate": 1e7},
        "game": {"pricing": "fixed", "policy": "cloud"},
        "arrivals": {"process": "poisson", "rate": 0.1, "duration": 400, "warmup": warmup},
        "events": [{"at": 100, "replan": "none", "set": event}],
    }
    return run(scenario).summary


@pytest.mark.parametrize(("warmup", "early"), [(0, 100), (60, 40), (150, 0)])
def test_predicted_traffic_follows_the_phases(warmup, early):
    """At λ tasks a second, the link takes 1/(10 - λ) s and the cloud 1/(5 - λ) s. λ goes from 1 to 3."""
    summary = in_the_cloud({"arrivals.rate": 0.3}, warmup)
    network, counted = summary["network"], [early, 3 * (400 - max(warmup, 100))]
    (flow,), (link,), cloud = network["flows"], network["links"], network["cloud"]
    assert [flow["predicted_tasks"], cloud["predicted_tasks"]] == pytest.approx([1000, 1000])
    assert link["predicted_bits"] == pytest.approx(1e9)
    assert flow["predicted_transfer_time"] == pytest.approx(0.2 + np.average([1 / 9, 1 / 7], weights=counted))
    assert cloud["predicted_delay"] == pytest.approx(np.average([1 / 4, 1 / 2], weights=counted))
    assert all("each phase" in label["reason"] for label in network["predictions"].values())
    assert_flows_hold(summary)


def test_traffic_is_unknown_after_an_event_that_moves_it():
    network = in_the_cloud({"station.up": False})["network"]
    assert network["flows"][0]["predicted_tasks"] is network["cloud"]["predicted_delay"] is None
    assert network["links"][0]["predicted_bits"] is None
    assert "not known after this event" in network["predictions"]["tasks"]["reason"]


def test_two_competing_stations_serve_what_they_planned():
    result = run("competition", SHORT)
    for name in ("west", "east"):
        assert_mean(cycles_a_second(result, name), 5.9167e9)
    assert_matches(result.summary["profit"], 2 * 300 * 5.9167 * 0.45926, result.summary)
    assert_delays_match(result.summary, "queueing")
    assert "in equilibrium" in next(words.competition(result.summary["plan"]))


@pytest.mark.parametrize(
    "overrides",
    few(
        [
            {},
            CLOUD,
            CLOUD | {"game.belief": "queueing", "station.cores": 2},
            CLOUD | {"programs.face.workload": {"dist": "exponential", "mean": 3e8}},
            FIXED | {"devices.theta": 8e-8},
        ],
        0,
        3,
        4,
    ),
)
def test_planned_profits_and_flows_are_met_in_rounds(tmp_path, overrides):
    result = run("paper", ROUNDS | uneven(tmp_path) | overrides)
    summary = result.summary
    assert summary["network"]["forwarded"] > 0
    assert_plan_holds(summary)
    assert_flows_hold(summary)
    assert_consistent(result)
    assert_money_is_conserved(result, each_costs=1)


def test_places_that_nobody_takes_change_no_task(tmp_path, engine):
    rounds = {"arrivals.rounds": 30} | uneven(tmp_path, gap=1e9)
    islands = run("paper", rounds | {"network.reach": 0}, engine)
    joined = run("paper", rounds | CLOUD | {"cloud.price": 1e-6}, engine)
    assert islands.summary["network"] is None and islands.summary["tasks"]["edge"] > 100
    for column in ("status", "server", "payment"):
        assert joined.tasks[column].equals(islands.tasks[column])
    np.testing.assert_allclose(joined.tasks.delay, islands.tasks.delay, rtol=1e-12)


def test_expected_m_counts_the_other_stations_devices(tmp_path):
    """Under a static split it is exact, for each server's tasks taken together."""
    one = {"programs": [{"name": "job", "workload": 3e8}], "station.sharing": "static"}
    summary = run("paper", ROUNDS | uneven(tmp_path) | one).summary
    for station in summary["stations"]:
        (job,) = station["programs"]
        assert job["predicted"]["believed"] == pytest.approx(job["predicted"]["expected_m"], rel=1e-5)
        assert_matches(job["edge_delay"], job["predicted"]["expected_m"], summary)


def test_the_city_meets_its_exact_predictions():
    result = run("city", {"arrivals.duration": 60, "devices.queue": False})
    summary, network = result.summary, result.summary["network"]
    assert min(network["forwarded"], summary["tasks"]["cloud"]) > 1000
    assert_delays_match(summary, "queueing")
    assert_flows_hold(summary)
    assert_money_is_conserved(result)
    for program in summary["programs"]:
        assert_matches(program["delay"], program["predicted"]["delay"], summary)
    assert network["predictions"]["transfer_time"]["status"] == "exact"
    far = result.tasks[(result.tasks.station == "stadium") & (result.tasks.server == "cloud")]
    (flow,) = [own for own in network["flows"] if (own["station"], own["server"]) == ("stadium", "cloud")]
    assert_mean(far.groupby("replication").transfer_time.mean(), flow["predicted_transfer_time"])
    (link,) = [own for own in network["links"] if own["name"] == "stadium - cloud"]
    assert link["use"] == pytest.approx((far.input + far.output).sum() / 10 / 60 / 5e7)


@pytest.mark.parametrize(("policy", "each"), [("random", 1 / 4), ("cloud", 0), ("always", 1 / 2)])
def test_baselines_have_their_own_flows(policy, each):
    light = {"arrivals.rate": 0.015, "cloud.cpu": 1e9, "game.policy": policy}
    summary = run("competition", SHORT | ALONE | light).summary
    assert [own["predicted_load"] for own in summary["stations"]] == pytest.approx([1.2 * each] * 2, abs=1e-4)
    assert summary["network"]["predictions"]["tasks"]["status"] == "exact"
    assert_flows_hold(summary)
    assert_matches(summary["programs"][0]["delay"], summary["programs"][0]["predicted"]["delay"], summary)


def test_least_loaded_has_no_prediction_and_says_why():
    summary = run(
        "competition", SHORT | ALONE | {"arrivals.rate": 0.015, "game.policy": "least-loaded"}
    ).summary
    assert summary["predictions"]["queueing"]["status"] is None
    assert "no formula" in summary["predictions"]["queueing"]["reason"]
    assert summary["programs"][0]["predicted"]["queueing"] is None
    assert {flow["predicted_tasks"] for flow in summary["network"]["flows"]} == {None}


@pytest.mark.slow
def test_devices_expect_the_stretch_that_their_tasks_for_the_cloud_cause_too():
    scenario = {
        "station": {"cpu": "20 GHz"},
        "programs": [{"name": "job", "workload": 1e9, "input": 1e6, "price": 5e-10}],
        "devices": {"count": 2000, "cpu": {"dist": "uniform", "low": 5e8, "high": 2e9}},
        "radio": {"rate": 2e7, "sharing": "time"},
        "cloud": {"cpu": 1e10, "price": 4.7e-10},
        "game": {"pricing": "fixed"},
        "arrivals": {"process": "poisson", "rate": 0.01, "duration": 300},
    }
    result = run(scenario)
    sent = result.tasks[result.tasks.status != "local"]
    # A share s of tasks has 1/fˡ - 5e-11/(1 - s) ≥ 5.7e-10, and the band's load is s.
    shares = np.linspace(0.01, 0.99, 9801)
    share = shares[np.abs((1 / (5.7e-10 + 5e-11 / (1 - shares)) - 5e8) / 1.5e9 - shares).argmin()]
    assert_mean(sent.groupby("replication").size() / 6000, share)
    assert result.summary["tasks"]["cloud"] > len(sent) / 2
    assert_plan_holds(result.summary)


BAND = {
    "station": {"cpu": 3e9},
    "programs": [{"name": "job", "workload": 1e9, "input": 1e6, "price": 0}],
    "devices": {"count": 10, "cpu": 1e7, "queue": False},
    "radio": {"rate": 2e7, "sharing": "time"},
    "game": {"pricing": "fixed"},
    "arrivals": {"process": "poisson", "rate": 1, "duration": 300},
}


def stretch_of(overrides):
    return mecnet.solve(mecnet.load(BAND, overrides)).summary["stations"][0]["stretch"]


def test_a_full_station_does_not_keep_the_clouds_tasks_off_the_band():
    """The cloud is faster than even an idle station, and takes all: the band's load is 1/2."""
    assert stretch_of({"cloud.cpu": 1e10, "protocol.admission": 2}) == pytest.approx(2, rel=5e-3)


def test_a_closed_stream_loads_the_band_at_the_pace_that_the_cloud_allows():
    """Mean value analysis, for 0.05 s on the band and 0.5 + 0.1 s elsewhere."""
    present = 0.0
    for devices in range(1, 11):
        stretch = 1 + present
        present = devices * 0.05 * stretch / (0.6 + 0.05 * stretch)
    closed = {"arrivals.process": "closed", "arrivals.think_time": {"dist": "exponential", "mean": 0.5}}
    assert stretch_of(closed | {"cloud.cpu": 1e10}) == pytest.approx(stretch, rel=0.01)


def test_the_band_carries_the_large_tasks_that_a_far_cloud_attracts():
    """A task goes if 8e-10·L > 0.3 s + u·τ. With L and τ exponential, of means 4e8 and 0.05 s, that has the
    chance e^(-0.3/0.32 - u·τ/0.32), so 40 tasks a second load the band by 2·e^(-0.3/0.32)/(1 + u/6.4)²."""
    job = {"name": "job", "price": 1e-8}
    job |= {key: {"dist": "exponential", "mean": mean} for key, mean in (("workload", 4e8), ("input", 1e6))}
    cloud = {"cloud": {"cpu": 1e10, "price": 1e-10, "latency": 0.15}}
    scenario = BAND | cloud | {"programs": [job], "devices": {"count": 40, "cpu": 1e9, "queue": False}}
    summary = run(scenario, {"arrivals.duration": 100}).summary
    stretch = optimize.brentq(lambda u: 1 - 1 / u - 2 * np.exp(-0.3 / 0.32) / (1 + u / 6.4) ** 2, 1, 10)
    assert summary["plan"]["stations"][0]["stretch"] == pytest.approx(stretch, rel=0.015)
    assert summary["stations"][0]["predicted_band_load"] == pytest.approx(1 - 1 / stretch, rel=0.015)
    assert_matches(summary["uplink_use"], 1 - 1 / stretch, summary)


def test_refused_tasks_do_not_stretch_the_band():
    """With n uploads and m tasks at the CPU, n + m ≤ 3, a state has the weight (1/2)ⁿ·(10/3)ᵐ."""
    weights = {(n, m): 0.5**n * (10 / 3) ** m for n in range(4) for m in range(4 - n)}
    admitted = sum(weight for state, weight in weights.items() if sum(state) < 3)
    by_little = sum(n * weight for (n, _), weight in weights.items()) / (0.5 * admitted)
    assert stretch_of({"protocol.admission": 3}) == pytest.approx(by_little, rel=1e-3)
    sent = run(BAND, {"protocol.admission": 3}).tasks.query("status == 'edge'")
    assert_mean(1 + sent.groupby("replication").channel_wait.mean() / 0.05, by_little)


@pytest.mark.parametrize(
    ("kind", "cloud"), few([("adaptive", 3e-10), ("adaptive", 1e-8), ("lfu", 1e-8)], 0, 2)
)
def test_a_controller_keeps_the_networks_plan_while_demand_is_steady(tmp_path, kind, cloud):
    network = uneven(tmp_path) | {"cloud.cpu": 1e10, "cloud.price": cloud, "arrivals.rate": 0.3}
    overrides = ALONE | network | {"devices.count": None, "arrivals.duration": 50, "run.replications": 10}
    left, watched = (
        run("competition", overrides | {"controller.kind": own, "controller.period": 10}).summary
        for own in ("none", kind)
    )
    assert left["network"]["forwarded"] + left["tasks"]["cloud"] > 100
    # Each of three stations takes chance for a change in at most 5% of replications.
    assert np.isclose(watched["replication_profits"], left["replication_profits"]).sum() >= 6


@pytest.mark.parametrize("speed", [5e9, 1.5e10])
def test_a_controller_prices_against_the_cloud_when_its_cpu_changes(engine, speed):
    """The cloud costs k = 4e-10, so δ = √(k/f) and π = k - δ, and the station serves f - 1/δ."""
    cloud = {"network": None, "cloud.cpu": 1e10, "cloud.price": 3e-10, "controller.period": 10}
    event = {"events": [{"at": 5, "set": {"station.cpu": speed}}], "arrivals.duration": 210}
    result = run("competition", ALONE | cloud | event | {"run.replications": 1}, engine)
    sold, delta = result.tasks.query("arrival >= 10 and status == 'edge'"), (4e-10 / speed) ** 0.5
    count = 200 * (speed - 1 / delta) / 1e9
    assert sold.payment.to_numpy() == pytest.approx((4e-10 - delta) * 1e9, rel=1e-3)
    assert len(sold) == pytest.approx(count, abs=4 * count**0.5)
    assert not warned(result.summary, "controller changes a station's offers")


def test_a_controller_beside_a_cloud_prices_a_program_that_nobody_wanted_at_first():
    programs = [{"name": name, "workload": 1e9, "popularity": q} for name, q in (("old", 1), ("new", 0))]
    swap = [{"at": 5, "set": {"programs.old.popularity": 0, "programs.new.popularity": 1}}]
    cloud = {"network": None, "cloud.cpu": 1e10, "cloud.price": 3e-10, "controller.period": 10}
    changes = {"programs": programs, "events": swap, "arrivals.duration": 200, "run.replications": 1}
    sold = run("competition", ALONE | cloud | changes).tasks.query("arrival >= 100 and status == 'edge'")
    assert sold.payment.median() == pytest.approx(0.2, rel=0.01)
    assert len(sold) == pytest.approx(500, abs=4 * 500**0.5)


def test_refusals_allow_for_the_places_held_on_the_backhaul():
    overrides = {"protocol.admission": 2, "programs.job.input": 5e6, "network.link_rate": 1e8}
    summary = run("competition", SHORT | ALONE | overrides | {"game.policy": "random"}).summary
    assert summary["predictions"]["refused"]["status"] == "approximation"
    assert summary["predicted_refused"] == pytest.approx(summary["refused"]["mean"], abs=0.01)


@pytest.mark.usefixtures("coarse")
def test_a_busy_link_gets_a_note():
    cheap = {"arrivals.duration": 20, "run.replications": 2, "cloud.price": 0, "cloud.latency": 0}
    found = [run("city", cheap | {"cloud.rate": rate}).summary for rate in (1e9, 2e7)]
    assert [noted(own, "Links were") for own in found] == [False, True]


@pytest.mark.usefixtures("coarse")
@pytest.mark.parametrize(("policy", "places"), [("never", 1), ("random", 6)])
def test_tang_and_wongs_setting_drops_what_a_separate_simulator_does(policy, places):
    episodes = {"arrivals.duration": 10, "arrivals.warmup": 0, "run.replications": 30, "game.policy": policy}
    tasks = run("tang-wong", episodes).tasks
    ours = (tasks.status == "dropped").groupby(tasks.replication).mean()
    theirs = [dropped(100, places, False, seed) for seed in range(30)]
    assert abs(ours.mean() - np.mean(theirs)) <= 4 * np.hypot(stats.sem(ours), stats.sem(theirs))


@pytest.mark.usefixtures("coarse")
def test_the_map_shows_each_of_stations_at_one_position_and_the_error_of_a_streams_formula(tmp_path):
    run("tang-wong", {"arrivals.duration": 3, "run.replications": 1}, out=tmp_path / "out")
    summary, details = (
        json.loads((tmp_path / "out" / f"{n}.json").read_bytes()) for n in ("summary", "details")
    )
    load, _, *bars = load_and_error(summary, details).axes
    assert len(np.unique(load.collections[-1].get_offsets().data, axis=0)) == 5
    assert [bar.get_ylabel() for bar in bars] == ["CPU utilisation", "Error of queueing"]


@pytest.mark.usefixtures("coarse")
def test_the_report_shows_the_flows(tmp_path):
    mecnet.run(mecnet.load("city", {"arrivals.duration": 10, "run.replications": 2})).save(tmp_path / "out")
    assert (tmp_path / "out" / "flows.png").exists()
    assert "stadium - cloud" in (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
