"""The table reader, seen through catalogues."""

import gzip
import io
import pickle
import re
import zipfile

import pyarrow as pa
import pytest

from mecnet.errors import InputError
from mecnet.files import limits
from mecnet.files.catalogue import read_catalogue
from mecnet.files.source import Hints
from mecnet.units import Bits

CLEAN = "name,popularity,workload\ncafé,0.25,1500.5\nmap,0.75,2000000\n"
ROWS = (
    {"name": "café", "popularity": 0.25, "workload": 1500.5},
    {"name": "map", "popularity": 0.75, "workload": 2e6},
)
SHEET = [list(ROWS[0]), *(list(row.values()) for row in ROWS)]
FORMS = {
    "clean": CLEAN,
    "utf-16 with tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "cp1252": CLEAN.encode("cp1252"),
    "decomposed accent": CLEAN.replace("é", "e\u0301"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "thousands points": "name;popularity;workload\ncafé;0,25;1.500,5\nmap;0,75;2.000.000\n",
    "thousands commas": 'name,popularity,workload\ncafé,.25,"1,500.5"\nmap,.75,"2,000,000"\n',
    "thousands spaces": "name|popularity|workload\ncafé|0,25|1\u202f500,5\nmap|0,75|2 000 000\n",
    "synonyms": " CPU Cycles ,Program,WEIGHT\n1500.5,café,0.25\n2e6,map,0.75",
    "title": "Programs, by workload\nExported,2024-01-31\n\n" + CLEAN,
    "sep line": "sep=;\n" + CLEAN.replace(",", ";"),
    "empty rows": "\n" + CLEAN.replace("\n", "\n\n,,\n  \n"),
    "comments": "# " + CLEAN + "# no, more, rows, here\n",
    "extra columns": ',name,note,popularity,workload,\n0,café,"a\nb",0.25,1500.5,\n1,map,,0.75,2e6,\n',
    "delimiter ends rows": "name,popularity,workload\ncafé,0.25,1500.5,\nmap,0.75,2e6,\n",
    "spaces before quotes": 'name, popularity, workload\n"café", "0.25", "1500.5"\nmap , 0.75, 2e6\n',
    "units in cells": "name,popularity,workload\ncafé,25%,1.5005 kcycles\nmap,75 %,2Mcycles\n",
    "units in headers": "name,popularity [%],workload_kcycles\ncafé,25,1.5005\nmap,75,2000\n",
    "header on two lines": 'name,popularity,"workload\n(cycles)"\ncafé,0.25,1500.5\nmap,0.75,2e6\n',
    "gzip": gzip.compress(CLEAN.encode()),
    "workbook": {"Notes": [["Read me"]], "Programs": [["Programs"], [], *SHEET]},
    "parquet": pa.Table.from_pylist(list(ROWS)),
}


@pytest.fixture
def read(file):
    return lambda content, **hints: read_catalogue(file(content), Hints(**hints))


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_clean_result(read, form):
    assert read(FORMS[form]).rows == ROWS


def test_a_clean_file_has_no_warnings_and_pickles(read):
    catalogue = read(CLEAN)
    assert catalogue.warnings == ()
    assert pickle.loads(pickle.dumps(catalogue)) == catalogue


def test_rows_are_numbered_as_in_an_editor(read):
    assert read("Title\n\nname,workload\na,1\n\nb,2\n").lines == (4, 6)
    assert read('name,workload,note\na,1,"two\nlines"\nb,2,\n').lines == (2, 4)
    assert read({"S": [["Title"], [], ["name", "workload"], ["a", 1], [], ["b", 2]]}).lines == (4, 6)


def test_rows_of_other_widths_keep_their_places_in_a_file_of_many_blocks(read):
    rows = [f"p{i},{i + 1}" + (f",{'x' * 9000}" if i % 7 else "") for i in range(2000)]
    catalogue = read("name,workload,note\n" + "\n".join(rows))
    assert [row["workload"] for row in catalogue.rows] == list(range(1, 2001))
    assert catalogue.lines == tuple(range(2, 2002))


def test_a_stray_quote_in_the_header_swallows_no_row(read):
    assert read('name,workload,"note\na,1,x\nb,2,"y"\nc,3,z\n').lines == (2, 3, 4)


def test_a_catalogue_says_what_was_read(read):
    assert read("name,workload (Mcycles),size,deadline\na,1,2,3\n").reading == (
        "data: 1 program; 'workload (Mcycles)' in Mcycles, 'size' without a unit, 'deadline' in s (assumed)"
    )


def test_sizes_are_bits_only_with_a_unit(read):
    (plain,), (cell,), (header,) = (
        read(f"name,workload,{column}\na,1,{size}\n").rows
        for column, size in [("size", "2"), ("size", "1.1 MB"), ("Size (MB)", "1.1")]
    )
    assert (plain["size"], type(plain["size"])) == (2, float)
    assert (cell["size"], type(cell["size"])) == (header["size"], type(header["size"])) == (8.8e6, Bits)


def test_empty_cells_are_left_out(read):
    catalogue = read("name,workload,deadline (ms),cost\na,1,500,\nb,2,,n/a\n")
    assert catalogue.rows == ({"name": "a", "workload": 1, "deadline": 0.5}, {"name": "b", "workload": 2})
    assert "row 3, column 'cost'" in catalogue.warnings[0]


@pytest.mark.parametrize(
    ("text", "mark"), [('name,workload,cost\na,"1,500",0.5\n', ","), ("name;workload\na;1.500\n", ".")]
)
def test_a_mark_that_could_be_either_needs_the_setting(read, text, mark):
    with pytest.raises(InputError, match=r"row 2, column 'workload'.*files\.decimal"):
        read(text)
    assert read(text, decimal=mark).rows[0]["workload"] == 1.5
    assert read(text, decimal="." if mark == "," else ",").rows[0]["workload"] == 1500


@pytest.mark.parametrize(
    ("content", "hint", "workload"),
    [
        ("name;workload;cost\na;1,500;0,5\n", ".", 1.5),
        ("name;workload\na;1.500\nb;2.000.000\n", ".", 1500),
        ('name,workload\na,"1,500"\nb,"2,000.5"\n', ",", 1500),
        ("name,workload\na,1.500\n", ",", 1.5),
        ('name,workload,cost\na,1.500,"0,5"\n', ",", 1500),
        ({"S": [["name", "workload"], ["a", 1.234]]}, ",", 1.234),
        ({"S": [["name", "workload"], ["a", "1.234"], ["b", 0.5]]}, ",", 1234),
    ],
)
def test_the_setting_decides_only_what_the_file_leaves_open(read, content, hint, workload):
    assert read(content, decimal=hint).rows[0]["workload"] == workload


@pytest.mark.parametrize(
    "cell", ["", "nan", "inf", "1e999", "-1", "5-", "(5)", "10⁶", "1 2", "#DIV/0!", "2 s"]
)
def test_a_bad_cell_is_named_by_row_and_column(read, cell):
    with pytest.raises(InputError, match="data, row 4, column 'Workload'"):
        read(f"name,Workload\na,1\n\nb,{cell}\n")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "is empty"),
        ("name,workload\n", "no rows"),
        ("name,cost\na,1\n", "no 'workload' column"),
        ("name,workload,populartiy\na,1,1\n", "did you mean 'popularity'"),
        ("name,workload,Workload\na,1,2\n", "columns 2 .* and 3"),
        ("name,workload\na,1\nb,2\na,3\n", "row 4.*also in row 2"),
        ("name,workload\na,1\n,2\n", "row 3.*name is missing"),
        ("name,workload\na,1\nb,1,500\n", "row 3: 3 cells under 2 headers"),
        ("name,workload,cost\na,1,\nb,1,500,\n", "row 3: 4 cells under 3 headers"),
        ('name,workload,note\na,1,"x\nb,2,y\n', "row 2: a quote is not closed"),
        ('name,workload,note\na,1,"x\nb,2,"y"\n', "row 2: a quote is not closed"),
        ('name,workload,note\na,1,x\nb,2,"y', "row 3: a quote is not closed"),
        ("name,workload\na,1\nTotal,1\n", "row 3.*totals"),
        ("name,workload\n,Mcycles\na,1\n", "row 2.*row of units"),
        ("name,workload,size_mb\na,1,1\n", "header 'size_mb'.*bits or bytes"),
        ("name,workload (s)\na,1\n", "header 'workload .s.'.*wrong unit"),
    ],
)
def test_a_faulty_table_is_refused_with_the_cause(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


@pytest.mark.parametrize(
    ("content", "warning"),
    [
        ("name,workload,cst\na,1,1\n", "did you mean 'cost'"),
        ("name,workload,colour\na,1,red\n", "not used: 'colour'"),
        ("name,workload,cycles\na,1,2\n", "'workload' is used"),
        ("z,9\nname,workload\na,1\n", "row 1 is above the header"),
        ("name,workload\n# z,9\na,1\n", "row 2"),
        ("name,workload,cost\na,1\n", "2 cells under 3 headers"),
        ('name,workload,note\na,1,"x\nb,2,y"\n', "lines 2 to 3"),
        ("name,workload\na,1 Mcycles\nb,2\n", "row 3.*no unit"),
        (CLEAN.encode("cp1252"), r"café.*files\.encoding"),
    ],
)
def test_nothing_is_passed_over_in_silence(read, content, warning):
    assert re.search(warning, "\n".join(read(content).warnings))


def test_a_code_page_matters_only_in_the_columns_that_are_used(read):
    assert read("name,workload,note\na,1,Москва\n".encode("cp1251")).rows == ({"name": "a", "workload": 1},)
    assert read("name,workload,note\na,1,東京、港区\n".encode("cp932")).rows == (
        {"name": "a", "workload": 1},
    )


def test_two_fitting_sheets_need_the_setting(read):
    book = {"Old": SHEET[:2], "New": SHEET}
    with pytest.raises(InputError, match=r"Old, New.*files\.sheet"):
        read(book)
    with pytest.raises(InputError, match="did you mean 'New'"):
        read(book, sheet="Neww")
    assert read(book, sheet="new").rows == ROWS
    assert read({"Only": SHEET}, sheet="New").rows == ROWS


def test_a_formula_without_a_value_is_not_an_empty_cell(read):
    with pytest.raises(InputError, match=r"row 2, column 'cost'.*never calculated"):
        read({"S": [["name", "workload", "cost"], ["a", 1, "=B2*2"]]})


@pytest.mark.parametrize("form", ["workbook", "parquet"])
def test_a_file_that_is_cut_short_is_refused(read, file, form):
    with pytest.raises(InputError, match="damaged"):
        read(file(FORMS[form]).data[:-50])


def test_parquet_text_is_read_in_any_encoding_and_checked(read, file):
    delta = file(FORMS["parquet"], use_dictionary=False, column_encoding={"name": "DELTA_BYTE_ARRAY"})
    assert read(delta.data).rows == ROWS
    with pytest.raises(InputError, match="damaged"):
        read(file(FORMS["parquet"], compression="none").data.replace(b"caf", b"ca\xff"))


def test_a_workbook_bomb_is_refused(read):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/sharedStrings.xml", b" " * (limits.ALWAYS_UNPACKED_BYTES + 1))
    with pytest.raises(InputError, match="bytes unpacked"):
        read(buffer.getvalue())


def test_a_parquet_bomb_is_refused(file):
    names = pa.DictionaryArray.from_arrays([0] * 50_000, ["x" * 500_000])
    bomb = file(pa.table({"name": names, "workload": [1] * 50_000}), store_schema=False)
    with pytest.raises(InputError, match="bytes unpacked"):
        read_catalogue(bomb, Hints())


def test_only_text_is_held_to_the_limit_on_text(read, monkeypatch):
    monkeypatch.setattr(limits, "TEXT_BYTES", 10)
    with pytest.raises(InputError, match="more than 10 bytes of text"):
        read(FORMS["clean"])
    read(FORMS["parquet"])


@pytest.mark.parametrize("limit", ["ROWS", "COLUMNS", "CELLS", "PROGRAMS"])
@pytest.mark.parametrize("form", ["clean", "workbook", "parquet"])
def test_a_table_past_a_limit_is_refused(read, monkeypatch, limit, form):
    monkeypatch.setattr(limits, limit, 1)
    with pytest.raises(InputError, match=f"more than 1 {limit.lower()}"):
        read(FORMS[form])
