"""Delta tables as each back end writes them."""

import datetime as dt
import string
from dataclasses import replace

import numpy as np
import pytest
from deltalake import DeltaTable

from clvspark.config.output import OutputSettings
from clvspark.errors import SettingsError, StorageError
from clvspark.findings import ignore
from clvspark.store.backend import Query, Write
from clvspark.store.draft import Draft
from clvspark.store.opening import backend_for
from clvspark.store.shapes import records
from clvspark.store.snapshot import Snapshot
from clvspark.store.tables.declaration import CUSTOMER_ID, Table, TableColumn
from tests.operations.support import read

SCORES = Table(
    "scores",
    (CUSTOMER_ID, TableColumn("cohort", "string", "Which."), TableColumn("value", "double", "How much.")),
    partition_by=("cohort",),
    comment="Scores.",
)
AWKWARD = "1997|shop=O'Neil \"a/b\\c\" 100% 東京') OR ('1'='1"


def writing(spark, **output):
    backend = backend_for(OutputSettings(**output), spark)
    return backend, lambda *write: backend.write(Write(*write), "one", "a note")


def contents(backend, *names, version=None):
    version = backend.version(SCORES) if version is None else version
    return sorted(tuple(row.values()) for row in backend.arrow(SCORES, version, Query(columns=names)).to_pylist())


def test_replacing_in_a_folder(engine, tmp_path):
    backend, write = writing(engine.spark, path=str(folder := tmp_path / "it's here"))
    with pytest.raises(StorageError, match="no table .*scores"):
        Snapshot(backend, ignore).frame(SCORES)

    write(SCORES, [{"customer_id": 1, "cohort": AWKWARD, "value": 1}, {"customer_id": 2, "cohort": "b", "value": 2}])
    first = backend.version(SCORES)
    write(SCORES, [{"customer_id": 3, "cohort": AWKWARD, "value": 3, "Sales channel": "web"}], {"cohort": [AWKWARD]})
    assert contents(backend, "customer_id", "cohort", "Sales_channel") == [(2, "b", None), (3, AWKWARD, "web")]
    assert contents(backend, "customer_id", version=first) == [(1,), (2,)]
    write(SCORES, [], {"cohort": ["b"]})
    assert contents(backend, "customer_id") == [(3,)]
    with pytest.raises(StorageError, match="customer_id is (bigint|int64) .* but string now"):
        write(SCORES, [{"customer_id": "007", "cohort": "b"}], None)

    DeltaTable(folder / "scores").alter.set_table_properties({"team": "finance"}, raise_if_not_exists=False)
    DeltaTable(folder / "scores").alter.set_column_metadata("value", {"comment": "In euros."})
    for customer in (7, "007"):  # with the same columns, and with others
        write(SCORES, [{"customer_id": customer, "cohort": AWKWARD, "value": 7}])
    assert backend.comments(SCORES, backend.version(SCORES))["value"] == "In euros."
    assert read(folder, "scores").to_dict("records") == [
        {"customer_id": "007", "cohort": AWKWARD, "value": 7.0, "run_id": "one", "format_version": 1}
    ]
    other_reader = DeltaTable(folder / "scores")
    assert (other_reader.metadata().partition_columns, other_reader.metadata().description) == (["cohort"], "Scores.")
    assert (
        other_reader.metadata().configuration.items()
        >= {"clvspark.format_version": "1", "team": "finance", "delta.enableDeletionVectors": "false"}.items()
    )
    assert not [file for file in (folder / "scores" / "_delta_log").glob("*.json") if '007\\"' in file.read_text()]
    assert all(field.metadata["comment"] for field in other_reader.schema().fields)
    notes = [each.note for each in backend.history(SCORES, 20) if "WRITE" in each.operation or each.note]
    assert notes == ["a note"] * 5


@pytest.mark.parametrize("spark_first", [True, False])
def test_each_engine_replaces_and_restores_the_files_of_the_other_whatever_the_labels(spark, tmp_path, spark_first):
    sessions = (spark, None) if spark_first else (None, spark)
    (first, write_first), (second, write_second) = (writing(each, path=str(tmp_path)) for each in sessions)
    labels = [string.punctuation, "a b\tc", "Österreich", "東京\u3000🙂" + string.punctuation]

    def rows(customer, cohorts=labels):
        return [{"customer_id": customer, "cohort": label} for label in cohorts]

    def check(*expected):
        for backend in (first, second):
            assert contents(backend, "cohort", "customer_id") == sorted(zip(labels, expected, strict=True))

    write_first(SCORES, rows(1))
    write_second(SCORES, rows(2, labels[2:3]), {"cohort": labels[2:3]})
    check(1, 1, 2, 1)
    write_first(SCORES, rows(3))
    write_second(SCORES, rows(4))
    check(4, 4, 4, 4)
    write_first(SCORES, rows(5))
    complete = first.version(SCORES)
    write_first(SCORES, rows(6))
    second.restore(SCORES, complete, "a note")
    check(5, 5, 5, 5)
    write_second(SCORES, rows(7, labels[:2]), {"cohort": labels[:2]})
    DeltaTable(tmp_path / "scores").vacuum(0, dry_run=False, enforce_retention_duration=False)
    check(7, 7, 5, 5)
    spark.sql(
        f"ALTER TABLE delta.`{tmp_path}/scores` SET TBLPROPERTIES (delta.deletedFileRetentionDuration = '0 days')"
    )
    spark.sql(f"VACUUM delta.`{tmp_path}/scores`")
    check(7, 7, 5, 5)


def test_a_catalog_schema_loses_vanished_cohorts_and_refuses_a_newer_format(spark):
    backend, write = writing(spark, schema="warehouse_test")
    write(SCORES, [{"customer_id": 1, "cohort": "a"}, {"customer_id": 2, "cohort": "b"}])
    write(SCORES, [{"customer_id": 1, "cohort": "a"}])
    assert [row.customer_id for row in spark.table("warehouse_test.scores").collect()] == [1]

    spark.sql("ALTER TABLE warehouse_test.scores SET TBLPROPERTIES (team = 'finance')")
    write(replace(SCORES, format_version=2), [{"customer_id": "x", "cohort": "a"}])
    kept = spark.sql("DESCRIBE DETAIL warehouse_test.scores").first()
    assert (kept.partitionColumns, kept.description, kept.properties["team"]) == (["cohort"], "Scores.", "finance")
    assert backend.history(SCORES, 1)[0].note == "a note"
    store = Draft(backend, "two", ignore)
    for action in (lambda: store.frame(SCORES), lambda: store.replace(SCORES, [])):
        with pytest.raises(StorageError, match="format version 2.*Upgrade"):
            action()


def test_what_is_not_ours_is_left_alone(engine, tmp_path):
    theirs = tmp_path / "files" / "scores" / "part-0.parquet"
    theirs.parent.mkdir(parents=True)
    theirs.write_text("mine")
    from deltalake import Field, Schema

    DeltaTable.create(tmp_path / "table" / "scores", Schema([Field("id", "long")]))
    for folder in ("files", "table"):
        with pytest.raises(StorageError, match="left alone"):
            Draft(writing(engine.spark, path=str(tmp_path / folder))[0], "one", ignore).write_now(SCORES, [])
    assert list(theirs.parent.iterdir()) == [theirs]
    assert DeltaTable(tmp_path / "table" / "scores").version() == 0


def test_a_first_write_that_was_killed_does_not_block_the_next(engine, tmp_path):
    (tmp_path / "scores" / "_delta_log").mkdir(parents=True)
    (tmp_path / "scores" / "part-00000.snappy.parquet").write_bytes(b"cut short")
    writing(engine.spark, path=str(tmp_path))[1](SCORES, [{"customer_id": 1, "cohort": "a"}])
    assert read(tmp_path, "scores")["customer_id"].tolist() == [1]


def test_rows_from_the_driver_keep_their_values(engine, tmp_path):
    kinds = {"p": "map<string,double>", "day": "date", "n": "bigint", "at": "timestamp"}
    table = Table("t", [TableColumn(name, kind, name) for name, kind in kinds.items()])
    row = {"p": {"r": np.float64(0.1) + 0.2, "s": None}, "day": dt.date(1997, 1, 2), "n": np.int64(2**62 + 1)}
    row["at"] = dt.datetime(2024, 3, 31, 1, 30, 0, 123456, dt.timezone.utc)
    backend, write = writing(engine.spark, path=str(tmp_path))
    write(table, [row, *({"n": n} for n in range(12_000))])
    found = records(backend.arrow(table, backend.version(table), Query(columns=list(kinds), order=["n"])))
    assert found[-1] == row and [each["n"] for each in found[:-1]] == list(range(12_000))


@pytest.mark.parametrize("name", ["out [1]", "a|b", "100%20"])
def test_a_folder_that_the_local_engine_would_misread_is_refused(tmp_path, name):
    with pytest.raises(SettingsError, match="Rename the folder, or use --engine spark"):
        writing(None, path=str(tmp_path / name))
    assert list(tmp_path.iterdir()) == []
