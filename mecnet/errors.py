"""The error that users can mend."""

from collections.abc import Iterable
from difflib import get_close_matches


class InputError(ValueError):
    """Bad input. The message names the file, the key or row, and the mend."""


def suggest(word: str, known: Iterable[str]) -> str:
    """The end of a message about an unknown word: the nearest known one, or else a list of them."""
    choices = {choice.lower(): choice for choice in known}
    if nearest := get_close_matches(word.lower(), choices, n=1):
        return f"did you mean '{choices[nearest[0]]}'?"
    listed = list(choices.values())
    return "choose from " + ", ".join(listed[:12]) + (", …" if len(listed) > 12 else "")
