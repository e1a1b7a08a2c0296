"""Runs episodes for the learning environments. Each is a replication of a scenario that was solved once, and
pauses whenever the agent must decide."""

import pickle
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mecnet.control.world import World
from mecnet.engines.simpy.plane import SimpyPlane
from mecnet.engines.simpy.task import FEW
from mecnet.errors import InputError
from mecnet.experiments.running import make_job
from mecnet.model.equipment import Equipment
from mecnet.model.setup import Setup
from mecnet.model.views import Controller, Policy
from mecnet.notes import warnings_in
from mecnet.opening.stations import make_setup
from mecnet.results.plans import Solution, describe_plans
from mecnet.scenario.model import Scenario
from mecnet.workers.pickling import dumps
from mecnet.workload.arrivals import Traffic

NOT_RUNNING = "the episode is over, or has not begun; call reset"


def check_render_mode(render_mode: str | None) -> None:
    """Raises `TypeError` unless `render_mode` is None. Stable-Baselines3 takes that error to mean that the
    environment cannot render."""
    if render_mode is not None:
        raise TypeError(
            f"render_mode: mecnet's environments draw nothing, so it must be None, not {render_mode!r}"
        )


@dataclass(frozen=True)
class _Solved:
    """Holds a solved scenario's `Equipment` (its CPUs, bands and routes, with its plans), and pickles it with
    cloudpickle, since its markets may hold closures."""

    equipment: Equipment

    def __reduce__(self) -> tuple[Any, ...]:
        return _load_solved, (dumps(self.equipment),)


def _load_solved(pickled: bytes) -> _Solved:
    return _Solved(pickle.loads(pickled))


class Series:
    """The source of an environment's episodes: a solved scenario, and the `seed` and `replication` of the
    latest episode."""

    def __init__(
        self, scenario: Scenario, *, policy: Policy | None = None, controller: Controller | None = None
    ) -> None:
        make_job(scenario, "simpy", "simpy", policy, controller)  # It refuses what `run` would.
        self._solved = _Solved(Equipment(replace(make_setup(scenario), policy=policy, controller=controller)))
        self.solution = Solution(describe_plans(self.setup))
        self.seed, self.replication = scenario.seed, -1
        self._seeded = scenario
        self._random: np.random.Generator | None = None
        for warning in dict.fromkeys([*warnings_in(scenario.warnings), *self.solution.warnings]):
            warnings.warn(f"{scenario.document.label}: {warning}", stacklevel=3)

    @property
    def equipment(self) -> Equipment:
        return self._solved.equipment

    @property
    def setup(self) -> Setup:
        return self.equipment.setup

    @property
    def scenario(self) -> Scenario:
        return self.setup.scenario

    def advance(self, seed: int | None, random: np.random.Generator | None) -> dict[str, int]:
        """Selects the next episode: the first replication of `seed`, or without a seed the next replication.
        Returns the episode's "seed" and "replication".

        `random` is the environment's random generator. If `seed` is None and this is the first episode, or
        the generator has been replaced since the last one, a new seed is drawn from the generator.
        """
        if seed is None and (self.replication < 0 or random is not self._random):
            seed = int((random or np.random.default_rng()).integers(1 << 31))
        self._random = random
        if seed is None:
            self.replication += 1
        elif not isinstance(seed, int | np.integer) or seed < 0:
            raise InputError(f"seed: must be a whole number, 0 or more, not {seed!r}")
        else:
            self.seed, self.replication = int(seed), 0
            self._seeded = self.scenario.with_key("seed", self.seed)
        return {"seed": self.seed, "replication": self.replication}

    def traffic(self) -> Traffic:
        """Returns a new source of the latest episode's tasks."""
        return Traffic(self._seeded, self.replication)


class Episode(ABC):
    """One episode of a learning environment: the replication that `series` last selected, run on the SimPy
    engine. Its task records are not kept.

    SimPy's processes are Python generators, which cannot be copied or pickled. A copy of an episode is
    therefore built from the constructor's arguments, and repeats the actions taken so far.
    """

    def __init__(self, series: Series, *arguments: object) -> None:
        self._arguments = series, *arguments
        self._taken: list[Any] = []
        self.world = World(series.equipment, traffic := series.traffic())
        plane = self.world.plane
        assert isinstance(plane, SimpyPlane)
        self.clock, self.devices, self.over = self.world.clock, plane.devices, False
        self._more: Callable[[], object]
        if series.setup.model.arrivals.rounds:
            self.world.finish_installing()
            self._more = plane.start_tasks(traffic.blocks(), rounds=True)
        else:
            self._more = plane.start_stream()

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), self._arguments, {"taken": self._taken}

    def __setstate__(self, state: dict[str, Any]) -> None:
        for action in state["taken"]:
            self.step(action)

    def step(self, action: Any) -> Any:
        """Carries out a valid action, runs on to the next decision, and returns what the step earned."""
        earned = self._step(action)
        self._taken.append(action)
        return earned

    @abstractmethod
    def _step(self, action: Any) -> Any: ...

    def run(self, paused: Callable[[], object], lingers: Callable[[], object] = bool) -> None:
        """Runs the emulation until `paused()` is true, or until the episode ends, in which case it sets
        `over`. The episode ends when no task is left and `lingers()` is false, as it always is by default."""
        step, devices, book, more = self.clock.step, self.devices, self.devices.book, self._more
        while devices.in_flight or more() or lingers():
            if len(book.tasks) >= FEW:
                book.hand_over()
                for _ in book.ledger.ended():
                    pass
            step()
            if paused():
                return
        self.over = True
