"""A station of 1 GHz cores that runs every task of three programs, for holding formulas to emulation."""

import mecnet

MEANS = (2e8, 1e9, 3e9)
POPULARITY = (0.5, 0.3, 0.2)
SHAPES = {
    "constant": lambda mean: mean,
    "exponential": lambda mean: {"dist": "exponential", "mean": mean},
    "lognormal": lambda mean: {"dist": "lognormal", "mean": mean, "std": 1.5 * mean},
    "choice": lambda mean: {"dist": "choice", "values": [0.5 * mean, 3 * mean], "weights": [4, 1]},
    "one exponential": lambda mean: {"dist": "exponential", "mean": 1e9},
}


def arrivals(process, cores, load, tasks, devices):
    """The mean task is a second of work."""
    rate = load * cores / devices
    stream = {"duration": tasks / 30 / (load * cores)}
    periodic = {"process": "periodic", "period": 0.5 / rate, "probability": 0.5} | stream
    return {
        "rounds": {"rounds": tasks // devices},
        "poisson": {"process": "poisson", "rate": rate} | stream,
        "closed": {"process": "closed", "think_time": {"dist": "exponential", "mean": 1 / rate}} | stream,
        "periodic": periodic,
        "aligned": periodic | {"phase": "aligned"},
    }[process]


def station(process, sharing, cores=1, shape="constant", load=0.7, tasks=150_000, devices=20):
    """Uploads take no time, since θ is the devices' own time per cycle."""
    programs = [
        {
            "name": name,
            "popularity": share,
            "workload": SHAPES[shape](mean),
            "priority": rank,
            "deadline": due,
        }
        for name, share, mean, rank, due in zip("abc", POPULARITY, MEANS, (0, 2, 1), (1, 4, 10), strict=True)
    ]
    return {
        "station": {"cpu": 1e9, "cores": cores, "sharing": sharing},
        "programs": programs,
        "devices": {"count": devices, "cpu": 1e7, "theta": 1e-7},
        "game": {"pricing": "none", "policy": "always"},
        "arrivals": arrivals(process, cores, load, tasks, devices),
        "run": {"record": False, "engine": "fast"} | ({} if process == "rounds" else {"replications": 30}),
    }


def summary_of(scenario, overrides=None):
    return mecnet.run(mecnet.load(scenario, overrides)).summary
