"""Writing a table as one CSV, Parquet or Excel file, for people with no Delta reader."""

import csv
import datetime as dt
import itertools
import json
import math
import os
import re
from collections.abc import Callable, Iterator
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq
from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql.pandas.types import to_arrow_schema

from clvspark.engines import paths
from clvspark.errors import StorageError, plural

_BATCH_ROWS = 50_000
_SHEET_ROWS, _CELL_LENGTH = 1_048_575, 32_767
_FORMULA = re.compile(r"\s*[=+@-]|[\t\r]")
_LOSES_DIGITS = re.compile(r"0\d+|\d{16,}|\d+[eE]\d+")
_NOT_IN_XML = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]|_(?=x[0-9A-Fa-f]{4}_)")

Warn = Callable[[str], None]


def export(frame: DataFrame, path: str, warn: Warn) -> int:
    """Write the file, and return its number of rows. The driver holds a partition at a time."""
    kind, count = os.path.splitext(path)[1].lower(), frame.count()
    if kind == ".xlsx" and count > _SHEET_ROWS:
        raise StorageError(f"The table has {count:,} rows, and a sheet holds {_SHEET_ROWS:,}. Export CSV or Parquet.")
    keys = [name for name in ("as_of", "started_at", "cohort", "customer_id", "month") if name in frame.columns]
    frame = frame.orderBy(*keys) if keys else frame
    with paths.written(path, frame.sparkSession) as local:
        WRITERS[kind](frame, local, warn)
    return count


def _rows(frame: DataFrame) -> Iterator[list[Any]]:
    """Plain values: times in UTC, lists and maps as JSON, and None for what is not a number."""

    def plain(value: Any) -> Any:
        if isinstance(value, dt.datetime):
            return value.astimezone(dt.timezone.utc).replace(tzinfo=None)
        if isinstance(value, list | dict):
            return json.dumps(value, ensure_ascii=False, default=str)
        return None if isinstance(value, float) and math.isnan(value) else value

    return (list(map(plain, row)) for row in frame.toLocalIterator())


def _csv(frame: DataFrame, path: str, warn: Warn) -> None:
    marked, numeric = 0, ""

    def guarded(value: Any) -> Any:
        nonlocal marked, numeric
        if isinstance(value, str | int) and _LOSES_DIGITS.fullmatch(str(value)):
            numeric = str(value)
        if isinstance(value, str) and _FORMULA.match(value):
            marked += 1
            return f"'{value}"
        return value

    # With a byte-order mark, Excel reads accents rightly.
    with open(path, "w", encoding="utf-8-sig", newline="") as stream:
        rows = itertools.chain([frame.columns], _rows(frame))
        csv.writer(stream).writerows(map(guarded, row) for row in rows)
    if marked:
        warn(f"A ' was put before {plural(marked, 'value')} that would be run as a formula. An .xlsx file needs none.")
    if numeric:
        warn(f"The file has {numeric} as it is, but a spreadsheet would take it for a number. For that, export .xlsx.")


def _excel(frame: DataFrame, path: str, warn: Warn) -> None:
    import openpyxl

    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet()
    sheet.freeze_panes = "A2"

    def cell(value: Any) -> Any:
        if not isinstance(value, str) and value not in (math.inf, -math.inf):
            return value
        if len(text := _NOT_IN_XML.sub(lambda found: f"_x{ord(found[0]):04X}_", str(value))) > _CELL_LENGTH:
            raise StorageError(f"A value has {len(text):,} characters, too many for a cell. Export CSV or Parquet.")
        written = openpyxl.cell.WriteOnlyCell(sheet, text)
        written.data_type, written.number_format = "s", "@"  # It would be a formula if it starts with =.
        return written

    if "customer_id" in frame.columns:  # A spreadsheet keeps only 15 digits of a number.
        frame = frame.withColumn("customer_id", F.col("customer_id").cast("string"))
    for row in itertools.chain([frame.columns], _rows(frame)):
        sheet.append(list(map(cell, row)))
    book.save(path)


def _parquet(frame: DataFrame, path: str, warn: Warn) -> None:
    schema, rows = to_arrow_schema(frame.schema), frame.toLocalIterator()

    def instant(value: Any) -> Any:
        return value.astimezone(dt.timezone.utc) if isinstance(value, dt.datetime) else value

    with pq.ParquetWriter(path, schema) as writer:
        while batch := list(itertools.islice(rows, _BATCH_ROWS)):
            writer.write_table(
                pa.table([list(map(instant, column)) for column in zip(*batch, strict=True)], schema=schema)
            )


WRITERS = {".csv": _csv, ".xlsx": _excel, ".parquet": _parquet}
