"""A parsed log in pandas: its rows counted by day, and those that are used."""

from collections import Counter
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from clvspark.config import Settings
from clvspark.config.input import customer as as_id
from clvspark.customers.histories_pandas import PandasHistories
from clvspark.customers.plan import Plan, excluded_keys, last_second
from clvspark.customers.window import TOO_EARLY, TOO_LATE, DailyCount, DateWindow
from clvspark.io.logs.reading import Reading
from clvspark.io.logs.rows_pandas import as_json, parse_pandas_transactions
from clvspark.io.parsing.cells import id_key
from clvspark.io.parsing.columns_pandas import DAY_NANOSECONDS, as_text
from clvspark.timeunits import date_of, day_number


class PandasLog:
    spark = None

    def __init__(self, transactions: pd.DataFrame, settings: Settings, reading: Reading) -> None:
        self.settings, self.reading, given = replace(settings, input=reading.settings), reading, reading.settings
        rows = parse_pandas_transactions(
            transactions,
            given,
            attributes=settings.cohorts.by,
            seconds=settings.time_unit == "hour",
            rates=reading.rates,
        )
        for name in {"day", "signup_day", "known_day"} & set(rows.columns):
            known = rows[name].notna() & (rows["reason"].isna() if name == "day" else True)
            rows[name] = np.where(known, rows[name].to_numpy().view(np.int64) // DAY_NANOSECONDS, np.nan)
        if (end := last_second(self.settings)) and settings.as_of:  # What comes after the time is after `as_of`.
            later = rows["second"].to_numpy(float, na_value=np.nan) > end
            rows["day"] = rows["day"].mask(later, np.maximum(rows["day"], day_number(settings.as_of) + 1))
        has_point = given.exclude_customers and infer_dtype(rows["customer_id"]) in ("floating", "decimal")
        self._keys = excluded_keys(given, bool(has_point))
        rows["excluded"] = as_text(rows, "customer_id").isin(self._keys) if self._keys else False
        rows["refund"] = rows["amount"] < 0 if "amount" in rows else False
        self._rows = rows

    def cached(self) -> AbstractContextManager[None]:
        return nullcontext()

    def daily_counts(self) -> list[DailyCount]:
        day, excluded, refund = (self._rows[name].to_numpy() for name in ("day", "excluded", "refund"))
        kinds = day[known := ~np.isnan(day)].astype(np.int64) * 4 + (np.uint8(2) * excluded + refund)[known]
        good = sorted(pd.Series(kinds).value_counts().items())
        bad = self._rows["reason"].dropna().astype(object).value_counts().items()
        resent = Counter(kinds[self._rows["resent"].to_numpy()[known]].tolist() if "resent" in self._rows else ())
        counts = [DailyCount(kind >> 2, None, bool(kind & 2), bool(kind & 1), int(n), resent[kind]) for kind, n in good]
        return counts + [DailyCount(None, reason, False, False, int(n)) for reason, n in bad]

    def signup_days(self) -> dict[int, int]:
        good = self._rows["day"].notna() & ~self._rows["excluded"]
        return {int(day): n for day, n in self._rows.loc[good, "signup_day"].value_counts().items()}

    def excluded_ids(self) -> set[str]:
        found = set(as_text(self._rows[self._rows["excluded"]], "customer_id"))
        return {written for key, written in self._keys.items() if key in found}

    def latest_second(self) -> int:
        return int(self._rows.loc[self._rows["day"].notna(), "second"].max())

    def _used(self, plan: Plan) -> pd.DataFrame:
        used = self._rows["day"].between(plan.window.first_day, plan.window.as_of) & ~self._rows["excluded"]
        return self._rows if used.all() else self._rows[used]

    def rejected_rows(self, window: DateWindow) -> pd.DataFrame:
        rows, given = self._rows, self.settings.input
        by_date = (
            (rows["day"] >= window.start) & ~rows["excluded"] & ~rows["day"].between(window.earliest, window.latest)
        )
        rows = rows[rows["raw"].notna() | by_date]
        reason = (
            rows["reason"]
            .astype(object)
            .where(rows["raw"].notna(), np.where(rows["day"] > window.latest, TOO_LATE, TOO_EARLY))
        )
        # A row that parsed well has no raw text, so it is shown by the values that were read from it.
        read = rows[rows["raw"].isna()].assign(day=lambda rows: [date_of(day) for day in rows["day"]])
        names = {"customer_id": given.customer_id, "day": given.date, "amount": given.amount}
        values = as_json(pd.DataFrame({name: read[column] for column, name in names.items() if name}))
        return pd.DataFrame({"reason": reason, "raw": rows["raw"].fillna(pd.Series(values, read.index, dtype=object))})

    def histories(self, plan: Plan, with_rejected: bool = False) -> PandasHistories:
        return PandasHistories(self._used(plan), plan)

    def rows_of(self, customer: object, plan: Plan) -> pd.DataFrame:
        used = self._used(plan)
        return used[as_text(used, "customer_id") == id_key(as_id(customer), self.settings.input.ignore_email_case)]
