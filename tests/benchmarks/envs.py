"""The environments' speed beside the SimPy engine's, in CPU time: python tests/benchmarks/envs.py

The engine emulates and measures a solved scenario, and records nothing. `Offloading` is made by
`gymnasium.make`, with its usual wrappers, and replays the same decisions, so that no agent's time is counted.
Figures are medians of interleaved repeats.
"""

import statistics
import time

import gymnasium

import mecnet
import mecnet.envs
from mecnet.experiments.emulating import Emulator
from mecnet.opening.stations import make_setup

REPEATS = 3
SCENARIOS = {
    "paper": {"arrivals.rounds": 200},
    "shift": {},
    "mm1": {"arrivals.duration": 20_000},
    "tang-wong": {"arrivals.duration": 60},
}


def seconds(work):
    start = time.process_time()
    work()
    return time.process_time() - start


def baseline_actions(env):
    env.reset(seed=1)
    actions, over = [], False
    while not over:
        actions.append(env.unwrapped.baseline_action())
        over = env.step(actions[-1])[3]
    return actions


def replay(env, actions):
    env.reset(seed=1)
    for action in actions:
        env.step(action)


def offloading(name, overrides):
    scenario = mecnet.load(name, overrides | {"seed": 1, "run.replications": 1})
    env = gymnasium.make("mecnet/Offloading-v0", scenario=scenario)
    actions, setup = baseline_actions(env), make_setup(scenario)
    engine = Emulator(setup, "simpy")
    times = [(seconds(engine.run), seconds(lambda: replay(env, actions))) for _ in range(REPEATS)]
    alone, stepped = map(statistics.median, zip(*times, strict=True))
    share = statistics.median(run / episode for run, episode in times)
    print(
        f"{name:10} engine {len(actions) / alone:8,.0f} tasks/s   Offloading {len(actions) / stepped:7,.0f} "
        f"steps/s   {share:.2f} of the engine   reset {seconds(env.reset) * 1e3:.0f} ms"
    )


def pricing():
    env = gymnasium.make("mecnet/Pricing-v0", scenario="shift")
    actions = baseline_actions(env)
    episode = statistics.median(seconds(lambda: replay(env, actions)) for _ in range(REPEATS))
    print(f"shift      Pricing {len(actions) / episode:,.0f} steps/s")


if __name__ == "__main__":
    for name, overrides in SCENARIOS.items():
        offloading(name, overrides)
    pricing()
