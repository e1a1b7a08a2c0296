"""Checks the rules between the keys of the uplink and the downlink, and warns of doubtful settings."""

from collections.abc import Iterator

import numpy as np

from mecnet.files.places import Positions
from mecnet.scenario import limits, nr
from mecnet.scenario.defaults import MAST
from mecnet.scenario.distributions import Discrete, atoms, can_be_zero
from mecnet.scenario.geometry import Nearest, in_space
from mecnet.scenario.messages import Problems, given
from mecnet.scenario.model import Scenario
from mecnet.scenario.schema import RadioTable, Settings

_HEIGHTS = ("station_height", "device_height")
_STANDARD, _POWER_LAW = ("carrier", *_HEIGHTS), ("exponent", "reference_loss")
_LOSS_KEYS = {"macro": (), "small-cell": (), "log-distance": _POWER_LAW} | {
    f"{area}-{sight}": _STANDARD for area in MAST for sight in ("los", "nlos")
}
_NR_KEYS = ("subcarrier", "gap", "uplink_share", "access_delay")
_REPLACED_BY_SLOTS = {
    "sharing": "whose mac.scheduler shares the band",
    "uplink_share": "whose mac.pattern gives the uplink's share of the slots",
    "access_delay": "which plays out each wait for an occasion and a grant",
    "interference": "whose cells do not hear each other",
}
_MOST_ERRORS, _LONGEST_PERIOD = 0.9, 10.0
_BUDGET = ("bandwidth", "power", "noise")
_ANY_LINK = ("rate", "trace", "offset", "power", "channels", "sharing")
_FARTHEST = 5000.0


def _path_loss(radio: RadioTable) -> Problems:
    if radio.radius is not None and radio.distance is not None:
        yield "radio.distance: give this or radio.radius, not both"
    if radio.radius is not None and radio.radius < 10:
        yield "radio.radius: must be 10 m or more, since devices are at least 10 m from the mast"
    if radio.shadowing > 100:
        yield "radio.shadowing: must be 100 dB or less"
    needed = _LOSS_KEYS[model := radio.path_loss or "macro"]
    for key in given(radio, *_STANDARD, *_POWER_LAW):
        if key not in needed:
            yield f"radio.{key}: does not apply to path_loss '{model}'; remove it"
    if "exponent" in needed:
        if radio.exponent is None or radio.exponent > 10:
            yield f"radio.exponent: path_loss '{model}' needs one of at most 10; free space has 2"
        if abs(radio.reference_loss or 0) > 300:
            yield "radio.reference_loss: must be from -300 to 300 dB"
    if "carrier" in needed:
        if radio.carrier is None or not 0.5e9 <= radio.carrier <= 100e9:
            yield f"radio.carrier: path_loss '{model}' needs one from 0.5 to 100 GHz"
        for key in given(radio, *_HEIGHTS):
            if getattr(radio, key) <= 1:
                yield f"radio.{key}: must be above 1 m, the model's height of the surroundings"


def _nr(radio: RadioTable) -> Problems:
    if radio.link != "nr":
        for key in given(radio, *_NR_KEYS):
            yield f"radio.{key}: applies only with radio.link = 'nr'"
        return
    if (widths := nr.BLOCKS.get(spacing := radio.subcarrier or nr.SUBCARRIER)) is None:
        yield 'radio.subcarrier: must be "15 kHz", "30 kHz" or "60 kHz"'
    elif radio.bandwidth and radio.bandwidth not in widths:
        yield (
            f"radio.bandwidth: with radio.link = 'nr' and a radio.subcarrier of {spacing / 1e3:g} kHz, "
            f"it must be one of {', '.join(f'{width / 1e6:g}' for width in widths)} MHz"
        )
    if radio.uplink_share == 0:
        yield "radio.uplink_share: must be above 0"
    if (radio.gap or 0) > 100:
        yield "radio.gap: must be 100 dB or less"


def _mac(settings: Settings) -> Problems:
    radio, mac = settings.radio, settings.mac
    if not mac:
        return
    if mac.bler > _MOST_ERRORS:
        yield f"mac.bler: must be {_MOST_ERRORS} or less, or hardly a block would get through"
    if mac.period > _LONGEST_PERIOD:
        yield f"mac.period: must be {_LONGEST_PERIOD:g} s or less; a plain number is in seconds"
    if not radio or radio.link != "nr":
        yield "mac: needs radio.link = 'nr', with radio.bandwidth, radio.power and radio.noise"
        return
    for key in given(radio, *_REPLACED_BY_SLOTS):
        yield f"radio.{key}: cannot go with [mac], {_REPLACED_BY_SLOTS[key]}; remove one"
    if mac.coherence and radio.fading == "none":
        yield "mac.coherence: applies only with radio.fading = 'rayleigh'"


def _given_link(radio: RadioTable, link: str) -> Problems:
    for key in given(radio, *type(radio).model_fields):
        if key not in _ANY_LINK:
            yield f"radio.{key}: does not apply with radio.{link}, which gives the link's rate; remove one"
    if radio.rate and radio.trace:
        yield "radio.trace: give this or radio.rate, not both"
    if radio.rate and not radio.rate.mean:
        yield "radio.rate: must be above 0"
    if radio.trace and radio.sharing != "dedicated":
        yield "radio.sharing: radio.trace is what one device got, with its cell's sharing in it; remove one"
    elif radio.sharing == "frequency":
        yield "radio.sharing: 'frequency' needs a signal's strength, and radio.rate gives none"


def _downlink(settings: Settings) -> Problems:
    if not (downlink := settings.downlink):
        return
    if downlink.rate:
        if not downlink.rate.mean:
            yield "downlink.rate: must be above 0"
        for key in given(downlink, *_BUDGET):
            yield f"downlink.{key}: does not apply with downlink.rate; remove one"
        return
    for key in _BUDGET:
        if getattr(downlink, key) is None:
            yield f"downlink.{key}: missing; give bandwidth, power and noise, or downlink.rate"
    if downlink.bandwidth and not (settings.radio and settings.radio.bandwidth):
        yield "downlink.bandwidth: needs the path loss that goes with radio.bandwidth; or give downlink.rate"


def check_radio(settings: Settings) -> Problems:
    """Yields the problems among the radio's keys that can be found without reading a file."""
    yield from _downlink(settings)
    yield from _mac(settings)
    radio = settings.radio
    links = given(radio, "rate", "trace") if radio else []
    mobility = settings.mobility
    comes_and_goes = mobility and mobility.file and mobility.presence == "listed"
    if mobility and not comes_and_goes and not settings.network and (not radio or links):
        why = f"with radio.{links[0]} and no [network]" if radio else "without [radio] or [network]"
        yield f"mobility: changes nothing {why}"
    if not radio:
        return
    if settings.devices.theta is not None:
        yield "devices.theta: give this or [radio], not both"
    if settings.devices.power is not None:
        yield "devices.power: with [radio], radio.power is the power; remove it"
    if radio.offset is not None and not radio.trace:
        yield "radio.offset: applies only with radio.trace; remove it"
    if links:
        yield from _given_link(radio, links[0])
        return
    if radio.interference and radio.sharing == "dedicated" and not settings.mac:
        yield "radio.interference: needs a band that cells share; set radio.sharing to 'time' or 'frequency'"
    listed = settings.network and settings.network.devices
    for key in _BUDGET:
        if getattr(radio, key) is None and not (key == "power" and listed):
            yield f"radio.{key}: missing; give bandwidth, power and noise, or radio.rate or radio.trace"
    yield from _path_loss(radio)
    yield from _nr(radio)


def check_placed_radio(scenario: Scenario) -> Problems:
    """Yields the radio's problems that depend on the scenario's files."""
    settings, layout, trace = scenario.settings, scenario.layout, scenario.trace
    if not (radio := settings.radio):
        return
    if radio.bandwidth and not scenario.knows_power:
        yield "radio.power: missing; give it, or every device's own in network.devices"
    if trace and trace.upload_time is not None:
        for key, used in {
            "radio.sharing": radio.sharing == "frequency",
            "radio.interference": radio.interference,
            "radio.link": radio.link == "nr",
            "radio.trace": radio.trace,
            "downlink.bandwidth": settings.downlink and settings.downlink.bandwidth,
        }.items():
            if used:
                yield f"{key}: cannot go with arrivals.file, whose upload times take the place of the radio"
        return
    if radio.bandwidth and not layout.listed:
        if settings.mobility and radio.radius is None and len(layout.names) == 1:
            yield "radio.radius: missing; devices need a disc to move in"
        elif not settings.mobility and radio.radius is None and radio.distance is None:
            yield "radio.radius: missing; give this or radio.distance"
    if radio.interference and not layout.listed and not settings.mobility and len(layout.names) > 1:
        lost = np.unique(layout.home[np.isnan(layout.topology.positions.points[layout.home, 0])])
        if len(lost):
            names = limits.some([layout.names[station] for station in lost])
            yield f"radio.interference: needs to know where stations are, and [network] does not for {names}"


def _farthest(scenario: Scenario, radio: RadioTable) -> float:
    """Estimates the longest distance from a device to its station, in metres."""
    layout, mobility = scenario.layout, scenario.settings.mobility
    stations = layout.topology.positions
    if not mobility:
        if layout.distance is not None:
            return float(layout.distance.max())
        return float(radio.distance.quantile(np.array([0.999]))[0]) if radio.distance else radio.radius or 0.0
    if layout.moves:
        points = layout.moves.positions.points
        points = points[:: len(points) // 100_000 + 1]
    else:
        corners = np.vstack([stations.points, *([layout.listed.positions.points] if layout.listed else [])])
        sides = np.linspace(np.nanmin(corners, axis=0), np.nanmax(corners, axis=0), 33).T
        points = np.stack(np.meshgrid(*sides), axis=-1).reshape(-1, 2)
    distances = Nearest(layout.names, stations)(in_space(Positions(points, stations.geographic)))[1]
    return max(float(distances.max()), 0.0 if layout.listed else radio.radius or 0.0)


def _beyond_the_standard(scenario: Scenario, radio: RadioTable) -> Iterator[str]:
    """Warns of settings outside the ranges of TR 38.901, Table 7.4.1-1."""
    assert radio.path_loss and radio.device_height and radio.station_height
    stated, area = f"TR 38.901 states path_loss '{radio.path_loss}' for", radio.path_loss[:3]
    if not 1.5 <= radio.device_height <= 22.5:
        yield f"{stated} devices 1.5 to 22.5 m high, and radio.device_height is {radio.device_height:g} m."
    elif area == "uma" and radio.device_height > 13:
        yield (
            "Above a radio.device_height of 13 m, TR 38.901 draws the height of the surroundings at random; "
            "here it stays 1 m, which can understate the loss far from the mast."
        )
    if radio.station_height != MAST[area]:
        yield f"{stated} a mast of {MAST[area]:g} m, and radio.station_height is {radio.station_height:g} m."
    if (farthest := _farthest(scenario, radio)) > _FARTHEST:
        yield f"{stated} up to 5 km, and devices are up to {farthest / 1000:.3g} km from their station."


def radio_cautions(scenario: Scenario) -> Iterator[str]:
    """Warns where a radio model is used beyond its stated range, or a key has nothing to act on."""
    radio, timed = scenario.settings.radio, scenario.trace and scenario.trace.upload_time is not None
    for key, link in (("radio", None if timed else radio), ("downlink", scenario.settings.downlink)):
        if link and isinstance(link.rate, Discrete) and can_be_zero(link.rate):
            yield (
                f"{key}.rate is 0 for {atoms(link.rate)[1][0]:.1%} of tasks, which cannot be offloaded. "
                "If those are moments when a logger sent nothing, remove them."
            )
    if not radio:
        return
    if radio.carrier:
        yield from _beyond_the_standard(scenario, radio)
        if radio.link == "nr" and radio.carrier > nr.HIGHEST_CARRIER:
            yield "radio.link = 'nr' is for bands up to 7.125 GHz, and radio.carrier is above that."
    if radio.interference and len(scenario.layout.names) == 1:
        yield "radio.interference changes nothing with one station."
