"""Results that earlier versions stored open whole, with the meaning that they had.

`format-1` and `format-1-others/early-sweep` were written by mecnet 0.1.0, and the rest by 0.3.0. Their
figures were removed to save space. Never write them again.
"""

import json
import shutil
from pathlib import Path

import pandas as pd
import pytest

import mecnet

HERE = Path(__file__).parent
OTHERS = HERE / "format-1-others"
STORED = [HERE / "format-1", *(OTHERS / name for name in ("run", "sweep", "early-sweep", "comparison"))]


def assert_holds(opened, stored):
    """The opened document has every stored value, and may have more keys."""
    if isinstance(stored, dict | list):
        for key in stored if isinstance(stored, dict) else range(len(stored)):
            assert_holds(opened[key], stored[key])
    else:
        assert opened == stored


@pytest.mark.parametrize("source", STORED, ids=lambda path: path.name)
def test_a_result_of_format_1_opens_whole_and_redraws_with_its_meanings(command, tmp_path, source):
    folder = shutil.copytree(source, tmp_path / "stored")
    (document,) = (path for path in folder.glob("*.json") if path.stem in ("summary", "sweep", "comparison"))
    before, result = document.read_bytes(), mecnet.open_result(folder)
    assert_holds(result.summary, json.loads(before))
    if document.stem == "sweep":
        stored = pd.read_parquet(folder / "results.parquet")
        pd.testing.assert_frame_equal(result.table[stored.columns], stored)
    elif document.stem == "summary":
        assert len(result.tasks) == result.summary["tasks"]["generated"] and repr(result)
    assert command("report", folder).status == 0 and any(folder.glob("*.png"))
    text = (folder / ("table.tex" if document.stem == "comparison" else "report.html")).read_text("utf-8")
    assert "This result is in format 1." in text and document.read_bytes() == before
    if source.name in ("run", "sweep", "comparison"):
        assert "Energy counts as 0" in result.summary["old_meanings"]["energy"]
        assert "[format 1]" in text.replace("{[}", "[").replace("{]}", "]")


def test_only_the_figures_whose_meaning_differs_in_that_run_are_named():
    named = set(mecnet.open_result(OTHERS / "run").summary["old_meanings"])
    assert {"energy", "missed_deadlines", "cost_all_local"} <= named and "utilisation" not in named
    fresh = mecnet.run(mecnet.load("paper", {"arrivals.rounds": 2})).summary
    assert fresh["format"] == 2 and "old_meanings" not in fresh


@pytest.mark.parametrize("folder", STORED[:3], ids=lambda path: path.name)
def test_a_stored_scenario_keeps_the_default_that_it_was_run_with(folder):
    assert not mecnet.load(folder / "scenario.toml").device_queues
    assert mecnet.load(folder / "scenario.toml", {"devices.queue": True}).device_queues


def test_a_sweep_of_format_1_that_is_run_again_in_place_keeps_its_devices_without_queues(tmp_path):
    folder = shutil.copytree(OTHERS / "sweep", tmp_path / "stored")
    first = mecnet.sweep(folder / "scenario.toml", out=folder, jobs=1)
    assert first.summary["format"] == 2 and "old_meanings" not in first.summary and not first.failures
    assert not mecnet.load(folder / "scenario.toml").device_queues
    again = mecnet.sweep(folder / "scenario.toml", out=folder, jobs=1)
    assert again.summary["reused"] == again.summary["points"]


def test_a_stored_scenario_gives_the_stored_plan():
    """Prices come from a sample of links, and the peak is flat, so they are compared by what they earn."""
    stored = mecnet.open_result(HERE / "format-1").summary["plan"]["stations"][0]
    prices = {f"programs.{one['name']}.price": one["price"] for one in stored["programs"] if one["cached"]}
    solved, at_stored_prices = (
        mecnet.solve(mecnet.load(HERE / "format-1" / "scenario.toml", keys))
        for keys in ({}, prices | {"game.pricing": "fixed"})
    )
    assert [one["cached"] for one in solved.stations[0]["programs"]] == [
        one["cached"] for one in stored["programs"]
    ]
    assert [solved.profit, at_stored_prices.profit] == pytest.approx([stored["profit"]] * 2, rel=1e-4)
