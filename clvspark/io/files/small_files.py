"""Small files that people type, read without Spark."""

import json
import os
import re
from collections.abc import Sequence
from typing import Any

from clvspark.decoding import content, text_of
from clvspark.errors import InputError
from clvspark.io.files import excel
from clvspark.io.files.dialect import declares_delimiter, find_dialect
from clvspark.io.names import name_key
from clvspark.io.parsing import cells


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
    rows = read_grid(os.fspath(path), sheet, columns, delimiter, encoding)[0]
    width = max(map(len, rows), default=0)
    return [row + [""] * (width - len(row)) for row in rows]


def read_grid(
    path: str, sheet: str | None, columns: Sequence[str], delimiter: str | None, encoding: str | None
) -> tuple[list[list[str]], str | None]:
    """The rows as long as they were written, and their separator if the file has one."""
    data = content(path)
    if excel.is_workbook(data):
        return excel.read_sheet(data, path, sheet, columns), None
    text = text_of(data, path, encoding)
    if looks_like_json(data):
        return json_rows(text, path), None
    dialect = find_dialect(text[: 2**16], columns, delimiter)
    rows = dialect.split(text)
    return rows[1:] if declares_delimiter(text) else rows, dialect.delimiter


def looks_like_json(head: bytes) -> bool:
    return bool(re.match(rb'[\xef\xbb\xbf\xff\xfe]*\s*(?:\[\s*)?\{\s*"', head[:400].replace(b"\x00", b"")))


def json_rows(text: str, name: str) -> list[list[str]]:
    """A header, then a row for each object. Keys that differ only in case or punctuation are one column."""
    records = _records(text, name)
    names: dict[str, str] = {}
    for key in dict.fromkeys(key for record in records for key in record):
        names.setdefault(name_key(key), key)
    rows = [{name_key(key): _text(value) for key, value in each.items() if value is not None} for each in records]
    return [list(names.values()), *([row.get(key, "") for key in names] for row in rows)] if names else []


def _records(text: str, name: str) -> list[dict[str, Any]]:
    decoder, gap, records = json.JSONDecoder(), re.compile(r"[\s,\x1a\ufeff]*"), []
    place = 0
    while (skipped := gap.match(text, place)) and skipped.end() < len(text):
        try:
            value, place = decoder.raw_decode(text, skipped.end())
        except json.JSONDecodeError as error:
            raise InputError(f"{name} is not valid JSON on line {error.lineno}: {error.msg}. Correct it.") from None
        records += value if isinstance(value, list) else [value]
    if not all(isinstance(record, dict) for record in records):
        raise InputError(f"{name} holds JSON values that are not objects. Write one object for each row.")
    return records


def _text(value: Any) -> str:
    if isinstance(value, float):
        return cells.number_text(value)
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
