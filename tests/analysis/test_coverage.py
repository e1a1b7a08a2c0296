"""Intervals of rare shares, and batch means, cover the values that queueing theory gives.

`python -m tests.analysis.test_coverage` prints the long form's figures.
"""

import math
from dataclasses import replace

import numpy as np
import pytest
from scipy import optimize, stats

import mecnet
from mecnet.analysis.measure.estimates import moments_of, percent, share
from mecnet.analysis.measure.means import per_task
from mecnet.experiments.emulating import Emulator
from mecnet.opening.stations import make_setup
from tests.support import LONG, few, summary_of

SEEDS = 200 if LONG else 25


def least(promised, runs):
    """At length what is promised, and otherwise four standard errors below 95%."""
    return promised if LONG and runs >= 100 else 0.95 - 4 * math.sqrt(0.95 * 0.05 / runs)


def covers(estimate, truth):
    return estimate["low"] <= truth <= estimate["high"]


def queue(load, tasks, replications=10):
    """M/M/1 with a mean work of 1 s, first come, first served, for so many tasks after the warm-up."""
    warmup = 10 / (1 - math.sqrt(load)) ** 2
    return {
        "station": {"cpu": 1e9, "sharing": "fcfs"},
        "programs": [{"name": "job", "workload": {"dist": "exponential", "mean": 1e9}}],
        "devices": {"count": 1, "cpu": 1e8, "theta": 1e-8, "queue": False},
        "game": {"pricing": "none", "policy": "always"},
        "arrivals": {
            "process": "poisson",
            "rate": load,
            "warmup": warmup,
            "duration": warmup + tasks / load / replications,
        },
        "run": {"replications": replications, "record": False},
    }


def rare_share(kind, load, wanted, events, seeds=SEEDS):
    """Returns the coverage, and the median upper limit over the truth."""
    if kind == "missed":  # The delay is exponential, with a rate of 1 - load.
        truth, keys = wanted, {"programs.job.deadline": -math.log(wanted) / (1 - load)}
    else:
        places = round(math.log(wanted / (1 - load), load))
        truth, keys = (1 - load) * load**places / (1 - load ** (places + 1)), {"protocol.admission": places}
    summaries = (summary_of(queue(load, events / truth), keys | {"seed": seed}) for seed in range(seeds))
    shares = [
        one["refused"] if kind == "refused" else one["devices"]["missed_deadlines"] for one in summaries
    ]
    return np.mean([covers(one, truth) for one in shares]), np.median([one["high"] for one in shares]) / truth


RARE = [("missed", 0.5, 1e-3, 10), ("missed", 0.8, 1e-2, 60), ("refused", 0.5, 1e-3, 10)]
MORE_RARE = [
    ("missed", 0.5, 1e-4, 10),
    ("missed", 0.5, 1e-2, 60),
    ("missed", 0.8, 1e-3, 10),
    ("missed", 0.8, 1e-2, 300),
    ("missed", 0.9, 1e-2, 200),
    ("refused", 0.5, 1e-4, 10),
    ("refused", 0.9, 1e-2, 60),
]


@pytest.mark.parametrize("case", RARE + MORE_RARE * LONG, ids=str)
def test_intervals_of_rare_shares_cover_the_truth_and_are_of_its_order(case):
    coverage, upper = rare_share(*case)
    assert coverage >= least(0.9, SEEDS) and upper < 10


@pytest.mark.parametrize("units", [10, 2000])
@pytest.mark.parametrize("burst", [1, 4, 15])
@pytest.mark.parametrize("events", [1, 10, 50, 300])
def test_limits_cover_the_expectation_of_a_poisson_number_of_geometric_bursts(units, burst, events):
    random, tasks = np.random.default_rng(1), np.full(units, 1e5 / units)
    shares = []
    for _ in range(300):
        sizes = random.geometric(1 / burst, random.poisson(events / burst))
        counts = np.bincount(random.integers(units, size=len(sizes)), sizes, units).astype(float)
        shares.append(share(moments_of(counts, tasks), clustered=True))
    assert np.mean([covers(one, events / 1e5) for one in shares]) >= 0.9
    assert events < 10 or np.median([one["high"] for one in shares]) < 10 * events / 1e5


def test_events_that_come_one_by_one_get_the_exact_poisson_limits():
    estimate = share(moments_of(np.repeat([1.0, 0.0], [5, 99_995]), np.full(100_000, 10.0)))
    exact = stats.chi2.ppf([0.025, 0.975], [10, 12]) / 2e6
    assert [estimate["low"], estimate["high"]] == pytest.approx(exact, rel=1e-3)


@pytest.mark.parametrize(
    ("value", "text"),
    [
        (0.00034, "0.034%"),
        (2e-6, "0.00020%"),
        (0.99966, "99.966%"),
        (0.363, "36.3%"),
        (0.01, "1.0%"),
        (0, "0.0%"),
    ],
)
def test_a_share_is_written_with_two_digits_of_its_rarer_outcome(value, text):
    assert percent(value) == text


def tallies(tables, keys, seeds):
    """The plan is the same for all seeds, and takes longer than a run."""
    setup = make_setup(mecnet.load(tables, keys))
    for seed in range(seeds):
        yield (
            Emulator(replace(setup, scenario=mecnet.load(tables, keys | {"seed": seed})), "fast").run().tally
        )


@pytest.mark.parametrize(
    ("arrivals", "ratio"),
    few(
        [
            ({"rounds": 500}, "missed"),
            ({"rounds": 500}, "dropped"),
            (
                {"process": "periodic", "period": 2, "phase": "aligned", "warmup": 0, "duration": 100},
                "missed",
            ),
        ],
        1,
        2,
    ),
    ids=str,
)
def test_a_rare_share_allows_for_a_whole_crowd_that_misses_at_once(arrivals, ratio):
    """The m offloaders of 200 devices all take m/100 s, so all or none of them are late."""
    tables = {
        "station": {"cpu": 1e9},
        "programs": [{"name": "job", "workload": 1e7, "deadline": 1.205, "drop": ratio == "dropped"}],
        "devices": {"count": 200, "cpu": 1e9, "theta": 1e-9},
        "game": {"pricing": "none", "policy": "random"},
        "arrivals": arrivals,
    }
    late = np.arange(121, 201)
    truth = stats.binom.pmf(late, 200, 0.5) @ late / 200
    shares = [tally.share(ratio) for tally in tallies(tables, {}, SEEDS)]
    assert np.mean([covers(one, truth) for one in shares]) >= least(0.9, SEEDS)


ON_DEVICE = {"game.policy": "never", "devices": {"cpu": 1e9, "theta": 1e-9, "queue": True}}


def covered_by_batches(load, keys, truth, seeds):
    """Returns how many runs got an interval for the mean delay, and the share of those that cover it."""
    runs = (tally for tally in tallies(queue(load, 1, 1), keys, seeds) if tally.batches)
    covered = [covers(per_task(tally.sample(tally.whole, "delay")), truth) for tally in runs]
    return len(covered), np.mean(covered) if covered else math.nan


def batch_means(load, duration, on_device, seeds=SEEDS):
    keys = {"arrivals.duration": duration, "arrivals.warmup": None} | (ON_DEVICE if on_device else {})
    return covered_by_batches(load, keys, 1 / (1 - load), seeds)


# From where few runs pass the tests for batches, to where all do.
DURATIONS = [(0.7, 4500, True), (0.7, 5300, True), (0.7, 7000, False), (0.5, 1400, False), (0.3, 1100, False)]


@pytest.mark.parametrize("case", DURATIONS if LONG else DURATIONS[:1], ids=str)
def test_batch_means_cover_the_mean_in_the_runs_that_only_just_get_them(case):
    runs, coverage = batch_means(*case, seeds=4 * SEEDS)
    assert runs >= 5 and coverage >= least(0.85, runs)


@pytest.mark.parametrize(("places", "sound"), [(300, False), (2, True)])
def test_a_limit_that_is_never_reached_does_not_make_short_batches_sound(places, sound):
    """At a load of 0.8 an unbounded queue relaxes in 90 s, and one with two places in about 1 s."""
    keys = {"arrivals.duration": 4000, "arrivals.warmup": None, "protocol.admission": places}
    summaries = [summary_of(queue(0.8, 1, 1), keys | {"seed": seed}) for seed in range(8)]
    assert [bool(one["batches"]) for one in summaries] == [sound] * 8


def _closed_delay(devices, think_time):
    """By mean value analysis, for tasks of 1 s."""
    present = 0
    for count in range(1, devices + 1):
        delay = 1 + present
        present = count * delay / (delay + think_time)
    return delay


THINKING = {"dist": "exponential", "mean": 140}
# Queues with a load of 0.7: their keys, and their mean delay.
OTHER_QUEUES = {
    "a device whose deadline is never reached": (
        ON_DEVICE | {"programs.job.deadline": 500, "programs.job.drop": True},
        1 / 0.3,
    ),
    "closed": (
        {"arrivals": {"process": "closed", "think_time": THINKING}, "devices.count": 100},
        _closed_delay(100, 140),
    ),
    "D/M/1": (
        {"arrivals": {"process": "periodic", "period": 1 / 0.7}},
        1 / (1 - optimize.brentq(lambda root: root - math.exp((root - 1) / 0.7), 0, 0.9)),
    ),
}


@pytest.mark.parametrize("name", OTHER_QUEUES)
def test_batches_must_outlast_the_relaxation_of_any_kind_of_queue(name):
    keys, truth = OTHER_QUEUES[name]
    short, long = (
        keys | {"arrivals.duration": duration, "arrivals.warmup": None} for duration in (1200, 9000)
    )
    assert covered_by_batches(0.7, short, truth, SEEDS)[0] == 0
    runs, coverage = covered_by_batches(0.7, long, truth, SEEDS)
    assert runs >= 0.8 * SEEDS and coverage >= least(0.85, runs)


def test_long_runs_get_batch_means():
    runs, coverage = batch_means(0.7, 20_000, True)
    assert runs >= 0.95 * SEEDS and coverage >= least(0.85, runs)


if __name__ == "__main__":
    for rare in RARE + MORE_RARE:
        print(
            rare, "covered {:.1%}, upper limit {:.1f} times the truth".format(*rare_share(*rare, seeds=200))
        )
    for length in [*DURATIONS, (0.7, 20_000, True)]:
        print(
            length,
            "{} of 400 got one, and {:.1%} covered".format(*batch_means(*length, seeds=400)),
            flush=True,
        )
