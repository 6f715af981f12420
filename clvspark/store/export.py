"""Writing a table as one CSV, Parquet or Excel file, for people with no Delta reader."""

import csv
import datetime as dt
import itertools
import json
import math
import os
import re
from collections.abc import Iterator
from decimal import Decimal
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from clvspark.engines import paths
from clvspark.engines.protocol import Session, engine_of
from clvspark.errors import StorageError, plural
from clvspark.findings import Warn
from clvspark.store.backend import Query, Where
from clvspark.store.shapes import records
from clvspark.store.snapshot import Snapshot
from clvspark.store.tables.declaration import RUN_ID, Table

_BATCH_ROWS = 50_000
_SHEET_ROWS, _CELL_LENGTH = 1_048_575, 32_767
_FORMULA = re.compile(r"\s*[=+@-]|[\t\r]")
_LOSES_DIGITS = re.compile(r"0\d+|\d{16,}|\d+[eE]\d+")
_NOT_IN_XML = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]|_(?=x[0-9A-Fa-f]{4}_)")


def export(store: Snapshot, table: Table, where: Where, path: str, spark: Session | None, warn: Warn) -> int:
    """Write the file, and return its number of rows."""
    kind, columns = os.path.splitext(path)[1].lower(), store.columns(table)
    rows = store.frame(table, where, [RUN_ID.name])
    count = int(engine_of(rows).totals(rows, count=("sum", 1.0)).fillna(0).iloc[0, 0])
    if kind == ".xlsx" and count > _SHEET_ROWS:
        raise StorageError(f"The table has {count:,} rows, and a sheet holds {_SHEET_ROWS:,}. Export CSV or Parquet.")
    keys = [name for name in ("as_of", "started_at", "cohort", "customer_id", "month") if name in columns]
    with paths.written(path, spark) as local:
        WRITERS[kind](store.pieces(table, Query(where, order=keys)), local, warn)
    return count


def _rows(pieces: Iterator[pa.Table]) -> Iterator[list[Any]]:
    """The header, and then plain values: times in UTC, lists and maps as JSON, and None for what is not a number."""

    def plain(value: object) -> Any:
        if isinstance(value, dt.datetime):
            return value.astimezone(dt.timezone.utc).replace(tzinfo=None)
        if isinstance(value, list | dict):
            return json.dumps(value, ensure_ascii=False, default=str)
        return None if isinstance(value, float) and math.isnan(value) else value

    yield (first := next(pieces)).column_names
    for piece in itertools.chain([first], pieces):
        for start in range(0, len(piece), _BATCH_ROWS):
            yield from (list(map(plain, row.values())) for row in records(piece.slice(start, _BATCH_ROWS)))


def _csv(pieces: Iterator[pa.Table], path: str, warn: Warn) -> None:
    marked, numeric = 0, ""

    def guarded(value: object) -> Any:
        nonlocal marked, numeric
        if isinstance(value, str | int | Decimal) and _LOSES_DIGITS.fullmatch(str(value)):
            numeric = str(value)
        if isinstance(value, str) and _FORMULA.match(value):
            marked += 1
            return f"'{value}"
        return value

    # With a byte-order mark, Excel reads accents rightly.
    with open(path, "w", encoding="utf-8-sig", newline="") as stream:
        csv.writer(stream).writerows(map(guarded, row) for row in _rows(pieces))
    if marked:
        warn(
            "formulas",
            f"A ' was put before {plural(marked, 'value')} that would be run as a formula. An .xlsx file needs none.",
        )
    if numeric:
        warn(
            "digits",
            f"The file has {numeric} as it is, but a spreadsheet would take it for a number. For that, export .xlsx.",
        )


def _excel(pieces: Iterator[pa.Table], path: str, warn: Warn) -> None:
    import openpyxl

    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet()
    sheet.freeze_panes = "A2"

    def cell(value: object) -> Any:
        if not isinstance(value, str) and value not in (math.inf, -math.inf):
            return value
        if len(text := _NOT_IN_XML.sub(lambda found: f"_x{ord(found[0]):04X}_", str(value))) > _CELL_LENGTH:
            raise StorageError(f"A value has {len(text):,} characters, too many for a cell. Export CSV or Parquet.")
        written = openpyxl.cell.WriteOnlyCell(sheet, text)
        written.data_type, written.number_format = "s", "@"  # It would be a formula if it starts with =.
        return written

    rows = _rows(pieces)
    sheet.append(list(map(cell, header := next(rows))))
    for row in rows:  # A spreadsheet keeps only 15 digits of a number.
        sheet.append(
            [cell(str(value) if name == "customer_id" else value) for name, value in zip(header, row, strict=True)]
        )
    book.save(path)


def _parquet(pieces: Iterator[pa.Table], path: str, warn: Warn) -> None:
    with pq.ParquetWriter(path, (first := next(pieces)).schema) as writer:
        for piece in itertools.chain([first], pieces):
            writer.write_table(piece)


WRITERS = {".csv": _csv, ".xlsx": _excel, ".parquet": _parquet}
