import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mecnet
from mecnet.emulation import fast, world
from mecnet.workload import arrivals
from tests.support import POISSON, assert_consistent, run


def spread(mean):
    return st.sampled_from(
        [mean, {"dist": "exponential", "mean": mean}, {"dist": "uniform", "low": 0, "high": 2 * mean}]
    )


@st.composite
def scenarios(draw):
    """Constants abound, so that ties do."""

    def pick(*choices):
        return draw(st.sampled_from(choices))

    process, radio = pick("rounds", "poisson", "closed", "trace"), draw(st.booleans())
    programs = [
        {
            "name": name,
            "workload": draw(spread(pick(5e8, 1e9))),
            "price": pick(0, 1e-9),
            "install_time": pick(0, 4, 11),
        }
        for name in ("thumbnail", "transcode", "classify")
    ]
    programs[2]["price"] = pick(None, 2e-9)
    scenario = {
        "seed": draw(st.integers(0, 99)),
        "station": {"cpu": pick(1e9, 4e9), "preinstalled": draw(st.booleans())},
        "programs": programs,
        "devices": {
            "count": draw(st.integers(1, 9)),
            "cpu": pick(2e8, {"dist": "uniform", "low": 1e8, "high": 4e8}),
        },
        "game": {"pricing": "fixed", "policy": pick("threshold", "threshold", "always", "never")},
        "run": {"replications": pick(1, 2)},
        "network": pick(None, None, {"grid": 3, "spacing": 400}),
    }
    if radio:
        scenario["radio"] = {
            "bandwidth": 1e6,
            "power": 0.2,
            "noise": 4e-15,
            "distance": 900,
            "channels": pick(None, 1, 2),
        }
        scenario["radio"]["fading"] = pick("none", "rayleigh")
        for program in programs:
            program["input"] = 2e6
    else:
        scenario["devices"]["theta"] = pick(4e-9, 5e-9, {"dist": "uniform", "low": -1e-9, "high": 6e-9})
    if process == "rounds":
        scenario["arrivals"] = {"rounds": draw(st.integers(1, 25))}
        scenario["station"]["sharing"] = pick("processor", "static")
        scenario["game"]["policy"] = pick(scenario["game"]["policy"], "informed")
    elif process == "closed":
        scenario["arrivals"] = {
            "process": process,
            "think_time": draw(spread(pick(0.5, 3)) | st.just(0)),
            "duration": 90,
        }
    elif process == "trace":
        scenario["arrivals"] = {
            "process": process,
            "file": str(mecnet.load("trace").sources["requests.csv"].path),
        }
        scenario["arrivals"]["workload_scale"] = 1e6
    else:
        scenario["arrivals"] = {"process": process, "rate": pick(0.05, 0.4), "duration": 90}
        scenario["events"] = pick([], [{"at": 30, "set": {"arrivals.rate": 0.2, "devices.count": 4}}])
        scenario["mobility"] = pick(None, {"speed": 20}) if scenario["network"] else None
    return scenario


@settings(max_examples=120)
@given(scenarios())
def test_the_engines_agree_task_by_task(monkeypatch, scenario):
    # Small blocks, so that tasks outlast them; small priors, since both engines get the same plan.
    for module in (arrivals, fast, world):
        monkeypatch.setattr(module, "BLOCK", 32)
    monkeypatch.setattr("mecnet.experiments.markets.FINEST", 10)
    reference, compiled = (run(scenario, engine=engine) for engine in ("simpy", "fast"))
    pd.testing.assert_frame_equal(compiled.tasks, reference.tasks, rtol=0, atol=1e-9)
    for key in ("profit", "utilisation", "installation_time"):
        assert compiled.summary[key] == pytest.approx(reference.summary[key], abs=1e-6)
    assert (reference.summary["engine"], compiled.summary["engine"]) == ("simpy", "fast")
    assert_consistent(compiled)


@pytest.mark.parametrize(
    ("overrides", "reason"),
    [
        ({"protocol.loss": 0.1}, "protocol"),
        ({"controller.period": 10}, "controller"),
        ({"game.policy": "learning"}, "learn"),
        ({"events": [{"at": 1, "set": {"station.cpu": 1e9}}]}, "events that change station.cpu"),
    ],
)
def test_the_fast_engine_says_why_it_cannot_serve(overrides, reason):
    with pytest.raises(mecnet.InputError, match=f"engine 'fast' cannot serve .*{reason}"):
        run("paper", POISSON | overrides)


def test_simpy_is_the_default_for_a_run():
    assert run("paper", {"arrivals.rounds": 1}, engine=None).summary["engine"] == "simpy"
