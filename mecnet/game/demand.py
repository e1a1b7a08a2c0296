"""The demand curves of all programs: the share of a program's tasks whose θ reaches a threshold, and so
offloads, and the threshold for a given share."""

from collections import defaultdict
from collections.abc import Callable
from functools import cached_property, lru_cache

import numpy as np

from mecnet.arrays import Bools, Floats, Ints
from mecnet.game.numeric import ratio
from mecnet.game.priors import Empirical, Family, Point, Prior, from_samples
from mecnet.game.priors.prior import ATOM_WIDTH, BAND
from mecnet.game.priors.stack import Spans, Stack

_Group = Family | Stack

# Where the threshold is not at an atom of θ, tied tasks are ignored if they are at most the share
# `_NEGLIGIBLE` of the offloaded tasks, or the share `_FEWEST` of all tasks.
_NEGLIGIBLE, _FEWEST = 1e-5, 1e-8
# The shares of tasks at which a prior's highest, median and lowest θ are read.
_TAILS = np.array([1e-9, 0.5, 1 - 1e-9])


@lru_cache(maxsize=1024)
def _resolved(prior: Family) -> Prior:
    """Returns the prior unchanged, unless it is so narrow that devices count all its values of θ as tied. In
    that case it returns a prior with a single value (an atom) at the median."""
    if prior.constant is not None:
        return from_samples(np.array([prior.constant]))
    high, middle, low = prior.quantile(_TAILS)
    return from_samples(np.array([middle])) if high - low <= ATOM_WIDTH * abs(middle) else prior


class Demand:
    """The demand curves of all programs, evaluated together for the programs that share a kind of prior. The
    last axis of every argument runs over all the programs."""

    def __init__(self, priors: tuple[Prior, ...]) -> None:
        families: dict[Family, list[int]] = defaultdict(list)
        self.tables: dict[int, Empirical] = {}
        for program, given in enumerate(priors):
            prior = _resolved(given) if isinstance(given, Family) else given
            if isinstance(prior, Empirical):
                self.tables[program] = prior
            else:
                assert isinstance(prior, Family)
                families[prior].append(program)
        self.count = len(priors)
        self.tabled: Ints = np.array(list(self.tables), dtype=np.int64)
        """The programs whose priors are tables of samples, in their order in `stack`."""
        self.stack = Stack(list(self.tables.values())) if self.tables else None
        self.families = [(family, np.array(programs)) for family, programs in families.items()]
        self._groups: list[tuple[_Group, Ints]] = [*self.families]
        if self.stack:
            self._groups.append((self.stack, self.tabled))

    def _values(self, ask: Callable[..., Floats], *arguments: Floats) -> Floats:
        return self._columns(lambda *given: (ask(*given),), *arguments)[0]

    def _columns(self, ask: Callable[..., tuple[Floats, ...]], *arguments: Floats) -> tuple[Floats, ...]:
        if len(self._groups) == 1:
            return ask(self._groups[0][0], *arguments)
        columns: list[Floats] = []
        for group, programs in self._groups:
            parts = ask(group, *(argument[..., programs] for argument in arguments))
            columns = columns or [np.empty(arguments[0].shape) for _ in parts]
            for column, part in zip(columns, parts, strict=True):
                column[..., programs] = part
        return tuple(columns)

    def at(self, offload: Floats) -> Point:
        """Returns the share of the cycles and the threshold, as a `Point`, when the share `offload` of each
        program's tasks with the highest θ is offloaded."""
        return Point(*self._columns(lambda group, part: group.at(part), offload))

    def share(self, threshold: Floats, tie: Floats | float = 1.0) -> Floats:
        """Returns each program's offloading probability, P(θ > threshold) + tie·P(θ = threshold). `tie` is
        the chance that a task exactly at the threshold offloads."""
        if len(self._groups) == 1:
            return self._groups[0][0].share(threshold, tie)
        ties = np.broadcast_to(tie, threshold.shape)
        return self._values(lambda group, *parts: group.share(*parts), threshold, ties)

    def saving(self, offload: Floats) -> Floats:
        """Returns, by program, the mean time that offloading saves a task before any queueing, divided by the
        mean workload, when the share `offload` with the highest θ offloads. A task that stays local counts as
        0."""
        return self._values(lambda group, part: group.saving(part), offload)

    def density(self, threshold: Floats) -> Floats:
        """Returns the probability density of θ at the threshold. Only parametric priors have one, not sampled
        ones."""
        return self._values(lambda group, part: group.density(part), threshold)

    def markup(self, threshold: Floats) -> Floats:
        """Returns the inverse hazard rate of θ at the threshold: the survival function over the density. Only
        parametric priors have one, not sampled ones."""
        return self._values(lambda group, part: group.markup(part), threshold)

    def best(self, per_cycle: Floats, per_task: Floats, spans: Spans | None = None) -> Point:
        """Returns the point on each program's demand curve that earns the station most, if each offloaded
        cycle costs it `per_cycle` and each offloaded task `per_task`.

        It maximises work·(threshold - per_cycle) - offload·per_task, where work and offload are the shares of
        the cycles and tasks whose θ reaches the threshold. The maximum is global if neither cost is negative.
        `spans` confines some sampled priors to a range of the points in their tables.
        """

        def ask(group: _Group, cycle: Floats, task: Floats) -> Point:
            return (
                group.best(cycle, task, spans or {}) if isinstance(group, Stack) else group.best(cycle, task)
            )

        return Point(*self._columns(ask, per_cycle, per_task))

    def bracket(self, offload: Floats) -> tuple[Floats, Floats]:
        """Returns, by program, the lowest and the highest threshold at which the share `offload` of the tasks
        can offload. The two differ where no task has a θ between them. Tasks whose θ equals the threshold may
        be split in any proportion."""
        low = self.at(np.minimum(np.nextafter(offload, 2), 1)).threshold
        high = self.at(offload).threshold
        return np.where(offload < 1, low, -np.inf), np.where(offload > 0, high, np.inf)

    def decision(self, offload: Floats, wanted: Floats) -> tuple[Floats, Floats]:
        """Returns the rule that gives exactly these offloading probabilities: for each program, the threshold
        above which a θ offloads, and the chance that a θ equal to it does. Where several thresholds would do,
        it takes the one nearest to `wanted`."""
        low, high = self.bracket(offload)
        # Deep in a lower tail the probability is too near 1 to tell thresholds apart.
        threshold = np.where(
            np.abs(self.share(wanted) - offload) < 1e-13 * offload, wanted, wanted.clip(low, high)
        )
        # Rounding can make δ + price miss the atom of θ that it is meant to equal.
        threshold = np.where(np.isclose(threshold, high, rtol=BAND, atol=0), high, threshold)
        crowded = self.crowded(offload, threshold)
        if not crowded.any():
            return threshold, np.ones(threshold.shape)
        # For a narrow density with no atom, the threshold is raised until the lowest θ that counts as tied is
        # the old threshold, and all tied tasks offload. The tasks of highest θ then go, and not a random
        # share.
        cut = crowded & ~self._near_atom(threshold)
        return np.where(cut, threshold / (1 - BAND), threshold), np.where(
            cut, 1.0, self.tie(offload, threshold)
        )

    def _near_atom(self, threshold: Floats) -> Bools:
        return self.atoms.searchsorted(threshold * (1 + BAND)) > self.atoms.searchsorted(
            threshold * (1 - BAND)
        )

    def _around(self, threshold: Floats) -> tuple[Floats, Floats]:
        """Returns the shares of the tasks whose θ is above the threshold, and equal to it within the relative
        tolerance `BAND`."""
        above = self.share(threshold * (1 + BAND), 0.0)
        return above, self.share(threshold * (1 - BAND)) - above

    def crowded(self, offload: Floats, threshold: Floats) -> Bools:
        """Returns a mask of the programs for which it matters how ties are broken, because more than a
        negligible share of their tasks has a θ equal to the threshold, within the relative tolerance `BAND`.
        That happens at an atom or a very narrow density."""
        tied = self._around(threshold)[1]
        return tied > np.maximum(_NEGLIGIBLE * offload, _FEWEST) * ~self._near_atom(threshold)

    def offloading(self, threshold: Floats, tie: Floats) -> Floats:
        """Returns each program's offloading probability, when a task offloads if its θ is above the
        threshold, or with probability `tie` if the two are equal but for rounding. It is the inverse of
        `decision`."""
        above, tied = self._around(threshold)
        return np.where(self.crowded(above, threshold), above + tie * tied, self.share(threshold))

    def tie(self, offload: Floats, threshold: Floats) -> Floats:
        """Returns the share of the tasks whose θ equals the threshold, but for rounding, that must offload to
        give these offloading probabilities."""
        above, tied = self._around(threshold)
        return ratio(offload - above, tied * self.crowded(offload, threshold), 1.0).clip(0, 1)

    @cached_property
    def steep(self) -> bool:
        """Whether some prior may have many tasks at nearly one θ."""
        spans = (family.quantile(_TAILS) for family, _ in self.families)
        return self.stack is not None or any(high - low < 1e-5 * abs(mid) for high, mid, low in spans)

    @cached_property
    def dependent(self) -> Bools:
        """A mask of the programs whose θ depends on the workload."""
        dependent = np.zeros(self.count, dtype=bool)
        dependent[self.tabled] = [table.dependent for table in self.tables.values()]
        return dependent

    @cached_property
    def atoms(self) -> Floats:
        """Every positive θ that is an atom (a value with positive probability) of some program's prior, in
        rising order."""
        return np.unique(np.concatenate([[], *(table.atoms[0] for table in set(self.tables.values()))]))


@lru_cache(maxsize=4)
def demand_of(priors: tuple[Prior, ...]) -> Demand:
    """Returns the demand curves of programs with these priors. The result is cached, since sweeps and
    controllers reuse the same priors."""
    return Demand(priors)
