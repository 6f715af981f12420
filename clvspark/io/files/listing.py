"""The files that a path stands for, listed once.

Files that this process can open are looked at directly. Others are reached through Spark, which has the credentials.
"""

import glob
import hashlib
import os
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from urllib.parse import unquote

from pyspark.errors import AnalysisException
from pyspark.sql import DataFrame, DataFrameReader, SparkSession
from pyspark.sql import functions as F

from clvspark.errors import InputError

# What Spark, Office and file managers leave beside the data.
_CLUTTER = re.compile(r"\.|_[^=]*$|~\$|(?:thumbs\.db|desktop\.ini)$", re.IGNORECASE)
_WILDCARD = re.compile(r"[*?\[{]")


@dataclass(frozen=True)
class InputFile:
    path: str
    size: int
    modified: int
    local: bool

    @property
    def spark_can_open(self) -> bool:
        """Spark passes over these names in silence, or Hadoop takes them for a URI."""
        name = self.path.rsplit("/", 1)[-1]
        return not name.startswith((".", "_")) and ":" not in name


def is_uri(path: str) -> bool:
    return bool(re.match(r"[A-Za-z][\w+.-]+:/", path))


def resolved(path: str) -> str:
    """Relative paths are made absolute, because Spark's working directory need not be ours."""
    return path.rstrip("/") if is_uri(path) else os.path.abspath(os.path.expanduser(path))


def literal(path: str) -> str:
    """Spark takes every path for a glob."""
    return re.sub(r"([*?\[\]{}\\])", r"\\\1", path)


def folder_of(path: str) -> str:
    """The part of a path before its first wildcard."""
    wildcard = _WILDCARD.search(path)
    return path[: wildcard.start()].rsplit("/", 1)[0] if wildcard and not os.path.exists(path) else path


def delta_root(spark: SparkSession, path: str) -> str | None:
    """The Delta table that `path` is, or lies in."""
    folder = folder_of(path)
    if not is_uri(folder) and os.path.exists(folder):
        parents = [folder]
        while os.path.dirname(parents[-1]) != parents[-1]:
            parents.append(os.path.dirname(parents[-1]))
        return next((parent for parent in parents if os.path.isdir(os.path.join(parent, "_delta_log"))), None)
    root = re.sub(r"(/[^/]*=[^/]*)*(/[^/]*\.parquet)?$", "", folder)
    log = _binary_files(spark, f"{literal(root)}/_delta_log/*.json")
    return root if log is not None and not log.select("path").isEmpty() else None


def list_files(spark: SparkSession, path: str) -> list[InputFile]:
    files = [] if is_uri(path) else _local_files(path)
    if not files and not os.path.exists(path):
        files = _remote_files(spark, path)
    if not files and not os.path.isdir(path):
        raise InputError(f"There is no file at {path}. Check the path.")
    files = [file for file in files if file.size]
    if not files:
        raise InputError(f"{path} is empty. Check the path, and that the export finished.")
    return sorted(files, key=lambda file: file.path)


def fingerprint(files: Sequence[InputFile]) -> str:
    digest = hashlib.sha256(repr([(file.path, file.size, file.modified) for file in files]).encode()).hexdigest()
    return (
        f"{len(files)} {'files' if len(files) > 1 else 'file'}, {sum(file.size for file in files)} bytes, {digest[:16]}"
    )


def partition_columns(file: InputFile, folder: str) -> tuple[str, ...]:
    """The names in folders such as `channel=web` between `folder` and the file."""
    depth = len([part for part in re.sub(r"^\w+:", "", folder).split("/") if part])
    parts = [part for part in re.sub(r"^\w+:", "", file.path).split("/") if part][depth:-1]
    return tuple(unquote(part.split("=")[0]) for part in parts if "=" in part)


def load(reader: DataFrameReader, files: Sequence[InputFile], folder: str) -> DataFrame:
    """Read exactly these files, so that one that arrives during the run is not seen by half of it."""
    if partition_columns(files[0], folder):
        reader = reader.option("basePath", folder)
    return reader.load([literal(file.path) for file in files])


def _local_files(path: str) -> list[InputFile]:
    if os.path.isfile(path):
        paths = [path]
    else:
        roots = [path] if os.path.isdir(path) else [p for p in glob.glob(path, recursive=True) if _is_data(p)]
        paths = list({file for root in roots for file in _walk(root)})
    stats = {name: os.stat(name) for name in paths}
    return [InputFile(name, stat.st_size, stat.st_mtime_ns, local=True) for name, stat in stats.items()]


def _is_data(path: str) -> bool:
    return not _CLUTTER.match(os.path.basename(path))


def _walk(path: str) -> Iterator[str]:
    if not os.path.isdir(path):
        if not os.path.exists(path):
            raise InputError(f"{path} is a link to nothing. Repair or remove it.")
        yield path
        return
    if os.path.isdir(os.path.join(path, "_delta_log")):
        raise InputError(f"{path} is a Delta table among other files. Name the table's own folder as the path.")
    try:
        names = os.listdir(path)
    except OSError as error:
        raise InputError(f"The folder {path} cannot be read: {error.strerror}. Check its permissions.") from None
    for name in filter(_is_data, names):
        yield from _walk(os.path.join(path, name))


def _binary_files(spark: SparkSession, path: str) -> DataFrame | None:
    try:
        frame = spark.read.format("binaryFile").option("recursiveFileLookup", True).load(path)
        return frame if frame.columns else None  # Over Spark Connect, asking for the columns finds a wrong path.
    except AnalysisException as error:
        if "PATH_NOT_FOUND" in str(error):
            return None
        raise


def _remote_files(spark: SparkSession, path: str) -> list[InputFile]:
    frame = _binary_files(spark, path)
    rows = [] if frame is None else frame.select("path", "length", F.unix_millis("modificationTime")).collect()
    return [InputFile(name, size, modified, local=False) for name, size, modified in rows if _is_data(name)]
