"""The uplinks' part of a run's results: where uploads spend their time, and the data for the radio's
figures."""

from typing import TypedDict

import numpy as np

from mecnet.analysis.measure.estimates import Estimate
from mecnet.analysis.measure.links import Links
from mecnet.analysis.measure.tally import Tally
from mecnet.arrays import Floats
from mecnet.model.setup import Setup
from mecnet.scenario.model import Scenario
from mecnet.workload.radio import path_loss, rate_table

_METRES_A_DEGREE = 111_195.0


class Coverage(TypedDict):
    """The data for the coverage map. `snr` is the SNR in dB at each `distance` from a station, without
    shadowing or fading.

    `points` has the stations' positions in metres, and `rise` the mean dB that each station's uploads lost to
    interference. `least` is the SINR in dB below which there is no link.
    """

    distance: list[float]
    snr: list[float]
    points: list[list[float]]
    rise: list[float]
    least: float | None


class RadioDetails(TypedDict):
    """The data for the radio's figures. `curves` has quantiles, at `levels`, of SNR and SINR as linear ratios
    and of rates in bit/s."""

    levels: list[float]
    curves: dict[str, list[float]]
    coverage: Coverage | None


def _in_metres(scenario: Scenario) -> Floats:
    positions = scenario.layout.topology.positions
    points: Floats = positions.points[: len(scenario.layout.names)]
    if len(points) == 1:
        return np.zeros((1, 2))
    if not positions.geographic:
        return points
    north, east = (points - points[0]).T
    east = ((east + 180) % 360 - 180) * np.cos(np.radians(points[:, 0].mean()))
    metres: Floats = _METRES_A_DEGREE * np.column_stack([east, north])
    return metres


def _coverage(setup: Setup, links: Links) -> Coverage | None:
    uplink, layout, points = setup.model.uplink, setup.scenario.layout, _in_metres(setup.scenario)
    radio = uplink.link if uplink else None
    if not radio or not radio.noise or not radio.power or np.isnan(points).any():
        return None
    if layout.distance is not None:
        reach = float(layout.distance.max(initial=0))
    else:
        reach = radio.radius or (float(radio.distance.quantile(np.array([0.99]))[0]) if radio.distance else 0)
    if setup.model.mobility and len(points) > 1:
        from scipy.spatial import KDTree

        reach = max(reach, float(np.median(KDTree(points).query(points, 2)[0][:, 1])) / 3**0.5)
    distance, least = np.geomspace(10, max(reach, 20), 40), rate_table(radio)[0]
    return {
        "distance": distance.tolist(),
        "snr": (10 * np.log10(radio.power.mean / radio.noise) - path_loss(radio, distance)).tolist(),
        "points": points.tolist(),
        "rise": links.rise.tolist(),
        "least": float(10 * np.log10(least[0])) if len(least) else None,
    }


class ProgramUploads(TypedDict):
    """The mean `seconds` of each part of a program's uploads on the slotted uplink."""

    program: str
    seconds: dict[str, Estimate | None]


def describe_uploads(setup: Setup, tally: Tally) -> list[ProgramUploads] | None:
    """Returns the mean parts of each program's upload delay, such as the wait for a grant, on the slotted
    uplink, or None without that uplink."""
    if not tally.upload_parts:
        return None
    names, means = setup.scenario.catalogue.names, tally.upload_parts.means(by_ends=tally.by_ends)
    return [{"program": names[program], "seconds": seconds} for program, seconds in means.items()]


def describe_radio(setup: Setup, links: Links, levels: Floats) -> RadioDetails:
    curves = {name: values.tolist() for name, values in links.quantiles(levels).items()}
    coverage = _coverage(setup, links) if "snr" in curves else None
    return {"levels": levels.tolist(), "curves": curves, "coverage": coverage}
