"""One meaning for a path, and faults of storage. Real HDFS and S3 are in the slow tests."""

import pandas as pd
import pytest

import clvspark as clv
from clvspark import pipeline
from clvspark.config import load_settings
from clvspark.config.input import Source
from clvspark.engines import paths
from clvspark.engines.faults import DENIED, cause, job_errors, passing_fault
from clvspark.io.sources_spark import open_source
from tests.operations.support import write_delta


@pytest.mark.parametrize("scheme", ["", "file://"])
def test_a_delta_table_is_never_read_as_its_files(spark, tmp_path, scheme):
    tables = [tmp_path / "lake" / "table=orders", tmp_path / "other" / "deep" / "orders.parquet"]
    for table in tables:
        for _ in range(2):  # The first version's file stays in the folder.
            write_delta(table, pd.DataFrame({"shop": ["a"], "amount": [5]}), mode="overwrite", partition_by="shop")
        assert open_source(spark, Source(path=f"{scheme}{table}")).frame.count() == 1
    (tmp_path / "link").symlink_to(tables[0] / "shop=a")
    for wrong in ("lake", "other", "lake/*", "other/deep/orders.parquet/shop=a", "link"):
        with pytest.raises(clv.InputError, match="inside the Delta table"):
            open_source(spark, Source(path=f"{scheme}{tmp_path}/{wrong}"))


def test_brackets_and_spaces_in_a_uri_mean_what_they_do_in_a_path(spark, tmp_path):
    for folder, text in (("in [1]", "a,b\n1,2\n3,4\n"), ("in 1", "a,b\n5,6\n")):
        (tmp_path / folder).mkdir()
        (tmp_path / folder / "o.csv").write_text(text)
    for uri in (f"file://{tmp_path}/in [1]/o.csv", (tmp_path / "in [1]").as_uri()):
        assert open_source(spark, Source(path=uri), columns=["a", "b"]).frame.count() == 2


@pytest.mark.parametrize(
    "address", ["https://SECRET@h/x", "postgresql://h/db?user=u&password=SECRET", "s3a://u:p@SECRET@h"]
)
def test_no_secret_of_an_address_is_stored(address):
    assert "SECRET" not in load_settings(overrides={"mlflow": {"experiment": "a", "tracking_uri": address}}).to_json()


def test_a_file_uri_needs_no_spark(tmp_path):
    with paths.written(f"file://{tmp_path}/new/settings.yaml") as file, open(file, "w") as stream:
        stream.write("time_unit: day")
    assert load_settings(f"file://{tmp_path}/new/settings.yaml").time_unit == "day"


@pytest.mark.parametrize(
    ("given", "meant"),
    [
        ("/mnt/orders", "dbfs:/mnt/orders"),
        ("/dbfs/orders", "dbfs:/orders"),
        ("dbfs:/Volumes/main/clv/report.html", "/Volumes/main/clv/report.html"),
        ("/Workspace/settings.yaml", "file:/Workspace/settings.yaml"),
        ("s3://bucket/orders/", "s3://bucket/orders"),
    ],
)
def test_paths_on_databricks(spark, monkeypatch, given, meant):
    monkeypatch.setenv("DATABRICKS_RUNTIME_VERSION", "17.3")
    assert paths.resolved(given, spark) == meant


def test_the_cause_under_sparks_wrapping():
    wrapped = "[FAILED_READ_FILE.NO_HINT] Error while reading file s3a://b/f.\n\tat a.B.c(B.java:1)\nCaused by: "
    assert "Read timed out. The storage" in passing_fault(
        Exception(f"{wrapped}java.net.SocketException: Read timed out")
    )
    damaged = Exception(f"{wrapped}java.io.IOException: can not read class PageHeader")
    assert (passing_fault(damaged), cause(damaged, deepest=True)) == (None, "can not read class PageHeader")


def test_a_relative_path_on_databricks_is_refused_before_any_work(spark, monkeypatch):
    monkeypatch.setenv("DATABRICKS_RUNTIME_VERSION", "17.3")
    with pytest.raises(clv.SettingsError, match="out is relative.*/Volumes"):
        pipeline.run({"input": {"path": "/Volumes/a/b/c"}, "output": {"path": "out"}}, spark)


@pytest.mark.parametrize(
    ("text", "kind", "message"),
    [
        ("[INSUFFICIENT_PERMISSIONS] Insufficient privileges:", clv.StorageError, "lacks a permission"),
        ("a.b.UnauthorizedAccessException: PERMISSION_DENIED: No MODIFY on t", clv.StorageError, "No MODIFY on t"),
        ("[UDF_PYSPARK_USER_CODE_ERROR.MEMORY_LIMIT_SERVERLESS] Execution failed.", clv.SetupError, "allows a UDF"),
    ],
)
def test_the_refusals_of_databricks_are_named(text, kind, message):
    with pytest.raises(kind, match=message), job_errors():
        raise RuntimeError(f"An error occurred while calling o1.save.\n: {text}\n\tat a.B.c(B.java:1)")
    assert bool(DENIED.search(text)) == (kind is clv.StorageError)  # A folder above the input may refuse so.
