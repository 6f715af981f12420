"""Getting a Spark session that has Delta Lake."""

from __future__ import annotations

import glob
import os
import sys
import weakref
from collections.abc import Mapping
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING

from clvspark.engines.launcher.jars import delta_coordinate
from clvspark.errors import SetupError

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

_SUBMITTERS_CHOICE = ("spark.master", "spark.driver.", "spark.executor.", "spark.cores.", "spark.dynamicAllocation.")
_EARLY: weakref.WeakSet[SparkSession] = weakref.WeakSet()  # the sessions that were started to read a settings file


def get_session(
    conf: Mapping[str, str] | None = None,
    *,
    input_bytes: int | None = None,
    metastore: bool = False,
    warm: bool = False,
) -> SparkSession:
    """Give the Spark session that exists, unchanged, or else start one that has Delta Lake.

    Parameters
    ----------
    conf : dict, optional
        Spark's settings for a new session, such as {"spark.driver.memory": "8g"}.
    input_bytes : int, optional
        The size of the work, which a new local session is made to suit.
    metastore : bool
        Give a new local session a catalog that outlasts the process.
    warm : bool
        Let a new local session prepare in the background for Delta tables and pandas UDFs.

    Returns
    -------
    pyspark.sql.SparkSession
    """
    if find_spec("pyspark") is None:
        raise SetupError("This needs Spark, which is not installed. Run: pip install 'clvspark[spark]'")
    from pyspark.errors import PySparkException
    from pyspark.sql import SparkSession

    conf = dict(conf or {})
    try:
        spark = SparkSession.active()
        if spark in _EARLY:  # It can still take those of the file's settings that need no restart.
            spark = _join_submitter(conf)
    except (PySparkException, RuntimeError):
        if "DATABRICKS_RUNTIME_VERSION" in os.environ:
            spark = _join({})  # The platform owns the session, and serverless compute refuses most settings.
        elif "spark.remote" in conf or "SPARK_REMOTE" in os.environ:
            spark = _join(conf)
        elif "PYSPARK_GATEWAY_PORT" in os.environ:  # Set by spark-submit.
            spark = _join_submitter(conf)
        else:
            from clvspark.engines.launcher.local_session import start_local

            return start_local(conf, input_bytes, metastore, warm)
    require_delta(spark)
    return spark


def require_delta(spark: SparkSession) -> None:
    """Stop with the flags to add if the session cannot use Delta tables."""
    if _has_delta(spark):
        return
    from clvspark.engines.launcher.local_session import DELTA_CONF

    flags = " ".join(f"--conf {key}={value}" for key, value in DELTA_CONF.items())
    raise SetupError(
        "This Spark session has no Delta Lake. Start it (spark-submit, pyspark or the Connect server) with: "
        f"--packages {delta_coordinate(spark.version)} {flags}"
    )


def local_bytes(path: str | None) -> int | None:
    """The size of a file, folder or glob on this machine, or None if it is somewhere else."""
    if path is None:
        return None
    path = os.path.expanduser(path)
    found = [Path(path)] if os.path.exists(path) else [Path(match) for match in glob.glob(path)]
    files = (file for entry in found for file in (entry.rglob("*") if entry.is_dir() else [entry]))
    return sum(file.stat().st_size for file in files if file.is_file()) if found else None


def session_for_settings(conf: Mapping[str, str]) -> SparkSession:
    is_new = not _is_active() and "DATABRICKS_RUNTIME_VERSION" not in os.environ
    spark = get_session(conf)
    _EARLY.update([spark] if is_new else [])
    return spark


def _is_active() -> bool:
    return "pyspark.sql" in sys.modules and sys.modules["pyspark.sql"].SparkSession.getActiveSession() is not None


def has_session() -> bool:
    """Whether this process is attached to Spark already, without importing Spark to see."""
    attached = {"PYSPARK_GATEWAY_PORT", "SPARK_REMOTE", "DATABRICKS_RUNTIME_VERSION"} & set(os.environ)
    return bool(attached) or _is_active()


def require_lasting_catalog(spark: SparkSession, schema: str) -> None:
    """Under spark-submit the catalog is in memory unless the submitter asks for another."""
    if not ("PYSPARK_GATEWAY_PORT" in os.environ or spark in _EARLY) or "DATABRICKS_RUNTIME_VERSION" in os.environ:
        return
    catalog = schema.split(".")[0].strip("`") if "." in schema else spark.catalog.currentCatalog()
    is_sparks_own = catalog == "spark_catalog" and "DeltaCatalog" in str(
        spark.conf.get(f"spark.sql.catalog.{catalog}", "")
    )
    if is_sparks_own and spark.conf.get("spark.sql.catalogImplementation") == "in-memory":
        raise SetupError(
            f"output.schema is {schema}, but this session's catalog is in memory, so the tables would be forgotten "
            "when the job ends. Give spark.sql.catalogImplementation=hive and your metastore's address to "
            "--conf or --set, or write to a folder with output.path."
        )


def _join_submitter(conf: Mapping[str, str]) -> SparkSession:
    return _join({key: value for key, value in conf.items() if not key.startswith(_SUBMITTERS_CHOICE)})


def _join(conf: Mapping[str, str]) -> SparkSession:
    from pyspark.sql import SparkSession

    builder = SparkSession.builder
    for key, value in conf.items():
        builder = builder.config(key, value)
    return builder.getOrCreate()


def _has_delta(spark: SparkSession) -> bool:
    from pyspark.errors import ParseException

    if "DATABRICKS_RUNTIME_VERSION" in os.environ:
        return True
    try:
        # The settings can name Delta while its jar is missing. Only its own grammar proves that it is loaded.
        spark.sql("DESCRIBE HISTORY delta.`/clvspark-no-such-table` LIMIT 1")
    except Exception as error:
        text = str(error)
        signs = ("DELTA_CONFIGURE_SPARK_SESSION", "Cannot find catalog plugin", "ClassNotFoundException")
        if isinstance(error, ParseException) or any(sign in text for sign in signs):
            return False
    try:
        extensions = spark.conf.get("spark.sql.extensions", "") or ""
        catalog = spark.conf.get("spark.sql.catalog.spark_catalog", "")
    except Exception:  # Managed platforms hide their settings, and have Delta built in.
        return True
    return "io.delta" not in extensions or catalog not in ("", "builtin")
