"""A summary's part on one station, or on all stations together."""

from typing_extensions import TypedDict

from mecnet.analysis.judge.judgement import Judgement
from mecnet.analysis.measure.estimates import Estimate, interval, number, share_interval
from mecnet.analysis.measure.means import profit_of
from mecnet.analysis.measure.measurements import Measurements
from mecnet.model.records import CLOUD, CUT_OFF, DROPPED, EDGE, LOCAL, SPLIT, TURNED_AWAY
from mecnet.results.programs import ProgramResult, ProgramWriter


class TaskCounts(TypedDict):
    """The number of tasks, warm-up included: `generated` in all, and by how they ended."""

    generated: int
    local: int
    edge: int
    fallback: int
    dropped: int
    cloud: int
    split: int


class Place(TypedDict):
    """The results that a summary gives both for each station and for all stations together."""

    profit: Estimate | None
    tasks: TaskCounts
    utilisation: Estimate | None
    station_energy: Estimate | None
    predicted_station_energy: float | None
    throughput: Estimate | None
    uplink_use: Estimate | None
    downlink_use: Estimate | None
    refused: Estimate | None
    predicted_refused: float | None
    programs: list[ProgramResult]


def describe_place(
    measured: Measurements, judgement: Judgement, write: ProgramWriter, station: int | None
) -> Place:
    """Returns one station's results, or those of all stations together if `station` is None."""
    tally, group = measured.tally, measured.tally.station(station)
    statuses = (tally.sums.statuses.sum(axis=0) if station is None else tally.sums.statuses[station]).tolist()
    predictions, energy = judgement.predictions, judgement.energy
    powered = measured.setup.scenario.layout.power is not None
    where = slice(None) if station is None else slice(station, station + 1)
    sent, blocking = predictions.sent[where].sum(axis=1), predictions.blocking[where]
    model = measured.setup.model
    refused = share_interval(tally.sample(group, "refused"), clustered=True)
    return {
        "profit": profit_of(tally, station),
        "tasks": {
            "generated": sum(statuses),
            "local": statuses[LOCAL],
            "edge": statuses[EDGE],
            "fallback": statuses[TURNED_AWAY] + statuses[CUT_OFF],
            "dropped": statuses[DROPPED],
            "cloud": statuses[CLOUD],
            "split": statuses[SPLIT],
        },
        "utilisation": interval(tally.sample(group, "utilisation"), most=1.0),
        "station_energy": interval(tally.sample(group, "station_energy")) if powered else None,
        "predicted_station_energy": number(energy.joules[where].sum()) if energy and powered else None,
        "throughput": interval(tally.sample(group, "throughput")),
        "uplink_use": interval(tally.sample(group, "uplink_use"), most=1.0) if model.uplink_sharing else None,
        "downlink_use": interval(tally.sample(group, "downlink_use"), most=1.0)
        if model.shared_downlink
        else None,
        "refused": refused if model.signalling or tally.runs else None,
        "predicted_refused": number(sent[sent > 0] @ blocking[sent > 0] / sent.sum()) if sent.any() else None,
        "programs": write(station),
    }
