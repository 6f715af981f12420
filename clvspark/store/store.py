"""Reading and writing the declared tables, in a folder or a catalog schema."""

import os
import re
import uuid

from pyspark.errors import AnalysisException, PySparkException
from pyspark.sql import Column, DataFrame, DataFrameWriterV2, SparkSession
from pyspark.sql import functions as F

from clvspark.config.output import OutputSettings
from clvspark.engines import paths
from clvspark.engines.faults import passing_fault
from clvspark.engines.frames_spark import quoted
from clvspark.errors import SettingsError, StorageError
from clvspark.store.faults import means_absent, storage_errors
from clvspark.store.frames import Records, conform, from_rows
from clvspark.store.tables.declaration import FORMAT_VERSION, Table

_VERSION = "clvspark.format_version"
# In place of a version: Unity Catalog refuses the history of a table with a row filter or a column mask.
UNVERSIONED = -2


class Warehouse:
    """The output tables of one run. Each write is one Delta commit: a reader sees all of it or none."""

    def __init__(self, spark: SparkSession, output: OutputSettings, run_id: str) -> None:
        if not (output.path or output.schema):
            raise SettingsError("No output is named. Give --output FOLDER, or set output.path or output.schema.")
        self.spark = spark
        self.run_id = run_id
        self.in_catalog = not output.path
        self.root = paths.resolved(output.path, spark) if output.path else str(output.schema)
        self._checked: dict[str, tuple[int, DataFrame]] = {}
        self._wrote: dict[str, tuple[int, int]] = {}  # the Delta version and format version of our last write

    def location(self, table: Table) -> str:
        """The table's path, or its name in the catalog."""
        return f"{self.root}{'.' if self.in_catalog else '/'}{table.name}"

    @property
    def _on_this_disk(self) -> bool:
        """A plain path can also be on the disk of a Spark Connect server, or a volume whose listing lags."""
        elsewhere = paths.is_connect(self.spark) or "DATABRICKS_RUNTIME_VERSION" in os.environ
        return not (self.in_catalog or paths.is_uri(self.root) or elsewhere)

    def exists(self, table: Table) -> bool:
        return self.version(table) is not None

    def version(self, table: Table) -> int | None:
        """The table's latest Delta version, or None if there is no Delta table."""
        if self._on_this_disk:  # A look at the folder spares a query.
            if not os.path.lexists(self.location(table)):
                return None
            if (latest_here := _last_commit(self.location(table))) is not None:
                return latest_here
        try:
            with storage_errors(self.location(table)):
                latest = self.spark.sql(f"DESCRIBE HISTORY {self.sql_name(table)} LIMIT 1").collect()
        except PySparkException as error:
            if means_absent(error):
                return None
            if self.in_catalog and not passing_fault(error):
                return UNVERSIONED if self.spark.catalog.tableExists(self.sql_name(table)) else None
            raise
        return int(latest[0]["version"]) if latest else None

    def read(self, table: Table) -> DataFrame:
        """The table as it is now. Later writes do not change the frame."""
        frame = self.find(table)
        if frame is None:
            raise StorageError(
                f"There is no table {self.location(table)}. Run `clvspark {table.written_by}` first, or check the "
                "output settings."
            )
        return frame

    def find(self, table: Table) -> DataFrame | None:
        """As `read`, but None if there is no such table."""
        version = self.version(table)
        if version is None:
            return None
        if version == UNVERSIONED or self._checked.get(table.name, (None,))[0] != version:
            frame = self._pinned(table, version)
            if self._wrote.get(table.name) != (version, table.format_version):
                self._check(table, frame)
            self._checked[table.name] = version, frame
        return self._checked[table.name][1]

    def _pinned(self, table: Table, version: int) -> DataFrame:
        reader, name = self.spark.read.format("delta"), self.sql_name(table)
        if not self.in_catalog:
            return reader.option("versionAsOf", version).load(self.location(table))
        try:
            if version != UNVERSIONED and (frame := reader.option("versionAsOf", version).table(name)).columns:
                return frame
        except PySparkException as error:
            if passing_fault(error):
                raise
        return self.spark.table(name)

    def delete(self, table: Table, customers: DataFrame) -> None:
        """Remove the rows of the customers whose ids, as text, are in a frame's column `id`."""
        customers.createOrReplaceTempView(view := f"clvspark_{uuid.uuid4().hex}")
        try:
            with storage_errors(self.location(table)):
                self.spark.sql(
                    f"MERGE INTO {self.sql_name(table)} AS stored USING {view} AS gone "
                    "ON cast(stored.customer_id AS string) = gone.id WHEN MATCHED THEN DELETE"
                )
        finally:
            self.spark.catalog.dropTempView(view)

    def replace(self, table: Table, rows: DataFrame | Records, where: Column | None = None) -> None:
        """Replace the rows that match `where`, or all of them, by a frame or a short list of dicts."""
        frame, old = self._frame(table, rows), self.find(table)
        with storage_errors(self.location(table)):
            if old is None:
                self._create(table, frame)
            elif where is not None:
                self._adding(table, frame, old).overwrite(where)
            elif frame.dtypes == old.dtypes:
                # Unlike a new definition, this keeps the properties that the table's owner has set.
                # A session that overwrites partitions dynamically would keep the cohorts that have vanished.
                frame.writeTo(self.sql_name(table)).option("partitionOverwriteMode", "static").overwrite(F.lit(True))
            else:
                self._redefine(table, frame)
        self._note_write(table, old)

    def append(self, table: Table, rows: DataFrame | Records) -> None:
        frame, old = self._frame(table, rows), self.find(table)
        with storage_errors(self.location(table)):
            if old is None:
                self._create(table, frame)
            else:
                self._adding(table, frame, old).append()
        self._note_write(table, old)

    def _note_write(self, table: Table, old: DataFrame | None) -> None:
        """A table that ends with our commit needs no query to show that it is ours. Any other commit comes later."""
        self._wrote[table.name] = 0 if old is None else self._checked[table.name][0] + 1, table.format_version

    def sql_name(self, table: Table) -> str:
        return f"{self._schema()}.{table.name}" if self.in_catalog else f"delta.{quoted(self.location(table))}"

    def create_schema(self) -> None:
        if self.in_catalog and not self.spark.catalog.databaseExists(self._schema()):
            self.spark.sql(f"CREATE SCHEMA IF NOT EXISTS {self._schema()}")

    def _schema(self) -> str:
        return ".".join(quoted(part.strip("`")) for part in re.findall(r"`[^`]+`|[^.]+", self.root))

    def _frame(self, table: Table, rows: DataFrame | Records) -> DataFrame:
        frame = from_rows(self.spark, table, rows) if isinstance(rows, list | tuple) else rows
        return conform(table, frame, self.run_id)  # type: ignore[arg-type]

    def _check(self, table: Table, frame: DataFrame) -> None:
        comments = {field.name: field.metadata.get("comment", "") for field in frame.schema.fields}
        if "clvspark" not in comments.get(FORMAT_VERSION.name, ""):
            raise StorageError(
                f"{self.location(table)} is a table that clvspark did not write, so it is left alone. "
                "Move it, or choose another output."
            )
        # Delta answers this from its file statistics, without reading the data.
        stored = frame.agg(F.max(FORMAT_VERSION.name)).collect()[0][0] or 0
        if stored > table.format_version:
            raise StorageError(
                f"{self.location(table)} has format version {stored}, and this clvspark knows versions up to "
                f"{table.format_version}. Upgrade clvspark, or choose another output."
            )

    def _create(self, table: Table, frame: DataFrame) -> None:
        self.create_schema()
        try:
            self._defining(table, frame).create()  # Delta refuses a folder that holds other files.
        except AnalysisException as error:
            if self.in_catalog or "ALREADY_EXISTS" not in str(error) or not self._has_log_folder(table):
                raise
            # A first write that was killed leaves a log with no commit, which only this writer accepts.
            self._save(table, frame, self.location(table), "error")

    def _has_log_folder(self, table: Table) -> bool:
        try:
            self.spark.read.format("binaryFile").load(f"{self.location(table)}/_delta_log").inputFiles()
        except AnalysisException:
            return False
        return True

    def _redefine(self, table: Table, frame: DataFrame) -> None:
        path = self.location(table)
        if self.in_catalog:
            try:
                self._defining(table, frame).replace()
                return
            except AnalysisException as error:
                if "does not support truncate" not in str(error):  # Spark 3.5 with Delta 3.3 cannot do it by name.
                    raise
            path = self.spark.sql(f"DESCRIBE DETAIL {self.sql_name(table)}").collect()[0]["location"]
        self._save(table, frame, path, "overwrite")

    def _save(self, table: Table, frame: DataFrame, path: str, mode: str) -> None:
        writer = frame.write.format("delta").options(overwriteSchema="true", partitionOverwriteMode="static")
        writer.mode(mode).partitionBy(*table.partition_by).save(path)
        # This writer drops properties of our own in silence.
        self.spark.sql(
            f"ALTER TABLE {self.sql_name(table)} SET TBLPROPERTIES ('{_VERSION}' = '{table.format_version}')"
        )

    def _defining(self, table: Table, frame: DataFrame) -> DataFrameWriterV2:
        writer = frame.writeTo(self.sql_name(table)).using("delta")
        writer = writer.tableProperty(_VERSION, str(table.format_version))
        # Databricks turns these on by default, and they keep other readers out.
        if "DATABRICKS_RUNTIME_VERSION" in os.environ:
            writer = writer.tableProperty("delta.enableDeletionVectors", "false")
        if table.comment:
            writer = writer.tableProperty("comment", table.comment)
        return writer.partitionedBy(*map(F.col, table.partition_by)) if table.partition_by else writer

    def _adding(self, table: Table, frame: DataFrame, old: DataFrame) -> DataFrameWriterV2:
        """A writer for rows that must live beside older ones. Either side may have columns that the other lacks."""
        types = dict(frame.dtypes)
        for name, kind in old.dtypes:
            if types.get(name, kind) != kind:
                raise StorageError(
                    f"{name} is {kind} in {self.location(table)} but {types[name]} now, so old and new rows cannot "
                    "share the table. Rewrite all of it, or choose another output."
                )
        if frame.columns != old.columns:
            names = old.columns + [name for name in frame.columns if name not in old.columns]
            nulls = {field.name: F.lit(None).cast(field.dataType).alias(field.name) for field in old.schema.fields}
            frame = frame.select([F.col(quoted(name)) if name in types else nulls[name] for name in names])
        writer = frame.writeTo(self.sql_name(table))
        return writer.option("mergeSchema", "true") if types.keys() - set(old.columns) else writer


def _last_commit(path: str) -> int | None:
    """The last version in a log on this machine. If that has none, only Spark can tell what the folder is."""
    try:
        names = os.listdir(f"{path}/_delta_log")
    except OSError:
        return None
    return max((int(name[:20]) for name in names if re.fullmatch(r"\d{20}\.json", name)), default=None)
