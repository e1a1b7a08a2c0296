"""`mecnet.compare` and `mecnet compare`."""

import shutil
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import mecnet
from mecnet.analysis.measure.paired import Units, paired_difference
from mecnet.experiments.comparing import compare as compare_all
from mecnet.report.contests import caption, estimate_cell
from mecnet.report.latex import escape
from tests.support import POISSON, run, warned, write

ROUNDS = {"arrivals.rounds": 80, "devices.count": 20}
STREAM = POISSON | {"run.replications": 5, "devices.count": 20, "arrivals.duration": 200, "station.cpu": 1e9}
NAMES = [r"=a_b & 50% #1 {x} \input{y}", '[x] ~^<|> "q" --`\'', "$ε$-größe 顔\n😀"]


class Light:
    def decide(self, task):
        return task.workload < 2e8


class Always:
    def decide(self, task):
        return True


class Idle:
    period = 50.0

    def review(self, station):
        return None


def compare(changes=ROUNDS, source="paper", **options):
    return compare_all(source, overrides=changes, **{"jobs": 1} | options)


def test_with_one_task_to_a_unit_the_interval_is_the_paired_t_interval():
    first, second = np.random.default_rng(1).normal(size=(2, 9))
    found = paired_difference(Units(first, np.ones(9)), Units(second, np.ones(9)))
    assert (found["low"], found["high"]) == pytest.approx(
        stats.ttest_rel(first, second).confidence_interval()
    )


def test_intervals_cover_the_true_difference_of_two_ratios_95_times_in_100():
    random, covered, trials = np.random.default_rng(1), 0, 2000
    for _ in range(trials):
        n, luck = random.poisson(50, 10), random.normal(0, 3, 10)
        m = random.binomial(n, 0.7)
        first, second = (
            Units(k * (mean + luck) + random.normal(0, k**0.5), k) for k, mean in ((n, 5), (m, 4))
        )
        found = paired_difference(first, second)
        covered += found["low"] <= 1 <= found["high"]
    assert abs(covered / trials - 0.95) < 4 * (0.95 * 0.05 / trials) ** 0.5


@pytest.mark.parametrize("mine", [Light(), "always"])
def test_differences_in_rounds_are_those_worked_out_from_the_tasks_of_separate_runs(mine):
    """A user's policy is paired over replications, and a built-in one over 40 stretches of rounds."""
    built_in = isinstance(mine, str)
    changes = ROUNDS if built_in else ROUNDS | {"arrivals.rounds": 20}
    result = compare(changes, policy={"mine": mine}, against=[])
    runs = {
        "mine": run("paper", changes | {"game.policy": mine})
        if built_in
        else run("paper", changes, "simpy", policy=mine),
        "threshold": run("paper", changes | {"run.replications": 1 if built_in else 10}),
    }
    assert list(result.table.index) == list(runs) and not warned(result.summary, "interval")
    costs = []
    for name, alone in runs.items():
        tasks = alone.tasks
        costs.append(
            (tasks.delay + tasks.payment)
            .groupby(tasks["round"] // 2 if built_in else tasks.replication)
            .mean()
        )
        assert result.table.loc[name, "cost_high"] == pytest.approx(alone.summary["devices"]["cost"]["high"])
    expected = [(costs[0] - costs[1]).mean(), *stats.ttest_rel(*costs).confidence_interval()]
    assert result.differences.loc["mine", "threshold", "cost"].tolist() == pytest.approx(expected)
    assert result.differences.loc["threshold", "mine", "cost"].difference == pytest.approx(-expected[0])


class Coin:
    def __init__(self):
        self.random = np.random.default_rng(1)

    def decide(self, task):
        return self.random.random() < 0.1


def test_a_generator_that_every_replication_shares_is_named():
    for replications in (1, 2):
        changes = ROUNDS | {"arrivals.rounds": 5, "run.replications": replications}
        result = compare(changes, policy={"coin": Coin(), "light": Light()}, against=[])
        assert warned(result.summary, "With coin: Coin holds a generator") == (replications > 1)
    assert "Note: Coin holds a generator" in mecnet.check_policy(Coin(), mecnet.load("paper", changes))


def test_an_energy_that_is_unknown_wins_no_comparison():
    radio = {"bandwidth": 1e6, "power": 0.2, "noise": "-169 dBm/Hz", "distance": 100}
    scenario = {
        "station": {"cpu": 2e10},
        "programs": [{"name": "job", "workload": 1e9, "input": 1e6}],
        "devices": {"count": 10, "cpu": 1e9},
        "radio": radio,
        "game": {"pricing": "none"},
    }
    unknown = compare({"arrivals.rounds": 5}, scenario, against=["never"])
    assert np.isnan(unknown.table.energy["never"]) and "With never: Energy is unknown" in caption(
        unknown.summary
    )
    assert unknown.differences.loc["never", "threshold", "energy"].isna().all()
    known = compare({"arrivals.rounds": 5, "devices.kappa": 1e-27}, scenario, against=["never"]).table.energy
    assert (
        known["never"] == pytest.approx(1) and known["threshold"] == unknown.table.energy["threshold"] < 0.02
    )


def test_two_runs_that_missed_no_deadline_are_not_called_equal():
    result = compare(ROUNDS | {"programs.face.deadline": 1e6}, against=["never"])
    mean, low, high = result.differences.loc["never", "threshold", "missed_deadlines"]
    assert mean == 0 and -low == high == result.table.missed_deadlines_high["never"] > 0


def test_the_table_says_what_it_leaves_out():
    dropping = {"arrivals.rounds": 5, "programs.face": {"deadline": 20, "drop": True}}
    result = compare(dropping | {"cloud.cpu": 1e8, "game.pricing": "none"}, against=["cloud"])
    assert result.table.offload_probability["cloud"] == 0 and "At the edge" in result.latex
    assert "leave out dropped tasks" in caption(result.summary)
    assert "dropped" not in caption(compare({"arrivals.rounds": 5}, against=["never"]).summary)


def test_a_policy_that_loses_nothing_at_handovers_has_a_share_of_0():
    moving = {"network": {"grid": 2, "spacing": 100}, "mobility": {"speed": 30, "handover": "drop"}}
    result = compare(STREAM | moving | {"game.pricing": "none"}, against=["never"])
    lost = result.table.dropped
    assert lost["never"] == 0 < lost["threshold"]
    difference = result.differences.loc["threshold", "never", "dropped"].tolist()
    assert difference[0] == lost["threshold"] and difference[1] < difference[0] < difference[2]


def test_a_streams_replications_are_paired_and_every_difference_is_that_of_its_means():
    result = compare(STREAM, policy={"mine": Always()})
    profits = [
        run("paper", STREAM | {"game.policy": name}).summary["replication_profits"]
        for name in ("always", "threshold")
    ]
    found = result.differences.loc["mine", "threshold", "profit"]
    assert found.tolist()[1:] == pytest.approx(stats.ttest_rel(*profits).confidence_interval())
    assert result.differences.loc["mine", "always"].to_numpy() == pytest.approx(0, abs=1e-9)
    assert "learning" in result.table.index and "informed" in result.summary["skipped"]
    for (own, other, measure), difference in result.differences.difference.items():
        means = result.table[measure]
        assert difference == pytest.approx(means[own] - means[other], abs=1e-9)


def test_controllers_meet_the_built_in_ones_at_their_own_period():
    result = compare(STREAM | {"run.replications": 2}, controller=Idle(), against=["lru"])
    assert (list(result.table.index), result.summary["baseline"]) == (["Idle", "lru", "none"], "none")
    alone = run(
        "paper", STREAM | {"run.replications": 2, "controller": {"kind": "lru", "period": 50}}, "simpy"
    )
    assert result.table.profit["lru"] == pytest.approx(alone.summary["profit"]["mean"])


def test_where_no_interval_can_be_trusted_there_is_none():
    events = [{"at": 100, "set": {"station.cpu": 5e8}}]
    alone = compare(STREAM | {"run.replications": 1, "events": events}, against=["always"])
    assert alone.differences.difference_low.isna().all() and "no intervals" in alone.summary["warnings"][0]
    faded = compare({"arrivals.rounds": 5, "radio.fading": "rayleigh"}, "cell", against=["always"])
    ends = faded.differences.loc["always", "threshold"].difference_low
    assert np.isnan(ends["delay"]) and not np.isnan(ends["profit"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"policy": Light(), "controller": Idle()}, "not both"),
        ({"policy": {"always": Light()}}, "name of a built-in"),
        ({"policy": [Light(), Light()]}, "same name"),
        ({"against": ["alway"]}, "did you mean 'always'"),
        ({"against": ["learning"]}, "needs a stream"),
        ({"against": []}, "nothing to compare"),
        ({"policy": Light(), "baseline": "light"}, "did you mean 'Light'"),
        ({"controller": Idle()}, "needs a stream"),
        ({"changes": {"run.precision": 0.1}}, "run.precision"),
        ({"policy": type("Bad", (), {"decide": lambda *_: 1 / 0})()}, "'Bad' failed: ZeroDivisionError"),
    ],
)
def test_a_bad_comparison_is_refused_and_leaves_nothing(tmp_path, options, message):
    with pytest.raises(mecnet.InputError, match=message):
        compare(out=tmp_path / "out", **options)
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("found", "text"),
    [
        ((12.3456, 12.2456, 12.4456), "+12.35 ± 0.10"),
        ((-0.5, -0.9, 0.0), "-0.50 (-0.90 to 0)"),
        ((0.034, 0.012, 0.15), "+0.034 (+0.012 to +0.150)"),
        ((0.0, 0.0, 0.061), "0 (0 to +0.061)"),
        ((1234.5, 1000.0, 1469.0), "+1234 ± 235"),
        ((2e-7, 1e-7, 3e-7), "(+2.0 ± 1.0)e-7"),
        ((0.0, 0.0, 0.0), "0"),
        ((0.8, 0.8 - 1e-9, 0.8 + 1e-9), "+0.8000 ± 0"),
        ((3.14159, None, None), "+3.142"),
    ],
)
def test_a_number_has_the_digits_that_its_interval_warrants(found, text):
    assert estimate_cell(dict(zip(("mean", "low", "high"), found, strict=True)), 1, "+") == text


@pytest.mark.slow
@pytest.mark.rendered
def test_the_command_stores_a_folder_that_opens_and_redraws(command, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    write(tmp_path, "contender.py", "class Mine:", "    def decide(self, task): return task.device < 5")
    flags = ("--set=arrivals.rounds=10", "--policy=@x_1=contender.py:Mine", "--jobs=1")
    done = command("compare", "paper", *flags, "--against=never", "--out=out")
    sys.modules.pop("contender")
    assert done.status == 0 and "@x_1" in done.out
    stored, table = mecnet.open_result(folder := tmp_path / "out"), pd.read_csv("out/results.csv")
    assert stored.summary["format"] == 2 and table.policy.tolist() == ["'@x_1", "never", "threshold"]
    assert table.cost.tolist() == pytest.approx(stored.table.cost.tolist())
    (folder / "table.tex").unlink()
    assert command("report", "out").status == 0 and (folder / "table.tex").read_text() == stored.latex
    assert r"@x\_1 & $" in stored.latex and (folder / "comparison.pdf").read_bytes().startswith(b"%PDF")


def test_names_are_escaped_for_latex():
    assert escape(r"a_b & 5% \x{y}") == r"a\_b \& 5\% \textbackslash{}x\{y\}"


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="LaTeX is not installed")
def test_the_table_compiles_whatever_the_names(tmp_path):
    result = compare(policy=dict.fromkeys(NAMES, "never"), against=[], baseline=NAMES[0])
    every = " ".join(map(escape, map(chr, range(0x400))))
    write(
        tmp_path,
        "paper.tex",
        r"\documentclass{article}\begin{document}",
        result.latex,
        every,
        r"\end{document}",
    )
    flags = ["-halt-on-error", "-no-shell-escape", "-draftmode", "-interaction=nonstopmode"]
    done = subprocess.run(["pdflatex", *flags, "paper.tex"], cwd=tmp_path, capture_output=True)
    assert done.returncode == 0, done.stdout[-600:]
