import pyarrow as pa
import pytest

from mecnet.errors import InputError
from mecnet.files.samples import read_column
from mecnet.files.source import Hints


@pytest.mark.parametrize(
    "content",
    [
        "1.5\n-2\n30\n",
        "delay\n1.5\n-2\n30\n",
        "delay\n1,5\n-2\n30\n",
        "Measured delays\n\ndelay (ms)\n1500\n-2000\n30000\n",
        "# made on 2024-01-31\n# delay_ms\n1500\n-2000\n30000\n",
        ",delay\n0,1.5\n1,-2\n2,30\n",
        "1500 ms\n-2 s\n0.5 min\n",
        {"S": [[1.5], [-2], [30]]},
        pa.table({"delay": [1.5, -2, 30]}),
    ],
)
def test_one_column_needs_no_name_and_no_header(file, content):
    assert read_column(file(content), Hints(), None, "time").values.tolist() == [1.5, -2, 30]


@pytest.mark.parametrize("column", ["Think Time (ms)", "think_time"])
def test_a_column_is_found_with_or_without_its_unit(file, column):
    assert read_column(file("id;Think Time (ms)\n1;2,5\n"), Hints(), column, "time").values.tolist() == [
        0.0025
    ]


def test_the_setting_may_give_the_unit(file):
    assert read_column(file("id,gap\n1,250\n"), Hints(), "gap (ms)", "time").values.tolist() == [0.25]


def test_logarithmic_units_are_converted_value_by_value(file):
    assert read_column(file("p (dBm)\n30\n0\n"), Hints(), None, "power").values.tolist() == [1, 0.001]


def test_commas_without_a_header_need_the_setting(file):
    with pytest.raises(InputError, match=r"files\.decimal"):
        read_column(file("1,5\n2,25\n"), Hints(), None, "time")
    assert read_column(file("1,5\n2,25\n"), Hints(decimal=","), None, "time").values.tolist() == [1.5, 2.25]


@pytest.mark.parametrize(
    ("content", "column", "message"),
    [
        ("a,b\n1,2\n", None, "several columns"),
        ("1;2\n3;4\n", None, "several columns"),
        ("delay,b\n1,2\n", "dealy", "did you mean 'delay'"),
        ("NaN\n1\n", None, "row 1"),
        ("about 3\n1\n", None, "row 1"),
        ("delay\nfailed\n1\n", None, "row 2"),
        ("delay\n", None, "no rows"),
        ("1\ndelay\n2\n", "delay", "row 1 looks like data"),
        ("100 200\n", None, "one number or several"),
        (pa.table({"delay": [1, None]}), None, "row 2"),
    ],
)
def test_no_value_is_taken_for_a_header_or_dropped(file, content, column, message):
    with pytest.raises(InputError, match=message):
        read_column(file(content), Hints(), column, "time")


@pytest.mark.parametrize("point", [".", ","])
@pytest.mark.parametrize("style", ["", ".3e", ".3f", ",.3f", ",.2f", "+.4f"])
def test_numbers_of_every_size_survive_every_way_of_writing_them(file, style, point):
    texts = [format(sign * 1.125 * 10**power, style) for power in range(-2, 10) for sign in (1, -1)]
    written = "\n".join(f"x;{text}" for text in texts)
    if point == ",":
        written = written.translate(str.maketrans(".,", ",."))
    values = read_column(file(f"name;value\n{written}"), Hints(), "value", "number").values
    assert values.tolist() == [float(text.replace(",", "")) for text in texts]
