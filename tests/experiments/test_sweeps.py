import gc
import os
import subprocess
import sys

import pandas as pd
import pytest

import mecnet
from mecnet import checksum
from mecnet.files.traces import Trace
from mecnet.results.locks import locked
from mecnet.results.summary import versions
from mecnet.scenario.loading import open_document
from mecnet.scenario.sweeps import read_axes
from mecnet.workers import fingerprint
from tests.support import POISSON, run, write

SHORT = {"arrivals.rounds": 10}


@pytest.fixture(autouse=True)
def undrawn(monkeypatch):
    monkeypatch.setattr("mecnet.report.pages.draw_sweep", lambda *_, pdf: None)


def sweep(over, overrides=SHORT, source="paper", **options):
    return mecnet.sweep(source, over, overrides=overrides, **{"jobs": 1} | options)


@pytest.mark.parametrize(
    ("key", "given", "values"),
    [
        ("station.cpu", ["100 MHz", 1e9], [1e8, 1e9]),
        ("station.cpu", {"from": "100 MHz", "to": "10 GHz", "points": 3, "scale": "log"}, [1e8, 1e9, 1e10]),
        ("programs.face.cost", {"from": 0.1, "to": 0.3, "step": 0.1}, [0.1, 0.2, 0.3]),
        ("devices.count", {"from": 1, "to": 10, "points": 3, "scale": "log"}, [1, 3, 10]),
        ("devices.count", range(2, 4), [2, 3]),
        ("station.storage", [1, None, "unlimited"], ["1", "default", "unlimited"]),
        ("game.policy", ["always", "never"], ["always", "never"]),
        ("station.preinstalled", [True, False], [True, False]),
    ],
)
def test_lists_and_ranges(key, given, values):
    assert sweep({key: given}).table[key].tolist() == [value for value in values for _ in range(3)]


def test_a_range_over_any_count_in_the_schema_is_rounded():
    for key in ("mac.k2", "protocol.retries", "seed"):
        (axis,) = read_axes(open_document("paper"), {key: {"from": 1, "to": 2, "points": 4}})
        assert axis.steps == ((1,), (2,))


def test_a_range_in_dbm_steps_in_decibels():
    table = sweep({"radio.power": {"from": "10 dBm", "to": "30 dBm", "points": 3}}, source="cell").table
    assert table["radio.power"].unique() == pytest.approx([0.01, 0.1, 1])


def test_rows_are_in_a_fixed_order_and_equal_single_runs():
    table = sweep({"station.cpu, devices.count": [[1e8, 100], [1e9, 50]], "seed": [1, 2]}).table
    first = ["station.cpu", "devices.count", "seed", "program", "price", "edge_delay", "edge_delay_low"]
    assert list(table)[:12] == [*first, "edge_delay_high", "expected_m", "queueing", "transient", "profit"]
    faces = table[table.program == "face"]
    assert faces[first[:3]].to_numpy().tolist() == [[1e8, 100, 1], [1e8, 100, 2], [1e9, 50, 1], [1e9, 50, 2]]
    alone = run("paper", SHORT | {"station.cpu": 1e9, "devices.count": 50, "seed": 2}, "simpy").summary
    assert faces.edge_delay.iloc[3] == pytest.approx(alone["programs"][0]["edge_delay"]["mean"])
    assert set(table.engine) == {"fast"}


def test_points_share_their_random_numbers():
    table = sweep({"station.sharing": ["processor", "static"]}).table
    assert table.profit.nunique() == 1 and table.edge_delay.nunique() == 4


def test_every_point_is_validated_before_any_runs(tmp_path):
    with pytest.raises(mecnet.InputError, match=r"(?s)devices.count: must be.*point devices.count = -1"):
        sweep({"devices.count": [5, -1]}, out=tmp_path / "out")
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("over", "message"),
    [
        (None, "sweep: missing"),
        ({"seed": []}, "expected a list"),
        ({"station.cpus": [1]}, "did you mean 'cpu'"),
        ({"seed, devices.count": [[1, 2, 3]]}, "needs 2 values"),
        ({"seed": {"from": 0, "to": 1e12, "step": 1}}, "limit"),
        ({"station.cpu": {"from": "1 GHz", "to": "2 s", "points": 2}}, "one kind"),
        ({"arrivals.rounds": [1]}, "this key is swept"),
    ],
)
def test_bad_sweeps_are_refused(over, message):
    with pytest.raises(mecnet.InputError, match=message):
        sweep(over)


def test_only_what_is_missing_is_run_and_nothing_stale_is_reused(tmp_path):
    samples = {
        "devices.theta": {"dist": "samples", "file": write(tmp_path, "theta.csv", "theta", 1e-7, 5e-8)}
    }

    def reused(values, **more):
        return sweep({"station.cpu": values}, SHORT | samples | more, out=tmp_path / "out").summary["reused"]

    assert [reused([1e8, 2e8]), reused(["100 MHz", "0.2 GHz"]), reused([1e8, 1.5e8, 2e8])] == [0, 2, 2]
    assert reused([1e8], seed=2) == 0
    write(tmp_path, "theta.csv", "theta", 1e-7, 6e-8)
    assert reused([1e8]) == 0
    for point in (tmp_path / "out" / "points").glob("*.json"):
        point.write_text('{"format": 1, "ro')
    assert reused([1e8]) == 0


def test_another_version_of_a_library_reuses_nothing(tmp_path, monkeypatch):
    sweep({"seed": [1]}, out=tmp_path)
    monkeypatch.setitem(versions(), "scipy", "0.0")
    assert sweep({"seed": [1]}, out=tmp_path).summary["reused"] == 0


def test_an_edit_to_mecnet_itself_reuses_nothing(tmp_path, monkeypatch):
    (source := tmp_path / "source" / "inner").mkdir(parents=True)
    monkeypatch.setattr(checksum, "__file__", str(source.with_name("checksum.py")))

    def reused_after_import(code):
        write(source, "estimates.py", code)
        for module in (checksum, fingerprint):
            monkeypatch.setattr(module, "CHECKSUM", checksum._of_the_files())
        return sweep({"seed": [1]}, out=tmp_path / "out").summary["reused"]

    assert [reused_after_import(f"RISK = {risk}") for risk in (0.05, 0.05, 0.01)] == [0, 1, 0]
    write(source, "estimates.py", "RISK = 0.02")
    with pytest.raises(mecnet.InputError, match="changed since Python imported it"):
        sweep({"seed": [1]}, out=tmp_path / "out")


SCRIPT = """
import sys, mecnet, mecnet.experiments.sweeping
mecnet.experiments.sweeping._draw = lambda *_, pdf: None
LIMIT = {limit}
class Light:
    def decide(self, task):
        return task.workload {sign} LIMIT
result = mecnet.sweep("paper", {{"arrivals.rounds": [2]}}, out=sys.argv[1], policy=Light(), jobs=1)
print(result.summary["reused"])
"""


@pytest.mark.slow
def test_a_scripts_policy_resumes_until_its_code_changes(tmp_path):
    def reused(limit, sign):
        script = write(tmp_path, "script.py", SCRIPT.format(limit=limit, sign=sign))
        return int(
            subprocess.run([sys.executable, script, tmp_path / "out"], capture_output=True, check=True).stdout
        )

    assert [reused(2e8, "<"), reused(2e8, "<"), reused(2e8, ">"), reused(3e8, "<")] == [0, 1, 0, 0]


@pytest.mark.slow
def test_a_failing_or_dying_point_leaves_the_rest_to_finish(tmp_path):
    class Fragile:
        def decide(self, task):
            if task.device == 30:
                raise RuntimeError("too many devices")
            if task.price > 4.8e-8:
                os._exit(3)
            return True

    over = {"devices.count, station.cpu": [[40, 1e8], [2, 1e9], [5, 1e8]]}
    result = sweep(over, SHORT | {"game.pricing": "uniform"}, policy=Fragile(), jobs=2, out=tmp_path)
    assert [failure["reason"] for failure in result.failures] == [
        "RuntimeError: too many devices",
        "its worker died, perhaps out of memory",
    ]
    assert set(result.table["devices.count"]) == {5}


def test_a_failed_point_makes_the_exit_status_1(command):
    normal = 'sweep.devices.theta=[1e-7, {dist="uniform", low=0, high=1e-7}]'
    done = command(
        "sweep", "paper", "--out=out", "--jobs=1", "--set=game.solver=enumeration", "--set", normal
    )
    assert done.status == 1
    assert "Failed at devices.theta = 1e-07" in done.err and "1 run, 0 reused, 1 failed" in done.out


def test_a_folder_in_use_or_of_other_files_is_refused(tmp_path):
    write(tmp_path, "notes.txt", "mine")
    with pytest.raises(mecnet.InputError, match="holds no sweep"):
        sweep({"seed": [1]}, out=tmp_path)
    with (
        locked(tmp_path),
        pytest.raises(mecnet.InputError, match="another sweep"),
    ):
        sweep({"seed": [1]}, out=tmp_path)


def test_text_cannot_become_a_formula(tmp_path):
    names = ["=1+1", "+x", "-x", "@x"]
    result = sweep({"programs.face.name": names}, out=tmp_path)
    assert pd.read_csv(tmp_path / "results.csv").program[::3].tolist() == [f"'{name}" for name in names]
    assert result.table.program[::3].tolist() == names


def test_a_sweep_over_an_event_is_served_by_the_fast_engine():
    events = [{"at": 100, "set": {"station.cpu": 1e8}}]
    table = sweep({"events.1.set.station.cpu": ["50 MHz", "1 GHz"]}, POISSON | {"events": events}).table
    slow, quick = table[table.program == "face"].edge_delay
    assert set(table.engine) == {"fast"} and slow > 5 * quick


@pytest.mark.slow
def test_a_stored_sweep_runs_again_elsewhere_and_in_place(tmp_path):
    first = sweep(
        {"seed": [1, 2], "station.storage": [1, None]}, {"run.replications": 1}, "trace", out=tmp_path / "a"
    )
    stored = tmp_path / "a" / "scenario.toml"
    pd.testing.assert_frame_equal(sweep(None, None, stored).table, first.table)
    stored.write_text(edited := "# Mine.\n" + stored.read_text())
    assert sweep(None, None, stored, out=tmp_path / "a").summary["reused"] == 4
    assert stored.read_text() == edited


def test_replacing_another_sweep_warns_and_spoils_no_earlier_result(tmp_path):
    first, second = (sweep({"seed": [seed]}, out=tmp_path) for seed in (1, 2))
    assert "replace those of a different sweep" in second.summary["warnings"][-1]
    assert set(first.table.seed) == {1} and sweep({"seed": [1]}, out=tmp_path).summary["reused"] == 1


def stop_at(count):
    def progress(stage, done, total):
        if done == count:
            raise KeyboardInterrupt

    return progress


@pytest.mark.parametrize("finished", [0, 1])
def test_a_changed_sweep_that_is_stopped_leaves_nothing_that_looks_current(tmp_path, finished):
    sweep({"seed": [1]}, out=tmp_path)
    table, files = (tmp_path / "results.csv").read_bytes(), {path.name for path in tmp_path.iterdir()}
    for _ in range(2):
        with pytest.raises(KeyboardInterrupt):
            sweep({"seed": [2, 3, 4]}, out=tmp_path, progress=stop_at(finished))
    assert {path.name for path in tmp_path.iterdir()} == {
        "manifest.json",
        "outdated",
        "points",
        "scenario.toml",
    }
    assert (tmp_path / "outdated" / "results.csv").read_bytes() == table
    with pytest.raises(mecnet.InputError, match="unfinished"):
        mecnet.open_result(tmp_path)
    summary = sweep({"seed": [2, 3, 4]}, out=tmp_path).summary
    assert summary["reused"] == 2 * finished and "a different sweep" in summary["warnings"][-1]
    assert {path.name for path in tmp_path.iterdir()} == files


@pytest.mark.slow
@pytest.mark.parametrize("key", ["seed", "arrivals.workload_scale"])
def test_a_sweep_holds_a_few_traces_however_many_points_it_has(tmp_path, key):
    def held():
        gc.collect()
        return sum(type(item) is Trace for item in gc.get_objects())

    trace = write(tmp_path, "trace.csv", "time,device,workload", "0,a,1", "1,b,2", "2,a,1")
    changes = {"arrivals.process": "trace", "arrivals.file": trace, "programs": [{"name": "job"}]}
    before, during = held(), []
    result = sweep({key: range(1, 21)}, changes, progress=lambda _, n, __: n == 10 and during.append(held()))
    assert not result.failures and 0 < during[0] - before < 8


def test_a_file_edited_during_a_sweep_changes_none_of_its_points(tmp_path):
    theta = {"dist": "samples", "file": write(tmp_path, "theta.csv", "theta", 1e-7, 5e-8)}
    over, changes = {"seed": range(7)}, SHORT | {"devices.theta": theta}
    expected = sweep(over, changes).table
    edited = sweep(over, changes, progress=lambda *_: write(tmp_path, "theta.csv", "theta", 9e-7))
    pd.testing.assert_frame_equal(edited.table, expected)


def test_the_source_is_read_again_after_a_point_only_if_more_was_imported(monkeypatch):
    checksum.require_unchanged_imports()
    monkeypatch.setattr(checksum, "CHECKSUM", "that of other files")
    checksum.require_unchanged_imports()
    monkeypatch.setitem(sys.modules, "mecnet.late", checksum)
    with pytest.raises(mecnet.InputError, match="changed since Python imported it"):
        checksum.require_unchanged_imports()
