"""A parsed log on Spark: its rows counted by day, those that are used and those that are rejected."""

import datetime as dt
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property

import pandas as pd
from pyspark.sql import Column, DataFrame, Row
from pyspark.sql import functions as F

from clvspark.config import Settings
from clvspark.config.input import customer as as_id
from clvspark.customers.histories_spark import SparkHistories
from clvspark.customers.plan import Plan, excluded_keys, last_second
from clvspark.customers.window import TOO_EARLY, TOO_LATE, DailyCount, DateWindow
from clvspark.engines.frames_spark import cached, collect
from clvspark.io.logs.reading import Reading
from clvspark.io.logs.reasons import LEFT_OUT
from clvspark.io.logs.rows_spark import parse_spark_transactions
from clvspark.io.parsing.cells import id_key
from clvspark.io.parsing.columns_spark import as_text

# Rows are counted by one whole number: their day times `_KINDS`, plus these flags.
_REFUND, _EXCLUDED, _SIGNUP, _KINDS = 1, 2, 4, 8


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
        has_point = dict(self.rows.dtypes)["customer_id"].startswith(("float", "double", "decimal"))
        self._id = as_text(self.rows, "customer_id") if has_point else F.col("customer_id").cast("string")
        self._keys = excluded_keys(given, has_point)
        self._excluded = self._id.isin(list(self._keys)) if self._keys else F.lit(False)

    @contextmanager
    def cached(self) -> Iterator[None]:
        with cached(self.rows) as self.rows:
            yield

    @cached_property
    def _counted(self) -> list[Row]:
        """The one scan before the shuffle. Each task adds up its own rows, so only a few rows a day are collected."""
        given, is_good = self.settings.input, F.col("reason").isNull()
        refund = F.col("amount") < 0 if given.amount else F.lit(False)
        flags = F.when(self._excluded, _EXCLUDED).otherwise(0) + F.when(refund, _REFUND).otherwise(0)
        # Spark's fast hash table takes no key with a null in it.
        kind = F.when(is_good, F.unix_date("day") * _KINDS + flags).otherwise(0)
        if given.signup_date:  # A row then counts on that day too.
            signup = F.when(is_good & ~self._excluded, F.unix_date("signup_day") * _KINDS + _SIGNUP)
            kind = F.explode(F.array_compact(F.array(kind, signup)))
        texts = {"reason": F.col("reason")} | ({"id": F.when(self._excluded, self._id)} if self._keys else {})
        second = F.when(is_good, F.col("second")) if "second" in self.rows.columns else F.lit(0)
        keys = [F.coalesce(text, F.lit("")).alias(name) for name, text in texts.items()]
        resent = F.col("resent") if given.order_id else F.lit(False)
        each = self.rows.select(kind.alias("kind"), *keys, second.alias("second"), resent.alias("resent"))
        totals = F.count("*").alias("rows"), F.max("second").alias("second"), F.count_if("resent").alias("resent")
        return each.groupBy("kind", *texts).agg(*totals).collect()

    def daily_counts(self) -> list[DailyCount]:
        counts = []
        for kind, reason, *rows in ((row.kind, row.reason or None, row.rows, row.resent) for row in self._counted):
            if not kind & _SIGNUP:
                day = None if reason else kind // _KINDS
                counts.append(DailyCount(day, reason, bool(kind & _EXCLUDED), bool(kind & _REFUND), *rows))
        return counts

    def signup_days(self) -> dict[int, int]:
        return {row.kind // _KINDS: row.rows for row in self._counted if row.kind & _SIGNUP}

    def excluded_ids(self) -> set[str]:
        return {self._keys[row.id] for row in self._counted if row.id}

    def latest_second(self) -> int:
        return max(row.second for row in self._counted if row.second is not None)

    def _is_used(self, plan: Plan) -> Column:
        in_window = F.unix_date("day").between(plan.window.first_day, plan.window.as_of)
        return F.col("reason").isNull() & in_window & ~self._excluded

    def histories(self, plan: Plan, with_rejected: bool = False) -> SparkHistories:
        if not with_rejected:
            return SparkHistories.of(self.rows.where(self._is_used(plan)).drop("reason", "raw"), plan)
        reason, raw = self._rejection(plan.window)
        rows = self.rows.where(self._is_used(plan) | reason.isNotNull())
        return SparkHistories.of(rows.withColumns({"reason": reason, "raw": F.when(reason.isNotNull(), raw)}), plan)

    def rows_of(self, customer: object, plan: Plan) -> pd.DataFrame:
        key = id_key(as_id(customer), self.settings.input.ignore_email_case)
        rows = self.rows.where((self._id == key) & self._is_used(plan)).drop("reason", "raw")
        rows = rows.withColumns({name: F.unix_date(name) for name in rows.columns if name.endswith("day")})
        found = collect(rows).astype(
            {name: float for name in rows.columns if name.endswith(("day", "second", "amount"))}
        )
        return found.assign(refund=found["amount"] < 0 if "amount" in found else False)

    def rejected_rows(self, window: DateWindow) -> DataFrame:
        reason, raw = self._rejection(window)
        return self.rows.select(reason.alias("reason"), raw.alias("raw")).dropna(subset="reason")

    def _rejection(self, window: DateWindow) -> tuple[Column, Column]:
        """The reason, which is null unless a row is rejected, and the row as text."""
        day, given = F.unix_date("day"), self.settings.input
        by_date = F.when(day < window.earliest, TOO_EARLY).when(day > window.latest, TOO_LATE)
        reason = F.coalesce("reason", F.when((day >= window.start) & ~self._excluded, by_date))
        # A row that parsed well has no raw text, so it is shown by the values that were read from it.
        names = {"customer_id": given.customer_id, "day": given.date, "amount": given.amount}
        values = F.to_json(F.struct([F.col(column).alias(name) for column, name in names.items() if name]))
        return F.when(~reason.startswith(LEFT_OUT), reason), F.coalesce("raw", values)
