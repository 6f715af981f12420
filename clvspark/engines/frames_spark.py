"""The engine for Spark frames."""

import datetime as dt
import itertools
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import pandas as pd
import pyarrow as pa
from pyspark.sql import Column, DataFrame, Row
from pyspark.sql import functions as F
from pyspark.sql import types as T
from pyspark.sql.pandas.types import to_arrow_schema

from clvspark.engines.batches_spark import gather as gather
from clvspark.engines.batches_spark import map_batches as map_batches
from clvspark.engines.caching_spark import cached as cached
from clvspark.engines.faults import executor_errors
from clvspark.engines.frames_pandas import from_arrow
from clvspark.numerics.jets import Array

DISTRIBUTED = True
_PIECE_ROWS = 50_000


def _plain(row: Row) -> list[Any]:
    """Spark hands over instants as the driver's local time, so they get a zone."""
    return [each.astimezone(dt.timezone.utc) if isinstance(each, dt.datetime) else each for each in row]


def collect(frame: DataFrame, limit: int | None = None) -> pd.DataFrame:
    return _in_pandas(frame.collect() if limit is None else frame.take(limit), frame)


def last_rows(frame: DataFrame, count: int) -> pd.DataFrame:
    return _in_pandas(frame.tail(count), frame)


def _in_pandas(rows: list[Any], frame: DataFrame) -> pd.DataFrame:
    instants = [kind == "timestamp" for _, kind in frame.dtypes]
    if any(instants):
        rows = [[new if mark else old for old, new, mark in zip(r, _plain(r), instants, strict=True)] for r in rows]
    found = pd.DataFrame(rows, columns=frame.columns)
    for place, (_, kind) in enumerate(frame.dtypes):
        if kind == "bigint" and found.dtypes.iloc[place].kind == "f" and found.iloc[:, place].abs().max() >= 2**53:
            found.isetitem(place, pd.Series([row[place] for row in rows], dtype=object))  # A null made floats of them.
    return found


def collect_many(frame: DataFrame) -> pd.DataFrame:
    return from_arrow(to_arrow(frame))


def to_arrow(frame: DataFrame) -> pa.Table:
    return frame.toArrow() if hasattr(frame, "toArrow") else _in_arrow(frame.collect(), frame)  # Spark 3.5 has none.


def arrow_pieces(frame: DataFrame) -> Iterator[pa.Table]:
    """The driver holds a partition at a time. There is at least one piece."""
    rows = frame.toLocalIterator()
    yield _in_arrow(list(itertools.islice(rows, _PIECE_ROWS)), frame)
    while piece := list(itertools.islice(rows, _PIECE_ROWS)):
        yield _in_arrow(piece, frame)


def _in_arrow(rows: list[Row], frame: DataFrame) -> pa.Table:
    schema = to_arrow_schema(frame.schema)
    return (
        pa.table(list(map(list, zip(*map(_plain, rows), strict=True))), schema=schema) if rows else schema.empty_table()
    )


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


def mapped(column: Column, function: Callable[[Array], Array]) -> Column:
    def apply(values: pd.Series) -> pd.Series:
        return pd.Series(function(values.to_numpy(float)))

    return F.pandas_udf(apply, T.DoubleType())(column)  # type: ignore[call-overload]


def join(left: DataFrame, right: DataFrame, on: str) -> DataFrame:
    return left.join(right, on, "inner")


def without(left: DataFrame, right: DataFrame, on: str) -> DataFrame:
    return left.join(right, on, "left_anti")


def explode(frame: DataFrame, name: str) -> DataFrame:
    return frame.select(F.explode(name).alias(name))
