"""The keys of a station's curve and power: what is read, what is refused, and what is stored."""

import tomllib

import pytest

import mecnet
from mecnet.scenario.writing import to_toml
from mecnet.speedup import Speedup
from tests.support import write

POWER = {"station.idle_power": 1, "station.busy_power": 2}


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"station.speedup": [1, 2], "station.cores": 2}, "station.speedup.*station.cores"),
        ({"station.speedup": [1, 2], "station.sharing": "fcfs"}, "station.speedup.*station.sharing"),
        ({"station.concurrency": 2, "station.sharing": "srpt"}, "station.concurrency.*station.sharing"),
        ({"station.speedup": [1, 1.5], "game.pricing": "uniform-paper"}, "game.pricing.*station.speedup"),
        ({"station.speedup": [1, 0.5], "game.solver": "enumeration"}, "game.solver.*station.speedup"),
        ({"station.speedup": 2}, "station.speedup: expected a list"),
        ({"station.speedup": []}, "station.speedup: expected a list"),
        ({"station.speedup": {"sigma": 0.1}}, "station.speedup: .*contention"),
        ({"station.speedup": [1, 0]}, "station.speedup: must be above 0"),
        ({"station.speedup": [1, float("nan")]}, "station.speedup"),
        ({"station.speedup": [1] * 1025}, "the limit is 1,024"),
        ({"station.speedup.contention": -0.1}, "station.speedup: contention: must be 0 or more"),
        ({"station.concurrency": 0}, "station.concurrency: must be a whole number"),
        ({"station.concurrency": 100_001}, "limit of 100,000"),
        ({"station.idle_power": 1}, "station.busy_power: missing.*station.idle_power"),
        ({"station.busy_power": 1}, "station.idle_power: missing.*station.busy_power"),
        (POWER | {"station.idle_power": 3}, "station.busy_power: is below station.idle_power"),
        (POWER | {"station.speedup.contention": 0}, "station.busy_power.*station.concurrency"),
    ],
)
def test_what_cannot_work_is_refused(keys, message):
    with pytest.raises(mecnet.InputError, match=message):
        mecnet.load("paper", keys)


@pytest.mark.parametrize(
    "given", ["station.speedup=[2, 3]", "station.speedup={contention=0.1}", "station.concurrency=4"]
)
def test_a_stored_scenario_has_the_same_curve(given):
    scenario = mecnet.load("paper", [given])
    again = mecnet.load(tomllib.loads(to_toml(scenario)))
    assert scenario.layout.speedups[0] == again.layout.speedups[0] != Speedup()
    assert scenario.layout.cpu == again.layout.cpu


def test_either_form_of_a_curve_overrides_the_other():
    listed = mecnet.load("gpu", {"station.speedup": [1, 1.5]})
    assert listed.layout.speedups[0] == Speedup.of_list([1, 1.5], 32)
    again = mecnet.load(listed, {"station.speedup": {"contention": 0.2}, "station.concurrency": "unlimited"})
    assert again.layout.speedups[0] == Speedup.of_contention(0.2)


def stations(folder, *lines, **keys):
    return mecnet.load("paper", {"network.stations": write(folder, "sites.csv", *lines)} | keys).layout


@pytest.mark.parametrize("cell", ["1 1.6 1.9", '"[1, 1.6, 1.9]"', '"1; 1.6; 1.9"'])
def test_a_table_gives_a_list_in_one_cell(tmp_path, cell):
    layout = stations(tmp_path, "name,x,y,speedup", f"a,0,0,{cell}", "b,9,9,", **{"station.cores": 4})
    assert list(layout.speedups) == [Speedup.of_list([1, 1.6, 1.9]), Speedup.of_cores(4)]


@pytest.mark.parametrize(
    ("header", "row", "message"),
    [
        ("speedup", '"1 1,6"', "row 2, column 'speedup'.*is not a curve"),
        ("speedup", "1 0", "is not a curve"),
        ("concurrency", "0", "column 'concurrency'.*whole number"),
        ("cores,contention", "2,0.1", "station 'a'.*contention.*cores"),
        ("idle_power (W)", "5", "station.busy_power: missing"),
    ],
)
def test_a_bad_row_is_named(tmp_path, header, row, message):
    with pytest.raises(mecnet.InputError, match=message):
        stations(tmp_path, f"name,x,y,{header}", f"a,0,0,{row}")
