"""A summary's tables of text."""

from mecnet.report import phrases, tables
from tests.support import summary_of


def test_missed_deadlines_have_their_interval_and_only_programs_with_a_deadline_are_listed():
    summary = summary_of("paper", {"arrivals.rounds": 50, "programs.face.deadline": 20})
    missed = summary["programs"][0]["missed_deadlines"]
    assert missed["low"] < missed["high"]
    assert tables.deadlines(summary, 10).rows == [["face", phrases.spread(missed, phrases.percent)]]
