"""Formats measured numbers, so that a headline and a table show the same digits."""


def significant(value: float) -> str:
    """Writes three or four significant digits, without an exponent where that reads better."""
    if 1000 <= abs(value) < 1e9:
        return f"{value:,.0f}"
    return f"{value:#.4g}" if 10 <= abs(value) < 1000 else f"{value:#.3g}" if value else "0"


def error_percent(error: float) -> str:
    """Writes a relative error in percent, with its sign."""
    return f"{error:+z,.{0 if abs(error) >= 1 else 1}%}"
