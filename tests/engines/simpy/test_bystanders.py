import pandas as pd
import pytest

from mecnet.engines.simpy import plane
from tests.support import run


@pytest.mark.parametrize(
    ("source", "changes"),
    [
        ("cell", {"radio.channels": 2, "devices.energy_weight": 0.1}),
        ("paper", {"devices.theta": 5e-8, "devices.count": 20}),
        ("paper", {"network.grid": 3, "network.spacing": 100, "devices.count": 3, "station.sharing": "srpt"}),
        ("paper", {"station.cpu": "1 MHz"}),
    ],
)
def test_tasks_that_stay_local_get_the_records_that_asking_each_would_give(source, changes, monkeypatch):
    changes = changes | {"arrivals.rounds": 20}
    quick = run(source, changes, "simpy")
    monkeypatch.setattr(plane, "bystanders", lambda *_: None)
    asked = run(source, changes, "simpy")
    pd.testing.assert_frame_equal(quick.tasks, asked.tasks, check_exact=True)
    assert quick.summary == asked.summary and quick.summary["tasks"]["local"]
