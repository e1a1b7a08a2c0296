"""Finds links whose rate can come so near 0 that the mean time to send over them is infinite."""

import numpy as np

from mecnet.scenario.distributions import Distribution, Exponential, Normal, Uniform
from mecnet.scenario.model import Scenario

_FADES = "Rayleigh fading can bring the rate near 0"


def nears_zero(distribution: Distribution | None) -> bool:
    """Whether a distribution has so much mass near 0 that the mean of its reciprocal is infinite."""
    return isinstance(distribution, Uniform | Normal | Exponential) and bool(
        distribution.quantile(np.array([1e-6]))[0] < distribution.mean / 1000
    )


def endless_uploads(scenario: Scenario) -> str | None:
    """Returns the reason that the mean upload time is infinite when tasks are sent however poor the link is,
    or None if that mean is finite."""
    radio, trace = scenario.settings.radio, scenario.trace
    if not radio:
        return None
    if trace and trace.upload_time is not None:
        return None
    if not (trace and trace.input is not None) and not any(size.mean for size in scenario.catalogue.inputs):
        return None
    if nears_zero(radio.rate):
        return "radio.rate can come near 0"
    # On an NR link, nothing is sent below the rate of the lowest modulation and coding scheme, so upload
    # times are bounded.
    if not radio.bandwidth or radio.link == "nr":
        return None
    if radio.fading == "rayleigh":
        return _FADES
    weak = nears_zero(radio.power) and not scenario.lists_every("power")
    return "radio.power can come near 0" if weak else None


def endless_downloads(scenario: Scenario) -> str | None:
    """Returns the reason that the mean download time is infinite when tasks are sent however poor the link
    is, or None if that mean is finite."""
    radio, downlink = scenario.settings.radio, scenario.settings.downlink
    if not downlink:
        return None
    if not any(size.mean for size in scenario.catalogue.outputs):
        return None
    if downlink.bandwidth and radio and radio.fading == "rayleigh":
        return _FADES
    return "downlink.rate can come near 0" if nears_zero(downlink.rate) else None
