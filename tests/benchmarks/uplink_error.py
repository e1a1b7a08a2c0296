"""The error of the predicted uplink delay in a loaded, slotted cell: python -m tests.benchmarks.uplink_error

Fifty devices send every task, under the defaults of `[mac]`. A load is a share of the resource blocks.
Each figure is predicted/measured - 1, with the measurement's 95% interval.
"""

from scipy.optimize import brentq

import mecnet
from mecnet.workload.arrivals import Traffic
from mecnet.workload.first_grants import uploads_per_grant
from mecnet.workload.slotted import slotted_link
from tests.support import summary_of

DEVICES, TASKS, REPLICATIONS = 50, 2000, 16
NEAR = {"link": "nr", "bandwidth": "20 MHz", "power": "23 dBm", "noise": "-169 dBm/Hz", "distance": 20}
SPREAD = NEAR | {"distance": None, "radius": 250}
FADING = NEAR | {"distance": 250, "fading": "rayleigh"}
CASES = {
    "100 B": ("100 B", NEAR, {}),
    "5 kB": ("5 kB", NEAR, {}),
    "100 kB, round-robin": ("100 kB", NEAR, {"scheduler": "round-robin"}),
    "100 kB": ("100 kB", NEAR, {}),
    "100 kB, within 250 m": ("100 kB", SPREAD, {}),
    "the same, max-rate": ("100 kB", SPREAD, {"scheduler": "max-rate"}),
    "100 kB, fading each 10 ms": ("100 kB", FADING, {"coherence": "10 ms"}),
}


def cell(bits, radio, mac, arrivals):
    return {
        "station": {"cpu": 1e12},
        "programs": [{"name": "job", "workload": 1e6, "input": bits}],
        "devices": {"count": DEVICES, "cpu": 1e9},
        "radio": radio,
        "mac": mac,
        "game": {"pricing": "none", "policy": "always"},
        "arrivals": arrivals,
        "run": {"replications": REPLICATIONS},
    }


def stream_at(load, case):
    """The Poisson stream that plans expect to take up this share of the resource blocks."""
    tasks = next(iter(Traffic(mecnet.load(cell(*case, {"rounds": 400})), 0).blocks()))

    def stream(rate):
        duration = max(TASKS / DEVICES / rate, 0.3)
        return {"process": "poisson", "rate": rate, "duration": duration, "warmup": duration / 5}

    def excess(rate):
        link = slotted_link(scenario := mecnet.load(cell(*case, stream(rate))))
        per_grant = uploads_per_grant(scenario, link)[0]
        return DEVICES * rate * link.alone(tasks.input, tasks.snr, per_grant).band.mean() - load

    return stream(brentq(excess, 1e-3, 1e3, rtol=1e-3))


def error(tables):
    (program,) = summary_of(tables, engine="simpy")["programs"]
    measured, predicted = program["uplink_delay"], program["predicted"]["uplink_delay"]
    return f"{predicted / measured['mean'] - 1:+.0%} ± {measured['high'] / measured['mean'] - 1:.0%}"


def main():
    print(f"{'':26}" + "".join(f"{heading:>13}" for heading in ("load 0.2", "0.5", "0.8", "rounds")))
    for name, case in CASES.items():
        streams = [stream_at(load, case) for load in (0.2, 0.5, 0.8)]
        errors = [error(cell(*case, arrivals)) for arrivals in (*streams, {"rounds": 4})]
        print(f"{name:26}" + "".join(f"{each:>13}" for each in errors), flush=True)


if __name__ == "__main__":
    main()
