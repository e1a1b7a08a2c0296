"""Policies and controllers, built in and users' own."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import mecnet
from tests.support import POISSON, assert_consistent, assert_delays_match, replay, run, write


def test_always_and_never_apply_only_to_programs_on_offer(engine):
    always, never = (
        run("paper", {"arrivals.rounds": 5, "game.policy": p}, engine).tasks for p in ("always", "never")
    )
    assert ((always.status == "edge") == (always.program != "text")).all()
    assert set(never.status) == {"local"}


def test_predictions_use_the_policys_own_probabilities():
    summary = run("paper", {"game.policy": "always", "station.sharing": "static"}).summary
    assert summary["programs"][0]["predicted"]["expected_m"] == pytest.approx(3 * (1 + 99 * 0.6))
    assert_delays_match(summary, "expected_m")


def test_informed_devices_are_in_equilibrium(engine):
    result = run(
        "paper", {"game.policy": "informed", "station.sharing": "static", "arrivals.rounds": 100}, engine
    )
    tasks, edge = result.tasks, result.tasks.status == "edge"
    price = tasks.program.map(
        {p["name"]: p["price"] or np.inf for p in result.summary["plan"]["stations"][0]["programs"]}
    )
    m = edge.groupby(tasks["round"]).transform("sum")
    assert (
        edge.any()
        and (tasks.theta - price >= m / 1e8)[edge].all()
        and (tasks.theta - price < (m + 1) / 1e8)[~edge].all()
    )
    assert result.summary["devices"]["regret"]["share"]["mean"] == 0


@pytest.mark.slow
def test_learning_devices_correct_a_wrong_belief():
    stream = POISSON | {"game.belief": "expected-m", "arrivals.duration": 6000, "arrivals.warmup": 3000}
    fixed, learnt = (
        run("paper", stream | {"game.policy": policy}, "simpy").summary["programs"][0]
        for policy in ("threshold", "learning")
    )
    # Expected-m overstates this stream's delay, so devices that find out offload more.
    assert fixed["predicted"]["believed"] > 2 * fixed["edge_delay"]["mean"]
    assert learnt["offloaded"] > fixed["offloaded"] + 4 * fixed["offloaded"] ** 0.5


@pytest.mark.parametrize("opens", [False, True])
def test_repeated_prices_change_nothing_while_the_opening_programs_are_installed(opens):
    class Same:
        period = 10.0

        def review(self, station):
            return {name: p.price for name, p in station.programs.items() if p.price is not None} or None

    Same.opens = opens
    slow = {"station.preinstalled": False, "programs.face.install_time": 50}
    overrides = POISSON | slow | {"programs.speech.install_time": 300}
    plain, same = run("paper", overrides), run("paper", overrides, controller=Same())
    pd.testing.assert_frame_equal(same.tasks, plain.tasks, rtol=1e-9)
    assert plain.summary["installation_time"] == 350


class Theorem:
    def __init__(self):
        self.finished = 0

    def decide(self, task):
        return task.theta >= task.delta + task.price

    def outcome(self, task, record):
        self.finished += 1


@pytest.mark.parametrize("process", [POISSON, {"arrivals.rounds": 20, "run.replications": 1}])
def test_a_users_policy_can_restate_the_threshold_and_is_left_untouched(process):
    policy = Theorem()
    own, built_in = run("paper", process, None, policy=policy), run("paper", process, "simpy")
    pd.testing.assert_frame_equal(own.tasks, built_in.tasks)
    assert (policy.finished, own.summary["policy"]) == (0, "Theorem")


class Script:
    """Gives these answers in turn, then none."""

    period = 1

    def __init__(self, *answers):
        self.answers = list(answers)

    def review(self, station):
        return self.answers.pop(0) if self.answers else None


def two_programs(folder, rows):
    scenario = replay(folder, [0], [1], station={"cpu": 1e9, "storage": 1})
    scenario["programs"] = [{"name": "a", "price": 0, "cost": 3}, {"name": "b", "cost": 5, "install_time": 2}]
    scenario["arrivals"]["file"] = write(folder, "t.csv", "time,program,workload,upload_time", *rows)
    return scenario


def test_a_new_program_waits_for_the_old_ones_tasks_and_is_paid_for(tmp_path):
    rows = ["0,a,5e9,0", "1.5,a,1e6,0", "6.9,b,1e6,0", "7,b,1e9,0"]
    result = run(
        two_programs(tmp_path, rows), {"run.replications": 1}, "simpy", controller=Script({"b": 2e-9})
    )
    # a leaves the offer at 1 s but holds the only room until its task ends at 5 s; b then takes 2 s.
    assert result.tasks.status.tolist() == ["edge", "local", "local", "edge"]
    assert result.summary["profit"]["mean"] == pytest.approx(2 - 3 - 5)


@pytest.mark.parametrize(
    ("answer", "message"),
    [
        ({"a": 0, "b": 0}, "need 2 of a storage of 1"),
        ({"c": 0}, "no program is named"),
        ({"a": -1}, "price of 'a'"),
    ],
)
def test_a_controllers_impossible_answer_is_an_error(tmp_path, answer, message):
    with pytest.raises(mecnet.InputError, match=message):
        run(two_programs(tmp_path, ["0,a,1,0", "5,b,1,0"]), engine="simpy", controller=Script(answer))


def test_the_station_estimates_demand_that_it_only_partly_sees():
    rates = []

    class Watch:
        period = 2000

        def review(self, station):
            rates.append([program.rate for program in station.programs.values()])

    events = [{"at": 0, "set": {"programs.face.popularity": 1.2}}]
    run(
        "paper",
        POISSON | {"arrivals.duration": 16_001, "run.replications": 1, "events": events},
        None,
        controller=Watch(),
    )
    # At least 8% of a cached program's tasks are seen, and the estimate averages over a period or more.
    true = 5 * np.array([0.6, 0.2, 0.2])
    assert (abs(rates[-1] - true) < 4 * np.sqrt(true / (0.08 * 2000))).all()


@pytest.mark.parametrize(("kind", "kept"), [("lru", "text"), ("lfu", "speech")])
def test_baselines_keep_the_latest_or_the_most_frequent(tmp_path, kind, kept):
    rows = ["0,face", "1,speech", "2,speech", "3,text", "11,face", "11,speech", "11,text"]
    trace = {
        "process": "trace",
        "file": write(tmp_path, "t.csv", "time,program,upload_time", *(f"{row},0" for row in rows)),
    }
    overrides = {
        "arrivals": trace,
        "station.storage": 1,
        "game.policy": "always",
        "controller": {"kind": kind, "period": 10},
    }
    tasks = run("paper", overrides, "simpy").tasks
    assert tasks.query("arrival > 10 and status == 'edge'").program.tolist() == [kept]


@pytest.mark.slow
@pytest.mark.usefixtures("coarse")
def test_the_adaptive_station_earns_more_after_a_dip(tmp_path):
    adaptive, fixed = run("shift"), run("shift", {"controller.kind": "none"})
    gains = np.subtract(adaptive.summary["replication_profits"], fixed.summary["replication_profits"])
    assert stats.ttest_1samp(gains, 0).confidence_interval().low > 0
    assert_consistent(adaptive)
    details = json.loads((adaptive.save(tmp_path / "out") / "details.json").read_text())
    time, revenue = (np.array(details["series"][key]) for key in ("time", "revenue"))
    before, during, after = (
        revenue[(time > a) & (time < b)].mean() for a, b in ((300, 600), (640, 680), (800, 1200))
    )
    assert during < 0.6 * min(before, after)
    turns = sorted(
        (at, price is not None, name)
        for name, own in details["offers"]["prices"].items()
        for at, price in own
    )
    offered = set()
    for _, on, name in turns:
        (offered.add if on else offered.discard)(name)
        assert len(offered) <= 2
    assert offered == {"maps", "replays"}
