"""The devices' environments follow their APIs, and are the emulator of `mecnet.run` and no other."""

import copy
import pickle
from types import SimpleNamespace

import gymnasium
import numpy as np
import pandas as pd
import pytest
from gymnasium.utils.env_checker import check_env
from pettingzoo.test import parallel_api_test, parallel_seed_test

import mecnet
from mecnet import envs
from mecnet.envs import episodes
from mecnet.workload import arrivals
from tests.engines.test_engines import generated
from tests.support import LONG, replay

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:tests", "ignore::UserWarning:mecnet")
FEW_ROUNDS = {"arrivals.rounds": 4}
SHORT = {"arrivals.duration": 2}
SEEDS = range(400 if LONG else 16)


def erratic(observation):
    """Any action, masked ones too, by the last digits of all that it sees."""
    return int(observation.view(np.uint32).sum() // 7 % ((len(observation) - 8) // 5 + 1))


def play(env, agent=None, seed=None):
    """Each step's reward, and each task's cost."""
    (observation, info), rewards, costs, truncated = env.reset(seed=seed), [], [], False
    while not truncated:
        assert observation in env.observation_space and info["action_mask"][0]
        assert list(info["action_mask"][1:]) == list(observation[8::5])
        action = agent(observation) if agent else env.baseline_action()
        observation, reward, terminated, truncated, info = env.step(action)
        rewards.append(reward)
        costs += info["ended"]
        assert not terminated
    assert sorted(number for number, _ in costs) == list(range(len(costs)))
    return rewards, [cost for _, cost in sorted(costs)]


def varied(seed, **changes):
    scenario = generated(seed)
    if scenario["game"]["policy"] in ("informed", "learning"):
        scenario["game"]["policy"] = "threshold"
    return mecnet.load(scenario, changes)


@pytest.fixture(autouse=True)
def small(coarse, monkeypatch):
    """Blocks that end within an instant, and coarse priors."""
    monkeypatch.setattr(arrivals, "BLOCK", 32)
    monkeypatch.setattr(episodes, "FEW", 20)
    monkeypatch.setattr("mecnet.planning.demand.FINEST", 10)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("scenario", "overrides"), [("paper", FEW_ROUNDS), ("tang-wong", SHORT)])
def test_the_libraries_own_checks_pass(scenario, overrides):
    check_env(gymnasium.make("mecnet/Offloading-v0", scenario=scenario, overrides=overrides).unwrapped)
    parallel_api_test(envs.parallel_env(scenario, overrides), num_cycles=30)
    parallel_seed_test(lambda: envs.parallel_env(scenario, overrides))


def test_the_scenarios_below_have_every_mechanism():
    found = [varied(seed).settings for seed in SEEDS]
    assert {own.arrivals.process for own in found} == {"rounds", "poisson", "periodic", "closed"}
    for key in ("cloud", "protocol", "downlink", "events", "controller", "forwards"):
        assert any(getattr(own, key) for own in found), key
    assert any(own.devices.queue and own.arrivals.process in ("poisson", "periodic") for own in found)
    assert any(program.drop for own in found for program in own.programs)


@pytest.mark.parametrize("seed", SEEDS)
def test_rewards_add_up_to_a_run_with_the_same_decisions(seed):
    scenario = varied(seed, **{"game.policy": None, "run.replications": 2})
    weight = 0.5 * scenario.knows_power
    env = envs.Offloading(scenario, drop_penalty=3, energy_weight=weight)
    tasks = mecnet.run(mecnet.load(scenario, {"seed": 77}), policy=envs.as_policy(erratic, env)).tasks
    cost = tasks.delay + tasks.payment + weight * tasks.energy.fillna(0) + 3 * (tasks.status == "dropped")
    for replication, given in enumerate((77, None)):
        rewards, costs = play(env, erratic, given)
        np.testing.assert_allclose(costs, cost[tasks.replication == replication], rtol=1e-12)
        assert len(rewards) == max(len(costs), 1)
        assert sum(rewards) == pytest.approx(-sum(costs), rel=1e-12)


@pytest.mark.parametrize("seed", SEEDS[::2])
def test_the_baseline_is_the_scenarios_own_run(seed):
    scenario = varied(seed, **{"run.replications": 1})
    tasks = mecnet.run(scenario).tasks
    costs = play(envs.Offloading(scenario, drop_penalty=0), seed=seed)[1]
    np.testing.assert_allclose(costs, tasks.delay + tasks.payment)


class Scripted:
    """Goes to the option that a device's number names, if it is on offer."""

    def __init__(self, env):
        self.coder = env.coder

    def decide(self, task):
        offered = dict(zip(self.coder.actions(task), task.options, strict=True))
        option = offered.get((task.device + 1) % len(self.coder.places))
        return option.name if option else False


@pytest.mark.parametrize("seed", SEEDS if LONG else SEEDS[::2])
def test_each_devices_rewards_add_up_to_its_own_tasks(seed):
    scenario = varied(seed, **{"game.policy": None, "run.replications": 1})
    env = envs.parallel_env(scenario, drop_penalty=0)
    tasks = mecnet.run(scenario, policy=Scripted(env)).tasks
    (observations, infos), total, seen = env.reset(seed=seed), pd.Series(0.0, env.possible_agents), []
    steps = 0
    while env.agents:
        busy = [n for n, agent in enumerate(env.agents) if infos[agent]["has_task"]]
        seen += [(n, observations[f"device_{n}"][1]) for n in busy]
        assert env.state() in env.state_space and not np.delete(env.state(), busy, axis=0).any()
        observations, rewards, _, _, infos = env.step(
            {f"device_{n}": (n + 1) % len(env.places) for n in busy}
        )
        total, steps = total + pd.Series(rewards), steps + 1
    cost = np.bincount(tasks.device, tasks.delay + tasks.payment, len(total))
    np.testing.assert_allclose(-total, cost, rtol=1e-12)
    shown = np.column_stack([tasks.device, np.minimum(tasks.local_time / env.time_unit, 10)])
    np.testing.assert_allclose(sorted(seen), sorted(shown.tolist()), rtol=1e-6)
    if scenario.process != "closed":
        assert steps == len(tasks.groupby(["round", "arrival"]))


def test_a_worked_episode(tmp_path):
    """Two tasks of 1 and 3 Gcycles, for a 1 GHz station at 1 s a Gcycle, or a 0.1 GHz device."""
    env = envs.Offloading(
        replay(tmp_path, [0, 0.5], [1, 3], uploads=[0.25, 0]), {"game.belief": "expected-m"}
    )
    first = dict(zip(env.features, env.reset(seed=1)[0], strict=True))
    assert env.time_unit == pytest.approx(20, rel=0.01)
    seconds = {"local_time": 10, "upload_time": 0.25, "saving": 9.75, "station.payment": 1}
    assert {name: first[name] * env.time_unit for name in seconds} == pytest.approx(seconds)
    assert (first["workload"], first["station.offered"], first["station.backlog"]) == (0.5, 1, 0)
    observation, reward, *_ = env.step(1)
    assert reward == -2.25  # Its upload, its payment, and its time alone.
    assert observation[-1] * env.time_unit == pytest.approx(2)
    # They share the CPU from 0.5 s to 2 s, which holds each up by 0.75 s.
    _, reward, terminated, truncated, info = env.step(np.array(1))
    assert (reward, terminated, truncated) == (pytest.approx(-(6 + 2 * 0.75)), False, True)
    assert dict(info["ended"]) == pytest.approx({0: 3.0, 1: 6.75})
    with pytest.raises(gymnasium.error.ResetNeeded):
        env.step(0)


def test_one_devices_tasks_of_one_instant_take_a_step_each(tmp_path):
    env = envs.parallel_env(replay(tmp_path, [0, 0, 1], [1, 2, 3]), {"devices.queue": False})
    env.reset(seed=1)
    assert [env.step({"device_0": 0})[1]["device_0"] for _ in range(3)] == [-10, -20, -30]
    assert not env.agents


@pytest.mark.slow
def test_actions_name_the_same_places_from_every_station():
    env = envs.Offloading("tang-wong", SHORT | {"network.reach": 2, "cloud.cpu": "1 GHz"})
    assert env.places == ("local", "station", "neighbour_1", "neighbour_2", "cloud")
    scenario = mecnet.load(env.series.scenario)
    for action, place in enumerate(env.places):
        tasks = mecnet.run(scenario, policy=envs.as_policy(lambda _, own=action: own, env)).tasks
        server, home = tasks.server.astype(object), tasks.station.astype(object)
        expected = {"local": server.isna(), "station": server == home, "cloud": server == "cloud"}
        assert expected.get(place, (server != home) & server.isin(home)).all()
    with pytest.raises(mecnet.InputError, match="no way from station"):
        mecnet.run(mecnet.load(scenario, {"network.reach": 4}), policy=envs.as_policy(erratic, env))


def test_an_episode_with_no_tasks_ends_at_its_first_step():
    env = envs.Offloading("mm1", {"arrivals.duration": 1e-6, "arrivals.warmup": None})
    assert play(env, seed=1) == ([0.0], [])


def test_a_reset_does_not_solve(monkeypatch):
    made = [envs.Offloading("paper", FEW_ROUNDS), envs.parallel_env("paper", FEW_ROUNDS), envs.Pricing()]
    monkeypatch.setattr("mecnet.game.beliefs.Game.__init__", lambda *_, **__: pytest.fail("solved"))
    for env in made:
        env.reset(seed=3)
        env.reset()
    with pytest.raises(pytest.fail.Exception):
        envs.Offloading("paper", {"station.cpu": 3e8})


def test_evaluate_pairs_the_agent_with_the_baseline_and_leaves_the_episode_alone():
    scenario = mecnet.load("paper", FEW_ROUNDS | {"run.replications": 3, "seed": 5})
    tasks = mecnet.run(scenario).tasks
    local, usual = (
        -own.groupby(tasks.replication).sum() for own in (tasks.local_time, tasks.delay + tasks.payment)
    )
    for env in (envs.Offloading(scenario), envs.parallel_env(scenario)):
        env.reset(seed=9)
        each = {f"device_{n}": lambda _: 0 for n in range(100)}
        score = envs.evaluate(each, env, episodes=3, seed=5)
        assert (score["agent"]["mean"], score["baseline"]["mean"]) == pytest.approx(
            (local.mean(), usual.mean())
        )
        half = 4.302653 * (local - usual).sem()
        assert score["difference"]["high"] == pytest.approx((local - usual).mean() + half)
        assert (env.series.seed, env.series.replication) == (9, 0)
        env.step(env.baseline_action())


def test_a_model_is_asked_for_its_best_action_among_those_on_offer():
    class Model:
        def predict(self, observation, deterministic=False, action_masks=None):
            return np.array(np.flatnonzero(action_masks)[-1] * deterministic), None

    scenario = mecnet.load("paper", FEW_ROUNDS)
    own = mecnet.run(scenario, policy=envs.as_policy(Model(), envs.Offloading(scenario)))
    assert own.summary["tasks"]["edge"] == (own.tasks.program != "text").sum()


def test_mistakes_are_named():
    env, many = envs.Offloading("paper", FEW_ROUNDS), envs.parallel_env("paper", FEW_ROUNDS)
    env.reset(seed=1)
    many.reset(seed=1)
    normalised = SimpleNamespace(
        predict=erratic, get_vec_normalize_env=lambda: SimpleNamespace(norm_obs=True)
    )
    for message, mistake in {
        r"0 \(local\), 1 \(station\), not 2": lambda: env.step(2),
        "not 0.5": lambda: env.step(0.5),
        "device_0 has a task": lambda: many.step({}),
        "no agent 'device0'": lambda: many.step({"device0": 1}),
        "drop_penalty": lambda: envs.Offloading("paper", drop_penalty=-1),
        "'learning' cannot be": lambda: envs.Offloading("mm1", {"game.policy": "learning"}),
        "agent: must be a function": lambda: envs.as_policy(3, env),
        "VecNormalize": lambda: envs.evaluate(normalised, env),
        "must be mecnet's Pricing": lambda: envs.as_controller(erratic, env),
        "NormalizeObservation": lambda: envs.as_policy(erratic, gymnasium.wrappers.NormalizeObservation(env)),
    }.items():
        with pytest.raises(mecnet.InputError, match=message):
            mistake()
    with pytest.warns(UserWarning, match="in turn"):
        envs.as_policy(erratic, many)
    with pytest.warns(UserWarning, match="leave that part of the energy out"):
        envs.Offloading("paper", energy_weight=2)


def both(scenario):
    return envs.Offloading(scenario), envs.parallel_env(scenario)


def test_rewards_weigh_energy_as_the_scenario_does():
    """Each of 80 tasks takes 1 s and 1 J on its device, or 1.2 s and 0.1 J at the station."""
    scenario = {
        "station": {"cpu": "20 GHz"},
        "programs": [{"name": "job", "workload": "1 Gcycles", "input": "1 Mbit"}],
        "devices": {"count": 4, "cpu": "1 GHz", "kappa": 1e-27, "energy_weight": 5},
        "radio": {"rate": "1 Mbit/s", "power": "100 mW"},
        "arrivals": {"rounds": 20},
        "game": {"pricing": "none"},
    }
    for env in both(scenario):
        score = envs.evaluate(lambda _: 0, env, episodes=2)
        assert (score["agent"]["mean"], score["baseline"]["mean"]) == pytest.approx((-480, -136))
    timed = envs.evaluate(lambda _: 0, envs.Offloading(scenario, energy_weight=0), episodes=2)
    assert timed["agent"]["mean"] == pytest.approx(-80)


def test_letting_tasks_drop_does_not_beat_finishing_them():
    """A drop costs the deadline's 1 s, a local run's 2 s and the payment of 1 s. At the station, 1.5 s."""
    scenario = {
        "station": {"cpu": "40 GHz"},
        "programs": [{"name": "job", "workload": 2e9, "deadline": 1, "drop": True, "price": 5e-10}],
        "devices": {"count": 10, "cpu": "1 GHz", "theta": 1e-9},
        "arrivals": {"rounds": 20},
        "game": {"pricing": "fixed"},
    }
    for env in both(scenario):
        score = envs.evaluate(lambda _: 0, env, episodes=2)
        assert (score["agent"]["mean"], score["baseline"]["mean"]) == pytest.approx((-800, -300))


def has_drops_of_known_tasks(seed):
    scenario = generated(seed)
    steady = not (scenario.get("controller") or scenario.get("mobility"))
    return (
        steady
        and scenario["arrivals"]["process"] != "closed"
        and any("drop" in p for p in scenario["programs"])
    )


@pytest.mark.parametrize("seed", [*filter(has_drops_of_known_tasks, SEEDS if LONG else SEEDS[4:])])
def test_no_task_costs_less_dropped_than_finished(seed):
    env = envs.Offloading(varied(seed, **{"game.policy": None, "run.replications": 1}), energy_weight=2)
    plays = []
    for agent in (erratic, lambda _: 0, lambda _: 1):
        tasks = mecnet.run(
            mecnet.load(env.series.scenario, {"seed": 5}), policy=envs.as_policy(agent, env)
        ).tasks
        plays.append(pd.DataFrame({"cost": play(env, agent, 5)[1], "dropped": tasks.status == "dropped"}))
    costs = pd.concat(plays).assign(task=lambda frame: frame.index)
    cheapest_drop = costs[costs.dropped].groupby("task").cost.min()
    dearest_finish = costs[~costs.dropped].groupby("task").cost.max()
    assert not ((cheapest_drop - dearest_finish) < 0).any()


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
@pytest.mark.parametrize(
    ("make", "scenario", "overrides"),
    [
        (envs.Offloading, "tang-wong", SHORT),
        (envs.parallel_env, "paper", FEW_ROUNDS),
        (envs.Offloading, varied(15), None),  # Its solution holds closures.
        (envs.Pricing, "shift", {"arrivals.duration": "11 min", "arrivals.rate": 0.01}),
    ],
)
def test_a_copy_goes_on_as_the_original_does(make, scenario, overrides, clone):
    env = make(scenario, overrides, render_mode=None)
    env.reset(seed=1)
    env.step(env.baseline_action())
    twin = clone(env)
    for _ in range(2):
        np.testing.assert_equal(twin.step(twin.baseline_action()), env.step(env.baseline_action()))
    np.testing.assert_equal(twin.reset(), env.reset())


def test_a_generator_that_is_set_decides_the_next_episodes():
    for env in both(mecnet.load("paper", FEW_ROUNDS)):
        seen = []
        for seed in (3, 3, 4):
            env.np_random = np.random.default_rng(seed)
            for _ in range(2):
                env.reset()
                seen.append((env.series.seed, env.series.replication))
        assert seen[:2] == seen[2:4] != seen[4:] and seen[1] == (seen[0][0], 1)
    with pytest.raises(TypeError, match="render_mode"):
        envs.Offloading("paper", render_mode="human")
