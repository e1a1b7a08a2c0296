"""Builds the catalogue of programs from `[[programs]]`, from a trace, or from both."""

import math
from collections import Counter
from dataclasses import replace

import numpy as np

from mecnet.arrays import Floats, Ints
from mecnet.errors import InputError, suggest
from mecnet.files.traces import Trace
from mecnet.scenario import limits
from mecnet.scenario.distributions import Constant, Distribution, Samples, product
from mecnet.scenario.messages import refuse
from mecnet.scenario.model import Catalogue, Scenario
from mecnet.scenario.schema import ProgramTable
from mecnet.units import Bits


def _traced(values: Floats, program: Ints | None, count: int) -> list[Distribution | None]:
    """Returns each program's empirical distribution of `values`, a trace's column, or None for a program with
    no rows. `program` has each row's program, as an index below `count`. If the trace names no programs, each
    program gets all the rows."""
    if program is None:
        return [Samples(values)] * count
    order = np.argsort(program, kind="stable")
    parts = np.split(values[order], np.searchsorted(program[order], np.arange(1, count)))
    return [Samples(part) if len(part) else None for part in parts]


def _column(
    programs: tuple[ProgramTable, ...], key: str, trace: Trace | None, needed: bool
) -> tuple[Distribution, ...]:
    values: Floats | None = getattr(trace, key, None)
    if trace is not None and values is not None:
        traced = _traced(values, trace.program, len(programs))
        return tuple(t or getattr(p, key) or Constant(0.0) for t, p in zip(traced, programs, strict=True))
    if needed:
        why = " with [radio]" if key == "input" else ""
        missing = [
            p.name for p in programs if getattr(p, key) is None and not (key == "workload" and p.density)
        ]
        refuse([f"programs.{name}.{key}: missing; each program needs one{why}" for name in missing])
    return tuple(getattr(program, key) or Constant(0.0) for program in programs)


def _weights(programs: tuple[ProgramTable, ...], trace: Trace | None, warnings: list[str]) -> Floats:
    given = [program.popularity for program in programs if program.popularity is not None]
    if trace is not None and trace.program is not None:
        counts = np.bincount(trace.program, minlength=len(programs))
        if absent := [program.name for program, n in zip(programs, counts, strict=True) if not n]:
            warnings.append(f"The trace has no task of {limits.some(absent)}.")
        return counts.astype(float)
    if not given:
        return np.ones(len(programs))
    missing = [program.name for program in programs if program.popularity is None]
    refuse([f"programs.{name}.popularity: missing; give it for all programs or for none" for name in missing])
    if not (total := math.fsum(given)):
        raise InputError("programs: every popularity is 0; at least one must be above 0")
    if abs(total - 1) > 1e-6:
        warnings.append(f"The popularities sum to {total:.6g}, not 1, and were normalised.")
    return np.array(given)


def match_trace(programs: tuple[ProgramTable, ...], trace: Trace) -> tuple[tuple[ProgramTable, ...], Trace]:
    """Returns the programs, and the trace renumbered to match them. If the scenario lists no programs, they
    are taken from the trace."""
    if not programs:
        if trace.workload is None:
            raise InputError("programs: missing; the trace has no workload column, so list the programs")
        names = trace.programs if trace.program is not None else ("trace",)
        limits.check("arrivals.file", len(names), limits.PROGRAMS, "programs")
        return tuple(ProgramTable.model_construct(name=name) for name in names), trace
    if trace.program is None:
        return programs, trace
    index = {program.name: j for j, program in enumerate(programs)}
    if unknown := next((name for name in trace.programs if name not in index), None):
        raise InputError(f"arrivals.file: its program '{unknown}' is not listed; {suggest(unknown, index)}")
    renumbered = np.array([index[name] for name in trace.programs])[trace.program]
    return programs, replace(trace, program=renumbered, programs=tuple(index))


def known_from(history: float, trace: Trace, catalogue: Catalogue) -> Catalogue:
    """Returns the catalogue as estimated from the trace's rows before the time `history`.

    A program with no such row gets a popularity of 0, and its workloads and inputs are drawn from all
    programs' rows before `history`.
    """
    early, count = trace.time < history, len(catalogue.names)
    if not early.any():
        return catalogue  # `check_scenario` refuses this.
    program = None if trace.program is None else trace.program[early]

    def sizes(values: Floats | None, given: tuple[Distribution, ...]) -> tuple[Distribution, ...]:
        if values is None:
            return given
        pooled = Samples(values[early])
        return tuple(samples or pooled for samples in _traced(values[early], program, count))

    inputs, workloads = sizes(trace.input, catalogue.inputs), sizes(trace.workload, catalogue.workloads)
    weights = catalogue.weights if program is None else np.bincount(program, minlength=count).astype(float)
    return replace(
        catalogue,
        weights=weights,
        workloads=_with_densities(workloads, catalogue.densities, inputs),
        inputs=inputs,
        unseen=(weights == 0) & (program is not None),
    )


def as_of(scenario: Scenario, time: float) -> Scenario:
    """Returns the scenario as a planner would know it at `time`, from only the trace's earlier rows."""
    assert scenario.trace is not None
    arrivals = scenario.settings.arrivals.model_copy(update={"history": time})
    settings = scenario.settings.model_copy(update={"arrivals": arrivals})
    return replace(scenario, settings=settings, known=known_from(time, scenario.trace, scenario.catalogue))


def _with_densities(
    workloads: tuple[Distribution, ...],
    densities: tuple[Distribution | None, ...],
    inputs: tuple[Distribution, ...],
) -> tuple[Distribution, ...]:
    return tuple(product(d, i) if d else w for w, d, i in zip(workloads, densities, inputs, strict=True))


def build_catalogue(
    programs: tuple[ProgramTable, ...], trace: Trace | None, needs_input: bool, warnings: list[str]
) -> Catalogue:
    if not programs:
        raise InputError('programs: missing; add a [[programs]] table, or programs = "catalogue.csv"')
    names = tuple(program.name for program in programs)
    refuse([f"programs: the name '{name}' is repeated" for name, n in Counter(names).items() if n > 1])

    def numbers(key: str) -> Floats:
        return np.array([getattr(program, key) for program in programs], dtype=float)

    inputs = _column(programs, "input", trace, needs_input)
    workloads = _column(programs, "workload", trace, needed=True)
    densities = tuple(p.density if trace is None or trace.workload is None else None for p in programs)
    if trace is None or trace.input is None:
        bare = [p.name for p, d in zip(programs, densities, strict=True) if d and p.input is None]
        refuse([f"programs.{n}.density: needs programs.{n}.input, the bits that it multiplies" for n in bare])
    return Catalogue(
        names=names,
        weights=_weights(programs, trace, warnings),
        workloads=_with_densities(workloads, densities, inputs),
        inputs=inputs,
        densities=densities,
        outputs=_column(programs, "output", None, needed=False),
        priority=numbers("priority"),
        drop=np.array([program.drop for program in programs], dtype=bool),
        unseen=np.zeros(len(names), bool),
        size=numbers("size"),
        bits=numbers("size") * [isinstance(program.size, Bits) for program in programs],
        cost=numbers("cost"),
        install_time=numbers("install_time"),
        deadline=numbers("deadline"),
        price=numbers("price"),
    )
