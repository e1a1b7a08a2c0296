"""Phrases for the line that tells the user what was read from a file."""


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def describe_span(seconds: float) -> str:
    """Formats a duration in seconds, and also in hours or days if it is long, so that a wrong unit stands
    out."""
    text = f"{seconds:,.0f} s" if seconds >= 1000 else f"{seconds:.4g} s"
    if seconds < 7200:
        return text
    return (
        f"{text} ({seconds / 3600:.1f} h)" if seconds < 172_800 else f"{text} ({seconds / 86400:,.1f} days)"
    )
