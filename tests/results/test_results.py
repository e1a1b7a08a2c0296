"""Result folders and their reports."""

import errno
import hashlib
import json
import os
import pickle
import shutil
import subprocess
from html.parser import HTMLParser
from pathlib import Path

import pandas as pd
import pytest

import mecnet
from mecnet.results.folders import staged
from tests.support import POISSON, run

NAMES = ["<script>x()</script>", r"$\oops$ [/b]", "_顔認識"]
RENAMED = {f"programs.{old}.name": new for old, new in zip(("face", "speech", "text"), NAMES, strict=True)}
COLUMNS = (
    "replication round task station device program status server arrival workload theta local_time "
    "upload_time input output download_time overhead device_wait channel_wait transfer_time edge_delay "
    "delay occasion_wait grant_wait retransmission_wait air_time edge_start finish payment energy sinr_db"
)


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.text = [], []
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text.append(data.strip())


@pytest.mark.parametrize("name", ["backhaul", "trace"])
def test_a_stored_result_opens_whole_and_its_scenario_runs_again_elsewhere(tmp_path, name):
    result = run(name, {"run.replications": 1})
    result.save(tmp_path / "first")
    moved = (tmp_path / "first").rename(tmp_path / "moved")
    opened, again = mecnet.open_result(moved), run(moved / "scenario.toml")
    assert opened.summary == result.summary and list(opened.tasks) == COLUMNS.split()
    pd.testing.assert_frame_equal(opened.tasks, again.tasks, check_exact=True)
    assert opened.summary["inputs"]
    for stored, digest in opened.summary["inputs"].items():
        assert hashlib.sha256((moved / stored).read_bytes()).hexdigest() == digest
    assert mecnet.open_result(opened.save(tmp_path / "copy")).tasks.equals(opened.tasks)


@pytest.mark.parametrize(
    ("text", "message"), [('{"format": 3}', "upgrade"), ("{", "damaged"), ("[]", "no format")]
)
def test_a_result_that_cannot_be_read_says_why(tmp_path, text, message):
    (tmp_path / "summary.json").write_text(text)
    with pytest.raises(mecnet.InputError, match=message):
        mecnet.open_result(tmp_path)


@pytest.mark.slow
@pytest.mark.rendered
def test_a_report_is_redrawn_without_the_tasks(command, tmp_path):
    result = run("paper", POISSON | {"run.record": False}, out=tmp_path / "out")
    with pytest.raises(mecnet.InputError, match=r"run\.record"):
        _ = result.tasks
    before = (report := tmp_path / "out" / "report.html").read_bytes()
    report.unlink()
    assert command("report", "out").status == 0 and report.read_bytes() == before


def test_a_full_disk_is_not_blamed_on_the_result(command, tmp_path, monkeypatch):
    def no_room(*_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    shutil.copytree(Path(__file__).parent / "format-1", tmp_path / "out")
    monkeypatch.setattr(Path, "write_bytes", no_room)
    done = command("report", "out")
    assert (done.status, done.err) == (1, f"Error: out: {os.strerror(errno.ENOSPC)}\n")


@pytest.mark.slow
@pytest.mark.rendered
def test_names_stay_text_in_the_terminal_the_figures_and_the_page(command, tmp_path):
    sets = [f"--set={key}={json.dumps(name)}" for key, name in RENAMED.items()]
    done = command(
        "run",
        "paper",
        "--set=arrivals.rounds=30",
        "--set=station.storage=3",
        "--set=station.cpu=1GHz",
        *sets,
        "--out=out",
    )
    page = Page((tmp_path / "out" / "report.html").read_text(encoding="utf-8"))
    assert all(name in done.out and name in page.text for name in NAMES)
    assert "script" not in {tag for tag, _ in page.tags}
    links = [
        value for _, attributes in page.tags for key, value in attributes.items() if key in ("src", "href")
    ]
    assert len(links) == 6 and all(link.startswith("data:image/png") for link in links)


@pytest.mark.parametrize(
    ("over", "figures"),
    [
        (
            {"station.cpu": [1e8, 1e9], "game.pricing": ["uniform", "differentiated"]},
            {"heat-map", "causes", "delay"},
        ),
        (
            {
                "programs.text.name": ["p", "q"],
                "devices.theta": [1e-7, {"dist": "exponential", "mean": 1e-7}],
            },
            {"error"},
        ),
        ({"station.sharing": ["static"]}, {"error", "profit", "regret"}),
        ({"station.storage": [0], "seed": [1, 2]}, {"regret"}),
    ],
)
def test_a_sweep_draws_its_figures(command, tmp_path, over, figures):
    mecnet.sweep(
        "paper",
        over,
        overrides={key: name for key, name in RENAMED.items() if key not in over} | {"arrivals.rounds": 30},
        out=tmp_path / "out",
        jobs=1,
    )
    assert figures <= {path.stem for path in (tmp_path / "out").glob("*.png")}
    assert NAMES[0] in Page((tmp_path / "out" / "report.html").read_text(encoding="utf-8")).text


# The page under test sits in a frame, so that this script can ask the browser what it made of it.
PROBE = """<iframe src="out/report.html" width="420" onload="
  const page = this.contentDocument;
  document.body.textContent = JSON.stringify({
    first: [...page.body.children].slice(0, 2).map(child => child.textContent),
    widths: [...page.images].map(image => image.naturalWidth),
    scripts: page.scripts.length,
    overflows: page.documentElement.scrollWidth > page.documentElement.clientWidth,
  })"></iframe>"""
BROWSER = shutil.which("chromium") or shutil.which("chromium-browser")


@pytest.mark.slow
@pytest.mark.skipif(not BROWSER, reason="Chromium is not installed")
@pytest.mark.rendered
def test_the_report_renders_in_chromium_with_its_name_and_the_verdict_first(tmp_path):
    result = run("paper", RENAMED | {"arrivals.rounds": 300}, out=tmp_path / "out")
    (tmp_path / "probe.html").write_text(PROBE)
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking"
    flags += " --disable-sync --disable-component-update --allow-file-access-from-files --dump-dom"
    flags += " --no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
    offline = ["--host-resolver-rules=MAP * ~NOTFOUND", f"--user-data-dir={tmp_path / 'profile'}"]
    shown = subprocess.run(
        [BROWSER, *flags.split(), *offline, (tmp_path / "probe.html").as_uri()],
        capture_output=True,
        text=True,
        timeout=120,
    )
    found = json.loads("".join(Page(shown.stdout).text))
    assert found == {
        "first": ["paper", result.summary["headline"]["text"]],
        "widths": [1050] * 6,
        "scripts": 0,
        "overflows": False,
    }


def test_a_result_outlives_its_original_in_a_pickle(tmp_path):
    result = pickle.loads(pickle.dumps(run("paper", {"arrivals.rounds": 3})))
    assert len(result.tasks) == len(mecnet.open_result(result.save(tmp_path / "out")).tasks) == 300


def test_a_result_never_takes_the_tasks_of_one_that_replaced_it(tmp_path):
    first, _ = (run("paper", {"arrivals.rounds": n}, out=tmp_path, force=True) for n in (1, 2))
    with pytest.raises(mecnet.InputError, match="moved or replaced"):
        _ = first.tasks


def test_a_folder_takes_one_writer_at_a_time(tmp_path):
    with staged(tmp_path, force=False), pytest.raises(mecnet.InputError, match="in use"):
        run("paper", {"arrivals.rounds": 1}, out=tmp_path)


def test_a_result_that_meets_a_foreign_file_is_kept_beside_it(tmp_path):
    (tmp_path / "round.png").write_text("mine")
    with pytest.raises(mecnet.InputError, match="so this one was put in"):
        run("paper", {"arrivals.rounds": 3}, out=tmp_path, force=True)
    assert (tmp_path / "round.png").read_text() == "mine"
    assert len(mecnet.open_result(*tmp_path.glob("result-*")).tasks) == 300
