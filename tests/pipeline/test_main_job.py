"""The main job, from a log to Delta tables."""

import datetime as dt

import numpy as np
import pandas as pd
import pytest
from deltalake import DeltaTable

import clvspark as clv
from benchmarks.pooling import cdnow_log
from clvspark import pipeline
from clvspark.engines.delta_reader import select
from tests.conftest import engine_fixture
from tests.operations.support import assert_plain_delta

engine = engine_fixture(pytest.mark.slow)
TABLES = (
    "customer_summary",
    "cohort_models",
    "customer_clv",
    "cohort_clv",
    "cohort_forecast",
    "rejected_transactions",
    "runs",
)


def read(folder, name, *order):
    table = select(DeltaTable(str(folder / name))).to_pandas()
    return table.sort_values(list(order), ignore_index=True) if order else table


@pytest.fixture(scope="module")
def log():
    """Every tenth customer of CDNOW."""
    log = cdnow_log().query("customer_id % 10 == 0")
    return log.assign(date=pd.to_datetime(log["date"]).dt.date)[["customer_id", "date", "amount"]]


def run(engine, folder, log, stages=("aggregate", "fit", "score"), **settings):
    log.to_parquet(folder / "log.parquet")
    places = {"input": {"path": str(folder / "log.parquet"), **settings.pop("input", {})}}
    places["output"] = {"path": str(folder / "out"), **settings.pop("output", {})}
    return engine.run(places | {"model": {"family": "pareto_nbd"}} | settings, stages)


def test_run_rerun_and_rescore(engine, log, tmp_path):
    out, early = tmp_path / "out", log[log.groupby("customer_id")["date"].transform("min") < dt.date(1997, 3, 1)]
    settings = {"as_of": "1997-09-30", "value": {"margin": 0.3, "more_horizons": "13 weeks"}}
    done = run(engine, tmp_path, early, **settings)

    summary = clv.summarize(early, as_of="1997-09-30")
    purchases, spend = clv.ParetoNBD().fit_cohorts(summary), clv.GammaGamma().fit_cohorts(summary)
    expected = purchases.predict(summary, spend=spend, **settings["value"]).drop(columns="as_of")
    scores = read(out, "customer_clv", "customer_id")
    pd.testing.assert_frame_equal(scores[list(expected)], expected, rtol=1e-5, check_dtype=False)
    values = read(out, "cohort_clv", "cohort")
    np.testing.assert_allclose(values["total_clv"], scores.groupby("cohort")["clv"].sum())
    assert read(out, "cohort_forecast")["expected_revenue"].sum() == pytest.approx(scores["expected_revenue"].sum())
    models = read(out, "cohort_models", "component", "cohort")
    assert models["cohort"].tolist() == ["1997-01", "1997-02", "pooled"] * 2
    assert dict(models["params"][2]) == pytest.approx(purchases.pooled.params, rel=1e-5)
    assert clv.FittedModel.from_json(models["model_json"][0]).std_errors == dict(models["std_errors"][0])
    assert f"{scores['clv'].sum():,.0f}" in done.overview[-1]
    for name in TABLES:
        assert set(read(out, name)["run_id"]) <= {done.run_id}
        assert all(field.metadata["comment"] for field in DeltaTable(str(out / name)).schema().fields)

    first = {name: read(out, name) for name in TABLES[:5]}
    run(engine, tmp_path, early, **settings)
    for name, before in first.items():
        keys = [key for key in ("customer_id", "cohort", "component", "month") if key in before]
        pd.testing.assert_frame_equal(
            *(t.drop(columns="run_id").sort_values(keys, ignore_index=True) for t in (read(out, name), before))
        )

    # Later data, in which January has vanished and March is new, is scored with the stored models.
    later = log[log.groupby("customer_id")["date"].transform("min") >= dt.date(1997, 2, 1)]
    if spark := engine.spark:
        spark.conf.set("spark.sql.sources.partitionOverwriteMode", "dynamic")  # as many clusters have it
    try:
        done = run(
            engine,
            tmp_path,
            later,
            ("aggregate", "score"),
            input={"refunds": "ignore"},
            value={"more_horizons": "13 weeks"},
        )
    finally:
        if spark:
            spark.conf.unset("spark.sql.sources.partitionOverwriteMode")
    assert any("input.refunds was net" in warning for warning in done.warnings)
    scores = read(out, "customer_clv", "customer_id")
    assert scores.groupby("cohort")["model_source"].first().to_dict() == {"1997-02": "partial", "1997-03": "pooled"}
    np.testing.assert_allclose(scores["clv"], purchases.predict(clv.summarize(later), spend=spend)["clv"], rtol=1e-5)
    assert read(out, "cohort_clv").groupby("as_of").size().tolist() == [2, 2]

    done = run(engine, tmp_path, later, "score", output={"cohorts": "1997-03"}, value={"margin": 0.5})
    assert any("value.margin is 0.5, but cohorts outside" in warning for warning in done.warnings)
    again = read(out, "customer_clv", "customer_id")
    np.testing.assert_allclose(again["clv"], scores["clv"] * np.where(scores["cohort"] == "1997-03", 0.5, 1))
    assert ((again["run_id"] == done.run_id) == (again["cohort"] == "1997-03")).all()

    version = DeltaTable(str(out / "customer_clv")).version()
    with pytest.raises(clv.FitError, match="no customer made a repeat purchase"):
        run(engine, tmp_path, later.drop_duplicates("customer_id"), as_of="1998-06-30")
    assert DeltaTable(str(out / "customer_clv")).version() == version
    assert read(out, "runs", "started_at").iloc[-1][["stage", "status"]].tolist() == ["fit", "failed"]


def test_no_amounts_covariates_from_files_and_a_scenario(engine, log, tmp_path):
    ids = log["customer_id"].unique()
    static = pd.DataFrame({"Customer ID": ids, "Channel": np.where(ids % 3, "web", "shop")})
    static.to_csv(tmp_path / "static.csv", sep=";", index=False)
    calendar = pd.DataFrame({"date": pd.date_range("1996-12-01", "1999-12-01", freq="MS")})
    calendar["price"] = 1.5 + calendar.index % 4 / 10
    calendar.to_csv(tmp_path / "calendar.csv", index=False, sep=";", decimal=",", date_format="%d %b %Y")
    cheaper = calendar[calendar["date"] > "1998-08-01"].assign(price=1.0)
    cheaper.to_parquet(tmp_path / "cheaper.parquet", coerce_timestamps="us")
    seasons, names = {"spring": "March to April"}, ["channel", "price", "spring"]
    done = run(
        engine,
        tmp_path,
        log.drop(columns="amount"),
        input={"amount": None},
        cohorts={"period": "none"},
        covariates={
            "static": str(tmp_path / "static.csv"),
            "time_varying": str(tmp_path / "calendar.csv"),
            "seasons": seasons,
            "scenario": str(tmp_path / "cheaper.parquet"),
        },
        model={
            "family": "bg_nbd",
            "purchase_covariates": names,
            "execution": "distributed" if engine.spark else "auto",
        },
    )
    summary, covariates = clv.summarize(log, purchase_dates=True), clv.Covariates(static, calendar)
    model = clv.BGNBD(purchase_covariates=names, seasons=seasons).fit(summary, covariates=covariates)
    scores = read(tmp_path / "out", "customer_clv", "customer_id")
    np.testing.assert_allclose(
        scores["expected_purchases"], model.predict(summary, covariates=covariates)["expected_purchases"], rtol=1e-4
    )
    assert scores[["clv", "expected_revenue", "discounted_purchases"]].isna().all(axis=None)
    assert any("not known for ever" in warning for warning in done.warnings)
    gain = model.scenario(summary, covariates, cheaper).cohorts["incremental_purchases"].sum()
    for name in ("cohort_scenario", "customer_scenario"):
        assert read(tmp_path / "out", name)["incremental_purchases"].sum() == pytest.approx(gain, rel=1e-4)

    places = {"static": str(tmp_path / "static.csv"), "time_varying": str(tmp_path / "calendar.csv")}
    run(engine, tmp_path, log, "score", covariates=places)
    assert read(tmp_path / "out", "customer_scenario").empty
    assert_plain_delta(tmp_path / "out")


@pytest.mark.parametrize("output", [{"schema": "nowhere.clv"}, {"path": "s3x:/nowhere/out"}])
def test_an_output_that_spark_cannot_reach_is_named(spark, output):
    with pytest.raises(clv.StorageError, match="Spark cannot use .*nowhere"):
        pipeline.run({"output": output}, spark, "fit")
