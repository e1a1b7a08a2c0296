import pytest

from mecnet.digits import rounded


@pytest.mark.parametrize(
    ("value", "digits", "text"),
    [(1072.4, 3, "1,070"), (999.7, 3, "1,000"), (127.0, 2, "130"), (30.0, 3, "30"), (0.012345, 3, "0.0123")],
)
def test_a_rounded_time_is_written_without_an_exponent(value, digits, text):
    assert rounded(value, digits) == text
