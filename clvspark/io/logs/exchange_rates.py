"""The rates by which amounts in several currencies become amounts in one."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from clvspark.engines.protocol import Session
from clvspark.errors import InputError
from clvspark.io.names import find_column, matching_columns
from clvspark.io.parsing.columns_pandas import as_labels, parse_dates, parse_numbers
from clvspark.io.small_tables import SmallTable, small_table

_COLUMNS = ("currency", "rate")


@dataclass(frozen=True)
class ExchangeRates:
    """For each currency, its rate on each of the sorted `days`, which holds until the next. It is NaN before the first.

    A row with no date holds from the start, and stands on `ALWAYS`.
    """

    ALWAYS = -(10**6)
    days: tuple[int, ...]
    rates: dict[str, tuple[float, ...]]

    @classmethod
    def read(cls, table: SmallTable, spark: Session | None) -> ExchangeRates:
        table = pd.DataFrame(table, columns=_COLUMNS) if isinstance(table, tuple) else table
        with small_table(table, "input.exchange_rates", _COLUMNS, spark) as (frame, source):
            currency, rate = (find_column(frame.columns, name) for name in _COLUMNS)
            rows = pd.DataFrame({"currency": as_labels(frame, currency), "rate": parse_numbers(frame, rate, source)})
            rows["day"], written = float(cls.ALWAYS), as_labels(frame, rate).notna()
            for date in matching_columns(frame.columns, "date")[:1]:
                days = (parse_dates(frame, date, source) - pd.Timestamp(0)).dt.days
                rows["day"] = days.where(as_labels(frame, date).notna(), cls.ALWAYS)
            rows = rows[written | rows["currency"].notna()].drop_duplicates()
            for bad, fault in (
                (rows.isna().any(axis=1) | ~(rows["rate"] > 0), "Give each a currency, a rate above 0 and a full date"),
                (rows.duplicated(["currency", "day"]), "Another gives that currency another rate: keep one a date"),
            ):
                if bad.any():
                    raise InputError(f"it has the row ({', '.join(map(str, frame.loc[bad.idxmax()]))}). {fault}.")
        by_day = rows.pivot(index="day", columns="currency", values="rate").sort_index().ffill()
        return cls(tuple(map(int, by_day.index)), {name: tuple(by_day[name].tolist()) for name in by_day.columns})

    def places(self) -> tuple[int, list[int]]:
        """A first day, and from it on the place in `days` that holds on each day, or -1. The ends hold beyond it."""
        first = min((day for day in self.days if day != self.ALWAYS), default=0) - 1
        every_day = np.arange(first, max(self.days[-1], first) + 1)
        return first, (np.searchsorted(self.days, every_day, side="right") - 1).tolist()
