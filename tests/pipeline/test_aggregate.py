"""The aggregate stage, from files to Delta tables."""

import datetime as dt
import json

import pytest
from deltalake import DeltaTable

from clvspark.config import load_settings
from clvspark.engines.delta_reader import select
from clvspark.errors import InputError, StorageError
from clvspark.pipeline.runs import Run

ROWS = """customer_id,date,amount,Sales Channel
007,2019-12-01,1,web
007,2020-01-01,10,web
007,2020-01-05,20,shop
007,2020-01-06,-5,shop
008,2020-01-03,30,shop
008,2020-01-20,40,shop
refunded,2020-01-04,-1,web
till,2020-01-04,1,shop
,2020-01-04,1,web
008,someday,1,web
008,2020-01-04,much,web
008,2099-01-01,1,web
"""


def stored(folder, name):
    return select(DeltaTable(str(folder / name))).to_pylist()


def test_a_run_and_two_that_must_not_replace_it(engine, tmp_path):
    (tmp_path / "log.csv").write_text(ROWS)
    out = tmp_path / "out"

    def aggregate(*changes):
        common = [f"input.path={tmp_path / 'log.csv'}", f"output.path={out}", "input.start=2020-01-01"]
        common += ["input.exclude_customers=till", "input.latest_date=2030-01-01", "input.max_rejected_share=50%"]
        common += ["as_of=2020-01-15", "histograms.period=1 week", "cohorts.by=Sales Channel", "spark.a.key=secret"]
        return engine.run(load_settings(overrides=[*common, *changes]), "aggregate")

    run = aggregate()
    summary = sorted(stored(out, "customer_summary"), key=lambda row: row["customer_id"])
    names = ("customer_id", "cohort", "frequency", "age", "mean_order_value", "Sales_Channel", "run_id")
    assert [tuple(row[name] for name in names) for row in summary] == [
        ("007", "2020-01|Sales Channel=web", 1, 2.0, 15.0, "web", run.run_id),
        ("008", "2020-01|Sales Channel=shop", 0, 12 / 7, None, "shop", run.run_id),
    ]
    cells = sorted((row["cohort"][-3:], row["period"], row["purchases"]) for row in stored(out, "cohort_histograms"))
    assert cells == [("hop", 1, 0), ("web", 1, 1), ("web", 2, 0)]
    rejected = {row["reason"]: row["raw"] for row in stored(out, "rejected_transactions")}
    assert rejected.keys() == {"no customer id", "unreadable date", "unreadable amount", "date too late"}
    assert "someday" in rejected["unreadable date"] and "2099-01-01" in rejected["date too late"]

    (record,) = stored(out, "runs")
    counts = {name[5:]: rows for name, rows in record.items() if name.startswith("rows_")}
    assert counts == {
        "read": 12,
        "used": 3,
        "refunds": 2,
        "after_as_of": 1,
        "rejected": 4,
        "before_start": 1,
        "excluded": 1,
        "dropped": 0,
        "guests": 0,
        "order_lines": 0,
    }
    assert (record["status"], record["customers"], record["refund_only_customers"]) == ("succeeded", 2, 1)
    assert record["as_of"] == dt.date(2020, 1, 15) and record["warnings"] == run.warnings != []
    assert json.loads(record["settings"])["as_of"] == "2020-01-15" and "secret" not in record["settings"]

    with pytest.raises(InputError, match="4 of 12 rows .*max_rejected_share"):
        aggregate("input.max_rejected_share=0.1")
    with pytest.raises(StorageError, match="as of 2020-01-15.*output.replace_later: true"):
        aggregate("as_of=2020-01-02")
    assert {row["run_id"] for name in ("customer_summary", "cohort_histograms") for row in stored(out, name)} == {
        run.run_id
    }
    assert sorted(row["status"] for row in stored(out, "runs")) == ["failed", "failed", "succeeded"]

    aggregate("as_of=2020-01-02", "output.replace_later=true")
    assert [row["customer_id"] for row in stored(out, "customer_summary")] == ["007"]
    assert stored(out, "cohort_histograms") == []


def test_a_file_that_fails_in_the_middle_of_a_stage_is_named(spark, tmp_path):
    (tmp_path / "cut.parquet").write_bytes(b"PAR1 and no more")
    run = Run(spark, load_settings(overrides={"output.path": tmp_path / "out"}))
    with (
        pytest.raises(InputError, match="cannot read .*cut.parquet is not a Parquet file.* the file is damaged"),
        run.publishing(),
        run.stage("aggregate"),
    ):
        spark.read.schema("id int").parquet(str(tmp_path / "cut.parquet")).collect()
    assert "cut.parquet" in stored(tmp_path / "out", "runs")[0]["message"]
