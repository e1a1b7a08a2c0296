"""The stations' energy, against hand calculations and its prediction."""

import pytest

import mecnet
from tests.engines.test_stages import listed
from tests.support import assert_matches, replay, run, summary_of, write

POWER = {"station.idle_power": "10 W", "station.busy_power": "50 W"}
STREAM = {"arrivals.duration": 2000, "arrivals.rate": 0.5, "arrivals.warmup": 500}


def rounds(devices, **station):
    """Each task is 1 s of one core after an upload of 0.5 s, or 4 s on its device."""
    return {
        "station": {"cpu": 1e9} | station,
        "programs": [{"name": "job", "workload": 1e9, "price": 0}],
        "devices": {"count": devices, "cpu": 2.5e8, "theta": 3.5e-9},
        "game": {"pricing": "fixed", "policy": "always"},
        "arrivals": {"rounds": 3},
    }


def joules(source, keys, engine, **options):
    return run(source, POWER | keys, engine, **options).summary["station_energy"]["mean"]


@pytest.mark.parametrize(
    ("devices", "station", "expected"),
    [
        (1, {}, 10 * 1.5 + 40),
        (1, {"cores": 4}, 10 * 1.5 + 40 / 4),
        (6, {"cores": 4}, 10 * 2 + 40 * 1.5),
        (4, {"cores": 4, "concurrency": 2}, 10 * 2.5 + 40 * 2 / 2),
        (1, {"speedup": [1, 1.6]}, 10 * 1.5 + 40 / 1.6),
        (3, {"speedup": [1, 2, 0.5]}, 10 * 6.5 + 40 * 6),  # It does little, and is fully busy.
        (2, {"speedup": {"contention": 0.5}, "concurrency": 2}, 10 * 2 + 40 * 1.5),
    ],
)
def test_a_round_draws_in_proportion_to_what_is_busy(engine, devices, station, expected):
    assert joules(rounds(devices, **station), {}, engine) == pytest.approx(expected)


def test_a_round_lasts_until_its_last_task_ends_on_a_device(engine):
    assert joules(rounds(2), {"game.policy": "never"}, engine) == pytest.approx(10 * 4)


def test_work_on_dropped_tasks_counts(tmp_path, engine):
    late = {"programs.job.deadline": 1.25, "programs.job.drop": True}
    assert joules(rounds(2), late, engine) == pytest.approx(10 * 1.25 + 40 * 0.75)
    assert joules(listed(tmp_path, [(0, 0, 5, 0, 3, True)]), {}, engine) == pytest.approx(50 * 3)


class Race:
    def task(self, task):
        yield task.run(task.station) | task.run("local", 0.25)


@pytest.mark.parametrize(("speedup", "busy"), [(None, 0.5), ([1, 0.5], 0.5), ([1, 2, 4], 0.5 * 2 / 4)])
def test_work_on_cancelled_runs_counts(speedup, busy):
    """The two local runs end after 1 s, when those at the station have been there for 0.5 s."""
    found = joules(rounds(2, speedup=speedup), {"run.replications": 1}, "simpy", protocol=Race())
    assert found == pytest.approx(10 * 1 + 40 * busy)


@pytest.mark.parametrize("keys", [{}, {"station.sharing": "fcfs"}])
def test_a_replication_takes_in_its_warm_up(tmp_path, engine, keys):
    """The trace lasts 12 s. The CPU is busy from 0 to 3 s and from 8 to 9 s."""
    scenario = replay(tmp_path, [0, 1, 8], [2, 1, 1])
    assert joules(scenario, keys | {"arrivals.warmup": 2.5}, engine) == pytest.approx(10 * 12 + 40 * 4)


class Shares:
    def __init__(self, total):
        self.total = total

    def share_cpu(self, jobs, cpu):
        return [self.total / len(jobs)] * len(jobs)


class RacingShares(Race, Shares):
    pass


@pytest.mark.parametrize(
    ("protocol", "keys", "length", "busy"),
    [
        (Shares(1), {"station.speedup": [1, 0.5]}, 4.5, 4),
        (Shares(0.5), {"station.speedup": [1, 0.5]}, 8.5, 4),
        (Shares(0.5), {"programs.job.deadline": 1.25, "programs.job.drop": True}, 1.25, 0.375),
        (RacingShares(0.5), {"station.speedup": [1, 0.5]}, 1, 0.25),
    ],
)
def test_a_round_draws_for_as_long_as_a_users_rule_keeps_the_cpu_busy(protocol, keys, length, busy):
    summary = run(rounds(2), POWER | keys | {"run.replications": 2}, "simpy", protocol=protocol).summary
    for place in (summary, *summary["stations"]):
        assert place["station_energy"]["mean"] == pytest.approx(10 * length + 40 * busy)
        assert place["utilisation"]["mean"] == pytest.approx(busy / length)


def test_a_station_that_is_down_draws_nothing(tmp_path, engine):
    events = [{"at": 1.5, "set": {"station.up": False}}, {"at": 6, "set": {"station.up": True}}]
    scenario = replay(tmp_path, [0, 1, 8], [2, 1, 1], events=events)
    assert joules(scenario, {}, engine) == pytest.approx(10 * 7.5 + 40 * 2.5)


def test_energy_is_unknown_without_the_powers():
    summary = summary_of(rounds(1))
    assert summary["station_energy"] is summary["predicted_station_energy"] is None
    assert "station_energy" not in summary["predictions"]


@pytest.mark.parametrize("replications", [1, 20])
def test_a_stream_meets_its_prediction(replications):
    duration = 40_000 / replications
    summary = summary_of(
        "mm1", POWER | STREAM | {"run.replications": replications, "arrivals.duration": duration}
    )
    assert summary["predicted_station_energy"] == pytest.approx(duration * (10 + 40 * 0.5))
    assert summary["predictions"]["station_energy"]["status"] == "bound"
    assert_matches(summary["station_energy"], summary["predicted_station_energy"], summary)


def test_the_prediction_follows_events_and_stops_at_full_power():
    faster = {"events": [{"at": 1000, "set": {"station.cpu": 2e9}}]}
    assert summary_of("mm1", POWER | STREAM | faster)["predicted_station_energy"] == pytest.approx(50_000)
    assert summary_of("mm1", POWER | STREAM | {"arrivals.rate": 1.5})["predicted_station_energy"] == 100_000


@pytest.mark.parametrize(
    ("rate", "change", "busy"),
    [
        (0.1, {"arrivals.rate": 1.9}, 100 + 1000),
        (1.5, {"arrivals.rate": 0.1}, 1000 + 500 + 100),
        (1.2, {"station.cpu": 2e9}, 1000 + (200 + 1200) / 2),
    ],
)
def test_predicted_work_that_a_phase_cannot_do_waits_for_the_next(rate, change, busy):
    keys = {"arrivals.rate": rate, "events": [{"at": 1000, "set": change}]}
    summary = summary_of("mm1", POWER | STREAM | keys)
    assert summary["predicted_station_energy"] == pytest.approx(10 * 2000 + 40 * busy)
    assert_matches(summary["station_energy"], summary["predicted_station_energy"], summary)


def test_a_trace_that_outlasts_its_duration_has_no_upper_bound(tmp_path):
    """The trace's duration is 12 s and its work 7 s, but its last task ends at 13 s."""
    scenario = replay(tmp_path, [0, 1, 8], [1, 1, 5])
    summary = summary_of(scenario, POWER)
    assert summary["station_energy"]["mean"] == pytest.approx(10 * 13 + 40 * 7)
    assert summary["predictions"]["station_energy"]["status"] == "approximation"
    summary = summary_of(scenario, POWER | {"station.idle_power": 0})
    assert summary["station_energy"]["mean"] == pytest.approx(summary["predicted_station_energy"])
    assert summary["predictions"]["station_energy"]["status"] == "exact"


def test_rounds_meet_their_prediction_exactly_without_idle_power():
    summary = summary_of("paper", POWER | {"station.idle_power": 0, "arrivals.rounds": 400})
    assert summary["predictions"]["station_energy"]["status"] == "exact"
    assert_matches(summary["station_energy"], summary["predicted_station_energy"], summary)


def test_each_station_has_its_own_powers(tmp_path):
    sites = write(tmp_path, "sites.csv", "name,x,y,devices,busy_power (W)", "a,0,0,1,", "b,900,0,2,110")
    summary = summary_of(rounds(1) | {"network": {"stations": sites}}, POWER)
    each = [station["station_energy"]["mean"] for station in summary["stations"]]
    assert each == pytest.approx([10 * 2.5 + 40, 10 * 2.5 + 100 * 2])
    assert summary["station_energy"]["mean"] == pytest.approx(sum(each))
    assert summary["predicted_station_energy"] == pytest.approx(sum(each))


def test_sweeps_and_comparisons_carry_it():
    scenario = rounds(2, idle_power=10, busy_power=50)
    table = mecnet.sweep(scenario, {"station.speedup": [[1], [1, 2], {"contention": 0.25}]}, jobs=1).table
    assert table.station_energy.tolist() == pytest.approx([105, 55, 17.5 + 40 * 1.25 * 1.6 / 4])
    results = mecnet.compare(scenario, against=["always", "never"], jobs=1).summary["results"]
    assert {one["name"]: one["means"]["station_energy"]["mean"] for one in results} == pytest.approx(
        {"never": 40, "always": 105}
    )
