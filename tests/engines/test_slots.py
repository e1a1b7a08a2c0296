"""The slotted uplink against hand calculations, its theory, and a plain loop over the slots."""

import random

import numpy as np
import pytest

from tests.engines.slot_loop import PARTS, by_the_rules, cell, emulate, traced
from tests.support import LONG

MS = 1e-3
SRSRAN = {"pattern": "DDDDDDSUUU", "period": 20 * MS}
SHORT = {"pattern": "DDDSU", "period": 5 * MS}
FDD = {"pattern": "F", "period": 1 * MS}


def close(values, expected):
    np.testing.assert_allclose(values, expected, rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize(
    ("mac", "ends"), [(SHORT, (7.5, 2.5, 45, 40)), (SRSRAN, (9, 4, 34.5, 29.5)), (FDD, (6, 1.5, 17, 12.5))]
)
def test_a_lone_upload_ends_as_counted_by_hand(tmp_path, mac, ends):
    arrivals = traced(tmp_path, (0.3 * MS, 0, 800), (1 + 0.3 * MS, 0, 800_000))
    asked, configured = (
        emulate(cell(mac | {"access": access}, arrivals=arrivals))[0] for access in ("request", "configured")
    )
    close([asked.end[0], configured.end[0], asked.end[1] - 1, configured.end[1] - 1], np.multiply(ends, MS))
    assert not asked.channel_wait.any() and not configured.channel_wait.any()


def drawn_cell(seed):
    draw = random.Random(seed)
    pick = lambda *options: draw.choice(options)  # noqa: E731
    mac = {
        "pattern": pick("DDDSU", "DDDDDDSUUU", "F", "DSUU", "UFD"),
        "access": pick("request", "configured"),
        "period": pick(0.5, 1, 2.5, 3.3, 10) * MS,
        "offset": pick(0, "random", 0.7 * MS),
        "first_grant": pick(100, 4096, 30_000),
        "lead": pick(0, 1, 4),
        "k2": pick(0, 2, 4),
        "bler": pick(0, 0.1, 0.4),
        "scheduler": pick("proportional-fair", "round-robin", "max-rate"),
        "processing": pick(0, 0.8 * MS),
    }
    radio = pick(
        {"bandwidth": "5 MHz"}, {"bandwidth": "10 MHz"}, {"bandwidth": "5 MHz", "subcarrier": "15 kHz"}
    )
    radio |= {
        "distance": {"dist": "uniform", "low": 50, "high": pick(300, 900)},
        "fading": pick("none", "rayleigh"),
    }
    if radio["fading"] == "rayleigh" and pick(True, False):
        mac["coherence"] = pick(0.5, 3) * MS
    program = {"input": {"dist": "exponential", "mean": pick(500, 8000, 20_000)}}
    program |= pick({}, {}, {"deadline": pick(6.1, 20.3) * MS, "drop": True})
    devices = pick(1, 3, 8)
    stream = {"process": "poisson", "rate": pick(200, 600) / devices, "duration": 0.08}
    arrivals = pick({"rounds": 4}, stream, stream, stream)
    tables = cell(mac, radio, devices, program, arrivals, seed=seed)
    tables["devices"]["queue"] = "rounds" not in arrivals and pick(True, False)
    return tables


@pytest.mark.parametrize("seed", range(1500 if LONG else 30))
def test_generated_cells_agree_with_a_plain_loop_upload_by_upload(seed):
    tasks, world = emulate(drawn_cell(seed))
    scenario = world.plane.equipment.scenario
    tasks, mac = tasks[np.isfinite(tasks.upload_time)], scenario.settings.mac
    plain, served = by_the_rules(scenario, tasks), tasks.status == "edge"
    close(tasks.end.where(served), plain.end)
    close(tasks.upload_energy, 0.2 * plain.slots_on_air * 15 / scenario.settings.radio.subcarrier)
    close(tasks[PARTS][served].sum(axis=1) + mac.processing, tasks.upload_time[served])
    close(tasks.end[~served], tasks.finish[~served])
    assert (tasks[[*PARTS, "channel_wait"]] >= 0).all(axis=None)
    assert mac.bler or not tasks.retransmission_wait.any()
