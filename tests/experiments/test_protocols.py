"""A user's protocol in `run`, `sweep` and `compare`, against hand calculations."""

import math

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import mecnet
from mecnet.report.contests import caption, differences_figure
from mecnet.report.figures import sweeps
from mecnet.report.phrases import sweep_verdict
from mecnet.results.rows import metric_column, metric_in
from tests import support
from tests.support import LONG, noted, warned

# A task takes 2 s on its device, or 0.5 s to upload and 1 s at the station.
LINK = {
    "station": {"cpu": 2e9},
    "programs": [{"name": "job", "workload": 2e9, "input": 5e6}],
    "devices": {"count": 1, "cpu": 1e9},
    "radio": {"rate": 1e7},
    "game": {"pricing": "none", "policy": "always"},
    "arrivals": {"rounds": 2},
    "run": {"replications": 2},
}
VARIED = {
    "programs.job.workload": {"dist": "exponential", "mean": 2e9},
    "devices.count": 5,
    "arrivals.rounds": 40,
    "run.replications": 5,
}
STREAM = {"arrivals.process": "poisson", "arrivals.rate": 0.05, "arrivals.duration": 400}


class AskFirst(support.AskFirst):
    timeout = 5


class Local:
    def __init__(self, slowdown=1, metric="cycles"):
        self.slowdown, self.metric = slowdown, metric

    def task(self, task):
        task.record(self.metric, task.workload * self.slowdown)
        yield task.run("local", speed=task.cpu / self.slowdown)


class Follower:
    def task(self, task):
        yield task.run(task.choose())


class FirstCome:
    def share_uplink(self, jobs, band):
        return [1] + [0] * (len(jobs) - 1)


class Never:
    def decide(self, task):
        return False


class Shut:
    period, opens = 100, True

    def review(self, station):
        return {}


def compare(changes=None, **options):
    return mecnet.compare(LINK, overrides=changes, **{"jobs": 1, "against": []} | options)


def test_a_run_falls_back_to_simpy_and_keeps_its_runs_and_copies(tmp_path):
    result = mecnet.run(mecnet.load(LINK, {"run": None, "protocol.latency": 0.01}), protocol=AskFirst())
    assert result.tasks.delay.tolist() == pytest.approx([1.5201] * 20) and len(result.runs) == 20
    assert [type(copy) for copy in result.protocols] == [AskFirst] * 10
    with pytest.raises(mecnet.InputError, match="engine 'fast' cannot serve a user's protocol"):
        mecnet.sweep(LINK, {"seed": [1]}, protocol=AskFirst(), engine="fast")
    with pytest.raises(mecnet.InputError, match=r"no runs\.parquet"):
        _ = mecnet.run(LINK).runs


def test_a_protocol_runs_in_real_time_and_by_a_shipped_name():
    result = mecnet.run(LINK, protocol="split", realtime=1e4)
    assert result.tasks.delay.tolist() == pytest.approx([6 / 7] * 4) and result.summary["realtime"]


def test_a_protocol_runs_beside_a_policy_or_a_controller():
    stream = mecnet.load(LINK, STREAM | {"game.policy": "threshold", "devices.queue": False})
    assert set(mecnet.run(stream, protocol=Follower()).tasks.status) == {"edge"}
    for beside in ({"policy": Never()}, {"controller": Shut()}):
        assert set(mecnet.run(stream, protocol=Follower(), **beside).tasks.status) == {"local"}


@pytest.mark.parametrize(
    ("changes", "protocol", "message"),
    [
        ({"protocol.latency": 0.01}, None, "protocol: needs a stream, or in rounds your own protocol"),
        ({"protocol.period": 1}, AskFirst(), "protocol.period: needs a stream"),
        ({"protocol.admission": 1}, FirstCome(), "protocol.admission: in rounds"),
        (STREAM | {"protocol.latency": 0.5}, None, "protocol.timeout: must exceed"),
        (STREAM | {"protocol.latency": 0.5}, FirstCome(), "protocol.timeout: must exceed"),
        ({"downlink.rate": 1e6}, None, "downlink: carries nothing"),
        ({"run.compare": "measured", "game.policy": None}, AskFirst(), "your own protocol"),
    ],
)
def test_settings_that_cannot_work_with_this_protocol_or_without_one_are_refused(changes, protocol, message):
    with pytest.raises(mecnet.InputError, match=message):
        mecnet.run(mecnet.load(LINK, changes), protocol=protocol)


def test_a_run_says_what_a_rule_for_the_cpu_replaces_and_what_it_does_not():
    rule = type("Mine", (), {"share_cpu": lambda self, jobs, cpu: [1 / len(jobs)] * len(jobs)})()
    scenario = mecnet.load(LINK, {"station.sharing": "fcfs", "cloud": {"cpu": 1e9, "cores": 2}})
    summary = mecnet.run(scenario, protocol=rule).summary
    assert warned(summary, "place of station.sharing = 'fcfs'") and warned(summary, "cloud.cores are shared")


def test_in_rounds_a_baseline_sends_no_messages_and_the_output_says_so():
    slow = {"protocol.latency": 0.6, "downlink.rate": 1e6}
    compared = compare(slow, protocol=AskFirst(), against=["never"])
    assert compared.table.delay.to_dict() == pytest.approx({"AskFirst": 2.7001, "never": 2, "always": 1.5})
    assert "meets no latency" in caption(compared.summary) and "meets no latency" in compared.latex
    protocols = {"asks": AskFirst(), "usual": None, "stays": "never"}
    swept = mecnet.sweep(LINK, {"protocol.latency": [0.1, 0.2]}, protocol=protocols, engine="simpy", jobs=1)
    assert swept.table.delay.tolist() == pytest.approx([1.7001, 1.5, 2, 1.9001, 1.5, 2])
    assert noted(swept.summary, "meets no latency")


def test_a_baseline_shares_the_band_that_a_protocol_divides():
    """Two uploads end at 1 s if they share, or at 0.5 s and 1 s in turn. Each task then has a core."""
    compared = compare({"devices.count": 2, "station.cores": 2}, protocol=FirstCome())
    assert compared.table.delay.to_dict() == pytest.approx({"FirstCome": 1.75, "always": 2})


@pytest.mark.parametrize("changes", [VARIED | {"protocol.loss": 0.5}, VARIED | STREAM])
def test_a_protocol_meets_the_same_tasks_as_its_baselines(changes):
    changes = {
        key: value for key, value in changes.items() if "rounds" not in key or "protocol.loss" in changes
    }
    compared = compare(changes, protocol={"local": Local(), "same": Follower()}, against=["never"])
    for ours, theirs in (("local", "never"), ("same", "always")):
        differences = compared.differences.loc[ours, theirs]
        assert differences.loc[["cost", "delay"]].to_numpy() == pytest.approx(0, abs=1e-9)
        assert differences.difference[["p95", "p99"]].tolist() == pytest.approx([0, 0], abs=1e-9)


def test_percentiles_and_metrics_are_those_of_the_tasks(tmp_path):
    protocols = {"quick": Local(), "slow": Local(2), "other": Local(metric="$x_1$ & 5%_high")}
    compared = compare(VARIED, protocol=protocols, out=tmp_path)
    tasks = mecnet.run(mecnet.load(LINK, VARIED), protocol=Local()).tasks
    table, differences = compared.table, compared.differences.loc["slow", "quick"]
    for name, level in (("p95", 0.95), ("p99", 0.99)):
        sample = np.quantile(tasks.delay, level, method="inverted_cdf")
        assert table[name][["quick", "slow"]].tolist() == pytest.approx([sample, 2 * sample], rel=0.008)
    assert differences.difference_low["p95"] < 2 * math.log(20) < differences.difference_high["p95"]
    cycles = tasks.groupby("replication").workload.mean()
    expected = [cycles.mean(), *stats.ttest_rel(2 * cycles, cycles).confidence_interval()]
    assert differences.loc["metric_cycles"].tolist() == pytest.approx(expected)
    assert table.metric_cycles.isna().to_dict() == {"quick": 0, "slow": 0, "other": 1, "always": 1}
    assert compared.differences.loc["slow", "always", "metric_cycles"].isna().all()
    assert r"\$x\_1\$ \& 5\%\_high" in compared.latex and "Delay{,} p99 (s)" in compared.latex
    titles = [axes.get_title("left") for axes in differences_figure(compared.summary).axes]
    assert titles[-2:] == ["$x_1$ & 5%_high: the mean itself", "cycles: the mean itself"]
    assert mecnet.open_result(tmp_path).table.equals(table)
    assert list(pd.read_csv(tmp_path / "results.csv")) == ["protocol", *table]


def test_a_percentile_of_too_few_tasks_has_no_interval_and_the_reason_is_given():
    compared = compare(VARIED | {"arrivals.rounds": 4}, protocol=Local())
    assert compared.differences.loc["Local", "always", "p99"].isna().tolist() == [False, True, True]
    assert "come too seldom to bound it" in caption(compared.summary)


@pytest.mark.skipif(not LONG, reason="It makes 400 comparisons.")
@pytest.mark.parametrize("load", [0.5, 0.8])
def test_the_interval_of_a_difference_of_percentiles_covers_the_truth(load):
    """In M/M/1, first come, first served, the delay is exponential with the rate 1/work − λ."""
    queue = {
        "station": {"cpu": 1.2e9, "sharing": "fcfs"},
        "programs": [{"name": "job", "workload": {"dist": "exponential", "mean": 1e9}, "input": 0}],
        "devices": {"count": 1, "cpu": 1e9},
        "radio": {"rate": 1e9},
        "game": {"pricing": "none", "policy": "never"},
        "arrivals": {"process": "poisson", "rate": load, "duration": 5000, "warmup": 500},
        "run": {"replications": 10},
    }
    truth = np.log([20, 100]) * (1 / (1.2 - load) - 1 / (1 - load))
    covered, seeds = [], range(200)
    for seed in seeds:
        compared = mecnet.compare(queue | {"seed": seed}, against=["always"], jobs=1)
        _, low, high = compared.differences.loc["always", "never"].loc[["p95", "p99"]].to_numpy().T
        covered.append(np.where(np.isnan(low), np.nan, (low <= truth) & (truth <= high)))
    given = np.isfinite(covered).sum(axis=0)
    assert (np.nanmean(covered, axis=0) > 0.95 - 3 * np.sqrt(0.95 * 0.05 / given)).all()


def test_profit_is_left_out_only_where_nothing_is_priced():
    class Paying:
        def task(self, task):
            yield task.run(task.station, price=1e-9)

    free = compare(protocol=Local())
    assert "profit" not in free.table and "profit" not in free.latex.lower()
    assert compare(protocol=Paying()).table.profit.to_dict() == pytest.approx({"Paying": 2, "always": 0})
    unsold = {"game.pricing": "fixed", "programs.job.price": 1.0, "game.policy": "never"}
    assert compare(unsold, protocol=Local()).table.profit.tolist() == [0, 0]


def test_the_stations_energy_is_compared_and_swept():
    """With no idle power, a station spends 10 W for the 1 s of each round's task."""
    powered = {"station.idle_power": 0, "station.busy_power": 10}
    compared = compare(powered, protocol=Local())
    assert compared.table.station_energy.to_dict() == pytest.approx({"Local": 0, "always": 10})
    assert "stations' energy per round" in caption(compared.summary)
    swept = mecnet.sweep(LINK, {"station.cpu": [1e9, 2e9]}, overrides=powered, protocol=Follower(), jobs=1)
    assert swept.table.station_energy.tolist() == pytest.approx([20, 10])


def test_protocols_policies_and_shipped_ones_stand_in_one_table():
    compared = compare(protocol=Local(2), policy=Never(), against=["split"], baseline="split")
    assert compared.table.delay.to_dict() == pytest.approx({"Local": 4, "split": 6 / 7, "Never": 2})
    assert compared.table.split.to_dict() == {"Local": 0, "split": 1, "Never": 0}


def test_one_controller_serves_every_protocol_and_one_protocol_every_controller():
    under = compare(STREAM, protocol=Follower(), controller=Shut())
    assert under.table.offload_probability.to_dict() == {"Follower": 0, "always": 0}
    assert "All run with the controller Shut" in caption(under.summary)
    across = compare(STREAM, protocol=Follower(), controller={"shut": Shut(), "open": None})
    assert across.table.offload_probability.to_dict() == {"shut": 0, "open": 1}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"protocol": Local}, "not a class"),
        ({"protocol": "hedge"}, "did you mean 'hedging'"),
        ({"protocol": {"a": Local()}, "policy": {"a": Never()}}, "both named 'a'"),
        ({"protocol": {"split": Local()}, "against": ["split"]}, "give yours another"),
        ({"protocol": [Local(), Follower()], "controller": [Shut(), "lru"]}, "a sweep can cross them"),
        ({"protocol": Local(0)}, r"the protocol 'Local' failed: .*test_protocols.py:\d+"),
    ],
)
def test_a_bad_comparison_of_protocols_is_refused(options, message):
    with pytest.raises(mecnet.InputError, match=message):
        compare(**options)


def test_no_two_metrics_share_a_column():
    names = ["wait", "wait_low", "wait_low_", "wait_", "low", "wait_high", "delay", "metric_wait"]
    columns = [metric_column(name) + end for name in names for end in ("", "_low", "_high")]
    assert len(set(columns)) == len(columns)
    assert [name for name in map(metric_in, columns) if name] == names


class Always:
    def decide(self, task):
        return True


@pytest.mark.parametrize(("protocol", "ignored"), [(Local(), True), (Follower(), False)])
def test_a_policy_that_a_protocol_never_asks_gets_a_warning(protocol, ignored):
    scenario = mecnet.load(LINK, {"game.policy": None})
    summary = mecnet.run(scenario, protocol=protocol, policy=Always()).summary
    assert bool(warned(summary, "The policy Always had no effect")) == ignored
    assert summary["runs"]["choices"] == (0 if ignored else 4)
    assert not warned(mecnet.run(scenario, protocol=protocol).summary, "had no effect")
    for over, policy in (({"game.policy": ["never", "always"]}, None), ({"seed": [1]}, "never")):
        swept = mecnet.sweep(scenario, over, protocol=protocol, policy=policy, jobs=1).summary
        assert bool(warned(swept, "choice of a policy had no effect")) == ignored
        assert "formula" not in sweep_verdict(swept)


class Picky:
    def task(self, task):
        if task.number % 2:
            yield task.run(task.station)


def test_the_figure_says_who_drops_tasks_and_repeats_no_panel():
    def drawn(protocol, **changes):
        compared = mecnet.compare(LINK, protocol=protocol, against=[], overrides=changes, jobs=1)
        panels = differences_figure(compared.summary).axes
        return panels[0].get_title("left"), panels[0].get_yticklabels()[0].get_text()

    assert drawn(Picky()) == ("Delay (s), without drops", "Picky (drops 50.0%)")
    priced = {"game.pricing": "fixed", "programs.job.price": 1e-10}
    assert drawn(Follower(), **priced) == ("Device cost (s)", "Follower")


def test_a_sweep_draws_an_interval_with_no_upper_end_as_an_arrow_and_the_predicted_energy():
    changes = VARIED | STREAM | {"arrivals.rounds": None, "station.idle_power": 10, "station.busy_power": 50}
    swept = mecnet.sweep(LINK, {"seed": [1, 2]}, overrides=changes, engine="simpy", jobs=1)
    table = swept.table.assign(delay_p95_low=1.0, delay_p95_high=[np.nan, 50.0], dropped=0.0)
    drawn = sweeps.Sweep({**swept.summary, "own_code": ["Mine"]}, table)
    panels = {axes.get_ylabel(): axes for axes in sweeps.outcomes(drawn).axes}
    (arrow,) = panels["End to end,\np95 (s)"].texts
    assert arrow.xyann == pytest.approx((1, 1)) and "Dropped" not in panels
    predicted = sweeps.station_energy(drawn).axes[0].lines[0].get_ydata()
    assert list(predicted) == table.predicted_station_energy.tolist()


def test_an_entrant_that_cannot_drop_a_task_drops_exactly_none():
    compared = mecnet.compare(LINK, protocol={"picky": Picky(), "mine": Local()}, against=["never"], jobs=1)
    assert compared.table.dropped_high["never"] == 0 < compared.table.dropped_high["mine"]
    assert compared.differences.loc["never", "always", "dropped"].tolist() == [0, 0, 0]
    assert compared.differences.loc["picky", "always", "dropped"].difference == 0.5
