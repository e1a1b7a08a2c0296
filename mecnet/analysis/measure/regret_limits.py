"""Where regret can be known. Every setting that is not named here makes it unknown."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from pydantic import BaseModel

from mecnet.model.setup import Setup
from mecnet.scenario.events import DEMAND

# The keys whose whole effect is on the tasks drawn, on the plan, on the devices' decisions or on the replay,
# and those that `limit_of` looks into itself. None stands for every key of a section.
_UNDERSTOOD: dict[str, str | None] = {
    "seed": None,
    "run": None,
    "files": None,
    "arrivals": None,
    "events": None,
    "controller": None,
    "protocol": None,
    "station": "cpu cores storage sharing preinstalled",
    "programs": "name popularity workload density size cost install_time deadline drop priority input "
    "output price",
    "devices": "count cpu theta kappa power queue energy_weight",
    "radio": "rate bandwidth power noise path_loss carrier station_height device_height radius distance "
    "fading shadowing channels trace offset exponent reference_loss link subcarrier gap uplink_share",
    "downlink": "rate bandwidth power noise",
    "game": "pricing belief policy learning_rate solver gap budget",
    "network": "stations graph grid spacing devices provider link_rate area columns",
    "mobility": "speed pause file presence offset",
}


class Limit(NamedTuple):
    """Why the regret of staying local is unknown, and whether that of offloading is too."""

    reason: str
    both: bool

    @property
    def sentence(self) -> str:
        return f"{'Regret' if self.both else 'The regret of staying local'} is unknown: {self.reason}."


def _in_use(section: BaseModel) -> list[str]:
    """The keys that are not at their defaults."""
    return [
        key for key, field in type(section).model_fields.items() if getattr(section, key) != field.default
    ]


def _not_understood(settings: BaseModel) -> Iterator[str]:
    for name in _in_use(settings):
        if name not in _UNDERSTOOD:
            yield name
        elif (known := _UNDERSTOOD[name]) is not None:
            value = getattr(settings, name)
            for section in value if isinstance(value, tuple) else (value,):
                others = type(section).model_fields.keys() - known.split()
                yield from (f"{name}.{key}" for key in others and _in_use(section) if key in others)


def limit_of(setup: Setup) -> Limit | None:
    """None if both decisions can be replayed exactly."""
    scenario, settings = setup.scenario, setup.scenario.settings
    if key := next(_not_understood(settings), None):
        return Limit(f"the other decision cannot be replayed with '{key}'", both=True)
    if (scenario.catalogue.drop & np.isfinite(scenario.catalogue.deadline)).any():
        return Limit("a task that may be dropped has no delay to compare", both=True)
    if scenario.device_queues:
        return Limit(
            "with devices.queue, a decision changes the waits of the device's later tasks", both=True
        )
    if scenario.channels:
        return Limit("one more upload would change the others' wait for a channel", both=False)
    if settings.protocol or setup.controlled or any(c.what not in DEMAND for c in scenario.changes):
        return Limit("the station or the protocol might have treated one more task in any way", both=False)
    return None
