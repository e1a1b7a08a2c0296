"""Draws a device's radio links for the messages of a user's protocol, which have no task to take a link
from."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mecnet.arrays import Floats, Ints
from mecnet.scenario.distributions import Constant
from mecnet.workload.arrivals import Traffic
from mecnet.workload.identity import device_keys
from mecnet.workload.population import Population, Traits, draw
from mecnet.workload.radio import shannon, uplink_rate_at

# The most times that `DeviceLinks.completed` draws a rate that keeps coming out as 0.
_ATTEMPTS = 100


class DeviceLink(NamedTuple):
    """A device's radio link. `up` and `down` are its rates in bit/s with the band to itself, `snr` is the
    uplink's linear SNR, and `power` is the transmit power in watts. `link_offset` is as in `Tasks`.

    A rate is infinite where the scenario gives none, as for a measured link. Out of coverage both rates are
    0.
    """

    up: float
    down: float
    snr: float
    power: float
    link_offset: float


class DeviceLinks(Population):
    """Draws devices' links from the same distributions as tasks' links, but from separate random streams."""

    def __init__(self, traffic: Traffic) -> None:
        super().__init__(traffic.scenario)
        self._traffic, self._keys = traffic, device_keys(traffic.scenario)
        drawn = not all(isinstance(self._drawn[rate], Constant) for rate in ("rate", "downlink"))
        fades = self._radio and self._radio.fading != "none"
        self.steady = not (drawn or fades or traffic.tracks is not None)
        """Whether a device's link stays the same throughout a stream or a round, so that one draw is
        enough."""

    def _rate_at(self, snr: Floats) -> Floats:
        """Returns the uplink's rate in bit/s at these linear SNRs. A slotted uplink counts as a continuous
        link, whose rate is multiplied by the uplink's share of the slots."""
        assert self._radio
        return uplink_rate_at(self._radio, snr) * (self._slotted.pattern.uplink_share if self._slotted else 1)

    def traits_at(self, device: Ints, round_: int, time: float) -> Traits:
        """These devices' properties at a time, such as distance, shadowing and transmit power, as their tasks
        would have them."""
        traffic = self._traffic
        if self._rounds:
            return self.traits(device, traffic.randomness.keyed(self._keys[device], np.array([round_])))
        traits = traffic.traits.take(device)
        if traffic.tracks is None:
            return traits
        return replace(traits, distance=traffic.tracks.locate(device, np.full(len(device), time))[1])

    def draw(self, device: Ints, round_: int, time: float, number: int) -> list[DeviceLink]:
        """Returns the devices' links at a time. Each `number` gives an independent draw of fading and of
        random rates."""
        up, down, *rest = self._each_way(device, round_, time, number)
        covered = (up > 0) & (down > 0)
        columns = np.where(covered, up, 0.0), np.where(covered, down, 0.0), *rest
        return list(map(DeviceLink, *(column.tolist() for column in columns)))

    def _each_way(self, device: Ints, round_: int, time: float, number: int) -> tuple[Floats, ...]:
        """Draws the devices' links at a time, and returns one array for each field of `DeviceLink`. A rate is
        0 if its own direction has no coverage, even if the other direction has."""
        keyed = self._traffic.randomness.keyed(self._keys[device], np.array([number]))

        def uniforms(purpose: str) -> Floats:
            return keyed(f"message {purpose}")

        traits, count = self.traits_at(device, round_, time), len(device)
        radio, downlink, slotted, gain = self._radio, self._downlink, self._slotted, self._gain(traits)
        up = down = np.full(count, math.inf)
        snr = np.zeros(count)
        if radio and not radio.trace:
            if gain is not None and radio.noise:
                fading = 1.0 if slotted and slotted.coherence else self._fading(uniforms, "fading")
                snr = traits.power / radio.noise * fading * gain
            up = draw(self._drawn["rate"], uniforms, "rate", count) if radio.rate else self._rate_at(snr)
        if downlink and downlink.rate:
            down = draw(self._drawn["downlink"], uniforms, "downlink", count)
        elif downlink:
            assert gain is not None and downlink.bandwidth and downlink.power and downlink.noise
            heard = downlink.power / downlink.noise * self._fading(uniforms, "downlink") * gain
            down = shannon(downlink.bandwidth, heard)
        return up, down, snr, traits.power, traits.offset

    def completed(self, link: DeviceLink, device: int, round_: int, time: float, task: int) -> DeviceLink:
        """Returns a task's link with its missing rates filled in. A rate is missing, and given as 0, if the
        task has no bits in that direction.

        The task is known to have coverage, so a rate that comes out as 0 is drawn again.
        """
        radio, up, down = self._radio, link.up, link.down
        if not up and radio and link.snr and not radio.rate:
            up = self._rate_at(np.array([link.snr])).item()
        up = up or (0.0 if radio and not radio.trace else math.inf)
        down = down or (0.0 if self._downlink else math.inf)
        for attempt in range(_ATTEMPTS):
            if up and down:
                break
            drawn = self._each_way(np.array([device]), round_, time, ~(task * _ATTEMPTS + attempt))
            up, down = up or drawn[0].item(), down or drawn[1].item()
        return link._replace(up=up, down=down)
