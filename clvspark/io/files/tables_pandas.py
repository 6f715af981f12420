"""A table in one local file, read into pandas with no JVM."""

import os
import re
from collections.abc import Sequence

import pandas as pd

from clvspark.config.input import Source
from clvspark.decoding import reading
from clvspark.engines import paths
from clvspark.errors import InputError
from clvspark.io.files.arrow_csv import read_well_formed
from clvspark.io.files.dialect import filled, find_header
from clvspark.io.files.small_files import Grid, read_grid
from clvspark.io.names import matching_columns
from clvspark.io.parsing import cells

_ROWS_A_BYTE = 1 / 40  # For Parquet, `most_bytes` stands for about the rows that so much text would hold.


class LocalFile:
    """Parquet keeps its types. CSV, JSON and Excel come as text. `columns` help to find the header.

    With `most_bytes`, only the start of a large file of text or Parquet is read, and `whole` is then false.
    `layout` says how the file was saved.
    """

    def __init__(self, source: Source, columns: Sequence[str], most_bytes: int | None = None) -> None:
        path = source.path and paths.on_driver(paths.resolved(source.path))
        if not path or os.path.isdir(path):
            raise InputError(
                f"{source.path or source.table} is not a file on this machine. Name one file, or use "
                "Spark, as `clvspark run` does."
            )
        self._table: pd.DataFrame | None = None
        with reading(path), open(path, "rb") as stream:
            is_parquet = stream.read(5) == b"PAR1\x15"
        if is_parquet:
            self._table, self.whole = _parquet(path, most_bytes and int(most_bytes * _ROWS_A_BYTE))
            self.layout = "Parquet"
            return
        grid = read_grid(path, source, columns, most_bytes)
        self._delimiter, self.whole = grid.dialect.delimiter if grid.dialect else None, grid.whole
        header = find_header(grid.first_rows, columns, self._delimiter, path, source.header)
        table = _well_formed(grid, *header) if header else None
        if header is None or table is None:
            rows = grid.rows()
            if not (header := find_header(rows, columns, self._delimiter, path, source.header)):
                raise InputError(f"{path} is empty. Check the path, and that the export finished.")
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


def _parquet(path: str, most_rows: int | None) -> tuple[pd.DataFrame, bool]:
    import pyarrow as pa
    import pyarrow.parquet as pq

    try:
        with pq.ParquetFile(path) as file:
            whole = not most_rows or file.metadata.num_rows <= most_rows
            table = file.read() if whole else pa.Table.from_batches([next(file.iter_batches(most_rows))])
    except (OSError, pa.ArrowException) as error:
        raise InputError(f"{path} cannot be read as Parquet ({error}). Check that it is complete.") from None
    # As Spark reads it: an index is a column, and an instant has no zone of its own.
    zoned = [pa.types.is_timestamp(field.type) and field.type.tz for field in table.schema]
    fields = [
        f.with_type(pa.timestamp(f.type.unit, "UTC")) if z else f for f, z in zip(table.schema, zoned, strict=True)
    ]
    return table.cast(pa.schema(fields)).to_pandas(integer_object_nulls=True, ignore_metadata=True), whole
