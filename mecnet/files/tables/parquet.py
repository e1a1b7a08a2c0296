"""Reads Parquet files. Their columns become text, so that every format is read by the same rules."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from uuid import UUID

from mecnet.errors import InputError
from mecnet.files import limits
from mecnet.files.arrow import pa, pc, pq
from mecnet.files.tables.grid import Cells


class Parquet:
    """Reads the columns of a Parquet file, and refuses a file that exceeds the limits on size."""

    def __init__(self, name: str, data: bytes, packed: int) -> None:
        self._name, self._data = name, data
        self._limit = limits.unpacked_limit(packed)
        with self._guarded():
            file = pq.ParquetFile(pa.BufferReader(data))
            self._schema = file.schema_arrow
            self.headers: list[str] = self._schema.names
            # The metadata of single columns is left alone: if it is damaged, Arrow aborts the process.
            groups = [file.metadata.row_group(i) for i in range(file.num_row_groups)]
        self.count: int = sum(group.num_rows for group in groups)
        limits.check_shape(name, self.count, len(self.headers))
        self._check(sum(group.total_byte_size for group in groups))

    def read(self, indices: Sequence[int]) -> dict[int, Cells]:
        """Returns the columns with these `indices` as text, by index. It raises `InputError` as soon as a
        column unpacks to more than the file's limit on size."""
        with self._guarded():
            return {index: self._read_column(index) for index in indices}

    def _read_column(self, index: int) -> Cells:
        name, field = self.headers[index], self._schema.field(index)
        # pandas stores a period as a bare count, which must not pass for seconds.
        period = "pandas.period" in f"{field.type}{field.metadata}"
        if period or pa.types.is_nested(getattr(field.type, "storage_type", field.type)):
            raise InputError(
                f"{self._name}, column '{name}' holds {'periods' if period else field.type}; "
                "store one number, time or text in a cell"
            )
        try:
            # With dictionary encoding, the total size of a long, repeated text can be checked before it is
            # expanded.
            cells = self._read_batches(name, 2**18, dictionary=True)
        except (pa.ArrowNotImplementedError, OSError):
            # Delta-encoded text cannot be read as a dictionary, so it is taken in small batches.
            cells = self._read_batches(name, 64, dictionary=False)
        if len(cells) != self.count:
            raise pa.ArrowInvalid(f"column '{name}' has {len(cells):,} of {self.count:,} rows")
        return cells

    def _read_batches(self, name: str, rows: int, *, dictionary: bool) -> Cells:
        file = pq.ParquetFile(pa.BufferReader(self._data), read_dictionary=[name] if dictionary else None)
        texts, size = [], 4 * self.count
        for batch in file.iter_batches(rows, columns=[name], use_threads=False):
            column = getattr(batch.column(0), "storage", batch.column(0))
            column.validate(full=True)
            if pa.types.is_dictionary(column.type):
                lengths = pc.binary_length(_text(column.dictionary)).take(column.indices)
                size += pc.sum(lengths, min_count=0).as_py()
            else:
                size += column.nbytes
            self._check(size)
            texts.append(_text(column))
        return pa.chunked_array(texts, pa.string())

    def _check(self, size: int) -> None:
        limits.check(self._name, size, self._limit, "bytes unpacked")

    @contextmanager
    def _guarded(self) -> Iterator[None]:
        try:
            yield
        except pa.ArrowNotImplementedError as error:
            raise InputError(f"{self._name}: pyarrow cannot read it ({error!s:.100}); save as CSV") from None
        except (pa.ArrowException, OSError, UnicodeError) as error:
            raise InputError(
                f"{self._name}: the Parquet data is damaged ({error!s:.100}); write it again"
            ) from None


def _name(cell: bytes) -> str:
    """Turns a binary cell into a name: its text if it is printable, a UUID if it has 16 bytes, or else
    hex."""
    with suppress(UnicodeDecodeError):
        if (text := cell.decode()).isprintable():
            return text
    return str(UUID(bytes=cell)) if len(cell) == 16 else cell.hex()


def _text(column: Cells) -> Cells:
    if pa.types.is_dictionary(column.type):
        column = _text(column.dictionary).take(column.indices)
    elif "binary" in str(column.type):
        column = pa.array([_name(cell or b"") for cell in column.to_pylist()], pa.string())
    elif pa.types.is_timestamp(column.type):
        # Arrow stores a timestamp with a time zone in UTC, so its text gets the suffix Z.
        text = column.cast(pa.timestamp(column.type.unit)).cast(pa.string())
        column = pc.binary_join_element_wise(text, "Z", "") if column.type.tz else text
    elif pa.types.is_duration(column.type):
        column = pc.binary_join_element_wise(column.cast(pa.int64()).cast(pa.string()), column.type.unit, " ")
    return column.cast(pa.string()).fill_null("")
