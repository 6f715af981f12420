"""Logging a finished run to MLflow: its settings, its figures, its report and its model."""

import json
import tempfile
import time
from pathlib import Path
from typing import Any

from clvspark import mlflow_model
from clvspark.errors import ClvsparkError, without_passwords
from clvspark.pipeline import report
from clvspark.pipeline.runs import Run
from clvspark.pipeline.stored import dated, read_base, read_model, stored_function
from clvspark.store.tables.results import COHORT_CLV
from clvspark.store.tables.validation import BACKTESTS

_TOTALS = ["customers", "expected_alive", "expected_purchases", "expected_revenue", "total_horizon_clv", "total_clv"]
_PARAMETER_LENGTH = 500  # the least that any MLflow server takes


def mlflow(run: Run) -> None:
    """The tables stand whatever becomes of this, so a fault is a warning."""
    with run.stage("mlflow"):
        try:
            run.add_overview([f"The run is in the MLflow experiment {run.settings.mlflow.experiment} as {_log(run)}."])
        except Exception as error:
            run.warn(
                "mlflow", f"The tables are complete, but nothing went to MLflow: {without_passwords(str(error)):.400}"
            )


def _log(run: Run) -> str:
    from mlflow import MlflowClient
    from mlflow.entities import Metric, Param

    client, name = MlflowClient(run.settings.mlflow.tracking_uri), str(run.settings.mlflow.experiment)
    found = client.get_experiment_by_name(name)
    logged = client.create_run(found.experiment_id if found else client.create_experiment(name), run_name=run.run_id)
    logged_id, status, now = str(logged.info.run_id), "FAILED", int(time.time() * 1000)
    try:
        parameters = [
            Param(key, str(value)[:_PARAMETER_LENGTH]) for key, value in _flat(json.loads(run.settings.to_json()))
        ]
        client.log_batch(logged_id, [Metric(key, value, now, step) for key, value, step in _figures(run)], parameters)
        with tempfile.TemporaryDirectory(prefix="clvspark-") as temporary:
            (folder := Path(temporary) / "artifacts").mkdir()
            _write_artifacts(run, folder)
            client.log_artifacts(logged_id, str(folder))
        status = "FINISHED"
    finally:
        client.set_terminated(logged_id, status)
    return logged_id


def _flat(settings: dict[str, Any]) -> list[tuple[str, Any]]:
    """Those with a value, under their dotted names."""
    sections = {name: values if isinstance(values, dict) else {"": values} for name, values in settings.items()}
    pairs = [(f"{name}.{key}".rstrip("."), value) for name, values in sections.items() for key, value in values.items()]
    return [(key, value) for key, value in pairs if value not in (None, [], {}, "") and not key.startswith("spark.")]


def _figures(run: Run) -> list[tuple[str, float, int]]:
    """Each has a name, a value and a step. The steps of a backtest's figures are its origins in order."""
    as_of = read_base(run, with_sample=False).as_of
    totals = run.warehouse.rows(COHORT_CLV, dated(as_of))[_TOTALS].sum(skipna=False).dropna()
    # With output.cohorts they might be those of some cohorts only.
    figures = [] if run.settings.output.cohorts else [(name, total, 0) for name, total in totals.items()]
    rows = run.warehouse.rows(BACKTESTS, dated(read_model(run, as_of, run.settings.value)[1])).dropna(subset="value")
    origins = sorted(set(rows["origin"]))
    figures += [(f"backtest.{r.method}.{r.metric}", r.value, origins.index(r.origin)) for r in rows.itertuples()]
    return figures


def _write_artifacts(run: Run, folder: Path) -> None:
    (folder / "settings.json").write_text(run.settings.to_json(), encoding="utf-8")
    try:
        (folder / "report.html").write_text((run.page or report.draw(run))[0], encoding="utf-8", errors="replace")
    except ClvsparkError as error:
        run.warn("mlflow", f"No report was logged to MLflow. {error}")
    try:
        mlflow_model.save(stored_function(run), folder / "model")
    except ClvsparkError as error:
        run.warn("mlflow", f"No model was logged to MLflow. {error}")
