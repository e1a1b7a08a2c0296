"""Reproduces the paper's Figs. 3 to 7, from the settings in its text.

The text does not give every curve's parameters or every axis's range, so the missing values are our choice.
"""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from mecnet.experiments.running import make_job, perform
from mecnet.experiments.solving import solve
from mecnet.progress import tracked
from mecnet.results.folders import staged
from mecnet.results.rows import Row, interval_columns, to_csv
from mecnet.results.shapes import Summary
from mecnet.scenario.loading import load

ROUNDS = 2000
PRICINGS = ("differentiated", "uniform", "uniform-paper")


def _scenario(
    popularity: Sequence[float],
    megacycles: Sequence[float] = (300, 300),
    *,
    cpu: float = 1e8,
    devices: int = 100,
    pricing: str = "fixed",
    prices: Sequence[float | None] = (None, None, None),
) -> dict[str, Any]:
    programs = [
        {"name": str(j + 1), "popularity": q, "workload": work * 1e6, "cost": 1, "price": prices[j]}
        for j, (q, work) in enumerate(zip(popularity, megacycles, strict=True))
    ]
    theta = {"dist": "uniform", "low": -1e-7, "high": 1e-7}
    return {
        "station": {"cpu": cpu, "storage": 2},
        "programs": programs,
        "devices": {"count": devices, "cpu": 1e7, "theta": theta},
        "game": {"pricing": pricing},
        "arrivals": {"rounds": ROUNDS},
    }


def _emulate(scenario: dict[str, Any]) -> Summary:
    return perform(make_job(load(scenario), "fast", "fast"))[0]


def _steps(start: float, stop: float, count: int, *, log: bool = False) -> list[float]:
    return [float(f"{value:.10g}") for value in (np.geomspace if log else np.linspace)(start, stop, count)]


def _offloading(setting: Row, scenario: dict[str, Any], emulated: bool) -> Iterator[Row]:
    measured = _emulate(scenario)["programs"] if emulated else None
    for j, program in enumerate(solve(scenario).stations[0]["programs"]):
        emulation = interval_columns("emulated", measured[j]["offload_probability"] if measured else None)
        yield setting | {"program": j + 1, "offload_probability": program["offload_probability"]} | emulation


def figure_3() -> Iterator[Row]:
    for second in (2e-8, 4e-8, 6e-8):
        for step, first in enumerate(_steps(0, 1e-7, 101)):
            scenario = _scenario((0.5, 0.5), prices=(first, second))
            yield from _offloading({"price_2": second, "price_1": first}, scenario, step % 10 == 0)


def figure_4() -> Iterator[Row]:
    for devices in (50, 100, 200):
        for step, cpu in enumerate(_steps(1e7, 1e10, 73, log=True)):
            scenario = _scenario((0.5, 0.5), cpu=cpu, devices=devices, prices=(5e-8, 5e-8))
            yield from _offloading({"devices": devices, "cpu": cpu}, scenario, step % 8 == 0)


def _prices(popularity: Sequence[float], megacycles: Sequence[float], cpu: float = 1e8) -> Row:
    """Solves the game for two programs. Returns `price_1` and `price_2`, the programs' prices under the
    pricing "differentiated", and `uniform_price`, their common price under "uniform-paper". A program that is
    not cached has the price None."""
    plans = [solve(_scenario(popularity, megacycles, cpu=cpu, pricing=pricing)) for pricing in PRICINGS[::2]]
    separate, common = ([program["price"] for program in plan.stations[0]["programs"]] for plan in plans)
    return {
        "price_1": separate[0],
        "price_2": separate[1],
        "uniform_price": max(filter(None, common), default=None),
    }


def figure_5(megacycles: Sequence[float]) -> Iterator[Row]:
    for first in _steps(0.01, 0.99, 99):
        yield {"popularity_1": first} | _prices((first, 1 - first), megacycles)


def figure_6() -> Iterator[Row]:
    for cpu in _steps(5e7, 1e11, 100, log=True):
        yield {"cpu": cpu} | _prices((0.6, 0.4), (200, 300), cpu)


def figure_7() -> Iterator[Row]:
    for devices in (50, 100, 200):
        for pricing in PRICINGS:
            for step, cpu in enumerate(_steps(1e8, 1e9, 37)):
                scenario = _scenario(
                    (0.2, 0.4, 0.4), (300, 200, 100), cpu=cpu, devices=devices, pricing=pricing
                )
                row = {"devices": devices, "pricing": pricing, "cpu": cpu, "profit": solve(scenario).profit}
                yield row | interval_columns(
                    "emulated", _emulate(scenario)["profit"] if step % 6 == 0 else None
                )


def reproduce(out: Path, force: bool = False) -> list[str]:
    """Writes each figure as PNG, PDF and CSV, and returns their names."""
    from mecnet.report.figures.paper import draw_figure

    figures = {
        "fig3": figure_3(),
        "fig4": figure_4(),
        "fig5a": figure_5((300, 300)),
        "fig5b": figure_5((200, 300)),
        "fig6": figure_6(),
        "fig7": figure_7(),
    }
    with staged(out, force=force) as staging:
        for name, points in tracked(figures.items(), "Making the figures"):
            rows = list(points)
            (staging / f"{name}.csv").write_bytes(to_csv(list(rows[0]), rows).encode())
            draw_figure(name, rows, staging)
    return list(figures)
