"""Counting a parsed log by day, and splitting it into the rows that are used and those that are rejected."""

from __future__ import annotations

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from clvspark.config.input import InputSettings
from clvspark.summary.window import TOO_EARLY, TOO_LATE, DailyCount, DateWindow


def count_by_day(parsed: DataFrame, settings: InputSettings) -> list[DailyCount]:
    """One scan. Each task adds up its own rows, so only a few rows a day are shuffled and collected."""
    refund = F.col("amount") < 0 if settings.amount else F.lit(False)
    flags = F.when(_excluded(settings), 2).otherwise(0) + F.when(refund, 1).otherwise(0)
    # Spark's fast hash table takes no key with a null in it.
    kind = F.when(F.col("reason").isNull(), F.unix_date("day") * 4 + flags).otherwise(0)
    counts = parsed.groupBy(kind.alias("kind"), F.coalesce("reason", F.lit("")).alias("why")).count()
    return [
        DailyCount(None if reason else kind >> 2, reason or None, bool(kind & 2), bool(kind & 1), rows)
        for kind, reason, rows in counts.collect()
    ]


def signup_days(parsed: DataFrame, settings: InputSettings) -> dict[int, int]:
    """The number of good rows for each sign-up day."""
    known = parsed.where(F.col("reason").isNull() & F.col("signup_day").isNotNull() & ~_excluded(settings))
    return {row[0]: row[1] for row in known.groupBy(F.unix_date("signup_day")).count().collect()}


def excluded_ids(parsed: DataFrame, settings: InputSettings) -> set[str]:
    """Those of the ids to exclude that the log has."""
    ids = parsed.where(_excluded(settings)).select(F.col("customer_id").cast("string"))
    return {row[0] for row in ids.distinct().collect()}


def used_rows(parsed: DataFrame, settings: InputSettings, window: DateWindow) -> DataFrame:
    """The purchases and refunds up to `as_of`."""
    in_window = F.unix_date("day").between(window.first_day, window.as_of)
    return parsed.where(F.col("reason").isNull() & in_window & ~_excluded(settings)).drop("reason", "raw")


def rejected_rows(parsed: DataFrame, settings: InputSettings, window: DateWindow) -> DataFrame:
    day = F.unix_date("day")
    by_date = F.when(day < window.earliest, TOO_EARLY).when(day > window.latest, TOO_LATE)
    reason = F.coalesce("reason", F.when((day >= window.start) & ~_excluded(settings), by_date))
    # A row that parsed well has no raw text, so it is shown by the values that were read from it.
    names = {"customer_id": settings.customer_id, "day": settings.date, "amount": settings.amount}
    values = F.to_json(F.struct([F.col(column).alias(name) for column, name in names.items() if name]))
    return parsed.where(reason.isNotNull()).select(reason.alias("reason"), F.coalesce("raw", values).alias("raw"))


def _excluded(settings: InputSettings) -> Column:
    if not settings.exclude_customers:
        return F.lit(False)
    return F.col("customer_id").cast("string").isin(list(settings.exclude_customers))
