"""The rows in which two versions of a Delta table differ."""

import hashlib
import os
import re
from collections.abc import Sequence
from functools import cached_property
from posixpath import basename

from pyspark.sql import DataFrame, Row, SparkSession
from pyspark.sql import functions as F

from clvspark import paths
from clvspark.config.input import Source
from clvspark.engines.frames_spark import quoted

# After anything else, such as a renamed column or a restore, an unchanged file may no longer mean what it did.
_NO_ROWS_CHANGE = {"OPTIMIZE", "VACUUM START", "VACUUM END", "SET TBLPROPERTIES", "UNSET TBLPROPERTIES"}
_NO_ROWS_CHANGE |= {"ADD CONSTRAINT", "DROP CONSTRAINT", "COMPUTE STATS", "CLUSTER BY"}
_ROWS_CHANGE = {"WRITE", "STREAMING UPDATE", "COPY INTO", "DELETE", "UPDATE", "MERGE"}
_PLAIN_PATH = re.compile(r"[\w/:.=@-]+", re.ASCII)
_TOO_OLD = (
    "the input's version {} is older than its table property delta.deletedFileRetentionDuration, which is 7 days "
    "unless you raise it"
)
_FEED_COLUMNS = ("_change_type", "_commit_version", "_commit_timestamp")


class ChangesUnknown(Exception):
    """Why a run cannot build on the one before. It is no fault: the run reads everything instead."""


class DeltaInput:
    """A Delta table, and `frame`, its rows at `version`."""

    def __init__(self, spark: SparkSession, source: Source, frame: DataFrame, version: int) -> None:
        self._spark, self._table, self.frame, self.version = spark, source.table, frame, version
        self._path = "" if source.table else paths.resolved(str(source.path), spark)
        self._name = source.table or f"delta.{quoted(self._path)}"

    @cached_property
    def _detail(self) -> Row:
        return self._spark.sql(f"DESCRIBE DETAIL {self._name}").collect()[0]

    @cached_property
    def _files(self) -> set[str]:
        return set(self.frame.inputFiles())

    def identity(self) -> str:
        """What tells this version from one of the same number in a table that was made again or put back."""
        return self._identity(self._files)

    def _identity(self, files: set[str]) -> str:
        return hashlib.sha256(repr((self._detail["id"], sorted(files))).encode()).hexdigest()

    def changes(self, since: int, identity: str, columns: Sequence[str]) -> tuple[list[tuple[DataFrame, int]], str]:
        """Frames of rows that came (1) or went (-1) after the version `since`, and how they were found.

        A row that was only copied to another file may be in both. Only `columns` are sure to have their values.
        """
        old, old_files = self._earlier(since) if since < self.version else (self.frame, self._files)
        if since > self.version or self._identity(old_files) != identity:
            if old is None:
                raise ChangesUnknown(_TOO_OLD.format(since))
            raise ChangesUnknown("the input is another table than last time, or was put back to an earlier state")
        if since == self.version:
            return [], "the input is unchanged"
        commits = self._commits(since)
        only_added = all(map(_only_adds, commits))
        went, came = old_files - self._files, self._files - old_files
        feed = self._detail["properties"].get("delta.enableChangeDataFeed", "").lower() == "true"
        # The feed may have been off before a change of properties.
        feed = feed and not any("enableChangeDataFeed" in str(commit["operationParameters"]) for commit in commits)
        if feed and (went or not only_added):
            rows = self._read(readChangeFeed="true", startingVersion=since + 1, endingVersion=self.version)
            new = F.col("_change_type").isin("insert", "update_postimage")
            sides = [(rows.where(new), 1), (rows.where(~new), -1)]
            return [(side.drop(*_FEED_COLUMNS), sign) for side, sign in sides], "from the change feed"
        if "deletionVectors" in self._detail["tableFeatures"] and not only_added:
            raise ChangesUnknown("rows may be hidden by deletion vectors, and delta.enableChangeDataFeed is off")
        both = [(self.frame, came, self._files, 1), (old, went, old_files, -1)]
        try:
            found = [(self._rows_of(frame, files, among, columns), sign) for frame, files, among, sign in both if files]
        except Exception as error:
            raise error if old is not None else ChangesUnknown(_TOO_OLD.format(since)) from None
        return found, "from the files that were added or removed"

    def _earlier(self, since: int) -> tuple[DataFrame | None, set[str]]:
        """The table at that version, and its files. Where Delta will no longer read it, its log still names those."""
        try:
            old = self._read(versionAsOf=since)
            return old, set(old.inputFiles())
        except Exception as error:
            if "deletedFileRetentionDuration" not in str(error):
                raise
        location, files = self._detail["location"], set(self._files)
        logs = [paths.literal(f"{location}/_delta_log/{n:020}.json") for n in range(since + 1, self.version + 1)]
        try:
            actions = self._spark.read.schema("add struct<path: string>, remove struct<path: string>").json(logs)
            rows = actions.select("_metadata.file_name", "add.path", "remove.path").collect()
        except Exception as error:  # The commits have expired, or a catalog keeps its tables' files to itself.
            raise ChangesUnknown(_TOO_OLD.format(since)) from error
        # The log has paths within the table. Today's files show how Spark writes what comes before those.
        added = {row[1] for row in rows if row[1]}
        roots = (file.removesuffix(path) for path in added for file in files if file.endswith(f"/{path}"))
        root = next(roots, f"{location}/")
        # Backwards, and within a commit first undoing what it added.
        for _, came, went in sorted(rows, key=lambda row: (row[0], bool(row[1])), reverse=True):
            files.discard(f"{root}{came}")
            files.update([f"{root}{went}"] if went else [])
        return None, files

    def _read(self, **options: str | int) -> DataFrame:
        reader = self._spark.read.format("delta").options(**options)
        return reader.table(self._table) if self._table else reader.load(self._path)

    def _commits(self, since: int) -> list[Row]:
        history = self._spark.sql(f"DESCRIBE HISTORY {self._name}")
        history = history.where(F.col("version").between(since + 1, self.version))
        commits = history.select("operation", "operationParameters").collect()
        if len(commits) != self.version - since:
            raise ChangesUnknown(f"the input's history no longer goes back to version {since}")
        if others := {str(commit["operation"]) for commit in commits} - _ROWS_CHANGE - _NO_ROWS_CHANGE:
            raise ChangesUnknown(f"the input's history has the operation {min(others)}")
        return commits

    def _rows_of(self, frame: DataFrame | None, files: set[str], among: set[str], columns: Sequence[str]) -> DataFrame:
        """The rows of `frame` that are in `files`, which are some of all its files, `among`."""
        detail = self._detail
        plain = detail["minReaderVersion"] == 1 and not set(columns) & set(detail["partitionColumns"])
        # Databricks refuses to read a table's files as Parquet.
        if plain and all(map(_PLAIN_PATH.fullmatch, files)) and "DATABRICKS_RUNTIME_VERSION" not in os.environ:
            return self._spark.read.schema(self.frame.schema).parquet(*sorted(files))
        # Delta opens every file for this, but alone knows partition values, mapped names and deleted rows.
        names = {basename(file) for file in files}
        if (
            frame is None
            or not all(map(_PLAIN_PATH.fullmatch, names))
            or any(basename(file) in names for file in among - files)
        ):
            raise ChangesUnknown("the input's files cannot be told apart by name")
        return frame.where(F.col("_metadata.file_name").isin(sorted(names)))


def _only_adds(commit: Row) -> bool:
    parameters = commit["operationParameters"] or {}
    appends = "Append" in (parameters.get("mode"), parameters.get("outputMode"))
    return appends or commit["operation"] in (*_NO_ROWS_CHANGE, "COPY INTO")
