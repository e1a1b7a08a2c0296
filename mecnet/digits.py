"""Formats measured numbers, so that a headline and a table show the same digits."""


def significant(value: float) -> str:
    """Writes three or four significant digits, without an exponent where that reads better."""
    if 1000 <= abs(value) < 1e9:
        return f"{value:,.0f}"
    return f"{value:#.4g}" if 10 <= abs(value) < 1000 else f"{value:#.3g}" if value else "0"


def rounded(value: float, digits: int = 3) -> str:
    """Writes at most so many significant digits, with no exponent from 0.0001 up to a billion."""
    value = float(f"{value:.{digits}g}")
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e9 else f"{value:g}"


def error_percent(error: float) -> str:
    """Writes a relative error in percent, with its sign."""
    return f"{error:+z,.{0 if abs(error) >= 1 else 1}%}"
