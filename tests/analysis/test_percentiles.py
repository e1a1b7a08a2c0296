"""Percentiles over all programs, and their paired differences."""

import math

import numpy as np
import pytest

import mecnet
from mecnet.analysis.measure.paired import paired_difference
from mecnet.experiments.emulating import Emulator
from mecnet.opening.stations import make_setup
from tests.support import LONG, few


def tally(cpu, seed):
    keys = {"station.cpu": cpu, "station.sharing": "fcfs", "arrivals.rate": 0.5, "seed": seed}
    keys |= {"arrivals.duration": 4000, "arrivals.warmup": 100, "run.replications": 10}
    return Emulator(make_setup(mecnet.load("mm1", keys)), "fast").run().tally


@pytest.mark.slow
@pytest.mark.parametrize("level", few([0.95, 0.99], 1))
def test_the_interval_of_a_paired_percentile_covers_that_of_two_queues(level):
    """In M/M/1 under first come, first served, a delay is exponential with the rate μ - λ."""
    truth, covered, narrowing = -math.log(1 - level) * (1 / 0.5 - 1 / 0.6), [], []
    for seed in range(200 if LONG else 30):
        slow, quick = tally(1e9, seed), tally(1.1e9, seed)
        change = paired_difference(slow.percentile_units(level), quick.percentile_units(level))
        alone = slow.percentile(level)
        assert change["mean"] == pytest.approx(alone["mean"] - quick.percentile(level)["mean"])
        covered.append(change["low"] <= truth <= change["high"])
        narrowing.append((change["high"] - change["low"]) / ((alone["high"] or math.inf) - alone["low"]))
    assert np.mean(covered) >= 0.95 - 4 * math.sqrt(0.95 * 0.05 / len(covered))
    assert np.median(narrowing) < 1
