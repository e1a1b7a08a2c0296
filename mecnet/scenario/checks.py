"""Checks the rules that depend on a scenario's files, and the limits on its size."""

import math

import numpy as np

from mecnet.errors import suggest
from mecnet.scenario import limits
from mecnet.scenario.events import Change
from mecnet.scenario.messages import Problems, refuse
from mecnet.scenario.model import Scenario
from mecnet.scenario.radio_checks import check_placed_radio
from mecnet.units import Bits, in_full


def _population(scenario: Scenario) -> Problems:
    settings, radio, trace = scenario.settings, scenario.settings.radio, scenario.trace
    if settings.devices.cpu is None and not scenario.lists_every("cpu"):
        yield "devices.cpu: missing; give the devices' own CPU frequency"
    if scenario.process == "poisson" and settings.arrivals.rate is None and not scenario.lists_every("rate"):
        yield "arrivals.rate: missing; process 'poisson' needs it, unless network.devices gives every rate"
    if settings.devices.energy_weight and not scenario.knows_power:
        key = "radio.power" if radio else "devices.power"
        yield f"devices.energy_weight: needs {key}, which gives the energy of an upload"
    if not radio and settings.devices.theta is None and not (trace and trace.upload_time is not None):
        yield "devices.theta: missing; give this or a [radio] table"


def _cores(scenario: Scenario) -> Problems:
    game = scenario.settings.game
    one_core = "station.cores = 1 with no station.speedup"
    if any(speedup.cores != 1 for speedup in scenario.layout.speedups.distinct):
        if game.pricing == "uniform-paper":
            yield f"game.pricing: 'uniform-paper' is the paper's, for {one_core}; use 'uniform'"
        if game.solver == "enumeration":
            yield f"game.solver: 'enumeration' is the paper's, for {one_core}; remove it"


def _storage(scenario: Scenario) -> Problems:
    settings, layout, catalogue = scenario.settings, scenario.layout, scenario.catalogue
    sizes: dict[str, object] = {f"programs.{p.name}.size": p.size for p in settings.programs}
    sizes = sizes or {"the size of a trace's programs (1)": 1.0}
    sizes["station.storage"] = settings.station.storage
    for name, row in zip(layout.names, layout.topology.overrides, strict=True):
        sizes[f"the storage of station '{name}'"] = row.get("storage")
    with_unit = [key for key, size in sizes.items() if size and isinstance(size, Bits)]
    without = [key for key, size in sizes.items() if size and not isinstance(size, Bits)]
    if with_unit and without:
        yield f"{without[0]}: has no unit, but {with_unit[0]} has; give all sizes and storages one, or none"
        return
    needed = math.fsum(catalogue.size[~np.isnan(catalogue.price)])
    tightest = int(layout.storage.argmin())
    if needed > layout.storage[tightest] * (1 + 1e-12):
        scale, unit = (8e6, " MB") if with_unit else (1, "")
        yield (
            f"station.storage: the programs with a price need {in_full(needed / scale)}{unit}, and "
            f"'{layout.names[tightest]}' has {in_full(layout.storage[tightest] / scale)}{unit}"
        )


def _is_planned_anew(scenario: Scenario, change: Change) -> bool:
    return any(
        event.replan == "plan" and event.at == change.at and event.station in (None, change.station)
        for event in scenario.settings.events
    )


def _timing(scenario: Scenario) -> Problems:
    if scenario.process != "rounds" and scenario.warmup >= scenario.duration:
        yield f"arrivals.warmup: must be shorter than the duration, {in_full(scenario.duration)} s"
    layout, trace = scenario.layout, scenario.trace
    if trace and (first := trace.time[0]) >= scenario.history:
        yield f"arrivals.history: holds no task; the first in arrivals.file comes at {in_full(first)} s"
    if not trace and not scenario.same_demand:
        if not scenario.seconds(scenario.opening.devices, 0.0, scenario.duration).any():
            yield "mobility.file: none of its devices exists within arrivals.duration; see mobility.offset"
        if scenario.lists_every("rate") and not scenario.rates(scenario.opening).any():
            yield "network.devices: every device's rate is 0, so no task would arrive"
    for change in scenario.changes:
        where = f"events: {change.key} at {in_full(change.at)} s"
        if change.station is not None and change.station not in layout.names:
            yield f"{where}: no station is named '{change.station}'; {suggest(change.station, layout.names)}"
        if change.what == "rate" and scenario.process != "poisson":
            yield f"{where}: only process 'poisson' has a rate"
        if change.what == "rate" and scenario.lists_every("rate"):
            yield f"{where}: network.devices gives every device a rate of its own"
        if change.what == "price" and scenario.settings.game.pricing == "none":
            yield f"{where}: game.pricing is 'none', so nothing has a price"
        if change.what == "price" and _is_planned_anew(scenario, change):
            yield f"{where}: replan = 'plan' sets every price at that moment; use replan = 'beliefs'"
        if change.what == "count" and (trace or layout.listed):
            yield f"{where}: a file fixes which devices get tasks"
        if change.what == "popularity" and trace and trace.program is not None:
            yield f"{where}: the trace fixes each task's program"
    for phase in scenario.phases():
        if not phase.weights.any():
            yield f"events: from {in_full(phase.start)} s every popularity is 0"


def check_scenario(scenario: Scenario) -> None:
    """Raises `InputError` if the scenario breaks a rule that depends on its files, or a limit on its size.
    One error lists all the broken rules."""
    refuse(
        [
            problem
            for rule in (_population, check_placed_radio, _cores, _storage, _timing)
            for problem in rule(scenario)
        ]
    )
    settings, stations = scenario.settings, len(scenario.layout.names)
    cells = stations * len(scenario.catalogue.names)
    limits.check("network", cells, limits.STATION_PROGRAMS, "pairs of station and program")
    if settings.cloud and "cloud" in scenario.layout.names:
        refuse(["cloud: a station is named 'cloud' too; rename it"])
    if settings.forwards:
        places = min(settings.network.reach if settings.network else 0, stations - 1) + 2
        limits.check("network.reach", cells * places, limits.ROUTE_PROGRAMS, "pairs of route and program")
    limits.check("run.replications", scenario.replications, limits.REPLICATIONS, "replications")
    limits.check("arrivals.rounds", scenario.rounds, limits.TASKS, "rounds")
    keys = {
        "rounds": "rounds",
        "poisson": "rate",
        "periodic": "period",
        "closed": "think_time",
        "trace": "file",
    }
    key = f"arrivals.{keys[scenario.process]}" + (
        " and arrivals.duration" if settings.arrivals.duration else ""
    )
    limits.check(key, scenario.expected_tasks() * scenario.replications, limits.TASKS, "tasks")
    if period := settings.arrivals.period:
        ticks = scenario.duration / period * len(scenario.layout.home) * scenario.replications
        limits.check(key, ticks, limits.TASKS, "periods of a device")
    limits.check("run.max_tasks", settings.run.max_tasks or 0, limits.TASKS, "tasks")
    for key, timed, most in (
        ("protocol", settings.protocol, limits.ANNOUNCEMENTS),
        ("controller", settings.controller, limits.REVIEWS),
    ):
        if timed and timed.period:
            steps = scenario.duration / timed.period * stations * scenario.replications
            limits.check(f"{key}.period", steps, most, "periods")
