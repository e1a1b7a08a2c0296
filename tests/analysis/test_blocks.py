import numba
import numpy as np
import pytest

import mecnet
from mecnet.analysis.measure import tally
from mecnet.analysis.measure.accumulate import add_task
from mecnet.experiments.running import make_job, perform
from mecnet.results.details import make_details
from tests.support import write

pytestmark = pytest.mark.usefixtures("coarse")


@numba.njit(_nrt=False)
def without_the_short_cut(sums, pages, block, start, stop, unit, cost, terms):
    for row in range(start, stop):
        if pages.last[0] + 2 >= len(pages.keys):
            return row
        add_task(sums, pages, block, np.uint64(row), unit % pages.counts.shape[1], terms)
    return stop


def leaves(value, path=""):
    if isinstance(value, dict | list):
        for key, own in value.items() if isinstance(value, dict) else enumerate(value):
            yield from leaves(own, f"{path}.{key}")
    else:
        yield path, value


def measured(scenario):
    summary, found = perform(make_job(scenario, "fast", "fast"))
    usage = found.tally.usage
    more = [usage.past_warmup, usage.past_end, usage.work.tolist()]
    return dict(leaves([summary, make_details(found), more, found.tally.series.sums.tolist()]))


SHORT = {"arrivals.duration": 120, "run.replications": 3}
CASES = {
    "energy and deadlines": (
        "seven-cells",
        SHORT | {"devices.kappa": 1e-27, "devices.queue": False, "programs.speech-to-text.deadline": 0.6},
    ),
    "device queues": ("seven-cells", SHORT),
    "device queues and a shared band": ("seven-cells", SHORT | {"radio.sharing": "time"}),
    "a controller": ("seven-cells", SHORT | {"controller.kind": "lru", "controller.period": 30}),
    "drops": ("seven-cells", SHORT | {"programs.speech-to-text": {"deadline": 1.5, "drop": True}}),
    "batch means": ("mm1", {"arrivals.duration": 50_000, "run.replications": 1}),
    "tasks that outlast the warm-up": ("mm1", {"arrivals.duration": 300, "arrivals.warmup": 2}),
}


@pytest.mark.parametrize("case", [*CASES, "a trace"])
def test_the_short_cut_for_ordinary_tasks_changes_no_statistic(case, monkeypatch, tmp_path):
    trace = {"process": "trace", "file": write(tmp_path, "t.csv", "time", *map(str, range(40)), "39.1")}
    scenario = mecnet.load(*CASES.get(case, ("mm1", {"arrivals": trace})))
    usual = measured(scenario)
    monkeypatch.setattr(tally, "add_block", without_the_short_cut)
    assert usual == {
        path: pytest.approx(value, rel=1e-7, abs=1e-9) if isinstance(value, float) else value
        for path, value in measured(scenario).items()
    }
