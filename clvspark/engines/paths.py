"""What a path means, for inputs, tables, settings and the report alike, and single files behind any path.

A URI says its file system. A plain path is on the session's default one, which on a cluster is not the driver's disk.
"""

import os
import re
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any
from urllib.parse import unquote, urlparse

from clvspark.engines.faults import cause
from clvspark.engines.launcher.session import get_session
from clvspark.errors import ClvsparkError, InputError, SettingsError, StorageError

# Databricks mounts these on the driver. Spark knows a volume by the same path, and the others by a URI.
_MOUNTS = {
    "/Volumes/": "/Volumes/",
    "dbfs:/Volumes/": "/Volumes/",
    "/Workspace/": "file:/Workspace/",
    "/dbfs/": "dbfs:/",
}


def is_uri(path: str) -> bool:
    return bool(re.match(r"[A-Za-z][\w+.-]+:/", path))


def literal(path: str) -> str:
    """Spark takes every path for a glob."""
    return re.sub(r"([*?\[\]{}\\])", r"\\\1", path)


def is_connect(spark: Any) -> bool:
    return ".connect." in type(spark).__module__


def resolved(path: str | os.PathLike[str], spark: Any = None) -> str:
    """A URI, or else an absolute path that means the same to Spark and to this process."""
    given = os.fspath(path)
    path = given.rstrip("/") if is_uri(given) else os.path.abspath(os.path.expanduser(given))
    if path.startswith("file:") and "%" in path and not os.path.exists(str(on_driver(path))):
        path = unquote(path)  # Hadoop takes a URI literally, but Python writes a space in one as %20.
    if spark is not None and "DATABRICKS_RUNTIME_VERSION" in os.environ:
        mount = next((start for start in _MOUNTS if path.startswith(start)), None)
        return _MOUNTS[mount] + path.removeprefix(mount) if mount else path if is_uri(path) else f"dbfs:{path}"
    if spark is None or is_uri(path) or (default := _default_file_system(spark)).startswith("file:"):
        return path
    if not given.startswith("/") and spark.conf.get("spark.submit.deployMode", "") == "cluster":
        raise SettingsError(
            f"The path {given} starts at the driver's working directory, which in cluster mode is new for each run. "
            f"Write it in full, such as {default}/data/{os.path.basename(path)}."
        )
    return default + path


def for_executors(path: str, spark: Any) -> str:
    """As `resolved`, for data that Spark's executors must reach."""
    if "DATABRICKS_RUNTIME_VERSION" in os.environ and not (is_uri(path) or path.startswith("/")):
        raise SettingsError(
            f"The path {path} is relative, which on Databricks means a workspace folder that executors cannot reach. "
            "Write it in full, such as /Volumes/catalog/schema/volume/orders, or name a table."
        )
    return resolved(path, spark)


def _default_file_system(spark: Any) -> str:
    try:
        named = str(spark.sql("SET fs.defaultFS").collect()[0]["value"])
    except Exception:  # A managed platform may hide it. A plain path then goes to Spark as it is.
        named = ""
    return re.sub(r"(://[^/]*)/$", r"\1", named) if is_uri(named) else "file:"


def on_driver(path: str) -> str | None:
    """The name by which this process opens a resolved path, if it can."""
    return re.sub(r"^file:(//(localhost)?)?(?=/)", "", path) if path.startswith("file:") or not is_uri(path) else None


@contextmanager
def fetched(path: str | os.PathLike[str], spark: Any = None) -> Iterator[str]:
    """A name on the driver's disk for a small file. Without `spark`, a URI is read by the session that is at hand."""
    if (local := on_driver(path := resolved(path, spark))) is not None:
        yield local
        return
    try:
        found = (spark or get_session()).read.format("binaryFile").load(literal(path)).select("content").take(2)
    except ClvsparkError:
        raise
    except Exception as error:
        raise InputError(f"Spark cannot read {path}: {cause(error)}") from error
    if len(found) != 1:
        raise InputError(f"{path} is not one file with content. Check the path.")
    with tempfile.TemporaryDirectory(prefix="clvspark-") as folder:
        with open(local := os.path.join(folder, os.path.basename(path)), "wb") as stream:
            stream.write(found[0][0])
        yield local


def can_write_file(path: str, spark: Any) -> bool:
    """Spark Connect can send a single file only to its default file system."""
    if on_driver(path) is not None or not is_connect(spark):
        return True
    return path.startswith(
        "dbfs:/" if "DATABRICKS_RUNTIME_VERSION" in os.environ else _default_file_system(spark) + "/"
    )


@contextmanager
def written(path: str | os.PathLike[str], spark: Any = None, what: str = "") -> Iterator[str]:
    """A name on the driver's disk to write to. The file takes its place only if the block ends well."""
    path = resolved(path, spark)
    with tempfile.TemporaryDirectory(prefix="clvspark-") as folder:
        yield (local := os.path.join(folder, os.path.basename(path)))
        try:
            if (target := on_driver(path)) is None:
                _upload(local, path, spark or get_session())
            else:
                os.makedirs(os.path.dirname(target), exist_ok=True)
                shutil.copyfile(local, target)
        except ClvsparkError:
            raise
        except Exception as error:
            remedy = "Name a file in a folder you can write to."
            raise StorageError(
                f"Cannot write {what}{path} ({getattr(error, 'strerror', None) or cause(error)}). {remedy}"
            ) from error


def _upload(local: str, uri: str, spark: Any) -> None:
    if not can_write_file(uri, spark):
        raise StorageError(
            f"Spark Connect cannot write a single file to {uri}. Name one on its default file system, one on this "
            "machine with file://, or on Databricks one under /Volumes."
        )
    if is_connect(spark):
        spark.copyFromLocalToFs(local, urlparse(uri).path)
        return
    # A frame can only be written as a folder. Hadoop's own client has the session's credentials.
    hadoop = spark._jvm.org.apache.hadoop
    target = hadoop.fs.Path(uri)
    files = target.getFileSystem(spark._jsparkSession.sessionState().newHadoopConf())
    hadoop.io.IOUtils.copyBytes(spark._jvm.java.io.FileInputStream(local), files.create(target, True), 2**16, True)
