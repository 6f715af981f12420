"""When a customer bought, gathered in a space that the calendar bounds, however many rows there are.

The rows have `offset`, the time since the customer's origin, which is null for a refund. Both ways of gathering
give `purchases`, and on request `cells`: period * CELL + purchases for at least each period that has a purchase.
Period p is the time above p - 1 lengths and up to p lengths after the origin.
"""

from __future__ import annotations

import math
from collections import defaultdict
from dataclasses import dataclass

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from clvspark.summary.plan import Plan

CELL = 2**32
# Beyond these, Spark's generated code grows too long for the JVM to compile.
_MAX_WORDS = 40
_MAX_PERIODS = 40


def gathering(plan: Plan) -> Bitmap | PurchaseSet:
    first = plan.window.first_day if plan.earliest_signup is None else min(plan.window.first_day, plan.earliest_signup)
    days = plan.window.as_of - first + 1
    many_periods = plan.histograms and days / plan.period_length > _MAX_PERIODS
    if plan.seconds or plan.purchase_dates or days > 64 * _MAX_WORDS or many_periods:
        return PurchaseSet(plan)
    return Bitmap(plan, days)


@dataclass(frozen=True)
class Bitmap:
    """One bit a day. Totals of fixed width stay in generated code, which is several times as fast as any list."""

    plan: Plan
    days: int

    @property
    def _words(self) -> range:
        return range(math.ceil(self.days / 64))

    def totals(self) -> dict[str, Column]:
        bit = "coalesce(bit_or(shiftleft(1L, `offset` & 63)) FILTER (WHERE shiftright(`offset`, 6) = {}), 0L)"
        return {f"word_{word}": F.expr(bit.format(word)) for word in self._words}

    def finished(self, customers: DataFrame) -> DataFrame:
        columns = {"purchases": F.expr(" + ".join(f"bit_count(word_{word})" for word in self._words))}
        if self.plan.histograms:
            masks: dict[int, dict[int, int]] = defaultdict(lambda: defaultdict(int))
            for offset in range(self.days):
                masks[max(math.ceil(offset / self.plan.period_length), 1)][offset // 64] |= 1 << offset % 64
            cells = [
                f"{period * CELL}L + "
                + " + ".join(f"bit_count(word_{word} & {_signed(mask)}L)" for word, mask in words.items())
                + (" - if(signed_up, 0, 1)" if period == 1 else "")
                for period, words in masks.items()
            ]
            columns["cells"] = F.expr(f"array({', '.join(cells)})")
        return customers.withColumns(columns)


@dataclass(frozen=True)
class PurchaseSet:
    """The times themselves, for seconds, long logs and where their dates are wanted."""

    plan: Plan

    def totals(self) -> dict[str, Column]:
        totals = {"offsets": F.sort_array(F.collect_set("offset"))}
        if self.plan.purchase_dates and self.plan.seconds:
            dated = F.when(F.col("offset").isNotNull(), F.struct("offset", "day"))
            totals["days"] = F.sort_array(F.collect_set(dated)).getField("day")
        return totals

    def finished(self, customers: DataFrame) -> DataFrame:
        columns = {"purchases": F.size("offsets")}
        if self.plan.purchase_dates:
            name, origin = ("days", F.lit(0)) if self.plan.seconds else ("offsets", F.col("origin_day"))
            columns["repeat_purchase_dates"] = F.transform(_counted(name), lambda n: F.date_from_unix_date(origin + n))
        customers = customers.withColumns(columns)
        return self._with_cells(customers) if self.plan.histograms else customers

    def _with_cells(self, customers: DataFrame) -> DataFrame:
        length = self.plan.period_length
        periods = F.transform(_counted("offsets"), lambda offset: F.greatest(F.ceil(offset / length), F.lit(1)))
        customers = customers.withColumn("periods", periods).withColumn("active", F.array_distinct("periods"))

        def cell(period: Column, i: Column) -> Column:
            end = F.coalesce(_position(F.get("active", i + 1)), F.size("periods") + 1)
            return period * CELL + end - _position(period)

        return customers.withColumn("cells", F.transform("active", cell))


def _signed(mask: int) -> int:
    return mask - 2**64 * (mask >> 63)


def _counted(purchases: str) -> Column:
    """The purchase that starts the clock does not count."""
    return F.slice(purchases, F.when(F.col("signed_up"), 1).otherwise(2), F.size(purchases))


def _position(period: Column) -> Column:
    # In Spark 3.5, F.array_position takes only a constant.
    return F.call_function("array_position", F.col("periods"), period)
