"""Parquet files. Their columns become text, so that every format is read by the same rules."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from mecnet.errors import InputError
from mecnet.scenario.files import limits
from mecnet.scenario.files.grid import Cells


class Parquet:
    def __init__(self, name: str, data: bytes, packed: int) -> None:
        import pyarrow as pa
        import pyarrow.parquet as pq

        self._name, self._data = name, data
        self._limit = limits.unpacked_limit(packed)
        with self._guarded():
            file = pq.ParquetFile(pa.BufferReader(data))
            self._metadata, self._schema = file.metadata, file.schema_arrow
            self._groups = [file.metadata.row_group(i) for i in range(file.num_row_groups)]
            self.headers: list[str] = self._schema.names
        self.count: int = sum(group.num_rows for group in self._groups)
        limits.check_shape(name, self.count, len(self.headers))

    def read(self, indices: Sequence[int]) -> dict[int, Cells]:
        """Some columns, refused as soon as they are known to unpack to more than the limit."""
        import pyarrow as pa
        import pyarrow.compute as pc
        import pyarrow.parquet as pq

        names = [self.headers[i] for i in indices]
        for index, name in zip(indices, names, strict=True):
            kind = self._schema.field(index).type
            if pa.types.is_nested(kind) or pa.types.is_fixed_size_binary(kind):
                raise InputError(
                    f"{self._name}, column '{name}' holds {kind}; store one number or text in a cell"
                )
        texts: dict[str, list[Cells]] = {name: [] for name in names}
        with self._guarded():
            chunks = [group.column(i) for group in self._groups for i in range(group.num_columns)]
            chunks = [chunk for chunk in chunks if chunk.path_in_schema in texts]
            self._check(sum(chunk.total_uncompressed_size for chunk in chunks))
            # Kept as a dictionary, a long text that is repeated can be measured before it is copied.
            delta = {chunk.path_in_schema for chunk in chunks if "DELTA" in "".join(chunk.encodings)}
            file = pq.ParquetFile(pa.BufferReader(self._data), read_dictionary=list(set(names) - delta))
            size = 4 * self.count * len(texts)
            for batch in file.iter_batches(256 if delta else 2**18, columns=list(texts), use_threads=False):
                for name, column in zip(batch.schema.names, batch.columns, strict=True):
                    if pa.types.is_dictionary(column.type):
                        lengths = pc.binary_length(_text(column.dictionary)).take(column.indices)
                        size += pc.sum(lengths, min_count=0).as_py()
                    else:
                        size += column.nbytes
                    self._check(size)
                    texts[name].append(_text(column))
        return {i: pa.chunked_array(texts[self.headers[i]], pa.string()) for i in indices}

    def _check(self, size: int) -> None:
        limits.check(self._name, size, self._limit, "bytes unpacked")

    @contextmanager
    def _guarded(self) -> Iterator[None]:
        import pyarrow as pa

        try:
            yield
        except (pa.ArrowException, OSError, UnicodeError) as error:
            raise InputError(
                f"{self._name}: the Parquet data is damaged ({error!s:.100}); write it again"
            ) from None


def _text(column: Cells) -> Cells:
    import pyarrow as pa
    import pyarrow.compute as pc

    if pa.types.is_timestamp(column.type):
        # Stored in UTC whatever the zone, and only differences matter.
        column = column.cast(pa.timestamp(column.type.unit))
    elif pa.types.is_duration(column.type):
        column = pc.binary_join_element_wise(column.cast(pa.int64()).cast(pa.string()), column.type.unit, " ")
    return column.cast(pa.string()).fill_null("")
