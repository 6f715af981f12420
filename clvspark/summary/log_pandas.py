"""A parsed log in pandas: its rows counted by day, and those that are used."""

import zlib

import numpy as np
import pandas as pd

from clvspark.config import Settings
from clvspark.io.transactions_pandas import parse_pandas_transactions
from clvspark.summary.histories_pandas import PandasHistories
from clvspark.summary.plan import Plan
from clvspark.summary.window import DailyCount


class PandasLog:
    spark = None

    def __init__(self, transactions: pd.DataFrame, settings: Settings) -> None:
        self.settings, exclude = settings, settings.input.exclude_customers
        seconds = settings.time_unit == "hour"
        rows = parse_pandas_transactions(transactions, settings.input, attributes=settings.cohorts.by, seconds=seconds)
        for name in {"day", "signup_day"} & set(rows.columns):
            days = rows[name].to_numpy().astype("datetime64[D]").astype(np.int64)
            rows[name] = np.where(rows[name].notna(), days, np.nan)
        rows["day"] = rows["day"].where(rows["reason"].isna())
        rows["excluded"] = rows["customer_id"].astype(str).isin(exclude) if exclude else False
        rows["refund"] = rows["amount"] < 0 if "amount" in rows else False
        self._rows = rows

    def daily_counts(self) -> list[DailyCount]:
        good = self._rows.groupby(["day", "excluded", "refund"]).size().items()
        bad = self._rows["reason"].dropna().astype(object).value_counts().items()
        counts = [DailyCount(int(day), None, excluded, refund, int(n)) for (day, excluded, refund), n in good]
        return counts + [DailyCount(None, reason, False, False, int(n)) for reason, n in bad]

    def signup_days(self) -> dict[int, int]:
        good = self._rows["day"].notna() & ~self._rows["excluded"]
        return {int(day): n for day, n in self._rows.loc[good, "signup_day"].value_counts().items()}

    def excluded_ids(self) -> set[str]:
        return set(self._rows.loc[self._rows["excluded"], "customer_id"].astype(str))

    def _used(self, plan: Plan) -> pd.DataFrame:
        return self._rows[self._rows["day"].between(plan.window.first_day, plan.window.as_of) & ~self._rows["excluded"]]

    def histories(self, plan: Plan) -> PandasHistories:
        return PandasHistories(self._used(plan), plan)

    def sample(self, plan: Plan, summary: pd.DataFrame, share: float) -> pd.DataFrame:
        chosen = summary[["customer_id", "cohort", "cohort_start"]]
        if share < 1:
            chosen = chosen[[zlib.crc32(text.encode()) < share * 2**32 for text in chosen["customer_id"].astype(str)]]
        rows = self._used(plan).merge(chosen[["customer_id"]], on="customer_id")
        if self.settings.input.refunds != "net":
            rows = rows[~rows["refund"]]
        day = rows["day"].astype(np.int64)
        factor = 1.0 if plan.price_factors is None else plan.price_factors[day - plan.window.first_day]
        rows = rows.assign(day=day, amount=rows.get("amount", np.nan) * factor)
        totals = rows.groupby(["customer_id", "day", "refund"], as_index=False, observed=True)["amount"].sum(
            min_count=1
        )
        return totals.merge(chosen, on="customer_id")
