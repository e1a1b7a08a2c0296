"""The uplink: path loss (3GPP TR 36.814 and TR 38.901, Table 7.4.1-1), and the rate at a SINR."""

import math
from functools import lru_cache

import numpy as np

from mecnet.arrays import Floats
from mecnet.scenario import nr
from mecnet.scenario.schema import RadioTable

# Metres. A device that is nearer to its station than this has the path loss of this distance.
NEAREST = 10.0
_LIGHT = 3e8
# The loss in dB at 1 km, and the further loss for each tenfold distance.
_PER_KILOMETRE = {"macro": (128.1, 37.6), "small-cell": (140.7, 36.7)}
# Line of sight: the intercept, the slope before the breakpoint, and the weight of the breakpoint after it.
_SIGHT = {"uma": (28.0, 22.0, 9.0), "umi": (32.4, 21.0, 9.5)}
# No line of sight: the intercept, and the weights of distance, carrier and device height.
_BLOCKED = {"uma": (13.54, 39.08, 20.0, 0.6), "umi": (22.4, 35.3, 21.3, 0.3)}


def path_loss(radio: RadioTable, distance: Floats) -> Floats:
    """The loss in dB at distances along the ground, in metres."""
    ground = np.maximum(distance, NEAREST)
    if radio.exponent:
        return (radio.reference_loss or 0.0) + 10 * radio.exponent * np.log10(ground)
    if (model := radio.path_loss or "macro") in _PER_KILOMETRE:
        intercept, slope = _PER_KILOMETRE[model]
        return intercept + slope / math.log(10) * np.log(ground / 1000)  # Twice as quick as log10.
    assert radio.carrier and radio.station_height and radio.device_height
    area, _, sight = model.partition("-")
    rise = radio.station_height - radio.device_height
    log_distance, log_carrier = np.log10(np.hypot(ground, rise)), np.log10(radio.carrier / 1e9)
    knee = 4 * (radio.station_height - 1) * (radio.device_height - 1) * radio.carrier / _LIGHT
    intercept, slope, weight = _SIGHT[area]
    beyond = 40 * log_distance - weight * np.log10(knee**2 + rise**2)
    loss: Floats = intercept + 20 * log_carrier + np.where(ground <= knee, slope * log_distance, beyond)
    if sight == "nlos":
        intercept, slope, per_carrier, per_height = _BLOCKED[area]
        offset = intercept + per_carrier * log_carrier - per_height * (radio.device_height - 1.5)
        loss = np.maximum(loss, offset + slope * log_distance)
    return loss


def shannon(bandwidth: float, sinr: Floats) -> Floats:
    """R = W·log2(1 + SINR) in bit/s. A floor far below any usable link keeps times finite."""
    nats = np.log(1 + sinr)  # It takes half the time of log1p, which only a faint signal needs.
    if (faint := sinr < 1e-3).any():
        nats = np.log1p(sinr, out=np.asarray(nats), where=faint)
    rate: Floats = np.maximum(nats * (bandwidth / np.log(2)), 1e-30)
    return rate


@lru_cache(maxsize=8)
def _best_rates(subcarrier: float, bandwidth: float, gap: float) -> tuple[Floats, Floats]:
    """Returns the SINRs at which NR's best rate steps up, and those rates. The best is taken over every
    modulation and coding scheme and every number of resource blocks.

    A device that puts its power into n of the band's N resource blocks has N/n times the band's SINR there.
    Narrower standard channel widths are considered too. Their guard bands differ, which can lower the SINR
    that a rate needs by about a hundredth of a decibel.
    """
    channels = {width: count for width, count in nr.BLOCKS[subcarrier].items() if width <= bandwidth}
    used, blocks = np.arange(1, channels[bandwidth] + 1), channels[bandwidth]
    shares = [np.where(used <= n, used / n * (width / bandwidth), np.inf) for width, n in channels.items()]
    least = np.outer(np.min(shares, axis=0), nr.least_sinrs(gap)).ravel()
    rates = np.outer(
        used / blocks, nr.elements_per_second(subcarrier, bandwidth) * nr.BITS_PER_ELEMENT
    ).ravel()
    order = np.argsort(least)
    better = order[np.diff(np.maximum.accumulate(rates[order]), prepend=0.0) > 0]
    return least[better], rates[better]


def rate_table(radio: RadioTable) -> tuple[Floats, Floats]:
    """Returns the linear SINRs over the whole band at which the 5G NR rate steps up, and the rate in bit/s
    from each of them on. Both arrays are empty if `radio.link` is `shannon`.

    Below the first SINR there is no coverage. Rates follow TS 38.306, 4.1.2, for one layer.
    """
    if radio.link == "shannon":
        return np.empty(0), np.empty(0)
    assert radio.subcarrier and radio.bandwidth and radio.gap is not None
    least, rates = _best_rates(radio.subcarrier, radio.bandwidth, radio.gap)
    return least, rates * (radio.uplink_share or 1.0)


def uplink_rate_at(radio: RadioTable, sinr: Floats) -> Floats:
    """The rate in bit/s with the band to itself, at a linear SINR. It is 0 out of an NR link's coverage."""
    assert radio.bandwidth
    least, rates = rate_table(radio)
    if not len(least):
        return shannon(radio.bandwidth, sinr)
    return np.append(0.0, rates)[np.searchsorted(least, sinr, side="right")]


def distance_in_disc(radius: float, u: Floats) -> Floats:
    """Turns uniform draws into distances of points spread evenly over a disc, none nearer to its centre than
    `NEAREST`."""
    return np.sqrt(NEAREST**2 + (radius**2 - NEAREST**2) * u)
