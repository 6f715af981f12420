"""Starting a quiet Spark with Delta Lake on this machine."""

import logging
import os
import sys
import time
from collections.abc import Mapping
from contextlib import nullcontext, suppress
from pathlib import Path

import pyspark
from pyspark import SparkConf, SparkContext
from pyspark.find_spark_home import _find_spark_home
from pyspark.java_gateway import launch_gateway
from pyspark.sql import SparkSession

from clvspark.engines import machine
from clvspark.engines.launcher.jars import cache_folder, delta_jars
from clvspark.engines.launcher.java import find_java
from clvspark.engines.launcher.warm_up import importing_meanwhile, warm_up
from clvspark.errors import SetupError

log = logging.getLogger("clvspark")

DELTA_CONF = {
    "spark.sql.extensions": "io.delta.sql.DeltaSparkSessionExtension",
    "spark.sql.catalog.spark_catalog": "org.apache.spark.sql.delta.catalog.DeltaCatalog",
}
MB = 2**20
SMALL_INPUT_BYTES = 32 * MB
LOG_DAYS = 7
# The JVM looks for each class in one jar after another, and Spark has hundreds. Most classes are in these.
_BUSIEST_JARS = ("spark-catalyst", "spark-sql", "spark-co", "scala-", "hadoop-client", "parquet-", "janino", "jackson-")


def start_local(own: Mapping[str, str], input_bytes: int | None, metastore: bool, warm: bool) -> SparkSession:
    """Start a session. The user's `own` settings win over ours."""
    java = find_java(oldest=17 if int(pyspark.__version__.split(".")[0]) >= 4 else 8)
    conf = local_conf(own, input_bytes)
    if metastore:
        conf.setdefault("spark.sql.catalogImplementation", "hive")  # The default catalog ends with the process.
    else:
        # Spark makes this folder even if no table goes there, by default in the working directory.
        conf.setdefault("spark.sql.warehouse.dir", str(cache_folder() / "spark-warehouse"))
    is_local = conf["spark.master"].startswith("local")
    try:
        jars = delta_jars(java, Path(_find_spark_home()), pyspark.__version__, own)
        log_file = _new_log_file()
    except OSError as error:
        raise SetupError(f"Cannot write to {cache_folder()} ({error}). Set CLVSPARK_CACHE to another folder.") from None
    if jars and is_local:
        jars += [jar for name in _BUSIEST_JARS for jar in sorted(Path(_find_spark_home()).glob(f"jars/{name}*.jar"))]
    if jars:
        # The class path spares a local session from copying the jars to itself.
        key, separator = ("spark.driver.extraClassPath", os.pathsep) if is_local else ("spark.jars", ",")
        conf[key] = separator.join(filter(None, [conf.get(key), *map(str, jars)]))
    if is_local:
        os.environ.setdefault("SPARK_LOCAL_IP", "127.0.0.1")
        os.environ["PYSPARK_PYTHON"] = own.get("spark.pyspark.python", sys.executable)

    log.info("Starting Spark (its log: %s)", log_file)
    spark_conf = SparkConf(loadDefaults=False).setAll(list(conf.items()))
    try:
        if SparkContext._gateway is None:
            # Only the launch can give the JVM, and the Python workers it starts, outputs other than ours.
            with log_file.open("ab") as output, importing_meanwhile() if warm else nullcontext():
                gateway = launch_gateway(spark_conf, {"stdout": output, "stderr": output})
            SparkContext._ensure_initialized(gateway=gateway)
        spark = SparkSession.builder.config(conf=spark_conf).getOrCreate()
    except Exception as error:
        cause = " ".join(line.strip() for line in str(error).splitlines()[:2])
        raise SetupError(f"Spark did not start: {cause} Check the `spark` settings and {log_file}.") from error
    _silence_query_errors()
    if warm and is_local and not metastore and _is_small(input_bytes) and machine.cores() > 1:
        warm_up(spark)
    return spark


def local_conf(own: Mapping[str, str], input_bytes: int | None) -> dict[str, str]:
    """Settings sized to the machine and, where its size is known, to the input."""
    cores = machine.cores()
    small = _is_small(input_bytes)
    # Half of the memory is left to the Python workers and the page cache.
    memory = max(1024, min(machine.memory_bytes() // 2 // MB, 2048 if small else 31 * 1024))
    # A partition of about half a million rows is sorted within the processor's cache.
    pieces = 1 + (512 * MB if input_bytes is None else input_bytes) // (4 * MB)
    partitions = min(cores, pieces) if small else max(4 * cores, min(pieces, 2000))
    conf = {"spark.app.name": "clvspark", "spark.ui.showConsoleProgress": "false", **DELTA_CONF}
    if own.get("spark.master", "local").startswith("local"):
        conf |= {
            "spark.master": f"local[{cores}]",
            "spark.driver.host": "127.0.0.1",
            "spark.driver.bindAddress": "127.0.0.1",
            "spark.driver.memory": f"{memory}m",
            "spark.driver.defaultJavaOptions": _java_options(small),
            "spark.ui.enabled": "false",
            # PySpark 4 otherwise tells the JVM the line of Python behind each expression, in several calls.
            "spark.python.sql.dataFrameDebugging.enabled": "false",
            # Spark 4 otherwise takes seconds to build a table of all Unicode letters, at the first `lower`.
            "spark.sql.icu.caseMappings.enabled": "false",
            "spark.sql.ui.explainMode": "simple",
            "spark.sql.shuffle.partitions": str(partitions),
            # With so few partitions, clever planning costs more than it saves.
            "spark.sql.adaptive.enabled": "false" if small else "true",
            "spark.sql.constraintPropagation.enabled": "false" if small else "true",
            "spark.sql.adaptive.advisoryPartitionSizeInBytes": "8m",
            "spark.sql.session.timeZone": "UTC",
            "spark.sql.execution.arrow.pyspark.enabled": "true",
            # With any lower limit, Spark 4 measures the whole Arrow batch again after each row.
            "spark.sql.execution.arrow.maxBytesPerBatch": str(2**31 - 1),
            # Scores hardly repeat, and Parquet should give up their dictionaries early.
            "spark.hadoop.parquet.dictionary.page.size": str(MB // 16),
            # What is cached is mostly doubles, and looking for a way to compress them takes longer than the rest.
            "spark.sql.inMemoryColumnarStorage.compressed": "false",
            "spark.sql.optimizer.canChangeCachedPlanOutputPartitioning": "true",
            # Delta spreads even a log of three files over 50 tasks by default.
            "spark.databricks.delta.snapshotPartitions": "1" if small else "2",
        }
    return conf | dict(own)


def _is_small(input_bytes: int | None) -> bool:
    return input_bytes is not None and input_bytes < SMALL_INPUT_BYTES


def _java_options(small: bool) -> str:
    options = ["-XX:+UseParallelGC", "-XX:ReservedCodeCacheSize=256m"]
    if small:  # A short run ends before the optimising compiler has paid for the cores it takes.
        options.append("-XX:TieredStopAtLevel=1")
    if sys.platform == "linux":
        options.append("-XX:+UseTransparentHugePages")
    return " ".join(options)


def _new_log_file() -> Path:
    folder = cache_folder() / "logs"
    folder.mkdir(parents=True, exist_ok=True)
    for old in folder.glob("spark-*.log"):
        with suppress(OSError):
            if old.stat().st_mtime < time.time() - LOG_DAYS * 86400:
                old.unlink()
    return folder / f"spark-{time.strftime('%Y%m%d-%H%M%S')}-{os.getpid()}.log"


def _silence_query_errors() -> None:
    """PySpark 4 prints a page of JSON for a failed query before it raises, even if the exception is handled.

    Py4J prints a traceback for a call that the JVM did not live to answer, and raises as well.
    """
    logging.getLogger().addFilter(lambda record: record.msg != "Exception while sending command.")
    with suppress(ImportError):
        from pyspark.logger import PySparkLogger

        for name in ("SQLQueryContextLogger", "DataFrameQueryContextLogger"):
            PySparkLogger.getLogger(name).disabled = True
