"""Passes of NumPy code over a Spark frame, through `mapInPandas`. Each is one Spark job with no shuffle."""

import pickle
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from itertools import starmap
from typing import Any

import pandas as pd
from pyspark import cloudpickle
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql import types as T

from clvspark import errors
from clvspark.engines.faults import executor_errors
from clvspark.engines.frames_pandas import BatchTask
from clvspark.numerics.sums import merged

# Arrow's batches are too small to repay the fixed cost of each cohort, so they are joined up to about this size.
_BATCH_CELLS = 6_000_000
_TYPES = {"double": T.DoubleType(), "bigint": T.LongType(), "string": T.StringType(), "binary": T.BinaryType()}


def by_value(work: object) -> bytes:
    """A pickle that carries whatever it needs of clvspark, for executors that do not have it."""
    package = sys.modules[__name__.partition(".")[0]]
    cloudpickle.register_pickle_by_value(package)
    try:
        return bytes(cloudpickle.dumps(work))
    finally:
        cloudpickle.unregister_pickle_by_value(package)


def _batches(small: Iterable[pd.DataFrame], arrays: Sequence[str]) -> Iterator[pd.DataFrame]:
    waiting: list[pd.DataFrame] = []
    cells = 0
    for batch in small:
        if len(batch):
            waiting.append(batch)
        cells += batch.size + sum(len(items) for name in arrays for items in batch[name] if items is not None)
        if cells >= _BATCH_CELLS:
            yield pd.concat(waiting, ignore_index=True)
            waiting, cells = [], 0
    if waiting:
        yield pd.concat(waiting, ignore_index=True)


def _arrays(frame: DataFrame) -> list[str]:
    return [field.name for field in frame.schema.fields if isinstance(field.dataType, T.ArrayType)]


def gather(frame: DataFrame, task: BatchTask, batch_rows: int | None = None) -> dict[Any, Any]:
    """Run the task on every batch and merge the results by key, first in each partition and then on the driver."""
    arrays = _arrays(frame)
    return _gather(frame, lambda batches: map(task, _batches(batches, arrays)))


def _gather(frame: DataFrame, results: Callable[[Iterable[pd.DataFrame]], Iterable[Any]]) -> dict[Any, Any]:
    """Results travel as bytes. As numbers, a NaN would become a null and vanish from a sum."""

    def partition(batches: Iterable[pd.DataFrame]) -> Iterator[pd.DataFrame]:
        try:
            result: Any = merged(results(batches))
        except errors.ClvsparkError as error:  # failing the task would only make Spark try the bad rows again
            result = error
            for _ in batches:
                pass
        yield pd.DataFrame({"result": [pickle.dumps(result)]})

    with executor_errors():
        found = frame.mapInPandas(partition, "result binary").collect()
    return merged(_unpacked(row[0]) for row in found)


def _unpacked(data: bytes) -> Any:
    item = pickle.loads(data)
    if isinstance(item, errors.ClvsparkError):
        raise item
    return item


def packed(frame: DataFrame, prepare: Callable[[pd.DataFrame], Iterable[tuple[int, Any]]]) -> DataFrame:
    """A row for each size and item that `prepare` makes of a batch. Cached, that spares each pass the preparing."""
    arrays = _arrays(frame)

    def row(size: int, item: Any) -> pd.DataFrame:
        return pd.DataFrame({"size": [size], "item": [pickle.dumps(item)]})

    def partition(batches: Iterable[pd.DataFrame]) -> Iterator[pd.DataFrame]:
        try:
            for batch in _batches(batches, arrays):
                yield from starmap(row, prepare(batch))
        except errors.ClvsparkError as error:
            yield row(0, error)
            for _ in batches:
                pass

    return frame.mapInPandas(partition, "size bigint, item binary")


def packed_size(items: DataFrame) -> int:
    return sum(row[0] for row in items.select("size").collect())


def collect_packed(items: DataFrame) -> list[Any]:
    return [_unpacked(row[0]) for row in items.select("item").collect()]


def gather_packed(items: DataFrame, task: Callable[[Any], Mapping[Any, Any]]) -> dict[Any, Any]:
    """As `gather`, on each item of a frame that `packed` made."""
    return _gather(items, lambda batches: (task(_unpacked(data)) for batch in batches for data in batch["item"]))


def map_batches(frame: DataFrame, compute: BatchTask, keep: Sequence[str], new: Mapping[str, str]) -> DataFrame:
    """The columns in `keep`, and computed ones of the types in `new`. NaN becomes null."""
    arrays, keep = _arrays(frame), list(keep)
    fields = [T.StructField(name, frame.schema[name].dataType) for name in keep]
    schema = T.StructType(fields + [T.StructField(name, _TYPES[kind]) for name, kind in new.items()])

    def partition(batches: Iterable[pd.DataFrame]) -> Iterator[pd.DataFrame]:
        for batch in _batches(batches, arrays):
            computed = compute(batch)
            yield _for_arrow(batch[keep].assign(**{name: computed[name] for name in new}))

    return frame.mapInPandas(partition, schema)


def _for_arrow(batch: pd.DataFrame) -> pd.DataFrame:
    """pandas 3 keeps joined text in chunks, which PySpark refuses."""
    text = [name for name, kind in batch.dtypes.items() if isinstance(kind, pd.StringDtype)]
    return batch.assign(**{name: batch[name].astype(object).where(batch[name].notna(), None) for name in text})


def register(
    spark: SparkSession, name: str, compute: Callable[[pd.DataFrame], pd.DataFrame], new: Mapping[str, str]
) -> None:
    """A SQL function from a struct of columns to one of those in `new`."""

    def function(batch: pd.DataFrame) -> pd.DataFrame:
        return _for_arrow(compute(batch))

    schema = T.StructType([T.StructField(column, _TYPES[kind]) for column, kind in new.items()])
    spark.udf.register(name, F.pandas_udf(function, schema))  # type: ignore[call-overload]


def distinct_rows(frame: DataFrame, keys: Sequence[str], averaged: Sequence[str], weight: str) -> DataFrame:
    """One row for each distinct combination of `keys`, with its total weight and the means of `averaged`."""
    each = F.col(weight) if weight in frame.columns else F.lit(1.0)
    # A null or negative weight is left for the reader of the rows to refuse, so it must not be summed away.
    total = F.when(F.min(F.coalesce(each, F.lit(-1.0))) >= 0, F.sum(each))
    # Nor must a null among the averaged, which counts as NaN. Rows of no weight have no mean, and need none.
    known = {name: F.coalesce(name, F.lit(float("nan"))) for name in averaged}
    means = {name: F.coalesce(F.try_divide(F.sum(x * each), F.sum(each)), F.lit(0.0)) for name, x in known.items()}
    return frame.groupBy(*keys).agg(total.alias(weight), *(mean.alias(name) for name, mean in means.items()))


def grouped(frame: DataFrame, keys: Sequence[str], count: str | None = None) -> DataFrame:
    """Within each partition, rows with the same `keys` together, and among those in the order of `count`."""
    # Spark has a radix sort for one numeric key only. A collision merely mixes two groups.
    if not keys and not count:
        return frame
    key = F.hash(*keys) * 2.0**20 if keys else F.lit(0.0)
    return frame.sortWithinPartitions(key + F.col(count) if count else key)
