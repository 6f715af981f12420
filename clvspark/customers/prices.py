"""Restating amounts in the money of `as_of`."""

import numpy as np
import pandas as pd

from clvspark.config.input import InputSettings, Source
from clvspark.customers.window import DateWindow
from clvspark.engines.protocol import Session
from clvspark.errors import InputError
from clvspark.findings import Warn
from clvspark.io.logs.rows_pandas import parse_pandas_transactions
from clvspark.io.names import find_column
from clvspark.io.small_tables import SmallTable, small_table
from clvspark.timeunits import date_of

INDEX_COLUMNS = ("date", "index")


def price_factors(
    index: SmallTable | None, window: DateWindow, timezone: str, warn: Warn, spark: Session | None
) -> np.ndarray:
    """index(as_of) / index(day) for each day of the window. An index holds from its date until the next."""
    with small_table(index, "input.price_index", INDEX_COLUMNS, spark) as (table, source):
        days, values = _parsed(table, source, timezone)
    if days[0] > window.first_day:
        raise InputError(
            f"input.price_index begins on {date_of(days[0])}, after the log's first day, {date_of(window.first_day)}. "
            "Add earlier rows to it, or set input.start."
        )
    if window.as_of - days[-1] > max(92, 2 * np.diff(days).max(initial=0)):
        warn(
            "stale_price_index",
            f"input.price_index ends on {date_of(days[-1])}, long before as_of ({date_of(window.as_of)}). "
            "Prices are taken as constant since then. Add newer rows to it.",
        )
    daily = values[np.searchsorted(days, np.arange(window.first_day, window.as_of + 1), side="right") - 1]
    return daily[-1] / daily


def _parsed(table: pd.DataFrame, source: Source, timezone: str) -> tuple[np.ndarray, np.ndarray]:
    date, index = (find_column(table.columns, name) for name in INDEX_COLUMNS)
    # An index is dated numbers, as a log is, and comes in the same spellings.
    as_log = pd.DataFrame({"customer_id": 1, "date": table[date], "index": table[index]})
    as_log = as_log[(table[[date, index]].astype(str) != "").any(axis=1)]
    settings = InputSettings(
        amount="index", timezone=timezone, date_format=source.date_format, decimal_mark=source.decimal_mark
    )
    parsed = parse_pandas_transactions(as_log, settings)
    bad = parsed["reason"].notna() | ~(parsed["amount"] > 0)
    if bad.any():
        row = as_log[bad.to_numpy()].astype(object).iloc[0]
        raise InputError(f"it has the row ({row['date']}, {row['index']}). Give each a full date and an index above 0.")
    days = parsed["day"].to_numpy().astype("datetime64[D]").astype(np.int64)
    distinct, first, counts = np.unique(days, return_index=True, return_counts=True)
    if counts.max() > 1:
        raise InputError(f"it has {date_of(distinct[counts.argmax()])} more than once. Keep one row.")
    return distinct, parsed["amount"].to_numpy(float)[first]
