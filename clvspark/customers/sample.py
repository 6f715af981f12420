"""The purchases of a bounded sample of customers, and those customers as they stood on any earlier day."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
import pyarrow as pa

from clvspark.customers.kernel.blocks import Block, Orders
from clvspark.customers.kernel.customers import summarise
from clvspark.customers.kernel.recipe import Recipe, statistic_columns
from clvspark.models.statistics import CALIBRATION, Statistic
from clvspark.numerics.jets import Array

_ORIGINS = 6
_LONGEST_WINDOW = 182
_FIRST_ORIGIN = 0.35  # of the way through the log


@dataclass(frozen=True)
class PurchaseSample:
    """Rows in order of `customer` and `day`, up to the day `as_of`. `cohorts` has a row for each customer's number."""

    customer: Array
    day: Array
    amount: Array  # NaN without amounts
    refund: Array
    cohorts: pd.DataFrame
    as_of: int

    @classmethod
    def of(cls, rows: pd.DataFrame, as_of: int) -> PurchaseSample:
        """From the rows of `calibration_sample`."""
        written = rows["customer_id"]
        places, ids = pd.factorize(written.map(str) if written.dtype == object else written)  # Bytes may not hash.
        rows = rows.assign(customer=pd.factorize(ids.map(str), sort=True)[0][places])
        rows = rows.sort_values(["customer", "day", "refund"])
        cohorts = rows.drop_duplicates("customer")[["customer_id", "cohort", "cohort_start"]].reset_index(drop=True)
        amount, refund = rows["amount"].to_numpy(float, na_value=np.nan), rows["refund"].to_numpy(bool)
        return cls(rows["customer"].to_numpy(), rows["day"].to_numpy(np.int64), amount, refund, cohorts, as_of)

    def _take(self, rows: Array | slice, as_of: int) -> PurchaseSample:
        columns = {name: getattr(self, name)[rows] for name in ("customer", "day", "amount", "refund")}
        return replace(self, as_of=as_of, **columns)

    def until(self, origin: int) -> PurchaseSample:
        return self._take(self.day <= origin, origin)

    def only(self, chosen: Array) -> PurchaseSample:
        """`chosen` says for each customer's number whether they stay."""
        return self._take(chosen[self.customer], self.as_of)

    @cached_property
    def purchases(self) -> PurchaseSample:
        return self._take(~self.refund if self.refund.any() else slice(None), self.as_of)

    @cached_property
    def repeats(self) -> Array:
        """Which of `purchases` are not their customer's first."""
        return np.diff(self.purchases.customer, prepend=-1) == 0

    @property
    def days(self) -> int:
        return self.as_of - int(self.purchases.day.min(initial=self.as_of))

    @property
    def all_days(self) -> Array:
        """From the first purchase to `as_of`."""
        return np.arange(self.as_of - self.days, self.as_of + 1)

    def by_day(self, repeats_only: bool = True) -> Array:
        """The number of purchases on each of `all_days`."""
        day = self.purchases.day[self.repeats] if repeats_only else self.purchases.day
        return np.bincount(day - (self.as_of - self.days), minlength=self.days + 1)

    def _totals(self, values: Array | None, rows: Array | slice = slice(None)) -> Array:
        return np.bincount(self.customer[rows], None if values is None else values[rows], len(self.cohorts))

    @cached_property
    def summary(self) -> pd.DataFrame:
        """What `summarize` gives, in weeks and with `first_day` and `last_day`. The index is the customer's number."""
        return self.summarised(CALIBRATION)

    def summarised(self, statistics: tuple[Statistic, ...], purchase_dates: bool = False) -> pd.DataFrame:
        orders, span = Orders(self.customer, self.day, self.day, self.amount), (self.as_of - self.days, self.as_of)
        recipe = Recipe(*span, self.as_of, statistics=statistics, purchase_dates=purchase_dates)
        block = Block(pa.table({}), orders[~self.refund], orders[self.refund])
        found = summarise([block], len(self.cohorts), recipe)["customers"]
        names = ["frequency", "recency", "age", "first_order_value", "mean_order_value"]
        names += ["repeat_purchase_dates"] * purchase_dates
        sources = {name: name for name in names} | statistic_columns(statistics)
        columns = {f"{end}_day": found[f"{end}_purchase_date"].to_numpy().astype(np.int64) for end in ("first", "last")}
        columns |= {name: found[source].to_numpy() for name, source in sources.items()}
        as_of = np.datetime64(self.as_of, "D").astype("datetime64[ns]")
        return self.cohorts.iloc[found["customer"].to_numpy()].assign(as_of=as_of, **columns)

    def outcomes(self, past: PurchaseSample, days: int) -> tuple[Array, Array]:
        """The purchases and the net spend of an earlier summary's customers, in the days after it."""
        window, known = (self.day > past.as_of) & (self.day <= past.as_of + days), past.summary.index
        return self._totals(None, window & ~self.refund)[known], self._totals(self.amount, window)[known]

    @cached_property
    def lessons(self) -> tuple[list[PurchaseSample], int]:
        """The sample at several earlier origins, and the number of days after each that there is to learn from."""
        window = min(_LONGEST_WINDOW, self.days // 3)
        origins = np.linspace(self.as_of - (1 - _FIRST_ORIGIN) * self.days, self.as_of - window, _ORIGINS)
        return [self.until(int(origin)) for origin in origins], window
