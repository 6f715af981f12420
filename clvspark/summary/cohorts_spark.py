"""Giving each customer a cohort, on Spark."""

from pyspark.sql import Column
from pyspark.sql import functions as F

from clvspark.config.cohorts import CohortSettings
from clvspark.summary.labels import MISSING, amount_bands, merged_label, whole_label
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
