"""The stored models as a SQL function and in MLflow."""

import numpy as np
import pytest

from clvspark import pipeline
from tests.operations.support import SCORES, read


@pytest.mark.parametrize("family", ["calibrated", "bg_nbd"])
def test_sql_and_mlflow_give_the_stored_scores(spark, run, out, tmp_path, monkeypatch, family):
    monkeypatch.setenv("MLFLOW_DISABLE_TELEMETRY", "true")
    monkeypatch.setenv("DO_NOT_TRACK", "true")
    monkeypatch.chdir(tmp_path)
    import mlflow

    store = f"sqlite:///{tmp_path}/mlflow.db"
    monkeypatch.setenv("MLFLOW_TRACKING_URI", store)
    done = run(["aggregate", "fit", "score"], {"model.family": family, "value.margin": 0.3, "mlflow.experiment": "clv"})
    expected, summary = read(out, "customer_clv"), spark.read.format("delta").load(str(out / "customer_summary"))

    def assert_stored(scores):
        np.testing.assert_allclose(scores[SCORES], expected[SCORES], rtol=1e-9)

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
