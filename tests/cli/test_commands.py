import json
import os
import re
import signal
import subprocess
import sys
import time

import pytest

import mecnet
from mecnet.cli.options import new_folder
from tests.support import launch, run, write

SHORT = ("paper", "--set", "arrivals.rounds=50")
ENDLESS = ("paper", "--set=arrivals.rounds=1e7")


def strict(text):
    return json.loads(text, parse_constant=pytest.fail)


def test_commands_of_one_second_get_folders_of_their_own(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    for _ in range(5):
        new_folder("cell").mkdir(parents=True)
    assert len(list(tmp_path.glob("results/runs/*"))) == 5


def test_run_prints_the_answer_and_writes_a_new_folder(command, tmp_path):
    done = command("run", *SHORT)
    face = " ".join(line for line in done.out.splitlines() if line.startswith("face"))
    (folder,) = (tmp_path / "results" / "runs").iterdir()
    summary = strict((folder / "summary.json").read_text())
    measured = f"{summary['programs'][0]['edge_delay']['mean']:.2f} ±"
    assert done.status == 0 and all(
        text in face for text in ("4.21e-8", "7.7%", "12.74 s", "11.02 s", measured)
    )
    assert "predicted 34.46" in done.out and done.out.splitlines()[2] == summary["headline"]["text"]
    assert {"summary.json", "scenario.toml", "tasks.parquet", "report.html", "delay.png"} <= {
        p.name for p in folder.iterdir()
    }


def test_json_is_the_summary_and_nothing_else(command, tmp_path):
    done = command("run", *SHORT, "--set", "programs.face.popularity=1", "--json", "--out", "out")
    assert strict(done.out) == strict((tmp_path / "out" / "summary.json").read_text())
    assert "Warning: The popularities" in done.err


def test_solve_prints_the_plan(command):
    plan = strict(command("solve", "paper", "--json").out)
    assert (plan["format"], plan["profit"]) == (2, pytest.approx(34.45529, rel=1e-6))
    text = plan["stations"][0]["programs"][2]
    assert (text["cached"], text["price"], text["offload_probability"]) == (False, None, 0)
    assert "4.88e-8" in command("solve", "paper").out
    assert "harbour" in command("solve", "backhaul").out


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("run", "paper", "--set", "station.cpuu=1"), "did you mean 'cpu'"),
        (("run", "paper", "--set", "station.cpu=nan"), "station.cpu"),
        (("run", "paper", "--set", "station.cpu"), "write key=value"),
        (("run", "paper", "--set", "arrivals.rounds=1e9"), "limit"),
        (("run", "paper", "--set", "game.solver=enumeration", "--set", "devices.theta=1e-7"), "density"),
        (("run", "papr"), "did you mean 'paper'"),
        (("run", "absent.toml"), "absent.toml"),
        (("run", "paper", "--engine", "fats"), "did you mean 'fast'"),
        (("run", "paper", "--realtime", "0"), "--realtime"),
        (("run", "paper", "--realtime", "1", "--engine", "fast"), "cannot serve real time"),
        (("report", "nowhere"), "no finished run"),
        (("topology", "absent.gml"), "absent.gml"),
        (("examples", "cel"), "did you mean 'cell'"),
    ],
)
def test_bad_input_exits_2_and_writes_nothing(command, tmp_path, arguments, message):
    done = command(*arguments)
    assert (done.status, done.out) == (2, "") and message in done.err
    assert not any(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("text", "message"),
    [("[station\n", "line 1"), ("a = " + "[" * 5000, "nested"), ("", "station: missing")],
    ids=range(3),
)
def test_a_broken_file_is_named(command, tmp_path, text, message):
    done = command("solve", write(tmp_path, "broken.toml", text))
    assert done.status == 2 and "broken.toml" in done.err and message in done.err


@pytest.mark.parametrize(
    ("change", "offloading"),
    [
        ("devices.count=1", False),
        ("devices.count=1 programs.face.cost=0", True),
        ("arrivals.rounds=1", True),
        ("station.storage=0", False),
        ("station.cpu=1MHz", False),
        ("game.policy=never", False),
    ],
)
def test_sound_extremes_work(command, change, offloading):
    done = command("run", *SHORT, *(f"--set={one}" for one in change.split()), "--json")
    assert done.status == 0 and (strict(done.out)["tasks"]["edge"] > 0) == offloading


def test_a_stream_without_tasks_works(command):
    done = command("run", "mm1", "--set", "arrivals.rate=1e-12")
    assert done.status == 0 and "No task" in done.out


def test_out_is_refused_unless_empty_and_force_spares_other_files(command, tmp_path):
    out = tmp_path / "out"
    command("run", *SHORT, "--out", out)
    write(out, "notes.txt", "mine")
    before = (out / "summary.json").read_text()
    assert command("run", *SHORT, "--out", out).status == 2
    assert command("run", "papr", "--out", out, "--force").status == 2
    assert (out / "summary.json").read_text() == before
    assert (
        command(
            "run", "mm1", "--set=run.record=false", "--set=arrivals.duration=100", "--out", out, "--force"
        ).status
        == 0
    )
    assert (out / "notes.txt").read_text() == "mine\n"
    assert not (out / "tasks.parquet").exists() and not (out / "round.png").exists()


def test_force_never_overwrites_a_file_that_is_not_a_result(command, tmp_path):
    write(tmp_path, "scenario.toml", "# mine")
    done = command("run", *SHORT, "--out", ".", "--force")
    assert done.status == 2 and [path.read_text() for path in tmp_path.iterdir()] == ["# mine\n"]


def wait_for(process, folder, pattern):
    while not any(folder.glob(pattern)):
        assert process.poll() is None
        time.sleep(0.05)


@pytest.mark.slow
@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupted_run_leaves_no_folder(tmp_path, how):
    def heed():  # A shell's background jobs, and so their children, ignore SIGINT.
        signal.signal(how, signal.SIG_DFL)

    with launch(
        "run", *ENDLESS, "--out", tmp_path / "out", stderr=subprocess.PIPE, preexec_fn=heed
    ) as process:
        try:
            wait_for(process, tmp_path, "out/*/tasks.parquet")
            process.send_signal(how)
            assert "Traceback" not in process.communicate(timeout=60)[1]
        finally:
            process.kill()
    assert process.returncode == 128 + how and not any(tmp_path.iterdir())


@pytest.mark.slow
def test_the_next_run_clears_what_a_killed_run_on_two_jobs_left(command, tmp_path):
    (temporary := tmp_path / "temporary").mkdir()
    environment = os.environ | {"TMPDIR": str(temporary)}
    with launch("run", *ENDLESS, "--jobs=2", env=environment, start_new_session=True) as process:
        try:
            wait_for(process, tmp_path, "results/runs/*/*/spool-*/0")
        finally:
            os.killpg(process.pid, signal.SIGKILL)
    assert command("run", *SHORT).status == 0
    (folder,) = (tmp_path / "results" / "runs").iterdir()
    assert not any(folder.glob(".*")) and not any(temporary.iterdir())


def test_a_write_that_finds_no_room_names_the_folder_and_spares_the_result(command, tmp_path):
    resource = pytest.importorskip("resource")
    assert command("run", *SHORT, "--out=whole").status == 0
    before = {path: path.read_bytes() for path in (tmp_path / "whole").iterdir()}
    commands = [
        ("report",),
        ("run", *SHORT, "--force", "--out"),
        ("compare", *SHORT, "--against=never", "--jobs=1", "--force", "--out"),
    ]
    usual = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (2000, usual[1]))
    try:
        outcomes = [command(*arguments, "whole") for arguments in commands]
        swept = command("sweep", *SHORT, "--set=sweep.seed=[1]", "--jobs=1", "--out=swept")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, usual)
    for done in outcomes:
        assert (done.status, done.err.splitlines()[-1]) == (1, "Error: whole: File too large")
    assert swept.status == 1 and re.search("Error: swept.*: File too large", swept.err)
    assert before == {path: path.read_bytes() for path in (tmp_path / "whole").iterdir()}


def test_a_sweep_says_what_it_read_even_when_it_reuses_its_points(command, tmp_path):
    write(tmp_path, "tasks.csv", "time,device,program", "0,a,job", "1,b,job", "4,a,job")
    scenario = write(
        tmp_path,
        "scenario.toml",
        'station.cpu = "1 GHz"',
        'programs = [{ name = "job", workload = "1 Gcycles" }]',
        'devices.cpu = "1 GHz"',
        "devices.theta = 1e-9",
        'game.pricing = "none"',
        'arrivals = { process = "trace", file = "tasks.csv" }',
        "sweep.seed = [1, 2]",
    )
    for reused in (0, 2):
        done = command("sweep", scenario, "--jobs=1", "--out=out")
        assert f"{reused} reused" in done.out and done.err.count("Read tasks.csv: 3 tasks over 4 s") == 1


def test_help_imports_nothing_heavy():
    code = "import sys, mecnet.cli.main; print({'numpy', 'pydantic', 'simpy'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"


def test_a_printed_example_runs_from_anywhere(command, tmp_path):
    assert "paper " in command("examples").out
    path = write(tmp_path, "mine.toml", command("examples", "backhaul").out)
    assert mecnet.solve(path).profit == mecnet.solve("backhaul").profit


@pytest.mark.rendered
def test_topology_describes_and_draws(command, tmp_path):
    gml = (
        "graph [ node [ id 0 Latitude 1 Longitude 2 ] node [ id 1 ] node [ id 2 ]"
        + " edge [ source 0 target 1 ]" * 2
        + " ]"
    )
    done = command("topology", write(tmp_path, "net.gml", gml), "--json", "--plot", "net.png")
    assert strict(done.out) == {"nodes": 3, "links": 2, "components": 2, "located": 1}
    assert (tmp_path / "net.png").read_bytes().startswith(b"\x89PNG")


def test_realtime_gives_the_same_answer_and_its_lag(command):
    short = ("mm1", "--set=arrivals.duration=100", "--set=run.replications=1")
    paced = strict(command("run", *short, "--realtime=1000", "--json").out)
    assert (
        paced["programs"]
        == run("mm1", {"arrivals.duration": 100, "run.replications": 1}, "simpy").summary["programs"]
    )
    assert paced["realtime"]["speed"] == 1000 and paced["realtime"]["max_lag"] >= 0


def test_a_comparison_leads_with_who_was_fastest_and_warns_of_no_rival_that_is_merely_bad(command):
    done = command("compare", *SHORT, "--against=always", "--against=never", "--jobs=1")
    mean = re.match(r"Lowest mean delay: threshold, with (\S+) s\.\n", done.out)[1]
    assert any(line.startswith("threshold") and f" {mean} " in line for line in done.out.splitlines())
    assert "worse off" not in done.err
    own = command("compare", *SHORT, "--set=game.policy=always", "--against=never", "--jobs=1")
    assert "worse off" in own.err
