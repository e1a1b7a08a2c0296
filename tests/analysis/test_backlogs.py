"""The planned profit of a run whose devices carry their backlogs across events."""

import numpy as np
import pytest

from tests.generated.claims import error_of
from tests.support import summary_of, write

OVERLOADED = {
    "station": {"cpu": "10 GHz"},
    "programs": [{"name": "job", "workload": "1 Gcycles"}],
    "devices": {"count": 5, "cpu": "1 GHz", "theta": {"dist": "uniform", "low": 0, "high": 1e-9}},
    "arrivals": {"process": "poisson", "rate": 2.0, "duration": "100 s"},
    "run": {"replications": 400},
}
RATE, COUNT, UP = "arrivals.rate", "devices.count", "station.up"
CLOCKWORK = {"arrivals.process": "periodic", "arrivals.period": 0.5, "arrivals.probability": 1.0, RATE: None}
CLOCKWORK |= {"devices.theta": 5e-10, "game.pricing": "fixed", "programs.job.price": 4e-8}


def events(*changes):
    return {"events": [{"at": at, "set": {key: value}} for at, key, value in changes]}


@pytest.mark.parametrize(
    ("changes", "sent"),
    [
        ([(30, COUNT, 0)], 0),
        ([(60, COUNT, 0)], 5 * 20),
        ([(50, COUNT, 10)], 5 * 60 + 5 * 10),
        ([(50, COUNT, 0), (60, COUNT, 5)], 5 * (10 + 30)),
        ([(50, UP, False), (60, UP, True)], 5 * (10 + 10 + 40)),
    ],
)
def test_a_phase_starts_with_the_backlog_that_the_last_one_left(changes, sent):
    """A device gets two seconds of work a second, and offloads once it is 40 s behind: from 40 s on, one task
    a second. A pause of 10 s takes 10 s to make up, and an outage of 10 s leaves 10 more tasks to send."""
    summary = summary_of(OVERLOADED, CLOCKWORK | events(*changes) | {"run.replications": 2})
    profit = summary["profit_factors"]["profit"]
    assert profit["planned"] == pytest.approx(40 * sent, rel=0.01)
    assert profit["measured"]["mean"] == pytest.approx(40 * sent, rel=0.03)


def assert_profit_is_met(overrides):
    """Within four standard errors of the run, and 2% for the sample of devices."""
    summary = summary_of(OVERLOADED, overrides)
    planned, measured = map(summary["profit_factors"]["profit"].get, ("planned", "measured"))
    error = error_of(measured, summary)
    assert error < 0.02 * measured["mean"]
    assert planned == pytest.approx(measured["mean"], abs=4 * error + 0.02 * planned)


@pytest.mark.slow
@pytest.mark.parametrize(
    "overrides",
    [
        events((60, RATE, 1.0)),
        events((30, RATE, 0.0), (50, RATE, 2.0)),
        events((60, RATE, 1.0), (60.00001, UP, False), (60.00002, UP, True)),
        events((60, RATE, 1.0)) | {"network": {"grid": 2, "spacing": 300, "reach": 1}},
        events((50, RATE, 3.0)) | {RATE: 0.3, "cloud": {"cpu": 1e10, "price": 8e-10, "latency": 0.05}},
        events((30_000, RATE, 1.2)) | {"arrivals.duration": 50_000, "run.replications": 5},
    ],
    ids=["a fall", "a pause", "phases without tasks", "neighbours", "a cloud", "shortened histories"],
)
def test_the_planned_profit_is_met_across_events(overrides):
    assert_profit_is_met(overrides)


def test_a_phase_counts_for_as_many_tasks_as_a_trace_has_in_it(tmp_path):
    times = np.append(np.arange(600) / 20, 30 + np.arange(100) * 0.7)
    trace = write(tmp_path, "trace.csv", "time,device", *(f"{at},{i % 5}" for i, at in enumerate(times)))
    replayed = {"arrivals.process": "trace", "arrivals.file": trace, "arrivals.duration": None, RATE: None}
    assert_profit_is_met(replayed | events((30, "station.cpu", 2e10)) | {"run.replications": 20})
