"""Decodes bytes as Unicode, or else in the code page that the user names, or else as Windows-1252.

charset_normalizer is not used, because it misreads small tables even when it is restricted to these
encodings. It takes UTF-8 with a single "−5" or "θ" for Windows-1252, and "ÅÄÖ" for UTF-16.
"""

import codecs
import json
import re

from mecnet.errors import InputError
from mecnet.files import limits
from mecnet.files.formats import unreadable

_XML_DECLARATION = re.compile(rb"""\s*<\?xml[^>]{0,100}encoding\s*=\s*["'](?![uU][tT][fF])([\w.-]+)""")
_MEND = 'save the file as UTF-8, or set files.encoding (such as "cp1250", "cp1251" or "gbk")'
# Matches the non-ASCII text that would change a number's value if it were decoded wrongly: a unit in
# full-width brackets, the prefix micro, a minus sign, or a no-break space between thousands.
_SYMBOL = re.compile(r"[（［][A-Za-zμ/%]{1,10}[）］]|(?<![^\W\d_])[μµ](s|sec|W)\b|[−－]\d|\d\xa0\d{3}")
_CODE_PAGES_THAT_MOVE_SYMBOLS = ("gbk", "shift_jis", "euc_kr", "big5", "cp1253", "cp850", "mac_roman")


def unicode_encoding(data: bytes) -> str:
    """Returns the Unicode encoding to try: UTF-16 or UTF-32 if a byte-order mark or the first character's
    zero bytes show it, and otherwise UTF-8."""
    return json.detect_encoding(data)


def to_text(name: str, data: bytes, code_page: str | None, warnings: list[str]) -> str:
    """Decodes a file, with Unix line ends. The code page applies only to a file that is not valid Unicode."""
    limits.check(name, len(data), limits.TEXT_BYTES, "bytes of text")
    try:
        text = data.decode(unicode_encoding(data))
    except UnicodeDecodeError:
        declared = _XML_DECLARATION.match(data)
        text = _from_code_page(name, data, declared[1].decode() if declared else code_page, warnings)
    if len(re.findall("[\0-\x08\x0e-\x19]", text[:1000])) > 20:
        raise unreadable(name, data)
    return text.lstrip("\ufeff").rstrip("\x1a\0").replace("\r\n", "\n").replace("\r", "\n")


def _from_code_page(name: str, data: bytes, code_page: str | None, warnings: list[str]) -> str:
    marked = data.startswith(codecs.BOM_UTF8)
    if code_page and not marked:
        try:
            # Re-encoding refuses the lone surrogates that a few codecs let through.
            return data.decode(code_page).encode().decode()
        except (LookupError, ValueError) as error:
            raise InputError(f"{name} cannot be read as {code_page} ({error}); {_MEND}") from None
    # Text in a code page has valid non-ASCII UTF-8 characters only by chance. If they are at least as many as
    # the invalid ones, the file mixes two encodings.
    text = data.decode(errors="replace")
    if marked or len(text) - len(text.encode("ascii", "ignore")) >= 2 * text.count("\ufffd") > 0:
        line = text.count("\n", 0, text.index("\ufffd")) + 1
        raise InputError(f"{name}, line {line}: a character is not in UTF-8, though others are; retype it")
    text = data.decode("cp1252", "backslashreplace")
    for other in _CODE_PAGES_THAT_MOVE_SYMBOLS:
        symbol = _SYMBOL.search(data[: 2**20].decode(other, "replace"))
        if symbol and symbol[0] not in text:
            raise InputError(
                f"{name} is not UTF-8, and Windows-1252 would garble its {symbol[0]!r} in {other}; {_MEND}"
            )
    example = re.search(r"\w{0,20}([^\0-\x7f]|\\x)[^\s,;\"]{0,20}", text) or [text[:20]]
    warnings.append(
        f"{name} is not UTF-8 and was read as Windows-1252; if {example[0]!r} is misspelt, {_MEND}"
    )
    return text
