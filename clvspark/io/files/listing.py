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
from clvspark.paths import is_uri, literal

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


def folder_of(path: str) -> str:
    """The part of a path before its first wildcard."""
    wildcard = _WILDCARD.search(path)
    return path[: wildcard.start()].rsplit("/", 1)[0] if wildcard and not os.path.exists(path) else path


def is_delta_table(spark: SparkSession, path: str) -> bool:
    return bool(_delta_tables(spark, path, ""))


def enclosing_table(spark: SparkSession, files: Sequence[InputFile]) -> str | None:
    """A Delta table that one of these files lies in, however far above it, and whatever its folder is called."""
    paths = [file.path.split("/")[:-1] for file in files]
    shared = os.path.commonprefix(paths)
    top = 3 if "://" in files[0].path else 2  # the first folder, after any scheme and host
    above = [("/".join(shared[:end]), "") for end in range(top, len(shared) + 1)]
    below = [("/".join(shared), "/*" * depth) for depth in range(1, max(map(len, paths)) - len(shared) + 1)]
    for folder, wildcards in above + below:
        for table in _delta_tables(spark, folder, wildcards):
            if any(file.path.startswith(f"{table}/") for file in files):
                return table
    return None


def _delta_tables(spark: SparkSession, folder: str, wildcards: str) -> list[str]:
    if not is_uri(folder) and os.path.exists(folder or "/"):
        return [os.path.dirname(log) for log in glob.glob(f"{glob.escape(folder)}{wildcards}/_delta_log")]
    try:
        commits = _binary_files(spark, f"{literal(folder)}{wildcards}/_delta_log/*.json")
        found = (
            [] if commits is None else commits.select(F.substring_index("path", "/_delta_log/", 1)).distinct().collect()
        )
    except Exception as error:
        if not re.search(
            r"AccessDenied|AccessControl|Permission denied|PERMISSION_DENIED|Forbidden|not a directory", str(error)
        ):
            raise
        found = []  # A job may be let into its own folder and none above.
    return [row[0] for row in found]


def list_files(spark: SparkSession, path: str) -> list[InputFile]:
    files = [] if is_uri(path) else _local_files(path)
    if not files and not os.path.exists(path):
        files = _remote_files(spark, path)
    if not files and not os.path.isdir(path):
        here = os.path.exists(re.sub(r"^[^/]*:(//[^/]*)?", "", path))
        hint = "A plain path is on Spark's default file system: for the driver's own disk, start it with file://."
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
    frame = _binary_files(spark, path)
    rows = [] if frame is None else frame.select("path", "length", F.unix_millis("modificationTime")).collect()
    return [InputFile(name, size, modified, local=False) for name, size, modified in rows if _is_data(name)]
