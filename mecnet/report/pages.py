"""Draws the figures and writes `report.html` for a run or a sweep, using only its stored files. The report is
a single file that works offline."""

import base64
from collections.abc import Callable
from pathlib import Path
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib.figure import Figure

from mecnet.errors import InputError
from mecnet.files.topology import Topology
from mecnet.progress import stage
from mecnet.report import names, network, phrases, tables, uploads
from mecnet.report.contests import draw_contest
from mecnet.report.figures import delays, flows, maps, radio, sequence, stages, style, timelines
from mecnet.report.findings import redraw_finding
from mecnet.results.contests import FILE
from mecnet.results.details import Details, describe_map
from mecnet.results.folders import holds_sweep, staged_in
from mecnet.results.locks import locked
from mecnet.results.shapes import Summary
from mecnet.results.stored import read_contest, read_details, read_summary, read_sweep, reading
from mecnet.results.titles import stored_name

_MOST_PROGRAMS, _MOST_ROWS = 50, 200
_MOST_CHARACTERS = 100_000

_RUN_FIGURES: dict[str, Callable[[Summary, Details], Figure | None]] = {
    "delay": delays.if_any_offloaded,
    "distributions": delays.distributions,
    "stages": stages.time_by_stage,
    "sequence": lambda _, details: sequence.sequence_chart(details["story"]),
    "causes": delays.causes,
    "offloaders": delays.offloaders,
    "round": timelines.one_round,
    "time": timelines.over_time,
    "offers": timelines.offers,
    "uploads": stages.upload_parts,
    "radio": radio.distributions,
    "sinr-map": radio.sinr_map,
    "flows": flows.flows_and_links,
    "map": maps.load_and_error,
}


def _draw(figures: dict[str, Any], target: Path, *data: object, pdf: bool) -> dict[str, str]:
    """Calls each drawing function in `figures` with `data`, and saves the figure, if it returns one, in the
    folder `target`. Returns the PNG images in base64, by name, for embedding in the HTML report."""
    images = {}
    with style.styled(), stage("Drawing") as drawing:
        for name, draw in figures.items():
            if (figure := draw(*data)) is not None:
                images[name] = base64.b64encode(style.save(figure, target, name, pdf=pdf)).decode()
                drawing.advance()
    return images


def fill(template: str, **values: object) -> str:
    """Returns the template's HTML, in which all values are escaped."""
    pages = Environment(
        loader=PackageLoader("mecnet.report"), autoescape=True, undefined=StrictUndefined, trim_blocks=True
    )
    helpers = {"phrases": phrases, "tables": tables, "network": network, "names": names, "uploads": uploads}
    return pages.get_template(template).render(helpers | values)


def _write_page(template: str, source: Path, target: Path, **values: object) -> None:
    scenario = (source / "scenario.toml").read_text(encoding="utf-8")
    if len(scenario) > _MOST_CHARACTERS:
        scenario = scenario[:_MOST_CHARACTERS] + "\n… the rest is in scenario.toml"
    # A result that is being written is still in a scratch folder, whose name says nothing.
    name = stored_name(source) or ("" if source == target else source.resolve().name) or "Unnamed scenario"
    with stage("Writing the report"):
        page = fill(template, scenario=scenario, name=name, **values)
    (target / "report.html").write_text(page, encoding="utf-8")


def draw_run(source: Path, target: Path, summary: Summary | None = None, *, pdf: bool = False) -> None:
    """Writes the figures and `report.html` of the run stored in `source` into `target`. Pass its `summary`,
    if at hand, to save reading it again."""
    with stage("Reading the result"):
        summary, details = summary or read_summary(source), read_details(source)
    images = _draw(_RUN_FIGURES, target, summary, details, pdf=pdf)
    values = {"marked": timelines.event_times(details), "delays": delays, "most": _MOST_PROGRAMS}
    _write_page("run.html", source, target, summary=summary, details=details, images=images, **values)


def draw_sweep(source: Path, target: Path, *, pdf: bool = False) -> None:
    from mecnet.report.figures import sweeps, winners
    from mecnet.report.figures.sweep_axes import Sweep
    from mecnet.report.sweeps import headline, text_table

    summary, table = read_sweep(source)
    sweep = Sweep(summary, table) if len(table) else None
    figures = {
        "winners": winners.who_wins,
        "outcomes": lambda sweep: winners.side_by_side(sweep) or sweeps.outcomes(sweep),
        "metrics": sweeps.metrics,
        "delay": sweeps.delays,
        "offloading": sweeps.offloading,
        "price": sweeps.prices,
        "profit": sweeps.profits,
        "station-energy": sweeps.station_energy,
        "regret": sweeps.regret,
    }
    if sweep and sweep.predicted(sweep.formula):
        figures |= {
            "error": sweeps.errors,
            "transient": sweeps.transient_errors,
            "heat-map": sweeps.heat_map,
            "causes": sweeps.causes,
        }
    values = {
        "images": _draw(figures, target, sweep, pdf=pdf) if sweep else {},
        "sweep": sweep,
        "headline": headline(summary, sweep),
        "results": text_table(sweep, _MOST_ROWS) if sweep else tables.ShownTable([], []),
        "rows": len(table),
        "most": _MOST_ROWS,
        "formula": phrases.title(sweep.formula if sweep else "expected_m"),
    }
    _write_page("sweep.html", source, target, summary=summary, **values)


def redraw(folder: Path, *, pdf: bool = False) -> Path:
    """Draws a stored result's figures again, and returns the path of its report or its main figure."""
    if finding := redraw_finding(folder):
        return finding
    compared = (folder / FILE).exists()
    swept = not compared and holds_sweep(folder)
    with locked(folder), staged_in(folder, replace=False) as staging, reading(folder):
        if compared:
            draw_contest(read_contest(folder), staging)
        else:
            (draw_sweep if swept else draw_run)(folder, staging, pdf=pdf)
    return folder / ("comparison.png" if compared else "report.html")


def draw_topology(topology: Topology, path: Path) -> None:
    if (kind := path.suffix.lower()[1:]) not in ("png", "pdf", "svg"):
        raise InputError(f"--plot {path}: name a file that ends in .png, .pdf or .svg")
    with style.styled():
        image = style.render(maps.network_map(describe_map(topology)), kind)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(image)
    except OSError as error:
        raise InputError(f"--plot {path}: {error.strerror}") from None
