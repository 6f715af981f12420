"""One id that holds nearly all of the log."""

import os
import re
import sys
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pyspark.sql import functions as F

import clvspark as clv
from tests.operations.slow.processes import succeed
from tests.operations.support import read

GUEST_ROWS, DAYS = 10_000_000, 500


def test_a_guest_id_with_millions_of_rows_is_flagged_and_fits_the_smallest_heap(tmp_path):
    row = np.arange(GUEST_ROWS + DAYS)
    days = pa.array((19_000 + row % DAYS).astype("int32")).cast(pa.date32())
    log = pa.table({"customer_id": np.where(row < GUEST_ROWS, 0, row), "date": days, "amount": np.ones(len(row))})
    pq.write_table(log, tmp_path / "log.parquet")
    command = [sys.executable, "-m", "clvspark", "aggregate", "--input", "log.parquet", "--output", "out"]
    output = succeed([*command, "--set", "spark.driver.memory=512m"], tmp_path / "run.log")
    assert "(10,000,000 rows)" in output and "input.exclude_customers" in output
    guest = read(tmp_path / "out", "customer_summary").iloc[0]
    assert (guest["customer_id"], guest["frequency"], guest["mean_order_value"]) == (0, DAYS - 1, GUEST_ROWS / DAYS)


def test_an_id_that_buys_every_second_keeps_python_small(spark):
    seconds = spark.range(20_000_000).select(F.timestamp_seconds(F.col("id") * 7919 % 20_000_000 + 10**9).alias("date"))
    log = seconds.withColumns({"customer_id": F.lit("the till of the first shop"), "amount": F.lit(2.0)})
    (till,) = clv.summarize(log, time_unit="hour", family="mbg_cnbd").collect()
    assert (till.frequency, till.mean_order_value) == (19_999_999, 2.0)
    assert till.log_gaps == pytest.approx(-19_999_999 * np.log(7 * 86400))

    def peak(batches):
        """Of this worker and the others that its daemon has started."""
        workers = Path(f"/proc/{os.getppid()}/task/{os.getppid()}/children").read_text().split()
        sizes = [re.search(r"VmHWM:\s+(\d+)", Path(f"/proc/{each}/status").read_text()) for each in workers]
        yield pa.record_batch({"peak": [1024 * int(size[1]) for size in sizes if size]})

    assert max(row.peak for row in spark.range(1, numPartitions=1).mapInArrow(peak, "peak long").collect()) < 10**9
