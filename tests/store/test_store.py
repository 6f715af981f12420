"""Delta tables as the warehouse writes them."""

import datetime as dt
from dataclasses import replace

import numpy as np
import pytest
from deltalake import DeltaTable
from pyspark.sql import functions as F

from clvspark.config.output import OutputSettings
from clvspark.errors import StorageError
from clvspark.store.frames import from_rows
from clvspark.store.store import Warehouse
from clvspark.store.tables.declaration import Table, TableColumn

SCORES = Table(
    "scores",
    (
        TableColumn("id", None, "Who."),
        TableColumn("cohort", "string", "Which."),
        TableColumn("value", "double", "How much."),
    ),
    partition_by=("cohort",),
)
AWKWARD = '1997|shop=O\'Neil "a/b\\c" 100% 東京'


def contents(frame, *names):
    return sorted(tuple(row) for row in frame.select(*names).collect())


def test_replacing_in_a_folder(spark, tmp_path):
    store = Warehouse(spark, OutputSettings(path=str(tmp_path / "it's here")), "one")
    with pytest.raises(StorageError, match="no table .*scores"):
        store.read(SCORES)
    store.replace(SCORES, [{"id": 1, "cohort": AWKWARD, "value": 1}, {"id": 2, "cohort": "b", "value": 2}])
    pinned = store.read(SCORES)

    added = [{"id": 3, "cohort": AWKWARD, "value": 3, "Sales channel": "web"}]
    store.replace(SCORES, added, where=F.col("cohort") == AWKWARD)
    assert contents(store.read(SCORES), "id", "cohort", "Sales_channel") == [(2, "b", None), (3, AWKWARD, "web")]
    assert contents(pinned, "id") == [(1,), (2,)]
    with pytest.raises(StorageError, match="id is bigint .* but string now"):
        store.append(SCORES, [{"id": "007", "cohort": "b"}])

    store.replace(SCORES, [{"id": "007", "cohort": AWKWARD, "value": 7}])
    other_reader = DeltaTable(store.location(SCORES))
    assert other_reader.to_pyarrow_dataset().to_table().to_pylist() == [
        {"id": "007", "cohort": AWKWARD, "value": 7.0, "run_id": "one", "format_version": 1}
    ]
    assert other_reader.metadata().partition_columns == ["cohort"]
    assert other_reader.metadata().configuration["clvspark.format_version"] == "1"
    assert all(field.metadata["comment"] for field in other_reader.schema().fields)


def test_a_catalog_schema_loses_vanished_cohorts_and_refuses_a_newer_format(spark):
    store = Warehouse(spark, OutputSettings(schema="warehouse_test"), "one")
    store.replace(SCORES, [{"id": 1, "cohort": "a"}, {"id": 2, "cohort": "b"}])
    store.replace(SCORES, [{"id": 1, "cohort": "a"}])
    assert contents(spark.table("warehouse_test.scores"), "id") == [(1,)]

    store.replace(replace(SCORES, format_version=2), [{"id": "x", "cohort": "a"}])
    for action in (lambda: store.read(SCORES), lambda: store.replace(SCORES, [])):
        with pytest.raises(StorageError, match="format version 2.*Upgrade"):
            action()


def test_what_is_not_ours_is_left_alone(spark, tmp_path):
    theirs = tmp_path / "files" / "scores" / "notes.txt"
    theirs.parent.mkdir(parents=True)
    theirs.write_text("mine")
    spark.range(1).write.format("delta").save(str(tmp_path / "table" / "scores"))
    for folder in ("files", "table"):
        with pytest.raises(StorageError, match="left alone"):
            Warehouse(spark, OutputSettings(path=str(tmp_path / folder)), "one").replace(SCORES, [])
    assert list(theirs.parent.iterdir()) == [theirs]
    assert DeltaTable(tmp_path / "table" / "scores").version() == 0


def test_a_first_write_that_was_killed_does_not_block_the_next(spark, tmp_path):
    (tmp_path / "scores" / "_delta_log").mkdir(parents=True)
    (tmp_path / "scores" / "part-00000.snappy.parquet").write_bytes(b"cut short")
    store = Warehouse(spark, OutputSettings(path=str(tmp_path)), "two")
    store.append(SCORES, [{"id": 1, "cohort": "a"}])
    assert DeltaTable(tmp_path / "scores").to_pyarrow_dataset().to_table()["id"].to_pylist() == [1]


def test_rows_from_the_driver_keep_their_values(spark):
    table = Table(
        "t",
        (TableColumn("p", "map<string,double>", ""), TableColumn("day", "date", ""), TableColumn("n", "bigint", "")),
    )
    row = {
        "p": {"r": np.float64(0.1) + 0.2, "s": None, "t": np.inf},
        "day": dt.date(1997, 1, 2),
        "n": np.int64(2**62 + 1),
    }
    assert from_rows(spark, table, [row]).collect()[0].asDict() == row
    assert from_rows(spark, table, [{"n": n} for n in range(12_000)]).agg(F.sum("n")).collect()[0][0] == 71_994_000
