"""Lets a pandas DataFrame stand in for a table's file. It is converted to Parquet, and then read and stored
like any Parquet file."""

import hashlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from mecnet.errors import InputError
from mecnet.files import limits
from mecnet.files.arrow import pa, pq
from mecnet.files.source import Source


class FrameFile(str):
    """The file name that stands for a DataFrame in a scenario. The name is made from a hash of the content,
    and `source` holds that content as Parquet."""

    source: Source


def is_frame(value: object) -> bool:
    """Whether a value is a DataFrame. pandas is not imported to find out, since most commands never need
    it."""
    return hasattr(value, "notna") and hasattr(value, "columns")


def _cells(name: str, column: Any) -> Any:
    """Converts a DataFrame's column to an Arrow array. A column of Python objects becomes text, since it may
    mix numbers with text such as "2 MB"."""
    try:
        return pa.array(column.map(str, na_action="ignore") if column.dtype == object else column)
    except (pa.ArrowException, TypeError):
        raise InputError(
            f"The DataFrame's column '{name}' holds {column.dtype}; store one number, time or text in a cell"
        ) from None


def frame_file(frame: Any) -> FrameFile:
    """Copies a DataFrame into a Parquet file in memory. A named index becomes a column, and an unnamed index
    of dates or time spans becomes the column `time`."""
    limits.check_shape("The DataFrame", *frame.shape)
    if frame.columns.nlevels > 1:
        raise InputError("The DataFrame has several levels of headers; give each column one name")
    if frame.shape[1] > 1 and any(type(name) is int and name == 0 for name in frame.columns):
        # A scenario numbers columns from 1, so its column 1 would be the column that pandas labels 0.
        raise InputError("The DataFrame's columns are numbered from 0; give each column a name")
    levels = [frame.index.get_level_values(level) for level in range(frame.index.nlevels)]
    columns = [(str(name), column) for name, column in frame.items()]
    for level in levels:
        name = "time" if level.name is None and level.dtype.kind in "mM" else level.name
        if name is not None and name not in frame.columns:
            columns.append((str(name), level.to_series()))
    table = pa.table([_cells(*column) for column in columns], names=[name for name, _ in columns])
    # Compression is off, since a constant column would shrink enough to break `limits.PACKING_RATIO`.
    packed = pa.BufferOutputStream()
    pq.write_table(table, packed, compression="none", use_dictionary=False)
    data = packed.getvalue().to_pybytes()
    file = FrameFile(f"DataFrame-{hashlib.sha256(data).hexdigest()[:12]}.parquet")
    file.source = Source(Path(file), data)
    return file


def frames_in(value: object) -> Iterator[FrameFile]:
    """Yields every `FrameFile` in a scenario's nested tables and lists."""
    if isinstance(value, FrameFile):
        yield value
    elif isinstance(value, Mapping | list):
        for item in value.values() if isinstance(value, Mapping) else value:
            yield from frames_in(item)
