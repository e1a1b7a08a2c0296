"""Verdicts: on every program at every station, rarely wrong, and about the formula that matters."""

import pytest

from mecnet.analysis.judge.verdict import EXPLAIN, judge
from tests.support import LONG, assert_matches, run, summary_of, write


def static(programs):
    """Expected-m is exact here, and the rarer programs' samples are small and skewed."""
    workload = {"dist": "lognormal", "mean": 1e9, "std": 2e9}
    return {
        "station": {"cpu": 2e10, "sharing": "static"},
        "devices": {"count": 50, "cpu": 1e9, "theta": {"dist": "uniform", "low": 0, "high": 1e-9}},
        "programs": [
            {"name": f"p{j}", "popularity": 1 / (j + 1), "workload": workload, "price": 4e-10}
            for j in range(programs)
        ],
        "game": {"pricing": "fixed"},
    }


@pytest.mark.parametrize(("programs", "rounds"), [(1, 5), (1, 50), (100, 2000 if LONG else 200)])
def test_an_exact_formula_fails_in_at_most_one_seed_of_twenty(programs, rounds):
    seeds = 200 if LONG else 20
    summaries = (
        summary_of(static(programs), {"seed": seed, "arrivals.rounds": rounds}) for seed in range(seeds)
    )
    assert (
        sum(summary["verdicts"]["expected_m"]["outcome"] == "failed" for summary in summaries) <= seeds / 20
    )


@pytest.mark.parametrize(
    ("low", "high", "outcome"),
    [
        (-0.04, 0.05, "held"),
        (0.051, 0.3, "failed"),
        (-0.5, -0.06, "failed"),
        (0.04, 0.3, "undecided"),
        (None, None, "undecided"),
    ],
)
def test_the_verdict_needs_the_whole_interval(low, high, outcome):
    assert judge({"mean": 0, "low": low, "high": high}) == outcome


def test_errors_at_two_stations_do_not_cancel(tmp_path):
    # M/G/1 gives 1.667 s at the slow one and 0.667 s at the fast one, where expected-m has 1.429 s and 1 s.
    sites = write(tmp_path, "sites.csv", "name,x,y,cpu", "slow,0,0,2.1e9", "fast,1000,0,3e9")
    summary = summary_of(
        {
            "station": {"cpu": 3e9},
            "programs": [{"name": "p", "workload": 1e9}],
            "devices": {"count": 3, "cpu": 1e8, "theta": 1e-8},
            "game": {"policy": "always"},
            "network": {"stations": sites},
            "arrivals": {"process": "poisson", "rate": 0.5, "duration": 20_000},
        }
    )
    assert abs(summary["programs"][0]["error"]["expected_m"]["mean"]) < 0.05
    assert (
        summary["verdicts"]["expected_m"]["outcome"] == "failed"
        and "p at fast" in summary["verdicts"]["expected_m"]["text"]
    )
    assert summary["headline"] == {"prediction": "queueing", **summary["verdicts"]["queueing"]}
    assert summary["headline"]["outcome"] == "held"


def test_in_rounds_the_headline_is_on_expected_m_and_says_which_formula_held():
    summary = summary_of("paper", {"arrivals.rounds": 20_000})
    outcomes = {name: found["outcome"] for name, found in summary["verdicts"].items()}
    assert outcomes == {"expected_m": "failed", "queueing": "failed", "transient": "held"}
    assert summary["verdicts"]["expected_m"] == summary["verdicts"]["expected_m"]
    assert (
        summary["headline"]["text"]
        == summary["verdicts"]["expected_m"]["text"] + f" The transient formula held. {EXPLAIN}"
    )


@pytest.mark.slow
@pytest.mark.usefixtures("coarse")
def test_a_failed_prediction_points_to_explain_and_the_report_names_no_cause(tmp_path):
    keys = {"arrivals.duration": 20, "run.replications": 5}
    summary = run("tang-wong", keys, "simpy", out=tmp_path).summary
    page = (tmp_path / "report.html").read_text()
    assert summary["verdicts"]["queueing"]["outcome"] == "failed"
    assert "mecnet explain" in page and "can be dropped" not in page
    assert summary["predictions"]["queueing"]["reason"].endswith("not a measured cause of its error")


def test_the_approximation_holds_under_static_sharing():
    summary = summary_of("paper", {"station.sharing": "static", "arrivals.rounds": 10_000})
    assert summary["verdicts"]["expected_m"]["outcome"] == "held"


def test_a_stream_that_believes_expected_m_is_judged_by_it():
    summary = summary_of("mm1", {"game.belief": "expected-m", "arrivals.duration": 2000})
    assert (summary["headline"]["prediction"], summary["headline"]["outcome"]) == ("expected_m", "failed")


def test_no_formula_answers_for_offers_that_a_controller_has_changed():
    keys = {"game.policy": "threshold", "game.pricing": "differentiated", "programs.job.price": None}
    keys |= {"controller": {"kind": "adaptive", "period": 100}, "arrivals.duration": 2000}
    summary = summary_of("mm1", keys | {"events": [{"at": 1, "set": {"arrivals.rate": 4}}]})
    assert {own["outcome"] for own in summary["verdicts"].values()} == {"undecided"}
    assert "controller" in summary["verdicts"]["expected_m"]["text"]


PHASES = {
    "programs.job.workload": {"dist": "uniform", "low": 0, "high": 2e9},
    "arrivals.rate": 0.3,
    "arrivals.duration": 60_000,
    "arrivals.warmup": 500,
    "events": [
        {"at": 20_000, "set": {"arrivals.rate": 0.6}},
        {"at": 40_000, "set": {"arrivals.rate": 0.5}},
    ],
}


def test_three_phases_of_a_queue_each_match_their_own_formula():
    summary = summary_of("mm1", PHASES | {"run.replications": 20})
    assert [(phase["start"], phase["end"]) for phase in summary["phases"]] == [
        (0, 2e4),
        (2e4, 4e4),
        (4e4, 6e4),
    ]
    for phase, load in zip(summary["phases"], (0.3, 0.6, 0.5), strict=True):
        (program,) = phase["programs"]
        assert phase["settled"] and phase["predictions"]["queueing"]["status"] == "exact"
        assert program["predicted"]["queueing"] == pytest.approx(1 / (1 - load))
        assert_matches(program["edge_delay"], 1 / (1 - load), summary)
    assert summary["headline"]["outcome"] == "held" and "each of the 3 phases" in summary["headline"]["text"]


def test_a_phase_counts_the_tasks_that_end_in_it_and_an_overloaded_one_is_in_no_verdict(engine):
    events = [{"at": 400, "set": {"arrivals.rate": 1.5}}, {"at": 500, "set": {"arrivals.rate": 0.3}}]
    result = run("mm1", PHASES | {"arrivals.duration": 1500, "arrivals.warmup": 50, "events": events}, engine)
    before, crowd, after = result.summary["phases"]
    assert [phase["settled"] for phase in (before, crowd, after)] == [True, False, True]
    # The backlog of about 50 s of work is gone after some 70 s.
    assert after["measured_from"] > 600
    for phase, clock in ((before, "finish"), (crowd, "arrival"), (after, "finish")):
        own = result.tasks[result.tasks[clock].between(phase["measured_from"], phase["end"])]
        assert phase["programs"][0]["edge_delay"]["mean"] == pytest.approx(own.edge_delay.mean())
    assert crowd["programs"][0]["predicted"]["queueing"] is None
    assert result.summary["headline"]["outcome"] != "failed"
    assert any("Overload" in line and "from 400 s to 500 s" in line for line in result.summary["warnings"])
