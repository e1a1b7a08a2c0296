"""The interference that a task's upload causes at the other stations."""

import numpy as np

from mecnet.arrays import Floats, Ints
from mecnet.scenario.distributions import Normal
from mecnet.scenario.geometry import EARTH_RADIUS, distance, in_space
from mecnet.scenario.model import Scenario
from mecnet.workload.identity import device_keys, station_keys
from mecnet.workload.mobility import Tracks
from mecnet.workload.population import Population
from mecnet.workload.radio import path_loss
from mecnet.workload.randomness import Randomness, derive
from mecnet.workload.tasks import Tasks

# Gains are computed for about this many pairs of task and station at once, which make one page.
_PAIRS = 1 << 14
# The most pages of gains that are cached.
_PAGES = 32
# In a stream without mobility, all gains before fading are stored if there are at most this many pairs of
# device and station.
_KEPT_PAIRS = 1 << 23


def _moved(points: Floats, metres: Floats, angle: Floats, geographic: bool) -> Floats:
    """Returns 3D points, each moved by its `metres` along the ground in the direction `angle`, where 0 is
    east."""
    if not geographic:
        steps: Floats = np.column_stack([np.cos(angle), np.sin(angle), np.zeros(len(angle))])
        return points + metres[:, None] * steps
    longitude, arc = np.arctan2(points[:, 1], points[:, 0]), metres[:, None] / EARTH_RADIUS
    east = np.column_stack([-np.sin(longitude), np.cos(longitude), np.zeros(len(angle))])
    heading = np.cos(angle)[:, None] * east + np.sin(angle)[:, None] * np.cross(points / EARTH_RADIUS, east)
    moved: Floats = np.cos(arc) * points + np.sin(arc) * EARTH_RADIUS * heading
    return moved


class Gains:
    """The received power over the noise, p·g/N, of a task's upload at every station, however far away.

    The device's position is that at the task's arrival. Shadowing is drawn for each pair of device and
    station, and fading for each pair of task and station. The value is 0 at a station without coordinates,
    and at the task's own station, where the signal is the task's `snr`.
    """

    def __init__(self, scenario: Scenario, randomness: Randomness, tracks: Tracks | None) -> None:
        layout, radio = scenario.layout, scenario.settings.radio
        assert radio is not None
        self._radio, self._randomness, self._tracks = radio, randomness, tracks
        self._population, self._geographic = Population(scenario), layout.topology.positions.geographic
        self._devices, self._stations = device_keys(scenario), station_keys(scenario)
        self._sites = in_space(layout.topology.positions)
        self._places = in_space(layout.listed.positions) if layout.listed else None
        self._step = max(_PAIRS // len(self._sites), 1)
        self._rows: dict[float, int] = {}
        self._expected: Tasks | None = None
        self._pages: dict[int, Floats] = {}
        self._kept = None
        if (
            tracks is None
            and scenario.process != "rounds"
            and len(layout.home) * len(self._sites) <= _KEPT_PAIRS
        ):
            everyone = np.arange(len(layout.home))
            self._kept = self._unfaded(
                np.zeros_like(everyone), everyone, np.zeros(len(everyone)), layout.home
            )

    def _unfaded(self, round_: Ints, device: Ints, time: Floats, station: Ints) -> Floats:
        radio, keys = self._radio, self._devices[device]
        uniforms = self._randomness.keyed(keys, round_)
        traits = self._population.traits(device, uniforms)
        if self._tracks is not None:
            points = self._tracks.position(device, time)
        elif self._places is not None:
            points = self._places[device]
        else:
            angle = 2 * np.pi * uniforms("angle")
            points = _moved(self._sites[station], traits.distance, angle, self._geographic)
        loss = path_loss(radio, distance(points[:, None], self._sites, self._geographic))
        if radio.shadowing:
            u = self._randomness.keyed(derive(keys, round_)[:, None], self._stations)("pair shadowing")
            loss += Normal(0.0, radio.shadowing, truncated=False).quantile(u)
        assert radio.noise
        gains: Floats = np.nan_to_num(traits.power[:, None] / radio.noise * 10 ** (-loss / 10))
        gains[np.arange(len(device)), station] = 0
        return gains

    def of(self, round_: Ints, device: Ints, arrival: Floats, station: Ints, tie: Floats) -> Floats:
        """Returns the received power over the noise of each task's upload at the other stations, with a row
        for each task and a column for each station."""
        gains = self._unfaded(round_, device, arrival, station) if self._kept is None else self._kept[device]
        if self._radio.fading == "rayleigh":
            # A task's `tie` is a uniform draw that no other task has, so it serves as the seed of the task's
            # fading.
            keys = np.ascontiguousarray(tie).view(np.uint64)[:, None]
            gains *= -np.log(self._randomness.keyed(keys, self._stations)("pair fading"))
        return gains

    def expect(self, tasks: Tasks) -> None:
        """Notes the tasks whose received powers at other stations will be asked for next, so that many can be
        worked out at once."""
        self._expected, self._pages = tasks, {}
        self._rows = dict(zip(tasks.tie.tolist(), range(len(tasks)), strict=True))

    def __call__(self, round_: int, device: int, arrival: float, station: int, tie: float) -> Floats:
        """Returns the received power over the noise of one task's upload at each station, with 0 at the
        task's own station. The array must not be written to."""
        if self._kept is not None and self._radio.fading == "none":
            return np.asarray(self._kept[device])
        if self._expected is None or (place := self._rows.get(tie)) is None:
            whole, real = np.array([[round_], [device], [station]]), np.array([[arrival], [tie]])
            return np.asarray(self.of(whole[0], whole[1], real[0], whole[2], real[1])[0])
        page, line = divmod(place, self._step)
        if page not in self._pages:
            if len(self._pages) == _PAGES:
                del self._pages[next(iter(self._pages))]
            tasks = self._expected.take(slice(page * self._step, (page + 1) * self._step))
            self._pages[page] = self.of(tasks.round, tasks.device, tasks.arrival, tasks.station, tasks.tie)
        return np.asarray(self._pages[page][line])
