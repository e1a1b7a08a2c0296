"""A scenario past a limit is refused as it loads, with the key, the amount and the limit."""

import pytest

import mecnet
from mecnet.errors import InputError

STREAM = {
    "station": {"cpu": "20 GHz"},
    "programs": [{"name": "job", "workload": "100 Mcycles"}],
    "devices": {"count": 1, "cpu": "1 GHz", "theta": 5e-10},
    "arrivals": {"process": "poisson", "rate": 0.001, "duration": 10**6},
    "run": {"replications": 10},
}


def programs(count):
    return [{"name": f"p{number}", "workload": 1e8} for number in range(count)]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"arrivals.rate": 1001}, "arrivals.rate.* 10,010,000,000 tasks.* 10,000,000,000"),
        ({"devices.count": 5_000_001}, "devices.count.* 5,000,000"),
        ({"network": {"grid": 100_001, "spacing": 500}}, "network.grid.* 100,000"),
        ({"run.replications": 1_000_001}, "run.replications.* 1,000,000"),
        ({"protocol.period": 0.0625}, "protocol.period.* 160,000,000 periods.* 100,000,000"),
        ({"controller.period": 0.5}, "controller.period.* 20,000,000 periods.* 10,000,000"),
        ({"network": {"grid": 501, "spacing": 500}, "programs": programs(1000)}, "501,000 pairs.* 500,000"),
        (
            {"network": {"grid": 101, "spacing": 500, "reach": 18}, "programs": programs(1000)},
            "network.reach.* 2,020,000 pairs.* 2,000,000",
        ),
    ],
)
def test_a_scenario_past_a_limit_is_refused(keys, message):
    with pytest.raises(InputError, match=message):
        mecnet.load(STREAM, keys)


@pytest.mark.parametrize(("key", "period"), [("protocol", 0.1), ("controller", 1)])
def test_a_period_at_its_limit_is_accepted(key, period):
    assert getattr(mecnet.load(STREAM, {f"{key}.period": period}).settings, key).period == period
