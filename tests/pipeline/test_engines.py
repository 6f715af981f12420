"""The two engines: which one runs, what the local one reads, and that their tables are the same."""

import decimal
import os
import shutil
import subprocess
import sys

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from deltalake import DeltaTable

import clvspark as clv
from clvspark import cli, pipeline
from clvspark.config import load_settings
from clvspark.engines import machine
from tests.operations.support import (
    STORED,
    assert_consistent,
    assert_same_tables,
    read,
    simulated_log,
    stored_log,
    write_delta,
)

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def local(path, out, stages="aggregate", **settings):
    usual = {"input.path": path, "output.path": out, "engine": "local"}
    return pipeline.run(load_settings(overrides=usual | settings), stages=stages)


def test_both_engines_write_the_same_tables_and_continue_each_other(spark, tmp_path):
    log = simulated_log(400).assign(date=lambda log: pd.to_datetime(log["date"]).dt.date)
    number = log["customer_id"].str[1:].astype(int)
    log["customer_id"] = [decimal.Decimal(10**17 + n) for n in number]
    log["Sales channel"] = np.where(number % 3, "web", "tills 東")
    log.loc[7::50, "amount"] *= -0.5
    log.loc[3, "customer_id"] = None
    rows = pa.Table.from_pandas(log)
    pq.write_table(rows.set_column(0, "customer_id", rows[0].cast(pa.decimal128(20, 0))), tmp_path / "log.parquet")
    settings = {"input.path": tmp_path / "log.parquet", "cohorts.period": "year", "cohorts.by": "Sales channel"}
    settings |= {"value.more_horizons": "13 weeks", "planning.acquisition_costs": 30}
    one, other = tmp_path / "one", tmp_path / "other"

    def run(out, engine, stages, as_of):
        changes = {"output.path": out, "engine": engine, "as_of": as_of}
        return pipeline.run(load_settings(overrides=settings | changes), spark, stages)

    first = [
        run(out, engine, pipeline.runner.MAIN_STAGES, "2024-09-30")
        for out, engine in ((one, "local"), (other, "spark"))
    ]
    assert first[0].spark is None and first[1].spark is spark
    assert [each.code for each in first[0].findings] == [each.code for each in first[1].findings]
    assert_same_tables(one, other)
    for out, engine in ((one, "spark"), (other, "local")):
        run(out, engine, ["aggregate", "score"], "2024-12-31")
        assert_consistent(out)
    assert_same_tables(one, other)
    assert len(read(one, "forecast_checks")) and len(read(one, "rejected_transactions")) == 1


def test_a_run_needs_neither_java_nor_pyspark_and_says_so_first(tmp_path):
    hidden = "import sys; sys.modules['pyspark'] = None; from clvspark.cli import main; main()"
    environment = {name: value for name, value in os.environ.items() if not name.startswith(("SPARK_", "PYSPARK_"))}

    def command(*words):
        done = subprocess.run([sys.executable, "-c", hidden, *words], env=environment, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return done.stderr.splitlines()[0]

    out = tmp_path / "out"
    assert "Engine: local, as PySpark is not installed" in command(
        "run", "--input", STORED / "orders.csv", "--output", out
    )
    command("export", "--output", out, "--to", tmp_path / "scores.csv")
    assert (out / "report.html").exists() and len(pd.read_csv(tmp_path / "scores.csv")) == 48
    assert read(out, "runs")["spark_version"].isna().all()


def test_without_java_auto_is_local_unless_the_job_needs_spark(tmp_path):
    environment = {name: value for name, value in os.environ.items() if not name.startswith(("SPARK_", "PYSPARK_"))}
    command = [sys.executable, "-m", "clvspark", "aggregate", "--input", STORED / "orders.csv", "--set"]
    for setting, code, message in (
        (f"output.path={tmp_path}", 0, "Engine: local, as JAVA_HOME is /nowhere"),
        ("output.schema=main.clv", 1, "main.clv needs Spark, but JAVA_HOME is /nowhere"),
        ("output.path=s3a://bucket/out", 1, "s3a://bucket/out needs Spark"),
    ):
        done = subprocess.run(
            [*command, setting], env=environment | {"JAVA_HOME": "/nowhere"}, capture_output=True, text=True
        )
        assert done.returncode == code and message in done.stderr.splitlines()[0]


def test_a_log_that_is_too_large_is_refused_at_once_with_the_command(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(machine, "memory_bytes", lambda: 10_000)
    words = ["run", "--engine", "local", "--input", str(STORED / "orders.csv"), "--output", str(tmp_path / "out")]
    with pytest.raises(SystemExit):
        cli.main(words)
    assert f"clvspark run {' '.join(words[3:])} --engine spark" in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("kind", ["csv folder", "pattern", "parquet partitions", "delta"])
def test_the_local_engine_reads_folders_patterns_and_delta_tables(kind, tmp_path):
    log, path = stored_log().assign(year=lambda log: log["date"].str[:4]), tmp_path / "log"
    typed = log.assign(date=pd.to_datetime(log["date"]).dt.date)
    if kind == "delta":
        write_delta(path, pd.concat([typed, typed.assign(customer_id="erased")], ignore_index=True))
        DeltaTable(path).delete("customer_id = 'erased'")
    elif kind == "parquet partitions":
        typed.to_parquet(path, partition_cols=["year"])
    else:
        path.mkdir()
        log[log["year"] == "2023"].to_csv(path / "orders-2023.csv", index=False)
        later = log[log["year"] != "2023"].rename(columns={"customer_id": "Customer ID"}).iloc[:, ::-1]
        later.to_csv(path / "orders-2024.csv", index=False, sep=";", encoding="utf-16")
        (path / ("notes.txt" if kind == "pattern" else "_SUCCESS")).write_text("not orders")
    source = f"{path}/orders-*.csv" if kind == "pattern" else path
    local(source, tmp_path / "out", **{"cohorts.by": "year"})
    expected = clv.summarize(log, by="year")
    columns = ["customer_id", "cohort", "frequency", "recency", "mean_order_value"]
    for found in (read(tmp_path / "out", "customer_summary"), clv.summarize(source, by="year")):
        pd.testing.assert_frame_equal(found[columns], expected[columns], check_dtype=False)


def test_the_local_engine_refuses_files_that_do_not_belong_together(tmp_path):
    log, folder = stored_log(), tmp_path / "log"
    folder.mkdir()
    log.to_parquet(folder / "a.parquet")
    for name, write, message in (
        ("b.csv", log.to_csv, "mixes Parquet with other files"),
        ("b.parquet", log.assign(customer_id=1).to_parquet, "'customer_id' is string in .* and a number in"),
        ("b.parquet", log.drop(columns="amount").to_parquet, "b.parquet has no column 'amount'"),
    ):
        write(folder / name)
        with pytest.raises(clv.InputError, match=message):
            local(folder, tmp_path / "out")
        (folder / name).unlink()
    shutil.rmtree(folder)
    write_delta(folder, log)
    with pytest.raises(clv.InputError, match="inside the Delta table"):
        local(f"{folder}/*.parquet", tmp_path / "out")


def test_estimate_and_a_run_find_and_report_the_same(tmp_path):
    log = simulated_log(300)
    log.loc[::20, "date"] = "someday"
    log.to_csv(path := tmp_path / "log.csv", index=False)
    settings = {"input.max_rejected_share": 0.1, "model.family": "auto", "cohorts.period": "year"}
    done = local(path, tmp_path / "out", ["aggregate", "fit", "score", "report"], **settings)
    result = clv.estimate(path, max_rejected_share=0.1, family="auto", cohort_period="year")
    assert {each.code for each in result.findings} == {each.code for each in done.findings} >= {"rejected_rows"}
    assert result.findings[0].figures == {"rows_rejected": len(log[::20]), "rows_read": len(log)}
    pages = [
        page.read_text(encoding="utf-8")
        for page in (result.report(tmp_path / "a.html"), tmp_path / "out" / "report.html")
    ]
    assert pages[0] == pages[1].replace(f" from run {done.run_id}", "")
    assert "rows could not be used" in pages[0] and "Not tested" not in pages[0]
