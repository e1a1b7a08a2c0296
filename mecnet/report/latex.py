"""Escapes users' text for LaTeX, so that it prints as typed under any engine and with no package."""

import unicodedata

_SIGNS = {
    **{sign: f"\\{sign}" for sign in "#$%&_{}"},
    # These are put in braces, so that none forms a ligature with its neighbour, or is read as an option of
    # the `\\` that ends a table's previous row.
    **{sign: f"{{{sign}}}" for sign in "[]*-',"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
    '"': r"\texttt{\char34}",
    "–": "{--}",
    "—": "{---}",
    "±": r"$\pm$",
    "−": "$-$",
    "×": r"$\times$",
    "µ": r"$\mu$",
}
_GREEK_NAMES = (
    "alpha beta gamma delta varepsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau upsilon "
    "phi chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma Phi Psi Omega"
)
_GREEK = dict(zip("αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΦΨΩ", _GREEK_NAMES.split(), strict=True))
# Grave, acute, circumflex, tilde, macron, breve, dot, diaeresis, ring, double acute, caron and cedilla.
_ACCENTS = "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0327"


def _character(sign: str) -> str:
    if sign in _SIGNS:
        return _SIGNS[sign]
    if sign in _GREEK:
        return f"$\\{_GREEK[sign]}$"
    if not sign.isprintable():
        return " "
    parts = unicodedata.normalize("NFD", sign)
    accented = sign < "\u0180" and parts[0].isascii() and all(mark in _ACCENTS for mark in parts[1:])
    if accented or sign in "ßøØæÆœŒłŁı":
        return sign
    # pdfLaTeX stops at a character that it has no font for, so under that engine the code point is printed.
    return rf"{{\ifdefined\Umathchar {sign}\else[U+{ord(sign):04X}]\fi}}"


def escape(text: str) -> str:
    return "".join(map(_character, unicodedata.normalize("NFC", text)))
