"""What figures call things, the fonts that they use, and results in a notebook."""

import io
import re
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.font_manager import fontManager
from matplotlib.image import imread
from matplotlib.text import Text

import mecnet
from mecnet.report import names, tables
from mecnet.report.figures import style, sweeps
from mecnet.report.figures.sweep_axes import Sweep
from mecnet.scenario.keys import look_up
from mecnet.scenario.messages import sections
from tests.support import run

pytestmark = pytest.mark.rendered

CHINESE, JAPANESE = "人脸识别", "音声をテキストに"
HOSTILE = "<script>$x$</script>"


def pixels(png):
    return imread(io.BytesIO(png))[:, :, :3]


def titled(text):
    figure, (axes,) = style.panels(1, 1.0)
    axes.set_yticks([0.5], [text])
    return figure


def test_every_key_that_can_be_swept_has_words_of_its_own():
    entry = {"programs": "programs.face", "events": "events.1"}
    fields = [(name, key) for name, own in sections().items() for key in own.model_fields]
    keys = [f"{entry.get(name, name)}.{key}" for name, key in fields]
    labels = {key: names.label(key, "") for key in (*keys, *sections(), "seed", "policy")}
    assert not [label for label in labels.values() if re.search(r"[._]", label) or not label[0].isupper()]
    assert all(look_up(f"{name}.{key}").meaning for name, key in fields if name not in entry)
    assert all(labels[key].endswith((" of face", " of event 1")) for key in keys if key.count(".") == 2)


@pytest.mark.parametrize(
    ("key", "value", "label", "text"),
    [
        ("station.cpu", 2.4e9, "Station's CPU speed (Hz)", "2.4 GHz"),
        ("devices.count", 20000, "Devices per station", "20,000"),
        ("arrivals.duration", 3600, "Duration (s)", "3,600 s"),
        ("arrivals.rate", 0.05, "Arrival rate per device (1/s)", "0.05 /s"),
        ("radio.rate", 8e6, "Uplink rate (bit/s)", "8 Mbit/s"),
        ("programs.v1.cost.price", 4.5e-8, "Price of v1.cost (s/cycle)", "45 ns/cycle"),
        ("programs.face.workload.std", 1e7, "Workload of face, standard deviation (cycles)", "10 Mcycles"),
        ("events.2.at", 0.25, "Time of event 2 (s)", "250 ms"),
        ("events.1.set.station.up", False, "Station running after event 1", "no"),
        (
            "devices.cpu",
            '{"dist": "exponential", "mean": 1e9}',
            "Devices' CPU speed (Hz)",
            "exponential 1 GHz",
        ),
        ("cloud.rate", "unlimited", "Rate to the cloud (bit/s)", "unlimited"),
    ],
)
def test_a_key_and_its_value_in_words(key, value, label, text):
    assert (names.label(key, names.unit_of(key)), names.value(key, value)) == (label, text)


@pytest.fixture(scope="module")
def swept():
    over = {"station.cpu": [1e8, 1e9, 1e10], "programs.face.workload": [200_000_000, 300_000_000]}
    return mecnet.sweep("paper", over, overrides={"arrivals.rounds": 30}, jobs=1)


@pytest.mark.parametrize("draw", [sweeps.prices, sweeps.heat_map])
def test_a_sweeps_figures_name_its_keys_in_words(swept, draw):
    assert swept.summary["units"] == {"station.cpu": "Hz", "programs.face.workload": "cycles"}
    with style.styled():
        figure = draw(Sweep(swept.summary, swept.table))
        text = " ".join(" ".join(own.get_text() for own in figure.findobj(Text)).split())
    assert "Station's CPU speed (GHz)" in text and "Workload of face" in text and "Mcycles" in text
    assert "station.cpu" not in text and "programs." not in text


@pytest.fixture(scope="module")
def sharing():
    study = mecnet.open_result(Path(__file__).parents[2] / "results" / "sharing")
    return Sweep(study.summary, study.table)


@pytest.mark.parametrize("draw", [sweeps.transient_errors, sweeps.errors, sweeps.causes])
def test_a_tick_in_percent_says_where_it_is_and_no_point_is_cut_off(sharing, draw):
    with style.styled():
        style.render(figure := draw(sharing))
    for axes in figure.axes:
        said = [float(re.sub("[%,]", "", own.get_text())) / 100 for own in axes.get_yticklabels()]
        assert said == pytest.approx(axes.get_yticks())
        points = np.concatenate([np.array(line.get_ydata(), dtype=float) for line in axes.lines])
        assert axes.get_ylim()[0] <= np.nanmin(points)


def test_a_legend_names_only_the_curves_that_are_drawn(sharing):
    rows = sharing.points
    assert rows.loc[rows["radio.sharing"] == "time", "regret_share"].isna().all()
    with style.styled():
        (legend,) = sweeps.regret(sharing).legends
    assert [own.get_text() for own in legend.get_texts()] == ["dedicated; expected-m", "dedicated; transient"]


def test_a_table_says_when_its_prices_changed_or_its_shares_leave_out_the_cloud():
    short = {"run.replications": 1, "arrivals.duration": 200, "events.1.at": 100}
    assert "opening price\ns/cycle" in tables.edge_delays(run("shift", short).summary, 9).headers
    cloudy = run("paper", {"arrivals.rounds": 2, "cloud.cpu": 1e9, "cloud.price": 1e-8})
    assert "at the edge\nmeasured" in tables.edge_delays(cloudy.summary, 9).headers


def test_chinese_and_japanese_names_are_drawn_where_a_font_has_them():
    if not any("CJK" in name for name in fontManager.get_font_names()):
        pytest.skip("no font for them is installed")
    with style.styled(), warnings.catch_warnings():
        warnings.filterwarnings("error", "Glyph")
        # As boxes, these two would look the same.
        forwards, backwards = (pixels(style.render(titled(name))) for name in (CHINESE, CHINESE[::-1]))
        assert style.render(titled(JAPANESE), "pdf").startswith(b"%PDF")
    assert (forwards != backwards).any()


def test_without_such_a_font_nothing_is_said(monkeypatch, recwarn, caplog):
    monkeypatch.setattr(fontManager, "get_font_names", list)
    with style.styled():
        assert pixels(style.render(titled(CHINESE))).shape == (300, 1050, 3)
    assert not recwarn and not caplog.records


def test_an_installed_font_is_used_only_where_a_name_needs_one(monkeypatch):
    monkeypatch.setattr(fontManager, "get_font_names", lambda: ["Noto Sans Thai", "Noto Sans CJK JP"])
    assert style._families(titled("θµ±…é−я")) == ["DejaVu Sans"]
    assert style._families(titled(CHINESE)) == ["DejaVu Sans", "Noto Sans CJK JP"]
    assert "Noto Sans Thai" in style._families(titled("เสียง"))


def test_a_wide_character_counts_twice_in_a_short_name():
    assert style.short(CHINESE * 2) == CHINESE * 2 and style.width(style.short(CHINESE * 4)) <= 20


def test_a_run_shows_itself_in_a_notebook():
    result = run("paper", {"arrivals.rounds": 30, "programs.face.name": HOSTILE})
    html = result._repr_html_()
    assert f"{result.summary['programs'][0]['predicted']['expected_m']:.2f} s" in html
    assert result.summary["headline"]["text"][:40] in html and "data:image/png" in html
    assert "&lt;script&gt;" in html and "<script" not in html
    assert repr(result).startswith("<Result of 1 station, 100 devices, 30 rounds")


@pytest.mark.slow
def test_so_do_a_stored_run_a_sweep_and_a_comparison(swept):
    stored = mecnet.open_result(Path(__file__).parents[1] / "results" / "format-1")
    assert "<table>" in stored._repr_html_() and "in format 1" in stored._repr_html_()
    assert "100 MHz" in swept._repr_html_() and "6 of 6 points" in repr(swept)
    compared = mecnet.compare("paper", against=["never"], overrides={"arrivals.rounds": 5}, jobs=1)
    assert "less threshold" in compared._repr_html_()


def test_every_quantity_of_a_task_carries_its_unit():
    result = run("paper", {"arrivals.rounds": 2})
    tasks = pd.read_parquet(result._file("tasks.parquet"))
    assert set(tasks.attrs["units"]) == set(tasks.select_dtypes(float))
    assert [tasks.attrs["units"][name] for name in ("delay", "theta", "energy")] == ["s", "s/cycle", "J"]
