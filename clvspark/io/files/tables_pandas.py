"""A table in one local file, read into pandas with no JVM."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from clvspark.config.input import Source
from clvspark.decoding import reading
from clvspark.errors import EmptyInputError, InputError
from clvspark.io.files.arrow_csv import read_well_formed
from clvspark.io.files.dialect import filled, find_header
from clvspark.io.files.listing import empty
from clvspark.io.files.small_files import Grid, read_grid
from clvspark.io.names import matching_columns
from clvspark.io.parsing import cells

_ROWS_A_BYTE = 1 / 40  # For Parquet, `most_bytes` stands for about the rows that so much text would hold.


class LocalFile:
    """Parquet keeps its types. CSV, JSON and Excel come as text. `columns` help to find the header.

    With `most_bytes`, only the start of a large file of text or Parquet is read, and `whole` is then false.
    `layout` says how the file was saved.
    """

    def __init__(self, path: str, source: Source, columns: Sequence[str], most_bytes: int | None = None) -> None:
        self._table: pd.DataFrame | None = None
        if source.format == "parquet" or is_parquet(path):
            rows, self.whole = read_parquet(path, most_bytes and int(most_bytes * _ROWS_A_BYTE))
            self._table, self.layout = typed_frame(rows), "Parquet"
            return
        grid = read_grid(path, source, columns, most_bytes)
        self._delimiter, self.whole = grid.dialect.delimiter if grid.dialect else None, grid.whole
        header = find_header(grid.first_rows, columns, self._delimiter, path, source.header)
        table = _well_formed(grid, *header) if header else None
        if header is None or table is None:
            rows = grid.rows()
            if not (header := find_header(rows, columns, self._delimiter, path, source.header)):
                raise EmptyInputError(str(empty(path)))
            self._rows = rows[header[1] :]
        self._table, (self._names, start) = table, header
        self.layout = grid.layout + (
            ", no header" if self._names[0] == "1" else f", header in row {start}" * (start > 1)
        )

    def frame(self, columns: Sequence[str]) -> pd.DataFrame:
        """A row whose cells have slipped keeps its text in the first of `columns`, so that it cannot pass for data."""
        if self._table is not None:
            return self._table
        names, delimiter = self._names, self._delimiter
        carrier = names.index(next(iter(matching_columns(names, columns[0]) or filter(None, names))))

        def fitted(row: list[str]) -> list[str]:
            short = delimiter == " " and 0 < len(row) < len(names)
            if short and re.match(cells.TOTAL_LABEL, row[0].lower()):
                return [""] * len(names)
            if delimiter and (short or filled(row[len(names) :])):
                return [cells.MALFORMED + delimiter.join(row) if i == carrier else "" for i in range(len(names))]
            return row[: len(names)] + [""] * (len(names) - len(row))

        below = [row if len(row) == len(names) else fitted(row) for row in self._rows]
        return pd.DataFrame(below, columns=names, dtype=object)[[name for name in names if name]]


def _well_formed(grid: Grid, names: list[str], start: int) -> pd.DataFrame | None:
    """Arrow reads many times as fast as Python's `csv`, and its text takes a tenth of the memory."""
    if grid.dialect is None:
        return None
    columns = read_well_formed(grid.text, grid.dialect, grid.declarations + start, len(names))
    if columns is None:
        return None
    named = {name: pd.arrays.ArrowStringArray(each) for name, each in zip(names, columns, strict=True) if name}
    return pd.DataFrame(named, copy=False)


def is_parquet(path: str) -> bool:
    with reading(path), open(path, "rb") as stream:
        return stream.read(5) == b"PAR1\x15" or path.lower().endswith(".parquet")


@contextmanager
def parquet_file(path: str) -> Iterator[pq.ParquetFile]:
    try:
        with pq.ParquetFile(path) as file:
            yield file
    except (OSError, pa.ArrowException) as error:
        raise InputError(f"{path} cannot be read as Parquet ({error}). Check that it is complete.") from None


def read_parquet(path: str, most_rows: int | None = None) -> tuple[pa.Table, bool]:
    """The rows, and whether they are all."""
    with parquet_file(path) as file:
        whole = not most_rows or file.metadata.num_rows <= most_rows
        return file.read() if whole else pa.Table.from_batches([next(file.iter_batches(most_rows))]), whole


def typed_frame(rows: pa.Table) -> pd.DataFrame:
    """As Spark reads it: an index is a column, and an instant has no zone of its own."""
    columns = {}
    for name, values in zip(rows.column_names, rows.columns, strict=True):
        if pa.types.is_timestamp(values.type) and values.type.tz:
            values = values.cast(pa.timestamp(values.type.unit, "UTC"))
        if pa.types.is_string(values.type):  # As Python's objects, text would take ten times the memory.
            columns[name] = pd.arrays.ArrowStringArray(values)
        else:  # Days too are objects only if a timestamp cannot hold them.
            days = pc.min_max(values).as_py().values() if pa.types.is_date(values.type) else ()
            is_odd = any(day and not 1678 < day.year < 2262 for day in days)
            columns[name] = values.to_pandas(integer_object_nulls=True, date_as_object=is_odd)
    return pd.DataFrame(columns, copy=False)


def delta_type(kind: pa.DataType) -> pa.DataType:
    """The nearest that Spark and Delta Lake have."""
    if pa.types.is_timestamp(kind):
        return pa.timestamp("us", kind.tz and "UTC")
    if pa.types.is_dictionary(kind):
        return delta_type(kind.value_type)
    if pa.types.is_unsigned_integer(kind):
        return pa.decimal128(20, 0) if kind.bit_width == 64 else pa.int64()
    return pa.string() if pa.types.is_large_string(kind) or pa.types.is_null(kind) or pa.types.is_time(kind) else kind
