"""However little θ is spread, devices offload the share that was planned, and the plan is the constant's."""

import math

import numpy as np
import pytest

import mecnet
from mecnet.game.priors import from_samples
from mecnet.model.offers import offers_of
from mecnet.opening.stations import make_setup
from tests.support import few, run

SPREADS = [3e-16, 1e-14, 1e-12, 1e-11, 1.5e-10, 1e-9, 1e-8, 1e-7, 1e-6]
VALUES = {
    "devices.theta": 8e-10,
    "devices.cpu": 1e9,
    "radio.rate": 1e7,
    "programs.p.workload": 1e9,
    "programs.p.input": 2e6,
}
DEAR_CLOUD = {"cloud": {"cpu": 1e10, "latency": 0.1, "price": 3e-9}}
PLACES = {"alone": {}, "cloud": DEAR_CLOUD, "reach": {"network": {"grid": 2, "spacing": 300, "reach": 1}}}


def scenario(key, spread, overrides=None):
    """θ is 0.8 ns a cycle. Each device has about one task, so tasks are nearly independent."""
    radio = key != "devices.theta"
    tables = {
        "station": {"cpu": 1e10},
        "programs": [{"name": "p", "workload": 1e9} | ({"input": 2e6} if radio else {})],
        "devices": {"count": 3600, "cpu": 1e9},
        "arrivals": {"process": "poisson", "rate": 0.005, "duration": 200},
        "run": {"replications": 1},
    } | ({"radio": {"rate": 1e7}} if radio else {})
    value = {"dist": "uniform", "low": VALUES[key], "high": VALUES[key] * (1 + spread)}
    return mecnet.load(tables, {key: value} | (overrides or {}))


def best(cpu=1e10):
    """The share that offloads and the profit: ρ·f·(θ - 1/(f·(1 - ρ))) peaks at 1 - ρ = 1/√(θ·f)."""
    load = 1 - 1 / math.sqrt(8e-10 * cpu)
    return load * cpu / 18e9, 200 * load * (8e-10 * cpu - 1 / (1 - load))


def assert_share(tasks, share):
    # Tasks of one device share its CPU, which at one task each doubles the variance.
    assert abs((tasks.status == "edge").mean() - share) < 4 * math.sqrt(2 * share * (1 - share) / len(tasks))


@pytest.mark.parametrize(
    ("key", "place", "spread"),
    [
        *((key, "alone", own) for n, key in enumerate(VALUES) for own in few(SPREADS, n, n + 4)),
        *(("devices.theta", "cloud", own) for own in few(SPREADS, 2, 5)),
        *(("devices.theta", "reach", own) for own in few(SPREADS, 3, 6)),
    ],
)
def test_profit_is_continuous_in_a_spread(key, place, spread):
    result, (share, profit) = run(scenario(key, spread, PLACES[place])), best()
    assert result.summary["plan"]["stations"][0]["profit"] == pytest.approx(profit, rel=1e-3)
    assert_share(result.tasks, share)


@pytest.mark.slow
@pytest.mark.parametrize("spread", few([1e-12, 1e-9, 1e-8, 1e-6], 1))
def test_a_controller_beside_a_cloud_divides_a_narrow_spread_as_it_plans(spread):
    slower = {"controller.period": 20, "events": [{"at": 1, "set": {"station.cpu": 9e9}}]}
    tasks = run(scenario("devices.theta", spread, DEAR_CLOUD | slower)).tasks
    assert_share(tasks.query("arrival > 20"), best(9e9)[0])


@pytest.mark.slow
@pytest.mark.parametrize("spread", few([1e-12, 1e-10, 1e-9, 1e-8], 2))
def test_the_stretch_of_a_band_keeps_the_planned_share(spread):
    banded = scenario("radio.rate", spread, {"radio.sharing": "time"})
    assert_share(run(banded).tasks, make_setup(banded).plans[0].offload[0])


@pytest.mark.parametrize("spread", SPREADS)
def test_the_offer_admits_just_the_planned_share(spread):
    own = scenario("devices.theta", spread)
    offer = offers_of(make_setup(own).plans[0])[0]
    theta = own.settings.devices.theta.quantile((np.arange(10_000) + 0.5) / 10_000)
    share = np.where(theta > offer.high, 1.0, (theta >= offer.low) * offer.tie).mean()
    assert share == pytest.approx(best()[0], abs=1e-3)


def test_close_neighbours_do_not_chain_into_one_atom():
    prior = from_samples(1e-9 * (1 + np.linspace(0, 1e-9, 1 << 18)), continuous=True)
    assert np.interp(0.25, prior.offload, prior.threshold) / 1e-9 - 1 == pytest.approx(
        0.75e-9, rel=1e-3, abs=0
    )
    assert prior.atoms[1].sum() < 1e-4
