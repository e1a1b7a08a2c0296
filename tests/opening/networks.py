"""Generated networks, and how a plan under measured beliefs fares on tasks that no pilot has seen."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import stats

import mecnet
from mecnet.experiments.emulating import Emulator, choose_engine
from mecnet.model.model import Model
from mecnet.opening.pilot import needs_python
from mecnet.opening.stations import make_setup, plan_under
from mecnet.results.summary import summarise


def network(seed):
    """Two or three stations, with a mix of the mechanisms that no formula covers. Left to themselves, the
    devices would load the stations' CPUs by 0.5 to 1.5."""
    rng = np.random.default_rng(seed)

    def pick(*options):
        return options[rng.integers(len(options))]

    stations, devices, load = pick(2, 2, 2, 3), pick(10, 20, 40), rng.uniform(0.5, 1.5)
    process, rate = pick("poisson", "poisson", "poisson", "rounds", "periodic", "closed"), pick(0.2, 0.4)
    cycles, cores = rng.uniform(0.5e9, 1.5e9, pick(1, 1, 2)).tolist(), pick(1, 1, 2)
    programs = [
        {
            "name": f"p{j}",
            "workload": pick(mean, {"dist": "lognormal", "mean": mean, "std": mean / 2}),
            "input": {"dist": "uniform", "low": 2e5, "high": rng.uniform(1e6, 3e6)},
            "output": pick(0, 2e5),
        }
        for j, mean in enumerate(cycles)
    ]
    speed = max(devices * rate * 1e9 / load, 3e9 * cores) / cores
    scenario = {
        "station": {"cpu": speed, "cores": cores, "sharing": pick(*["processor"] * 3, "fcfs")},
        "programs": programs,
        "devices": {"count": devices, "cpu": {"dist": "uniform", "low": 0.6e9, "high": 1.4e9}},
        "network": {"grid": stations, "spacing": 400, "reach": pick(0, 1, 1)},
        "game": {"belief": "measured", "pricing": pick(*["differentiated"] * 3, "uniform", "fixed")},
        "arrivals": {
            "rounds": {},
            "poisson": {"rate": rate, "duration": 400},
            "periodic": {"period": 0.5 / rate, "probability": 0.5, "duration": 400},
            "closed": {"think_time": {"dist": "exponential", "mean": 0.7 / rate}, "duration": 400},
        }[process]
        | {"process": process},
    }
    scenario["devices"]["queue"] = pick(True, False)
    game, stream, sharing = scenario["game"], process != "rounds", pick("dedicated", "time", "frequency")
    if game["pricing"] == "fixed":
        for program in programs:
            program["price"] = rng.uniform(1e-10, 4e-10)
    elif scenario["network"]["reach"] and process != "closed" and pick(True, False, False):
        game["stations"] = "competing"
    scenario["radio"] = {"bandwidth": 1e6 if sharing == "dedicated" else devices * 1.5e5, "sharing": sharing}
    scenario["radio"] |= {"power": "23 dBm", "noise": "-169 dBm/Hz", "path_loss": "macro", "radius": 200}
    if sharing != "dedicated" and pick(True, False, False, False):
        scenario["radio"]["interference"] = True
    if pick(True, False):
        scenario["network"]["link_rate"] = devices * pick(3e5, 2e6)
    if pick(True, False) or not scenario["network"]["reach"]:
        scenario["cloud"] = {"cpu": 4e9, "price": rng.uniform(2e-10, 5e-10), "latency": pick(0.01, 0.05)}
        scenario["cloud"] |= pick({}, {"cores": stations}, {"rate": devices * 4e5})
    if stream and pick(True, False, False) and process != "closed":
        # Results that follow their device, or a closed stream, would make the run a hundred times as slow.
        scenario["mobility"] = {"speed": 5}
        for program in programs:
            program["output"] = 0
    if pick(True, False, False):
        programs[0] |= {"deadline": rng.uniform(0.8, 1.5), "drop": True}
    if stream and pick(True, False, False):
        scenario["protocol"] = {"period": 5, "latency": 0.01, "loss": 0.2, "request_loss": 0.15, "retries": 0}
        scenario["protocol"] |= pick({}, {"admission": 5})
    return scenario


def run_of(setup, tasks, times=1):
    """The summary of a run of about so many tasks under these plans, and its profits by independent batch.
    `times` lengthens the run."""
    scenario = setup.scenario
    if needs_python(scenario):
        tasks //= 8
    units = max(round(tasks * scenario.rounds / scenario.expected_tasks()), 32)
    longer = {"arrivals.rounds": times * units // 8, "run.replications": 8}
    longer = longer if scenario.process == "rounds" else {"run.replications": times * min(units, 1000)}
    scenario = mecnet.load(scenario, longer | {"run.compare": None})
    engine = choose_engine(scenario, None, "fast", own_policy=False)
    measured = Emulator(replace(setup, scenario=scenario), engine).run()
    return summarise(measured, engine), np.array(measured.tally.profits)


class Outcome(NamedTuple):
    """Errors are relative to what was measured. `gain` is over the formula's prices among such devices."""

    converged: bool
    """Whether beliefs and the search did. Competing stations may have no equilibrium to converge to."""
    pilots: int
    delay_error: float
    """The largest of any program that was offloaded at least 1,000 times."""
    profit_error: float
    profit_within_interval: bool
    gain: float | None
    gain_error: float | None


def judge(scenario, tasks=1_000_000):
    scenario = mecnet.load(scenario, {"game.belief": "measured"})
    setup, game = make_setup(scenario), Model(scenario).game
    summary, profits = run_of(setup, tasks)
    busy = [
        j for j, each in enumerate(summary["programs"]) if each["edge_delay"] and each["offloaded"] >= 1000
    ]
    delays = [summary["programs"][j]["edge_delay"] for j in busy]
    # A run can test a belief to 5% only if its own interval is well inside that.
    reach = max((delay["high"] / delay["mean"] - 1 for delay in delays), default=0.0)
    if reach > 0.025:
        summary, _ = run_of(setup, tasks, min(math.ceil((reach / 0.025) ** 2), 16))
    programs = [summary["programs"][j] for j in busy]
    errors = [abs(each["predicted"]["believed"] / each["edge_delay"]["mean"] - 1) for each in programs]
    planned, profit = summary["plan"]["profit"], summary["profit"]
    gain, error, warnings = None, None, summary["plan"]["warnings"]
    if not (game.competing or scenario.given_prices()):
        formula = make_setup(mecnet.load(scenario, {"game.belief": None}))
        prices = [plan.price for plan in formula.plans]
        if np.array_equal(prices, [plan.price for plan in setup.plans], equal_nan=True):
            gain = error = 0.0
        else:
            gains = profits - run_of(plan_under(scenario, setup.markets, "measured", prices), tasks)[1]
            gain, error = gains.mean() / profits.mean(), stats.sem(gains) / profits.mean()
    return Outcome(
        converged=not any("did not converge" in line or "game.budget may" in line for line in warnings),
        pilots=setup.plans[0].steps,
        delay_error=max(errors, default=np.nan),
        profit_error=abs(planned / profit["mean"] - 1) if profit["mean"] else abs(planned),
        profit_within_interval=profit["low"] <= planned <= profit["high"],
        gain=gain,
        gain_error=error,
    )
