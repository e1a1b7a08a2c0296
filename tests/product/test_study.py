import pandas as pd
import pytest

import mecnet
from tests.support import ROOT, few

FOUR_CORES = {"station.cores": 4, "station.cpu": 2.5e8}


@pytest.mark.parametrize(
    ("name", "point"),
    few(
        [
            ("load", {"station.cpu": 1e9, "devices.count": 100}),
            ("spread", {"devices.cpu": 1.3e7, "programs.job.workload.std": 5e7}),
            ("beliefs", {"station.cpu": 1e8, "game.belief": "transient"}),
            (
                "sharing",
                {
                    "station.cores": 4,
                    "station.cpu": 2.5e8,
                    "radio.sharing": "time",
                    "game.belief": "transient",
                },
            ),
            (
                "rivals",
                {
                    "cloud.price": 6e-8,
                    "game.stations": "competing",
                    "network.reach": 1,
                    "game.belief": "expected-m",
                },
            ),
            (
                "rivals",
                {
                    "cloud.price": 2e-8,
                    "game.stations": "alone",
                    "network.reach": 0,
                    "game.belief": "measured",
                },
            ),
        ],
        0,
        1,
        4,
    ),
)
def test_a_point_of_the_study_is_remade_as_committed(name, point):
    remade = mecnet.sweep(f"study-{name}", {key: [value] for key, value in point.items()}, jobs=1).table
    committed = pd.read_csv(ROOT / "results" / name / "results.csv")
    committed = committed[(committed[list(point)] == list(point.values())).all(axis=1)].reset_index(drop=True)
    numbers = remade.select_dtypes("number").columns.drop("gap")
    pd.testing.assert_frame_equal(
        remade[numbers], committed[numbers], check_dtype=False, rtol=1e-4, atol=1e-12
    )


@pytest.mark.slow
def test_a_point_of_the_study_of_protocols_is_remade_as_committed():
    point = {"arrivals.rate": [1], "protocol.latency": [0.01]}
    (delay,) = mecnet.sweep("study-protocols", point, protocol="two-choices", jobs=1).table.delay
    committed = pd.read_csv(ROOT / "results" / "protocols" / "results.csv", index_col=[0, 1, 2])
    assert delay == pytest.approx(committed.delay[1, 0.01, "two-choices"], rel=1e-4)


def test_the_results_stay_small():
    files = [
        path
        for path in (ROOT / "results").rglob("*.*")
        if not {"runs", "points", "report.html"} & set(path.relative_to(ROOT).parts)
    ]
    assert 0 < sum(path.stat().st_size for path in files) < 6e6
