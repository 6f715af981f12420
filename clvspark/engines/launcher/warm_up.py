"""Loading, on an idle core, the code that a run will need later.

A small run spends most of its time on doing things for the first time, one after another.
"""

import logging
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from typing import Any

from pyspark import SparkFiles
from pyspark.sql import DataFrame, SparkSession

log = logging.getLogger("clvspark")


@contextmanager
def importing_meanwhile() -> Iterator[None]:
    """Import the numerical libraries while the block waits for the JVM. The block itself must import nothing."""
    thread = threading.Timer(0.1, _import_libraries)  # The JVM's process is forked first.
    thread.start()
    try:
        yield
    finally:
        thread.join()


def warm_up(spark: SparkSession) -> None:
    """For a session on this machine. Nobody waits for it, and a failure does no harm."""
    row = spark.range(0, 1, 1, 1)  # Made here, so that one thread alone builds the session's state.
    threading.Thread(target=_rehearse, args=(row,), name="clvspark-warm-up", daemon=True).start()


def _rehearse(row: DataFrame) -> None:
    try:
        path = f"file:{SparkFiles.getRootDirectory()}/warm-up"  # Spark deletes that folder when it ends.
        row.write.format("delta").save(path)
        row.sparkSession.read.format("delta").load(path).mapInPandas(_on_worker, "id bigint").collect()
    except Exception as error:
        log.debug("The warm-up stopped: %s", error)


def _import_libraries() -> None:
    with suppress(ImportError):  # It is reported where the library is needed.
        for name in ("pandas", "clvspark.models.registry"):
            import_module(name)


def _on_worker(batches: Iterable[Any]) -> Iterator[Any]:
    _import_libraries()
    yield from batches
