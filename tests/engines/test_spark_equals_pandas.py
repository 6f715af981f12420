"""Spark frames give what pandas frames give, on the driver and distributed, however they are partitioned."""

import numpy as np
import pandas as pd
import pytest

import clvspark as clv
from benchmarks.synthetic import customers, with_weekly_covariate
from clvspark.valuation.fitting import rows_spark, training

DATES = pd.date_range("2020-01-06", periods=110, freq="7D")


def on_spark(spark, frame):
    dates = {name: frame[name].dt.date for name in frame.select_dtypes("datetime")}
    return spark.createDataFrame(frame.assign(**dates))


@pytest.fixture(scope="module")
def local():
    """The first cohort is larger than the sample that a search starts from, so passes over all rows take steps."""
    rng = np.random.default_rng(0)
    cohort = np.repeat(["a", "b/'ü", "c"], [14_000, 1500, 40])
    z = rng.integers(0, 2, len(cohort))
    summary = customers(
        "pareto_nbd", rng.integers(300, 500, len(z)) / 7, rng, purchase_effect=0.5 * z, spend_effect=0.2 * z
    )
    return summary.assign(
        cohort=cohort, z=z, customer_id=summary["customer_id"] + 2**60, as_of=pd.Timestamp("2024-01-31")
    )


@pytest.fixture(scope="module")
def remote(spark, local):
    frame = on_spark(spark, local).cache()
    yield frame
    frame.unpersist()


def assert_same_fits(ours, theirs):
    columns = [name for name in theirs.table() if name != "message"]
    pd.testing.assert_frame_equal(ours.table()[columns], theirs.table()[columns], rtol=1e-6)
    assert ours.pooled.std_errors == pytest.approx(theirs.pooled.std_errors, rel=1e-5, nan_ok=True)


@pytest.mark.parametrize(
    ("execution", "partitions", "pooling"),
    [("driver", 3, "partial"), ("distributed", 1, "none"), ("distributed", 3, "partial")],
)
@pytest.mark.parametrize("estimator", [clv.ParetoNBD(), clv.GammaGamma()], ids=repr)
def test_fits_do_not_depend_on_where_the_rows_are(spark, local, remote, estimator, execution, partitions, pooling):
    conf = {"spark.sql.shuffle.partitions": str(partitions), "spark.sql.adaptive.coalescePartitions.enabled": "false"}
    before = {key: spark.conf.get(key) for key in conf}
    try:
        for key, value in conf.items():
            spark.conf.set(key, value)
        ours = estimator.fit_cohorts(remote, execution=execution, pooling=pooling)
    finally:
        for key, value in before.items():
            spark.conf.set(key, value)
    assert_same_fits(ours, estimator.fit_cohorts(local, pooling=pooling))


def test_auto_chooses_by_the_number_of_distinct_rows(remote, monkeypatch):
    seen, real = [], training.cohort_moments
    monkeypatch.setattr(training, "cohort_moments", lambda data: seen.append(type(data).__name__) or real(data))
    for limit in (100_000, 100):
        monkeypatch.setattr(rows_spark, "DRIVER_ROWS", limit)
        clv.BGNBD().fit(remote.limit(1000))
    assert seen == ["DriverData", "_PackedData"]


@pytest.mark.parametrize(
    "estimator",
    [
        clv.MBGNBD(purchase_covariates="kind", dropout_covariates="kind"),
        clv.GGomNBD(),
        clv.ParetoNBD(correlation=True),
        clv.GammaGamma(covariates="kind", include_first=True),
    ],
    ids=repr,
)
def test_other_models_and_the_bootstrap_are_the_same_distributed(spark, local, estimator):
    rows = local[-1000:]
    static = pd.DataFrame({"customer_id": rows["customer_id"].astype(str), "kind": np.where(rows["z"], "x", "y.`z")})
    options = {"covariates": static, "bootstrap": 20 * isinstance(estimator, clv.GammaGamma)}
    ours, theirs = (
        estimator.fit(on_spark(spark, rows), execution="distributed", **options),
        estimator.fit(rows, **options),
    )
    assert ours.log_likelihood == pytest.approx(theirs.log_likelihood, abs=1e-6)
    if options["bootstrap"]:
        np.testing.assert_allclose(ours.estimate.draws, theirs.estimate.draws, atol=1e-5)


def test_scores_and_cohort_values_equal_those_of_pandas(local, remote):
    purchases, spend = clv.ParetoNBD(purchase_covariates="z").fit_cohorts(local), clv.GammaGamma().fit(local)
    terms = {"spend": spend, "horizon": ["1 year", "4 weeks"], "prediction_intervals": True}
    ours = pd.DataFrame([row.asDict() for row in purchases.predict(remote.repartition(3), **terms).collect()])
    ours = ours.sort_values("customer_id", ignore_index=True).astype({"as_of": "datetime64[ns]"})
    pd.testing.assert_frame_equal(ours, purchases.predict(local, **terms), rtol=1e-8, check_dtype=False)
    assert ours["customer_id"].tolist() == local["customer_id"].tolist()
    pd.testing.assert_frame_equal(
        *(purchases.cohort_values(s, spend=spend) for s in (remote.repartition(3), local)), rtol=1e-4
    )
    logs = purchases.pooled.row_log_likelihood(remote).groupBy().sum("log_likelihood").collect()[0][0]
    assert logs == pytest.approx(purchases.pooled.log_likelihood, abs=1e-4)


@pytest.mark.parametrize("own", [False, True], ids=["shared calendar", "own rows"])
def test_time_varying_covariates_distributed(spark, own):
    rng = np.random.default_rng(1)
    values = (rng.random((400, 110) if own else 110) < 0.3).astype(float)
    rows = with_weekly_covariate("pareto_nbd", values, rng.integers(0, 30, 400), 350, (0.7, 0.0), rng)
    table = pd.DataFrame({"date": DATES})
    table = (rows[["customer_id"]].merge(table, how="cross") if own else table).assign(promo=values.ravel())
    frame = on_spark(
        spark, rows.assign(repeat_purchase_dates=[days.tolist() for days in rows["repeat_purchase_dates"]])
    )
    estimator = clv.ParetoNBD(purchase_covariates=["promo", "winter"], seasons={"winter": "November to January"})
    ours, theirs = (
        estimator.fit(frame, covariates=on_spark(spark, table), execution="distributed"),
        estimator.fit(rows, covariates=table),
    )
    assert ours.params == pytest.approx(theirs.params, rel=1e-5)
    busier = table.assign(promo=table["promo"].mask(table["date"] > "2021-03-01", 1.0))
    gains = [theirs.scenario(s, table, busier).cohorts["incremental_purchases"][0] for s in (frame, rows)]
    assert gains[0] == pytest.approx(gains[1], rel=1e-7)


def test_a_bad_row_on_an_executor_is_our_error(remote):
    from pyspark.sql import functions as F

    spoiled = remote.withColumn("age", F.when(F.col("cohort") != "c", F.col("age")))
    with pytest.raises(clv.InputError, match="age nan, but recency must lie between 0 and age"):
        clv.ParetoNBD().fit(spoiled, execution="distributed")


@pytest.mark.parametrize("label", ["z > 0", "timestamp_seconds(86400 * z)", "z / 2"])
def test_cohorts_of_any_type_get_their_own_customers(remote, label):
    summary = remote.limit(2000).selectExpr("frequency", "recency", "age", f"{label} AS cohort")
    customers = clv.BGNBD().fit_cohorts(summary).table().set_index("cohort")["customers"]
    expected = summary.selectExpr("cast(cohort AS string)").groupBy("cohort").count().collect()
    assert {name: customers[name] for name, _ in expected} == dict(expected)


def test_more_text_ids_than_one_batch_holds(spark):
    """pandas 3 joins the batches of a text column into chunks."""
    summary = spark.range(25_000, numPartitions=1).selectExpr(
        "if(id > 0, concat('c', id), null) AS customer_id", "id % 3 AS frequency", "id % 3 AS recency", "9 AS age"
    )
    model = clv.BGNBD().with_params({"r": 0.5, "alpha": 4, "a": 0.8, "b": 2.4})
    assert model.predict(summary).where("p_alive > 0").dropna(subset="customer_id").count() == 24_999
    model.register_function("bg_scores", spark, "26 weeks")
    unmatched = summary.limit(1).selectExpr("customer_id", *(f"null AS {name}" for name in summary.columns[1:]))
    found = summary.union(unmatched).selectExpr("sum(bg_scores(struct(*)).expected_purchases)").first()[0]
    assert found == pytest.approx(model.predict(summary.toPandas(), "26 weeks")["expected_purchases"].sum())
