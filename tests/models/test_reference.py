"""Every fit in the reference folder: its predictions at the stored parameters, and our own maximum."""

import numpy as np
import pandas as pd
import pytest

import clvspark as clv
from tests import references
from tests.references import RATE, SETS, data_set, renamed, stored

STATIC = ["Gender", "Channel"]
ALL = ["High.Season", *STATIC]
BOTH = {"purchase_covariates": STATIC, "dropout_covariates": STATIC}
DYNAMIC = {"purchase_covariates": ALL, "dropout_covariates": ALL}
PREDICTED = {
    "cdnow_pnbd": clv.ParetoNBD(),
    "apparel_pnbd": clv.ParetoNBD(),
    "apparel_full_pnbd": clv.ParetoNBD(),
    "cdnow_bgnbd": clv.BGNBD(),
    "apparel_bgnbd": clv.BGNBD(),
    "cdnow_ggomnbd": clv.GGomNBD(),
    "apparel_ggomnbd": clv.GGomNBD(),
    "cdnow_pnbd_correlated": clv.ParetoNBD(correlation=True),
    "apparel_pnbd_correlated": clv.ParetoNBD(correlation=True),
    "apparel_pnbd_static": clv.ParetoNBD(**BOTH),
    "apparel_bgnbd_static": clv.BGNBD(**BOTH),
    "apparel_ggomnbd_static": clv.GGomNBD(**BOTH),
    "apparel_pnbd_dynamic": clv.ParetoNBD(**DYNAMIC),
    "apparel_full_pnbd_dynamic": clv.ParetoNBD(**DYNAMIC),
    "apparel_bgnbd_seasonal": clv.BGNBD(purchase_covariates="High.Season"),
    "apparel_bgnbd_dynamic": clv.BGNBD(purchase_covariates=ALL),
}
FITTED = PREDICTED | {
    "cdnow_mbgnbd": clv.MBGNBD(),
    "apparel_pnbd_static_constr": clv.ParetoNBD(**BOTH, equal_covariates="Gender"),
    "cdnow_gg": clv.GammaGamma(),
    "apparel_gg": clv.GammaGamma(),
    "apparel_full_gg": clv.GammaGamma(),
    "apparel_full_gg_with_first": clv.GammaGamma(include_first=True),
}
OURS = {
    "PAlive": "p_alive",
    "CET": "expected_purchases",
    "DERT": "discounted_purchases",
    "predicted.mean.spending": "expected_order_value",
    "predicted.period.spending": "expected_revenue",
    "predicted.period.CLV": "horizon_clv",
    "predicted.CLV": "clv",
}


def fit(reference, name, estimator=None):
    summary, covariates = references.summary(reference, name), references.covariates(reference, name)
    return (estimator or FITTED[name]).fit(summary, covariates=covariates)


@pytest.mark.parametrize("name", PREDICTED)
def test_predictions_at_the_stored_parameters(reference, name):
    summary, covariates = references.summary(reference, name), references.covariates(reference, name)
    model = PREDICTED[name].with_params(renamed(stored(reference, name)["params"], name))
    spend = clv.GammaGamma().with_params(stored(reference, f"{data_set(name)}_gg")["params"])
    horizon = SETS[data_set(name)][2]
    scores = model.predict(summary, horizon, annual_discount_rate=RATE, spend=spend, covariates=covariates)
    expected = pd.read_csv(reference / "expected" / f"{name}.csv").sort_values("Id")
    assert scores["customer_id"].tolist() == expected["Id"].tolist()
    for theirs in OURS.keys() & set(expected):
        np.testing.assert_allclose(scores[OURS[theirs]], expected[theirs], rtol=1e-6, err_msg=theirs)
    total = model.row_log_likelihood(summary, covariates=covariates)
    assert total.sum() == pytest.approx(stored(reference, name)["loglik"], abs=1e-3)
    if "LL" in expected:
        np.testing.assert_allclose(total, expected["LL"], rtol=1e-6)


@pytest.mark.parametrize("name", FITTED)
def test_our_fit_reaches_the_stored_maximum(reference, name):
    fitted, theirs = fit(reference, name), stored(reference, name)
    assert fitted.log_likelihood >= theirs["loglik"] - 1e-3
    # The reference's README names the fits in which the peer stopped near a boundary or short of the maximum.
    if "ggomnbd" in name or "pnbd_dynamic" in name or name == "apparel_bgnbd_static":
        return
    assert fitted.status == ("boundary" if "correlated" in name else "converged")
    assert fitted.params == pytest.approx(renamed(theirs["params"], name), rel=0.01)
    if "se" in theirs:
        assert fitted.std_errors == pytest.approx(renamed(theirs["se"], name), rel=0.02)
    if "correlation" in theirs:
        assert f"{theirs['correlation']:.4g}" in str(fitted.summary())


def test_the_penalty_is_on_the_total_log_likelihood(reference):
    name = "apparel_pnbd_static_reg"
    theirs = stored(reference, name)
    penalty = theirs["penalty_on_total_loglik"]
    fitted = fit(reference, name, clv.ParetoNBD(**BOTH, purchase_penalty=penalty, dropout_penalty=penalty))
    assert fitted.params == pytest.approx(renamed(theirs["params"], name), rel=0.01)


def test_a_coefficient_that_runs_off_is_a_boundary(reference):
    fitted = fit(reference, "apparel_pnbd_dynamic")
    assert fitted.log_likelihood == pytest.approx(-5752.623, abs=0.01)  # by direct integration
    assert fitted.status == "boundary"
    assert "dropout.High.Season runs off to minus infinity" in fitted.message
    assert np.isnan(fitted.std_errors["dropout.High.Season"])


def test_likelihood_ratio_of_equal_gender_effects(reference):
    name = "apparel_full_pnbd_dynamic"
    free, tied = fit(reference, name), fit(reference, name, clv.ParetoNBD(**DYNAMIC, equal_covariates="Gender"))
    # The true maxima, by direct integration. Meierer et al. print 26.07, from fits that stopped short.
    assert (free.log_likelihood, tied.log_likelihood) == pytest.approx((-11762.677, -11774.610), abs=0.01)
    test = clv.likelihood_ratio_test(free, tied)
    assert (round(test.statistic, 2), test.degrees_of_freedom) == (23.87, 1)


@pytest.mark.parametrize(("file", "estimator"), [("pnbd_extremes", clv.ParetoNBD()), ("ggomnbd_points", clv.GGomNBD())])
def test_extreme_parameters_and_histories(reference, file, estimator):
    table = pd.read_csv(reference / "expected" / f"{file}.csv")
    for index, row in table.iterrows():
        model = estimator.with_params({name: row[name] for name in estimator.specification.family.published_names})
        history = table.loc[[index], ["frequency", "recency", "age"]]
        scores = model.predict(history, annual_discount_rate=RATE).iloc[0]
        ours = {"loglik": model.row_log_likelihood(history).iloc[0], "p_alive": scores["p_alive"]}
        ours |= {"purchases_52": scores["expected_purchases"], "dert": scores["discounted_purchases"]}
        for name in ours.keys() & set(table):
            assert ours[name] == pytest.approx(row[name], rel=1e-6, abs=0), (index, name)


def test_count_probabilities(reference):
    table = pd.read_csv(reference / "expected" / "pnbd_count_probabilities.csv")
    names = ["r", "alpha", "s", "beta"]
    for params, rows in table.groupby(names):
        model = clv.ParetoNBD().with_params(dict(zip(names, params, strict=True)))
        ours = model.count_probabilities(rows["purchases"], rows["length"], start=rows["start"])
        np.testing.assert_allclose(ours, rows["probability"], rtol=1e-9)


def test_bg_nbd_discounted_purchases(reference):
    theirs = stored(reference, "bgnbd_discounted_purchases")
    rows = pd.DataFrame(theirs["rows"])
    scores = clv.BGNBD().with_params(theirs["params"]).predict(rows, annual_discount_rate=RATE)
    np.testing.assert_allclose(scores["discounted_purchases"], rows["dert"], rtol=1e-6)
