"""Loads and validates a scenario from a file, a bundled scenario's name or a dict."""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from mecnet.errors import InputError, suggest
from mecnet.files.catalogue import read_catalogue
from mecnet.files.positions import parse_area
from mecnet.files.source import Hints
from mecnet.files.topology import Topology, read_topology
from mecnet.files.traces import Trace, read_trace
from mecnet.scenario import limits
from mecnet.scenario.cautions import cautions
from mecnet.scenario.checks import check_scenario
from mecnet.scenario.clocks import clock_warnings, on_one_clock
from mecnet.scenario.defaults import with_defaults
from mecnet.scenario.document import Document, Overrides, parse_overrides, plain, read_document
from mecnet.scenario.events import parse_changes
from mecnet.scenario.examples import DEFAULT
from mecnet.scenario.inputs import Inputs
from mecnet.scenario.key_checks import check_settings
from mecnet.scenario.layout import Layout, build_layout
from mecnet.scenario.messages import validate
from mecnet.scenario.model import Scenario
from mecnet.scenario.pairing import with_whole_rows
from mecnet.scenario.processors import with_speeds_times
from mecnet.scenario.programs import build_catalogue, known_from, match_trace
from mecnet.scenario.schema import FilesTable, NetworkTable, Section, Settings

ScenarioSource = str | os.PathLike[str] | Mapping[str, Any] | Scenario


class _Reading(Section):
    """The scenario tables that say how to read input files, and so must be validated before any is read."""

    files: FilesTable = FilesTable()
    network: NetworkTable = NetworkTable()


def load(source: ScenarioSource = DEFAULT, overrides: Overrides | None = None) -> Scenario:
    """Returns a validated scenario, with its input files read.

    Args:
        source: A path, a bundled name, a dict of tables or another scenario.
        overrides: Values by dotted key, where None removes a key; or `key=value` texts, as for `--set`.

    Raises:
        InputError: The scenario, or a file that it names, is at fault.

    >>> import mecnet
    >>> mecnet.load("paper", {"arrivals.rounds": 50, "station.cpu": "1 GHz"}).rounds
    50
    """
    if isinstance(source, Scenario) and not overrides:
        return source
    changes = parse_overrides(overrides)
    return resolve(open_document(source, changes), changes, {})


def load_topology(file: Path, overrides: Overrides | None = None) -> Topology:
    """Reads a graph or a list of stations without a scenario. Only overrides of `files.*`, `network.columns`
    and `network.area` apply."""
    changes = parse_overrides(overrides)
    if other := next(
        (key for key in changes if not key.startswith(("files.", "network.columns", "network.area"))), None
    ):
        raise InputError(f"--set {other}: only files.*, network.columns and network.area apply to a topology")
    reading = validate(_Reading, Document({}, "", Path()).changed(changes).tables, None)
    inputs = Inputs(Path(), Hints(**reading.files.model_dump()))
    area = parse_area(reading.network.area)
    topology = inputs.read(str(file), read_topology, reading.network.columns or {}, area)
    if area and topology.is_graph:
        raise InputError("network.area: a graph is not cut, since its paths may lead outside; remove it")
    return topology


def open_document(source: ScenarioSource, changes: Mapping[str, Any] | None = None) -> Document:
    """Reads a scenario's tables, without validating them. The overrides in `changes` are not applied, except
    that a `files.encoding` among them is used to decode the scenario's file."""
    if isinstance(source, Scenario):
        return source.document
    return read_document(source, (changes or {}).get("files.encoding"))


@contextmanager
def naming(label: str) -> Iterator[None]:
    """Prefixes `label`, the scenario's name, to each line of any `InputError` raised within the `with`
    block."""
    try:
        yield
    except InputError as error:
        raise InputError("\n".join(f"{label}: {line}" for line in str(error).splitlines())) from None


def resolve(document: Document, overrides: Mapping[str, Any], cache: dict[object, Any]) -> Scenario:
    """Applies overrides to a document, validates it and returns the scenario. `cache` keeps the files that
    were read, for later calls."""
    with naming(document.label):
        # Overrides of programs are applied last, since the programs may come from a file that must be read
        # first.
        late = {key: plain(value) for key, value in overrides.items() if key.startswith("programs.")}
        document = document.changed({key: value for key, value in overrides.items() if key not in late})
        files = validate(_Reading, {"files": document.tables.get("files", {})}, None).files
        inputs = Inputs(document.folder, Hints(**files.model_dump()), cache, warnings=list(document.warnings))
        inputs.know_frames([document.tables, late])
        listed = _with_catalogue(document, inputs).changed(late)
        tables = {key: value for key, value in listed.tables.items() if key != "sweep"}
        settings = validate(Settings, tables, inputs)
        check_settings(settings)
        settings = with_whole_rows(settings, inputs)
        scenario = _assemble(listed if late else document, with_defaults(settings), inputs)
        check_scenario(scenario)
        return replace(scenario, warnings=(*scenario.warnings, *cautions(scenario)))


def _with_catalogue(document: Document, inputs: Inputs) -> Document:
    programs = document.tables.get("programs")
    if isinstance(programs, str):
        arrivals = document.tables.get("arrivals")
        traced = isinstance(arrivals, dict) and "file" in arrivals
        programs = [dict(row) for row in inputs.read(programs, read_catalogue, traced).rows]
        game = document.tables.get("game")
        fixed = isinstance(game, dict) and str(game.get("pricing")).strip().lower() == "fixed"
        # One catalogue serves many scenarios, so a column that this one has no use for is no error.
        network = document.tables.get("network")
        forwards = "cloud" in document.tables or bool(isinstance(network, dict) and network.get("reach"))
        unused = {
            "price": [] if fixed else programs,
            "input": []
            if forwards or "radio" in document.tables
            else [row for row in programs if "density" not in row],
            "output": [] if forwards or {"downlink", "mobility"} & document.tables.keys() else programs,
        }
        for column, rows in unused.items():
            if [row for row in rows if row.pop(column, None) is not None]:
                inputs.warnings.append(f"The catalogue's column '{column}' does not apply here.")
        document = replace(document, tables=document.tables | {"programs": programs})
    if isinstance(programs, list):
        limits.check("programs", len(programs), limits.PROGRAMS, "programs")
    return document


def _unplaced(layout: Layout, index: list[int], rule: str) -> str:
    """Returns the warning that no file assigns a trace's devices to stations, so that each station's load
    depends on a default assignment, which `rule` describes in words. `index` has the layout's index of each
    of the trace's devices."""
    counts = np.bincount(layout.home[index], minlength=len(layout.names)).tolist()
    shares = sorted(zip(layout.names, counts, strict=True), key=lambda share: (-share[1], share[0]))
    return (
        f"No file places the trace's devices, so {rule}: "
        f"{limits.some([f'{name} gets {count:,}' for name, count in shares])}. "
        "List them in network.devices to choose their stations."
    )


def _number_devices(trace: Trace, layout: Layout, settings: Settings, warnings: list[str]) -> Trace:
    """Returns the trace with its devices renumbered to match the layout's. If a file lists the devices, they
    are matched by name. Otherwise, names that are all valid indices are used as such, and any other names
    fill one station after another."""
    if trace.device is None:
        return trace
    total, rule = len(layout.home), None
    known = {name: i for i, name in enumerate(layout.listed.names)} if layout.listed else {}
    numbered = [int(name) for name in trace.devices if name.isdecimal() and len(name) < 10]
    if all(name in known for name in trace.devices):
        index = [known[name] for name in trace.devices]
    elif known:
        name = next(name for name in trace.devices if name not in known)
        cut = settings.network and settings.network.area
        mend = "network.area may have left it out, and does not cut a trace" if cut else suggest(name, known)
        raise InputError(f"arrivals.file: its device '{name}' is not listed; {mend}")
    elif len(set(numbered)) == len(trace.devices) and max(numbered) < total:
        index, rule = numbered, "their numbers count from 0 through the stations as these are listed"
    elif len(trace.devices) <= total:
        index = layout.by_place()[: len(trace.devices)].tolist()
        rule = "in order of name they fill one station after another"
    else:
        raise InputError(f"devices.count: the trace has {len(trace.devices)} devices; raise or remove it")
    # With `[mobility]`, devices start at random positions, so the station that they are assigned to here does
    # not matter.
    if rule and np.count_nonzero(layout.counts) > 1 and not settings.mobility:
        warnings.append(_unplaced(layout, index, rule))
    return replace(trace, device=np.array(index)[trace.device])


def _unused(settings: Settings, trace: Trace | None, layout: Layout) -> Iterator[str]:
    """Yields a warning for each key or trace column that is ignored, such as `devices.theta` when the trace
    gives upload times."""
    radio = settings.radio
    if trace and trace.upload_time is not None and settings.devices.theta:
        yield "devices.theta is not used: theta follows from the trace's upload times."
    dense = any(program.density for program in settings.programs)
    if trace and trace.workload is not None and dense:
        yield "programs.density is not used: the trace gives workloads."
    if (
        trace
        and trace.input is not None
        and not (radio or settings.forwards or (dense and trace.workload is None))
    ):
        yield "The trace's column 'input' is not used without [radio]."
    if radio and (layout.listed or settings.mobility):
        key = "distance" if radio.distance else "radius" if radio.radius and layout.listed else None
        if key:
            yield f"radio.{key} is not used: distances follow from the devices' positions."


def _assemble(document: Document, settings: Settings, inputs: Inputs) -> Scenario:
    arrivals, programs, trace = settings.arrivals, settings.programs, None
    duration, count = arrivals.duration or 0.0, settings.devices.count
    if arrivals.file:
        trace = inputs.read(arrivals.file, read_trace, arrivals.columns or {}, arrivals.workload_scale)
        programs, trace = match_trace(programs, trace)
        tasks, span = len(trace.time), float(trace.time[-1])
        # The duration is the trace's span plus one mean gap between arrivals, since n arrivals span only n -
        # 1 gaps.
        duration = span * tasks / (tasks - 1) if span else 1.0
        if trace.device is not None and count is None and not settings.network:
            count = len(trace.devices)
    needs_input = bool(settings.radio) and (trace is None or trace.upload_time is None)
    catalogue = build_catalogue(programs, trace, needs_input, inputs.warnings)
    known = known_from(arrivals.history, trace, catalogue) if trace and arrivals.history else catalogue
    changes = parse_changes(settings.events, catalogue.names)
    most = max((int(change.value) for change in changes if change.what == "count"), default=0)
    layout = on_one_clock(build_layout(settings, inputs, count, most), trace, settings.mobility, inputs)
    changes = with_speeds_times(changes, layout.names, layout.speedups.each(lambda speedup: speedup.unit))
    trace = _number_devices(trace, layout, settings, inputs.warnings) if trace else None
    inputs.warnings += [*_unused(settings, trace, layout), *clock_warnings(layout, trace, duration)]
    if not trace and any(change.at >= duration for change in changes):
        inputs.warnings.append(f"Events from {duration:g} s on come after the last arrival.")
    return Scenario(
        document=document,
        settings=settings,
        catalogue=catalogue,
        known=known,
        layout=layout,
        trace=trace,
        changes=changes,
        sources=inputs.sources,
        duration=duration,
        warmup=arrivals.warmup or 0.0,
        warnings=tuple(dict.fromkeys(inputs.warnings)),
        readings=tuple(dict.fromkeys(inputs.readings)),
    )
