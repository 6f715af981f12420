"""Writing a simulated transaction log."""

import os

from pyspark.errors import AnalysisException
from pyspark.sql import DataFrame

from clvspark.engines import paths
from clvspark.errors import StorageError


def write_log(frame: DataFrame, path: str, file_format: str) -> str:
    """Write to a new folder, and return its full path. Nothing that is there is ever replaced: it may be real."""
    path = paths.resolved(path, frame.sparkSession)
    taken = StorageError(f"{path} exists already. Delete it, or choose another --output.")
    if os.path.isfile(path) or os.path.isdir(path) and os.listdir(path):
        raise taken
    writer = frame.write.format(file_format).mode("append" if os.path.isdir(path) else "error")
    try:
        (writer.option("header", "true") if file_format == "csv" else writer).save(path)
    except AnalysisException as error:
        if "already exists" in str(error):
            raise taken from None
        raise
    return path
