import numpy as np
import pytest
from scipy import stats

import mecnet
from mecnet.workload.arrivals import Traffic
from tests.support import write
from tests.workload.scenarios import small

LAW = {"bandwidth": 1e6, "power": 0.1, "noise": 1e-13, "path_loss": "log-distance", "exponent": 4}
LAW |= {"sharing": "time", "interference": True}
STREAM = {"process": "poisson", "rate": 1, "duration": 10}


def heard(scenario, overrides=None):
    traffic = Traffic(mecnet.load(scenario, overrides), 0)
    tasks = next(traffic.blocks())
    return (
        traffic,
        tasks,
        traffic.gains.of(tasks.round, tasks.device, tasks.arrival, tasks.station, tasks.tie),
    )


def metres(gains):
    return (1e12 / gains) ** 0.25


@pytest.mark.parametrize(
    "rows", [("name,x,y", "a,0,0", "b,1000,0"), ("name,lat,lon", "a,60,10", "b,60.0089932,10")]
)
def test_devices_at_a_distance_lie_evenly_around_their_station(tmp_path, rows):
    scenario = small(radio=LAW | {"distance": 300}, network={"stations": write(tmp_path, "s.csv", *rows)})
    _, tasks, gains = heard(scenario)
    assert not gains[np.arange(len(tasks)), tasks.station].any()
    cosine = (1000**2 + 300**2 - metres(gains.sum(axis=1)) ** 2) / (2 * 1000 * 300)
    assert stats.kstest(np.arccos(cosine.clip(-1, 1)), stats.uniform(0, np.pi).cdf).pvalue > 1e-4


def test_a_moving_device_is_heard_from_where_it_is(tmp_path):
    scenario = small(devices={"cpu": 1e9}, radio=LAW, arrivals=STREAM | {"rate": 9})
    files = {"network.stations": write(tmp_path, "s.csv", "name,x,y", "a,0,0", "b,1000,0")}
    files["mobility.file"] = write(tmp_path, "m.csv", "device,time,x,y", "cab,0,100,0", "cab,10,900,0")
    _, tasks, gains = heard(scenario, files)
    x = 100 + 80 * tasks.arrival
    np.testing.assert_allclose(metres(gains.sum(axis=1)), np.maximum(x, 1000 - x))


def test_shadowing_stays_with_a_pair_and_fading_changes_with_each_task():
    scenario = small(radio=LAW | {"radius": 100}, arrivals=STREAM, network={"grid": 7, "spacing": 500})
    _, tasks, plain = heard(scenario)
    others = plain > 0
    shadow = np.zeros_like(plain)
    shadow[others] = 10 * np.log10(heard(scenario, {"radio.shadowing": 8})[2][others] / plain[others])
    _, first, device = np.unique(tasks.device, return_index=True, return_inverse=True)
    np.testing.assert_allclose(shadow, shadow[first][device])
    assert stats.kstest(shadow[first][others[first]], stats.norm(0, 8).cdf).pvalue > 1e-4
    faded = heard(scenario, {"radio.fading": "rayleigh"})[2][others] / plain[others]
    assert stats.kstest(faded, "expon").pvalue > 1e-4 and len(set(faded)) == len(faded)


@pytest.mark.parametrize("arrivals", [STREAM, {"rounds": 9}])
def test_a_task_is_heard_alike_in_a_block_and_alone(arrivals):
    radio = LAW | {"radius": 100, "fading": "rayleigh", "shadowing": 6}
    traffic, tasks, gains = heard(small(radio=radio, arrivals=arrivals, network={"grid": 19, "spacing": 500}))
    for own in (traffic, Traffic(traffic.scenario, 0)):
        for row in (0, 900, len(tasks) - 1):
            task = (
                getattr(tasks, name).item(row) for name in ("round", "device", "arrival", "station", "tie")
            )
            np.testing.assert_allclose(own.gains(*task), gains[row], rtol=1e-12)
