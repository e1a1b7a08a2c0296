import tomllib

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import mecnet
from mecnet.scenario.document import parse_overrides
from mecnet.scenario.examples import example
from mecnet.scenario.writing import to_toml
from tests.support import FIXED, POISSON, write

CLOSED = {"arrivals.process": "closed", "arrivals.duration": 100}
BAD = [
    ({"station.cpuu": 1}, "station.cpuu: unknown key; did you mean 'cpu'"),
    ({"station.storag": None}, "did you mean 'storage'"),
    ({"seed": 2**64}, "seed: must be below"),
    ({"statoin.cpu": 1}, "did you mean 'station'"),
    ({"station.rounds": 1}, r"belongs in \[arrivals\]"),
    ({"programs.fase.cost": 1}, "did you mean 'face'"),
    ({"game.pricing": "unifrom"}, "did you mean 'uniform'"),
    ({"station.cpu": None}, "station.cpu: missing"),
    ({"station.cpu": float("nan")}, "station.cpu: nan is not a finite"),
    ({"station.cpu": "100 MB"}, "station.cpu: wrong unit 'MB'"),
    ({"station.cpu": 0}, "station.cpu: must be above 0"),
    ({"station.cpu": 1e300}, "station.cpu: .* out of range"),
    ({"station": 3}, "station: expected a table"),
    ({"devices.count": -1}, "devices.count: must be a whole number"),
    ({"devices.count": 2.5}, "devices.count: must be a whole number"),
    ({"devices.count": True}, "devices.count"),
    ({"devices.count": 10**9}, "devices.count: .* limit"),
    ({"devices.theta.low": 1}, r"devices.theta: low \(1\) is above high"),
    ({"devices.theta.dist": "gauss"}, "unknown dist"),
    ({"devices.theta": None}, "devices.theta: missing"),
    ({"programs.text.name": "face"}, "'face' is repeated"),
    ({"programs.face.workload": None}, "programs.face.workload: missing"),
    ({"programs.face.popularity": None}, "for all programs or for none"),
    ({"programs.face.size": "2 MB"}, "has no unit, but programs.face.size has"),
    ({"programs.face.price": 1e-8}, "programs.face.price: applies only"),
    ({"programs.face.input": "1 MB"}, "programs.face.input: applies only"),
    ({"programs": "absent.csv"}, "absent.csv"),
    (FIXED | {"programs.text.price": 1e-8}, "station.storage: the programs with a price need 3"),
    ({"arrivals.rate": 1}, "arrivals.rate: does not apply to process 'rounds'"),
    ({"arrivals.rounds": 10**9}, "arrivals.rounds: .* tasks, and the limit"),
    ({"protocol.period": 1}, "protocol.period: needs a stream"),
    (POISSON | {"arrivals.rate": 0}, "arrivals.rate: must be above 0"),
    (POISSON | {"arrivals.rate": 1e9}, "arrivals.rate and arrivals.duration: .* limit"),
    (POISSON | {"arrivals.duration": 0}, "arrivals.duration: must be above 0"),
    (POISSON | {"arrivals.warmup": 600}, "arrivals.warmup: must be shorter"),
    (POISSON | {"station.sharing": "static"}, "station.sharing: 'static' is defined only for rounds"),
    (POISSON | {"game.policy": "informed"}, "game.policy"),
    (POISSON | {"game.pricing": "uniform-paper"}, "game.pricing"),
    (POISSON | {"protocol.period": 1e-9}, "protocol.period: .* limit"),
    (POISSON | {"events": [{"at": 1, "set": {"station.storage": 1}}]}, "an event cannot change this"),
    (POISSON | {"events": [{"at": 1, "set": {"station.cpu": -1}}]}, "events.1.set: station.cpu"),
    (POISSON | {"events": [{"at": 1, "station": "x", "set": {"station.up": False}}]}, "no station is named"),
    (
        CLOSED
        | {"arrivals.think_time": 0}
        | {f"programs.{name}.workload": 0 for name in ("face", "speech", "text")},
        "arrivals.think_time .* endless",
    ),
]


@pytest.mark.parametrize(("overrides", "message"), BAD)
def test_bad_input_names_its_key(overrides, message):
    with pytest.raises(mecnet.InputError, match=message) as refused:
        mecnet.load("paper", overrides)
    assert str(refused.value).startswith("paper: ")


def test_overrides_take_text_as_on_the_command_line():
    sets = [
        "station.cpu=1GHz",
        "programs.face.cost=2",
        "station.storage=",
        'devices.cpu={dist="exponential",mean="5 MHz"}',
    ]
    settings = mecnet.load("paper", sets).settings
    assert (settings.station.cpu, settings.station.storage) == (1e9, None)
    assert (settings.programs[0].cost, settings.devices.cpu.mean) == (2, 5e6)


def test_a_loaded_scenario_takes_more_overrides_and_stays_as_it_was():
    first = mecnet.load("paper", {"devices.count": np.int64(7)})
    second = mecnet.load(first, {"seed": 9})
    assert (first.settings.seed, second.settings.seed, second.settings.devices.count) == (1, 9, 7)


def test_popularities_are_normalised_with_a_warning():
    scenario = mecnet.load("paper", {"programs.face.popularity": 1.2})
    assert scenario.catalogue.popularity == pytest.approx([0.6, 0.2, 0.2])
    assert "sum to 2" in scenario.warnings[0]


def test_noise_may_be_a_density():
    radio = mecnet.load("cell", {"radio.noise": "-174 dBm/Hz", "radio.bandwidth": "1 MHz"}).settings.radio
    assert radio.noise == pytest.approx(10 ** (-114 / 10) / 1000, rel=1e-12, abs=0)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_a_scenario_file_reads_the_same_in_any_encoding(tmp_path, encoding):
    text = example("paper").read_text().replace('"face"', '"café"\ninstall_time = "5 µs"')
    (tmp_path / "s.toml").write_bytes(text.replace("\n", "\r\n").encode(encoding))
    program = mecnet.load(tmp_path / "s.toml").settings.programs[0]
    assert (program.name, program.install_time) == ("café", 5e-6)


def test_a_catalogue_is_found_beside_its_scenario_and_can_be_overridden(tmp_path):
    write(tmp_path, "list.csv", "name,popularity,workload", "v1.2,0.5,3e8", "b,0.5,2e8")
    path = write(
        tmp_path,
        "s.toml",
        'programs = "list.csv"',
        "station.cpu = 1e8",
        "devices = {count=5, cpu=1e7, theta=1e-7}",
    )
    catalogue = mecnet.load(path, {"programs.v1.2.cost": 4}).catalogue
    assert (catalogue.names, list(catalogue.cost)) == (("v1.2", "b"), [4, 0])


@pytest.mark.parametrize("name", ["paper", "cell", "mm1", "shift", "flash-crowd"])
def test_a_resolved_scenario_loads_as_itself(name):
    scenario = mecnet.load(name)
    again = mecnet.load(tomllib.loads(to_toml(scenario)))
    assert again.settings.model_dump(warnings=False) == scenario.settings.model_dump(warnings=False)
    assert (again.catalogue.bits == scenario.catalogue.bits).all()


@pytest.mark.parametrize(
    ("table", "reference"),
    [
        ({"dist": "uniform", "low": 1, "high": 3}, stats.uniform(1, 2)),
        ({"dist": "exponential", "mean": 2}, stats.expon(scale=2)),
        ({"dist": "normal", "mean": 1, "std": 2}, stats.truncnorm(-0.5, np.inf, 1, 2)),
        # A mean of 2 and a standard deviation of 2 give the logarithm a variance of ln 2.
        ({"dist": "lognormal", "mean": 2, "std": 2}, stats.lognorm(np.log(2) ** 0.5, scale=2**0.5)),
    ],
)
def test_distributions_agree_with_scipy(table, reference):
    workload = mecnet.load("paper", {"programs.face.workload": table}).catalogue.workloads[0]
    u = np.linspace(0.001, 0.999, 50)
    assert workload.quantile(u) == pytest.approx(reference.ppf(u))
    assert workload.mean == pytest.approx(reference.mean())


def test_negative_samples_of_a_positive_quantity_are_refused(tmp_path):
    samples = {"dist": "samples", "file": write(tmp_path, "w.csv", "w", 5, -1), "column": "w"}
    with pytest.raises(mecnet.InputError, match=r"programs.face.workload: w.csv, row 3.* 0 or more"):
        mecnet.load("paper", {"programs.face.workload": samples})


def test_a_nested_override_keeps_the_tables_other_keys():
    settings = mecnet.load("paper", {"station": {"cpu": "1 GHz"}, "programs": {"face": {"cost": 3}}}).settings
    assert (settings.station.cpu, settings.station.storage, settings.programs[0].cost) == (1e9, 2, 3)


def test_programs_may_be_a_dataframe():
    programs = pd.DataFrame({"name": ["a", "b"], "workload": [1e8, 2e8], "deadline": [5, None]})
    assert [p.deadline for p in mecnet.load("paper", {"programs": programs}).settings.programs] == [5, None]


def test_a_list_on_the_command_line_needs_no_quotes():
    assert parse_overrides(["sweep.station.cpu=[100MHz, 2e8]"]) == {"sweep.station.cpu": ["100MHz", 2e8]}


def test_a_station_list_cannot_set_what_all_stations_share(tmp_path):
    with pytest.raises(mecnet.InputError, match="'Sharing' is the same for all stations"):
        mecnet.load("paper", {"network.stations": write(tmp_path, "s.csv", "x,y,Sharing", "0,0,static")})
