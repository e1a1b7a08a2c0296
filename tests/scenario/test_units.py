import pytest

from mecnet.units import Bits, parse_quantity, parse_size


@pytest.mark.parametrize(
    ("text", "kind", "value"),
    [
        ("100MHz", "frequency", 1e8),
        ("100 mhz", "frequency", 1e8),
        ("0.1\u00a0GHz", "frequency", 1e8),
        ("300 Mcycles", "cycles", 3e8),
        ("5 µs", "time", 5e-6),
        ("5 μs", "time", 5e-6),
        ("2 min", "time", 120),
        ("2 MB", "data", 16e6),
        ("2 Mb", "data", 2e6),
        ("2 Mbit", "data", 2e6),
        ("1 MiB", "data", 8 * 2**20),
        ("1 KB", "data", 8000),
        ("2 Mbps", "bitrate", 2e6),
        ("2 mbps", "bitrate", 2e6),
        ("2 MBps", "bitrate", 16e6),
        ("2 MB/s", "bitrate", 16e6),
        ("8 Mbit/s", "bitrate", 8e6),
        ("30 dBm", "power", 1),
        ("−30 dBm", "power", 1e-6),
        ("200 mW", "power", 0.2),
        ("-170 dBm/Hz", "density", 1e-20),
        ("36 km/h", "speed", 10),
        ("30 /min", "rate", 0.5),
        ("45 ns/cycle", "price", 4.5e-8),
        ("5%", "number", 0.05),
    ],
)
def test_usual_spellings_give_si_values(text, kind, value):
    assert parse_quantity(text, kind) == pytest.approx(value, rel=1e-12, abs=0)


@pytest.mark.parametrize(
    ("value", "kind", "cause"),
    [
        ("100 MB", "frequency", "wrong unit"),
        ("100 mHz", "frequency", "wrong unit"),
        ("8 Mbit/s", "data", "wrong unit"),
        ("2 mb", "data", "bits or bytes"),
        ("1,500 Hz", "frequency", "comma"),
        ("1e999", "time", "finite"),
        ("9999 dBm", "power", "finite"),
        (float("nan"), "time", "finite"),
        (10**400, "time", "finite"),
        (True, "time", "expected a time"),
    ],
)
def test_what_is_wrong_or_ambiguous_is_refused(value, kind, cause):
    with pytest.raises(ValueError, match=cause):
        parse_quantity(value, kind)


def test_a_size_remembers_whether_it_had_a_unit():
    assert isinstance(parse_size("2 MB"), Bits)
    assert not isinstance(parse_size("2"), Bits)
