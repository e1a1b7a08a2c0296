"""The causes that are named when the measured profit misses the planned."""

from dataclasses import replace

import pytest

from mecnet.analysis.judge.profit_gap import UNEXPLAINED
from mecnet.experiments import running
from tests.generated.claims import claims_of
from tests.support import run, summary_of, write

STREAM = {
    "station": {"cpu": 1e10, "preinstalled": True},
    "programs": [{"name": "p", "workload": 1e9}],
    "devices": {"count": 20, "cpu": 1e9, "theta": {"dist": "uniform", "low": 0, "high": 1e-9}},
    "game": {"belief": "queueing"},
    "arrivals": {"process": "poisson", "rate": 0.2, "duration": 1000},
    "run": {"replications": 10},
}
MOVING = {"network": {"grid": 7, "spacing": 200}, "mobility.speed": 20, "run.replications": 3}
WORDS = {
    "unpaid": "paid nothing",
    "unheard": "protocol.loss",
    "queues": "devices.queue",
    "moves": "devices move",
    "latency": "protocol.latency",
    "history": "arrivals.history",
    "last tick": "the last period",
    "closed": "a closed stream",
    "draw": "one draw",
    "unexplained": UNEXPLAINED,
}


def gap_of(summary):
    (warning,) = [own for own in summary["warnings"] if "differs from the planned" in own]
    return warning


def named(summary):
    return {cause for cause, words in WORDS.items() if words in gap_of(summary)}


def misplan(monkeypatch, factor):
    """A fault in the solver, which promises this many times the true profit."""
    make_setup = running.make_setup

    def wrong(*given, **options):
        setup = make_setup(*given, **options)
        return replace(setup, plans=tuple(replace(own, profit=own.profit * factor) for own in setup.plans))

    monkeypatch.setattr(running, "make_setup", wrong)


@pytest.mark.parametrize("idle", [{}, {"protocol.loss": 1e-12}, MOVING, {"protocol.admission": 50}])
def test_keys_that_change_nothing_do_not_take_the_blame_for_device_queues(idle):
    summary = summary_of(STREAM, {"devices.queue": True} | idle)
    assert named(summary) == {"queues"} and "Likely cause: " in gap_of(summary)


def test_lost_requests_are_a_certain_cause_when_they_match_the_gap():
    summary = summary_of(STREAM, {"protocol": {"request_loss": 0.3, "retries": 0}})
    assert summary["profit"]["mean"] / summary["plan"]["profit"] == pytest.approx(0.7, abs=0.02)
    assert named(summary) == {"unpaid"} and "Likely" not in gap_of(summary)


def test_every_cause_that_pulls_the_right_way_is_listed():
    """Half the devices hear no offer, and half the requests are lost."""
    keys = {"protocol": {"loss": 0.5, "request_loss": 0.5, "retries": 0}}
    summary = summary_of(STREAM, keys)
    assert named(summary) == {"unpaid", "unheard"} and "Likely causes: " in gap_of(summary)


def test_fewer_refusals_than_planned_explain_a_higher_profit():
    """A lone device's task ends within its period, so none is refused. Poisson arrivals would be."""
    arrivals = {"process": "periodic", "period": 0.2, "duration": 1000}
    devices = {"count": 1, "cpu": 1e9, "theta": {"dist": "uniform", "low": 1e-9, "high": 2e-9}}
    summary = summary_of(STREAM, {"arrivals": arrivals, "devices": devices, "protocol.admission": 1})
    assert summary["profit"]["low"] > summary["plan"]["profit"]
    assert named(summary) == {"unpaid"} and "0.0% of the tasks" in gap_of(summary)


@pytest.mark.parametrize(
    ("factor", "keys"),
    [
        (1.5, {"protocol.loss": 1e-12}),
        (1.5, {"protocol": {"request_loss": 0.005, "retries": 0}}),
        (1.5, {"protocol": {"loss": 0.3, "period": 1}}),
        (1.5, MOVING),
        (1.5, {"devices.queue": True, "arrivals.rate": 0.005, "arrivals.duration": 40_000}),
        (0.5, {"protocol": {"request_loss": 0.2, "retries": 0}}),
        (0.5, {"protocol.loss": 0.2}),
    ],
)
def test_a_wrong_plan_is_not_hidden_by_a_cause_too_small_or_of_the_other_sign(factor, keys, monkeypatch):
    misplan(monkeypatch, factor)
    result = run(STREAM, keys)
    assert named(result.summary) == {"unexplained"}
    assert "profit of all" in {claim.name for claim in claims_of(result) if claim.miss}


@pytest.mark.parametrize(
    "slight",
    [
        {"station.preinstalled": False, "programs.p.install_time": 0.001},
        {"events": [{"at": 999, "set": {"station.cpu": 5e9}}]},
        {"controller": {"kind": "lfu", "period": 100}},
    ],
)
def test_a_slight_departure_from_the_plan_hides_no_other_cause(slight, monkeypatch):
    assert named(summary_of(STREAM, slight | {"protocol": {"request_loss": 0.5, "retries": 0}})) == {"unpaid"}
    misplan(monkeypatch, 1.5)
    assert named(summary_of(STREAM, slight)) == {"unexplained"}


@pytest.mark.parametrize(
    "large",
    [
        {"station.preinstalled": False, "programs.p.install_time": 500},
        {"events": [{"at": 500, "set": {"arrivals.rate": 0}}]},
    ],
)
def test_a_departure_that_accounts_for_the_gap_needs_no_second_warning(large):
    summary = summary_of(STREAM, large)
    assert summary["profit"]["mean"] / summary["plan"]["profit"] == pytest.approx(0.5, abs=0.03)
    assert not any("differs from the planned" in line for line in summary["warnings"])


def test_an_early_event_of_no_weight_hides_no_cause_that_could_account_for_the_gap():
    keys = {"protocol.loss": 0.5, "events": [{"at": 10, "set": {"station.cpu": 1.001e10}}]}
    assert named(summary_of(STREAM, keys)) == {"unheard"}


def test_a_cause_of_part_of_the_gap_leaves_it_unexplained(monkeypatch):
    """A tenth of the tasks are lost, and the plan promises twice what all of them would pay."""
    misplan(monkeypatch, 2)
    summary = summary_of(STREAM, {"protocol": {"request_loss": 0.1, "retries": 0}})
    assert named(summary) == {"unexplained", "unpaid"}


@pytest.mark.parametrize(("replications", "cause"), [(1, "one draw of the devices"), (40, UNEXPLAINED)])
def test_unequal_devices_excuse_only_a_single_replication(replications, cause, monkeypatch):
    misplan(monkeypatch, 2)
    keys = {"devices.cpu": {"dist": "uniform", "low": 5e8, "high": 1e9}, "run.replications": replications}
    keys |= {"devices.theta": None, "radio.rate": 8e6, "programs.p.input": 1e6, "arrivals.rate": 0.1}
    assert cause in gap_of(summary_of(STREAM, keys))


@pytest.mark.parametrize(
    "drawn",
    [
        {"devices.cpu": {"dist": "uniform", "low": 5e8, "high": 1e9}},
        {"arrivals": {"process": "periodic", "period": 5, "duration": 1000}},
    ],
)
def test_a_draw_that_no_decision_depends_on_is_not_a_cause(drawn):
    keys = {"protocol.request_loss": 0.3, "run.replications": 1}
    assert named(summary_of(STREAM, keys | drawn)) == {"unpaid"}


def test_tasks_refused_in_the_warm_up_count_as_unpaid(tmp_path):
    """Of 500 tasks at once 5 are admitted, and so are all of the 500 that come one by one later."""
    trace = write(tmp_path, "trace.csv", "time", *[0] * 500, *range(100, 600))
    keys = {"arrivals": {"process": "trace", "file": trace, "warmup": 50}, "protocol.admission": 5}
    keys |= {"devices.theta": 1e-9, "game.pricing": "fixed", "programs.p.price": 1e-10}
    summary = summary_of(STREAM, keys)
    assert named(summary) == {"unpaid"} and "49.5% of the tasks" in gap_of(summary)


def test_a_plan_from_part_of_a_trace_is_a_known_cause(tmp_path):
    trace = write(tmp_path, "trace.csv", "time", *range(0, 2000, 4), *range(2000, 4000))
    summary = summary_of(STREAM, {"arrivals": {"process": "trace", "file": trace, "history": 2000}})
    assert summary["profit"]["mean"] / summary["plan"]["profit"] == pytest.approx(2.5, rel=0.05)
    assert named(summary) == {"history"}


@pytest.mark.parametrize(
    ("cause", "share", "keys"),
    [
        ("latency", 0.8, {"protocol": {"latency": 200, "timeout": 500}}),
        ("last tick", 4 / (10 / 3), {"arrivals": {"process": "periodic", "period": 300, "phase": "aligned"}}),
    ],
)
def test_the_ends_of_a_run_are_known_causes(cause, share, keys):
    summary = summary_of(STREAM, {"run.replications": 200} | keys)
    assert summary["profit"]["mean"] / summary["plan"]["profit"] == pytest.approx(share, rel=0.05)
    assert named(summary) == {cause}


def test_a_closed_streams_pace_is_a_cause_only_where_the_formula_is_not_exact(monkeypatch):
    """The plan takes 0.5 s of weighted energy for time saved, so it expects devices back too soon."""
    closed = {"arrivals": {"process": "closed", "think_time": {"dist": "exponential", "mean": 2}}}
    energy = {"devices.kappa": 1e-27, "devices.power": 0.1, "devices.energy_weight": 0.5}
    summary = summary_of(STREAM, closed | energy)
    assert named(summary) == {"closed"} and "θ counts energy" in gap_of(summary)
    misplan(monkeypatch, 1.5)
    assert named(summary_of(STREAM, closed)) == {"unexplained"}


@pytest.mark.parametrize(("cpus", "named"), [(["1e9"] * 4, False), (["1e9", "1e9", "2e10", "2e10"], True)])
def test_faster_devices_are_a_cause_only_where_some_are_faster(tmp_path, cpus, named):
    """Local runs are dropped too, and those were not sent."""
    devices = write(tmp_path, "d.csv", "name,x,y,cpu", *(f"d{i},{i},0,{cpu}" for i, cpu in enumerate(cpus)))
    think = {"dist": "exponential", "mean": 0.2}
    result = run({
        "station": {"cpu": 1e10},
        "network": {"stations": write(tmp_path, "s.csv", "name,x,y", "A,0,0"), "devices": devices},
        "programs": [{"name": "p", "workload": 1e9, "input": 1e6, "deadline": 0.7, "drop": True}],
        "radio": {"rate": {"dist": "uniform", "low": 2e6, "high": 8e6}},
        "arrivals": {"process": "closed", "think_time": think, "duration": 100},
        "run": {"replications": 10},
    })  # fmt: skip
    said = [own for own in result.summary["warnings"] if "come back sooner" in own]
    assert bool(said) == named and (result.tasks.status == "dropped").any()
    assert all(f"{result.tasks.server.notna().mean():.1%} were sent" in own for own in said)
