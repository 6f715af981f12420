"""The pipeline as a client of a Spark Connect server, which has none of Delta's Connect plug-ins."""

import sys
from pathlib import Path

import pytest

from tests.operations.slow.processes import LOOPBACK, environment, free_port, started, submit, succeed
from tests.operations.support import STORED, assert_consistent, assert_same_scores, read, scores_on_pandas, stored_log

SETTINGS = ["--input", STORED / "orders.csv", "--set", "cohorts.period=quarter"]


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    """The environment of a client, and the server's folder."""
    folder, port = tmp_path_factory.mktemp("server"), free_port()
    conf = {"spark.connect.grpc.binding.address": LOOPBACK, "spark.connect.grpc.binding.port": port}
    command = [*submit("local[2]", conf), "--class", "org.apache.spark.sql.connect.service.SparkConnectServer"]
    with started([*command, "spark-internal"], folder / "server.log") as process:
        process.wait_for("Spark Connect server started")
        yield environment(SPARK_REMOTE=f"sc://{LOOPBACK}:{port}"), folder


def test_every_stage(server, tmp_path):
    for name in ("run", "validate", "report"):
        command = [sys.executable, "-m", "clvspark", name, "--output", "out", *SETTINGS]
        assert "Starting Spark" not in succeed(command, tmp_path / f"{name}.log", server[0])
    out = tmp_path / "out"
    assert_same_scores(read(out, "customer_clv"), scores_on_pandas(stored_log()))
    assert_consistent(out)
    assert read(out, "runs")["stage"].tolist() == ["aggregate", "fit", "score", "report", "validate", "report"]


def test_a_catalog_schema_where_caching_is_refused(server, tmp_path):
    env, folder = server
    command = [sys.executable, Path(__file__).with_name("without_cache.py"), "run", *SETTINGS]
    output = succeed([*command, "output.schema=clv", "model.execution=distributed"], tmp_path / "run.log", env)
    out = folder / "spark-warehouse" / "clv.db"
    assert "Refused to cache." in output and "clv.db/scratch_" in (folder / "server.log").read_text()
    assert not list(out.glob("scratch_*"))
    assert_same_scores(read(out, "customer_clv"), scores_on_pandas(stored_log()))
    assert_consistent(out)
