"""Constructs the policy, controller or protocol for each point of a sweep, with that point's arguments."""

from collections.abc import Mapping, Sequence

from mecnet.errors import InputError, suggest
from mecnet.experiments.entrants import Entrant, enter, recipe_for
from mecnet.experiments.recipes import Recipe
from mecnet.scenario.keys import argument_of
from mecnet.scenario.sweeps import SweepPoint
from mecnet.workers.parcels import Parcel


class Lineup:
    """The policies, controllers or protocols that were passed to `sweep`, in its argument named `role`. If
    they came as a dict, `named` is true, and the dict's keys form one more axis of the sweep.

    `keys` are all the swept keys. The value of a key such as `policy.args.NAME` is passed to each constructor
    that takes the argument NAME.
    """

    def __init__(self, role: str, given: object, keys: Sequence[str]) -> None:
        self.role, self.named = role, isinstance(given, Mapping)
        self._arguments = {key: one.name for key in keys if (one := argument_of(key)) and one.role == role}
        self._recipes = {
            name: recipe_for(role, one, swept=bool(self._arguments))
            for name, one in (given if isinstance(given, Mapping) else {"": given}).items()
        }
        self._made: dict[tuple[str, str], Entrant] = {}
        recipes = [recipe for recipe in self._recipes.values() if isinstance(recipe, Recipe)]
        for key, argument in self._arguments.items():
            if not recipes:
                raise InputError(f"sweep.{key}: is an argument of your own {role}; pass one, as --{role}")
            if not any(recipe.takes(argument) for recipe in recipes):
                known = [name for recipe in recipes for name in recipe.arguments]
                names = " or ".join(dict.fromkeys(recipe.name for recipe in recipes))
                mend = suggest(argument, known) if known else "give it one in __init__"
                raise InputError(f"sweep.{key}: {names} takes no argument '{argument}'; {mend}")

    def at(self, point: SweepPoint) -> Entrant:
        """Returns the policy, controller or protocol for this point of the sweep. Points with the same
        constructor arguments share one, which is made only once."""
        name = point.changes[self.role] if self.named else ""
        recipe = self._recipes[name]
        arguments = {
            argument: point.argument(key)
            for key, argument in self._arguments.items()
            if isinstance(recipe, Recipe) and recipe.takes(argument)
        }
        if (known := (name, repr(arguments))) not in self._made:
            self._made[known] = enter(recipe, arguments)
        return self._made[known]

    def make_all(self, points: Sequence[SweepPoint]) -> list[Entrant]:
        """Constructs the policy, controller or protocol for every point of the sweep, and returns the
        distinct ones."""
        for point in points:
            self.at(point)
        entrants = list(self._made.values())
        for entrant in entrants if self._arguments else ():
            if isinstance(entrant, Parcel) and entrant.changed:
                raise InputError(
                    f"{self.role}: constructing {entrant.name} changes variables of its class or module, so "
                    "all points would share the last one's. Keep the arguments in the object itself"
                )
        return entrants
