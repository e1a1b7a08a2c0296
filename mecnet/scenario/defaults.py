"""The defaults that depend on other keys. They are filled in, so that a stored scenario states them."""

from mecnet.scenario.schema import Section, Settings

DEFAULT_ROUNDS = 2000


def _filled(section: Section, **defaults: object) -> Section:
    unset = {key: value for key, value in defaults.items() if getattr(section, key) is None}
    return section.model_copy(update=unset)


def with_defaults(settings: Settings) -> Settings:
    """For settings that have passed their checks."""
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
    if radio and radio.carrier:
        mast = 25.0 if str(radio.path_loss).startswith("uma") else 10.0
        update["radio"] = _filled(radio, station_height=mast, device_height=1.5)
    elif radio and radio.bandwidth:
        update["radio"] = _filled(radio, path_loss="macro")
    return settings.model_copy(update=update)
