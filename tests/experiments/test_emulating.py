"""Replications, one after another."""

import gc
import weakref

import pytest

from mecnet.experiments import emulating
from tests.support import EXPONENTIAL_THINK, POISSON, run

CLOSED = {"arrivals.process": "closed", "arrivals.think_time": EXPONENTIAL_THINK}


@pytest.mark.parametrize("process", [POISSON, CLOSED])
def test_a_replication_set_up_ahead_is_freed_without_the_garbage_collector(monkeypatch, process):
    made, real = [], emulating.Traffic

    def noted(*arguments):
        made.append(weakref.ref(traffic := real(*arguments)))
        return traffic

    monkeypatch.setattr(emulating, "Traffic", noted)
    keys = process | {"arrivals.duration": 100, "run.replications": 20}
    run("paper", keys, "fast")  # The compiler leaves cycles of its own.
    made.clear()
    gc.disable()
    try:
        run("paper", keys, "fast")
        assert len(made) >= 20 and all(reference() is None for reference in made)
    finally:
        gc.enable()
