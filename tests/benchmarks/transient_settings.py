"""The settings on which the `transient` formula is measured: a seeded draw from all their combinations."""

from typing import NamedTuple

import numpy as np

import mecnet
from mecnet.opening.stations import make_setup

CYCLES = 1e9
WORKLOADS = {
    "constant": lambda mean: mean,
    "uniform": lambda mean: {"dist": "uniform", "low": mean / 100, "high": 1.99 * mean},
    "exponential": lambda mean: {"dist": "exponential", "mean": mean},
    "lognormal, cv 1.5": lambda mean: {"dist": "lognormal", "mean": mean, "std": 1.5 * mean},
    "lognormal, cv 3": lambda mean: {"dist": "lognormal", "mean": mean, "std": 3 * mean},
}
# Each program's popularity and its workload, which is 1 on average.
CATALOGUES = {
    "one": [(1, 1)],
    "3 to 2": [(1 / 3, 9 / 7), (2 / 3, 6 / 7)],
    "10 to 1": [(0.2, 25 / 7), (0.8, 2.5 / 7)],
}
CELL = {"bandwidth": "1 MHz", "power": "23 dBm", "noise": "-114 dBm", "radius": "500 m"}
# A radio and the size of an input. Under a prior, an upload's time is in proportion to the workload.
UPLOADS = {
    "uniform prior": None,
    "normal prior": None,
    "uniform": ({"rate": 1e6}, {"dist": "uniform", "low": 1, "high": 2e6}),
    "exponential": ({"rate": 1e6}, {"dist": "exponential", "mean": 1e6}),
    "two sizes": ({"rate": 1e6}, {"dist": "choice", "values": [1e3, 2e6]}),
    "cell": (CELL, 1e6),
    "faded cell": (CELL | {"fading": "rayleigh", "shadowing": "6 dB"}, 1e6),
}
SPREADS = (0, 0.1, 0.3, 0.6, 1, 1.5, 3, 10, 30)


class Setting(NamedTuple):
    """`spread` is twice the median upload time, over the time that the cores need for a round's work."""

    offloaders: int
    share: float
    cores: int
    spread: float
    workload: str
    catalogue: str
    upload: str


def settings(count=280):
    random, found = np.random.default_rng(13), {}

    def pick(values):
        return list(values)[random.integers(len(values))]

    while len(found) < count:
        offloaders, cores = pick((2, 3, 5, 10, 30, 100, 400)), pick((1, 1, 1, 1, 2, 4, 16))
        kinds = pick(["constant", *WORKLOADS]), pick(CATALOGUES), pick(UPLOADS)
        setting = Setting(offloaders, pick((1, 0.5, 0.2)), cores, pick(SPREADS), *kinds)
        if cores < offloaders and (setting.spread or not UPLOADS[setting.upload]):
            found[setting] = None
    return list(found)


def _tables(setting, cpu, prices):
    devices = round(setting.offloaders / setting.share)
    programs = [
        {
            "name": f"p{j}",
            "popularity": q,
            "workload": WORKLOADS[setting.workload](CYCLES * size),
            "price": price,
        }
        for j, ((q, size), price) in enumerate(zip(CATALOGUES[setting.catalogue], prices, strict=False))
    ]
    tables = {"station": {"cpu": cpu, "cores": setting.cores}, "programs": programs}
    # Devices are so slow that a price can set the share that offloads, whatever the delay.
    if link := UPLOADS[setting.upload]:
        tables |= {"radio": link[0], "devices": {"count": devices, "cpu": 5e6}}
        for program in programs:
            program["input"] = link[1]
    else:
        uniform = {"dist": "uniform", "low": 1e-3 - 1e-9, "high": 1e-3}
        normal = {"dist": "normal", "mean": 1e-3 - 1e-9, "std": 3e-10}
        theta = uniform if setting.upload == "uniform prior" else normal
        tables["devices"] = {"count": devices, "cpu": 1e3 if setting.spread else 2e3, "theta": theta}
    # Heavier tails need more tasks for the same precision.
    tasks = {"constant": 3e5, "uniform": 4e5, "exponential": 8e5}.get(setting.workload, 2e6)
    return tables | {
        "game": {"pricing": "fixed", "policy": "always" if setting.share == 1 else "threshold"},
        "arrivals": {"process": "rounds", "rounds": round(tasks / setting.offloaders)},
        "run": {"record": False},
    }


def scenario(setting):
    """The setting, with the CPU that gives its spread and the prices that give its share."""
    draft = mecnet.load(_tables(setting, 1e9, [0, 0]))
    uploads = make_setup(draft).markets[0].uploads
    samples = [uploads.sample(j) for j in range(len(draft.catalogue.names))]
    thresholds = [float(np.quantile(sample.theta, 1 - setting.share)) for sample in samples]
    times = [
        sample.upload_time[sample.theta >= least] for sample, least in zip(samples, thresholds, strict=True)
    ]
    medians = [own.mean() if setting.upload == "two sizes" else np.median(own) for own in times]
    seconds = 2 * draft.catalogue.popularity @ medians / setting.spread if setting.spread else 1.0
    cpu = float(setting.offloaders * CYCLES / setting.cores / seconds)
    delta = max((1 + (draft.layout.counts[0] - 1) * setting.share) / setting.cores, 1) / cpu
    prices = [max(float(least - delta), 0.0) for least in thresholds]
    return mecnet.load(_tables(setting, cpu, prices))
