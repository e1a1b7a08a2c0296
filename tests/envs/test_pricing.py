"""The station's environment follows its API, and earns what a controller with its answers does."""

import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

import mecnet
from mecnet import envs
from tests.engines.test_engines import generated
from tests.support import LONG, POISSON, few, replay

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:tests", "ignore::UserWarning:mecnet")
STREAM = POISSON | {"controller.period": 100, "run.replications": 1}
STREAMS = [seed for seed in range(300 if LONG else 8) if generated(seed)["arrivals"]["process"] != "rounds"]


def erratic(observation):
    """Prices and a cache that follow the last digits of all that it sees."""
    return np.random.default_rng(observation.view(np.uint32)).uniform(-1, 1, 2 * (len(observation) - 3) // 5)


def play(env, agent=None, seed=None):
    (observation, _), rewards, truncated = env.reset(seed=seed), [], False
    while not truncated:
        assert observation in env.observation_space
        action = agent(observation) if agent else env.baseline_action()
        observation, reward, terminated, truncated, _ = env.step(action)
        rewards.append(reward)
        assert not terminated
    return rewards


@pytest.mark.filterwarnings("error")
def test_gymnasiums_own_check_passes():
    check_env(gymnasium.make("mecnet/Pricing-v0", scenario="shift").unwrapped)


@pytest.mark.usefixtures("coarse")
@pytest.mark.parametrize("seed", few(STREAMS, 0, 1, 3, -1))
def test_rewards_add_up_to_the_profit_of_a_run_with_the_same_answers(monkeypatch, seed):
    monkeypatch.setattr("mecnet.planning.demand.FINEST", 10)
    tables = generated(seed) | {"controller": {"period": 13}, "run": {"replications": 1}}
    tables["game"]["pricing"], tables["station"]["storage"] = "differentiated", "2 Mbit"
    tables["game"]["gap"], tables["devices"]["count"] = 0.05, 9
    tables["events"] = [own for own in tables["events"] if "programs.thumbnail.price" not in own["set"]]
    for program in tables["programs"]:
        program |= {"price": None, "cost": 0.5}
    scenario = mecnet.load(tables)
    env = envs.Pricing(scenario, station=scenario.layout.names[scenario.layout.home[0]])
    engine = "fast" if LONG and seed % 2 else "simpy"
    summary = mecnet.run(scenario, controller=envs.as_controller(erratic, env), engine=engine).summary
    (own,) = [station for station in summary["stations"] if station["name"] == env.coder.station]
    assert sum(play(env, erratic, seed)) == pytest.approx(own["profit"]["mean"], abs=1e-9)


def test_an_agent_that_opens_runs_alike_on_both_engines(engine):
    scenario = mecnet.load(
        "paper", STREAM | {"station.preinstalled": False, "programs.face.install_time": 30}
    )
    env = envs.Pricing(scenario)
    summary = mecnet.run(scenario, controller=envs.as_controller(erratic, env), engine=engine).summary
    rewards = play(env, erratic, 1)
    assert len(rewards) == 6 and sum(rewards) == pytest.approx(summary["profit"]["mean"])


@pytest.mark.parametrize("theta", [{"dist": "uniform", "low": -1e-7, "high": 1e-7}, 8e-8])
def test_the_baseline_earns_what_the_plan_does(theta):
    scenario = mecnet.load("paper", STREAM | {"devices.theta": theta})
    env, plain = envs.Pricing(scenario), mecnet.run(mecnet.load(scenario, {"controller": None})).summary
    assert env.baseline_action() in env.action_space
    assert env.solution.profit == plain["plan"]["profit"] > 0
    assert sum(play(env, seed=1)) == pytest.approx(plain["profit"]["mean"], rel=1e-5)


@pytest.mark.parametrize(
    "changes",
    [
        {"cloud": {"cpu": 1e8, "price": 2e-8, "latency": 0.1}},
        {"events": [{"at": 100, "set": {"arrivals.rate": 0.2}}], "programs.face.install_time": 5},
        {"events": [{"at": 150, "set": {"programs.face.price": 1e-8}}]},
    ],
)
def test_the_baseline_is_the_run_without_a_controller(changes):
    """Also where the plan's prices alone would give devices another δ."""
    scenario = mecnet.load("paper", STREAM | changes)
    env, plain = envs.Pricing(scenario), mecnet.run(mecnet.load(scenario, {"controller": None}))
    assert sum(play(env, seed=1)) == pytest.approx(plain.summary["profit"]["mean"], rel=1e-12)
    planned = env.baseline_action()
    wrapped = mecnet.run(scenario, controller=envs.as_controller(lambda _: planned, env))
    assert wrapped.tasks.equals(plain.tasks)


def test_the_baseline_returns_to_the_plan_after_another_action():
    env = envs.Pricing("paper", STREAM)
    env.reset(seed=1)
    first, _, last = (
        env.step(own) for own in (env.baseline_action(), [0, 0, 0, -1, -1, 1], env.baseline_action())
    )
    assert last[4]["prices"] == pytest.approx(first[4]["prices"], rel=1e-6)
    assert last[0][3::5].tolist() == first[0][3::5].tolist() == [1, 1, 0]


def test_a_worked_episode(tmp_path):
    """A task of 1 Gcycle each second, and a program that costs 2 each time that it is bought."""
    tables = replay(tmp_path, [0.5, 1.5, 2.5, 3.5], [1, 1, 1, 1], controller={"period": 1})
    tables["station"]["cpu"], tables["programs"] = 1e10, [{"name": "job", "cost": 2}]
    env = envs.Pricing(tables | {"game": {"policy": "always"}}, {"devices.queue": False})
    assert env.ceilings == pytest.approx([1e-8])  # All that a 0.1 GHz device could save.
    assert dict(zip(env.features, env.reset(seed=1)[0], strict=True))["job.held"] == 0
    steps = [env.step(action) for action in ([0, 1], [0.5, 1], [0, -1], [-1, 1])]
    assert [step[1] for step in steps] == pytest.approx([5 - 2, 7.5, 0, -2])
    assert [step[3] for step in steps] == [False, False, False, True]
    seen = [dict(zip(env.features, step[0], strict=True)) for step in steps]
    assert [(own["job.held"], own["job.price"], own["job.misses"] > 0) for own in seen[:3]] == [
        (1, 0.5, False),
        (1, 0.75, False),
        (0, 0, True),
    ]


def test_the_strongest_wishes_that_fit_are_held():
    env = envs.Pricing("paper", STREAM)
    env.reset(seed=1)
    assert list(env.step([0, 0, 0, 0.2, 0.1, 0.3])[4]["prices"]) == ["face", "text"]


def test_mistakes_are_named():
    env = envs.Pricing("paper", STREAM)
    env.reset(seed=1)
    two = STREAM | {"network": {"grid": 3, "spacing": 400}}
    for message, mistake in {
        "must be 6 numbers": lambda: env.step([0, 0]),
        r"not \[nan": lambda: env.step([np.nan] * 6),
        "needs a stream": lambda: envs.Pricing("paper"),
        "controller.period: missing": lambda: envs.Pricing("paper", POISSON),
        "'lru': has no effect": lambda: envs.Pricing("shift", {"controller.kind": "lru"}),
        "name the one": lambda: envs.Pricing("paper", two),
        "there is no 'north'": lambda: envs.Pricing("paper", two, station="north"),
        "has no 'cell-0'": lambda: mecnet.run(
            mecnet.load("paper", two), controller=envs.as_controller(erratic, env)
        ),
        "has the programs face": lambda: mecnet.run("shift", controller=envs.as_controller(erratic, env)),
    }.items():
        with pytest.raises(mecnet.InputError, match=message):
            mistake()
