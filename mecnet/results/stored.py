"""A stored run's documents, with what earlier versions did not write filled in as absent."""

from pathlib import Path
from typing import Any, cast

from mecnet.game.theory.formulas import FORMULAS
from mecnet.results.details import Details
from mecnet.results.devices import DeviceResults
from mecnet.results.folders import read_stored
from mecnet.results.places import Place, TaskCounts
from mecnet.results.programs import Causes, Delay, ProgramResult
from mecnet.results.shapes import Summary


def _fill(stored: dict[str, Any] | None, shape: type[Any], value: object = None) -> None:
    for key in shape.__annotations__ if stored is not None else ():
        cast(dict[str, Any], stored).setdefault(key, value)


def completed(summary: dict[str, Any]) -> Summary:
    """Fills it in place."""
    summary.setdefault("headline", summary["verdict"] | {"prediction": "expected_m"})
    summary.setdefault("verdicts", {"expected_m": summary["verdict"]})
    summary["devices"].setdefault("count", sum(own["devices"] for own in summary["plan"]["stations"]))
    _fill(summary, Summary)
    _fill(summary["devices"], DeviceResults)
    for place in (summary, *summary["stations"]):
        _fill(place, Place)
        _fill(place["tasks"], TaskCounts, 0)
        for program in place["programs"]:
            program.setdefault("served", program["offloaded"])
            _fill(program, ProgramResult)
            _fill(program["causes"], Causes)
            for kind in ("edge_delay", "delay"):
                _fill(program[kind], Delay)
            for kind in ("predicted", "error"):
                program[kind] = dict.fromkeys(FORMULAS) | program[kind]
    return cast(Summary, summary)


def read_summary(path: Path) -> Summary:
    return completed(read_stored(path))


def read_details(path: Path) -> Details:
    details = read_stored(path)
    _fill(details, Details)
    return cast(Details, details)
