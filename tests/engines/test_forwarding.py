"""Tasks that run at another station, and results that follow their device, by hand and in both engines."""

import json

import pytest

from tests.support import assert_consistent, run, warned, write

pytestmark = pytest.mark.usefixtures("coarse")


def line(folder, *arrivals):
    """a -(2 Mbit/s, 0.1 s)- b -(1 Mbit/s, 0.2 s)- c. The devices are at a, and only c is fast.

    A task uploads for 0.5 s, sends 2 Mbit, runs for 2 s at c, and gets 0.5 Mbit back.
    """
    nodes = [{"id": name, "cpu": cpu} for name, cpu in (("a", 1e6), ("b", 1e6), ("c", 2e9))]
    links = [
        {"source": "a", "target": "b", "rate": "2 Mbit/s", "delay": "100 ms"},
        {"source": "b", "target": "c", "rate": "1 Mbit/s", "delay": "200 ms"},
    ]
    graph = write(folder, "g.json", json.dumps({"nodes": nodes, "links": links}))
    rows = (f"{time},a,d{n},job,0.5" for n, time in enumerate(arrivals))
    trace = write(folder, "t.csv", "time,station,device,program,upload_time", *rows)
    return {
        "station": {"cpu": 1e9},
        "programs": [{"name": "job", "workload": 4e9, "input": 2e6, "output": 5e5, "price": 1e-9}],
        "devices": {"count": 4, "cpu": 1e8},
        "network": {"graph": graph, "provider": "a", "reach": 2},
        "game": {"pricing": "fixed", "policy": "always", "belief": "expected-m"},
        "arrivals": {"process": "trace", "file": trace},
    }


def checked(scenario, overrides, engine):
    result = run(scenario, overrides, engine)
    assert_consistent(result)
    return result


def profits(result):
    return [station["profit"]["mean"] for station in result.summary["stations"]]


def test_a_task_crosses_two_links_each_way_and_pays_where_it_ran(tmp_path, engine):
    result = checked(line(tmp_path, 0), {"downlink.rate": "4 Mbit/s"}, engine)
    (task,) = result.tasks.itertuples()
    assert (task.station, task.server, task.status) == ("a", "c", "edge")
    stages = task.edge_start, task.edge_delay, task.transfer_time, task.download_time, task.finish
    assert stages == pytest.approx((0.5 + 2 + 0.3, 2, 2.3 + 0.8, 0.125, 5.725))
    assert profits(result) == pytest.approx([0, 0, 4])
    bits = {link["name"]: link["bits"] for link in result.summary["network"]["links"]}
    assert bits == pytest.approx({"a - b": 2.5e6, "b - c": 2.5e6})


def test_a_task_and_a_programs_download_halve_each_others_rate(tmp_path, engine):
    """c fetches 8 Mbit from the start. It has 1 by 1 s, 3 by 5 s, 5.3 by 7.3 s and 5.8 by 8.3 s."""
    scenario = line(tmp_path, 0.5)
    scenario["programs"][0]["size"] = "0 bit"
    scenario["programs"].append({"name": "large", "workload": 1, "size": "8 Mbit", "price": 0})
    rows = ("time,station,device,program,upload_time", "0,b,e,large,0", "0.5,a,d,job,0.5")
    write(tmp_path, "t.csv", *rows)
    result = checked(scenario, {"station.preinstalled": False}, engine)
    task = result.tasks.iloc[1]
    assert (task.edge_start, task.finish) == pytest.approx((1 + 4 + 0.3, 7.3 + 1 + 0.3))
    assert [own["installation_time"] for own in result.summary["stations"]] == pytest.approx([0, 8.1, 10.8])


def test_the_station_that_runs_a_task_admits_it(tmp_path, engine):
    """The first task has heard no offer. The second holds c's one place until it is computed, at 6 s."""
    protocol = {"protocol": {"admission": 1, "latency": 0.1, "timeout": 1}}
    result = checked(line(tmp_path, 0, 1, 5.8, 6), protocol, engine)
    assert result.tasks.status.tolist() == ["local", "edge", "fallback", "edge"]
    assert result.tasks.delay.tolist() == pytest.approx([40, 0.2 + 5.6, 0.2 + 40, 0.2 + 5.6])


@pytest.mark.parametrize(("down", "delay"), [("c", 4 + 40), ("b", 5.6)])
def test_an_outage_strikes_at_the_station_that_runs_a_task(tmp_path, engine, down, delay):
    """A station that is down still relays."""
    events = [{"at": 4, "station": down, "set": {"station.up": False}}]
    result = checked(line(tmp_path, 0), {"events": events}, engine)
    assert result.tasks.delay.tolist() == pytest.approx([delay])
    assert profits(result) == pytest.approx([0, 0, 4 * (down == "b")])


@pytest.mark.parametrize(("rule", "followed", "lost"), [("follow", 1, 0), ("drop", 0, 1)])
def test_a_result_follows_its_device_or_is_lost(tmp_path, engine, rule, followed, lost):
    """The car changes cell at 10 s. Its tasks take 1 s to upload and 4 to run, at 0, 7 and 14 s."""
    scenario = {
        "station": {"cpu": 1e9},
        "programs": [{"name": "job", "workload": 4e9, "input": 1e6, "output": 5e5, "price": 1e-9}],
        "devices": {"cpu": 1e8},
        "radio": {"rate": 1e6},
        "downlink": {"rate": 1e6},
        "network": {"stations": write(tmp_path, "s.csv", "name,x,y", "a,0,0", "b,2000,0"), "link_rate": 1e6},
        "mobility": {
            "file": write(tmp_path, "m.csv", "device,time,x,y", "car,0,0,0", "car,20,2000,0"),
            "handover": rule,
        },
        "game": {"pricing": "fixed", "policy": "always", "belief": "expected-m"},
        "arrivals": {"process": "periodic", "period": 7, "phase": "aligned", "duration": 20, "warmup": 0},
        "run": {"replications": 1},
    }
    result = checked(scenario, {}, engine)
    assert result.summary["handovers"] == {"followed": followed, "lost": lost}
    assert result.tasks.station.tolist() == ["a", "a", "b"]
    assert result.tasks.status.tolist() == ["edge", "dropped" if lost else "edge", "edge"]
    assert result.tasks.delay.tolist() == pytest.approx([5.5, 5 + followed * (1 + 2000 / 2e8), 5.5])
    assert profits(result) == pytest.approx([4 + 4 * followed, 4])


@pytest.mark.parametrize(
    ("cloud", "what"), [({"cores": 2}, "the cloud"), ({"rate": 1e6}, "the links bs - cloud")]
)
def test_an_overloaded_cloud_or_link_is_warned_of_and_nothing_is_exact(cloud, what):
    """Either is offered a load of 2."""
    scenario = {
        "station": {"cpu": 1e10},
        "programs": [{"name": "job", "workload": 1e9, "input": 5e4}],
        "devices": {"count": 400, "cpu": 1e9},
        "radio": {"rate": 1e8},
        "cloud": {"cpu": 1e10} | cloud,
        "game": {"pricing": "none", "policy": "cloud"},
        "arrivals": {"process": "poisson", "rate": 0.1, "duration": 50},
        "run": {"replications": 1},
    }
    summary = run(scenario).summary
    assert warned(summary, f"Overload of {what}") and summary["batches"] is None
    labels = summary["predictions"] | summary["network"]["predictions"]
    assert "exact" not in {label["status"] for label in labels.values()}
    assert not warned(run(scenario, {"arrivals.rate": 0.02}).summary, "Overload")


@pytest.mark.parametrize(
    ("keys", "where"),
    [
        ({"cloud.cores": 1}, "the cloud"),
        ({"cloud.rate": 5e5}, "the links bs - cloud"),
        ({"cloud.cpu": 1e8, "game.policy": "always"}, "the CPU at bs"),
    ],
)
def test_an_overload_between_two_events_is_warned_of(keys, where):
    """Each can serve 10 tasks a second, and is sent 2, but 16 for a fifth of the run."""
    scenario = {
        "station": {"cpu": 1e10},
        "programs": [{"name": "job", "workload": 1e9, "input": 5e4}],
        "devices": {"count": 400, "cpu": 1e9},
        "radio": {"rate": 1e8},
        "cloud": {"cpu": 1e10},
        "game": {"pricing": "none", "policy": "cloud"},
        "arrivals": {"process": "poisson", "rate": 0.005, "duration": 50},
        "events": [{"at": 20, "set": {"arrivals.rate": 0.04}}, {"at": 30, "set": {"arrivals.rate": 0.005}}],
        "run": {"replications": 1},
    }
    (warning,) = [own for own in run(scenario, keys).summary["warnings"] if "Overload" in own]
    assert warning.startswith(f"Overload of {where} from 20 s to 30 s:") and "(predicted: 1.6)" in warning
