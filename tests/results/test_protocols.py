"""What a summary, its stored files and its report say of a user's protocol."""

import json
import re

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import mecnet
from mecnet.cli.terminal import show_summary
from tests.analysis.test_blocks import leaves
from tests.support import LONG, warned

# A task takes 2 s and 2 J on its device, or 0.5 s to upload and 1 s at the station, where it pays 2 s.
ONE_TASK = {
    "station": {"cpu": "2 GHz"},
    "programs": [{"name": "job", "workload": "2 Gcycles", "input": "5 Mbit", "price": 1e-9}],
    "devices": {"count": 1, "cpu": "1 GHz", "kappa": 1e-27},
    "radio": {"rate": "10 Mbit/s", "power": "0.2 W"},
    "game": {"pricing": "fixed"},
    "arrivals": {"rounds": 15},
    "run": {"replications": 2},
}
STREAM = {
    "arrivals": {"process": "poisson", "rate": 0.05, "duration": 300, "warmup": 30},
    "devices.count": 8,
    "programs.job.workload": {"dist": "exponential", "mean": "2 Gcycles"},
    "run.replications": 3,
}


def play(protocol, overrides=None, **options):
    return mecnet.run(mecnet.load(ONE_TASK, overrides), protocol=protocol, **options)


def stages(result):
    (path,) = json.loads(result._files()["details.json"].read_text())["stages"]
    return path["seconds"]


class Halves:
    def task(self, task):
        yield task.run(task.station, 4 / 7) & task.run("local", 3 / 7)


class Chain:
    def task(self, task):
        yield task.run("local", 0.25)
        yield task.env.timeout(0.1)
        yield task.run(task.station, 0.75, input=1e6)


class Race:
    def task(self, task):
        task.record("workload", task.workload)
        yield task.run(task.station) | task.run("local")


class Impatient:
    """Gives the station half a second of work, and then runs the task itself."""

    def task(self, task):
        yield (run := task.run(task.station)) | task.env.timeout(1)
        run.cancel()
        yield task.run("local")


class Sends:
    def task(self, task):
        yield task.run(task.station)


def test_a_split_task_counts_once_for_its_user_and_by_its_part_at_the_station():
    summary = play(Halves()).summary
    (program,), factors = summary["programs"], summary["profit_factors"]
    assert (summary["tasks"]["split"], summary["tasks"]["generated"]) == (30, 30)
    assert (program["offloaded"], program["served"], program["split"]["mean"]) == (0, 30, 1)
    assert program["delay"]["mean"] == pytest.approx(6 / 7)
    assert program["edge_delay"]["mean"] == pytest.approx(4 / 7)
    assert program["energy"]["mean"] == pytest.approx(2 * 3 / 7 + 0.1 * 4 / 7)
    assert summary["devices"]["cost"]["mean"] == pytest.approx(6 / 7 + 8 / 7)
    assert summary["revenue"] == factors["payment"]["measured"]["mean"] == pytest.approx(8 / 7)
    assert summary["utilisation"]["mean"] == pytest.approx(4 / 6)


def test_the_stages_of_a_chain_are_those_of_its_runs():
    expected = {"local": 0.5, "overhead": 0.1, "upload": 0.1, "edge": 0.75}
    assert stages(play(Chain())) == pytest.approx(expected)


def test_the_loser_of_a_race_costs_energy_and_no_time():
    result = play(Race())
    summary = result.summary
    assert stages(result) == pytest.approx({"upload": 0.5, "edge": 1})
    assert summary["devices"]["energy"]["mean"] == pytest.approx(1.5 + 0.1)
    assert summary["runs"]["wasted_cycles"] == pytest.approx(30 * 1.5e9)
    assert (summary["runs"]["started"], summary["runs"]["reasons"]["cancelled"]) == (60, 30)


def test_a_cancelled_run_uses_the_station_and_pays_nothing():
    result = play(Impatient())
    summary = result.summary
    assert stages(result) == pytest.approx({"overhead": 1, "local": 2})
    assert summary["utilisation"]["mean"] == pytest.approx(0.5) and summary["throughput"]["mean"] == 0
    assert summary["revenue"] == 0 and summary["programs"][0]["edge_delay"] is None
    assert [summary["profit_factors"][name]["measured"]["mean"] for name in ("sent", "paid")] == [1, 0]


def test_a_task_may_send_more_than_one_run():
    class Thirds:
        def task(self, task):
            yield task.env.all_of([task.run(task.station, 1 / 3) for _ in range(3)])

    factors = {
        name: one["measured"]["mean"] for name, one in play(Thirds()).summary["profit_factors"].items()
    }
    assert factors == pytest.approx(
        {"tasks": 1, "sent": 3, "paid": 1, "payment": 2 / 3, "costs": 0, "profit": 2}
    )


def test_a_program_that_a_protocol_installs_in_rounds_is_paid_for_once():
    class Reinstalls(Sends):
        def station(self, station):
            station.evict("job")
            yield station.install("job", 1e-9)

    summary = play(Reinstalls(), {"programs.job.cost": 3}).summary
    assert (
        summary["acquisitions"]
        == summary["profit_factors"]["costs"]["measured"]["mean"]
        == pytest.approx(3.2)
    )
    assert summary["profit"]["mean"] == pytest.approx(summary["revenue"] - 3.2)


def test_utilisation_counts_what_a_rule_gave_to_tasks_that_are_dropped():
    class Slow:
        def share_cpu(self, jobs, cpu):
            return [0.25] * len(jobs)

    keys = {"game.policy": "always", "programs.job.drop": True}
    assert play(Slow(), keys | {"programs.job.deadline": 5}).summary["utilisation"]["mean"] == pytest.approx(
        1 / 4.5
    )
    summary = play(Slow(), keys | {"programs.job.deadline": 3}).summary
    assert summary["utilisation"]["mean"] == pytest.approx(0.25 * 2.5 / 3)


def test_a_protocol_that_repeats_a_policy_is_measured_as_that_policy():
    def measured(summary):
        parts = {key: summary[key] for key in ("programs", "devices", "utilisation", "profit", "throughput")}
        apart = ("predicted", "error", "regret", "split", "dropped")
        return {path: value for path, value in leaves(parts) if not any(word in path for word in apart)}

    built_in = mecnet.run(mecnet.load(ONE_TASK, STREAM | {"game.policy": "always"})).summary
    assert measured(play(Sends(), STREAM).summary) == pytest.approx(measured(built_in))


def test_the_timeline_has_the_time_that_cancelled_runs_spent_on_the_cpu():
    result = play(Race(), STREAM)
    series = json.loads(result._files()["details.json"].read_text())["series"]
    runs = result.runs[result.runs.place != "local"]
    on_cpu = runs.cpu_end.clip(upper=300) - runs.cpu_start.clip(upper=300)
    assert on_cpu[~runs.done].sum() > 0
    assert np.mean(series["occupancy"]) * 900 == pytest.approx(on_cpu.sum())
    assert np.mean(series["revenue"]) * 900 == pytest.approx(runs.payment.sum())
    assert np.mean(series["tasks"]) * 900 == pytest.approx(len(result.tasks))


@pytest.mark.parametrize(("protocol", "overloaded"), [(Sends, True), (Halves, False), (Impatient, False)])
def test_a_load_is_the_work_that_runs_really_got(protocol, overloaded):
    """Whole tasks would load the station at 1.4."""
    keys = STREAM | {"devices.count": 28, "run.replications": 2}
    assert warned(play(protocol(), keys).summary, "Overload of the CPU") == overloaded


def test_whole_tasks_are_predicted_from_the_measured_flows_and_never_exactly():
    result = play(Sends(), STREAM)
    summary, alone = result.summary, result.tasks.query("arrival >= 30").workload.mean() / 2e9
    assert summary["programs"][0]["predicted"]["queueing"] == pytest.approx(alone / (1 - 0.4 * alone))
    assert summary["predictions"]["queueing"]["status"] == "approximation"


def test_a_prediction_takes_the_workloads_that_were_sent_and_no_queue_is_taken_to_be_unbounded():
    """The short tasks have the lowest θ, and shares alone would stand for the long ones."""

    class SendsShort:
        def task(self, task):
            yield task.run(task.station if task.workload < 3e9 else "local")

    result = play(SendsShort(), STREAM | {"devices.count": 30, "devices.queue": False})
    tasks = result.tasks[result.tasks.arrival >= 30]
    alone, share = tasks.workload[tasks.status == "edge"].mean() / 2e9, (tasks.status == "edge").mean()
    load = 1.5 * share * alone
    assert result.summary["stations"][0]["predicted_load"] == pytest.approx(load)
    assert result.summary["programs"][0]["predicted"]["queueing"] == pytest.approx(alone / (1 - load))
    assert not warned(result.summary, "time to settle")


class Newest:
    def share_cpu(self, jobs, cpu):
        return [0] * (len(jobs) - 1) + [1]


class Idle:
    def device(self, device):
        yield device.env.timeout(1)


@pytest.mark.parametrize("protocol", [Sends, Halves, Race, Newest, Idle])
def test_nothing_is_certain_under_a_protocol(protocol):
    keys = STREAM | {
        "game.pricing": None,
        "programs.job.price": None,
        "devices.queue": False,
        "radio.rate": 1e12,
    }
    summary = play(protocol(), keys).summary
    labels = [*summary["predictions"].values(), *summary["profit_labels"].values()]
    certain = [label["reason"] for label in labels if label["status"] in ("exact", "bound")]
    assert not certain and all(label["reason"] for label in labels)
    assert summary["plan"]["stations"][0]["gap"] is None and summary["unit"] == "replication"
    assert summary["devices"]["regret"]["share_offloaded"] is None and summary["devices"]["regret"]["unknown"]
    assert (summary["programs"][0]["predicted"]["queueing"] is None) == (protocol in (Halves, Race, Newest))
    assert not warned(summary, "threshold policy") and not warned(summary, "planned")


def test_a_metric_counts_with_its_task_and_has_an_interval_over_replications():
    result = play(Race(), STREAM)
    tasks = result.tasks[result.tasks.arrival >= 30]
    sums = tasks.groupby("replication").workload.agg(["sum", "size"])
    mean = tasks.workload.mean()
    half = stats.t.ppf(0.975, 2) * (sums["sum"] - mean * sums["size"]).sem() / sums["size"].mean()
    expected = {"mean": mean, "low": mean - half, "high": mean + half, "count": len(tasks), "replications": 3}
    assert result.summary["metrics"] == {"workload": pytest.approx(expected)}


def test_metrics_that_are_rare_early_negative_or_never_true():
    class Recording:
        def station(self, station):
            station.record("early", 1.5)
            yield station.env.timeout(100)
            draw = station.random.random()
            station.record("negative", -1e9 - draw)
            for _ in range(50):
                station.record("never", False)
            if draw < 0.5:
                station.record("some", draw)
                self.draw = draw

    result = play(Recording(), STREAM | {"run.replications": 12, "devices.count": 1})
    metrics, draws = result.summary["metrics"], [one.draw for one in result.protocols if hasattr(one, "draw")]
    assert metrics["early"] is None and 1 < len(draws) == metrics["some"]["replications"] < 12
    ends = stats.t.interval(0.95, len(draws) - 1, np.mean(draws), stats.sem(draws))
    assert (metrics["some"]["low"], metrics["some"]["high"]) == pytest.approx(ends)
    assert 0.05 < metrics["negative"]["high"] - metrics["negative"]["mean"] < 0.3
    assert metrics["never"]["high"] == pytest.approx(-np.log(0.025) / 600)


def test_one_replication_gives_a_metric_no_interval():
    summary = play(Race(), {"run.replications": 1}).summary
    assert summary["metrics"]["workload"]["high"] is None and warned(summary, "no intervals")


class Chatty(Race):
    def task(self, task):
        task.send(task.station, "hello", bits=1000)
        task.record("<b>asked</b>", 2.5)
        yield from super().task(task)

    def station(self, station):
        while True:
            yield station.receive()


@pytest.mark.slow
@pytest.mark.parametrize("keys", [STREAM, *[{}] * LONG])
def test_runs_and_messages_are_stored_alike_on_several_jobs(keys, tmp_path):
    keys = keys | {"protocol": {"log": True, "request_loss": 0.3, "latency": 0.01}}
    one, two = (play(Chatty(), keys, jobs=jobs) for jobs in (None, 2))
    for name in ("runs.parquet", "messages.parquet", "summary.json"):
        assert one._file(name).read_bytes() == two._file(name).read_bytes()
    joined = one.runs.merge(one.tasks, on=["replication", "round", "task", "device"], validate="many_to_one")
    assert len(joined) == 2 * len(one.tasks) and one.runs.attrs["units"]["cycles"] == "cycles"
    log, totals = one.messages.query("event == 'message'"), one.summary["messages"]
    assert (totals["sent"], totals["bits"]) == (len(one.tasks), log.bits.sum())
    assert 0 < totals["lost"] == log.delivered.isna().sum() == totals["sent"] - totals["delivered"]


def test_a_run_leads_with_what_devices_get_and_its_folder_holds_its_runs(tmp_path, capsys):
    result = play(Chatty(), out=tmp_path)
    show_summary(result.summary)
    printed, page = capsys.readouterr().out, (tmp_path / "report.html").read_text()
    assert "from end to end" in printed and "<b>asked</b>" in printed and "expected-m" not in printed
    assert page.index("What devices get") < page.index("&lt;b&gt;asked") < page.index("At the stations’ CPUs")
    assert "<b>asked" not in page
    pd.testing.assert_frame_equal(mecnet.open_result(tmp_path).runs, result.runs)
    mecnet.run(mecnet.load(ONE_TASK), out=tmp_path, force=True)
    assert not (tmp_path / "runs.parquet").exists()


def test_a_protocol_is_told_when_it_leaves_devices_worse_off_unless_it_saves_energy():
    assert warned(play(Impatient()).summary, "The protocol left devices worse off")
    assert not warned(
        play(Sends()).summary, "worse off"
    )  # It costs 3.5 s against 2 s, and 0.1 J against 2 J.


@pytest.mark.parametrize("keys", [{}, STREAM | {"cloud.cpu": 1e9}])
def test_a_protocol_that_starts_no_run_drops_every_task(keys):
    class GivesUp:
        def task(self, task):
            yield task.env.timeout(0.5)

    result = play(GivesUp(), keys)
    devices = result.summary["devices"]
    assert (devices["dropped"]["mean"], devices["energy"]["mean"], devices["delay"]) == (1, 0, None)
    assert result.runs.empty and result.summary["runs"]["started"] == 0


class Keeps:
    period = 10

    def review(self, station):
        return {"job": 1e-9}


@pytest.mark.parametrize("code", [{"protocol": Idle()}, {"protocol": Newest()}, {"controller": Keeps()}])
@pytest.mark.parametrize("keys", [{"cloud.cpu": 1e10}, {"programs.job.input": 0, "game.policy": "always"}])
def test_no_label_anywhere_is_certain_under_a_users_code(code, keys):
    def certain(**code):
        summary = mecnet.run(mecnet.load(ONE_TASK, STREAM | keys), **code).summary
        return re.findall(r'"status": "(?:exact|bound)"', json.dumps(summary))

    assert certain() and not certain(**code)


def test_a_caches_hits_are_not_exact_under_a_protocol():
    keys = STREAM | {"controller": {"kind": "lru", "on_miss": True}, "station.storage": 1}
    keys |= {"game.pricing": "none", "programs.job.price": None}
    statuses = [play(one, keys).summary["predictions"]["hits"]["status"] for one in (None, Sends())]
    assert statuses == ["exact", "approximation"]
