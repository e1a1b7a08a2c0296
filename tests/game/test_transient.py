"""The formula for staggered rounds, against closed forms and the emulator."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import linalg, stats

import mecnet
from mecnet.game.market import Market
from mecnet.game.priors import UniformPrior
from mecnet.game.theory.delays import predict
from mecnet.game.transient import chain, twin
from mecnet.game.transient.field import Sharing
from mecnet.game.transient.samples import TaskSample, Uploads
from mecnet.planning import uploads as markets_uploads
from mecnet.planning.markets import build_markets
from mecnet.speedup import Speedup
from tests.support import LONG, assert_matches, run, standard_error

COUNT = 1 << 14
EVEN = stats.qmc.Sobol(3, rng=np.random.default_rng(0)).random(COUNT).T
EXPONENTIAL = {"dist": "exponential", "mean": "300 Mcycles"}


def market(devices, upload, work=1.0, cores=1, channels=None):
    """One program on cores of 1 Hz."""
    sample = TaskSample(EVEN[2], upload + np.zeros(COUNT), work + np.zeros(COUNT))
    one = np.ones(1)
    return Market(
        devices=devices, cpu=1.0, speedup=Speedup.of_cores(cores), storage=1, popularity=one,
        workload=one * np.mean(work), size=one, cost=one, priors=(UniformPrior(0, 1),),
        uploads=Uploads(lambda _: sample, channels),
    )  # fmt: skip


def delay(market, share=1.0):
    return predict(market, np.array([share])).delay("transient")[0]


def paper(**keys):
    return build_markets(mecnet.load("paper", {k.replace("__", "."): v for k, v in keys.items()}))[0]


def test_a_task_that_has_a_core_to_itself_takes_its_work():
    assert delay(market(1, EVEN[0], 3.0)) == 3
    assert delay(market(4, EVEN[0], 3.0, cores=4)) == 3


@pytest.mark.parametrize("cores", [1, 3])
@pytest.mark.parametrize("workload", ["300 Mcycles", EXPONENTIAL])
def test_tasks_that_start_together_give_the_queueing_formula(cores, workload):
    together = paper(devices__cpu="1 GHz", station__cores=cores, programs__face__workload=workload)
    prediction = predict(together, np.array([0.3, 0.1, 0.2]))
    np.testing.assert_array_equal(prediction.delay("transient"), prediction.delay("queueing"))


@pytest.mark.parametrize("cores", [1, 4])
def test_the_least_spread_changes_next_to_nothing(cores):
    # Each of 19 others is there to the end with the chance 0.4.
    others = np.arange(20)
    exact = stats.binom.pmf(others, 19, 0.4) @ np.maximum(1, (1 + others) / cores)
    assert delay(market(20, 1e-6 * EVEN[0], cores=cores), 0.4) == pytest.approx(exact, rel=5e-3)


@pytest.mark.parametrize("share", [1, 0.3])
def test_two_devices_overlap_as_worked_out_by_hand(share):
    # Tasks of 1 s that join d apart each lose 1 - d, and with uploads uniform on (0, 2) that is 5/12.
    assert delay(market(2, 2 * EVEN[0]), share) == pytest.approx(1 + share * 5 / 12, rel=0.015)


@pytest.mark.parametrize(("cores", "load", "exact"), [(1, 0.6, 2.5), (4, 3.2, 1.74554)])
def test_a_very_long_round_is_a_steady_stream(cores, load, exact):
    long = market(100_001, (np.arange(COUNT) + 0.5) / COUNT * 100_000 / load, cores=cores)
    long = replace(long, uploads=replace(long.uploads, points=2 * COUNT))
    assert delay(long) == pytest.approx(exact, rel=0.01)


def test_two_bursts_far_apart_are_two_rounds():
    assert delay(market(41, np.where(EVEN[0] < 0.25, 0, 1e4))) == pytest.approx(
        1 + 40 * (0.25**2 + 0.75**2), rel=0.01
    )


def test_the_chain_agrees_with_its_matrix_exponential():
    # Tasks join at the rate 2 for 3 s. By Little's law their delays add up to the area under the count.
    count = np.arange(40)
    rates = np.diag(np.full(39, 2.0), 1) + np.diag(np.minimum(count[1:], 2.0), -1)
    grown = np.zeros((41, 41))
    grown[:40, :40], grown[:40, 40] = rates - np.diag(rates.sum(axis=1)), count
    *chances, area = linalg.expm(3 * grown)[0]
    area += chances @ np.cumsum(count / np.clip(count, 1, 2))
    _, waits = chain.solve(np.full(60, 0.05), np.full(60, 0.1), np.ones((60, 40)), Speedup.of_cores(2))
    assert 6 * (1 + waits[:, chain.PROBES == 1].real.mean()) == pytest.approx(area, rel=1e-3)


def test_the_complex_rate_gives_a_binomial_number_of_others():
    # Two devices join uniformly within 1 s. The first is still there d later with the chance exp(-d), and
    # then each loses 1/2 on average: the mean of exp(-d) is 2/e.
    waits = twin.exact_waits(np.full(50, 0.02), np.full(50, 0.02), Sharing(1, Speedup()), 12)
    assert waits[:, chain.PROBES == 1].mean() == pytest.approx(1 / np.e, rel=2e-3)


def test_it_is_smooth_in_the_offloading_probabilities():
    varied = paper(programs__face__workload=EXPONENTIAL)
    shares = np.linspace(0.1, 0.11, 11)
    delays = np.array([predict(varied, np.array([s, 0.05, 0])).delay("transient")[:2] for s in shares])
    steps = np.diff(delays, axis=0)
    assert np.abs(np.diff(steps, axis=0) / delays[2:]).max() < 1e-3
    assert (steps[:, 1] > 0).all()


@pytest.mark.slow
def test_any_round_gets_a_delay_between_the_two_bounds():
    random = np.random.default_rng(3)
    for _ in range(400 if LONG else 20):
        tail, scale = random.choice([0, 1, 3]), 10 ** random.uniform(-6, 9)
        work = np.exp(tail * stats.norm.ppf(EVEN[1])) * (EVEN[1] > random.choice([0, 0.5]))
        upload = scale * [EVEN[0], EVEN[0] * work, np.floor(5 * EVEN[0]), EVEN[0] ** -2][random.integers(4)]
        devices, cores = int(10 ** random.uniform(0.31, 6)), int(random.choice([1, 1, 2, 64]))
        share = 10 ** random.uniform(-7, 0) if random.random() < 0.5 else 1.0
        with np.errstate(all="raise", under="ignore"):
            found = delay(market(devices, upload, work, cores, random.choice([None, 2])), share)
        assert 1 - 1e-12 <= found / work.mean() <= (1 + (devices - 1) * share) * (1 + 1e-9)


def test_a_tie_takes_an_even_part_of_its_atom():
    theta = np.where(EVEN[0] < 0.25, 2.0, 1.0)
    rows, weights, _ = TaskSample(theta, theta, theta).top(0.5, 512)
    assert weights @ (theta[rows] == 2) == pytest.approx(0.5, abs=0.005)


def test_other_beliefs_draw_no_sample(monkeypatch):
    monkeypatch.setattr(markets_uploads, "_halton", None)
    assert mecnet.solve("paper").profit > 0
    with pytest.raises(TypeError):
        mecnet.solve(mecnet.load("paper", {"game.belief": "transient"}))


@pytest.mark.parametrize(
    ("source", "keys"),
    [
        ("paper", {}),
        ("paper", {"station.cpu": "200 MHz", "programs.face.workload": EXPONENTIAL}),
        ("paper", {"station.cpu": "1 GHz", "game.policy": "always"}),
        ("cell", {}),
        ("cell", {"devices.energy_weight": 2}),
    ],
)
def test_it_is_within_five_percent_of_the_emulator(source, keys):
    summary = run(
        source, keys | {"arrivals.rounds": 20_000 if LONG or source == "paper" else 3000, "run.record": False}
    ).summary
    assert summary["predictions"]["transient"]["status"] == "approximation"
    measured = [program for program in summary["programs"] if program["edge_delay"]]
    assert measured
    for program in measured:
        mean, error = program["edge_delay"]["mean"], standard_error(program["edge_delay"], summary)
        assert abs(program["predicted"]["transient"] - mean) <= 0.05 * mean - 2 * error


@pytest.mark.parametrize(("devices", "rate"), [(2, 5e6), (100, 5e6), (100, 8e7)])
def test_it_follows_uploads_that_share_a_band(devices, rate):
    """The band spreads a crowd's uploads over many times their length alone."""
    size = {"dist": "uniform", "low": 1e6, "high": 4e6}
    summary = run(
        {
            "station": {"cpu": 1e9},
            "programs": [{"name": "job", "workload": 2e8, "input": size}],
            "devices": {"count": devices, "cpu": 1e8},
            "radio": {"rate": rate, "sharing": "time"},
            "game": {"pricing": "none", "policy": "always"},
            "arrivals": {"rounds": 40_000 // devices},
            "run": {"record": False},
        }
    ).summary
    assert summary["verdicts"]["transient"]["outcome"] == "held"


@pytest.mark.parametrize("pricing", ["differentiated", "uniform", "fixed"])
def test_devices_believe_the_formula_and_the_plan_is_met(pricing):
    prices = {"programs.face.price": 4e-8, "programs.speech.price": 5e-8} if pricing == "fixed" else {}
    keys = {
        "station.cpu": "400 MHz",
        "game.belief": "transient",
        "game.pricing": pricing,
        "run.record": False,
    }
    summary = run("paper", keys | prices).summary
    assert_matches(summary["profit"], summary["plan"]["profit"], summary)
    for program in summary["programs"][:2]:
        assert program["predicted"]["believed"] == pytest.approx(program["predicted"]["transient"], rel=1e-3)


@pytest.mark.slow
def test_its_plan_earns_nearly_what_the_measured_one_does():
    comparison = run("paper", {"run.compare": "reoptimised", "run.record": False}).summary["comparison"]
    paper_plan, own, best = (
        comparison[k]["profit"]["mean"] for k in ("paper_plan", "transient_plan", "reoptimised")
    )
    assert own >= 0.97 * best > 1.3 * paper_plan


@pytest.mark.parametrize(
    "theta", [{"dist": "choice", "values": [1e-9, 5e-10]}, {"dist": "uniform", "low": 0, "high": 2e-9}]
)
def test_the_order_of_programs_is_nothing_to_tasks_that_join_together(theta):
    """Half of the uploads take no time."""
    programs = [{"name": "a", "workload": 1e9}, {"name": "b", "workload": 4e9}]
    source = {
        "station": {"cpu": 1e10},
        "devices": {"count": 4, "cpu": 1e9, "theta": theta},
        "game": {"pricing": "none", "policy": "always"},
        "arrivals": {"rounds": 2},
    }
    listed, backwards = (
        {
            own["name"]: own["predicted"]["transient"]
            for own in run(source | {"programs": order}).summary["programs"]
        }
        for order in (programs, programs[::-1])
    )
    assert backwards == pytest.approx(listed, rel=1e-6)
