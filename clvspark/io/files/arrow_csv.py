"""Reading delimited text with Arrow, where it is so well formed that every reader would agree on it."""

import io

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from clvspark.io.files.dialect import Dialect

_TEXT = pa.array(pd.array([""], "string[pyarrow]")).type  # as this version of pandas keeps it
_QUOTE, _STEP = ord('"'), 2**22


def read_well_formed(data: bytes, dialect: Dialect, skipped_rows: int, width: int) -> list[pa.ChunkedArray] | None:
    """The columns of UTF-8 text below its first rows, or None unless each row has `width` cells and sound quotes."""
    mark = dialect.delimiter
    if dialect.escape != '"' or mark == " " or len(mark.encode()) != 1 or b"\x00" in data:
        return None
    body, has_quotes = np.frombuffer(data, np.uint8), b'"' in data
    if has_quotes and not _quotes_enclose_cells(body, mark):
        return None
    names = [str(place) for place in range(width)]
    try:
        table = csv.read_csv(
            pa.BufferReader(pa.py_buffer(body[_offset(data, dialect, skipped_rows) :])),
            csv.ReadOptions(column_names=names, block_size=_STEP),
            csv.ParseOptions(delimiter=mark, newlines_in_values=has_quotes),
            csv.ConvertOptions(column_types=dict.fromkeys(names, _TEXT), check_utf8=False),
        )
    except pa.ArrowInvalid:
        return None
    return [pc.ascii_ltrim(each, " ") if pc.any(pc.starts_with(each[:100], " ")).as_py() else each for each in table]


def _offset(data: bytes, dialect: Dialect, rows: int) -> int:
    """Of the first byte after so many rows, which may span lines."""
    lines = io.StringIO(head := data[:_STEP].decode(errors="ignore"), newline="")
    for _ in zip(range(rows), dialect.rows(iter(lines.readline, "")), strict=False):
        pass
    return len(head[: lines.tell()].encode())


def _quotes_enclose_cells(body: np.ndarray, delimiter: str) -> bool:
    """Whether every other quote begins a cell and the next one ends it. A doubled quote passes for both."""
    starts = range(0, len(body), _STEP)
    quotes = np.concatenate([start + np.flatnonzero(body[start : start + _STEP] == _QUOTE) for start in starts])
    # At either end of the text, clipping finds the quote itself.
    beside = body.take(np.append(quotes[::2] - 1, quotes[1::2] + 1), mode="clip")
    return len(quotes) % 2 == 0 and bool(np.isin(beside, list(f'{delimiter}"\r\n'.encode())).all())
