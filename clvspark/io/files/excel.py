"""Reading a sheet of an Excel workbook as a grid of text."""

import datetime as dt
import io
import itertools
import os
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from clvspark.errors import InputError
from clvspark.io.files.dialect import SAMPLE_ROWS, Row, filled, found_columns
from clvspark.io.names import matching_columns
from clvspark.io.parsing.cells import number_text

_OLD_WORKBOOK = b"\xd0\xcf\x11\xe0"
_DAMAGED = (zipfile.BadZipFile, KeyError, OSError, SyntaxError, TypeError, ValueError)


def is_workbook(head: bytes) -> bool:
    return head.startswith((b"PK\x03\x04", _OLD_WORKBOOK))


def read_sheet(data: bytes, name: str, sheet: str | None, columns: Sequence[str] = ()) -> list[Row]:
    """The named sheet, or else the one visible sheet that has most of `columns` or, without those, has a table."""
    if data.startswith(_OLD_WORKBOOK):
        raise InputError(f"{name} is an .xls workbook or has a password. Save it as .xlsx without one, or as CSV.")
    try:
        with _workbook(data) as book:
            return list(_rows(_choose(book.worksheets, name, sheet, columns)))
    except InputError:
        raise
    except _DAMAGED as error:
        raise InputError(f"{name} cannot be read as a workbook ({error}). Save it again as .xlsx or CSV.") from None


@contextmanager
def _workbook(data: bytes) -> Iterator[Any]:
    import openpyxl  # It takes a while to import, and most inputs are not workbooks.

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # They are about styles and extensions, not values.
        yield openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)


def visible_sheets(path: str) -> list[str]:
    """Empty for anything but a sound workbook: `read_sheet` says what is wrong with the rest."""
    if os.path.isfile(path) and zipfile.is_zipfile(path):
        with suppress(*_DAMAGED), _workbook(Path(path).read_bytes()) as book:
            return [sheet.title for sheet in book.worksheets if sheet.sheet_state == "visible"]
    return []


def _choose(sheets: list[Any], name: str, wanted: str | None, columns: Sequence[str]) -> Any:
    titles = [sheet.title for sheet in sheets]
    if wanted is not None:
        found = matching_columns(titles, wanted)
        if len(found) != 1:
            raise InputError(f"{name} has no sheet {wanted!r}. Set `sheet` to one of: {', '.join(titles)}.")
        return sheets[titles.index(found[0])]

    def merit(sheet: Any) -> tuple[int, bool]:
        rows = list(itertools.islice(_rows(sheet), SAMPLE_ROWS))
        is_table = sum(len(filled(row)) > 1 for row in rows) > 1
        return max((found_columns(row, columns) for row in rows), default=0), is_table

    merits = {sheet: merit(sheet) for sheet in [s for s in sheets if s.sheet_state == "visible"] or sheets}
    best = [sheet for sheet in merits if merits[sheet] == max(merits.values())]
    if len(best) > 1 and merits[best[0]][1]:
        choices = ", ".join(sheet.title for sheet in best)
        raise InputError(f"{name} has {len(best)} sheets that could hold the table. Set `sheet` to one of: {choices}.")
    return best[0]


def _rows(sheet: Any) -> Iterator[Row]:
    # Some programs store a wrong size, which would cut the sheet short.
    sheet.reset_dimensions()
    return ([_text(value) for value in row] for row in sheet.iter_rows(values_only=True))


def _text(value: object) -> str:
    if value is None:
        return ""
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, dt.datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    return number_text(value) if isinstance(value, float) else str(value)
