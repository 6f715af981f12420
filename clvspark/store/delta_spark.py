"""The Delta tables of a folder or a catalog schema, through Spark."""

import json
import operator
import os
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import reduce
from typing import Any

import pyarrow as pa
from pyspark import inheritable_thread_target
from pyspark.errors import AnalysisException, PySparkException
from pyspark.sql import Column, DataFrame, DataFrameWriter, DataFrameWriterV2, SparkSession
from pyspark.sql import functions as F
from pyspark.sql import types as T
from pyspark.sql.pandas.types import from_arrow_schema

from clvspark.config.output import OutputSettings
from clvspark.engines import paths
from clvspark.engines.faults import cause, passing_fault
from clvspark.engines.frames_spark import arrow_pieces, quoted, to_arrow
from clvspark.errors import StorageError
from clvspark.store.backend import (
    FIRST_NOTE_PROPERTY,
    FORMAT_PROPERTY,
    NOTE,
    UNVERSIONED,
    Backend,
    Commit,
    Query,
    Where,
    Write,
    first_properties,
    privacy_properties,
    require_same_types,
)
from clvspark.store.faults_spark import means_absent, storage_errors
from clvspark.store.shapes import NewRows, in_arrow, records, stamps, stored_columns
from clvspark.store.tables.declaration import Table
from clvspark.store.tables.runs import RUNS

_ROWS_A_LITERAL = 5000


class SparkBackend(Backend):
    def __init__(self, spark: SparkSession, output: OutputSettings) -> None:
        self.spark, self.in_catalog = spark, not output.path
        self.root = paths.for_executors(output.path, spark) if output.path else str(output.schema)
        # A plain path can also be on the disk of a Spark Connect server, or a volume whose listing lags.
        self._is_managed = elsewhere = paths.is_connect(spark) or "DATABRICKS_RUNTIME_VERSION" in os.environ
        self.on_this_disk = not (self.in_catalog or paths.is_uri(self.root) or elsewhere)
        self._frames: dict[tuple[str, int], DataFrame] = {}

    def sql_name(self, table: Table) -> str:
        return f"{self._schema()}.{table.name}" if self.in_catalog else f"delta.{quoted(self.location(table))}"

    def create_schema(self) -> None:
        if self.in_catalog and not self.spark.catalog.databaseExists(self._schema()):
            self.spark.sql(f"CREATE SCHEMA IF NOT EXISTS {self._schema()}")

    def _schema(self) -> str:
        return ".".join(quoted(part.strip("`")) for part in re.findall(r"`[^`]+`|[^.]+", self.root))

    def for_threads(self, work: Callable[..., None]) -> Callable[..., None]:
        """They get this one's job group and tags, so that cancelling the job reaches them."""
        self.create_schema()  # Two would race to make it.
        takes_session = paths.is_connect(self.spark) or not self.spark.version.startswith("3.")
        inheriting = inheritable_thread_target(self.spark) if takes_session else inheritable_thread_target
        # Where threads are not pinned, as for MLflow's autologging, there is nothing to inherit.
        return inheriting(work) if callable(inheriting) else work

    def version(self, table: Table) -> int | None:
        if self.on_this_disk:  # A look at the folder spares a query.
            return super().version(table)
        try:
            return next((commit.version for commit in self.history(table, 1)), None)
        except PySparkException as error:
            if means_absent(error):
                return None
            if self.in_catalog and not passing_fault(error):
                return UNVERSIONED if self.spark.catalog.tableExists(self.sql_name(table)) else None
            raise

    def history(self, table: Table, count: int) -> list[Commit]:
        with storage_errors(self.location(table)):
            commits = self.spark.sql(f"DESCRIBE HISTORY {self.sql_name(table)} LIMIT {count}").collect()
        return [Commit.of(each.asDict()) for each in commits]

    def _pinned(self, table: Table, version: int) -> DataFrame:
        if version == UNVERSIONED:
            return self.spark.table(self.sql_name(table))
        if (table.name, version) not in self._frames:
            reader = self.spark.read.format("delta").option("versionAsOf", version)
            frame = reader.table(self.sql_name(table)) if self.in_catalog else reader.load(self.location(table))
            self._frames[table.name, version] = frame
        return self._frames[table.name, version]

    def comments(self, table: Table, version: int) -> dict[str, str]:
        return {each.name: each.metadata.get("comment", "") for each in self._pinned(table, version).schema.fields}

    def highest(self, table: Table, version: int, column: str) -> object:
        return self._pinned(table, version).agg(F.max(column)).collect()[0][0]

    def frame(self, table: Table, version: int, query: Query) -> DataFrame:
        frame = self._pinned(table, version)
        frame = frame.where(_condition(query.where)) if query.where else frame
        frame = frame.select(*query.columns) if query.columns else frame
        frame = frame.distinct() if query.distinct else frame
        return frame.orderBy(*query.order) if query.order else frame

    def arrow(self, table: Table, version: int, query: Query) -> pa.Table:
        return to_arrow(self.frame(table, version, query))

    def pieces(self, table: Table, version: int, query: Query) -> Iterator[pa.Table]:
        return arrow_pieces(self.frame(table, version, query))

    def write(self, write: Write, run_id: str, note: str) -> None:
        table, where, version = write.table, write.where, self.version(write.table)
        frame = self._shaped(table, write.rows, run_id)
        if where and version is not None and isinstance(write.rows, list) and not write.rows:
            frame = self._pinned(table, version).limit(0)  # No rows say nothing of the type of an id.
        with storage_errors(self.location(table)):
            if version is not None:
                self._keep_ids_out_of_the_log(table)
            if version is None:
                self._create(table, frame, note)
            elif where == {}:
                self._overwrite(table, frame, self._pinned(table, version), note)
            else:
                writer = self._beside(table, frame, self._pinned(table, version), note)
                writer.append() if where is None else writer.overwrite(_condition(where))

    def _keep_ids_out_of_the_log(self, table: Table) -> None:
        """For a table of an earlier release. Who may write a table need not be allowed to alter it."""
        for name, value in privacy_properties(table).items():
            with suppress(PySparkException):
                if name not in dict(self.spark.sql(f"SHOW TBLPROPERTIES {self.sql_name(table)}").collect()):
                    self.spark.sql(f"ALTER TABLE {self.sql_name(table)} SET TBLPROPERTIES ('{name}' = '{value}')")

    def require_writable(self, tables: Sequence[Table]) -> None:
        """Databricks' dedicated compute cannot replace rows of a table that has a row filter or a column mask."""
        super().require_writable(tables)
        for table in tables if self.in_catalog and self._is_managed else ():
            if self.version(table) == UNVERSIONED and table.name != RUNS.name:
                try:
                    self._writer(table, self._pinned(table, UNVERSIONED).limit(0), "").overwrite(F.lit(False))
                except PySparkException as error:
                    raise StorageError(
                        f"Rows of {self.location(table)} cannot be replaced from here ({cause(error)}). If it has a "
                        "row filter or a column mask, use serverless or standard compute, or put those on a view of it."
                    ) from error

    def restore(self, table: Table, version: int, note: str) -> None:
        """As a write, since SQL's RESTORE takes a note only from a setting of the whole session."""
        with storage_errors(self.location(table)):
            latest = self._pinned(table, self.version(table) or 0)
            self._overwrite(table, self._pinned(table, version), latest, note)

    def _shaped(self, table: Table, rows: NewRows, run_id: str) -> DataFrame:
        frame: Any = rows if hasattr(rows, "sparkSession") else _literal(self.spark, in_arrow(table, rows, run_id))
        columns, given = [], frame.columns
        for name, column in stored_columns(table, given).items():
            value = F.col(quoted(name)) if name in given else F.lit(stamps(table, run_id).get(name))
            value = value.cast(column.type) if column.type else value
            columns.append(value.alias(column.name, metadata={"comment": column.comment}))
        return frame.select(columns)

    def _writer(self, table: Table, frame: DataFrame, note: str) -> DataFrameWriterV2:
        return frame.writeTo(self.sql_name(table)).options(**_options(note))

    def _create(self, table: Table, frame: DataFrame, note: str) -> None:
        self.create_schema()
        writer = frame.writeTo(self.sql_name(table)).using("delta").tableProperty(FIRST_NOTE_PROPERTY, note)
        writer = writer.tableProperty(FORMAT_PROPERTY, str(table.format_version))
        for name, value in first_properties(table).items():
            writer = writer.tableProperty(name, value)
        writer = writer.tableProperty("comment", table.comment) if table.comment else writer
        writer = writer.partitionedBy(*map(F.col, table.partition_by)) if table.partition_by else writer
        try:
            writer.create()  # Delta refuses a folder that holds other files.
        except AnalysisException as error:
            if self.in_catalog or "ALREADY_EXISTS" not in str(error) or not self._has_log_folder(table):
                raise
            # A first write that was killed leaves a log with no commit, which only this writer accepts.
            _saver(table, frame, note).options(**first_properties(table)).save(self.location(table))
            # It drops properties of our own in silence.
            stated = f"'{FORMAT_PROPERTY}' = '{table.format_version}'"
            self.spark.sql(f"ALTER TABLE {self.sql_name(table)} SET TBLPROPERTIES ({stated})")

    def _has_log_folder(self, table: Table) -> bool:
        try:
            self.spark.read.format("binaryFile").load(f"{self.location(table)}/_delta_log").inputFiles()
        except AnalysisException:
            return False
        return True

    def _overwrite(self, table: Table, frame: DataFrame, old: DataFrame, note: str) -> None:
        """Unlike REPLACE TABLE, this keeps the properties, the grants and the comments that the owner has set."""
        if frame.dtypes == old.dtypes:
            self._writer(table, frame, note).overwrite(F.lit(True))
            return
        for field in (field for field in old.schema.fields if field.name in frame.columns):
            frame = frame.withColumn(field.name, F.col(quoted(field.name)).alias(field.name, metadata=field.metadata))
        # With a new schema, that writer would drop the partitions.
        saver = _saver(table, frame, note).mode("overwrite").option("overwriteSchema", "true")
        if not self.in_catalog:
            saver.save(self.location(table))
            return
        try:
            saver.saveAsTable(self.sql_name(table))
        except AnalysisException as error:
            if "does not support truncate" not in str(error):  # Spark 3.5 with Delta 3.3 cannot do it by name.
                raise
            saver.save(self.spark.sql(f"DESCRIBE DETAIL {self.sql_name(table)}").collect()[0]["location"])

    def _beside(self, table: Table, frame: DataFrame, old: DataFrame, note: str) -> DataFrameWriterV2:
        """A writer for rows that must live beside older ones. Either side may have columns that the other lacks."""
        types = dict(frame.dtypes)
        require_same_types(self.location(table), dict(old.dtypes), types)
        if frame.columns != old.columns:
            names = old.columns + [name for name in frame.columns if name not in old.columns]
            nulls = {field.name: F.lit(None).cast(field.dataType).alias(field.name) for field in old.schema.fields}
            frame = frame.select([F.col(quoted(name)) if name in types else nulls[name] for name in names])
        writer = self._writer(table, frame, note)
        return writer.option("mergeSchema", "true") if types.keys() - set(old.columns) else writer


def _saver(table: Table, frame: DataFrame, note: str) -> DataFrameWriter:
    return frame.write.format("delta").options(**_options(note)).partitionBy(*table.partition_by)


def _options(note: str) -> dict[str, str]:
    """A session that overwrites partitions dynamically would keep the cohorts that have vanished."""
    return {NOTE: note, "partitionOverwriteMode": "static"}


def _condition(where: Where) -> Column:
    def among(name: str, values: list[Any]) -> Column:
        known = F.col(name).isin([value for value in values if value is not None])
        return F.col(name).isNull() if values == [None] else known | F.col(name).isNull() if None in values else known

    return reduce(operator.and_, (among(name, list(values)) for name, values in where.items()))


def _literal(spark: SparkSession, rows: pa.Table) -> DataFrame:
    """A frame of one partition. The rows travel as JSON inside the plan, as `createDataFrame` would start Python."""
    plain = records(rows)
    chunks = [plain[start : start + _ROWS_A_LITERAL] for start in range(0, max(len(plain), 1), _ROWS_A_LITERAL)]
    texts = F.array([F.lit(json.dumps(chunk, default=lambda day: day.isoformat())) for chunk in chunks])
    parsed = F.from_json("text", T.ArrayType(from_arrow_schema(rows.schema)), {"mode": "FAILFAST"})
    return spark.range(0, 1, 1, 1).select(F.explode(texts).alias("text")).select(F.inline(parsed))
