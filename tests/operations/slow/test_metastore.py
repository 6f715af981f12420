"""`output.schema` across separate submissions, which share nothing but a Hive metastore and its warehouse."""

from functools import partial
from pathlib import Path

import pytest

from clvspark.engines.launcher.java import find_java
from tests.operations.slow.processes import (
    LOOPBACK,
    SPARK_HOME,
    closed_environment,
    free_port,
    serving,
    started,
    submit,
    watched,
)
from tests.operations.support import (
    ROOT,
    STORED,
    assert_consistent,
    assert_same_scores,
    read,
    scores_on_pandas,
    stored_log,
)

SETTINGS = ["--input", STORED / "orders.csv", "--set", "cohorts.period=quarter", "output.schema=clv"]


@pytest.fixture
def metastore(tmp_path):
    """Spark's settings for a Thrift metastore, and a way to start that server, each time on the same Derby files."""
    port, warehouse = free_port(), tmp_path / "warehouse"
    hive = {
        "hive.metastore.warehouse.dir": warehouse,
        "hive.metastore.schema.verification": "false",
        "datanucleus.schema.autoCreateAll": "true",
    }
    command = [find_java(8), *(f"-D{name}={value}" for name, value in hive.items()), "-cp", SPARK_HOME / "jars" / "*"]
    # The compiler that Spark ships, so that a Java without one will do.
    command += ["org.codehaus.janino.SimpleCompiler", Path(__file__).with_name("Metastore.java"), "Metastore"]
    conf = {
        "spark.sql.catalogImplementation": "hive",
        "spark.hadoop.hive.metastore.uris": f"thrift://{LOOPBACK}:{port}",
        "spark.sql.warehouse.dir": warehouse,
    }
    log = tmp_path / "metastore.log"
    return conf, partial(serving, [*command, LOOPBACK, port], log, closed_environment(tmp_path), port)


def test_each_stage_in_a_submission_of_its_own(metastore, tmp_path):
    conf, server = metastore

    def stage(name):
        folder = tmp_path / name
        folder.mkdir()
        command = [*submit("local[2]", conf), ROOT / "jobs" / f"{name}.py", *SETTINGS]
        watched(command, folder / "driver.log", closed_environment(folder))
        assert not (folder / "metastore_db").exists()

    with server():
        stage("aggregate")
        stage("fit")
    with server():
        stage("score")

    out = tmp_path / "warehouse" / "clv.db"
    assert_same_scores(read(out, "customer_clv"), scores_on_pandas(stored_log()))
    assert_consistent(out)
    runs = read(out, "runs")
    assert runs["stage"].tolist() == ["aggregate", "fit", "score"] and runs["run_id"].is_unique


def test_no_table_goes_into_a_catalog_that_vanishes(tmp_path):
    """Unless the submitter asks for Hive, the catalog is in memory. The tables must last anyway, or not be made."""
    env = closed_environment(tmp_path)
    aggregate, fit = ([*submit("local[2]"), ROOT / "jobs" / job, *SETTINGS] for job in ("aggregate.py", "fit.py"))
    with started(aggregate, tmp_path / "aggregate.log", env) as driver:
        refused = driver.watch()
    if refused:
        assert "spark.sql.catalogImplementation" in driver.output.partition("clvspark: ")[2], driver.output[-5000:]
        assert not list(tmp_path.rglob("_delta_log"))
    else:
        watched(fit, tmp_path / "fit.log", env)
        assert read(tmp_path / "spark-warehouse" / "clv.db", "runs")["stage"].tolist() == ["aggregate", "fit"]
