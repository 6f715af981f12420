"""The stored models as a SQL function and in MLflow."""

import sys

import pandas as pd
import pytest

from clvspark import pipeline
from clvspark.valuation.scoring.scorer import IDENTITY
from tests.operations.slow.processes import environment, succeed
from tests.operations.support import read

ELSEWHERE = """
import importlib.util, sys, mlflow, pandas
assert importlib.util.find_spec("clvspark") is None
mlflow.pyfunc.load_model(sys.argv[1]).predict(pandas.read_parquet("rows.parquet")).to_parquet("scores.parquet")
"""


@pytest.fixture(scope="module")
def fresh(tmp_path_factory):
    folder = tmp_path_factory.mktemp("fresh")
    succeed([sys.executable, "-m", "venv", folder], folder / "made.log")
    return folder / "bin"


@pytest.mark.parametrize("family", ["calibrated", "bg_nbd"])
def test_sql_and_mlflow_give_the_stored_scores(spark, run, out, tmp_path, monkeypatch, fresh, family):
    monkeypatch.setenv("MLFLOW_DISABLE_TELEMETRY", "true")
    monkeypatch.setenv("DO_NOT_TRACK", "true")
    monkeypatch.chdir(tmp_path)
    import mlflow

    store = f"sqlite:///{tmp_path}/mlflow.db"
    monkeypatch.setenv("MLFLOW_TRACKING_URI", store)
    run(["aggregate", "fit"], {"model.family": family, "as_of": "2024-11-15"})  # Today's scores are of an older model.
    done = run(["aggregate", "score"], {"model.family": family, "value.margin": 0.3, "mlflow.experiment": "clv"})
    expected, summary = read(out, "customer_clv"), spark.read.format("delta").load(str(out / "customer_summary"))

    def assert_stored(scores):
        wanted = expected.drop(columns=[*IDENTITY, "run_id", "format_version"])
        pd.testing.assert_frame_equal(scores, wanted, check_like=True, rtol=1e-9)

    pipeline.register_function(done.settings, spark)
    summary.createOrReplaceTempView("summary")
    query = "SELECT s.* FROM (SELECT customer_id, clv_scores(struct(*)) AS s FROM summary) ORDER BY customer_id"
    assert_stored(spark.sql(query).toPandas())

    assert not [warning for warning in done.warnings if "MLflow" in warning]
    client = mlflow.MlflowClient(store)
    (logged,) = client.search_runs([client.get_experiment_by_name("clv").experiment_id])
    assert (logged.info.status, logged.info.run_name) == ("FINISHED", done.run_id)
    assert logged.data.params["value.margin"] == "0.3"
    assert logged.data.metrics["total_clv"] == pytest.approx(expected["clv"].sum())
    assert any(name.startswith(f"backtest.{family}.") for name in logged.data.metrics)
    files = {file.name for file in (tmp_path / "mlruns").rglob("*.*")}
    assert {"report.html", "settings.json", "clvspark.json"} <= files and not any("pkl" in name for name in files)

    model = f"runs:/{logged.info.run_id}/model"
    assert_stored(mlflow.pyfunc.load_model(model).predict(read(out, "customer_summary")))
    scored = summary.select("customer_id", mlflow.pyfunc.spark_udf(spark, model)().alias("s")).orderBy("customer_id")
    assert_stored(scored.select("s.*").toPandas())

    # Where there is nothing but what the model says it needs, and with the empty row that an outer join leaves.
    folder = mlflow.artifacts.download_artifacts(model, dst_path=str(tmp_path / "download"))
    succeed(
        [fresh / "pip", "install", "-r", f"{folder}/requirements.txt"],
        tmp_path / "install.log",
        environment(fresh / "python"),
    )
    read(out, "customer_summary").reindex(range(len(expected) + 1)).to_parquet(tmp_path / "rows.parquet")
    succeed([fresh / "python", "-I", "-c", ELSEWHERE, folder], tmp_path / "load.log", environment(fresh / "python"))
    scores = pd.read_parquet(tmp_path / "scores.parquet")
    assert_stored(scores[:-1])
    assert scores.iloc[-1].isna().all()
