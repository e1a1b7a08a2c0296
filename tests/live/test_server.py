import errno
import json
import re
import signal
import socket
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, nullcontext
from http.client import HTTPConnection

import pyarrow as pa
import pytest

import mecnet
from mecnet.engines.simpy.task import FEW
from mecnet.live.server import exposure, serve
from mecnet.results import folders
from mecnet.results.tables import TASK_SCHEMA
from tests.support import ROOT, assert_consistent, few, launch, write

SCENARIO = """
station.cpu = "1 GHz"
programs = [{ name = "job", workload = "1 Mcycles", price = 1e-9 }, { name = "absent", workload = 1 }]
devices = { count = 1, cpu = "100 MHz", theta = 1e-8 }
game = { pricing = "fixed", policy = "always" }
"""
INSTANT = {"program": "job", "workload": 0}


class Server:
    def __init__(self, process, out):
        self.process, self.out = process, out
        host, _, port = process.stdout.readline().strip().removeprefix("http://").partition(":")
        assert host == "127.0.0.1"
        self.address = (host, int(port))

    def send(self, body=None, path="/tasks"):
        connection = HTTPConnection(*self.address, timeout=60)
        data = body if body is None or isinstance(body, bytes) else json.dumps(body)
        connection.request("GET" if body is None else "POST", path, data)
        return connection

    def ask(self, body=None, path="/tasks"):
        return answer(self.send(body, path))

    def stop(self, how=signal.SIGTERM):
        self.process.send_signal(how)
        assert self.process.wait(120) == 0
        return mecnet.open_result(self.out)


def answer(connection):
    response = connection.getresponse()
    found = response.status, json.loads(response.read())
    connection.close()
    return found


@contextmanager
def serving(folder, *flags, scenario=None, drawn=False, **pipes):
    arguments = (
        "serve",
        scenario or write(folder, "s.toml", SCENARIO),
        "--port=0",
        "--out",
        folder / "out",
        *flags,
    )
    with launch(*arguments, drawn=drawn, stdout=subprocess.PIPE, **pipes) as process:
        try:
            yield Server(process, folder / "out")
        finally:
            process.kill()


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    with serving(tmp_path_factory.mktemp("server"), "--max-in-flight=3") as shared:
        yield shared


def test_concurrent_clients_share_the_cpu(server):
    sent = [server.send({"program": "job", "workload": seconds * 1e9}) for seconds in (0.5, 1, 1.5)]
    with ThreadPoolExecutor(3) as pool:
        rows = [row for _, row in pool.map(answer, sent)]
    # Requests cannot arrive at one instant; the delays can differ from 1.5, 2.5 and 3 s only by that spread.
    spread = max(row["arrival"] for row in rows) - min(row["arrival"] for row in rows)
    assert spread < 0.25
    assert [row["edge_delay"] for row in rows] == pytest.approx([1.5, 2.5, 3], abs=2 * spread + 1e-9)
    assert list(rows[0]) == list(TASK_SCHEMA.names) and rows[1]["payment"] == pytest.approx(1)
    assert server.ask(path="/prices")[1]["time"] >= rows[2]["finish"]


def test_prices_are_the_plan(server):
    programs = server.ask(path="/prices")[1]["stations"][0]["programs"]
    assert [(p["name"], p["price"], p["offered"]) for p in programs] == [
        ("job", 1e-9, True),
        ("absent", None, False),
    ]


@pytest.mark.parametrize(
    ("body", "status"),
    [
        ({"program": "jobs"}, 404),
        ({"program": "absent"}, 409),
        (b"{", 400),
        (b"\xff\xfe\x00", 400),
        (b"[" * 9000, 400),
        ([], 422),
        ({"program": "job", "work": 1}, 422),
        ({"program": "job", "workload": -1}, 422),
        ({"program": "job", "workload": float("nan")}, 422),
        ({"program": "job", "workload": 1e20}, 422),
        ({"program": "job", "upload_time": 1e6}, 422),
        ({"program": "job" * 10_000}, 413),
    ],
    ids=lambda value: str(value)[:30],
)
def test_bad_requests_get_their_status_and_a_reason(server, body, status):
    found, reply = server.ask(body)
    assert found == status and reply["error"]
    assert server.ask({"program": "job", "workload": 0})[1]["delay"] == 0


@pytest.mark.slow
def test_tasks_in_flight_are_bounded(server):
    sent = [server.send({"program": "job", "upload_time": 1.5}) for _ in range(4)]
    assert sorted(answer(connection)[0] for connection in sent) == [200, 200, 200, 429]


@pytest.mark.slow
@pytest.mark.parametrize("how", few([signal.SIGINT, signal.SIGTERM], 0))
def test_stopping_saves_the_records_and_a_lost_client_harms_no_other(tmp_path, how):
    with serving(tmp_path, drawn=how == signal.SIGINT) as server:
        gone = server.send({"program": "job", "upload_time": 0.2})
        server.ask(path="/prices")
        gone.close()
        with socket.create_connection(server.address) as half:
            half.sendall(b"POST /tasks HTTP/1.1\r\nHost: x\r\nContent-Length: 99\r\n\r\n{")
        endless = server.send({"program": "job", "upload_time": 3000})
        status, row = server.ask({"program": "job", "upload_time": 0.5})
        result = server.stop(how)
        assert (status, answer(endless)[0]) == (200, 503)
    assert sorted(result.tasks.status) == ["edge", "edge", "fallback"]
    stored = result.tasks.iloc[row["task"]]
    assert stored.dropna().to_dict() == {key: value for key, value in row.items() if value is not None}
    assert list(stored.index) == list(row)
    assert_consistent(result)


@pytest.mark.slow
def test_clients_share_the_cpu_with_the_background_stream(tmp_path):
    trace = write(tmp_path, "t.csv", "time,program,workload", "0,job,1e12")
    with serving(tmp_path, "--set=arrivals.process=trace", f"--set=arrivals.file={trace}") as server:
        time.sleep(0.05)
        assert server.ask({"program": "job", "workload": "100 Mcycles"})[1]["edge_delay"] == pytest.approx(
            0.2
        )
        assert server.stop().tasks.device.tolist() == [0, -1]


@pytest.mark.slow
def test_the_guides_requests_work(tmp_path):
    guide = (ROOT / "docs" / "timed.md").read_text(encoding="utf-8")
    requests = re.findall(r"^curl http://127.0.0.1:8000(\S+)(?: -d '(.*)')?$", guide, re.MULTILINE)
    with serving(tmp_path, scenario="paper") as server:
        (task,) = (server.ask(body.encode() or None, path) for path, body in requests)
    assert (task[0], task[1]["delay"]) == (200, pytest.approx(0.2))


@pytest.mark.slow
def test_a_server_that_nobody_used_saves_an_empty_result(tmp_path):
    with serving(tmp_path, drawn=True) as server:
        assert len(server.stop().tasks) == 0


def test_listening_beyond_loopback_is_warned_of():
    assert exposure(["127.0.0.1", "::1"]) == []
    assert "no authentication" in exposure(["0.0.0.0"])[0]


def test_a_port_in_use_or_a_missing_extra_gives_a_message(command, server, monkeypatch, tmp_path):
    done = command("serve", "mm1", "--port", server.address[1])
    assert done.status == 2 and "cannot listen" in done.err and not any(tmp_path.iterdir())
    monkeypatch.setitem(sys.modules, "aiohttp", None)
    assert "extra 'live'" in command("serve").err


def limit_files(server, size):
    """A limit on the size of the server's files stands for a full disk. None lifts it."""
    resource = pytest.importorskip("resource")
    if not hasattr(resource, "prlimit"):
        pytest.skip("another process's limits cannot be set here")
    hard = resource.prlimit(server.process.pid, resource.RLIMIT_FSIZE)[1]
    resource.prlimit(server.process.pid, resource.RLIMIT_FSIZE, (hard if size is None else size, hard))


def fill_the_disk(server):
    """Sends tasks until some are on disk, and then until one is refused. Returns how many were taken."""
    statuses = [server.ask(INSTANT)[0] for _ in range(FEW + 1)]
    (archive,) = server.out.glob("unsaved-*")
    limit_files(server, archive.stat().st_size + 1000)
    while statuses[-1] == 200 and len(statuses) < 3 * FEW:
        status, reply = server.ask(INSTANT)
        statuses.append(status)
    assert statuses[-1] == 507 and "none is lost" in reply["error"]
    return statuses.count(200)


@pytest.mark.slow
def test_a_full_disk_is_reported_and_outlived_and_saving_waits_for_room(tmp_path):
    with serving(tmp_path, stderr=subprocess.PIPE) as server:
        taken = fill_the_disk(server)
        assert server.ask(path="/prices")[0] == 200
        limit_files(server, None)
        while server.ask(INSTANT)[0] == 507:
            time.sleep(0.05)
        limit_files(server, 1000)
        server.process.send_signal(signal.SIGTERM)
        assert any("Cannot save yet" in line for line in server.process.stderr)
        limit_files(server, None)
        assert server.process.wait(120) == 0 and "Traceback" not in server.process.stderr.read()
    result = mecnet.open_result(server.out)
    assert result.tasks.task.tolist() == list(range(taken + 1)) and not any(server.out.glob("unsaved-*"))
    assert_consistent(result)


@pytest.mark.slow
def test_giving_up_on_a_full_disk_leaves_what_was_written_and_bad_http_leaves_no_traceback(tmp_path):
    with serving(tmp_path, stderr=subprocess.PIPE) as server:
        with socket.create_connection(server.address) as client:
            client.sendall(b"this is not HTTP\r\n\r\n")
            assert b" 400 " in client.recv(100)
        fill_the_disk(server)
        limit_files(server, 1000)
        server.process.send_signal(signal.SIGTERM)
        assert any("Cannot save yet" in line for line in server.process.stderr)
        server.process.send_signal(signal.SIGINT)
        assert server.process.wait(120) != 0
        (archive,) = server.out.iterdir()
        assert f"{FEW} tasks are in {archive}" in server.process.stderr.read()
    tasks = pa.ipc.open_stream(str(archive)).read_pandas()
    assert tasks.task.tolist() == list(range(FEW)) and set(tasks.status) == {"edge"}


def test_saving_waits_for_room_even_if_only_the_list_of_files_finds_none(tmp_path, monkeypatch, capsys):
    failures, write_whole, handlers = [OSError(errno.ENOSPC, "")], folders.write_atomically, {}

    def write_or_fail(path, data):
        if failures:
            raise failures.pop()
        write_whole(path, data)

    def stop(*_):
        handlers[signal.SIGINT]()

    monkeypatch.setattr(folders, "write_atomically", write_or_fail)
    monkeypatch.setattr(signal, "signal", handlers.__setitem__)
    monkeypatch.setattr("gc.freeze", lambda: None)
    monkeypatch.setattr("mecnet.report.pages.draw_run", lambda *_: None)
    scenario = mecnet.load(write(tmp_path, "s.toml", SCENARIO))
    serve(scenario, "127.0.0.1", 0, 1, tmp_path / "out", False, stop, nullcontext)
    assert "Cannot save yet" in capsys.readouterr().err
    assert mecnet.open_result(tmp_path / "out").summary["process"] == "live"
