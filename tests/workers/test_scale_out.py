"""However a sweep is run or interrupted, its results.csv has the same bytes."""

import json
import os
import signal
import socket
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager
from functools import partial
from itertools import islice

import cloudpickle
import pytest
from threadpoolctl import threadpool_limits

import mecnet
from mecnet.cli.plugins import load_object
from mecnet.workers.pools import _DIED, Pool, _errand, open_pool
from tests.experiments.test_protocols import LINK
from tests.support import LONG, POISSON, launch, write
from tests.workers.test_jobs import FEW, files

POINTS = 16
SCENARIO = """
station.cpu = "100 MHz"
programs = "catalogue.csv"
devices = { count = 100, cpu = "10 MHz", theta = { dist = "uniform", low = -1e-7, high = 1e-7 } }
arrivals.rounds = 6000
sweep."station.cpu" = { from = "100 MHz", to = "1 GHz", points = 16 }
"""


def wait_until(condition):
    deadline = time.monotonic() + 90
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def stored(out):
    return len(list(out.glob("points/[!.]*.json")))


@contextmanager
def running(process):
    with process:
        try:
            yield process
        finally:
            process.kill()


@pytest.fixture(autouse=True)
def undrawn(monkeypatch):
    monkeypatch.setattr("mecnet.report.pages.draw_sweep", lambda *_, pdf: None)


@pytest.fixture
def scenario(tmp_path_factory):
    folder = tmp_path_factory.mktemp("scenario")
    write(folder, "catalogue.csv", "name,workload", "only,3e8")
    return write(folder, "sweep.toml", SCENARIO)


@pytest.fixture
def start(scenario):
    return lambda out, *flags, **options: running(
        launch("sweep", scenario, "--out", out, *flags, stdout=subprocess.PIPE, **options)
    )


def table(out):
    content = (out / "results.csv").read_bytes()
    assert content.count(b"\n") == POINTS + 1
    return content


@pytest.mark.slow
def test_two_jobs_killed_and_resumed_give_the_table_of_one(scenario, start, command, tmp_path):
    mecnet.sweep(scenario, out=tmp_path / "one", jobs=1)
    with start(out := tmp_path / "two", "--jobs=2") as sweep:
        wait_until(lambda: stored(out) >= 2)
        sweep.kill()
        sweep.communicate(timeout=60)  # Its workers hold this pipe, so they have gone too.
    assert (before := stored(out)) < POINTS and not (out / "sweep.json").exists()
    done = command("sweep", scenario, "--out", out, "--jobs", 2 if LONG else 1)
    assert done.status == 0 and f"{POINTS - before} run, {before} reused" in done.out
    assert table(out) == table(tmp_path / "one")


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="It has no process groups")
def test_ctrl_c_stops_a_parallel_sweep_where_there_is_no_pgrep(start, tmp_path):
    options = {"env": os.environ | {"PATH": ""}, "start_new_session": True, "stderr": subprocess.PIPE}
    options["preexec_fn"] = lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)
    with start(tmp_path, "--jobs=2", **options) as sweep:
        wait_until(lambda: stored(tmp_path))
        os.killpg(sweep.pid, signal.SIGINT)
        errors = sweep.communicate(timeout=60)[1]
    assert sweep.returncode == 130 and "resumes" in errors and "Traceback" not in errors


def test_a_result_does_not_depend_on_the_threads_of_linear_algebra():
    found = []
    for threads in (1, 2):
        with threadpool_limits(threads):
            keys = {"arrivals.rounds": 2, "game.policy": "always"}
            found.append(mecnet.run(mecnet.load("paper", keys)).summary["programs"])
    assert found[0] == found[1]


@pytest.fixture(scope="module")
def adaptive():
    import dask
    from distributed import LocalCluster

    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        LocalCluster(n_workers=0, silence_logs=60, **options) as cluster,
    ):
        cluster.adapt(minimum=0, maximum=1, interval="100ms", wait_count=600)
        yield cluster


@pytest.mark.slow
def test_an_adaptive_cluster_that_starts_empty_runs_a_module_that_only_the_client_has(adaptive, tmp_path):
    assert not adaptive.workers
    source = "class Odd:", "    def decide(self, task): return task.device % 2 == 1"
    policy = load_object("policy", write(tmp_path, "only_here.py", *source) + ":Odd")
    (tmp_path / "only_here.py").unlink()
    arguments = {"over": {"arrivals.rounds": [2, 3]}, "policy": policy}
    there = mecnet.sweep("paper", scheduler=adaptive.scheduler_address, **arguments)
    assert not there.failures and there.table.equals(mecnet.sweep("paper", jobs=1, **arguments).table)


def test_a_cluster_sweeps_the_argument_of_a_protocol_that_only_the_client_has(adaptive, tmp_path):
    source = (
        "class Late:",
        "    def __init__(self, wait=0): self.wait = wait",
        "    def task(self, task):",
        "        task.record('waited', self.wait)",
        "        yield task.env.timeout(self.wait)",
        "        yield task.run('local')",
    )
    protocol = load_object("protocol", write(tmp_path, "late_here.py", *source) + ":Late")
    (tmp_path / "late_here.py").unlink()
    arguments = {"over": {"protocol.args.wait": [1, 2]}, "protocol": protocol}
    there = mecnet.sweep(LINK, scheduler=adaptive.scheduler_address, **arguments)
    assert there.table.delay.tolist() == [3, 4]
    assert there.table.equals(mecnet.sweep(LINK, jobs=1, **arguments).table)


@pytest.mark.slow
def test_work_that_kills_its_dask_worker_fails_alone(adaptive):
    def make(key):
        return partial(os._exit, 1) if key == 0 else partial(abs, -key)

    with open_pool(None, adaptive.scheduler_address, lambda *_: None) as pool:
        outcomes = dict(pool.map(range(5), make))
    assert outcomes == {0: "its worker died, perhaps out of memory", 1: 1, 2: 2, 3: 3, 4: 4}


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cluster")
    local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    with ExitStack() as stack:

        def dask(*arguments):
            command = [sys.executable, "-m", "dask", *arguments, *local, "--scheduler-file", "scheduler.json"]
            return stack.enter_context(
                running(subprocess.Popen(command, cwd=folder, stderr=subprocess.DEVNULL))
            )

        scheduler = dask("scheduler", "--port", "0")
        workers = [dask("worker", "--nthreads", "1", "--no-nanny") for _ in range(2)]
        wait_until(
            lambda: (
                (folder / "scheduler.json").exists() and (folder / "scheduler.json").read_text().endswith("}")
            )
        )
        address = json.loads((folder / "scheduler.json").read_text())["address"]
        from distributed import Client

        with Client(address, set_as_default=False) as client:
            client.wait_for_workers(2, timeout=120)
        yield address, workers, scheduler


def test_a_worker_without_mecnet_can_read_its_errand_and_says_what_it_lacks():
    script = "import pickle, sys; sys.modules['mecnet'] = None; print(pickle.load(sys.stdin.buffer)())"
    errand = cloudpickle.dumps(_errand(partial(mecnet.solve, "paper")))
    done = subprocess.run([sys.executable, "-c", script], input=errand, capture_output=True, check=True)
    assert b"cannot import mecnet" in done.stdout and b"install mecnet" in done.stdout


@pytest.mark.slow
def test_work_that_kills_its_local_worker_fails_alone():
    with open_pool(2, None, lambda *_: None) as pool:
        outcomes = dict(
            pool.map(range(5), lambda key: partial(os._exit, 1) if key == 1 else partial(abs, -key))
        )
    assert outcomes == {0: 0, 1: "its worker died, perhaps out of memory", 2: 2, 3: 3, 4: 4}


def test_work_is_not_blamed_for_one_worker_that_died_while_it_ran_alone(tmp_path):
    def dies_at_first():
        """Kills its first worker, as a cause outside the work would."""
        if (tmp_path / "tried").exists():
            return "done"
        (tmp_path / "tried").touch()
        os._exit(1)

    with open_pool(2, None, lambda *_: None) as pool:
        outcomes = dict(pool.map([0], lambda _: dies_at_first))
    assert outcomes == {0: "done"}


def test_a_suspect_is_cleared_though_its_next_worker_dies_too():
    fates = {"guilty": [_DIED] * 3, "unlucky": [_DIED, _DIED, "done"], "bystander": [_DIED, "done"]}
    pool = Pool(lambda keys, make: ((key, fates[key].pop(0)) for key in keys))
    assert dict(pool.map(list(fates), None)) == {"guilty": _DIED, "unlucky": "done", "bystander": "done"}
    assert not any(fates.values())


@pytest.mark.slow
def test_a_dask_cluster_gives_a_run_the_bytes_of_one_core(cluster):
    run = partial(mecnet.run, mecnet.load("paper", POISSON | FEW), engine="simpy")
    assert files(run(scheduler=cluster[0])) == files(run())


@pytest.mark.slow
def test_a_dask_cluster_gives_the_table_of_one_core_though_it_loses_a_worker(
    scenario, cluster, command, tmp_path
):
    address, workers, _ = cluster

    def progress(stage, done, total):
        if done == 2:
            workers[0].kill()

    short = "arrivals.rounds=30"
    assert command("sweep", scenario, "--set", short, "--out=whole", "--scheduler", address).status == 0
    mecnet.sweep(scenario, overrides=[short], out="lost", scheduler=address, progress=progress)
    mecnet.sweep(scenario, overrides=[short], out="one", jobs=1)
    assert workers[0].wait(60) and table(tmp_path / "whole") == table(tmp_path / "lost") == table(
        tmp_path / "one"
    )


@pytest.mark.slow
def test_a_cluster_that_dwindles_to_nothing_is_reported(cluster, tmp_path):
    address, workers, scheduler = cluster
    for worker in workers:
        worker.kill()
    arguments = ("sweep", "paper", "--set=sweep.seed=[1]", "--out", tmp_path, "--scheduler", address)
    with running(launch(*arguments, stderr=subprocess.PIPE)) as sweep:
        assert any("Waiting for a Dask worker" in line for line in islice(sweep.stderr, 15))
        scheduler.kill()
        errors = sweep.communicate(timeout=90)[1]
    assert sweep.returncode == 1 and "the same command resumes" in errors and "Traceback" not in errors


def test_an_unreachable_scheduler_gives_a_message_and_writes_nothing(command, tmp_path, monkeypatch):
    monkeypatch.setattr("mecnet.workers.pools.CONNECT_TIMEOUT", 0.5)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        done = command(
            "sweep", "shift", "--out=out", "--scheduler", f"tcp://127.0.0.1:{deaf.getsockname()[1]}"
        )
    assert done.status == 2 and "cannot reach it" in done.err
    assert not any(tmp_path.iterdir())


def test_a_missing_extra_gives_a_message(command, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    done = command("sweep", "shift", "--out=out", "--scheduler", "never-contacted")
    assert done.status == 2 and "extra 'cluster'" in done.err
