"""Fills in the defaults that depend on other keys, so that a stored scenario states them."""

from mecnet.scenario import nr
from mecnet.scenario.schema import RadioTable, Section, Settings

DEFAULT_ROUNDS = 2000
ACCESS_DELAY = 0.0155
"""The default `radio.access_delay`, in seconds. It is the mean time that a small upload takes when slots are
emulated with the defaults of `[mac]`, rounded to a tenth of a millisecond."""
MAST = {"uma": 25.0, "umi": 10.0}
"""The station height, in metres, that TR 38.901 assumes in its urban macro and micro path-loss models."""


def _filled(section: Section, **defaults: object) -> Section:
    unset = {key: value for key, value in defaults.items() if getattr(section, key) is None}
    return section.model_copy(update=unset)


def _of_radio(radio: RadioTable, slotted: bool) -> dict[str, object]:
    usual: dict[str, object] = {"offset": "random"} if radio.trace else {}
    if radio.bandwidth:
        usual["path_loss"] = "macro"
    if radio.carrier:
        usual |= {"station_height": MAST[str(radio.path_loss)[:3]], "device_height": 1.5}
    if radio.exponent:
        usual["reference_loss"] = 0.0
    if radio.link == "nr":
        usual |= {"subcarrier": nr.SUBCARRIER, "gap": 3.0}
    if radio.link == "nr" and not slotted:
        usual |= {"uplink_share": 1.0, "access_delay": ACCESS_DELAY}
    return usual


def with_defaults(settings: Settings) -> Settings:
    """Returns the settings with the defaults that depend on other keys filled in. The settings must have
    passed their checks."""
    arrivals, radio = settings.arrivals, settings.radio
    rounds = arrivals.process == "rounds"
    usual: dict[str, object] = (
        {"rounds": DEFAULT_ROUNDS} if rounds else {"warmup": (arrivals.duration or 0.0) / 10}
    )
    if arrivals.process == "periodic":
        usual |= {"probability": 1.0, "phase": "random"}
    update = {
        "arrivals": _filled(arrivals, **usual),
        "game": _filled(settings.game, belief="expected-m" if rounds else "queueing"),
        "run": _filled(settings.run, replications=10 if arrivals.duration else 1),
    }
    if radio:
        update["radio"] = _filled(radio, **_of_radio(radio, settings.mac is not None))
    return settings.model_copy(update=update)
