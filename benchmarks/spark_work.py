"""What `spark_scale` times. Each function starts Spark, so it needs a fresh process. Memory is read as on Linux."""

from __future__ import annotations

import os
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

import clvspark as clv
from benchmarks.memory import peak_bytes
from benchmarks.synthetic import customers
from clvspark import pipeline
from clvspark.engines.launcher.session import get_session, local_bytes

_FIT_CUSTOMERS = 300_000


@dataclass
class Measured:
    seconds: dict[str, float]
    cohorts: int
    python_bytes: int
    jvm_bytes: int
    shuffle_bytes: int

    def describe(self) -> str:
        stages = ", ".join(f"{name} {seconds:.0f} s" for name, seconds in self.seconds.items())
        return (
            f"{stages}; peak memory {self.python_bytes / 1e9:.2f} GB in the driver's Python and "
            f"{self.jvm_bytes / 1e9:.1f} GB in the JVM; {self.shuffle_bytes / 1e9:.1f} GB shuffled"
        )


def _require(holds: bool, fault: str) -> None:
    if not holds:
        raise RuntimeError(f"The benchmark's answers are wrong: {fault}.")


def _timed(name: str, work: Callable[[], Any]) -> float:
    started = time.perf_counter()
    work()
    seconds = time.perf_counter() - started
    print(f"{name}: {seconds:.1f} s, at a load of {os.getloadavg()[0]:.1f}", file=sys.stderr, flush=True)
    return seconds


def _jobs(spark: SparkSession) -> int:
    return spark.sparkContext._jsc.sc().dagScheduler().numTotalJobs()


def _shuffled(spark: SparkSession) -> int:
    return spark.sparkContext._jsc.sc().statusStore().executorSummary("driver").totalShuffleWrite()


def _table(spark: SparkSession, output: str, name: str) -> DataFrame:
    return spark.read.format("delta").load(f"{output}/{name}")


def _digest(frame: DataFrame, exact: Sequence[str], sums: Sequence[str] = ()) -> tuple[Any, ...]:
    """The rows, a hash of their `exact` columns, and the sums of others, which rounding lets differ a little."""
    return tuple(frame.agg(F.count("*"), F.bit_xor(F.xxhash64(*exact)), *map(F.sum, sums)).collect()[0])


def _require_same(ours: tuple[Any, ...], theirs: tuple[Any, ...]) -> None:
    _require(ours[:2] == theirs[:2] and np.allclose(ours[2:], theirs[2:], rtol=1e-10), f"{ours} is not {theirs}")


def fit_jobs(cohort_counts: Sequence[int]) -> dict[tuple[str, str], list[int]]:
    """The jobs of `fit_cohorts` by pooling and model, for the same customers in each number of cohorts."""
    # As on a cluster, adaptive execution makes each shuffle a job of its own.
    spark, rng = get_session({"spark.sql.adaptive.enabled": "true"}, input_bytes=0), np.random.default_rng(0)
    everyone = customers("pareto_nbd", rng.uniform(52, 104, _FIT_CUSTOMERS), rng)
    expected = [(model, model.fit(everyone).log_likelihood) for model in (clv.ParetoNBD(), clv.GammaGamma())]
    jobs: dict[tuple[str, str], list[int]] = {}
    with tempfile.TemporaryDirectory() as folder:
        for count in cohort_counts:
            local = everyone.assign(cohort=pd.qcut(-everyone["age"], count, labels=False).map("{:02}".format))
            local.to_parquet(f"{folder}/{count}.parquet")
            summary = spark.read.parquet(f"{folder}/{count}.parquet")
            for pooling in ("none", "partial"):
                for model, log_likelihood in expected:
                    before = _jobs(spark)
                    fits = model.fit_cohorts(summary, pooling=pooling, execution="distributed")
                    jobs.setdefault((pooling, fits.pooled.title), []).append(_jobs(spark) - before)
                    gap = fits.pooled.log_likelihood - log_likelihood
                    _require(abs(gap) < 0.01, f"the distributed log-likelihood is off by {gap}")
    return jobs


def _plain(log: DataFrame) -> tuple[float, tuple[Any, ...]]:
    """The seconds of the baseline, which writes nothing, and its digest."""
    totals = F.count("*").alias("rows"), F.min("date").alias("first"), F.max("date").alias("last")
    plain, found = log.groupBy("customer_id").agg(*totals, F.sum("amount").alias("spend")), []
    log.limit(100_000).groupBy("customer_id").count().count()  # Or the baseline would pay for loading Spark's code.
    seconds = _timed(
        "groupBy", lambda: found.append(_digest(plain, ["customer_id", "first", "last"], ["spend", "rows"]))
    )
    return seconds, found[0]


def _summarised(spark: SparkSession, output: str) -> tuple[Any, ...]:
    """The same digest, from the tables."""
    spend = F.col("first_order_value") + F.coalesce(F.col("frequency") * F.col("mean_order_value"), F.lit(0.0))
    summary = _table(spark, output, "customer_summary").withColumn("spend", spend)
    digest = _digest(summary, ["customer_id", "first_purchase_date", "last_purchase_date"], ["spend"])
    return *digest, _table(spark, output, "runs").agg(F.max("rows_used")).collect()[0][0]


def whole_run(place: Path, with_baseline: bool, family: str = "calibrated") -> Measured:
    """The baseline and then each stage, in one session whose start is not timed."""
    path = str(place / "log")
    spark, seconds = get_session(input_bytes=local_bytes(path)), {}
    if with_baseline:
        seconds["groupBy"], expected = _plain(spark.read.parquet(path))
    shuffled = _shuffled(spark)
    with tempfile.TemporaryDirectory(dir=place) as output:
        settings = {"input": {"path": path}, "output": {"path": output}, "model": {"family": family}}
        whole = _timed("run", lambda: pipeline.run(settings, spark))
        used = peak_bytes(), peak_bytes(spark.sparkContext._gateway.proc.pid), _shuffled(spark) - shuffled
        # A long run's figures must not be lost if a check below fails.
        print("bytes at most in Python, in the JVM, and shuffled:", *used, file=sys.stderr, flush=True)

        records = _table(spark, output, "runs").orderBy("started_at").collect()
        seconds |= {each["stage"]: (each["finished_at"] - each["started_at"]).total_seconds() for each in records}
        seconds["writing"] = whole - sum(seconds[each["stage"]] for each in records)
        ours = _summarised(spark, output)
        if with_baseline:
            _require_same(ours, expected)
        rows = sum(pq.read_metadata(file).num_rows for file in Path(path).glob("*.parquet"))
        _require(ours[3] == rows, f"{ours[3]} of {rows} rows were used")
        _require(_table(spark, output, "customer_clv").where("clv >= 0").count() == ours[0], "some have no value")
        return Measured(seconds, _table(spark, output, "cohort_clv").count(), *used)


def guest(rows: int) -> tuple[float, float]:
    """The seconds to summarise `rows` orders and refunds of one id in a JVM of 1 GB, and of a plain `groupBy`."""
    spark, number = get_session({"spark.driver.memory": "1g"}, input_bytes=8 * rows), F.col("id")
    log = spark.range(rows).select(
        F.when(number % 1000 == 7, number).otherwise(-1).alias("customer_id"),
        F.date_from_unix_date((19_000 + number % 997).cast("int")).alias("date"),
        F.when(number % 10 == 3, -1.0).otherwise(2.0).alias("amount"),
    )
    found: list[Any] = []
    plain = log.groupBy("customer_id").agg(F.count("*"), F.min("date"), F.max("date"), F.sum("amount").alias("spend"))
    theirs = _timed("groupBy", lambda: found.extend(plain.orderBy("customer_id").take(1)))
    ours = _timed("guest", lambda: found.extend(clv.summarize(log).orderBy("customer_id").take(1)))
    expected, row = found
    spend = row["first_order_value"] + row["frequency"] * row["mean_order_value"]
    _require(row["frequency"] == 996 and np.isclose(spend, expected["spend"], rtol=1e-10), f"the guest is {row}")
    return ours, theirs


def aggregate(place: Path, with_text_ids: bool) -> tuple[float, float]:
    """The seconds of `aggregate` and of a plain `groupBy`."""
    path = str(place / ("text" if with_text_ids else "log"))
    spark = get_session(input_bytes=local_bytes(path))
    theirs, expected = _plain(spark.read.parquet(path))
    with tempfile.TemporaryDirectory(dir=place) as output:
        settings = {"input": {"path": path}, "output": {"path": output}}
        ours = _timed("aggregate", partial(pipeline.run, settings, spark, "aggregate"))
        _require_same(_summarised(spark, output), expected)
    return ours, theirs
