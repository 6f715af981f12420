"""Short-lived tables in the output, which stand in for the cache where a session has none."""

import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from pyspark.sql import DataFrame

from clvspark.engines import paths
from clvspark.store.store import Warehouse
from clvspark.store.tables.declaration import Table

PREFIX = "scratch_"


@contextmanager
def scratch_copy(store: Warehouse, frame: DataFrame) -> Iterator[DataFrame]:
    """The rows of `frame`, computed once and stored for the length of the block."""
    table = Table(f"{PREFIX}{store.run_id.replace('-', '_').lower()}_{uuid.uuid4().hex[:6]}", ())
    # Not every name that a frame can have is one that a table can.
    plain = frame.toDF(*(f"c{i}" for i in range(len(frame.columns))))
    with (_in_catalog if store.in_catalog else _in_folder)(store, table, plain) as stored:
        yield stored.toDF(*frame.columns)


@contextmanager
def _in_catalog(store: Warehouse, table: Table, frame: DataFrame) -> Iterator[DataFrame]:
    spark, name = store.spark, store.sql_name(table)
    store.create_schema()
    try:
        frame.writeTo(name).using("delta").create()
        yield spark.table(name)
    finally:
        with suppress(Exception):  # A lost session must not hide the error that ended the block.
            spark.sql(f"DROP TABLE IF EXISTS {name}")


@contextmanager
def _in_folder(store: Warehouse, table: Table, frame: DataFrame) -> Iterator[DataFrame]:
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
