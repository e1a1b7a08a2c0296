"""Which encoding some bytes are in.

Unicode encodings show themselves. Code pages do not, and statistical detectors are unreliable on the few
accented letters of a table, so Windows-1252 is assumed only where what it gives looks like Western text.
"""

import codecs
import re
from collections.abc import Iterable
from dataclasses import dataclass

from mecnet.errors import InputError

# UTF-32 comes first, as its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_DECLARED = re.compile(rb"""\s*<\?xml[^>]{0,100}encoding\s*=\s*["']([\w.-]+)""")
_NOT_WESTERN = re.compile(
    r"""[^\x00-\x7f\xa0]{4}                 # Cyrillic, Greek, Hebrew and Arabic words
      | (?<![A-Za-zÀ-ÿ])[À-ÿ]{2,3}(?![A-Za-zÀ-ÿ])
      | [a-zß-öø-ÿ][À-ÖØ-ÞŠŒŽŸ]             # a capital inside a word
      | [¡-¿][À-ÖØ-öø-ÿ] (?<![«¿¡\xad].) | [À-ÖØ-öø-ÿ][¢-©¬¯-³µ-¹¼-¿]  # double-byte characters
      | [£¥¼¾³¹][A-Za-z] | [a-z][£¥¼¾¹¿] | [¢-¿]{3}      # Central European letters, read as signs
      | [\ufffd¤¦¨¬¯¶¸ƒ†‡ˆ‰˜]""",
    re.VERBOSE,
)
_SET_IT = 'save the file as UTF-8, or set files.encoding (such as "cp1250", "cp1251" or "gbk")'


@dataclass(frozen=True)
class Text:
    """`guessed` says that nothing marked the encoding, and Windows-1252 was assumed."""

    content: str
    guessed: bool


def to_text(name: str, data: bytes, hint: str | None) -> Text:
    guessed = False
    if marked := marked_encoding(data):
        content = _decode(name, data, marked)
    else:
        try:
            content = data.decode()
        except UnicodeDecodeError:
            declared = _DECLARED.match(data)
            if declared and not declared[1].lower().startswith(b"utf"):
                content = _decode(name, data, declared[1].decode())
            elif hint:
                content = _decode(name, data, hint)
            else:
                content, guessed = _guess(name, data), True
    if len(re.findall("[\0-\x08\x0e-\x19]", content[:1000])) > 20:
        raise InputError(f"{name} does not hold text; save it as UTF-8 text")
    content = content.lstrip("\ufeff").rstrip("\x1a\0")
    return Text(content.replace("\r\n", "\n").replace("\r", "\n"), guessed)


def check_guess(name: str, texts: Iterable[str]) -> list[str]:
    """Refuses texts that Windows-1252 seems to have garbled, and gives a warning if it may have."""
    accented = [text for text in texts if not text.isascii()]
    for text in accented:
        if _NOT_WESTERN.search(text):
            raise InputError(
                f"{name} is not UTF-8 and its encoding is unclear: "
                f"as Windows-1252 it has {text.strip()!r:.60}; {_SET_IT}"
            )
    return [
        f"{name} is not UTF-8 and was read as Windows-1252; if {text!r:.60} is misspelt, {_SET_IT}"
        for text in accented[:1]
    ]


def marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    # Without a mark, wide encodings still show the zero bytes of their ASCII characters.
    start = data[:4000]
    zeros = tuple(start[i::4].count(0) > len(start) / 8 for i in range(4))
    return {
        (False, True, True, True): "utf-32-le",
        (True, True, True, False): "utf-32-be",
        (False, True, False, True): "utf-16-le",
        (True, False, True, False): "utf-16-be",
    }.get(zeros)  # type: ignore[arg-type]


def _decode(name: str, data: bytes, encoding: str) -> str:
    try:
        content = data.decode(encoding)
        if not content.isascii():
            content.encode()  # A few codecs let halves of characters through.
    except UnicodeDecodeError as error:
        line = data[: error.start].decode(encoding, "replace").count("\n") + 1
        raise InputError(
            f"{name}, line {line}: the text is not in the encoding {encoding}; {_SET_IT}"
        ) from None
    except (LookupError, ValueError):
        raise InputError(f"{name}: unknown encoding {encoding!r}; {_SET_IT}") from None
    return content


def _guess(name: str, data: bytes) -> str:
    as_utf8 = data.decode(errors="replace")
    broken = as_utf8.count("\ufffd")
    # Code pages form valid UTF-8 only by chance, so this much of it means that two encodings are mixed.
    if len(as_utf8) - len(as_utf8.encode("ascii", "ignore")) >= 2 * broken:
        line = as_utf8.count("\n", 0, as_utf8.index("\ufffd")) + 1
        raise InputError(
            f"{name}, line {line}: a character is not in the encoding UTF-8, though others are; "
            f"type it again and {_SET_IT}"
        )
    return data.decode("cp1252", "replace")
