"""What a report leads with, and that its captions and figures agree."""

import html
import re

import numpy as np
import pytest

import mecnet
from mecnet.report import phrases, tables
from mecnet.report.figures import delays, radio, stages, style, timelines
from mecnet.results.stored import read_details
from tests.support import POISSON, RADIO, run

STREAM = POISSON | {"arrivals.duration": 100}


def saved(result, folder):
    """Returns the text of a result's page, and the data of its figures."""
    result.save(folder)
    page = re.sub(
        r"<[^>]*>", " ", (folder / "report.html").read_text(encoding="utf-8").partition("<body>")[2]
    )
    return " ".join(html.unescape(page).split()), read_details(folder)


def test_a_report_names_its_scenario_and_shows_the_error_that_its_headline_quotes(tmp_path):
    result = run("paper", {"arrivals.rounds": 300})
    text, _ = saved(result, tmp_path)
    error, name = re.search(r"by (\S+) for (\w+)", headline := result.summary["headline"]["text"]).groups()
    assert text.startswith(f"paper {headline}")
    headers, rows = tables.answer(result.summary, 9)
    (row,) = (dict(zip(headers, row, strict=True)) for row in rows if row[0] == name)
    assert row["error of\nexpected-m"] == f"+{error}"
    assert headers.index("end to end\nmeasured") == headers.index("at the CPU\nmeasured") + 2


def test_a_study_without_prices_leads_with_delay_deadlines_and_energy(tmp_path):
    keys = {"game.pricing": "none", "programs.face.deadline": 20, "devices.kappa": 1e-27, "radio": RADIO}
    keys |= {"devices.theta": None} | {f"programs.{name}.input": 1e5 for name in ("face", "speech", "text")}
    result = run("paper", STREAM | keys)
    text, _ = saved(result, tmp_path)
    headline = phrases.headline(result.summary)
    assert result.summary["headline"]["outcome"] is None and text.startswith(f"paper {headline}")
    quoted = re.findall(r"\d[\d.,e-]*%?", headline)
    whole = " ".join(tables.answer(result.summary, 9).rows[-1]).split()
    assert len(quoted) == 3 and set(quoted) <= set(whole)
    assert text.index("Where a task’s time goes") < text.index(" Notes ") and "profit" not in text.lower()


@pytest.mark.parametrize("shared", [False, True])
def test_the_radios_captions_describe_only_what_is_drawn(tmp_path, shared):
    keys = {"radio.sharing": "time" if shared else "dedicated", "radio.interference": shared}
    keys |= {"network.grid": 2, "arrivals.rate": 1, "game.pricing": "none", "game.belief": "expected-m"}
    result = run(
        "interference", keys | {"arrivals.duration": 10, "run.replications": 2, "devices.queue": False}
    )
    text, details = saved(result, tmp_path)
    assert "SINR over the cells" in text
    assert ("With its waits" in text) == ("that interference cost" in text) == shared
    assert len(radio.distributions(result.summary, details).axes[1].lines) == 1 + shared
    details["radio"]["coverage"]["points"][1][0] = 1e5
    assert radio.sinr_map(result.summary, details) is None


def test_a_figure_of_some_programs_says_how_many_it_leaves_out(tmp_path):
    programs = [{"name": f"p{j}", "workload": 1e6, "popularity": 0.1} for j in range(10)]
    keys = {"programs": programs, "game.pricing": "none", "station.storage": 9, "game.policy": "always"}
    result = run("paper", STREAM | keys)
    _, details = saved(result, tmp_path)
    figures = stages.time_by_stage(result.summary, details), delays.predicted_and_measured(result.summary)
    assert [figure.legends[0].get_title().get_text() for figure in figures] == [
        "The 6 busiest of 10 programs",
        "The 8 busiest of 9 programs that were offloaded",
    ]


def test_a_timeline_marks_only_the_values_that_no_line_reaches(tmp_path):
    result = run("paper", STREAM)
    _, details = saved(result, tmp_path)
    series = details["series"]
    series["edge_delay"] = [1, None, 2, 3, None, 4] + [None] * (len(series["time"]) - 6)
    line = timelines.over_time(result.summary, details).axes[0].lines[0]
    assert np.flatnonzero(line.get_markevery()).tolist() == [0, 5]


def test_a_server_that_got_few_tasks_shows_their_mean_rate_and_no_spikes(tmp_path):
    result = run("paper", STREAM)
    _, details = saved(result, tmp_path)
    summary = result.summary | {"process": "live", "tasks": result.summary["tasks"] | {"generated": 6}}
    details["series"]["offloaded"] = [0.0] * 116 + [30.0] * 4
    line = timelines.over_time(summary, details).axes[1].lines[0]
    assert line.get_ydata().tolist() == [0] * 60 + [2] * 60


def test_a_run_without_tasks_draws_no_empty_figure(tmp_path):
    text, _ = saved(run("mm1", {"arrivals.rate": 1e-12}), tmp_path)
    assert "No task was offloaded" in text and not list(tmp_path.glob("*.png"))


@pytest.mark.parametrize(("top", "label", "tick"), [(0.05, "Delay (ms)", "20"), (5, "Delay (s)", None)])
def test_an_axis_of_short_times_reads_in_milliseconds(top, label, tick):
    _, (axes,) = style.panels(1, 1.0)
    axes.set_xlim(0, top)
    style.time_label(axes.xaxis, "Delay")
    assert axes.get_xlabel() == label
    assert tick is None or axes.xaxis.get_major_formatter()(0.02) == tick


@pytest.mark.slow
@pytest.mark.rendered
def test_every_figure_of_a_stored_run_can_be_had_as_pdf(command, tmp_path):
    mecnet.run(
        mecnet.load("paper", {"arrivals.rounds": 2, "game.policy": "never"}), out=(out := tmp_path / "out")
    )
    assert not list(out.glob("*.pdf")) and command("report", out, "--pdf").status == 0
    drawn = list(out.glob("*.png"))
    assert drawn and all(png.with_suffix(".pdf").read_bytes().startswith(b"%PDF") for png in drawn)
