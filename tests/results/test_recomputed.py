"""Every figure of `summary.json` is either worked out again from `tasks.parquet`, or listed as beyond it."""

import re

import pytest

import mecnet
from mecnet.scenario.distributions import variance
from tests.generated.scenarios import draw
from tests.results.recomputed import OPEN, Mean, recomputed
from tests.support import LONG, warned

pytestmark = pytest.mark.usefixtures("coarse")

# Paths leave out the numbers in lists, and what is listed for the whole holds for each station too.
NOT_IN_THE_RECORDS = {
    "what was run": r"format|engine|seed|process|policy|replications|duration|warmup|versions|inputs|readings"
    r"|protocol_name|realtime|devices\.count|(.*\.)?name|phases\.(start|end)|network\.flows\.(station|server)",
    "a choice of method, which the check follows": r"unit|batches|counted|phases\.(settled|measured_from)"
    r"|offloaders\.first",
    "theory": r"plan|(.*\.)?(predict\w+|planned)|profit_labels|offloaders\.binomial\w*"
    r"|programs\.causes\.early_finishers",
    "a judgement": r"warnings|notes|headline|(phases\.)?verdicts",
    "the stations' own doings": r"acquisitions|profit_factors\.costs|installation_time|protocol|handovers"
    r"|(programs|devices)\.hits|station_energy|network\.links",
    "what a protocol recorded, sent and asked": r"metrics|messages|runs\.choices",
    "a part of energy, of which only the sum is stored": r"devices\.(upload_energy|compute_energy)",
    "another emulation": r"comparison|devices\.energy_all_local"
    r"|devices\.regret\.(sampled|share|share_local|per_task|per_regret|unknown)",
}
_LISTED = re.compile(rf"(stations\.)?({'|'.join(NOT_IN_THE_RECORDS.values())})")
_PERCENTILES = ("p50", "p95", "p99")


def _assert_estimate(given, expected, path, students):
    assert given is not None and given["mean"] == pytest.approx(
        expected.mean, rel=expected.within, abs=1e-9
    ), path
    known = {"mean", "low", "high"} | {key + end for key in _PERCENTILES for end in ("", "_low", "_high")}
    assert given.keys() <= known, f"{path} has a figure that is not checked"
    ends = [given[end] for end in ("low", "mean", "high") if given[end] is not None]
    assert ends == pytest.approx(sorted(ends)), path
    if students and expected.half is not None and given["high"] is not None:
        assert given["high"] == pytest.approx(expected.mean + expected.half, rel=1e-6, abs=1e-9), path
        low = expected.mean - expected.half
        assert given["low"] in (pytest.approx(low, rel=1e-6, abs=1e-9), 0 if low < 0 else None), path
    for key, value in zip(_PERCENTILES, expected.percentiles if "p50" in given else (), strict=False):
        assert given[key] == pytest.approx(value, rel=1 / 128, abs=1e-12), f"{path}.{key}"


def assert_agrees(given, expected, students, path=""):
    """With `students`, means per task must also have Student's intervals."""
    if expected is OPEN:
        return
    if isinstance(expected, Mean):
        _assert_estimate(given, expected, path, students)
    elif isinstance(expected, dict):
        assert given is not None and expected.keys() <= given.keys(), path
        for key in given:
            inner = f"{path}.{key}".lstrip(".")
            if key in expected:
                assert_agrees(given[key], expected[key], students, inner)
            else:
                assert _LISTED.fullmatch(inner), f"{inner} is neither checked nor listed"
    elif isinstance(expected, list):
        for pair in zip(given, expected, strict=True):
            assert_agrees(*pair, students, path)
    elif isinstance(expected, str | None):
        assert given == expected, path
    else:
        assert given == pytest.approx(expected, rel=1e-7, abs=1e-9), path


@pytest.mark.parametrize("seed", range(120 if LONG else 5))
def test_the_summary_of_a_generated_scenario_is_that_of_its_records(seed, tmp_path):
    scenario = draw(seed, 1500).load(tmp_path, {"game.belief": None, "run.compare": None})
    result = mecnet.run(scenario)
    # A random density times a random input has a heavy tail. That widens the interval of a station's smaller
    # sample, while the warning is about the whole run's.
    sizes = zip(scenario.catalogue.densities, scenario.catalogue.inputs, strict=True)
    products = len(scenario.layout.names) > 1 and any(all(x and variance(x) for x in pair) for pair in sizes)
    students = not (products or warned(result.summary, "Heavy-tailed"))
    assert_agrees(result.summary, recomputed(result, scenario), students)


class Restless:
    """Splits, races, chains, cancels and gives up at random, among all places that a task can reach."""

    def __init__(self, cloud):
        self.cloud = cloud

    def task(self, task):
        draw, places = task.random, ["local", task.station, *(option.name for option in task.options)]
        places += ["cloud"] * self.cloud
        first, second = (places[index] for index in draw.integers(len(places), size=2))
        way, share = draw.integers(6), draw.uniform(0.1, 0.9)
        if way == 0:
            yield task.run(first, share) & task.run(second, 1 - share)
        elif way == 1:
            yield task.run(first) | task.run(second)
        elif way == 2:
            yield task.run(first, share)
            yield task.env.timeout(share * task.local_time)
            yield task.run(second, 1 - share)
        elif way == 3:
            yield (run := task.run(first, price=1e-9)) | task.env.timeout(share * task.local_time / 2)
            if not run.triggered:
                run.cancel()
                yield task.run("local")
        elif way == 4:
            yield task.run(first, share)
        elif not (yield task.run(first)).done:
            yield task.run("local")


@pytest.mark.parametrize("seed", range(120 if LONG else 4))
def test_the_summary_under_a_protocol_is_that_of_its_tasks_and_runs(seed, tmp_path):
    scenario = draw(seed, 600).load(
        tmp_path, {"game.belief": None, "run.compare": None, "run.replications": 3}
    )
    result = mecnet.run(scenario, protocol=Restless(bool(scenario.settings.cloud)))
    students = not warned(result.summary, "Heavy-tailed")
    assert_agrees(result.summary, recomputed(result, scenario), students)


@pytest.mark.slow
def test_so_it_is_where_tasks_count_by_their_ends():
    keys = {"arrivals.duration": 60, "arrivals.warmup": 50, "arrivals.rate": 1.2, "run.replications": 40}
    scenario = mecnet.load("mm1", keys | {"devices.cpu": 3e8, "devices.theta": 3e-9})
    result = mecnet.run(scenario, protocol=Restless(cloud=False))
    assert result.summary["counted"] == "ends"
    assert_agrees(result.summary, recomputed(result, scenario), students=True)


@pytest.mark.slow
def test_so_it_is_where_outages_cut_runs_off_and_handovers_lose_their_results():
    events = [{"at": at, "set": {"station.up": up}} for at, up in ((6, False), (7, True))]
    keys = {"arrivals.duration": 12, "run.replications": 2, "events": events, "game.pricing": "none"}
    scenario = mecnet.load("seven-cells", keys | {"mobility.speed": 300, "mobility.handover": "drop"})
    result = mecnet.run(scenario, protocol=Restless(cloud=False))
    assert all(result.summary["runs"]["reasons"][reason] for reason in ("down", "outage", "lost"))
    assert_agrees(result.summary, recomputed(result, scenario), students=True)


def test_a_new_figure_must_be_checked_or_listed():
    result = mecnet.run(scenario := mecnet.load("paper", {"arrivals.rounds": 3}))
    expected = recomputed(result, scenario)
    station = result.summary["stations"][0]
    station["programs"] = [program | {"jitter": 0.1} for program in station["programs"]]
    with pytest.raises(AssertionError, match=r"stations\.programs\.jitter is neither checked nor listed"):
        assert_agrees(result.summary, expected, students=True)
