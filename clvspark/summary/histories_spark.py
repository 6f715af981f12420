"""Customers' histories on Spark, and the tables made from them."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import pandas as pd
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from clvspark.engines.frames_spark import cached, collect
from clvspark.errors import InputError
from clvspark.summary.cohort_counts import (
    COUNTED,
    GUEST_ROWS,
    GUESTS_SHOWN,
    MAX_COUNT_ROWS,
    PLACEHOLDER,
    PLACEHOLDER_ROWS,
    nearly_daily,
)
from clvspark.summary.grouping_spark import month_of
from clvspark.summary.plan import BLOCK_DAYS, BY_MONTH, MAX_CELLS, OBSERVED, Plan
from clvspark.summary.purchases_spark import CELL


@dataclass(frozen=True)
class SparkHistories:
    """`frame` is what `customer_histories` makes."""

    frame: DataFrame
    plan: Plan

    @property
    def _buyers(self) -> DataFrame:
        buyers = self.frame.where(F.col("cohort").isNotNull())
        if "spelling" not in buyers.columns:
            return buyers
        return buyers.withColumn("customer_id", F.coalesce("spelling", "customer_id"))

    @contextmanager
    def cached(self) -> Iterator[SparkHistories]:
        with cached(self.frame) as frame:
            yield SparkHistories(frame, self.plan)

    def summary(self) -> DataFrame:
        plan = self.plan
        of_the_run = {
            "as_of": F.date_from_unix_date(F.lit(plan.window.as_of)),
            "age": (plan.end_time - F.col("origin_tick")) / plan.unit_length,
            "time_unit": F.lit(plan.settings.time_unit),
        }
        attributes = [
            F.col(column).alias(name, metadata={"comment": f"The {name} of the first purchase."})
            for column, name in plan.attribute_columns.items()
        ]
        return self._buyers.withColumns(of_the_run).select(*plan.summary_columns, *attributes)

    def cohort_counts(self) -> pd.DataFrame:
        window = self.plan.window
        each = {
            "customers": F.lit(1),
            "repeaters": (F.col("frequency") > 0).cast("int"),
            "orders": F.col("frequency"),
            "spend": F.col("frequency") * F.col("mean_order_value"),
        }
        sums = [F.coalesce(F.sum(each.get(name, F.col(name).cast("long"))), F.lit(0)).alias(name) for name in COUNTED]
        block = F.floor((F.col("origin_day") - window.busy_from) / BLOCK_DAYS).alias("block")
        odd = F.max(_is_placeholder()).alias("has_placeholder")
        totals = self.frame.groupBy("cohort", block).agg(*sums, F.max("rows").alias("most_rows"), odd)
        counts = collect(totals, MAX_COUNT_ROWS + 1)
        expected = window.counts["rows_used"] + window.counts["rows_refunds"]
        if len(counts) <= MAX_COUNT_ROWS and counts["rows"].sum() != expected:
            raise InputError(
                f"The input changed while it was read: {expected:,} rows to use became {counts['rows'].sum():,}. "
                "Run again when nothing writes to it, or keep it as a Delta table."
            )
        return counts

    def busiest(self, cohort_counts: pd.DataFrame) -> list[tuple[object, int]]:
        if cohort_counts["most_rows"].max() < GUEST_ROWS:
            return []
        return _top(self._buyers.where(F.col("rows") >= GUEST_ROWS), "rows", GUESTS_SHOWN)

    def most_frequent(self, cohort_counts: pd.DataFrame) -> list[tuple[object, int]]:
        """Nobody, and no job, unless an id has enough rows to have bought on nearly every day."""
        if cohort_counts["most_rows"].max() < nearly_daily(self.plan.window.as_of - self.plan.window.busy_from):
            return []
        return _top(self._buyers, "frequency", GUESTS_SHOWN + 1)

    def placeholders(self, cohort_counts: pd.DataFrame) -> list[tuple[object, int]]:
        if not cohort_counts["has_placeholder"].any():
            return []
        return _top(self._buyers.where(_is_placeholder()), "rows", GUESTS_SHOWN)

    def months(self) -> pd.DataFrame:
        # One more item, with no purchases at all, counts the customer in the month of their acquisition.
        arrival = F.struct(
            month_of(F.col("origin_day")).alias("month"),
            F.lit(-1).cast("long").alias("purchases"),
            F.lit(0.0).alias("revenue"),
        )
        each = self._buyers.select("cohort", F.inline(F.concat("months", F.array(arrival))))
        purchases = F.col("purchases")
        sums = (
            F.count_if(purchases < 0),
            F.count_if(purchases > 0),
            F.sum(F.greatest(purchases, F.lit(0))),
            F.sum("revenue"),
        )
        return collect(
            each.groupBy("cohort", "month").agg(
                *(total.alias(name) for name, total in zip(BY_MONTH, sums, strict=True))
            )
        )

    def cells(self) -> list[tuple[str, int, int, int]]:
        ended, cell = F.floor((self.plan.end_time - F.col("origin_tick")) / self.plan.period_length), F.col("cell")
        # One negative cell a customer says for how many periods they were observed.
        cells = F.explode(F.concat("cells", F.array(-1 - ended)))
        each = self._buyers.select("cohort", ended.alias("ended"), cells.alias("cell"))
        each = each.where((cell < 0) | ((cell % CELL > 0) & (cell < (F.col("ended") + 1) * CELL)))
        counts = each.groupBy("cohort", "cell").count().take(MAX_CELLS + 1)
        return [(label, *(divmod(cell, CELL) if cell >= 0 else (-1 - cell, OBSERVED)), n) for label, cell, n in counts]


def _is_placeholder() -> Column:
    return F.when(F.col("rows") >= PLACEHOLDER_ROWS, F.col("customer_id").cast("string").rlike(PLACEHOLDER)).otherwise(
        False
    )


def _top(customers: DataFrame, column: str, count: int) -> list[tuple[object, int]]:
    ranked = customers.select("customer_id", column).orderBy(F.desc(column), "customer_id")
    return [(row[0], row[1]) for row in ranked.take(count)]
