"""Opening a table that a user brings on Spark, at one fixed version."""

import hashlib
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

from pyspark.errors import AnalysisException, PySparkException
from pyspark.sql import DataFrame, SparkSession

from clvspark.config.input import Source
from clvspark.engines import paths
from clvspark.engines.faults import cause, passing_fault
from clvspark.engines.frames_spark import quoted
from clvspark.errors import InputError
from clvspark.io.files import contents, csv_files, excel, grids, json_files, listing, parquet_files
from clvspark.io.files.contents import Head
from clvspark.io.files.listing import Opened
from clvspark.io.files.listing_spark import enclosing_table, is_delta_table, list_files
from clvspark.io.files.small_files import looks_like_json


@dataclass(frozen=True)
class SparkInput(Opened):
    """`frame` is the table as read. Text files give text columns."""

    frame: DataFrame


def open_source(spark: SparkSession, source: Source, *, columns: Sequence[str] = ()) -> SparkInput:
    """`columns` are header names that the caller expects, the id first. They help to find the header."""
    where = source.table or source.path
    if not where:
        raise InputError("No input is named. Set its `path` or its `table`.")
    try:
        if source.table:
            return _open_table(spark, where)
        return _open_path(spark, paths.for_executors(where, spark), source, columns)
    except Exception as error:
        # Without Spark Connect, a fault of the file system arrives as py4j's error.
        if not (isinstance(error, PySparkException) or hasattr(error, "java_exception")):
            raise
        raise InputError(f"Spark cannot read {where}: {_cause(error)}") from error


def _cause(error: Exception) -> str:
    if "NANOS" in str(error):
        return "it has times in nanoseconds. Write it again in microseconds (in pandas: coerce_timestamps='us')."
    return cause(error)


def _open_table(spark: SparkSession, name: str) -> SparkInput:
    try:
        frame = spark.table(name)
        found = bool(frame.columns)  # This also proves that `name` is a name, before it goes into SQL.
    except AnalysisException as error:
        if "TABLE_OR_VIEW_NOT_FOUND" not in str(error):
            raise
        found = False
    if not found:
        raise InputError(
            f"There is no table {name}. Check the name, with its catalog and schema; for files set `path`."
        )
    try:
        version = _latest_version(spark, name)
        pinned = spark.read.option("versionAsOf", version).table(name)
        pinned.columns  # noqa: B018  Spark Connect refuses only when it is asked.
    except PySparkException as error:
        if passing_fault(error):
            raise
        # A view, a table of another kind, or one with a row filter: it has no version to hold on to.
        files: list[str] = []
        with suppress(PySparkException):
            files = sorted(frame.inputFiles())
        digest = hashlib.sha256(repr(files).encode()).hexdigest()
        return SparkInput(f"table {name}, {digest[:16]}", (), frame)
    return SparkInput(f"Delta version {version}", (), pinned)


def _latest_version(spark: SparkSession, table: str) -> int:
    return int(spark.sql(f"DESCRIBE HISTORY {table} LIMIT 1").select("version").collect()[0][0])


def _open_path(spark: SparkSession, path: str, source: Source, columns: Sequence[str]) -> SparkInput:
    if source.format == "delta" or is_delta_table(spark, path):
        version = _latest_version(spark, f"delta.{quoted(path)}")
        frame = spark.read.format("delta").option("versionAsOf", version).load(path)
        return SparkInput(f"Delta version {version}", (), frame)

    files = list_files(spark, path)
    folder = listing.folder_of(path, files)
    named = [f for f in files if (source.format or f.path.rsplit(".", 1)[-1].lower()) == "parquet"]
    kinds: dict[str, list[Head]] = {"parquet": [], "excel": [], "json": [], "csv": []}
    for head in contents.read_heads(spark, sorted(set(files) - set(named), key=lambda file: file.path)):
        kinds[source.format or _kind(head)].append(head)
    parquet = named + [head.file for head in kinds["parquet"]]
    listing.require_one_kind(path, files, parquet, enclosing_table(spark, parquet, folder) if parquet else None)
    parts = parquet_files.read_parquet(spark, parquet, folder) if parquet else []
    parts += csv_files.read_delimited(spark, kinds["csv"], source, columns, folder)
    parts += json_files.read_json(spark, kinds["json"], source, columns, folder)
    parts += csv_files.read_workbooks(spark, kinds["excel"], source, columns)
    if not parts:
        raise listing.empty(path)
    return SparkInput(listing.fingerprint(files), files, grids.united(parts, columns))


def _kind(head: Head) -> str:
    """By content, because an export called .xls is often text, and one called .txt may be anything."""
    if head.data.startswith(b"PAR1\x15"):
        return "parquet"
    if excel.is_workbook(head.data):
        return "excel"
    return "json" if looks_like_json(head.data) else "csv"
