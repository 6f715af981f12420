"""Cohorts alone, with the pooled fallback, and drawn towards each other."""

import numpy as np
import pandas as pd
import pytest

import clvspark as clv
from benchmarks import pooling
from benchmarks.synthetic import PARAMS, SPEND, customers


def cohorts(sizes, ages=None, shifts=None, seed=0, family="pareto_nbd", labels=None):
    """`shifts` move each cohort's log purchase rate and log spend."""
    rng, frames = np.random.default_rng(seed), []
    for i, size in enumerate(sizes):
        age = np.full(size, ages[i] if ages else 80.0 - 4 * i)
        shift = shifts[i] if shifts is not None else 0.0
        frame = customers(family, age, rng, purchase_effect=shift, spend_effect=shift)
        frames.append(frame.assign(cohort=labels[i] if labels else f"{i:02d}"))
    return pd.concat(frames, ignore_index=True)


def log_rate(model):
    """Against the simulation's r / alpha."""
    return np.log(model.params["r"] / model.params["alpha"] * PARAMS["pareto_nbd"]["alpha"] / PARAMS["pareto_nbd"]["r"])


def test_without_pooling_small_young_and_failed_cohorts_get_the_pooled_model():
    summary = cohorts([1500, 700, 100, 700, 700], ages=[80.0, 70.0, 60.0, 10.0, 50.0])
    summary.loc[summary["cohort"] == "04", ["frequency", "recency"]] = 0
    purchases, spend = (model.fit_cohorts(summary, pooling="none") for model in (clv.ParetoNBD(), clv.GammaGamma()))
    assert {label: model.status for label, model in purchases.cohorts.items()} == {
        "00": "converged",
        "01": "converged",
        "04": "failed",
    }
    sources = purchases.predict(summary, spend=spend).groupby("cohort")[["model_source", "spend_source"]].first()
    assert sources["model_source"].tolist() == ["cohort", "cohort", "pooled", "pooled", "pooled"]
    assert sources["spend_source"].tolist() == ["cohort", "pooled", "pooled", "pooled", "pooled"]
    alone = clv.ParetoNBD().fit(summary[summary["cohort"] == "01"])
    assert purchases.cohorts["01"].params == pytest.approx(alone.params, rel=1e-5)
    assert purchases.pooled.params == pytest.approx(clv.ParetoNBD().fit(summary).params, rel=1e-4)


def test_one_cohort_gives_the_plain_fit():
    summary = cohorts([800])
    assert clv.ParetoNBD().fit_cohorts(summary).cohorts["00"].params == clv.ParetoNBD().fit(summary).params


@pytest.mark.parametrize("shifts", [[0, 0], [0, 0.8], [0.6, 0, -0.6]])
def test_two_or_three_cohorts_keep_real_differences(shifts):
    fits = clv.ParetoNBD().fit_cohorts(cohorts([1500] * len(shifts), shifts=shifts))
    np.testing.assert_allclose([log_rate(model) for model in fits.cohorts.values()], shifts, atol=0.2)


def test_a_huge_cohort_keeps_its_own_and_a_tiny_young_one_borrows():
    summary = cohorts(
        [600, 600, 3000, 600, 600, 30], ages=[80.0, 70.0, 60.0, 50.0, 40.0, 1.0], shifts=[0, 0, 0.3, 0, 0, 0]
    )
    summary["n"] = np.where(summary["cohort"] == "02", 333, 1)
    fits = clv.ParetoNBD().fit_cohorts(summary, weights="n")
    own = summary[summary["cohort"] == "02"]
    assert fits.cohorts["02"].params == pytest.approx(clv.ParetoNBD().fit(own).params, rel=0.01)
    assert fits.cohorts["02"].log_likelihood == pytest.approx(
        333 * fits.cohorts["02"].row_log_likelihood(own).sum(), abs=1e-3
    )

    values = fits.cohort_values(summary, spend=clv.GammaGamma().fit_cohorts(summary)).set_index("cohort")
    assert values.loc["02", "own_share"] > 0.95 > 0.15 > values.loc["05", "own_share"]
    assert set(values["model_source"]) == set(values["spend_source"]) == {"partial"}
    truth = (
        clv.ParetoNBD().with_params(PARAMS["pareto_nbd"]).new_customer(spend=clv.GammaGamma().with_params(SPEND))["clv"]
    )
    assert values.loc["05", "new_customer_clv"] == pytest.approx(truth, rel=0.35)
    assert values.loc["05", "new_customer_clv_low"] < truth < values.loc["05", "new_customer_clv_high"]


def test_a_young_cohort_follows_the_drift():
    shifts = np.linspace(0.5, -0.5, 13)
    fits = clv.ParetoNBD().fit_cohorts(cohorts([600] * 12 + [30], ages=[*np.arange(62.0, 6, -5), 1.0], shifts=shifts))
    assert log_rate(fits.cohorts["12"]) == pytest.approx(-0.5, abs=0.2)
    assert log_rate(fits.pooled) > 0


def test_segments_stay_apart_even_in_small_cohorts():
    labels = [f"{month:02d}|{channel}" for month in range(10) for channel in ("shop", "web")]
    summary = cohorts(
        [80] * 20, ages=np.repeat(np.arange(70.0, 20, -5), 2).tolist(), shifts=[0, 0.9] * 10, labels=labels
    )
    rates = [log_rate(model) for model in clv.ParetoNBD().fit_cohorts(summary).cohorts.values()]
    assert np.subtract(rates[1::2], rates[::2]) == pytest.approx(0.9, abs=0.3)


def test_a_degenerate_cohort_does_not_spoil_the_rest():
    summary = cohorts([400] * 10)
    broken = summary["cohort"] == "04"
    sound = clv.ParetoNBD().fit_cohorts(summary[~broken]).predict(summary[~broken])
    summary.loc[broken, ["frequency", "recency"]] = 0
    scores = clv.ParetoNBD().fit_cohorts(summary).predict(summary, spend=clv.GammaGamma().fit_cohorts(summary))
    totals = [frame.groupby("cohort")["discounted_purchases"].sum() for frame in (scores[~broken], sound)]
    np.testing.assert_allclose(*totals, rtol=0.1)
    assert scores.loc[broken, "expected_purchases"].mean() < 0.05
    assert np.isfinite(scores["clv"]).all()
    summary.loc[summary["cohort"] == "07", "mean_order_value"] = 9.99
    values = clv.ParetoNBD().fit_cohorts(summary).cohort_values(summary, spend=clv.GammaGamma().fit_cohorts(summary))
    assert values["mean_clv_high"].between(values["mean_clv"], 2 * values["mean_clv"].max()).all()


@pytest.mark.parametrize(
    ("estimator", "family"),
    [
        (clv.BGNBD(), "bg_nbd"),
        (clv.MBGNBD(), "mbg_nbd"),
        (clv.GGomNBD(), "ggom_nbd"),
        (clv.GammaGamma(), "pareto_nbd"),
        (clv.ParetoNBD(purchase_covariates="z"), "pareto_nbd"),
    ],
    ids=repr,
)
def test_every_model_is_drawn_between_alone_and_pooled(estimator, family):
    summary = cohorts([300] * 4, shifts=[0.2, -0.2, 0.1, -0.1], family=family).assign(z=lambda s: s["customer_id"] % 2)
    partial, alone = estimator.fit_cohorts(summary), estimator.fit_cohorts(summary, pooling="none", min_customers=0)
    assert "failed" not in set(partial.table()["status"])
    totals = [sum(model.log_likelihood for model in fits.cohorts.values()) for fits in (partial, alone)]
    assert partial.pooled.log_likelihood < totals[0] < totals[1]


@pytest.mark.slow
def test_a_small_version_of_the_study():
    alike, unlike = (
        pooling.study(scenario, size, seeds=2, cohorts=12) for scenario, size in (("alike", 500), ("drift", 1000))
    )
    for errors in (alike, unlike):
        assert errors["partial"] < 1.2 * min(errors["alone"], errors["one"])
    assert unlike["partial"] < 0.8 * min(unlike["alone"], unlike["one"])


def test_weekly_cdnow_cohorts_are_predicted_better_than_alone():
    errors = pooling.cdnow_holdout()
    assert errors["partial"] < 0.9 * errors["alone"]
