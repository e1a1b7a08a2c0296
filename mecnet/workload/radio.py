"""The uplink: path loss (3GPP TR 36.814 and TR 38.901, Table 7.4.1-1), and the rate at a SINR."""

import math

import numpy as np

from mecnet.arrays import Floats
from mecnet.scenario import nr
from mecnet.scenario.schema import RadioTable

NEAREST = 10.0
_LIGHT = 3e8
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


def rate_table(radio: RadioTable) -> tuple[Floats, Floats]:
    """The least linear SINR of each NR scheme, rising, and the whole band's rate there. Empty for Shannon.

    A scheme of b bits an element needs b ≤ log2(1 + SINR/gap). Rates follow TS 38.306, 4.1.2, for one layer.
    """
    if radio.link == "shannon":
        return np.empty(0), np.empty(0)
    assert radio.subcarrier and radio.bandwidth and radio.uplink_share and radio.gap is not None
    elements = nr.elements_per_second(radio.subcarrier, radio.bandwidth) * radio.uplink_share
    return 10 ** (radio.gap / 10) * (2**nr.BITS_PER_ELEMENT - 1), elements * nr.BITS_PER_ELEMENT


def uplink_rate_at(radio: RadioTable, sinr: Floats) -> Floats:
    """The rate of the whole band in bit/s at a linear SINR. It is 0 out of an NR link's coverage."""
    assert radio.bandwidth
    least, rates = rate_table(radio)
    if not len(least):
        return shannon(radio.bandwidth, sinr)
    return np.append(0.0, rates)[np.searchsorted(least, sinr, side="right")]


def distance_in_disc(radius: float, u: Floats) -> Floats:
    """Uniform over the area of the disc, outside the ring kept clear around the mast."""
    return np.sqrt(NEAREST**2 + (radius**2 - NEAREST**2) * u)
