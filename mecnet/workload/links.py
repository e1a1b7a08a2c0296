"""A device's links apart from any task, for the messages of a user's protocol."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mecnet.arrays import Floats, Ints
from mecnet.workload.arrivals import Traffic
from mecnet.workload.identity import device_keys
from mecnet.workload.population import Population, Traits, draw
from mecnet.workload.radio import shannon, uplink_rate_at


class DeviceLink(NamedTuple):
    """The rates up and down in bit/s with the band to itself, and the `Tasks` columns of the same names.

    A rate is infinite where the scenario gives none, as for a measured link. Out of coverage both are 0.
    """

    up: float
    down: float
    snr: float
    power: float
    link_offset: float


class DeviceLinks(Population):
    """Draws a link as it is drawn for a task, from streams that no task uses."""

    def __init__(self, traffic: Traffic) -> None:
        super().__init__(traffic.scenario)
        self._traffic, self._keys = traffic, device_keys(traffic.scenario)

    def traits_at(self, device: Ints, round_: int, time: float) -> Traits:
        """The traits that these devices' tasks have at a time."""
        traffic = self._traffic
        if self._rounds:
            return self.traits(device, traffic.randomness.keyed(self._keys[device], np.array([round_])))
        traits = traffic.traits.take(device)
        if traffic.tracks is None:
            return traits
        return replace(traits, distance=traffic.tracks.locate(device, np.full(len(device), time))[1])

    def draw(self, device: Ints, round_: int, time: float, number: int) -> list[DeviceLink]:
        """Returns the devices' links at a time. Fading and drawn rates differ from `number` to `number`."""
        keyed = self._traffic.randomness.keyed(self._keys[device], np.array([number]))

        def uniforms(purpose: str) -> Floats:
            return keyed(f"message {purpose}")

        traits, count = self.traits_at(device, round_, time), len(device)
        radio, downlink, gain = self._radio, self._downlink, self._gain(traits)
        up = down = np.full(count, math.inf)
        snr = np.zeros(count)
        if radio and not radio.trace:
            if gain is not None and radio.noise:
                snr = traits.power / radio.noise * self._fading(uniforms, "fading") * gain
            up = draw(self._drawn["rate"], uniforms, "rate", count) if radio.rate else uplink_rate_at(radio, snr)
        if downlink and downlink.rate:
            down = draw(self._drawn["downlink"], uniforms, "downlink", count)
        elif downlink:
            assert gain is not None and downlink.bandwidth and downlink.power and downlink.noise
            heard = downlink.power / downlink.noise * self._fading(uniforms, "downlink") * gain
            down = shannon(downlink.bandwidth, heard)
        covered = (up > 0) & (down > 0)
        columns = np.where(covered, up, 0.0), np.where(covered, down, 0.0), snr, traits.power, traits.offset
        return list(map(DeviceLink, *(column.tolist() for column in columns)))
