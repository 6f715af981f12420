"""Histograms from a CSV or JSON file, a workbook, a pandas frame or a Spark frame."""

import os
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from clvspark.config.fields import argument
from clvspark.config.input import encoding as check_encoding
from clvspark.engines.protocol import Frame
from clvspark.errors import InputError, SettingsError
from clvspark.findings import Warn, warn_caller
from clvspark.histogram.reading import cells as text
from clvspark.histogram.reading.cells import Entry
from clvspark.histogram.reading.layouts import find_entries
from clvspark.histogram.reading.tables import MAX_CELLS, CohortHistogram, checked, sum_of_others
from clvspark.io.files.excel import visible_sheets
from clvspark.io.files.small_files import read_cells
from clvspark.io.parsing.cells import number_text

MAX_FILE_BYTES = 32 * 2**20
MAX_SHEETS = 100
LONG_COLUMNS = ("cohort", "period", "purchases", "customers")
_MARKS = {None: None, "point": ".", ".": ".", "comma": ",", ",": ","}


def load_histograms(
    source: Any,
    *,
    sheet: str | None = None,
    decimal_mark: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    warn: Warn = warn_caller,
) -> dict[str, CohortHistogram]:
    """The checked histograms by cohort. A single cohort without a name is called `all`."""
    if decimal_mark not in _MARKS:
        raise SettingsError(f"decimal_mark: {decimal_mark!r} is not a choice here. Use point or comma.")
    if isinstance(source, str | os.PathLike):
        name = os.fspath(source)
        entries = _file_entries(name, sheet, encoding and argument("encoding", encoding, check_encoding), delimiter)
    else:
        name = "The table"
        entries = find_entries(_frame_grid(source), name)
    if not entries:
        raise InputError(
            f"{name} holds no histogram. It needs the columns period, purchases and customers (and cohort, if there "
            "are several) with rows under them, or else a row for each number of purchases under headings such as "
            "'purchases, Year 1, Year 2, Year 3'."
        )
    check_size(len(entries), name)
    cohorts = checked([e if e.cohort else replace(e, cohort="all") for e in entries], _MARKS[decimal_mark])
    if total := sum_of_others(cohorts):
        del cohorts[total]
        warn(
            "histogram_table",
            f"The cohort {total!r} is the sum of the others in every cell, so it is left out: its customers would "
            "count twice. To fit it, give it in a table of its own.",
        )
    return cohorts


def check_size(cells: int, name: str) -> None:
    if cells > MAX_CELLS:
        raise InputError(
            f"{name} has more than {MAX_CELLS:,} cells, which is the limit for histograms. If it is a transaction log, "
            "use `clvspark run`; otherwise split it by cohort."
        )


def _file_entries(name: str, sheet: str | None, encoding: str | None, delimiter: str | None) -> list[Entry]:
    path = os.path.expanduser(name)
    if os.path.isfile(path) and os.path.getsize(path) > MAX_FILE_BYTES:
        raise InputError(
            f"{name} is larger than the limit of {MAX_FILE_BYTES // 2**20} MB for a file of histograms. If it is a "
            "transaction log, use `clvspark run`; otherwise split it by cohort."
        )
    sheets = [] if sheet is not None else visible_sheets(path)
    if len(sheets) > MAX_SHEETS:
        raise InputError(f"{name} has {len(sheets)} sheets, beyond the limit of {MAX_SHEETS}. Choose one with `sheet`.")
    found = {}
    for title in sheets if len(sheets) > 1 else [sheet]:
        grid = read_cells(name, title, columns=LONG_COLUMNS, encoding=encoding, delimiter=delimiter)
        check_size(len(grid) - 1, name)
        if entries := find_entries(grid, name if title is None else f"{name}, sheet {title!r}"):
            found[title] = entries
    if len(found) == 1:
        return next(iter(found.values()))
    return [e if e.cohort else replace(e, cohort=str(title)) for title, entries in found.items() for e in entries]


def _frame_grid(frame: Frame) -> list[list[str]]:
    if hasattr(frame, "sparkSession"):
        header, rows = list(frame.columns), frame.limit(MAX_CELLS + 1).collect()
        check_size(len(rows), "The table")
        return [header, *([_written(value) for value in row] for row in rows)]
    if not isinstance(frame, pd.DataFrame):
        raise InputError(f"A {type(frame).__name__} is not a table of histograms. Pass a DataFrame or a file's path.")
    check_size(len(frame), "The table")
    headings = [[_written(name) for name in frame.columns.get_level_values(i)] for i in range(frame.columns.nlevels)]
    columns = [frame.iloc[:, i].tolist() for i in range(frame.shape[1])]
    # The index holds the bins if every column is a period, and is otherwise used only if it is named.
    only_periods = all(text.parse_period(name) or text.is_total(name) for name in headings[-1])
    if only_periods or any(frame.index.names):
        names = [_written(name) for name in frame.index.names]
        names[-1] = "purchases" if only_periods and text.role(names[-1]) != "period" else names[-1]
        headings = [[""] * len(names) + row for row in headings[:-1]] + [names + headings[-1]]
        columns = [frame.index.get_level_values(i).tolist() for i in range(len(names))] + columns
        if only_periods and text.role(str(frame.columns.names[-1])) == "period":
            headings.insert(-1, [""] * len(names) + [str(frame.columns.names[-1])] * frame.shape[1])
    return [*headings, *([_written(value) for value in row] for row in zip(*columns, strict=True))]


def _written(value: object) -> str:
    if isinstance(value, str):
        return value
    if value is None or (pd.api.types.is_scalar(value) and pd.isna(value)):
        return ""
    return number_text(float(value)) if isinstance(value, float | np.floating) else str(value)
