"""The files that a path stands for on Spark, which has the credentials. Local ones are looked at directly."""

import os
from collections.abc import Sequence

from pyspark.errors import AnalysisException
from pyspark.sql import DataFrame, DataFrameReader, SparkSession
from pyspark.sql import functions as F

from clvspark.engines.faults import DENIED
from clvspark.engines.paths import is_uri, literal, on_driver
from clvspark.io.files.listing import (
    WILDCARD,
    InputFile,
    bare,
    is_data,
    local_files,
    local_table_around,
    partitions,
    usable,
)


def is_delta_table(spark: SparkSession, path: str) -> bool:
    return os.path.isdir(f"{path}/_delta_log") if os.path.exists(path) else bool(_delta_tables(spark, path))


def enclosing_table(spark: SparkSession, files: Sequence[InputFile], named: str) -> str | None:
    """A Delta table that one of these files lies in, however far from the `named` folder, and whatever it is called."""
    if here := [path for file in files if (path := on_driver(file.path)) and os.path.exists(path)]:
        return local_table_around(here)
    real = [file.path for file in files]
    folders = [path.split("/")[:-1] for path in real]
    shared = os.path.commonprefix(folders)
    top = 3 if "://" in real[0] else 2  # the first folder, after any scheme and host
    above = [("/".join(shared[:end]), "") for end in range(top, len(shared) + 1)]
    below = [("/".join(shared), "/*" * depth) for depth in range(1, max(map(len, folders)) - len(shared) + 1)]
    for folder, wildcards in above + below:
        # A job may be let into its own folder and none above.
        for table in _delta_tables(spark, folder, wildcards, may_be_denied=len(bare(folder)) < len(bare(named))):
            if any(path.startswith(f"{table}/") for path in real):
                return table
    return None


def _delta_tables(spark: SparkSession, folder: str, wildcards: str = "", may_be_denied: bool = False) -> list[str]:
    try:
        commits = _binary_files(spark, f"{literal(folder)}{wildcards}/_delta_log/*.json")
        tables = None if commits is None else commits.select(F.substring_index("path", "/_delta_log/", 1)).distinct()
        return [] if tables is None else [row[0] for row in tables.collect()]
    except Exception as error:
        # HDFS refuses to look below a file.
        if "not a directory" in str(error) or (may_be_denied and DENIED.search(str(error))):
            return []
        raise


def list_files(spark: SparkSession, path: str) -> list[InputFile]:
    files = [] if is_uri(path) else local_files(path)
    if not files and not os.path.exists(path):
        files = _remote_files(spark, path)
    return usable(files, path)


def load(reader: DataFrameReader, files: Sequence[InputFile], folder: str) -> DataFrame:
    """Read exactly these files, so that one that arrives during the run is not seen by half of it."""
    if partitions(files[0], folder):
        reader = reader.option("basePath", folder)
    return reader.load([literal(file.path) for file in files])


def _binary_files(spark: SparkSession, path: str) -> DataFrame | None:
    try:
        frame = spark.read.format("binaryFile").option("recursiveFileLookup", True).load(path)
        return frame if frame.columns else None  # Over Spark Connect, asking for the columns finds a wrong path.
    except AnalysisException as error:
        if "PATH_NOT_FOUND" in str(error):
            return None
        raise


def _remote_files(spark: SparkSession, path: str) -> list[InputFile]:
    # As on this machine, a name such as `orders [1]` is a glob only if nothing has that very name.
    frame = _binary_files(spark, literal(path))
    frame = _binary_files(spark, path) if frame is None and WILDCARD.search(path) else frame
    rows = [] if frame is None else frame.select("path", "length", F.unix_millis("modificationTime")).collect()
    return [InputFile(name, size, modified, local=False) for name, size, modified in rows if is_data(name)]
