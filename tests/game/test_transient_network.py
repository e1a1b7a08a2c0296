"""The transient formula in rounds with a cloud or a reach, as a prediction and as a belief."""

import pytest

import mecnet
from tests.support import LONG, RADIO, ROOT, assert_matches, assert_plan_holds, summary_of, write

FAST = {"station.cpu": "1 GHz", "arrivals.rounds": 3000}
CLOUD = {"cloud.cpu": "1 GHz", "cloud.price": 5e-8, "cloud.latency": 0.5}
VARIED = {"programs.face.workload": {"dist": "lognormal", "mean": 3e8, "std": 2e8}}
BAND = {"devices.theta": None, "radio": RADIO | {"sharing": "time", "bandwidth": "20 MHz"}}
BAND |= {
    f"programs.{name}.input": {"dist": "exponential", "mean": 1e7} for name in ("face", "speech", "text")
}


def uneven(folder, gap=1e8):
    """Light takes half a second from the first station to either of the others."""
    stations = write(folder, "s.csv", "name,x,y,devices", "a,0,0,100", f"b,{gap},0,10", f"c,0,{gap},1")
    return {"network.stations": stations, "network.reach": 2}


def assert_near(estimate, predicted):
    """Within the 5% that the formula's label promises, beyond the run's own interval."""
    assert estimate["high"] - estimate["mean"] <= 0.05 * estimate["mean"]
    assert 0.95 * estimate["low"] <= predicted <= 1.05 * estimate["high"]


@pytest.mark.parametrize(
    ("reach", "overrides"),
    [
        (False, CLOUD),
        (True, {}),
        (True, CLOUD | VARIED | {"station.cores": 2, "station.cpu": "500 MHz"}),
        (True, {"game.policy": "random", "station.cpu": "2 GHz"}),
        (False, BAND | CLOUD),
    ],
    ids=["cloud", "reach", "both", "random", "band"],
)
def test_it_predicts_each_stations_delay(tmp_path, reach, overrides):
    summary = summary_of("paper", FAST | (uneven(tmp_path) if reach else {}) | overrides)
    assert summary["predictions"]["transient"]["status"] == "approximation"
    assert summary["network"]["forwarded"] + summary["tasks"]["cloud"] > 3000
    busy = [
        p for s in summary["stations"] for p in s["programs"] if p["edge_delay"] and p["offloaded"] > 3000
    ]
    busy = busy or [p for p in summary["programs"] if p["edge_delay"]]
    for program in busy:
        assert_near(program["edge_delay"], program["predicted"]["transient"])
    assert max(p["predicted"]["queueing"] / p["edge_delay"]["mean"] for p in busy) > 1.5


def test_it_predicts_the_delay_of_a_cloud_with_few_cores():
    summary = summary_of("paper", FAST | CLOUD | {"cloud.cores": 1, "cloud.price": 3e-8})
    cloud = summary["network"]["cloud"]
    assert cloud["predicted_delay"] == pytest.approx(cloud["delay"], rel=0.05)
    assert summary["network"]["predictions"]["cloud_delay"]["status"] == "approximation"


def test_it_is_exact_where_all_tasks_start_together():
    summary = summary_of("paper", FAST | CLOUD | {"devices.cpu": "1 GHz", "cloud.price": 6e-8})
    assert summary["predictions"]["transient"]["status"] == "exact"
    for program in summary["programs"][:2]:
        assert_matches(program["edge_delay"], program["predicted"]["transient"], summary)


def test_it_has_no_value_behind_limited_channels():
    limited = FAST | CLOUD | BAND | {"radio": RADIO | {"channels": 2}, "arrivals.rounds": 20}
    assert summary_of("paper", limited)["predictions"]["transient"]["status"] is None
    with pytest.raises(mecnet.InputError, match=r"radio\.channels"):
        mecnet.load("paper", limited | {"game.belief": "transient"})


@pytest.mark.parametrize("reach", [False, True])
def test_as_a_belief_it_comes_true(tmp_path, reach):
    summary = summary_of(
        "paper", FAST | (uneven(tmp_path) if reach else CLOUD) | {"game.belief": "transient"}
    )
    assert all(station["converged"] for station in summary["plan"]["stations"])
    assert_plan_holds(summary)
    for program in summary["programs"]:
        if program["edge_delay"]:
            assert program["predicted"]["believed"] == pytest.approx(
                program["predicted"]["transient"], rel=0.02
            )
            assert_near(program["edge_delay"], program["predicted"]["believed"])


@pytest.mark.slow
@pytest.mark.parametrize(
    "overrides", [{"cloud.price": 2e-8}, *[{"game.stations": "competing", "network.reach": 1}] * LONG]
)
def test_its_prices_are_those_that_pilot_runs_find(monkeypatch, overrides):
    if not LONG:
        monkeypatch.setattr("mecnet.opening.pilot._TASKS", 600_000)
    formula, measured = (
        mecnet.solve(mecnet.load(ROOT / "topologies/study-rivals.toml", overrides | {"game.belief": belief}))
        for belief in ("transient", "measured")
    )
    prices = [solution.stations[0]["programs"][0]["price"] for solution in (formula, measured)]
    assert prices[0] == pytest.approx(prices[1], rel=0.05)
    assert formula.profit == pytest.approx(measured.profit, rel=0.05)
