"""An incremental run gives the tables that a full one would, whatever happened to the input in between."""

import datetime as dt
import warnings
from contextlib import ExitStack

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from deltalake import DeltaTable, write_deltalake

from clvspark import pipeline
from clvspark.config import load_settings
from clvspark.config.input import Source
from clvspark.histogram.counting import histograms
from clvspark.io.changes import ChangesUnknown, DeltaInput
from clvspark.io.sources import open_source
from clvspark.pipeline.runs import Run
from clvspark.summary.incremental import state
from clvspark.summary.incremental.aggregation import Aggregation
from clvspark.summary.incremental.checkpoint import Checkpoint, shape
from clvspark.summary.plan import Plan
from clvspark.summary.summarize import summarize
from clvspark.summary.window import DateWindow
from tests.operations.support import assert_plain_delta
from tests.summary.test_spark_equals_pandas import comparable

FIRST = dt.date(2021, 1, 1)
FEED = "delta.enableChangeDataFeed"


def orders(rng, count, first, stop):
    """Few customers and days, so that several rows a day, refunds and customers with only refunds all occur."""
    return pa.table(
        {
            "customer_id": [f"c{n}" for n in rng.geometric(0.02, count)],
            "date": [FIRST + dt.timedelta(days=int(day)) for day in rng.integers(first, stop, count)],
            "amount": rng.choice([0, 16.1, 33.9, 50, 120.55, -16.1], count),
            "channel": rng.choice(["web", "shop"], count).tolist(),
        }
    )


def new_log(path, rng, **options):
    for part in range(6):
        write_deltalake(path, orders(rng, 60, 15 * part, 15 * part + 15), mode="append", **options)


def stored(path):
    return DeltaTable(str(path)).to_pyarrow_dataset().to_table().to_pandas()


def aggregate_and_compare(spark, folder, as_of=None):
    """Run the stage, compare it with pandas on all of today's rows, and return its row of `runs`."""
    settings = {
        "input": {"path": str(folder / "log")},
        "output": {"path": str(folder / "out"), "replace_later": True},
        "cohorts": {"by": ["channel"], "first_amount_breaks": [50]},
        "histograms": {"period": "20 days"},
    }
    run = pipeline.run(settings | {"as_of": as_of}, spark, "aggregate")
    log, options = (
        stored(folder / "log"),
        {"as_of": as_of, "by": "channel", "first_amount_breaks": [50]},
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        expected = summarize(log, **options), histograms(log, "20 days", **options)
    tables = {"customer_summary": ["customer_id"], "cohort_histograms": ["cohort", "period", "purchases"]}
    for full, (name, keys) in zip(expected, tables.items(), strict=True):
        found = stored(folder / "out" / name)[full.columns]
        pd.testing.assert_frame_equal(comparable(found, keys), comparable(full, keys), rtol=1e-10, check_dtype=False)
    record = stored(folder / "out" / "runs").set_index("run_id").loc[run.run_id]
    used = log[log["date"] <= record["as_of"]]
    assert (record["rows_read"], record["rows_refunds"]) == (len(log), (used["amount"] < 0).sum())
    return record


def change_at_random(spark, log, rng, today):
    """New days, late rows, corrections of first purchases and a forgotten customer."""
    added = pa.concat_tables([orders(rng, 10, today, today + 20), orders(rng, 6, -10, 60)])
    spark.createDataFrame(added.to_pandas()).write.format("delta").mode("append").save(str(log))
    rows = stored(log).sort_values(["date", "customer_id"])
    day = rows["date"].iloc[int(rng.integers(10, 50))]
    spark.sql(f"UPDATE delta.`{log}` SET amount = amount + 40, channel = 'phone' WHERE date = '{day}'")
    once = rows.drop_duplicates("customer_id", keep=False)["customer_id"].iloc[0]
    spark.sql(f"DELETE FROM delta.`{log}` WHERE customer_id = '{once}'")


@pytest.mark.slow
def test_incremental_equals_full(spark, tmp_path, monkeypatch):
    rng, log, out = np.random.default_rng(1), tmp_path / "log", tmp_path / "out"
    new_log(log, rng)
    spark.sql(f"ALTER TABLE delta.`{log}` SET TBLPROPERTIES ('{FEED}' = 'true')")
    record = aggregate_and_compare(spark, tmp_path, as_of="2021-03-15")
    assert (record["aggregation"], record["aggregation_reason"]) == ("full", "no earlier run left a state")

    # Rows are only added, and `as_of` passes some that were there already. The state's older rows are left alone.
    monkeypatch.setattr(state, "MAX_RECENT_SHARE", 2.0)
    older = set((out / "customer_state" / "recent=false").glob("*.parquet"))
    for as_of in ("2021-03-18", "2021-03-21"):
        spark.createDataFrame(orders(rng, 8, 60, 80).to_pandas()).write.format("delta").mode("append").save(str(log))
        assert aggregate_and_compare(spark, tmp_path, as_of)["aggregation"] == "incremental"
    assert older and older == set((out / "customer_state" / "recent=false").glob("*.parquet"))
    assert stored(out / "customer_state")["customer_id"].duplicated().any()
    assert_plain_delta(out)

    for today, found_by in ((90, "change feed"), (110, "files")):
        change_at_random(spark, log, rng, today)
        if found_by == "files":
            unpartitioned = spark.read.format("delta").load(str(out / "customer_state")).drop("recent").write
            unpartitioned.format("delta").option("overwriteSchema", "true").save(
                str(out / "customer_state"), mode="overwrite"
            )
            spark.sql(f"ALTER TABLE delta.`{log}` SET TBLPROPERTIES ('{FEED}' = 'false')")
            for name in ("customer_summary", "cohort_histograms"):  # As if killed between the state and the results.
                spark.sql(f"DELETE FROM delta.`{out / name}`")
        record = aggregate_and_compare(spark, tmp_path)
        assert record["aggregation"] == "incremental" and found_by in record["aggregation_reason"]
        assert 0 < record["changed_customers"] < 0.7 * record["customers"]
        ids = stored(out / "customer_state")["customer_id"].dropna()
        assert sorted(ids) == sorted(set(stored(log)["customer_id"]))

    spark.sql(f"DELETE FROM delta.`{out / 'customer_state'}` WHERE frequency > 3")
    run = Run(spark, load_settings(overrides={"input.path": log, "output.path": out}))
    with ExitStack() as stack:
        aggregation = Aggregation(open_source(spark, run.settings.input), run.settings, (), run.warehouse, stack)
    assert (aggregation.method, aggregation.reason) == ("full", "customer_state is not as a run left it")


def test_changes_of_a_partitioned_table_until_it_is_restored_or_made_again(spark, tmp_path):
    rng, source = np.random.default_rng(2), Source(path=str(tmp_path / "log"))

    def opened():
        now = open_source(spark, source)
        return DeltaInput(spark, source, now.frame, now.delta_version)

    new_log(source.path, rng, partition_by=["channel"])
    identity, added = opened().identity(), orders(rng, 5, 90, 91)
    write_deltalake(source.path, added, mode="append")
    ((rows, sign),), _ = opened().changes(5, identity, added.column_names)
    assert sign == 1
    assert sorted(map(tuple, rows.collect())) == sorted(tuple(row.values()) for row in added.to_pylist())

    spark.sql(f"RESTORE TABLE delta.`{source.path}` TO VERSION AS OF 4")
    with pytest.raises(ChangesUnknown, match="RESTORE"):
        opened().changes(5, identity, [])
    (tmp_path / "log").rename(tmp_path / "gone")
    new_log(source.path, rng)
    with pytest.raises(ChangesUnknown, match="another table"):
        opened().changes(5, identity, [])


def test_what_a_state_cannot_outlive():
    def plan(*factors):
        return Plan(load_settings(), DateWindow(as_of=len(factors) - 1), price_factors=np.array(factors))

    def changed(setting):
        return before.changed_setting(shape(load_settings(overrides=[setting]), (), []))

    before = Checkpoint.of(plan(1.1, 1.0), 0, "", shape(load_settings(), (), []), [])
    assert Checkpoint.from_json(before.to_json()) == before
    for setting in ("cohorts.period=year", "input.refunds=ignore", "time_unit=hour", "histograms.period=1 week"):
        assert changed(setting) == setting.split("=")[0]
    assert changed("value.margin=0.5") is None
    assert before.changed_basis(plan(1.1, 1.0, 1.0)) is None
    assert before.changed_basis(plan(1.21, 1.1, 1.0)) == "the price index"


@pytest.mark.slow
def test_lines_that_arrive_apart_and_ids_in_another_case(spark, tmp_path):
    options = {"order_id": "order", "keep": {"status": "paid"}, "guests": "skip"}
    settings = {"input": {"path": str(tmp_path / "log"), **options}, "output": {"path": str(tmp_path / "out")}}
    settings["model"] = {"family": "pareto_nbd"}

    def append(*rows):
        names = ["order", "customer_id", "date", "amount", "status"]
        frame = pd.DataFrame(rows, columns=names).astype({"order": "Int64", "amount": float, "status": "string"})
        frame["date"] = [FIRST + dt.timedelta(days=day) for day in frame["date"]]
        write_deltalake(tmp_path / "log", pa.table(frame).replace_schema_metadata(), mode="append")

    def aggregate():
        run = pipeline.run(settings, spark, "aggregate")
        expected = summarize(stored(tmp_path / "log"), **options)
        found = stored(tmp_path / "out" / "customer_summary")[expected.columns]
        pd.testing.assert_frame_equal(
            *(comparable(each, ["customer_id"]) for each in (found, expected)), check_dtype=False
        )
        return stored(tmp_path / "out" / "runs").set_index("run_id").loc[run.run_id]

    append(*((n, f"c{n % 9}@x.com", n, 10, "paid") for n in range(30)), (40, "c1@x.com", 31, None, None))
    append((41, None, 31, 25, "paid"))
    aggregate()
    append(
        (40, "c1@x.com", 31, 70, "paid"),  # the total and the status of a line that came before
        (41, "new@x.com", 31, None, "paid"),  # the customer of what seemed a guest's order
        (5, "c5@x.com", 5, 10, "paid"),  # a repeated total
        (None, "C2@X.com", -1, 8, "paid"),  # an earlier first purchase, in another spelling
    )
    record = aggregate()
    assert record[["aggregation", "changed_customers", "rows_order_lines"]].tolist() == ["incremental", 3, 3]
