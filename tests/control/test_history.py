"""No decision rests on a trace's future, and a cache can start empty."""

import pytest

from tests.support import run, warned, write

BASE = {
    "station": {"cpu": 1e10, "storage": 1},
    "devices": {"count": 4, "cpu": 1e8, "theta": 5e-9, "queue": False},
    "game": {"pricing": "none", "policy": "always"},
}


def traced(folder, rows, history, name="trace.csv"):
    file = write(folder, name, "time,program,workload", *(",".join(map(str, row)) for row in rows))
    return BASE | {"arrivals": {"process": "trace", "file": file, "history": history}}


def at_edge(result):
    return result.tasks.query("status == 'edge'").program.tolist()


@pytest.mark.parametrize("storage", [1, 2])
def test_without_prices_the_cache_comes_from_the_history(tmp_path, storage):
    rows = [(time, "early" if time < 10 else "late", 1e8) for time in range(40)]
    result = run(traced(tmp_path, rows, 9.5), {"station.storage": storage})
    assert at_edge(result) == ["early"] * 10
    assert "first come after arrivals.history: late" in " ".join(result.summary["notes"])
    assert not warned(result.summary, "station.storage")


@pytest.mark.parametrize(("empty", "hits"), [(False, "ppqr"), (True, "pqr")])
@pytest.mark.parametrize("preinstalled", [False, True])
def test_a_cache_starts_from_the_history_or_empty(tmp_path, empty, hits, preinstalled):
    controller = {"kind": "lru", "on_miss": True, "start_empty": empty}
    overrides = {"station": {"storage": 3, "preinstalled": preinstalled}, "controller": controller}
    scenario = traced(tmp_path, [(time, name, 1e8) for time, name in enumerate("pqrpqr")], 0.5)
    assert at_edge(run(scenario, overrides)) == list(hits)


@pytest.mark.parametrize("overrides", [{}, {"network": {"grid": 2, "spacing": 1, "reach": 1}}])
def test_an_empty_station_buys_at_its_first_review(overrides):
    scenario = BASE | {
        "programs": [{"name": "job", "workload": 1e8, "cost": 1}],
        "game": {},
        "arrivals": {"process": "poisson", "rate": 1, "duration": 30},
        "controller": {"period": 10, "start_empty": True},
        "run": {"replications": 1},
    }
    result = run(scenario, overrides)
    assert 10 < result.tasks.query("status == 'edge'").arrival.min() < 12
    assert result.summary["acquisitions"] == (2 if overrides else 1)


@pytest.mark.usefixtures("coarse")
@pytest.mark.parametrize(
    "overrides",
    [
        {},
        {"game.pricing": "differentiated", "game.solver": "popular"},
        {"game.pricing": "uniform", "controller": {"period": 5}},
        {"game.pricing": "differentiated", "controller": {"kind": "lfu", "period": 5}},
        {"game.pricing": "differentiated", "controller": {"kind": "lru", "on_miss": True}},
        {"controller": {"kind": "lfu", "on_miss": True, "period": 5}},
        {"game.pricing": "differentiated", "controller": {"period": 5}, "cloud": {"cpu": 3e8}},
    ],
)
def test_two_futures_give_the_same_past(tmp_path, overrides):
    """`a` and `b` are level in the history, `c` comes after it, and the traces part at 30 s."""
    past = [(n / 4, "ab"[n % 2] if n < 40 else "c", 1e8 + n // 2 % 3 * 1e7) for n in range(120)]
    theta = {"dist": "uniform", "low": 0, "high": 1e-8}
    columns = ["status", "payment", "theta"]
    pasts = []
    for favourite, cycles in (("a", 2e7), ("b", 9e8)):
        future = [(n / 4, (favourite, "c")[n % 2], cycles) for n in range(120, 240)]
        scenario = traced(tmp_path, past + future, 10, f"{favourite}.csv")
        tasks = run(scenario, {"game.policy": "threshold", "devices.theta": theta} | overrides).tasks
        pasts.append(tasks.query("arrival < 30")[columns])
    assert (pasts[0].status == "edge").any() and pasts[0].equals(pasts[1])


def test_a_controller_learns_the_sizes_of_a_new_program(tmp_path):
    class Watcher:
        period = 10

        def review(self, station):
            self.sizes = [*getattr(self, "sizes", []), station.programs["new"].workload]

    rows = [(n / 4, "old", 1e8) if n < 60 else (n / 4, "new", 3e8) for n in range(160)]
    sizes = run(traced(tmp_path, rows, 5), controller=Watcher()).controllers[0].sizes
    assert sizes == [1e8, 3e8, 3e8]
