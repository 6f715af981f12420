"""Small files that people type, read without Spark."""

from __future__ import annotations

import os
from collections.abc import Sequence

from clvspark.decoding import content, text_of
from clvspark.io.files import excel
from clvspark.io.files.dialect import declares_delimiter, find_dialect
from clvspark.io.files.json_records import json_rows, looks_like_json


def read_cells(
    path: str | os.PathLike[str],
    sheet: str | None = None,
    *,
    columns: Sequence[str] = (),
    delimiter: str | None = None,
    encoding: str | None = None,
) -> list[list[str]]:
    """Every row of a CSV or JSON file or a sheet, titles and blank rows included, padded with '' to one length.

    `columns` are header names that help to choose the separator or the sheet.
    """
    data, name = content(path), os.fspath(path)
    if excel.is_workbook(data):
        rows = excel.read_sheet(data, name, sheet, columns)
    elif looks_like_json(data):
        rows = json_rows(text_of(data, name, encoding), name)
    else:
        text = text_of(data, name, encoding)
        rows = find_dialect(text[: 2**16], columns, delimiter).split(text)
        if declares_delimiter(text):
            rows = rows[1:]
    width = max(map(len, rows), default=0)
    return [row + [""] * (width - len(row)) for row in rows]
