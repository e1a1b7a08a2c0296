"""Parses XML with expat. Nothing outside the file is fetched, and entities are not expanded."""

import re
from collections.abc import Iterable
from xml.parsers import expat

from mecnet.errors import InputError
from mecnet.files import limits


def parse_xml(name: str, parser: expat.XMLParserType, texts: Iterable[str]) -> None:
    """Feeds a document, piece by piece, to a parser whose handlers the caller has set."""

    def refuse_entity(*_: object) -> None:
        raise InputError(f"{name} declares XML entities, which are not expanded; remove its DOCTYPE")

    parser.EntityDeclHandler, fed = refuse_entity, 0
    try:
        for text in texts:
            # The XML declaration is removed: the text is already decoded, and expat would refuse a byte-order
            # mark or spaces before the declaration.
            text = text if fed else re.sub(r"\A\ufeff*(\s*)<\?xml[^>\n]*>", r"\1", text)
            fed += len(text.encode()) or 1
            parser.Parse(text, False)
            unfinished = fed - max(parser.CurrentByteIndex, 0)
            limits.check(name, unfinished, 20 * limits.LINE_LENGTH, "bytes in one tag or comment")
        parser.Parse("", True)
    except expat.ExpatError as error:
        raise InputError(
            f"{name}, line {error.lineno}: broken XML ({expat.ErrorString(error.code)}); "
            "mend it there, or if it is cut short, write it again"
        ) from None
