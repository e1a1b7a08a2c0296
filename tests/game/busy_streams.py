"""Generated streams with busy devices, and a search for their best prices by emulation."""

from dataclasses import replace

import numpy as np

import mecnet
from mecnet.experiments.emulating import Emulator
from mecnet.opening.stations import make_setup, solve_stations


def busy_stream(seed):
    """Left to themselves, its devices would have a mean load of 0.5 to 1.2."""
    rng = np.random.default_rng(seed)

    def pick(*options):
        return options[rng.integers(len(options))]

    count, devices, load = pick(1, 2, 3, 4), pick(10, 20, 40), rng.uniform(0.5, 1.2)
    cycles, popularity = rng.uniform(0.3e9, 3e9, count), rng.dirichlet(np.full(count, 3))
    rate = load * 1e9 / float(cycles @ popularity)
    programs = [
        {
            "name": f"p{j}",
            "popularity": float(popularity[j]),
            "workload": pick(mean, {"dist": "exponential", "mean": mean}),
            "size": "1 GB",
            "cost": pick(0.0, 20.0),
        }
        for j, mean in enumerate(cycles.tolist())
    ]
    scenario = {
        "station": {"cpu": devices * pick(0.5e9, 1e9), "storage": f"{pick(count, max(count - 1, 1))} GB"},
        "programs": programs,
        "devices": {"count": devices, "cpu": pick(1e9, {"dist": "uniform", "low": 0.7e9, "high": 1.4e9})},
        "game": {
            "belief": pick("expected-m", "queueing"),
            "pricing": pick(*["differentiated"] * 2, "uniform"),
        },
        "arrivals": pick(
            *[{"process": "poisson", "rate": rate}] * 2,
            {"process": "periodic", "period": 0.6 / rate, "probability": 0.6},
        )
        | {"duration": pick(150, 400) / rate},
    }
    if (link := pick("prior", "prior", "dedicated", "time")) == "prior":
        theta = pick({"dist": "uniform", "low": 0, "high": 1e-9}, {"dist": "exponential", "mean": 3e-10})
        scenario["devices"]["theta"] = theta
    else:
        megabits = 2 if link == "dedicated" else devices
        scenario["radio"] = {"bandwidth": megabits * 0.5e6, "power": "23 dBm", "noise": "-104 dBm"}
        scenario["radio"] |= {"radius": "300 m", "path_loss": "macro", "fading": "rayleigh", "sharing": link}
        for program in programs:
            program["input"] = f"{rng.uniform(0.5, 3):.2f} Mbit"
    return scenario


def emulated_profit(setup, plans, tasks, seed):
    """The mean and its standard error, over about so many tasks. A seed gives all plans the same tasks."""
    replications = max(round(tasks / setup.scenario.expected_tasks()), 4)
    scenario = mecnet.load(setup.scenario, {"seed": seed, "run.replications": replications})
    profits = Emulator(replace(setup, scenario=scenario, plans=plans), "fast").run().tally.profits
    return np.mean(profits), np.std(profits, ddof=1) / len(profits) ** 0.5


def at_prices(setup, prices):
    """The devices' equilibrium. A price is NaN for a program that is not cached."""
    return solve_stations(setup.scenario, setup.markets, setup.model.game.belief, [prices])


def searched_prices(setup, tasks):
    """The prices that earn most in emulations: over a wide grid, other caches, and then one at a time."""
    market, uniform = setup.markets[0], setup.model.game.pricing == "uniform"
    earned = {}

    def profit(prices):
        if (key := prices.tobytes()) not in earned:
            earned[key] = emulated_profit(setup, at_prices(setup, prices), tasks, seed=1)[0]
        return earned[key]

    planned, programs = setup.plans[0].price, np.arange(market.size.size)
    usual = np.nanmean(planned) if np.isfinite(planned).any() else 1e-9
    everything = np.where(np.isnan(planned), usual, planned)
    caches = [everything, *(np.where(programs == j, np.nan, everything) for j in programs)]
    starts = [prices for prices in caches if market.fits(np.isfinite(prices)) and np.isfinite(prices).any()]
    best = max((start * factor for start in starts for factor in (1 / 9, 1 / 3, 1, 3, 9)), key=profit)
    for step in (1.7, 1.3, 1.12):
        alone = [] if uniform else [programs == j for j in programs[np.isfinite(best)]]
        for moved in [programs >= 0, *alone]:
            best = max((best * factor**moved for factor in (1, step, 1 / step)), key=profit)
    return best


def judge(seed):
    """The planned profit, and what the plan and the searched prices earn on tasks that neither has met.

    There are enough of those for a standard error of under 1%.
    """
    setup = make_setup(mecnet.load(busy_stream(seed)))
    rival, tasks = at_prices(setup, searched_prices(setup, 100_000)), 400_000
    earned, error = emulated_profit(setup, setup.plans, tasks, seed=2)
    if error > 0.008 * earned:
        tasks *= min((error / earned / 0.007) ** 2, 50)
        earned, error = emulated_profit(setup, setup.plans, tasks, seed=2)
    return setup.plans[0].profit, earned, error, emulated_profit(setup, rival, tasks, seed=2)[0]
