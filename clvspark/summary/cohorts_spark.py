"""Giving each customer a cohort, and counting the cohorts."""

from __future__ import annotations

import pandas as pd
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from clvspark.config.cohorts import CohortSettings
from clvspark.engines.collecting import collected
from clvspark.summary.cohort_counts import COUNTED, GUEST_ROWS, GUESTS_SHOWN, MAX_COUNT_ROWS, nearly_daily
from clvspark.summary.labels import MISSING, amount_bands, merged_label, whole_label
from clvspark.summary.plan import BLOCK_DAYS, Plan
from clvspark.timeunits import day_number


def cohort_columns(origin_day: Column, first_amount: Column, cohorts: CohortSettings) -> dict[str, Column]:
    """`cohort`, `cohort_start` and `segment`. The frame holds the attributes as attribute_0 and so on."""
    start, name = _period(F.date_from_unix_date(origin_day), cohorts)
    if cohorts.merge_before:
        newer = origin_day >= day_number(cohorts.merge_before)
        start, name = F.when(newer, start), F.when(newer, name).otherwise(merged_label(cohorts))
    parts = []
    if cohorts.first_amount_breaks:
        bands = reversed(amount_bands(cohorts.first_amount_breaks))
        parts.append(F.coalesce(*(F.when(first_amount >= low, label) for low, label in bands)))
    for i, attribute in enumerate(cohorts.by):
        parts.append(F.concat(F.lit(f"{attribute}="), F.coalesce(f"attribute_{i}", F.lit(MISSING))))
    return {
        "cohort": F.when(origin_day.isNotNull(), F.concat_ws("|", name, *parts)),
        "cohort_start": start,
        "segment": F.concat_ws("|", *parts) if parts else F.lit(""),
    }


def count_cohorts(histories: DataFrame, plan: Plan) -> pd.DataFrame:
    """The counts that `cohort_counts.py` describes."""
    each = {
        "customers": F.lit(1),
        "repeaters": (F.col("frequency") > 0).cast("int"),
        "orders": F.col("frequency"),
        "spend": F.col("frequency") * F.col("mean_order_value"),
    }
    sums = [F.coalesce(F.sum(each.get(name, F.col(name).cast("long"))), F.lit(0)).alias(name) for name in COUNTED]
    block = F.floor((F.col("origin_day") - plan.window.busy_from) / BLOCK_DAYS).alias("block")
    cohort_counts = histories.groupBy("cohort", block).agg(*sums, F.max("rows").alias("most_rows"))
    return collected(cohort_counts.limit(MAX_COUNT_ROWS + 1))


def busiest_customers(histories: DataFrame, cohort_counts: pd.DataFrame) -> list[tuple[object, int]]:
    if cohort_counts["most_rows"].max() < GUEST_ROWS:
        return []
    busy = histories.where((F.col("rows") >= GUEST_ROWS) & F.col("cohort").isNotNull()).select("customer_id", "rows")
    return [(row[0], row[1]) for row in busy.orderBy(F.desc("rows"), "customer_id").limit(GUESTS_SHOWN).collect()]


def most_frequent_buyers(histories: DataFrame, cohort_counts: pd.DataFrame, plan: Plan) -> list[tuple[object, int]]:
    """Nobody, and no job, unless an id has enough rows to have bought on nearly every day."""
    if cohort_counts["most_rows"].max() < nearly_daily(plan.window.as_of - plan.window.busy_from):
        return []
    buyers = histories.where(F.col("cohort").isNotNull()).select("customer_id", "frequency")
    most = buyers.orderBy(F.desc("frequency"), "customer_id").limit(GUESTS_SHOWN + 1)
    return [(row[0], row[1]) for row in most.collect()]


def _period(date: Column, cohorts: CohortSettings) -> tuple[Column, Column]:
    if cohorts.period == "none":
        return F.lit(None).cast("date"), F.lit(whole_label(cohorts))
    start = F.trunc(date, cohorts.period)
    written = start.cast("string")
    if cohorts.period == "week":  # An ISO week belongs to the year of its Thursday.
        week = F.lpad(F.weekofyear(start).cast("string"), 2, "0")
        return start, F.concat(F.year(F.date_add(start, 3)).cast("string"), F.lit("-W"), week)
    if cohorts.period == "quarter":
        return start, F.concat(F.substring(written, 1, 5), F.lit("Q"), F.quarter(start).cast("string"))
    return start, F.substring(written, 1, 7 if cohorts.period == "month" else 4)
