"""Rules that span the keys of the uplink and the downlink."""

from mecnet.scenario.messages import Problems, given
from mecnet.scenario.schema import Radio, Settings

_HEIGHTS = ("station_height", "device_height")
_PHYSICS = (
    "bandwidth",
    "noise",
    "path_loss",
    "carrier",
    *_HEIGHTS,
    "radius",
    "distance",
    "fading",
    "shadowing",
    "interference",
)


def _path_loss(radio: Radio) -> Problems:
    if radio.radius is not None and radio.distance is not None:
        yield "radio.distance: give this or radio.radius, not both"
    if radio.radius is not None and radio.radius < 10:
        yield "radio.radius: must be 10 m or more, since devices are at least 10 m from the mast"
    if radio.shadowing > 100:
        yield "radio.shadowing: must be 100 dB or less"
    if (model := radio.path_loss or "macro") in ("macro", "small-cell"):
        for key in given(radio, "carrier", *_HEIGHTS):
            yield f"radio.{key}: does not apply to path_loss '{model}'; remove it"
        return
    if radio.carrier is None or not 0.5e9 <= radio.carrier <= 100e9:
        yield f"radio.carrier: path_loss '{model}' needs one from 0.5 to 100 GHz"
    for key in given(radio, *_HEIGHTS):
        if getattr(radio, key) <= 1:
            yield f"radio.{key}: must be above 1 m, the model's height of the surroundings"


def check_radio(settings: Settings) -> Problems:
    """The rules that need no file read."""
    radio = settings.radio
    if settings.mobility and not settings.network and (not radio or radio.rate is not None):
        why = "with radio.rate and no [network]" if radio else "without [radio] or [network]"
        yield f"mobility: changes nothing {why}"
    if not radio:
        return
    if settings.devices.theta is not None:
        yield "devices.theta: give this or [radio], not both"
    if settings.devices.power is not None:
        yield "devices.power: with [radio], radio.power is the power; remove it"
    if radio.interference and radio.sharing == "dedicated":
        yield "radio.interference: needs a band that cells share; set radio.sharing to 'time' or 'frequency'"
    if radio.rate is not None:
        if radio.sharing == "frequency":
            yield "radio.sharing: 'frequency' needs a signal's strength, and radio.rate gives none"
        for key in given(radio, *_PHYSICS):
            yield f"radio.{key}: does not apply with radio.rate, which gives the link's rate; remove one"
        return
    listed = settings.network and settings.network.devices
    for key in ("bandwidth", "noise") if listed else ("bandwidth", "power", "noise"):
        if getattr(radio, key) is None:
            yield f"radio.{key}: missing; give bandwidth, power and noise, or radio.rate"
    yield from _path_loss(radio)
