"""A new family is its own file and a line in the registry. All else follows from what it declares."""

import numpy as np
import pandas as pd
import pytest
from deltalake import DeltaTable

import clvspark as clv
from clvspark import pipeline
from clvspark.config.covariates import CovariateSettings
from clvspark.config.model import ModelSettings
from clvspark.models.registry import FAMILIES
from clvspark.models.rows import Rows
from clvspark.models.statistics import Statistic
from clvspark.valuation.models import PurchaseModel
from tests.models.gap_family import LOG_GAPS, GapFamily
from tests.operations.support import assert_same_scores, read, write_delta

ORDERS = clv.simulate_orders(800)
NEW = ["log_gaps", "large_orders"]


@pytest.fixture(autouse=True)
def registered(monkeypatch):
    monkeypatch.setitem(FAMILIES, "gaps", GapFamily())


@pytest.fixture
def every_term(monkeypatch):
    """A statistic of each thing that a term can read. Two are named as working columns of the shuffle are."""
    terms = {
        "purchases": lambda purchase, f: purchase.time,
        "paid": lambda purchase, f: f.exp(-purchase.until_last),
        "log_amounts": lambda purchase, f: f.log(purchase.amount),
    }
    more = (Statistic(name, "", term) for name, term in terms.items())
    monkeypatch.setattr(GapFamily, "statistics", (LOG_GAPS, *more))
    return ["log_gaps", *terms]


def estimator(**settings):
    return PurchaseModel.from_settings(ModelSettings("gaps", **settings), CovariateSettings())


def means(summary):
    return {"gap": summary["log_gaps"].sum() / summary["frequency"].sum(), "large": (summary[NEW[1]] ** 2).mean()}


@pytest.mark.parametrize("time_unit", ["day", "hour"])
def test_statistics_are_sums_over_the_purchases_that_frequency_counts(every_term, time_unit):
    rows = [("a", 0, 5), ("a", 14, 2), ("a", 14, 3), ("a", 20, -1), ("a", 35, 0), ("b", 7, 9), ("c", 21, 4)]
    log = pd.DataFrame(rows, columns=["customer_id", "date", "amount"])
    log["date"] = pd.Timestamp("2024-01-01") + pd.to_timedelta(log["date"], "D")
    log["joined"] = log["customer_id"].map({"c": "2024-01-08"})
    summary = clv.summarize(log, family="gaps", time_unit=time_unit, signup_date="joined")
    expected = [[np.log(2 * 3), 2 + 5, np.exp(-3) + 1, np.log(5)], [0, 0, 0, 0], [np.log(2), 2, 1, np.log(4)]]
    np.testing.assert_allclose(summary[every_term], expected)


@pytest.mark.parametrize("options", [{}, {"time_unit": "hour", "signup_date": "joined", "price_index": True}])
def test_spark_sums_what_pandas_does_in_one_shuffle(spark, every_term, options):
    rng, size = np.random.default_rng(0), 1500
    hours = pd.to_timedelta(rng.integers(0, 120, size) * 12, "h")
    log = pd.DataFrame(
        {"customer_id": rng.integers(0, 150, size), "date": (pd.Timestamp("2024-01-01") + hours).astype(str)}
    )
    log = log.assign(amount=rng.integers(-1, 6, size) * 1.5, joined=np.where(log["customer_id"] % 2, "2024-01-01", ""))
    if options:
        options = options | {"price_index": pd.DataFrame({"date": ["2024-01-01", "2024-02-01"], "index": [1, 1.2]})}
    remote = clv.summarize(spark.createDataFrame(log.astype({"customer_id": str})), family="gaps", **options)
    local = clv.summarize(log.astype({"customer_id": str}), family="gaps", **options)
    np.testing.assert_allclose(
        remote.orderBy("customer_id").select(every_term).collect(), local[every_term], atol=1e-11
    )
    assert remote._jdf.queryExecution().executedPlan().toString().count("Exchange") == 1


def test_statistics_that_no_model_needs_cost_nothing(spark):
    plain = clv.summarize(spark.createDataFrame(ORDERS.head(50)), family="pareto_nbd")
    plan = plain._jdf.queryExecution().analyzed().toString()
    assert not any(name in plan for name in (*NEW, "previous_time"))
    assert list(clv.summarize(ORDERS, family="gaps")) == [*clv.summarize(ORDERS), *NEW]


def test_rows_merge_across_a_linear_statistic_only():
    rows = Rows.of([1, 3, 1], frequency=2, log_gaps=[1, 5, 7], large_orders=[0, 0, 1])
    rows = Rows(rows.columns, rows.weight, statistics={"log_gaps": True, "large_orders": False})
    merged = rows.distinct(with_sums=False)[0]
    assert sorted(zip(merged.weight, merged["log_gaps"], strict=True)) == [(1, 7), (4, 4)]


def test_from_orders_to_values_in_pandas(tmp_path):
    with pytest.raises(clv.InputError, match="no column log_gaps, large_orders.*family='gaps'"):
        estimator().fit(clv.summarize(ORDERS))
    summary = clv.summarize(ORDERS, family="gaps", cohort_period=None)
    fit, plain = estimator().fit(summary), clv.ParetoNBD().fit(summary)
    assert fit.params == pytest.approx(plain.params | means(summary), rel=2e-3)
    assert fit.row_log_likelihood(summary).sum() == pytest.approx(fit.log_likelihood)

    fit.save(tmp_path / "model.json")
    model, spend = clv.FittedModel.load(tmp_path / "model.json"), clv.GammaGamma().fit(summary)
    plain = clv.ParetoNBD().with_params({name: fit.params[name] for name in plain.params})
    expected = plain.predict(summary)["expected_purchases"] * (1 + summary["large_orders"])
    np.testing.assert_allclose(model.predict(summary.drop(columns="log_gaps"))["expected_purchases"], expected)
    # A new customer has no large order, whatever the cohort's customers have done since.
    new = plain.new_customer(spend=spend)["clv"]
    assert model.new_customer(spend=spend)["clv"] == pytest.approx(new)
    assert model.cohort_values(summary, spend=spend)["new_customer_clv"][0] == pytest.approx(new)
    assert "with gaps" in clv.write_report(tmp_path / "report.html", summary, model, spend=spend).read_text("utf-8")


def test_auto_takes_it_in():
    result = clv.validate(ORDERS, model="auto", cohort_period=None)
    assert list(result.models) == ["pareto_nbd", "bg_nbd", "mbg_nbd", "ggom_nbd", "mbg_cnbd", "gaps"]
    params = result.models["gaps"].pooled.params
    assert {name: params[name] for name in ("gap", "large")} == pytest.approx(means(result.holdout.calibration))


@pytest.mark.parametrize("covariates", [(), ("odd",)])
def test_a_distributed_fit_merges_rows_as_declared(spark, covariates):
    summary = clv.summarize(ORDERS, family="gaps")[["frequency", "recency", "age", *NEW]].assign(odd=[0, 1] * 400)
    params = (
        estimator(purchase_covariates=covariates).fit(spark.createDataFrame(summary), execution="distributed").params
    )
    assert {name: params[name] for name in ("gap", "large")} == pytest.approx(means(summary))


@pytest.mark.slow
def test_the_stages_store_it_and_keep_its_statistics_up_to_date(spark, tmp_path):
    log, out = ORDERS.assign(date=ORDERS["date"].dt.date), tmp_path / "out"
    late = ORDERS["date"] > "2024-12-01"

    def run(family, stages):
        settings = {"input": {"path": tmp_path / "log"}, "output": {"path": out}, "model": {"family": family}}
        pipeline.run(settings | {"cohorts": {"period": "none"}}, spark, stages)

    write_delta(tmp_path / "log", log[~late].reset_index(drop=True))
    run("pareto_nbd", "aggregate")
    assert not set(NEW) & set(read(out, "customer_summary"))
    with pytest.raises(clv.InputError, match="no column log_gaps.*aggregate again"):
        run("gaps", "fit")
    write_delta(tmp_path / "log", log[late].reset_index(drop=True), mode="append")
    run("gaps", ["aggregate", "fit", "score"])

    summary = clv.summarize(ORDERS, family="gaps", cohort_period=None)
    np.testing.assert_allclose(read(out, "customer_summary")[NEW], summary[NEW], atol=1e-12)
    assert LOG_GAPS.comment in DeltaTable(str(out / "customer_summary")).schema().to_json()
    scores = estimator().fit(summary).predict(summary, spend=clv.GammaGamma().fit(summary))
    assert_same_scores(read(out, "customer_clv"), scores, rtol=1e-3)


def test_a_statistic_cannot_take_the_name_of_a_column_of_the_summary(monkeypatch):
    monkeypatch.setattr(GapFamily, "statistics", (Statistic("age", "", lambda purchase, f: purchase.gap),))
    with pytest.raises(clv.SettingsError, match="named age"):
        clv.summarize(ORDERS, family="gaps")
