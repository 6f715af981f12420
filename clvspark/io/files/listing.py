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

from clvspark.engines.paths import is_uri, literal, on_driver
from clvspark.errors import InputError

# What Spark, Office and file managers leave beside the data.
_CLUTTER = re.compile(r"\.|_[^=]*$|~\$|(?:thumbs\.db|desktop\.ini)$", re.IGNORECASE)
_DENIED = re.compile(r"AccessDenied|AccessControl|Permission denied|PERMISSION_DENIED|Forbidden")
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


def folder_of(path: str, files: Sequence[InputFile]) -> str:
    """The part of a path before its first wildcard, unless the files show that it has none."""
    wildcard = _WILDCARD.search(path)
    return path[: wildcard.start()].rsplit("/", 1)[0] if wildcard and _bare(path) not in files[0].path else path


def _bare(path: str) -> str:
    return re.sub(r"^[^/]*:(//[^/]*)?", "", path)


def is_delta_table(spark: SparkSession, path: str) -> bool:
    return os.path.isdir(f"{path}/_delta_log") if os.path.exists(path) else bool(_delta_tables(spark, path))


def enclosing_table(spark: SparkSession, files: Sequence[InputFile], named: str) -> str | None:
    """A Delta table that one of these files lies in, however far from the `named` folder, and whatever it is called."""
    here = [on_driver(file.path) for file in files]
    real = [os.path.realpath(path) for path in here if path and os.path.exists(path)]
    is_local, real = bool(real), real or [file.path for file in files]
    folders = [path.split("/")[:-1] for path in real]
    shared = os.path.commonprefix(folders)
    if is_local:
        parents = {"/".join(parts[:end]) for parts in folders for end in range(2, len(parts) + 1)}
        return min((parent for parent in parents if os.path.isdir(f"{parent}/_delta_log")), default=None)
    top = 3 if "://" in real[0] else 2  # the first folder, after any scheme and host
    above = [("/".join(shared[:end]), "") for end in range(top, len(shared) + 1)]
    below = [("/".join(shared), "/*" * depth) for depth in range(1, max(map(len, folders)) - len(shared) + 1)]
    for folder, wildcards in above + below:
        # A job may be let into its own folder and none above.
        for table in _delta_tables(spark, folder, wildcards, may_be_denied=len(_bare(folder)) < len(_bare(named))):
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
        if "not a directory" in str(error) or (may_be_denied and _DENIED.search(str(error))):
            return []
        raise


def list_files(spark: SparkSession, path: str) -> list[InputFile]:
    files = [] if is_uri(path) else _local_files(path)
    if not files and not os.path.exists(path):
        files = _remote_files(spark, path)
    if not files and not os.path.isdir(path):
        here = os.path.exists(_bare(path))
        hint = "The driver's disk has one, but a plain path is on Spark's default file system. Copy it there."
        raise InputError(f"There is no file at {path}. {hint if here else 'Check the path.'}")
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
    # As on this machine, a name such as `orders [1]` is a glob only if nothing has that very name.
    frame = _binary_files(spark, literal(path))
    frame = _binary_files(spark, path) if frame is None and _WILDCARD.search(path) else frame
    rows = [] if frame is None else frame.select("path", "length", F.unix_millis("modificationTime")).collect()
    return [InputFile(name, size, modified, local=False) for name, size, modified in rows if _is_data(name)]
