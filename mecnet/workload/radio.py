"""The uplink: path loss (3GPP TR 36.814 and TR 38.901, Table 7.4.1-1) and Shannon's rate."""

import numpy as np

from mecnet.arrays import Floats
from mecnet.scenario.schema import Radio

NEAREST = 10.0
_LIGHT = 3e8
_PER_KILOMETRE = {"macro": (128.1, 37.6), "small-cell": (140.7, 36.7)}
# Line of sight: the intercept, the slope before the breakpoint, and the weight of the breakpoint after it.
_SIGHT = {"uma": (28.0, 22.0, 9.0), "umi": (32.4, 21.0, 9.5)}
# No line of sight: the intercept, and the weights of distance, carrier and device height.
_BLOCKED = {"uma": (13.54, 39.08, 20.0, 0.6), "umi": (22.4, 35.3, 21.3, 0.3)}


def path_loss(radio: Radio, distance: Floats) -> Floats:
    """The loss in dB at distances along the ground, in metres."""
    ground = np.maximum(distance, NEAREST)
    if (model := radio.path_loss or "macro") in _PER_KILOMETRE:
        intercept, slope = _PER_KILOMETRE[model]
        return intercept + slope * np.log10(ground / 1000)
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


def uplink_rate(radio: Radio, power: Floats, loss: Floats, fading: Floats | float) -> Floats:
    """R = W·log2(1 + p·h/σ²) in bit/s, for a loss in dB and a fading power gain."""
    assert radio.bandwidth and radio.noise
    snr = power / radio.noise * fading * 10 ** (-loss / 10)
    # A floor far below any usable link keeps upload times finite.
    rate: Floats = np.maximum(radio.bandwidth * np.log1p(snr) / np.log(2), 1e-30)
    return rate


def distance_in_disc(radius: float, u: Floats) -> Floats:
    """Uniform over the area of the disc, outside the ring kept clear around the mast."""
    return np.sqrt(NEAREST**2 + (radius**2 - NEAREST**2) * u)
