"""Column numbers, bad rows and placeholders work alike in every kind of table."""

import pytest

from mecnet.errors import InputError
from mecnet.files.catalogue import read_catalogue
from mecnet.files.links import read_link
from mecnet.files.moves import read_moves
from mecnet.files.places import read_devices
from mecnet.files.samples import read_column
from mecnet.files.source import Hints
from mecnet.files.topology import read_topology
from mecnet.files.traces import read_trace

HEADER = "time,name,x,y,workload,rate (Mbit/s)\n"
READERS = {
    "catalogue": lambda source, hints: read_catalogue(source, hints),
    "samples": lambda source, hints: read_column(source, hints, "workload", "cycles"),
    "trace": lambda source, hints: read_trace(source, hints, {}, None),
    "link": lambda source, hints: read_link(source, hints, {}, None),
    "moves": lambda source, hints: read_moves(source, hints, {}),
    "stations": lambda source, hints: read_topology(source, hints, {}),
    "devices": lambda source, hints: read_devices(source, hints, {"rate": "workload"}),
}


def check_row_3_is_refused_or_skipped(file, kind, text):
    with pytest.raises(InputError, match=r'row 3.*files\.incomplete = "skip"'):
        READERS[kind](file(text), Hints())
    result = READERS[kind](file(text), Hints(incomplete="skip"))
    assert result.reading.startswith("data: 2 ")
    assert any("1 of 3 rows are skipped; the first is row 3" in warning for warning in result.warnings)
    return result


@pytest.mark.parametrize("cell", ["", "NaN", "oops", "#DIV/0!"])
@pytest.mark.parametrize("kind", READERS)
def test_a_row_with_a_bad_cell(file, kind, cell):
    text = f"{HEADER}0,a,500,600,1e6,8\n1,b,{cell},600,{cell},{cell}\n2,c,700,600,2e6,8\n"
    check_row_3_is_refused_or_skipped(file, kind, text)


@pytest.mark.parametrize("kind", READERS)
def test_a_row_that_was_cut_short_in_a_table_with_spaces(file, kind):
    text = f"{HEADER}0,a,500,600,1e6,8\n1,b,6\n2,c,700,600,2e6,8\n"
    check_row_3_is_refused_or_skipped(file, kind, text.replace(",", " "))


@pytest.mark.parametrize(
    "times",
    [
        (1772355600.5, 0, 1772355602.5),
        (1772355600500, -1, 1772355602500),
        ("2026-03-01 09:00:00", 0, "2026-03-01 09:00:02"),
        ("2026-03-01 09:00:00", "1970-01-01 00:00:00", "2026-03-01 09:00:02"),
    ],
)
@pytest.mark.parametrize("kind", ["trace", "link", "moves"])
def test_a_placeholder_among_times_since_1970(file, kind, times):
    text = HEADER + "".join(f"{time},a,500,600,1e6,8\n" for time in times)
    # A link's last rate holds for one more gap.
    assert (
        f"over {4 if kind == 'link' else 2} s" in check_row_3_is_refused_or_skipped(file, kind, text).reading
    )


def test_large_relative_times_with_a_unit_hold_no_placeholder(file):
    assert read_trace(file("time (ns)\n0\n2000000000\n"), Hints(), {}, None).time.tolist() == [0, 2]


def test_times_cut_to_the_minute_are_named_in_links_and_moves(file):
    text = HEADER + "".join(f"3/13/2026 9:0{i // 3},a,500,600,1e6,8\n" for i in range(6))
    for kind in ("link", "moves"):
        assert any("are whole minutes" in warning for warning in READERS[kind](file(text), Hints()).warnings)


@pytest.mark.parametrize("number", [int, str, "#{}".format])
@pytest.mark.parametrize("delimiter", [",", " ", "\t"])
def test_columns_by_number(file, number, delimiter):
    source, hints = file("0,500,600\n7,700,800\n".replace(",", delimiter)), Hints()
    time, x, y = map(number, (1, 2, 3))
    assert read_trace(source, hints, {"time": time}, None).time.tolist() == [0, 7]
    assert read_column(source, hints, x, "number").values.tolist() == [500, 700]
    assert read_link(source, hints, {"time": time, "rate": x}, "bit/s").bits.tolist() == [0, 3500, 8400]
    for result in (
        read_moves(source, hints, {"time": time, "x": x, "y": y}),
        read_devices(source, hints, {"x": x, "y": y}),
        read_topology(source, hints, {"x": x, "y": y}),
    ):
        assert result.positions.points.tolist() == [[500, 600], [700, 800]]


def test_digits_in_quotes_are_headers_if_the_first_row_has_them(file):
    source = file("0,1\n500,600\n")
    samples = read_column(source, Hints(), "1", "number")
    assert samples.values.tolist() == [600] and "taken as headers" in samples.warnings[0]
    assert read_column(source, Hints(), 1, "number").values.tolist() == [0, 500]


@pytest.mark.parametrize("rates", ["800\n0", "2.5e8\n3e8", "8 Mbit/s\n9"])
def test_a_rate_needs_its_unit_however_large_it_is(file, rates):
    with pytest.raises(InputError, match="have no unit"):
        read_column(file(f"rate\n{rates}\n"), Hints(), None, "bitrate")
