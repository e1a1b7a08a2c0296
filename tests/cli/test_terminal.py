"""How tables are laid out, and when they are printed."""

import subprocess

import pytest

from mecnet.cli import terminal
from mecnet.report import pages
from tests.support import launch

SHORT = ("run", "paper", "--set=arrivals.rounds=20", "--out", "out")


def test_a_wide_table_is_split_and_loses_no_cell(capsys):
    headers = ["phase", "program", *(f"at the CPU\nby formula {n}" for n in range(9)), "price", "dropped"]
    rows = [[f"p{row}", "face", *(f"<{row}.{n}>" for n in range(11))] for row in range(2)]
    terminal.show_table(headers, rows, names=2)
    lines = capsys.readouterr().out.splitlines()
    assert max(map(len, lines)) <= 100
    for phase, program, *cells in rows:
        own = [line.split() for line in lines if line.startswith(phase)]
        assert len(own) == 3 and all(words[1] == program for words in own)
        assert sorted(cell for words in own for cell in words[2:]) == sorted(cells)


def test_the_table_is_printed_before_any_figure_is_drawn(command, monkeypatch, capsys):
    printed = []
    monkeypatch.setattr(pages, "draw_run", lambda *_, pdf: printed.append(capsys.readouterr().out))
    assert command(*SHORT).status == 0
    assert "the expected-m approximation" in printed[0].lower() and printed[0].endswith("\n")


@pytest.mark.slow
def test_a_reader_that_leaves_early_does_not_cost_the_run_its_folder(tmp_path):
    with launch(*SHORT, cwd=tmp_path, stdout=subprocess.PIPE) as process:
        process.stdout.close()
    assert process.returncode == 0 and (tmp_path / "out" / "report.html").exists()


def test_profits_factors_are_shown_where_it_misses_its_plan(command, monkeypatch):
    monkeypatch.setattr(pages, "draw_run", lambda *_, pdf: None)
    stream = ("run", "mm1", "--set=programs.job.price=1e-9", "--set=arrivals.duration=300")
    assert "share paid" not in command(*stream).out
    late = command(*stream, "--set=station.preinstalled=false", "--set=programs.job.install_time=150")
    assert "the prediction leaves out the time until programs are installed" in late.out
    assert "differs from the planned" not in late.err and "The report has a note" in late.err
    missed = command(
        *stream,
        "--set=protocol.request_loss=0.5",
        "--set=protocol.timeout=1",
        "--set=protocol.retries=0",
        "--set=protocol.period=200",
        "--set=protocol.loss=0.9",
    )
    assert "× share paid" in missed.out and "differs from the planned" in missed.err


def test_the_delays_that_a_verdict_is_on_come_first_in_a_split_table(capsys):
    headers = ["program", "price", "at the CPU\nmeasured", "end to end\nmeasured"]
    terminal.show_table(headers, [["face", *(letter * 40 for letter in "pce")]])
    first, second = capsys.readouterr().out.split("\n\n")
    assert "c" * 40 in first and "e" * 40 in first and "p" * 40 in second
