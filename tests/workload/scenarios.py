"""Small scenarios for the tests of drawing, and their tasks without an engine."""

import pandas as pd

import mecnet
from mecnet.workload.arrivals import Traffic
from mecnet.workload.tasks import Tasks

JOB = {"name": "job", "workload": "1 Gcycles", "input": "1 Mbit"}
PHYSICS = {"bandwidth": "1 MHz", "power": "23 dBm", "noise": "-114 dBm"}


def uniform(low, high):
    return {"dist": "uniform", "low": low, "high": high}


def small(**tables):
    return {
        "station": {"cpu": "20 GHz"},
        "programs": [JOB],
        "devices": {"count": 20, "cpu": "1 GHz"},
        "radio": {"rate": "10 Mbit/s"},
        "arrivals": {"rounds": 200},
    } | tables


def drawn(source, overrides=None, replication=0):
    blocks = list(Traffic(mecnet.load(source, overrides), replication).blocks())
    return pd.DataFrame(vars(Tasks.join(blocks)))
