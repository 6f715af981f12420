"""Spark gives what pandas gives, however the rows are ordered, packed, folded and spilled."""

import decimal
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from pyspark.sql import functions as F

import clvspark as clv
from clvspark.customers import histories_spark
from clvspark.customers import plan as plans
from clvspark.customers.histories import TOTALS
from clvspark.customers.kernel.buckets import BucketWork
from clvspark.customers.steps import checked_counts
from clvspark.engines.batches_spark import by_value
from clvspark.findings import Findings
from tests.customers.logs import comparable, log_and_plan, random_case
from tests.operations.support import read

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def on_spark(spark, frame):
    kinds = {name: {"i": "bigint", "f": "double", "O": "string"}[kind.kind] for name, kind in frame.dtypes.items()}
    return spark.createDataFrame(frame.astype(object), ", ".join(" ".join(each) for each in kinds.items()))


def tables(frame, options):
    log, plan = log_and_plan(frame, **options)
    with log.histories(plan).cached() as histories:
        said = Findings()
        checked_counts(histories, said.warn)
        found = {name: comparable(histories.totals(name), keys) for name, (keys, _) in TOTALS.items()}
        found["sample"] = comparable(histories.sample(0.6), ["customer_id", "day", "refund", "amount"])
        return found | {"summary": comparable(histories.summary(), "customer_id"), "said": pd.DataFrame(said.texts)}


@pytest.mark.parametrize("case", range(7))
def test_spark_equals_pandas(spark, case, monkeypatch):
    monkeypatch.setattr(histories_spark, "BUCKET_ROWS", [40, 150, 1000][case % 3 - 1])
    monkeypatch.setattr(histories_spark, "BUCKET_BYTES", 10**6 if case % 4 == 3 else 500)
    monkeypatch.setattr(histories_spark, "_TASKS", (2, 2))
    local, options = random_case(case)
    ansi = spark.conf.get("spark.sql.ansi.enabled")
    spark.conf.set("spark.sql.ansi.enabled", str(case % 4 < 2).lower())
    try:
        expected, found = tables(local, options), tables(on_spark(spark, local.sample(frac=1, random_state=0)), options)
    finally:
        spark.conf.set("spark.sql.ansi.enabled", ansi)
    for name in expected:
        pd.testing.assert_frame_equal(found[name], expected[name], rtol=1e-10, atol=1e-10, check_dtype=False, obj=name)
    assert found["summary"]["customer_id"].tolist() == expected["summary"]["customer_id"].tolist()


def numbered_log(spark, customer_id, rows=4000):
    day = F.date_from_unix_date((F.col("id") / 10 % 400).cast("int") + 18_000)
    return spark.range(0, rows, 1, 1 + rows // 10_000).select(
        customer_id.alias("customer_id"), day.alias("date"), F.lit(2.0).alias("amount")
    )


@pytest.mark.parametrize(
    ("kind", "first"),
    [("smallint", 1), ("decimal(30,2)", decimal.Decimal("10000000000000000000001.50")), ("double", 12345678.25)],
)
def test_ids_keep_their_type(spark, kind, first):
    ids = (F.lit(first) + (F.col("id") % 3).cast("int")).cast(kind)
    summary = clv.summarize(numbered_log(spark, ids)).orderBy("customer_id")
    assert dict(summary.dtypes)["customer_id"] == kind
    assert [(row.customer_id, row.frequency) for row in summary.collect()] == [(first + i, 399) for i in range(3)]


def test_buckets_keep_enough_customers_for_the_sample(spark, monkeypatch):
    monkeypatch.setattr(histories_spark, "BUCKET_ROWS", 1000)
    monkeypatch.setattr(plans, "SAMPLE_CUSTOMERS", 200)
    log, plan = log_and_plan(numbered_log(spark, F.col("id")), purchase_dates=False)
    expected = spark.range(4000).where(F.crc32(F.col("id").cast("string").cast("binary")) < 0.05 * 2**32)
    with log.histories(plan).cached() as histories:
        assert {row[0] for row in histories.sample(0.05).collect()} == {row[0] for row in expected.collect()}
        assert histories.sample(1.0).count() < 600


def test_the_kernel_needs_no_clvspark_and_no_pandas_where_it_runs():
    frame, options = random_case(0)
    work = by_value((BucketWork, log_and_plan(frame, **options)[1].recipe()))
    banned = "import sys, pickle, pyspark; sys.modules.update(clvspark=None, pandas=None, scipy=None, yaml=None)"
    subprocess.run([sys.executable, "-c", f"{banned}; pickle.load(sys.stdin.buffer)"], input=work, check=True)


def test_a_typed_log_is_read_twice_whatever_is_asked_of_it(spark, tmp_path):
    rows_read = spark.sparkContext.accumulator(0)

    def counted(batches):
        for batch in batches:
            rows_read.add(len(batch))
            yield batch

    log = numbered_log(spark, F.when(F.col("id") != 17, F.col("id") % 500), 90_000).withColumn(
        "joined", F.col("date") - 3
    )
    log.mapInArrow(counted, log.schema).createOrReplaceTempView("counted_log")
    given = {"table": "counted_log", "signup_date": "joined", "exclude_customers": [1, 2]}
    settings = {"input": given, "output": {"path": str(tmp_path)}, "model": {"family": "pareto_nbd"}}
    clv.pipeline.run(settings, spark, "aggregate")
    assert 2 <= rows_read.value / 90_000 < 2.5  # The first rows are also looked at for their columns.
    assert read(tmp_path, "rejected_transactions")["reason"].tolist() == ["no customer id"]
    assert np.isin(read(tmp_path, "customer_summary")["customer_id"], [1, 2], invert=True).sum() == 498
