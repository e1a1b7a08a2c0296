"""Every kind of queue: its overload is warned of, however briefly it lasts, and a stable one's is not."""

import pytest

from tests.support import assert_matches, few, summary_of, warned

pytestmark = pytest.mark.usefixtures("coarse")

# Each queue below can serve one of these tasks a second.
BASE = {
    "station": {"cpu": 1e11},
    "programs": [{"name": "p", "workload": 1e9, "input": 1e6}],
    "devices": {"count": 10, "cpu": 1e9, "queue": False},
    "radio": {"rate": 1e9},
    "game": {"policy": "always", "pricing": "none"},
    "arrivals": {"process": "poisson", "rate": 0.02, "duration": 1000},
    "run": {"replications": 5},
}
TO_CLOUD = {"game.policy": "cloud", "cloud.cpu": 1e11, "protocol.admission": 5}
QUEUES = {
    "the CPU at bs": {"station.cpu": 1e9},
    "the uplink at bs": {"radio.rate": 1e6, "radio.channels": 1},
    "the downlink at bs": {"programs.p.output": 1e6, "downlink": {"rate": 1e6, "sharing": "time"}},
    "the links bs - cloud": TO_CLOUD | {"cloud.rate": 1e6},
    "the cloud": TO_CLOUD | {"cloud.cpu": 1e9, "cloud.cores": 1},
    "the devices' CPUs": {"devices.queue": True, "devices.cpu": 1e8, "game.policy": "never"},
    "the devices' transmitters": {"devices.queue": True, "radio.rate": 1e5},
}


def overloads(summary):
    return [line for line in summary["warnings"] if "Overload" in line]


def surge(load, every):
    """A load of 0.2, but of this from 600 s to 800 s, with an event every so many seconds."""
    times = range(every, 1000, every)
    return [{"at": at, "set": {"arrivals.rate": load / 10 if 600 <= at < 800 else 0.02}} for at in times]


@pytest.mark.parametrize("where", QUEUES)
def test_an_overload_over_many_short_phases_is_found_and_timed(where):
    (warning,) = overloads(summary_of(BASE, QUEUES[where] | {"events": surge(2, 4)}))
    assert warning.startswith(f"Overload of {where} ")
    start, end, load = (
        float(warning.split(word)[1].split()[0].strip(",")) for word in ("from", " to ", "reached")
    )
    # One device gets 200 tasks in the surge, over all replications.
    assert (start, end) == pytest.approx((600, 800), abs=50) and load == pytest.approx(2, rel=4 / 200**0.5)


@pytest.mark.parametrize("where", QUEUES)
@pytest.mark.parametrize("load", [2, 0.7])
def test_a_phase_is_warned_of_and_unsettled_if_it_overloads_any_queue(where, load):
    summary = summary_of(BASE, QUEUES[where] | {"events": surge(load, 200)})
    assert len(overloads(summary)) == (load > 1)
    assert summary["phases"][1]["settled"] or "devices" in where
    assert not summary["phases"][3]["settled"] or load < 1


def steps(*loads):
    return [{"at": at, "set": {"arrivals.rate": load / 10}} for at, load in loads]


@pytest.mark.parametrize("where", QUEUES)
def test_a_phase_is_not_settled_while_any_queue_drains(where):
    """The 150 s of backlog go at 0.2 a second, which takes 750 s of the last phase's 800."""
    summary = summary_of(BASE, QUEUES[where] | {"events": steps((100, 2.5), (200, 0.8))})
    assert not summary["phases"][2]["settled"]


def test_a_phase_waits_for_the_replications_with_the_longest_backlog():
    """The backlog is 120 ± 27 s, and goes at 0.8 a second. After it the downlink takes 1/(1 - 0.2) s."""
    keys = {"events": steps((100, 1.2), (700, 0.2)), "arrivals.duration": 1950, "run.replications": 20}
    summary = summary_of(BASE, QUEUES["the downlink at bs"] | keys)
    last = summary["phases"][2]
    assert last["settled"] and last["measured_from"] > 700 + (120 + 2 * 27) / 0.8
    assert_matches(last["programs"][0]["delay"], 1.25 + 0.011, summary)


@pytest.mark.parametrize("where", ["the downlink at bs", "the devices' CPUs"])
def test_each_of_two_overloads_is_named(where):
    events = steps((100, 4), (150, 0.2), (700, 1.8), (900, 0.2))
    summary = summary_of(BASE, QUEUES[where] | {"events": events, "run.replications": 10})
    assert warned(summary, f"{where} ") and warned(summary, "from 100 s to 150 s, from 700 s to 900 s")
    assert not summary["phases"][3]["settled"]


def test_an_overload_that_theory_foresees_hides_no_other():
    events = [{"at": at, "set": {"station.cpu": cpu}} for at, cpu in ((200, 1e8), (250, 1e11))]
    summary = summary_of(BASE, QUEUES["the downlink at bs"] | {"events": events + steps((800, 2))})
    foreseen, measured = overloads(summary)
    assert "from 200 s to 250 s" in foreseen and "the downlink at bs from 800 s" in measured


def test_an_overload_of_the_whole_run_hides_no_passing_one():
    """The downlink's load is 6 for a fifth of the run, and a transmitter's 2.4."""
    keys = {"devices.queue": True, "radio.rate": 2.5e5, "events": steps((200, 6), (400, 0.2))}
    summary = summary_of(BASE, QUEUES["the downlink at bs"] | keys)
    assert warned(summary, "Overload of the downlink at bs from 200 s to 400 s")
    assert warned(summary, "Overload of the devices' transmitters (10 of 10) from 200 s to 400 s")


def test_a_slight_overload_in_the_network_hides_no_worse_one_after_it():
    keys = {"station.cpu": 1e11, "game.policy": "cloud", "cloud": {"cpu": 1e9, "cores": 1}}
    (warning,) = overloads(summary_of(BASE, keys | {"events": steps((300, 1.1), (320, 4), (400, 0.2))}))
    assert "the cloud from 300 s to 400 s" in warning and "(predicted: 4)" in warning


def test_a_stable_phase_between_two_overloads_is_none_though_their_backlog_outlasts_it():
    events = steps((300, 4), (400, 0.3), (700, 4), (800, 0.2))
    summary = summary_of(BASE, QUEUES["the downlink at bs"] | {"events": events, "arrivals.duration": 2000})
    (warning,) = overloads(summary)
    assert "from 300 s to 400 s, from 700 s to 800 s" in warning
    between = summary["phases"][2]
    assert not between["settled"] and "overloads" not in str(between["predictions"])


def test_a_phase_is_not_settled_while_a_backlog_that_was_passed_on_drains():
    """The CPU hands 400 tasks to a downlink with 0.2 to spare. That takes 2,000 s of the last 3,000."""
    events = [{"at": at, "set": {"station.cpu": cpu}} for at, cpu in ((500, 1e7), (1000, 1e11))]
    keys = QUEUES["the downlink at bs"] | {"events": events, "arrivals.rate": 0.08, "run.replications": 10}
    assert not summary_of(BASE, keys | {"arrivals.duration": 4000})["phases"][2]["settled"]
    summary = summary_of(BASE, keys | {"arrivals.duration": 12000})
    assert summary["phases"][2]["settled"]
    assert_matches(summary["phases"][2]["programs"][0]["delay"], 1 / (1 - 0.8) + 0.011, summary)


@pytest.mark.parametrize(("rate", "overloaded"), [(0.32, True), (0.11, False)])
def test_a_band_shared_in_frequency_is_judged_by_its_waits(rate, overloaded):
    """Alone, an upload takes about 1 s. In a crowd it is a few times as efficient, but no more."""
    radio = {
        "bandwidth": 1e6,
        "power": "23 dBm",
        "noise": "-114 dBm",
        "distance": 250,
        "sharing": "frequency",
    }
    events = [{"at": at, "set": {"arrivals.rate": own}} for at, own in ((200, rate), (1200, 0.08))]
    keys = {"programs.p.input": 1e7, "station.cpu": 4e9, "arrivals.duration": 3000, "events": events}
    summary = summary_of(BASE | {"radio": radio}, keys)
    assert warned(summary, "from 200 s to 1200 s") == overloaded
    assert summary["phases"][2]["settled"] != overloaded
    assert summary["verdicts"]["queueing"]["outcome"] != "failed"


def test_a_result_that_is_lost_at_a_handover_is_no_work_for_its_device():
    """The device could not do a tenth of its tasks, and many results are lost."""
    keys = {"network": {"grid": 7, "spacing": 100}, "mobility": {"speed": 50, "handover": "drop"}}
    keys |= {"devices": {"count": 1, "cpu": 1e7, "queue": True}, "radio.rate": 1e6, "events": steps((500, 2))}
    summary = summary_of(BASE, keys | {"arrivals.rate": 0.1})
    assert summary["tasks"]["dropped"] > summary["tasks"]["generated"] / 5 and not overloads(summary)


def test_a_downlinks_load_is_measured():
    summary = summary_of(BASE, QUEUES["the downlink at bs"] | {"arrivals.rate": 0.11})
    (warning,) = overloads(summary)
    assert warning.startswith("Overload of the downlink at bs from 0 s to 1000 s: the load reached ")
    assert float(warning.split("reached ")[1].split()[0].strip(",")) == pytest.approx(1.1, rel=4 / 4950**0.5)


@pytest.mark.slow
@pytest.mark.parametrize("where", few(["the cloud", "the links bs - cloud"], 1))
def test_a_short_run_of_a_stable_queue_is_not_overloaded_by_chance(where):
    """In one run of 14, the 180 tasks that are expected come to 200 or more."""
    keys = QUEUES[where] | {"arrivals.rate": 0.09, "arrivals.duration": 200, "run.replications": 1}
    assert not any(overloads(summary_of(BASE, keys | {"seed": seed})) for seed in range(40))


@pytest.mark.parametrize(("kept", "overloaded"), [(0.05, False), (0.9, True)])
def test_only_the_load_that_is_never_dropped_can_overload_a_station(kept, overloaded):
    work = {"workload": 1e11, "input": 1}
    programs = [
        {"name": "video", "popularity": 1 - kept, "deadline": 3, "drop": True} | work,
        {"name": "batch", "popularity": kept} | work,
    ]
    assert bool(overloads(summary_of(BASE | {"programs": programs}, {"arrivals.rate": 0.12}))) == overloaded


@pytest.mark.parametrize(
    ("workload", "overloaded"),
    [(1e10, False), (1.01e10, True), ({"dist": "exponential", "mean": 1e10}, True)],
)
def test_equal_periodic_tasks_may_fill_the_cpu_exactly(workload, overloaded):
    arrivals = {"process": "periodic", "period": 1, "phase": "aligned", "duration": 100}
    summary = summary_of(BASE | {"arrivals": arrivals}, {"programs.p.workload": workload})
    assert bool(overloads(summary)) == overloaded


def test_a_few_devices_that_cannot_keep_up_are_an_overload():
    """One in 21 is slower than the 1 GHz of work that it is given."""
    keys = {"devices.cpu": {"dist": "uniform", "low": 9e8, "high": 3e9}, "arrivals.rate": 1}
    assert warned(summary_of(BASE, QUEUES["the devices' CPUs"] | keys), "Overload of")
