"""Each mechanism can be switched off with no draw moved and the plan held, or says why not."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

import mecnet
from mecnet.experiments.switching import kept, switched_off
from mecnet.model.mechanisms.base import Mechanism
from mecnet.model.model import Model
from mecnet.model.setup import Setup
from mecnet.opening.stations import make_setup
from mecnet.workload.arrivals import Traffic
from mecnet.workload.mobility import Tracks
from mecnet.workload.randomness import Randomness
from tests.support import RADIO, write

# What a task is, wherever its device stands and whatever it meets. The uplink's times follow from the place.
DRAWN = ("device", "program", "arrival", "workload", "input", "output", "local_time", "local_energy", "tie")
BY_PLACE = ("station", "snr", "upload_time")
# What goes with another mechanism, since it cannot be without that.
PARTS = {"downlink": "downlink.sharing", "radio.sharing": "radio.interference"}
# The two programs differ only in `drop`, which must not reorder their draws when it goes.
JOB = {"workload": {"dist": "exponential", "mean": 1e9}, "input": 1e5, "output": 1e4, "deadline": 2}
RICH = {
    "station": {"cpu": 4e9, "preinstalled": False, "sharing": "edf"},
    "programs": [JOB | {"name": "a", "drop": True}, JOB | {"name": "b"}],
    "devices": {
        "count": 2,
        "cpu": {"dist": "uniform", "low": 1e9, "high": 2e9},
        "kappa": 1e-27,
        "energy_weight": 1,
    },
    "radio": RADIO | {"sharing": "time", "channels": 1, "interference": True, "fading": "rayleigh"},
    "downlink": {"rate": 1e6, "sharing": "time"},
    "network": {"grid": 2, "spacing": 300},
    "mobility": {"speed": 20},
    "protocol": {"latency": 0.01, "admission": 2},
    "controller": {"kind": "lru", "period": 10},
    "game": {"pricing": "none", "policy": "learning"},
    "arrivals": {"process": "poisson", "rate": 0.3, "duration": 60},
    "events": [{"at": 20, "set": {"station.cpu": 1e9, "arrivals.rate": 0.5}}],
}
FAR = {
    "station": {"cpu": 4e9, "speedup": [1, 1.5], "concurrency": 3},
    "programs": [JOB | {"name": "job"}],
    "devices": {"count": 2, "cpu": 1e9, "theta": {"dist": "uniform", "low": 0, "high": 1e-9}, "queue": False},
    "network": {"grid": 3, "spacing": 300, "reach": 1},
    "cloud": {"cpu": 2e9, "latency": 0.05},
    "game": {"pricing": "none"},
    "arrivals": {"process": "poisson", "rate": 0.3, "duration": 60},
}


class Idle:
    period = 10

    def decide(self, task):
        return False

    def review(self, station):
        return None

    def station(self, station):
        yield station.receive()


@cache
def setups():
    far, rich = make_setup(mecnet.load(FAR)), mecnet.load(RICH)
    # No task is played, so one station's plan can stand for the slow plans of the rich scenario.
    unplanned = Setup(rich, far.markets[:2], far.plans[:2])
    return unplanned, far, replace(far, policy=Idle(), controller=Idle(), protocol=Idle())


def on_nr(**tables):
    radio = RADIO | {"link": "nr", "bandwidth": "20 MHz", "fading": "rayleigh"}
    tables |= {key: RICH[key] for key in ("programs", "arrivals", "devices", "downlink")} | {
        "station": {"cpu": 4e9}
    }
    far = setups()[1]
    return Setup(mecnet.load(tables | {"radio": radio}), far.markets[:1], far.plans[:1])


def drawn(setup):
    (tasks,) = Traffic(setup.scenario, 1).blocks()
    return tasks


def test_every_kind_of_mechanism_is_switched_off_here_or_says_why_it_stays():
    kinds = [kind for kind in Mechanism.__subclasses__() if kind.__module__.startswith("mecnet.")]
    tried = {key for setup in (*setups(), on_nr(), on_nr(mac={})) for key in switched_off(setup)} - {"all"}
    assert tried == {kind.key for kind in kinds if not isinstance(kind.stays, str)}
    assert all(kind.off is not Mechanism.off for kind in kinds if kind.key in tried)


@pytest.mark.parametrize("number", range(3))
def test_switching_one_off_takes_it_alone_away_and_moves_no_draw(number):
    setup = setups()[number]
    variants, tasks = switched_off(setup), drawn(setup)
    for key, (without, _) in variants.items():
        gone = variants.keys() if key == "all" else {key, PARTS.get(key)}
        left = {
            one.key
            for one in without.model.mechanisms
            if not one.stays and one.without(without) is not without
        }
        assert left == variants.keys() - gone - {"all"}, key
        for column in DRAWN + BY_PLACE * (without.scenario.standing == setup.scenario.standing):
            np.testing.assert_array_equal(
                getattr(drawn(without), column), getattr(tasks, column), f"{key}: {column}"
            )
        for held, plan in zip(without.plans, setup.plans, strict=True):
            for term in ("cached", "price", "delta", "threshold", "stretch", "downlink_stretch"):
                np.testing.assert_array_equal(getattr(held, term), getattr(plan, term))


def test_without_its_waits_an_nr_uplink_is_fluid_and_the_tasks_are_the_same():
    slotted, fluid = on_nr(mac={"pattern": "DDDSU"}), on_nr()
    for setup, key, sharing, share in ((slotted, "mac", "time", 0.2), (fluid, "radio.access_delay", None, 1)):
        without = switched_off(setup)[key].setup
        assert (without.model.uplink_sharing, without.model.uplink.link.uplink_share) == (sharing, share)
        assert (drawn(without).upload_time == drawn(without).band_time).all()
        for column in (*DRAWN, "snr"):
            np.testing.assert_array_equal(getattr(drawn(without), column), getattr(drawn(setup), column))


def test_what_stays_on_is_named_with_its_reason():
    assert kept(setups()[0]) == {"devices": "equal devices would have other tasks"}
    crowd = {
        "events": [{"at": 5, "set": {"arrivals.rate": 1}}],
        "game": {"pricing": "none", "policy": "random"},
    }
    model = Model(mecnet.load(FAR | crowd))
    assert model.events.stays == "they change only which tasks arise"
    assert "'mecnet compare'" in model.policy.stays


def test_a_new_mechanism_is_switched_off_by_its_keys_default():
    class Shadows(Mechanism):
        key, stage, effect = "radio.fading", 0, "links fade"

        @classmethod
        def of(cls, scenario):
            return cls()

    setup = replace(setups()[0])
    setup.model.mechanisms += (Shadows(),)
    without, off = switched_off(setup)["radio.fading"]
    assert (without.scenario.settings.radio.fading, off) == ("none", "radio.fading is not set")


def places(scenario, times):
    everyone = np.arange(len(scenario.layout.home))
    tracks = Tracks(scenario, Randomness(scenario.seed, 0))
    return np.array([tracks.position(everyone, np.full(len(everyone), time, float)) for time in times])


def test_without_mobility_walkers_stay_where_they_start():
    setup = setups()[0]
    moving, standing = (places(one.scenario, [0, 30]) for one in (setup, setup.model.mobility.without(setup)))
    assert (moving[0] != moving[1]).any()
    np.testing.assert_array_equal(standing, [moving[0], moving[0]])


def test_without_mobility_a_listed_device_stays_where_the_run_first_has_it(tmp_path):
    rows = ("early,0,0,0", "early,100,1000,0", "late,40,50,0", "late,100,650,0")
    mobility = {"file": write(tmp_path, "moves.csv", "device,time,x,y", *rows), "offset": 20}
    setup = replace(setups()[0], scenario=mecnet.load(RICH | {"mobility": mobility}))
    standing = setup.model.mobility.without(setup)
    assert places(standing.scenario, [0, 50])[..., 0].tolist() == [[200, 50]] * 2
    np.testing.assert_array_equal(drawn(standing).arrival, drawn(setup).arrival)
