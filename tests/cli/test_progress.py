"""What is shown of long work, by a clock that the tests move."""

import io
import threading

import pytest

import mecnet
from mecnet.cli import progress
from mecnet.cli.progress import Log, describe
from mecnet.progress import stage, tracked, watching


class Clock:
    now = 0.0

    def __call__(self):
        return self.now


@pytest.fixture
def watched():
    with watching(clock := Clock()) as stages:
        yield clock, stages


def lines_over(watched, seconds):
    """Returns the line shown before each step of a stage whose steps take these seconds."""
    (clock, stages), lines = watched, []
    for step in tracked(seconds, "Emulating"):
        lines.append(describe(stages))
        clock.now += step
    return lines


def test_a_steady_stage_says_how_long_is_left_whatever_its_start_cost(watched):
    lines = lines_over(watched, [30] + [2] * 9)
    assert lines[1] == "Emulating 10% (30 s so far)"
    assert lines[5] == "Emulating 50% (38 s so far, about 10 s left)"


def test_a_stream_with_few_tasks_shows_how_far_its_time_has_come(watched):
    (clock, stages), lines = watched, []

    class Slow:
        def station(self, station):
            for _ in range(9):
                yield station.env.timeout(100)
                clock.now += 2
                stages[-1].read_gauge()
                lines.append(describe(stages[-1:]))

    keys = {"arrivals.duration": 1000, "arrivals.rate": 0.05, "run.replications": 1}
    mecnet.run(mecnet.load("mm1", keys), protocol=Slow())
    assert lines[4] == "Emulating 50% (10 s so far, about 10 s left)"


def test_a_stage_that_slows_down_gives_no_estimate(watched):
    assert not any("left" in line for line in lines_over(watched, [2.0**step for step in range(10)]))


def test_a_stage_that_stalls_takes_its_estimate_back(watched):
    clock, stages = watched
    with stage("Sweeping", 100) as sweeping:
        for _ in range(10):
            clock.now += 1
            sweeping.advance()
        assert describe(stages) == "Sweeping 10% (10 s so far, about 90 s left)"
        clock.now += 140
        assert describe(stages) == "Sweeping 10% (2.5 min so far)"


def test_compiling_is_named_and_is_no_part_of_the_pace(watched):
    clock, stages = watched
    with stage("Emulating", 10) as emulating:
        for step in range(6):
            if step == 4:
                with stage("Compiling", once=True):
                    clock.now += 20
                    assert describe(stages) == "Emulating 40% (24 s so far) > Compiling"
            clock.now += 1
            emulating.advance()
        assert describe(stages) == "Emulating 60% (26 s so far, about 4 s left)"


def test_a_log_names_a_stage_after_two_seconds_and_then_grows_slowly(watched):
    (clock, stages), written = watched, []
    log = Log(lambda _: written.append(clock.now), clock)
    with stage("Planning"):
        for clock.now in range(3601):
            log(stages)
    assert written[:3] == [2, 6, 10] and written[-1] - written[-2] == 60 and len(written) < 100


def test_a_log_speaks_of_work_outside_any_stage_only_if_it_lasts(watched):
    (clock, stages), written = watched, []
    log = Log(written.append, clock)
    with stage("Storing"):
        clock.now = 3
        log(stages)
        clock.now = 6
        log(stages)
    for clock.now in (7, 8):
        log(stages)
    assert written == ["Storing (3 s so far)", "Working (8 s so far)"]


@pytest.mark.parametrize("terminal", [False, True])
def test_a_stage_is_shown_while_it_holds_up_its_thread(monkeypatch, terminal):
    shown = threading.Event()

    class Stream(io.StringIO):
        def isatty(self):
            return terminal

        def write(self, text):
            if "Loading (" in text:
                shown.set()
            return super().write(text)

    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr("sys.stderr", stream := Stream())
    monkeypatch.setattr(progress, "_NOTICED", 0.0)
    with progress.loading():
        assert shown.wait(60)
    assert ("\x1b[" in stream.getvalue()) == terminal
