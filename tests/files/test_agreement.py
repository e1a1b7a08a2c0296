"""Column numbers, bad rows and placeholders work alike in every kind of table."""

from uuid import UUID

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


@pytest.mark.parametrize(
    "times",
    [
        (0.5, 4294967295, 2.5),
        (1772355600, 4294967295, 1772355602),
        (1772355600500, 2**63 - 1, 1772355602500),
        ("2026-03-01 09:00:00", "9999-12-31 23:59:59", "2026-03-01 09:00:02"),
        ("2026-03-01 09:00:00", "1980-01-06 00:00:00", "2026-03-01 09:00:02"),
    ],
)
@pytest.mark.parametrize("kind", ["trace", "link", "moves"])
def test_the_odd_time_is_the_placeholder_whether_early_or_late(file, kind, times):
    test_a_placeholder_among_times_since_1970(file, kind, times)


def test_most_ends_may_be_placeholders(file):
    source = file("time,end\n1772355600,0\n1772355601,-1\n1772355602,1772355604\n")
    assert read_trace(source, Hints(incomplete="skip"), {}, 1e9).workload.tolist() == [2e9]


@pytest.mark.parametrize("kind", ["trace", "link", "moves"])
def test_sound_times_get_no_alarm(file, kind):
    for times in ((0, 60, 120), (0, 1, 3e7), [f"2026-03-01 09:0{minute}" for minute in range(3)]):
        result = READERS[kind](file(HEADER + "".join(f"{t},a,500,600,1e6,8\n" for t in times)), Hints())
        assert result.reading.startswith("data: 3 ") and "timestamps" not in "".join(result.warnings)


@pytest.mark.parametrize("kind", ["trace", "link", "moves"])
def test_unix_times_that_a_spreadsheet_cut_to_six_digits(file, kind):
    text = HEADER + "".join(f"1.7723{6 + i // 3}E+09,a,500,600,1e6,8\n" for i in range(6))
    assert "multiples of 10,000 s" in "".join(READERS[kind](file(text), Hints()).warnings)


@pytest.mark.parametrize("kind", READERS)
def test_a_line_of_json_that_was_cut_short(file, kind):
    line = '{"time": %d, "name": "%s", "x": 500, "y": 600, "workload": 1e6, "rate": "8 Mbit/s"}\n'
    source = file(line % (0, "a") + line % (1, "b") + line[:5])
    with pytest.raises(InputError, match=r"line 3: broken JSON.*files\.incomplete"):
        READERS[kind](source, Hints())
    assert READERS[kind](source, Hints(incomplete="skip")).reading.startswith("data: 2 ")


@pytest.mark.parametrize(
    ("sign", "kept"), [("any", [5, -1, 0, 7]), ("non-negative", [5, 0, 7]), ("positive", [5, 7])]
)
def test_samples_out_of_range_are_bad_rows(file, sign, kept):
    samples = read_column(file("v\n5\n-1\n0\n7\n"), Hints(incomplete="skip"), None, "time", None, sign)
    assert samples.values.tolist() == kept


def test_joined_drives_are_not_averaged_into_one_link(file):
    with pytest.raises(InputError, match=r"row 4.*comes again"):
        read_link(file("run,t,rate\n1,1,0\n1,2,100\n2,1,100\n2,2,0\n"), Hints(), {}, "Mbit/s")
    newest_first = file("t,rate\n2,4\n2,6\n1,1\n1,3\n")
    assert read_link(newest_first, Hints(), {}, "bit/s").bits.tolist() == [0, 2, 7]


def test_a_capital_that_starts_a_word_is_no_part_of_a_unit(file):
    assert read_trace(file("timestampMs\n0\n1500\n"), Hints(), {}, None).time.tolist() == [0, 1.5]
    memory = file("HashApp,AverageAllocatedMb\na,100\n")
    with pytest.raises(InputError, match="bits or bytes"):
        read_column(memory, Hints(), "AverageAllocatedMb", "data")
    assert read_column(memory, Hints(), "AverageAllocatedMb (MB)", "data").values.tolist() == [8e8]
    with pytest.raises(InputError, match="have no unit"):
        read_column(file("bitrateBps\n1000\n"), Hints(), None, "bitrate")
    for header, rate in (("rateMbps", 1e6), ("rateMBps", 8e6), ("rate_Bps", 8)):
        assert read_column(file(f"{header}\n1\n"), Hints(), None, "bitrate").values.tolist() == [rate]


@pytest.mark.parametrize(
    ("text", "code_page", "last"),
    [
        ("时延（ms）\n5\n", "gbk", 0.005),
        ("delay（ms）\n5\n", "shift_jis", 0.005),
        ("delay_μs\n5\n", "cp1253", 5e-6),
        ("delay\n5\n−3\n", "shift_jis", -3),
        ("delay\n5\n1\xa0500\n", "cp850", 1500),
    ],
)
def test_a_guessed_code_page_never_changes_a_number(file, text, code_page, last):
    source = file(text.encode(code_page))
    with pytest.raises(InputError, match=f"in {code_page};"):
        read_column(source, Hints(incomplete="skip"), None, "time")
    assert read_column(source, Hints(encoding=code_page), None, "time").values[-1] == last


def test_the_same_symbols_are_read_in_windows_1252(file):
    source = file("durée_µs\n1\xa0500\n".encode("cp1252"))
    assert read_column(source, Hints(), None, "time").values.tolist() == [0.0015]


def test_a_file_marked_as_utf_8_is_in_no_code_page(file):
    with pytest.raises(InputError, match="line 2: a character is not in UTF-8"):
        read_trace(file(b"\xef\xbb\xbfue,time\n\xe4a,1\nb\xf6,2\n"), Hints(), {}, None)


def test_uuids_in_a_parquet_column_of_any_length(file):
    import pyarrow as pa

    source = file(pa.table({"time": [1, 2], "device": [b"\xff" * 16, b"phone"]}))
    assert set(read_trace(source, Hints(), {}, None).devices) == {str(UUID(int=2**128 - 1)), "phone"}
