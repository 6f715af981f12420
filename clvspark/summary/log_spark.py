"""A parsed log on Spark: its rows counted by day, those that are used and those that are rejected."""

import datetime as dt
from dataclasses import replace

import pandas as pd
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from clvspark.config import Settings
from clvspark.config.input import customer as as_id
from clvspark.engines.frames_spark import collect
from clvspark.io.logs.reading import Reading
from clvspark.io.logs.reasons import LEFT_OUT
from clvspark.io.logs.rows_spark import parse_spark_transactions
from clvspark.io.parsing.cells import id_key as id_key_of
from clvspark.io.parsing.columns_spark import as_text
from clvspark.io.parsing.expressions_spark import id_key
from clvspark.summary.grouping_spark import customer_histories, price_factor
from clvspark.summary.histories_spark import SparkHistories
from clvspark.summary.plan import Plan, excluded_keys, last_second
from clvspark.summary.window import TOO_EARLY, TOO_LATE, DailyCount, DateWindow


class SparkLog:
    def __init__(self, transactions: DataFrame, settings: Settings, reading: Reading) -> None:
        self.spark, self.reading, given = transactions.sparkSession, reading, reading.settings
        self.settings, seconds = replace(settings, input=given), settings.time_unit == "hour"
        self.rows = parse_spark_transactions(
            transactions, given, attributes=settings.cohorts.by, seconds=seconds, rates=reading.rates
        )
        if (end := last_second(self.settings)) and settings.as_of:  # What comes after the time is after `as_of`.
            later = F.greatest("day", F.lit(settings.as_of + dt.timedelta(days=1)))
            self.rows = self.rows.withColumn("day", F.when(F.col("second") > end, later).otherwise(F.col("day")))
        floats = dict(self.rows.dtypes)["customer_id"] in ("float", "double")
        self._id = as_text(self.rows, "customer_id") if floats else F.col("customer_id").cast("string")
        self._keys = excluded_keys(given, floats)
        self._excluded = self._id.isin(list(self._keys)) if self._keys else F.lit(False)

    def daily_counts(self) -> list[DailyCount]:
        """One scan. Each task adds up its own rows, so only a few rows a day are shuffled and collected."""
        refund = F.col("amount") < 0 if self.settings.input.amount else F.lit(False)
        flags = F.when(self._excluded, 2).otherwise(0) + F.when(refund, 1).otherwise(0)
        # Spark's fast hash table takes no key with a null in it.
        kind = F.when(F.col("reason").isNull(), F.unix_date("day") * 4 + flags).otherwise(0)
        counts = self.rows.groupBy(kind.alias("kind"), F.coalesce("reason", F.lit("")).alias("why")).count()
        return [
            DailyCount(None if reason else kind >> 2, reason or None, bool(kind & 2), bool(kind & 1), rows)
            for kind, reason, rows in counts.collect()
        ]

    def signup_days(self) -> dict[int, int]:
        known = self.rows.where(F.col("reason").isNull() & F.col("signup_day").isNotNull() & ~self._excluded)
        return {row[0]: row[1] for row in known.groupBy(F.unix_date("signup_day")).count().collect()}

    def excluded_ids(self) -> set[str]:
        return {self._keys[row[0]] for row in self.rows.where(self._excluded).select(self._id).distinct().collect()}

    def latest_second(self) -> int:
        return int(self.rows.where(F.col("reason").isNull()).agg(F.max("second")).collect()[0][0])

    def _used(self, rows: DataFrame, plan: Plan) -> DataFrame:
        in_window = F.unix_date("day").between(plan.window.first_day, plan.window.as_of)
        return rows.where(F.col("reason").isNull() & in_window & ~self._excluded).drop("reason", "raw")

    def histories(self, plan: Plan, ids: DataFrame | None = None) -> SparkHistories:
        """Of all customers, or of those in a frame of `ids`."""
        rows = self.rows if ids is None else self.rows.join(ids, "customer_id", "left_semi")
        return SparkHistories(customer_histories(self._used(rows, plan), plan), plan)

    def rows_of(self, customer: object, plan: Plan) -> pd.DataFrame:
        rows = self._used(
            self.rows.where(self._id == id_key_of(as_id(customer), self.settings.input.ignore_email_case)), plan
        )
        rows = rows.withColumns({name: F.unix_date(name) for name in rows.columns if name.endswith("day")})
        found = collect(rows).astype(
            {name: float for name in rows.columns if name.endswith(("day", "second", "amount"))}
        )
        return found.assign(refund=found["amount"] < 0 if "amount" in found else False)

    def sample(self, plan: Plan, summary: DataFrame, share: float) -> DataFrame:
        """One more scan, in which only the chosen customers' rows are shuffled."""
        given, day = self.settings.input, F.unix_date("day")
        chosen = summary.select("customer_id", "cohort", "cohort_start")
        if "spelling" in self.rows.columns:
            chosen = chosen.withColumn("customer_id", id_key(F.col("customer_id"), given.ignore_email_case))
        chosen = chosen.where(F.crc32(F.col("customer_id").cast("string").cast("binary")) < share * 2**32)
        rows = self._used(self.rows, plan).join(chosen.hint("broadcast"), "customer_id", "inner")
        amount = F.col("amount") * price_factor(day, plan) if given.amount else F.lit(None).cast("double")
        refund = F.coalesce(amount < 0, F.lit(False))
        rows = rows if given.refunds == "net" else rows.where(~refund)
        return rows.groupBy(*chosen.columns, day.alias("day"), refund.alias("refund")).agg(
            F.sum(amount).alias("amount")
        )

    def rejected_rows(self, window: DateWindow) -> DataFrame:
        day, given = F.unix_date("day"), self.settings.input
        by_date = F.when(day < window.earliest, TOO_EARLY).when(day > window.latest, TOO_LATE)
        reason = F.coalesce("reason", F.when((day >= window.start) & ~self._excluded, by_date))
        # A row that parsed well has no raw text, so it is shown by the values that were read from it.
        names = {"customer_id": given.customer_id, "day": given.date, "amount": given.amount}
        values = F.to_json(F.struct([F.col(column).alias(name) for column, name in names.items() if name]))
        rejected = self.rows.where(~reason.startswith(LEFT_OUT))
        return rejected.select(reason.alias("reason"), F.coalesce("raw", values).alias("raw"))
