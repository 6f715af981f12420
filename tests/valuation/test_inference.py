"""Summaries, tests, intervals and forecasts, and the errors that a user of the API meets."""

import dataclasses
import json

import numpy as np
import pandas as pd
import pytest

import clvspark as clv
from benchmarks.synthetic import PARAMS, customers


def drawn(size, seed=0, **options):
    rng = np.random.default_rng(seed)
    return customers("pareto_nbd", rng.integers(350, 420, size) / 7, rng, **options)


@pytest.fixture(scope="module")
def summary():
    return drawn(2000).assign(as_of=pd.Timestamp("2024-01-15"), cohort=lambda s: np.where(s["age"] > 55, "a", "b"))


@pytest.fixture(scope="module")
def models(summary):
    return clv.ParetoNBD().fit(summary), clv.GammaGamma().fit(summary)


def test_the_summary_tests_coefficients_and_checks_the_optimum(summary, models):
    larger = clv.ParetoNBD(purchase_covariates="z").fit(summary.assign(z=summary["customer_id"] % 2))
    report, test = larger.summary(), clv.likelihood_ratio_test(models[0], larger)
    assert report.table["z"].notna().tolist() == [False] * 4 + [True]
    # The Wald and the likelihood-ratio test agree in a large sample.
    assert report.table.loc["purchase.z", "p"] == pytest.approx(test.p_value, rel=0.02)
    assert (report.table["low"] < report.table["estimate"]).all()
    np.testing.assert_allclose(np.sqrt(np.diag(report.covariance)), report.table["std_error"])
    assert report.checks["remaining_gain"] < 1e-5 < report.checks["least_curvature"]


def test_the_likelihood_ratio_test_refuses_what_is_not_nested(summary, models):
    with pytest.raises(clv.FitError, match="special case"):
        clv.likelihood_ratio_test(clv.BGNBD().fit(summary), clv.GGomNBD().fit(summary))
    with pytest.raises(clv.FitError, match="different data"):
        clv.likelihood_ratio_test(models[0], clv.GGomNBD().fit(summary[:500]))


def test_the_bootstrap_is_seeded_and_agrees_with_the_curvature(summary, models):
    spend, again, other = (
        clv.GammaGamma().fit(rows, bootstrap=200, seed=seed)
        for rows, seed in ((summary, 1), (summary[::-1], 1), (summary, 2))
    )
    np.testing.assert_allclose(spend.estimate.draws, again.estimate.draws, atol=1e-6)
    assert not np.allclose(spend.estimate.draws, other.estimate.draws)
    purchases = clv.FittedModel.from_json(clv.ParetoNBD().fit(summary, bootstrap=60).to_json())
    for model in (purchases, spend):
        ratios = model.estimate.draws.std(axis=0) / np.sqrt(np.diag(model.estimate.covariance))
        np.testing.assert_allclose(ratios, 1, atol=0.3)

    scores = purchases.predict(summary[:200], spend=spend)
    for name in ("p_alive", "expected_purchases", "expected_order_value", "clv"):
        assert scores[name].between(scores[f"{name}_low"], scores[f"{name}_high"]).all()
    widths = [
        np.log(v["total_clv_high"] / v["total_clv_low"])
        for v in (p.cohort_values(summary, spend=s) for p, s in ((purchases, spend), models))
    ]
    np.testing.assert_allclose(*widths, rtol=0.3)


@pytest.mark.slow
def test_prediction_intervals_for_a_cohort_cover():
    covered = []
    for seed in range(100):
        rows = drawn(500, seed)
        row = (
            clv.ParetoNBD()
            .fit(rows, start=PARAMS["pareto_nbd"])
            .cohort_values(rows, spend=clv.GammaGamma().fit(rows))
            .iloc[0]
        )
        covered.append(
            [row[f"{k}_low"] <= rows[f"future_{k}"].sum() <= row[f"{k}_high"] for k in ("purchases", "revenue")]
        )
    # 90% intervals: over 100 cohorts the share has a standard deviation of 3%.
    np.testing.assert_allclose(np.mean(covered, axis=0), 0.9, atol=0.07)


def test_cohort_values_and_months_add_up_to_the_customers(summary, models):
    terms = {"spend": models[1], "margin": 0.3}
    scores = models[0].predict(summary, "1 year", **terms).groupby("cohort").sum(numeric_only=True)
    values = models[0].cohort_values(summary, "1 year", **terms).set_index("cohort")
    for ours, theirs in (("total_clv", "clv"), ("expected_alive", "p_alive"), ("total_horizon_clv", "horizon_clv")):
        np.testing.assert_allclose(values[ours], scores[theirs])
    np.testing.assert_allclose(values["new_customer_clv"], models[0].new_customer(**terms)["clv"])
    first = values["new_customer_clv_with_first"] - values["new_customer_clv"]
    np.testing.assert_allclose(first, 0.3 * summary.groupby("cohort")["first_order_value"].mean())

    months = models[0].forecast(summary, "1 year", **terms)
    np.testing.assert_allclose(months.groupby("cohort")["expected_revenue"].sum(), scores["expected_revenue"])
    assert months.loc[:1, ["first_day", "last_day"]].astype(str).to_numpy().tolist() == [
        ["2024-01-16", "2024-01-31"],
        ["2024-02-01", "2024-02-29"],
    ]
    january = models[0].predict(summary.query("cohort == 'a'"), "16 days")["expected_purchases"].sum()
    assert months.loc[0, "expected_purchases"] == pytest.approx(january)


def test_several_horizons_and_p_alive_at_a_later_date(summary, models):
    purchases, spend = models
    scores = purchases.predict(summary, ["1 year", "13 weeks"], spend=spend, alive_after="26 weeks")
    short = purchases.predict(summary, "13 weeks", spend=spend)
    for name in ("p_purchase", "expected_purchases", "expected_revenue", "horizon_clv"):
        np.testing.assert_allclose(scores[f"{name}_13_weeks"], short[name])
    s, beta = purchases.params["s"], purchases.params["beta"]
    stays = ((beta + summary["age"]) / (beta + summary["age"] + 26)) ** s
    np.testing.assert_allclose(scores["p_alive_later"], scores["p_alive"] * stays)
    np.testing.assert_allclose(
        scores["p_alive_if_silent"], purchases.predict(summary.assign(age=summary["age"] + 26))["p_alive"]
    )


def test_predict_keeps_the_index_and_leaves_out_money_without_spend(summary, models):
    rows = summary.set_index(summary["customer_id"] * 3).sample(20, random_state=0)
    scores = models[0].predict(rows)
    assert scores.index.equals(rows.index)
    assert not {"clv", "expected_revenue", "expected_order_value"} & set(scores)
    assert list(models[0].predict(rows[:0])) == list(scores)


def test_a_model_is_immutable_and_a_newer_format_is_refused(models, tmp_path):
    model = models[0]
    model.params["r"] = 99
    with pytest.raises(dataclasses.FrozenInstanceError):
        model.time_unit = "day"
    model.save(tmp_path / "model.json")
    assert clv.FittedModel.load(tmp_path / "model.json").params["r"] == model.params["r"] != 99
    with pytest.raises(clv.StorageError, match="format version 2.*Upgrade"):
        clv.FittedModel.from_json(json.dumps(json.loads(model.to_json()) | {"format_version": 2}))
    with pytest.raises(clv.StorageError, match="not a model"):
        clv.FittedModel.from_json("[1]")


@pytest.mark.parametrize(
    ("call", "says"),
    [
        (lambda s, m: m.predict(s.assign(time_unit="day")), "summary is in days, but the model is in weeks"),
        (lambda s, m: m.predict(s.drop(columns="age")), "no column age"),
        (lambda s, m: m.predict(s.assign(recency=s["age"] + 1)), "recency must lie between 0 and age"),
        (lambda s, m: m.predict(s.assign(recency=s["age"] / 2)), "it is 0 without a repeat purchase"),
        (lambda s, m: m.predict(s.assign(frequency=s["frequency"] - 1)), "whole number, 0 or more"),
        (lambda s, m: m.predict(s.assign(age=np.nan)), "age nan"),
        (lambda s, m: m.predict(s.assign(age=pd.to_timedelta(s["age"], "W"))), "age holds timedelta64"),
        (lambda s, m: m.count_probabilities([0, 1, 2], [1, 2]), "equal lengths"),
        (lambda s, m: clv.ParetoNBD(seasons={"x": "July"}).fit(s), "'x' would have no effect"),
        (lambda s, m: m.predict(s, 52), "horizon: 52 is not a duration"),
        (lambda s, m: m.predict(s, annual_discount_rate=10), "would mean 1000%"),
        (lambda s, m: m.predict(s, margn=0.3), "Did you mean margin"),
        (lambda s, m: m.predict(s, spend=m), "not a fitted spend model"),
        (lambda s, m: m.predict([1, 2]), "a list, not a frame"),
        (lambda s, m: clv.ParetoNBD().fit(s[:0]), "no customers"),
        (lambda s, m: clv.ParetoNBD().fit(s, execution="distributed"), "needs a Spark frame"),
        (lambda s, m: clv.ParetoNBD().fit(s, start={"a": 1}), "no parameter 'a'"),
        (lambda s, m: clv.ParetoNBD().with_params({"r": 1}), "also needs alpha, s, beta"),
        (lambda s, m: clv.ParetoNBD().with_params({**m.params, "r": -1}), "must be above zero"),
        (lambda s, m: clv.ParetoNBD().with_params({**m.params, "m": 500}), "not a possible"),
        (lambda s, m: clv.BGNBD(correlation=True), "not offered for bg_nbd"),
    ],
)
def test_mistakes_get_one_clear_message(summary, models, call, says):
    with pytest.raises(clv.ClvsparkError, match=says):
        call(summary, models[0])


@pytest.mark.slow
def test_lifetime_intervals_cover_where_little_dropout_has_been_seen():
    params, covered = {"r": 0.8, "alpha": 10, "s": 0.7, "beta": 150}, []
    for seed in range(30):
        rng = np.random.default_rng(seed)
        rows = customers("pareto_nbd", rng.integers(26, 53, 1000).astype(float), rng, params)
        truth = clv.ParetoNBD().with_params(params).predict(rows)["discounted_purchases"].sum()
        row = clv.FittedModel.from_json(clv.ParetoNBD().fit(rows).to_json()).cohort_values(rows).iloc[0]
        covered.append(row["discounted_purchases_low"] <= truth <= row["discounted_purchases_high"])
    # The curvature at the maximum alone covers in about 40% of such samples.
    assert np.mean(covered) >= 0.8


def test_a_log_of_buyers_with_sign_up_dates_gives_the_parameters_of_all_who_signed_up():
    buyers = drawn(12_000, 1).query("frequency > 0").assign(signup_date=pd.Timestamp("2023-01-01"))
    model = clv.ParetoNBD().fit(buyers)
    for name, value in PARAMS["pareto_nbd"].items():
        assert model.params[name] == pytest.approx(value, abs=3 * model.std_errors[name])
    assert model.predict(buyers)["expected_purchases"].sum() == pytest.approx(
        buyers["future_purchases"].sum(), rel=0.05
    )
    assert model.row_log_likelihood(buyers).sum() == pytest.approx(model.log_likelihood, abs=1e-3)
    with pytest.raises(clv.InputError, match="has no sign-up dates, but the model was fitted with them"):
        model.predict(buyers.drop(columns="signup_date"))
    new = model.new_customer()
    assert new["expected_purchases_with_first"] == new["expected_purchases"]


def test_weights_count_in_cohort_totals(summary, models):
    rows = summary[:250].assign(n=np.arange(250) % 3)
    weighted = models[0].cohort_values(rows, spend=models[1], weights="n")
    pd.testing.assert_frame_equal(
        weighted, models[0].cohort_values(rows.loc[rows.index.repeat(rows["n"])], spend=models[1]), rtol=1e-6
    )


def test_many_unpaid_orders_are_remarked_on(summary):
    unpaid = summary.assign(mean_order_value=summary["mean_order_value"].mask(summary["cohort"] == "b", 0.0))
    fits = clv.GammaGamma().fit_cohorts(unpaid)
    assert fits.cohorts["b"].message.startswith("100% of the repeat customers have a mean order of zero")
    assert (fits.cohorts["a"].message, "are not fitted" in fits.pooled.message) == ("", True)


def test_cohort_models_are_saved_together(summary, tmp_path):
    fits = clv.ParetoNBD().fit_cohorts(summary)
    fits.save(tmp_path / "fits.json")
    pd.testing.assert_frame_equal(
        clv.CohortFits.load(tmp_path / "fits.json").cohort_values(summary), fits.cohort_values(summary)
    )
    with pytest.warns(UserWarning, match="'c' has no model of its own"):
        fits.new_customer(pd.Series({"cohort": "c"}))


def test_small_cohorts_are_forecast_together_as_they_would_be_apart(summary, monkeypatch):
    rows = summary.assign(cohort=(summary["customer_id"] % 7).astype(str))
    purchases, spend = clv.ParetoNBD().fit_cohorts(rows), clv.GammaGamma().fit_cohorts(rows)
    together = purchases.predict(rows, spend=spend), purchases.cohort_values(rows, spend=spend)
    monkeypatch.setattr("clvspark.valuation.scoring.scorer._SMALL_PART", 0)
    pd.testing.assert_frame_equal(purchases.predict(rows, spend=spend), together[0], rtol=1e-8)
    pd.testing.assert_frame_equal(purchases.cohort_values(rows, spend=spend), together[1], rtol=1e-6)
