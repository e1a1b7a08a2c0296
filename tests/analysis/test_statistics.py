import json
import pickle
from itertools import product

import numpy as np
import pytest
from scipy import stats

import mecnet
from mecnet.analysis.measure.measurements import Measurements
from mecnet.control.world import World
from mecnet.experiments.running import make_job, perform
from mecnet.model.equipment import Equipment
from mecnet.opening.stations import make_setup
from mecnet.results.details import make_details
from mecnet.results.summary import summarise
from mecnet.workload.arrivals import Traffic
from tests.support import FIXED, LONG, POISSON, few, replay, run


def covered(name, overrides, exact, seeds=200):
    """The share of seeds whose 95% interval holds the exact mean edge delay."""
    jobs = (make_job(mecnet.load(name, overrides | {"seed": seed}), "fast", "fast") for seed in range(seeds))
    delays = [perform(job)[0]["programs"][0]["edge_delay"] for job in jobs]
    return np.mean([delay["low"] <= exact <= delay["high"] for delay in delays])


@pytest.mark.slow
def test_intervals_cover_the_exact_mean_in_rounds():
    assert (
        0.9
        <= covered("paper", FIXED | {"station.sharing": "static", "arrivals.rounds": 300}, 3e8 * 4.241814e-8)
        <= 0.99
    )


@pytest.mark.slow
def test_intervals_cover_the_exact_mean_in_a_stream_at_a_load_of_four_fifths():
    seeds, least, most = (200, 0.9, 0.99) if LONG else (25, 0.95 - 4 * (0.95 * 0.05 / 25) ** 0.5, 1)
    assert least <= covered("mm1", {"arrivals.duration": 20_000}, 5.0, seeds) <= most


def test_a_mean_is_per_task_and_its_interval_is_over_rounds():
    result = run("paper", {"arrivals.rounds": 400})
    rounds = result.tasks.query("program == 'face' and status == 'edge'").groupby("round").edge_delay
    x, n = rounds.sum(), rounds.size()
    mean = x.sum() / n.sum()
    half = stats.t.ppf(0.975, len(n) - 1) * stats.sem(x - mean * n) / n.mean()
    found = result.summary["programs"][0]["edge_delay"]
    assert (found["low"], found["mean"], found["high"]) == pytest.approx((mean - half, mean, mean + half))


def test_a_streams_statistics_agree_with_its_records():
    more = {"programs.face.deadline": 25, "devices.kappa": 1e-24, "devices.power": 0.2, "run.replications": 6}
    result = run("paper", POISSON | more | {"network": {"grid": 2, "spacing": 1}})
    summary, counted = result.summary, result.tasks.query("arrival >= 60")
    edge, face = counted.status == "edge", counted.query("program == 'face'")
    program, devices = summary["programs"][0], summary["devices"]
    expected = [
        (program["offload_probability"], (face.status == "edge").mean()),
        (program["edge_delay"], face.edge_delay.mean()),
        (program["missed_deadlines"], (face.delay > 25).mean()),
        (summary["stations"][1]["programs"][0]["delay"], face.query("station == 'cell-1'").delay.mean()),
        (summary["profit"], result.tasks.payment.sum() / 6 - 2 * 2),  # The warm-up's payments count.
        (summary["throughput"], len(result.tasks.query("status == 'edge' and 60 <= finish < 600")) / 6 / 540),
        (devices["cost"], (counted.delay + counted.payment).mean()),
        (devices["cost_all_local"], counted.local_time.mean()),
        (devices["upload_energy"], 0.2 * (counted.upload_time * edge).mean()),
        (devices["compute_energy"], 1e-24 * 1e7**2 * (counted.workload * ~edge).mean()),
    ]
    assert [found["mean"] for found, _ in expected] == pytest.approx([value for _, value in expected])
    for key in ("edge_delay", "delay"):
        exact = np.quantile(face[key].dropna(), [0.5, 0.95, 0.99], method="inverted_cdf")
        assert [program[key][level] for level in ("p50", "p95", "p99")] == pytest.approx(exact, rel=1 / 128)


def test_percentiles_hold_over_thirty_octaves(tmp_path):
    work = np.geomspace(1e-7, 100, 500).tolist()
    found = run(replay(tmp_path, [200.0 * i for i in range(500)], work)).summary["programs"][0]["edge_delay"]
    assert [found["p50"], found["p95"], found["p99"]] == pytest.approx(
        [work[249], work[474], work[494]], rel=1 / 128
    )


def test_occupancy_over_time_is_the_time_average(tmp_path):
    folder = run(replay(tmp_path, [0, 5, 80], [10, 10, 1])).save(tmp_path / "out")
    # The trace spans 120 s, so a bin is a second.
    occupancy = json.loads((folder / "details.json").read_text())["series"]["occupancy"]
    assert occupancy == pytest.approx([1] * 5 + [2] * 10 + [1] * 5 + [0] * 60 + [1] + [0] * 39)


def test_too_few_samples_give_a_warning_and_no_interval():
    summary = run("paper", {"arrivals.rounds": 3}).summary
    assert summary["programs"][0]["edge_delay"]["low"] is None
    assert summary["headline"]["outcome"] == "undecided"
    assert any("Too few tasks" in warning for warning in summary["warnings"])


def test_an_outcome_never_seen_is_not_called_impossible():
    missed = run("paper", {"programs.face.deadline": 1e6, "arrivals.rounds": 50}).summary["programs"][0]
    # Fewer than 3.69 bursts, of 15 tasks each, are expected where none is seen.
    high = pytest.approx(-np.log(0.025) * 15 / missed["tasks"])
    assert missed["missed_deadlines"] == {"mean": 0, "low": 0, "high": high}


@pytest.mark.usefixtures("coarse")
@pytest.mark.parametrize(
    ("process", "engine"), few([*product([{"arrivals.rounds": 100}, POISSON], ["simpy", "fast"])], 0, 1, 3)
)
def test_precision_adds_units_until_intervals_are_narrow(process, engine):
    result = run("paper", process | {"run.precision": 0.05}, engine)
    assert (result.summary["rounds"] or result.summary["replications"]) > process.get("arrivals.rounds", 2)
    for program in result.summary["programs"][:2]:
        assert program["edge_delay"]["high"] <= 1.05 * program["edge_delay"]["mean"]
    assert result.tasks.theta.is_unique


def test_precision_stops_at_its_cap_and_says_so():
    summary = run("paper", {"arrivals.rounds": 100, "run.precision": 1e-4, "run.max_tasks": 50_000}).summary
    assert summary["tasks"]["generated"] == 50_000
    assert any("was not reached" in warning for warning in summary["warnings"])


@pytest.mark.slow
def test_regret_covers_the_whole_of_a_stream_that_changes():
    events = [{"at": 6000, "set": {"arrivals.rate": 0.3}}]
    result = run("paper", POISSON | {"arrivals.duration": 7000, "run.replications": 20, "events": events})
    tasks = result.tasks.query("arrival >= 700")
    truth = (tasks.delay + tasks.payment > tasks.local_time * (1 + 1e-9)).mean()
    assert result.summary["devices"]["regret"]["share_offloaded"]["mean"] == pytest.approx(truth)


@pytest.mark.parametrize(
    "process",
    [{"arrivals.rate": 2}, {"arrivals.process": "closed", "arrivals.think_time": 0, "devices.count": 50}],
)
def test_a_saturated_cpu_is_fully_used(engine, process):
    assert run("mm1", process | {"arrivals.duration": 500}, engine).summary["utilisation"][
        "mean"
    ] == pytest.approx(1)


def test_local_energy_uses_the_devices_own_frequency():
    keys = {"programs.job.workload": 1e8, "devices.cpu": 1e9, "devices.kappa": 1e-27}
    summary = run("mm1", keys | {"arrivals.duration": 2000}).summary
    assert summary["devices"]["energy_all_local"]["mean"] == pytest.approx(1e-27 * 1e8 * 1e9**2)


@pytest.mark.parametrize(
    "overrides", [{"arrivals.duration": 40}, {"events": [{"at": 300, "set": {"arrivals.rate": 0.1}}]}]
)
def test_replications_measured_apart_merge_into_the_same_bytes(overrides):
    more = {"network": {"grid": 2, "spacing": 1}, "run.replications": 20, "devices.cpu": 1e8}
    setup = make_setup(mecnet.load("paper", POISSON | more | overrides))

    def measure(replications):
        measured = Measurements(setup, replications[0])
        for replication in replications:
            world = World(Equipment(setup), Traffic(setup.scenario, replication), "fast")
            for records in world.records(range(1)):
                measured.add(records, world.journal)
            measured.end_replication(world.journal)
        return measured

    whole, merged = measure(range(20)), Measurements(setup)
    for replication in range(20):
        merged.absorb(pickle.loads(pickle.dumps(measure([replication]).part())))
    assert json.dumps([summarise(merged, "fast"), make_details(merged)]) == json.dumps(
        [summarise(whole, "fast"), make_details(whole)]
    )
    x, n = merged.tally.units("delay")
    assert len(x) == 20 and x.sum() / n.sum() == pytest.approx(
        summarise(whole, "fast")["devices"]["delay"]["mean"]
    )
