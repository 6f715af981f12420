"""Short-lived tables in the output, which stand in for the cache where a session has none."""

import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from functools import partial

from pyspark.sql import DataFrame

from clvspark.engines import paths
from clvspark.engines.caching_spark import falling_back_on
from clvspark.store.backend import Backend
from clvspark.store.delta_spark import SparkBackend
from clvspark.store.tables.declaration import Table

PREFIX = "scratch_"


def in_place_of_cache(store: Backend, run_id: str) -> AbstractContextManager[None]:
    """Within the block, a frame that cannot be cached is stored."""
    assert isinstance(store, SparkBackend)
    return falling_back_on(partial(scratch_copy, store, run_id))


@contextmanager
def scratch_copy(store: SparkBackend, run_id: str, frame: DataFrame) -> Iterator[DataFrame]:
    """The rows of `frame`, computed once and stored for the length of the block."""
    table = Table(f"{PREFIX}{run_id.replace('-', '_').lower()}_{uuid.uuid4().hex[:6]}", ())
    # Not every name that a frame can have is one that a table can.
    plain = frame.toDF(*(f"c{i}" for i in range(len(frame.columns))))
    with (_in_catalog if store.in_catalog else _in_folder)(store, table, plain) as stored:
        yield stored.toDF(*frame.columns)


@contextmanager
def _in_catalog(store: SparkBackend, table: Table, frame: DataFrame) -> Iterator[DataFrame]:
    spark, name = store.spark, store.sql_name(table)
    store.create_schema()
    try:
        frame.writeTo(name).using("delta").create()
        yield spark.table(name)
    finally:
        with suppress(Exception):  # A lost session must not hide the error that ended the block.
            spark.sql(f"DROP TABLE IF EXISTS {name}")


@contextmanager
def _in_folder(store: SparkBackend, table: Table, frame: DataFrame) -> Iterator[DataFrame]:
    """Parquet and not Delta, because overwriting it is the one way to delete files through Spark Connect."""
    spark, path = store.spark, store.location(table)
    try:
        frame.write.parquet(path)
        yield spark.read.schema(frame.schema).parquet(paths.literal(path))
    finally:
        with suppress(Exception):
            if os.path.isdir(path):
                shutil.rmtree(path)
            else:
                spark.range(0).write.mode("overwrite").parquet(path)
