"""The engine for Spark frames."""

import datetime as dt
from collections.abc import Mapping
from typing import Any

import pandas as pd
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from clvspark.engines.batches_spark import executor_errors
from clvspark.engines.batches_spark import gather as gather
from clvspark.engines.batches_spark import map_batches as map_batches
from clvspark.engines.caching_spark import cached as cached

DISTRIBUTED = True


def collect(frame: DataFrame, limit: int | None = None) -> pd.DataFrame:
    """Spark hands over instants as the driver's local time, so they get a zone."""
    instants = [kind == "timestamp" for _, kind in frame.dtypes]
    rows = [
        [v.astimezone(dt.timezone.utc) if v and mark else v for v, mark in zip(row, instants, strict=True)]
        for row in (frame.collect() if limit is None else frame.take(limit))
    ]
    return pd.DataFrame(rows, columns=frame.columns)


def quoted(name: str) -> str:
    """A name or a path as Spark SQL reads it whole."""
    return "`" + name.replace("`", "``") + "`"


def column(frame: DataFrame, name: str, kind: str) -> Column:
    if kind in ("text", "label"):
        return F.col(quoted(name)).cast("string")
    if kind == "known":
        return F.col(quoted(name)).isNotNull().cast("int")
    if kind == "day":
        is_date = dict(frame.dtypes).get(name) == "date"
        return F.unix_date(quoted(name) if is_date else F.expr(f"try_cast(cast({quoted(name)} AS string) AS date)"))
    # What is not a number becomes null, which the reader of the rows refuses with a message.
    number = F.expr(f"try_cast({quoted(name)} AS double)")
    return F.coalesce(number, F.lit(0.0)) if kind == "number or 0" else number


def totals(frame: DataFrame, by: Any = None, weight: Any = 1.0, **totals: tuple[str, Any]) -> pd.DataFrame:
    methods = {"sum": lambda values: F.sum(values * weight), "min": F.min, "max": F.max}
    columns = [methods[how](F.lit(values).cast("double")).alias(name) for name, (how, values) in totals.items()]
    with executor_errors():
        if by is None:
            return collect(frame.agg(*columns)).astype(float)
        found = collect(frame.groupBy(by.alias("_by")).agg(*columns))
    return found.dropna(subset="_by").set_index("_by").sort_index().astype(float)


def with_columns(frame: DataFrame, columns: Mapping[str, Any]) -> DataFrame:
    return frame.withColumns({name: F.lit(values) for name, values in columns.items()})


def join(left: DataFrame, right: DataFrame, on: str) -> DataFrame:
    return left.join(right, on, "inner")


def explode(frame: DataFrame, name: str) -> DataFrame:
    return frame.select(F.explode(name).alias(name))
