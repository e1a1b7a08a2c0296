"""The limits on the size of input files. Each is far above real use and is listed in docs/files.md."""

from mecnet.errors import InputError

FILE_BYTES = 2 * 10**9
UNPACKED_BYTES = 2 * 10**9
# The largest text that is decoded in one piece. Parsing it takes about six times its size in memory.
TEXT_BYTES = 10**9
# The most that a file may grow by when it is decompressed. Real tables grow 5 to 50 times and decompression
# bombs about 1,000 times, so this stops a bomb long before `UNPACKED_BYTES` does.
PACKING_RATIO = 200
# Any file may unpack to this size, whatever its ratio.
ALWAYS_UNPACKED_BYTES = 64 * 10**6
# Graphs and workbooks have lower limits, since they are parsed into Python objects, which take many times the
# memory of their text.
GRAPH_BYTES = 200 * 10**6
WORKBOOK_BYTES = 500 * 10**6
ROWS = 25_000_000
SHEET_ROWS = 2**20
COLUMNS = 2_000
CELLS = 200_000_000
LINE_LENGTH = 1_000_000
PROGRAMS = 100_000
NODES = 200_000
LINKS = 1_000_000
NESTING = 50
DEFAULTS = 100
MEMBERS = 100_000
# The largest time and coordinate that a file may give. Both are far beyond any real file, yet small enough
# that sums and differences of floats stay exact to a millisecond or a millimetre.
SECONDS = 1e12
METRES = 1e9


def unpacked_limit(packed: int) -> int:
    """Returns the most bytes that a compressed file of `packed` bytes may unpack to."""
    return min(UNPACKED_BYTES, max(ALWAYS_UNPACKED_BYTES, PACKING_RATIO * packed))


def check(name: str, count: int, limit: int, what: str) -> None:
    if count > limit:
        raise InputError(f"{name}: more than {limit:,} {what}, which is the limit; use a part of the data")


def check_nesting(name: str, depth: int) -> None:
    check(name, depth, NESTING, "levels of nesting")


def check_lines(name: str, text: str) -> None:
    """Refuses a text that has too many lines, or a line that is too long."""
    check(name, text.count("\n"), ROWS, "rows")
    start = 0
    while len(text) - start > LINE_LENGTH:
        end = text.rfind("\n", start, start + LINE_LENGTH + 1)
        if end < 0:
            line = text.count("\n", 0, start) + 1
            check(f"{name}, line {line}", LINE_LENGTH + 1, LINE_LENGTH, "characters in a line")
        start = end + 1


def check_shape(name: str, rows: int, columns: int) -> None:
    check(name, rows, ROWS, "rows")
    check(name, columns, COLUMNS, "columns")
    check(name, rows * columns, CELLS, "cells")
