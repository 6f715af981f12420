"""What a scheduled job meets: doubtful input, erased customers, upkeep by others, and restricted tables."""

import datetime as dt
import json
import os
import tempfile
from pathlib import Path

import pandas as pd
import pytest
from deltalake import DeltaTable
from pyspark.errors import AnalysisException
from pyspark.sql import DataFrameReader, DataFrameWriterV2
from pyspark.sql import functions as F

import clvspark as clv
from clvspark import pipeline
from clvspark.config import load_settings
from clvspark.config.output import OutputSettings
from clvspark.findings import ignore
from clvspark.store.backend import Write
from clvspark.store.delta_spark import SparkBackend
from clvspark.store.draft import Draft
from clvspark.store.tables.catalog import TABLES
from clvspark.store.tables.results import CUSTOMER_CLV
from tests.operations.support import STORED, assert_same_scores, read, stored_log, versions, write_delta

PLAIN = {"model.family": "pareto_nbd"}


def test_checks_stop_a_run_before_it_replaces_anything(run, out, tmp_path):
    before, log = versions(out), stored_log()
    log[log.index % 2 == 0].to_csv(tmp_path / "half.csv", index=False)
    for stage, changes, message in (
        ("aggregate", {"checks.max_age": "2 days"}, "ends on 2024-12-31.*max_age"),
        ("aggregate", {"checks.max_age": "2 days", "as_of": "2025-01-09"}, "9 days before 2025-01-09"),
        ("aggregate", {"checks.max_shrinkage": "5%", "input.path": tmp_path / "half.csv"}, "has shrunk by"),
        ("score", {"checks.max_value_change": "20%", "value.margin": 0.01}, "sum of clv would move"),
    ):
        with pytest.raises(clv.CheckError, match=message):
            run(stage, PLAIN | changes)
    assert versions(out) == before
    limits = {
        "checks.max_age": "2 days",
        "as_of": "2025-01-01",
        "checks.max_shrinkage": 0,
        "checks.max_value_change": 0.9,
    }
    run(["aggregate", "score"], PLAIN | limits)
    assert set(read(out, "customer_clv")["as_of"]) == {dt.date(2025, 1, 1)}


def test_a_deleted_customer_vanishes_from_every_table(run, out, tmp_path):
    log = stored_log().assign(date=lambda log: pd.to_datetime(log["date"]).dt.date)
    write_delta(tmp_path / "log", log)
    given, gone = {"input.path": tmp_path / "log"}, log["customer_id"][0]

    earlier = set(out.glob("*/_delta_log/*.json"))

    def holders():
        tables = {name: read(out, name) for name in TABLES if (out / name).exists()}
        return {name for name, rows in tables.items() if gone in set(rows.get("customer_id", ()))}

    run(["aggregate", "fit", "score", "validate"], given)
    assert holders() == {
        "customer_summary",
        "calibration_sample",
        "customer_clv",
        "customer_validation",
    }
    DeltaTable(tmp_path / "log").delete(f"customer_id = '{gone}'")
    run(["aggregate", "score"], given | {"output.cohorts": ["2023-Q2"]})  # Theirs is the cohort before.
    assert holders() == set()
    # The copy that this test starts from was written by release 0.1, whose commits keep such ids until they expire.
    commits = [file for name in TABLES for file in (out / name).glob("_delta_log/*.json") if file not in earlier]
    added = [json.loads(line).get("add") for file in commits for line in file.read_text().splitlines()]
    assert any(added) and not [each for each in added if each and gone in (each.get("stats") or "")]


@pytest.mark.operations
def test_a_write_is_tried_again_after_an_optimize(spark, tmp_path):
    store = Draft(SparkBackend(spark, OutputSettings(path=str(tmp_path))), "run", ignore)
    for customer in (1, 2):
        store.backend.write(Write(CUSTOMER_CLV, [{"customer_id": customer, "cohort": "all"}], None), "before", "")
    table, mark = store.location(CUSTOMER_CLV), str(tmp_path / "compacted")

    @F.udf("bigint")
    def compacting(value):
        if not Path(mark).exists():
            Path(mark).touch()
            DeltaTable(table).optimize.compact()
        return value

    store.write_now(
        CUSTOMER_CLV,
        spark.range(3, 4, 1, 1).select(compacting("id").alias("customer_id"), F.lit("all").alias("cohort")),
    )
    assert [commit["operation"] for commit in DeltaTable(table).history()][1] == "OPTIMIZE"
    assert read(tmp_path, "customer_clv")["customer_id"].tolist() == [3]


@pytest.mark.operations
def test_tables_whose_history_is_refused(spark, monkeypatch):
    """Only Unity Catalog has row filters and column masks, so its two refusals are put in front of a real session."""
    settings = PLAIN | {"input.path": STORED / "orders.csv", "output.schema": "masked", "cohorts.period": "quarter"}
    pipeline.run(load_settings(overrides=settings), spark)
    before, sql, option = spark.table("masked.customer_clv").toPandas(), type(spark).sql, DataFrameReader.option

    def refusing(call):
        def refuse(self, text, *arguments, **options):
            if text.startswith(("DESCRIBE HISTORY `masked`", "versionAsOf")):
                raise AnalysisException(
                    "[COLUMN_MASKS_FEATURE_NOT_SUPPORTED.TIME_TRAVEL] Column masks are not supported"
                )
            return call(self, text, *arguments, **options)

        return refuse

    def refuse_to_replace(*_):
        raise AnalysisException("[UC_COMMAND_NOT_SUPPORTED] Only MERGE and append are supported")

    monkeypatch.setattr(type(spark), "sql", refusing(sql))
    monkeypatch.setattr(DataFrameReader, "option", refusing(option))
    try:
        with monkeypatch.context() as dedicated, pytest.raises(clv.StorageError, match="cannot be replaced from here"):
            dedicated.setenv("DATABRICKS_RUNTIME_VERSION", "16.4")
            dedicated.setattr(DataFrameWriterV2, "overwrite", refuse_to_replace)
            pipeline.run(load_settings(overrides=settings | {"input.path": "/never/opened"}), spark)
        with monkeypatch.context() as serverless:
            serverless.setenv("DATABRICKS_RUNTIME_VERSION", "16.4")
            SparkBackend(spark, OutputSettings(schema="masked")).require_writable([CUSTOMER_CLV])
        assert spark.table("masked.customer_clv").count() == len(before)
        done = pipeline.run(load_settings(overrides=settings), spark)
        after = spark.table("masked.customer_clv").toPandas()
    finally:
        spark.sql("DROP SCHEMA masked CASCADE")
    assert set(after["run_id"]) == {done.run_id}
    assert_same_scores(*(scores.sort_values("customer_id") for scores in (after, before)))


@pytest.mark.parametrize("closed", [".", "customer_clv/_delta_log"])
def test_a_read_only_output_is_refused_before_any_work(engine, closed):
    with tempfile.TemporaryDirectory() as folder:  # Another user cannot enter pytest's own.
        out = Path(folder)
        (out / "customer_clv" / "_delta_log").mkdir(parents=True)
        for each in (out, *out.rglob("*")):
            each.chmod(0o555 if each == out / closed else 0o777)
        settings, user = {"input": {"path": STORED / "orders.csv"}, "output": {"path": out}}, os.geteuid()
        access = os.access

        def as_another_user(*arguments, **options):
            os.seteuid(user or 65534)  # Nothing is closed to root.
            try:
                return access(*arguments, effective_ids=True)
            finally:
                os.seteuid(user)

        with pytest.MonkeyPatch.context() as patch, pytest.raises(clv.StorageError, match="Cannot write"):
            patch.setattr(os, "access", as_another_user)
            engine.run(settings)
        assert [each.name for each in out.iterdir()] == ["customer_clv"]
