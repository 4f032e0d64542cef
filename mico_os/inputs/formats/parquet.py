"""Parquet files, read a few rows at a time."""

from collections.abc import Iterator
from typing import Any

from mico_os.errors import InputError
from mico_os.inputs.formats.text_stream import name_of, seekable
from mico_os.inputs.limits import BATCH_CHARACTERS, MAX_RECORD_CHARACTERS, TOO_LONG

MAGIC = b"PAR1"


def parquet_rows(path: str, pieces: Iterator[bytes]) -> Iterator[Any]:
    try:
        import pyarrow
        import pyarrow.parquet
    except ImportError:
        raise InputError(
            f"{name_of(path)} is Parquet, which needs: pip install '.[parquet]' in a clone of mico-os"
        ) from None
    with seekable(path, MAGIC, pieces) as file:
        try:
            yield from _rows(name_of(path), pyarrow, pyarrow.parquet.ParquetFile(file, buffer_size=1 << 20))
        except (pyarrow.ArrowException, OSError, ValueError, OverflowError) as error:
            raise InputError(f"{name_of(path)} cannot be read as Parquet: {str(error).splitlines()[0]}") from None


def _rows(name: str, pyarrow: Any, table: Any) -> Iterator[Any]:
    schema, first = table.schema_arrow, 1
    maps = [field.name for field in schema if pyarrow.types.is_map(field.type)]
    for at, field in enumerate(schema):
        if pyarrow.types.is_timestamp(field.type):  # Python's own times stop at microseconds
            schema = schema.set(at, field.with_type(pyarrow.timestamp("us", field.type.tz)))
    for number in range(table.num_row_groups):
        group = table.metadata.row_group(number)
        row_bytes = group.total_byte_size / max(group.num_rows, 1)
        if row_bytes > MAX_RECORD_CHARACTERS:
            raise InputError(f"{name}, item {first} or one soon after: {TOO_LONG}")
        first += group.num_rows
        size = int(min(max(BATCH_CHARACTERS / max(row_bytes, 1), 1), 256))
        for batch in table.iter_batches(size, row_groups=[number], use_threads=False):
            for row in pyarrow.Table.from_batches([batch]).cast(schema, safe=False).to_pylist():
                yield row | {field: dict(row[field]) for field in maps if row[field] is not None}
