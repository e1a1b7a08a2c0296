"""A program is paid for once for each installation."""

import pytest

from tests.support import run, summary_of

TWO = {
    "station": {"cpu": 1e10, "storage": 1},
    "programs": [
        {"name": "a", "popularity": 1, "workload": 1e9},
        {"name": "b", "popularity": 0, "workload": 1e9, "cost": 100, "install_time": 200},
    ],
    "devices": {
        "count": 100,
        "cpu": 1e9,
        "queue": False,
        "theta": {"dist": "uniform", "low": 0, "high": 1e-9},
    },
    "arrivals": {"process": "poisson", "rate": 0.1, "duration": 1500},
    "run": {"replications": 1},
}


def swings(times, **event):
    """Demand moves to `b`, back to `a`, and so on."""
    weights = (
        {"programs.a.popularity": a, "programs.b.popularity": b} for a, b in [(0.01, 1), (1, 0.01)] * 2
    )
    return [{"at": at, "set": weight, **event} for at, weight in zip(times, weights, strict=False)]


@pytest.mark.parametrize(("times", "installations"), [((50, 100, 150), 1), ((50, 300, 400), 2)])
@pytest.mark.parametrize("replans", [False, True])
def test_a_program_that_is_dropped_and_wanted_again(times, installations, replans):
    events = swings(times, replan="plan" if replans else "none")
    overrides = {"events": events} | ({} if replans else {"controller.period": 10})
    assert summary_of(TWO, overrides)["acquisitions"] == 100 * installations


def test_an_order_that_is_cancelled_before_its_turn_costs_nothing():
    class Wavering:
        period = 10

        def review(self, station):
            return {"b": 0, "c": 0} if station.time in (10, 30) else {"b": 0}

    third = {"name": "c", "popularity": 0, "workload": 1e9, "cost": 7}
    scenario = TWO | {"programs": [*TWO["programs"], third]}
    result = run(scenario, {"station.storage": 2, "arrivals.duration": 50}, controller=Wavering())
    assert result.summary["acquisitions"] == 100
