"""The places at which a user's protocol may run a task, by their names."""

from mecnet.errors import InputError, suggest
from mecnet.model.equipment import Equipment
from mecnet.model.records import NOWHERE
from mecnet.scenario.destinations import CLOUD

LOCAL_PLACE = "local"


class Reach(dict[int, dict[str, tuple[int, int]]]):
    """The places at which each station's tasks can run: `reach[station][name]` is the place's number and the
    number of the route to it.

    The first name for each station is "local". `names` has each place's name, by its number.
    """

    def __init__(self, equipment: Equipment) -> None:
        self._routes, self._stations = equipment.destinations, equipment.scenario.layout.names
        self.names = (*self._stations, CLOUD)
        if LOCAL_PLACE in self._stations:
            raise InputError(f"protocol: task.run takes '{LOCAL_PLACE}' for the device; rename that station")

    def __missing__(self, station: int) -> dict[str, tuple[int, int]]:
        ways = [(station, 0)]
        if routes := self._routes:
            ways = [(routes.server.item(r), r) for r in range(*routes.first[station : station + 2])]
        self[station] = {LOCAL_PLACE: (NOWHERE, 0)} | {self.names[way[0]]: way for way in ways}
        return self[station]

    def fault(self, station: int, place: object) -> str:
        """Returns the error message that says why a station's tasks cannot run at `place`."""
        within = list(self[station])
        if not isinstance(place, str):
            return f"the place must be a name, such as 'local', task.station or option.name, not {place!r}"
        if place in self._stations:
            return (
                f"'{place}' is out of reach of '{self.names[station]}', whose tasks can run at "
                f"{', '.join(within[:12])}{', …' * (len(within) > 12)}; network.reach sets how many other "
                "stations they can use"
            )
        if place == CLOUD:
            return "'cloud' is out of reach, since the scenario has no [cloud] table"
        return f"no place is named {place!r}; {suggest(place, within)}"
