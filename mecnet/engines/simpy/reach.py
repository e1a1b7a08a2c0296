"""The places at which a user's protocol may run a task, by their names."""

from mecnet.errors import InputError, suggest
from mecnet.model.equipment import Equipment
from mecnet.scenario.destinations import CLOUD

LOCAL_PLACE = "local"


class Reach:
    """`names` has each place's, by its number."""

    def __init__(self, equipment: Equipment) -> None:
        self._routes, self._stations = equipment.destinations, equipment.scenario.layout.names
        self.names = (*self._stations, CLOUD)
        self._known: dict[int, dict[str, tuple[int, int]]] = {}
        if LOCAL_PLACE in self._stations:
            raise InputError(f"protocol: task.run takes '{LOCAL_PLACE}' for the device; rename that station")

    def routes_from(self, station: int) -> dict[str, tuple[int, int]]:
        """By name, the number of each place that a station's tasks can reach, and of the route to it."""
        if station not in self._known:
            ways = [(station, 0)]
            if routes := self._routes:
                ways = [(routes.server.item(r), r) for r in range(*routes.first[station : station + 2])]
            self._known[station] = {self.names[way[0]]: way for way in ways}
        return self._known[station]

    def find(self, station: int, place: str) -> tuple[int, int]:
        try:
            return (self._known.get(station) or self.routes_from(station))[place]
        except (KeyError, TypeError):
            raise InputError(f"run: {self._fault(station, place)}") from None

    def _fault(self, station: int, place: object) -> str:
        within = [LOCAL_PLACE, *self.routes_from(station)]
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
