"""A result folder is written whole, on the file systems and desktops that people have."""

import errno
import os
import subprocess
import sys
from pathlib import Path

import pytest

from mecnet import InputError
from mecnet.results.folders import own_files, staged
from mecnet.results.locks import clear_abandoned
from tests.support import ROOT

NAMES = ("a.png", "inputs/b.csv", "results.csv", "summary.json")


def save(folder, text, force=True):
    with staged(folder, force=force) as staging:
        (staging / "inputs").mkdir()
        for name in NAMES:
            (staging / name).write_text(text)


def contents(folder):
    assert own_files(folder) == {*NAMES, "manifest.json"}
    return {(folder / name).read_text() for name in NAMES}


def leftovers(folder):
    return [path.name for path in folder.glob(".partial-*")]


def kill_a_writer(folder):
    script = (
        "import os, pathlib, sys; from mecnet.results import folders\n"
        "with folders.staged(pathlib.Path(sys.argv[1]), force=True) as staging:\n"
        "    (staging / 'tasks.parquet').write_text('half'); os._exit(9)"
    )
    assert subprocess.run([sys.executable, "-c", script, folder], cwd=ROOT).returncode == 9
    assert leftovers(folder)


def test_what_a_killed_run_left_is_cleared_by_the_next(tmp_path):
    kill_a_writer(tmp_path)
    save(tmp_path, "new", force=False)
    assert contents(tmp_path) == {"new"} and not leftovers(tmp_path)


def test_killed_runs_own_folders_go_but_not_a_running_or_finished_one(tmp_path):
    save(tmp_path / "finished", "old")
    for name in ("killed", "finished"):
        kill_a_writer(tmp_path / name)
    with staged(tmp_path / "running", force=False) as staging:
        clear_abandoned(tmp_path)
        assert staging.exists() and {*tmp_path.iterdir()} == {tmp_path / "finished", tmp_path / "running"}


@pytest.mark.parametrize("name", [".DS_Store", "._results.csv", "Thumbs.db", "desktop.ini", ".gitkeep"])
def test_a_desktops_own_files_leave_a_folder_empty(tmp_path, name):
    (tmp_path / name).write_text("theirs")
    save(tmp_path, "new", force=False)
    assert contents(tmp_path) == {"new"} and (tmp_path / name).read_text() == "theirs"


def test_a_hidden_file_of_the_users_does_not(tmp_path):
    (tmp_path / ".notes").touch()
    with pytest.raises(InputError, match="not empty"):
        save(tmp_path, "new", force=False)


@pytest.mark.parametrize("has_locks", [True, False])
def test_a_folder_takes_one_writer_at_a_time(tmp_path, monkeypatch, has_locks):
    def refuse(*_):
        raise OSError(errno.ENOSYS, os.strerror(errno.ENOSYS))

    if not has_locks:
        monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", refuse)
    with staged(tmp_path, force=True), pytest.raises(InputError, match="in use"):
        save(tmp_path, "second")
    save(tmp_path, "new")
    assert contents(tmp_path) == {"new"} and not leftovers(tmp_path)


def test_a_full_disk_is_named_with_the_folder_and_costs_no_earlier_result(tmp_path):
    save(tmp_path, "old")
    with pytest.raises(OSError, match="No space left") as raised, staged(tmp_path, force=True):
        raise OSError(errno.ENOSPC, "Error writing bytes to file")
    assert raised.value.filename == str(tmp_path) and contents(tmp_path) == {"old"}


@pytest.mark.parametrize("name", NAMES)
def test_a_file_that_a_spreadsheet_holds_open_costs_neither_result(tmp_path, monkeypatch, name):
    def as_on_windows(source, target):
        if tmp_path / name in (source, target):
            raise PermissionError(errno.EACCES, "The file is being used by another process")
        return os.replace(source, target)  # noqa: PTH105

    save(tmp_path, "old")
    monkeypatch.setattr(Path, "replace", as_on_windows)
    with pytest.raises(PermissionError, match=rf"{Path(name).name}: cannot be replaced.*close it"):
        save(tmp_path, "new")
    assert contents(tmp_path) == {"old"} and contents(*tmp_path.glob("result-*")) == {"new"}
    assert not leftovers(tmp_path)
