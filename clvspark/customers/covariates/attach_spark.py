"""Attaching covariates to a Spark summary. `attach_pandas.py` does the same in pandas."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import pandas as pd
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from clvspark.customers.covariates import columns as names
from clvspark.customers.covariates.tables import EITHER, NUMBER, TEXT, CovariateTable, Wanted
from clvspark.engines import frames_spark as engine
from clvspark.engines.frames_pandas import BatchTask
from clvspark.io.parsing.columns_spark import ColumnReader, as_text, column, is_text
from clvspark.io.parsing.expressions_spark import id_key


def _parsed(table: CovariateTable, wanted: Wanted) -> list[Column]:
    frame, found = table.frame, {new: (table.column(name), kind) for new, (name, kind) in wanted.items()}
    numeric = [name for name, kind in found.values() if kind != TEXT]
    layout = ColumnReader(frame, table.source, numbers=numeric, section=table.section)

    def one(name: str, kind: str) -> Column:
        if kind == TEXT:
            return as_text(frame, name)
        if kind == EITHER or not is_text(frame, name):
            return layout.numbers_or_text(name)
        word = F.lower(as_text(frame, name))
        return F.when(word == "true", 1.0).when(word == "false", 0.0).otherwise(layout.numbers(name))

    return [one(*what).alias(new) for new, what in found.items()]


def narrow(
    summary: DataFrame, statistics: Sequence[str], weights: str | None, with_days: bool, wanted: Wanted
) -> DataFrame:
    """The summary's columns that the models read. Dates become day numbers, which cross into Python quickly."""
    read = {name: (name, "number") for name in (*names.NUMBERS, *statistics)}
    read |= {"cohort": ("cohort", "text"), "time_unit": ("time_unit", "text"), names.AS_OF: ("as_of", "day")}
    read |= {names.WEIGHT: (weights or "", "number"), names.SIGNED_UP: ("signup_date", "known")}
    present = summary.columns
    columns = [F.col("customer_id")] if "customer_id" in present else []
    columns += [engine.column(summary, name, kind).alias(new) for new, (name, kind) in read.items() if name in present]
    if with_days and "repeat_purchase_dates" in present:
        columns.append(F.transform("repeat_purchase_dates", lambda day: F.unix_date(day)).alias(names.PURCHASE_DAYS))
    return summary.select(*columns, *_parsed(CovariateTable(summary), wanted))


def map_customers(frame: DataFrame, compute: BatchTask, keep: Sequence[str], new: Mapping[str, str]) -> DataFrame:
    carried = [name for name in (names.AS_OF if name == "as_of" else name for name in keep) if name in frame.columns]
    result = engine.map_batches(frame, compute, carried, new)
    restored = {names.AS_OF: F.date_from_unix_date(F.col(names.AS_OF)).alias("as_of")}
    restored["frequency"] = F.col("frequency").cast("bigint").alias("frequency")
    return result.select([restored.get(name, F.col(name)) for name in result.columns])


def _on_spark(frame: DataFrame, table: CovariateTable) -> CovariateTable:
    if not isinstance(table.frame, pd.DataFrame):
        return table
    return replace(table, frame=frame.sparkSession.createDataFrame(table.frame))


def _joined(frame: DataFrame, table: CovariateTable, columns: list[Column], totals: list[Column]) -> DataFrame:
    """Ids of unlike types are compared as text."""
    kinds = {dict(frame.dtypes)["customer_id"], dict(table.frame.dtypes)[table.id_column]}
    if kinds <= {"tinyint", "smallint", "int", "bigint"}:
        left, right = F.col("customer_id"), column(table.id_column)
    else:
        left, right = as_text(frame, "customer_id"), as_text(table.frame, table.id_column)
        left, right = id_key(left, table.ignore_email_case), id_key(right, table.ignore_email_case)
    by_customer = table.frame.select(right.alias("_id"), *columns).groupBy("_id").agg(*totals)
    return frame.withColumn("_id", left).join(by_customer, "_id", "left").drop("_id")


def of_customers(table: CovariateTable, ids: pd.Series) -> CovariateTable:
    """Their rows, on the driver."""
    wanted = table.frame.sparkSession.createDataFrame(ids.astype(object).to_frame("_id"))
    sides = (table.frame, table.id_column), (wanted, "_id")
    own, theirs = (id_key(as_text(*side), table.ignore_email_case) for side in sides)
    return replace(table, frame=table.frame.join(F.broadcast(wanted), own == theirs, "left_semi")).collected()


def with_static(frame: DataFrame, table: CovariateTable, wanted: Wanted) -> DataFrame:
    table = _on_spark(frame, table)
    totals = [F.count(F.lit(1)).alias(names.STATIC_ROWS), *(F.first(new).alias(new) for new in wanted)]
    return _joined(frame, table, _parsed(table, wanted), totals).fillna({names.STATIC_ROWS: 0})


def with_own(frame: DataFrame, table: CovariateTable, wanted: Sequence[str]) -> tuple[DataFrame, None]:
    """Each customer's dated rows as sorted arrays on their row of the summary."""
    table = _on_spark(frame, table)
    date = table.date_column
    day = ColumnReader(table.frame, table.source, dates=[date], section=table.section).moments(date, table.timezone).day
    values = {names.own(i): (name, NUMBER) for i, name in enumerate(wanted)}
    columns = [F.coalesce(F.unix_date(day), F.lit(names.UNREADABLE_DAY)).alias(names.OWN_DAYS), *_parsed(table, values)]
    fields = [names.OWN_DAYS, *values]
    joined = _joined(frame, table, columns, [F.sort_array(F.collect_list(F.struct(*fields))).alias("_rows")])
    return joined.select(*frame.columns, *(F.col("_rows")[name].alias(name) for name in fields)), None
