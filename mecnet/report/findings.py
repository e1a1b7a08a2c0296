"""Redraws the figure of a stored result of `explain` or `calibrate`."""

from pathlib import Path

from mecnet.report.calibrations import draw_fit
from mecnet.report.explanations import draw_effects
from mecnet.results import calibrations, explanations
from mecnet.results.folders import staged_in
from mecnet.results.locks import locked
from mecnet.results.stored import reading


def redraw_finding(folder: Path) -> Path | None:
    """Redraws the explanation or calibration stored in a folder. Returns the figure's path, the JSON file's
    if there is no figure, or None if the folder holds neither kind of result."""
    documents = (folder / name for name in (explanations.FILE, calibrations.FILE))
    if (document := next(filter(Path.exists, documents), None)) is None:
        return None
    with locked(folder), staged_in(folder, replace=False) as staging, reading(folder):
        if document.name == explanations.FILE:
            draw_effects(explanations.read_effects(folder), staging)
        else:
            draw_fit(*calibrations.read_fit(folder), staging)
    return figure if (figure := document.with_suffix(".png")).exists() else document
