"""Restating amounts in the money of `as_of`."""

import os
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from clvspark.config.input import InputSettings, Source
from clvspark.engines.protocol import engine_of
from clvspark.errors import InputError, SettingsError
from clvspark.io.files.small_files import read_cells
from clvspark.io.names import find_column
from clvspark.io.transactions_pandas import parse_pandas_transactions
from clvspark.summary.window import DateWindow
from clvspark.timeunits import date_of

MAX_INDEX_ROWS = 100_000
INDEX_COLUMNS = ("date", "index")


def price_factors(index: Any, window: DateWindow, timezone: str, warn: Callable[[str], None], spark: Any) -> np.ndarray:
    """index(as_of) / index(day) for each day of the window. An index holds from its date until the next."""
    days, values = _parsed(*_opened(index, spark), timezone)
    if days[0] > window.first_day:
        raise InputError(
            f"input.price_index begins on {date_of(days[0])}, after the log's first day, {date_of(window.first_day)}. "
            "Add earlier rows to it, or set input.start."
        )
    if window.as_of - days[-1] > max(92, 2 * np.diff(days).max(initial=0)):
        warn(
            f"input.price_index ends on {date_of(days[-1])}, long before as_of ({date_of(window.as_of)}). "
            "Prices are taken as constant since then. Add newer rows to it."
        )
    daily = values[np.searchsorted(days, np.arange(window.first_day, window.as_of + 1), side="right") - 1]
    return daily[-1] / daily


def _opened(index: Any, spark: Any) -> tuple[pd.DataFrame, Source]:
    """The rows of a frame, a path or a `Source`, and how they are written."""
    if isinstance(index, str | os.PathLike):
        index = Source(path=os.fspath(index))
    if not isinstance(index, Source):
        if not isinstance(index, pd.DataFrame) and not hasattr(index, "sparkSession"):
            raise SettingsError(f"price_index is a {type(index).__name__}. Pass a frame or a file with date and index.")
        return engine_of(index).collect(index, MAX_INDEX_ROWS + 1), Source()
    if spark is None:
        header, *cells = [row for row in read_cells(str(index.path)) if any(row)] or [[]]
        return pd.DataFrame(cells).rename(columns=dict(enumerate(header))), index
    from clvspark.io.sources import open_source

    return _opened(open_source(spark, index, columns=INDEX_COLUMNS).frame, spark)[0], index


def _parsed(table: pd.DataFrame, source: Source, timezone: str) -> tuple[np.ndarray, np.ndarray]:
    if not 0 < len(table) <= MAX_INDEX_ROWS:
        raise InputError(f"input.price_index must have 1 to {MAX_INDEX_ROWS:,} rows, one a date. Check its path.")
    try:
        date, index = (find_column(table.columns, name) for name in INDEX_COLUMNS)
        # An index is dated numbers, as a log is, and comes in the same spellings.
        as_log = pd.DataFrame({"customer_id": 1, "date": table[date], "index": table[index]}).reset_index(drop=True)
        settings = InputSettings(
            amount="index", timezone=timezone, date_format=source.date_format, decimal_mark=source.decimal_mark
        )
        parsed = parse_pandas_transactions(as_log, settings)
    except InputError as error:
        raise InputError(f"input.price_index: {str(error).replace('input.', 'input.price_index.')}") from None
    bad = parsed["reason"].notna() | ~(parsed["amount"] > 0)
    if bad.any():
        row = as_log[bad.to_numpy()].astype(object).iloc[0]
        raise InputError(
            f"input.price_index has the row ({row['date']}, {row['index']}). "
            "Give each row a full date and an index above 0."
        )
    days = parsed["day"].to_numpy().astype("datetime64[D]").astype(np.int64)
    distinct, first, counts = np.unique(days, return_index=True, return_counts=True)
    if counts.max() > 1:
        raise InputError(f"input.price_index has {date_of(distinct[counts.argmax()])} more than once. Keep one row.")
    return distinct, parsed["amount"].to_numpy(float)[first]
