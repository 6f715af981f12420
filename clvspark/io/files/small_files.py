"""Small files that people type, read without Spark."""

import codecs
import json
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from clvspark.config.input import Source
from clvspark.decoding import MAX_BYTES, content, decode, find_encoding, is_utf8
from clvspark.engines import machine
from clvspark.errors import InputError
from clvspark.io.files import excel
from clvspark.io.files.dialect import SAMPLE_ROWS, Dialect, Row, declares_delimiter, find_dialect
from clvspark.io.names import name_key
from clvspark.io.parsing import cells

_HEAD_BYTES = 2**19  # in which the header and the rows that judge it are looked for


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
    rows = read_grid(os.fspath(path), Source(sheet=sheet, delimiter=delimiter, encoding=encoding), columns).rows()
    width = max(map(len, rows), default=0)
    return [row + [""] * (width - len(row)) for row in rows]


@dataclass(frozen=True)
class Grid:
    """A file's first rows, or all of them unless there is `text`. `layout` is its kind in words.

    `text` is all of a delimited file, in UTF-8. `whole` is false if only the start of the file was read.
    """

    first_rows: list[Row]
    layout: str
    whole: bool = True
    dialect: Dialect | None = None
    text: bytes = b""
    declarations: int = 0  # rows of the text that only name its delimiter

    def rows(self) -> list[Row]:
        """As long as they were written."""
        if self.dialect is None:
            return self.first_rows
        return self.dialect.split(self.text.decode())[self.declarations :]


def read_grid(path: str, source: Source, columns: Sequence[str], most_bytes: int | None = None) -> Grid:
    """With `most_bytes`, text is read only up to the last line break within so many."""
    data = content(path, most_bytes, max(MAX_BYTES, machine.memory_bytes() // 8))
    whole = most_bytes is None or len(data) <= most_bytes
    if source.format == "excel" if source.format else excel.is_workbook(data):
        return Grid(excel.read_sheet(data if whole else content(path), path, source.sheet, columns), "Excel")
    is_json = source.format == "json" if source.format else looks_like_json(data)
    if is_json and not whole and not re.search(rb"^\W*\{.*\}\s*\n\{", data[: 2**16]):
        data, whole = content(path), True  # One array cannot be read in part.
    encoding = find_encoding(data, is_utf8(data if whole else data.rpartition(b"\n")[0]), source.encoding, path)
    if encoding != "utf-8":
        data = decode(data, encoding, path, partial=not whole).encode()
    while data.startswith(codecs.BOM_UTF8):
        data = data.removeprefix(codecs.BOM_UTF8)
    data = data if whole else data[: max(data.rfind(b"\n"), data.rfind(b"\r"))]
    if is_json:
        return Grid(json_rows(decode(data, "utf-8", path), path), "JSON", whole)
    head = decode(data[:_HEAD_BYTES], "utf-8", path, partial=True)
    dialect, declarations = find_dialect(head[: 2**16], columns, source.delimiter), int(declares_delimiter(head))
    layout = f"text in {encoding}, separated by {dialect.delimiter!r}"
    return Grid(dialect.sample(head, 2 * SAMPLE_ROWS)[declarations:], layout, whole, dialect, data, declarations)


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


def _text(value: object) -> str:
    if isinstance(value, float):
        return cells.number_text(value)
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
