"""The kernel on Spark: rows are packed by bucket of customers, shuffled once, and summarised bucket by bucket."""

from __future__ import annotations

import math
import pickle
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import pandas as pd
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T
from pyspark.sql.pandas.types import to_arrow_schema

from clvspark.customers.histories import SAMPLE_COLUMNS, TOTALS, Histories
from clvspark.customers.kernel.buckets import BucketWork
from clvspark.customers.kernel.ends import NEVER
from clvspark.customers.kernel.packing import Packing
from clvspark.customers.plan import Plan
from clvspark.engines.batches_spark import by_value
from clvspark.engines.frames_spark import cached, collect

BUCKET_ROWS = 250_000
BUCKET_BYTES = 48 * 2**20
_BUCKETS_A_TASK, _TASKS = 8, (8, 20_000)  # after the shuffle: the fewest, if there are buckets for them, and the most
_CUSTOMERS_A_FILE, _FEWEST_FILES = 500_000, 4
_OF_THE_RUN = ("as_of", "time_unit")
_DOUBLE, _LONG, _TEXT, _BYTES, _DATE = T.DoubleType(), T.LongType(), T.StringType(), T.BinaryType(), T.DateType()
_TYPES: dict[str, T.DataType] = {
    **dict.fromkeys(("recency", "age", "first_order_value", "mean_order_value", "spend", "revenue", "amount"), _DOUBLE),
    **dict.fromkeys(("first_purchase_date", "last_purchase_date", "cohort_start", "signup_date"), _DATE),
    **dict.fromkeys(("cohort", "segment", "reason", "raw"), _TEXT),
    **dict.fromkeys(("is_placeholder", "refund", "counted"), T.BooleanType()),
    **dict.fromkeys(("day", "bucket"), T.IntegerType()),
    "repeat_purchase_dates": T.ArrayType(_DATE),
}


@dataclass(frozen=True)
class SparkHistories(Histories):
    """`frame` is the result of `BucketWork`. Ids that are not whole numbers are bytes of text in it."""

    frame: DataFrame
    plan: Plan
    id_type: T.DataType

    @classmethod
    def of(cls, rows: DataFrame, plan: Plan) -> SparkHistories:
        """`rows` are those to use. If they have a `reason` and `raw`, the rejected ones are among them."""
        buckets = math.ceil((plan.window.counts["rows_used"] + plan.window.counts["rows_refunds"]) / BUCKET_ROWS)
        numbers, texts = _kernel_columns(rows, plan)
        rejections = [name for name in ("reason", "raw") if name in rows.columns]
        given = {name: values for name, (values, _) in numbers.items()} | texts
        if "customer_id" in texts:  # Python is quicker at hashing numbers than Spark is at sending a column.
            given["id_hash"] = F.hash(given["customer_id"])
        packed = _schema(["bucket", "counted", "records", *texts, *rejections], texts)
        result = _result_schema(plan, texts, bool(rejections))
        packing = Packing(tuple((name, kind) for name, (_, kind) in numbers.items()), tuple(texts))
        arrow_schemas = to_arrow_schema(packed), to_arrow_schema(result)
        work = by_value(BucketWork(plan.recipe(buckets), packing, buckets, *arrow_schemas, BUCKET_BYTES))

        tasks = min(buckets, max(math.ceil(buckets / _BUCKETS_A_TASK), _TASKS[0]), _TASKS[1])
        frame = rows.select(*(values.alias(name) for name, values in given.items()), *rejections)
        frame = frame.mapInArrow(lambda batches: pickle.loads(work).pack(batches), packed)
        frame = frame.repartition(tasks, "bucket").sortWithinPartitions("bucket")
        frame = frame.mapInArrow(lambda batches: pickle.loads(work).summarise(batches), result)
        return cls(frame, plan, rows.schema["customer_id"].dataType)

    @contextmanager
    def cached(self) -> Iterator[SparkHistories]:
        with cached(self.frame) as frame:
            yield replace(self, frame=frame)

    def in_files_for(self, customers: int) -> SparkHistories:
        """The shuffle's partitions are sized for transactions, and would make many small files of customers."""
        return replace(self, frame=self.frame.coalesce(max(_FEWEST_FILES, customers // _CUSTOMERS_A_FILE)))

    def _with_ids(self, rows: DataFrame) -> DataFrame:
        written = F.col("spelling" if "spelling" in rows.columns else "customer_id")
        is_whole = isinstance(self.id_type, T.IntegralType)
        return rows.withColumn("customer_id", (written if is_whole else written.cast("string")).cast(self.id_type))

    def _rows_of(self, table: str) -> DataFrame:
        return self.frame.where(F.col(table).isNotNull()).select(F.inline(table))

    @property
    def _customers(self) -> DataFrame:
        return self._with_ids(self.frame.where(F.col("frequency").isNotNull()))

    def summary(self) -> DataFrame:
        plan = self.plan
        columns = {name: F.col(source).alias(name) for name, source in plan.summary_columns.items()}
        columns["as_of"] = F.date_from_unix_date(F.lit(plan.window.as_of)).alias("as_of")
        columns["time_unit"] = F.lit(plan.settings.time_unit).alias("time_unit")
        columns |= {name: F.col(source).cast("string").alias(name) for source, name in plan.attribute_columns.items()}
        return self._customers.select(*columns.values())

    def totals(self, name: str, limit: int | None = None) -> pd.DataFrame:
        keys, totals = TOTALS[name]
        columns = [(F.sum if how == "sum" else F.max)(column).alias(column) for column, how in totals.items()]
        return collect(self._rows_of(name).groupBy(*keys).agg(*columns), limit)

    def highest(self, column: str, count: int, among: str | None = None) -> list[tuple[object, int]]:
        ranked = (self._customers.where(among) if among else self._customers).select("customer_id", column)
        return [(row[0], row[1]) for row in ranked.orderBy(F.desc(column), "customer_id").take(count)]

    def sample(self, share: float) -> DataFrame:
        rows = self._rows_of("sample").where(F.col("id_hash") < share * 2**32)
        return self._with_ids(rows).select(*SAMPLE_COLUMNS)

    def rejected_rows(self) -> DataFrame:
        return self._rows_of("rejected")


def _kernel_columns(rows: DataFrame, plan: Plan) -> tuple[dict[str, tuple[Column, str]], dict[str, Column]]:
    """Those of numbers, with their NumPy types, and those of text."""
    numbers = {"day": (F.unix_date("day"), "i4")}
    numbers |= {
        name: (F.col(name), kind) for name, kind in (("second", "i8"), ("amount", "f8")) if name in rows.columns
    }
    for name in ("signup_day", "signup_second", "known_day"):
        if name in rows.columns:
            numbers[name] = F.coalesce(F.unix_date(name) if name.endswith("day") else name, F.lit(NEVER)), "i8"
    texts = [*plan.attribute_columns, *{"spelling"}.intersection(rows.columns)]
    if isinstance(rows.schema["customer_id"].dataType, T.IntegralType):
        numbers["customer_id"] = F.col("customer_id").cast("long"), "i8"
    else:
        texts.append("customer_id")
    return numbers, {name: F.col(name).cast("string").cast("binary") for name in texts}


def _schema(names: list[str], texts: dict[str, Column]) -> T.StructType:
    def kind(name: str) -> T.DataType:
        if name in texts or name == "records":
            return _BYTES
        return _DOUBLE if name.startswith("statistic_") else _TYPES.get(name, _LONG)

    return T.StructType([T.StructField(name, kind(name)) for name in names])


def _result_schema(plan: Plan, texts: dict[str, Column], with_rejected: bool) -> T.StructType:
    own = [source for source in plan.summary_columns.values() if source not in _OF_THE_RUN]
    schema = _schema([*own, "rows", "is_placeholder", *{"spelling"}.intersection(texts)], texts)
    beside = {name: [*keys, *totals] for name, (keys, totals) in TOTALS.items()}
    beside |= {"sample": [*SAMPLE_COLUMNS, "id_hash"]} | ({"rejected": ["reason", "raw"]} if with_rejected else {})
    for name, columns in beside.items():
        schema.add(name, T.ArrayType(_schema(columns, texts)))
    return schema
