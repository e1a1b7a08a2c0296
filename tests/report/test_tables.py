"""A summary's tables of text."""

import pytest

from mecnet.report import phrases, tables
from tests.support import summary_of


def test_missed_deadlines_have_their_interval_and_only_programs_with_a_deadline_are_listed():
    summary = summary_of("paper", {"arrivals.rounds": 50, "programs.face.deadline": 20})
    missed = summary["programs"][0]["missed_deadlines"]
    assert missed["low"] < missed["high"]
    assert tables.deadlines(summary, 10).rows == [["face", phrases.spread(missed, phrases.percent)]]


@pytest.mark.parametrize(
    ("mean", "half", "text"),
    [
        (4.98, 0.1, "4.98 ± 0.10"),
        (0.0219, 9e-5, "0.0219 ± 0.00009"),
        (0.0219, 9.7e-5, "0.0219 ± 0.0001"),
        (7943.0, 35.0, "7,943 ± 35"),
        (7943.0, 0.3, "7,943 ± 0.3"),
    ],
)
def test_an_interval_is_written_in_the_decimals_of_its_mean_unless_they_hide_it(mean, half, text):
    assert phrases.spread({"mean": mean, "low": mean - half, "high": mean + half}) == text


def test_a_sweeps_verdict_counts_only_the_outcomes_that_it_had():
    counts = {"points": 6, "headlines": {"queueing": {"held": 4, "failed": 0, "undecided": 2}}}
    assert (
        phrases.sweep_verdict(counts) == "Of 6 points, the queueing formula held at 4 and is undecided at 2."
    )
