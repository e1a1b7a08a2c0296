import gzip
import hashlib
import os
from pathlib import Path

import pytest

from mecnet.errors import InputError
from mecnet.files import limits
from mecnet.files.source import Hints, Source, decode, read_source

SCENARIO = '[[programs]]\nname = "café à Zürich"\ndeadline = "20 µs"\n'


def source(data: bytes) -> Source:
    return Source(Path("s.toml"), data)


def test_a_source_keeps_and_hashes_the_bytes_on_disk(tmp_path):
    packed = gzip.compress(b"a\n")
    (tmp_path / "a.gz").write_bytes(packed)
    read = read_source(tmp_path / "a.gz")
    assert (read.name, read.data, read.sha256) == ("a.gz", packed, hashlib.sha256(packed).hexdigest())
    assert decode(read) == "a\n"


def test_what_is_not_a_file_is_refused(tmp_path):
    with pytest.raises(InputError, match="no such file"):
        read_source(tmp_path / "none.csv")
    with pytest.raises(InputError, match="is a folder"):
        read_source(tmp_path)
    with pytest.raises(InputError, match="cannot be read"):
        read_source(tmp_path / "a\0b")


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
def test_a_pipe_is_refused_without_being_opened(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(InputError, match="not a regular file"):
        read_source(tmp_path / "pipe")


def test_too_large_a_file_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "FILE_BYTES", 3)
    (tmp_path / "a").write_text("four")
    with pytest.raises(InputError, match="more than 3 bytes"):
        read_source(tmp_path / "a")


@pytest.mark.parametrize(
    "encoding",
    ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-le", "utf-32-be", "cp1252"],
)
@pytest.mark.parametrize("end", ["\r\n", "\r"])
def test_encodings_and_line_ends_give_the_same_text(encoding, end):
    assert decode(source(SCENARIO.replace("\n", end).encode(encoding))) == SCENARIO


@pytest.mark.parametrize(
    "name", ["São Paulo", "informação", "Größe", "«été»", "l’été", "20 °C", "5 €", "¿qué?", "Ålesund", "m²"]
)
def test_western_text_needs_no_setting(name):
    assert decode(source(name.encode("cp1252"))) == name


@pytest.mark.parametrize(
    ("encoding", "name"),
    [("cp1251", "Москва"), ("cp1250", "Łódź"), ("cp1253", "Αθήνα"), ("gbk", "北京"), ("cp932", "東京")],
)
def test_other_code_pages_need_the_setting(encoding, name):
    text = f'name = "{name}"\n'
    warnings = []
    decode(source(text.encode(encoding)), warnings=warnings)
    assert "read as Windows-1252" in warnings[0] and "files.encoding" in warnings[0]
    assert decode(source(text.encode(encoding)), Hints(encoding=encoding)) == text


@pytest.mark.parametrize("name", ["−5", "θ", "→", "ÅÄÖ", "£3"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16-le"])
def test_a_short_table_with_one_symbol_is_still_unicode(name, encoding):
    text = f"name,workload\n{name},15\n"
    assert decode(source(text.encode(encoding))) == text


def test_a_code_page_does_not_matter_in_a_comment():
    assert "seed = 1" in decode(source("seed = 1 # Москва\n".encode("cp1251")))


def test_the_setting_does_not_garble_a_file_that_is_utf8():
    assert decode(source(SCENARIO.encode()), Hints(encoding="cp1251")) == SCENARIO


def test_mixed_encodings_are_refused_with_the_line():
    with pytest.raises(InputError, match="line 2"):
        decode(source("été\n".encode() + b"caf\xe9\n"))


@pytest.mark.parametrize("encoding", ["klingon", "hex", "ascii"])
def test_a_wrong_encoding_setting_is_refused(encoding):
    with pytest.raises(InputError, match=encoding):
        decode(source(b"caf\xe9"), Hints(encoding=encoding))


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (gzip.compress(b"a,b\n" * 99)[:-9], "damaged"),
        (bytes(range(256)) * 4, "in no format that is read"),
    ],
    ids=["cut", "binary"],
)
def test_what_is_not_text_is_refused(data, message):
    with pytest.raises(InputError, match=message):
        decode(source(data))


def test_a_gzip_bomb_is_refused():
    with pytest.raises(InputError, match="bytes unpacked"):
        decode(source(gzip.compress(b"0" * 10**6) * 3000))
