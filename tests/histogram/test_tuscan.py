"""The case of Fader, Hardie and Jerath (2007). "Printed" figures are theirs.

"Independent" figures come from a separate NumPy implementation of the likelihood, maximised with SciPy.
"""

import copy
import math
import pickle
from dataclasses import replace

import numpy as np
import pytest

from clvspark.errors import FitError, InputError, SettingsError, StorageError
from clvspark.histogram.fitted import FittedHistogramModel
from clvspark.histogram.model import HistogramModel

LOW, HIGH = "under 50", "50 and over"
SPEND = {LOW: 46.20, HIGH: 76.12}  # printed in section 4, with the margin of 42%
MAXIMUM = {LOW: -17884.771, HIGH: -14371.929}  # independent


def test_the_example_has_the_printed_customers_in_every_year(tuscan):
    sizes = tuscan.groupby(["cohort", "period"])["customers"].sum()
    assert sizes[LOW].tolist() == [4657] * 5
    assert sizes[HIGH].tolist() == [3296] * 5


# The log-likelihood is independent. The rest is printed, in section 4 and Table 3.
@pytest.mark.parametrize(
    "cohort, log_likelihood, det, clv, mean_life, median_life, rate, five_years, error",
    [
        (LOW, -17885.216, 2.36, 46, 3.4, 2.2, 0.88, 2.40, 0.098),
        (HIGH, -14373.810, 2.77, 89, 3.5, 2.4, 1.04, 2.80, 0.111),
    ],
)
def test_published_parameters(
    published, tuscan, cohort, log_likelihood, det, clv, mean_life, median_life, rate, five_years, error
):
    model = published[cohort]
    assert model.log_likelihood_of(tuscan, cohort) == pytest.approx(log_likelihood, abs=1e-3)
    assert round(model.det(), 2) == det
    assert round(model.clv(SPEND[cohort], 0.42)) == clv
    assert model.clv_with_first(SPEND[cohort], 0.42) == pytest.approx(0.42 * SPEND[cohort] * (model.det() + 1))
    assert (round(model.mean_lifetime(), 1), round(model.median_lifetime(), 1)) == (mean_life, median_life)
    assert round(model.purchase_rate, 2) == rate
    assert round(model.expected_purchases(5)["cumulative"].iloc[-1], 2) == five_years
    # The printed parameters are rounded, which moves the error in its last printed digit.
    assert model.period_errors(tuscan, cohort)["error"].mean() == pytest.approx(error, abs=1e-3)


# Printed in section 4, to within one in the last digit.
@pytest.mark.parametrize("cohort, det, clv", [(LOW, 2.04, 40), (HIGH, 2.39, 76)])
def test_the_observed_years_fall_short_by_about_14_percent(published, tuscan, cohort, det, clv):
    observed = published[cohort].observed_value(tuscan, SPEND[cohort], 0.42, cohort=cohort)
    assert observed.periods == 5
    assert observed.det == pytest.approx(det, abs=0.01)
    assert observed.clv == pytest.approx(clv, abs=1)
    assert observed.shortfall == pytest.approx(0.14, abs=0.01)


def test_the_fits_reach_the_independent_maxima(fits):
    low, high = fits[LOW], fits[HIGH]
    assert (low.status, high.status) == ("converged", "boundary")
    assert {cohort: fit.log_likelihood for cohort, fit in fits.items()} == pytest.approx(MAXIMUM, abs=1e-3)
    assert low.params == pytest.approx({"r": 57.19, "alpha": 64.54, "s": 21.24, "beta": 66.80, "pi": 0.6323}, rel=1e-3)
    assert (high.purchase_rate, high.dropout_rate, high.params["pi"]) == pytest.approx((1.049, 0.29268, 0.5667), 1e-4)
    assert (low.det(), high.det()) == pytest.approx((2.343, 2.745), abs=5e-4)
    assert (low.clv(margin=0.42), high.clv(margin=0.42)) == pytest.approx((45.47, 87.77), abs=5e-3)
    assert "no heterogeneity in purchase rates" in high.message and "no heterogeneity in dropout" in high.summary()
    assert math.isnan(high.std_errors["r"]) and high.std_errors["pi"] > 0


@pytest.mark.parametrize("cohort", [LOW, HIGH])
def test_no_start_climbs_rounding_noise(tuscan, cohort):
    random = np.random.default_rng(1)
    for _ in range(6):
        start = dict(zip(("r", "alpha", "s", "beta"), 10 ** random.uniform(-2, 8, 4), strict=True))
        fit = HistogramModel(spike=True).fit(tuscan, cohort, start={**start, "pi": random.uniform(0, 0.99)})
        assert fit.log_likelihood == pytest.approx(MAXIMUM[cohort], abs=1e-3), start


@pytest.mark.parametrize("cohort, plain", [(LOW, -19594.905), (HIGH, -15325.652)])  # independent
def test_the_spike_is_needed(tuscan, cohort, plain):
    test = HistogramModel().spike_test(tuscan, cohort)
    assert test.without_spike.log_likelihood == pytest.approx(plain, abs=1e-3)
    assert test.statistic == pytest.approx(2 * (MAXIMUM[cohort] - plain), abs=3e-3)
    assert test.p_value < 1e-100


@pytest.mark.parametrize("cohort, maximum", [(LOW, -11894.451), (HIGH, -9797.951)])  # independent
def test_three_years_are_judged_on_the_later_two(tuscan, cohort, maximum):
    holdout = HistogramModel(spike=True).holdout(tuscan, 3, cohort)
    assert (holdout.fit.status, holdout.fit.periods) == ("boundary", 3)
    assert holdout.fit.log_likelihood == pytest.approx(maximum, abs=1e-3)
    assert holdout.errors["period"].tolist() == [4, 5]
    counts = holdout.counts
    assert counts["fitted"].sum() == pytest.approx(counts["actual"].sum(), rel=1e-9)
    assert holdout.error == pytest.approx((counts["actual"] - counts["fitted"]).abs().sum() / counts["actual"].sum())


def test_the_gap_splits_into_parts_that_add_up(fits):
    low, high = fits[LOW], fits[HIGH]
    parts = low.clv_gap(high, margin=0.42).set_index("factor")["value"]
    assert parts.sum() == pytest.approx(high.clv(margin=0.42) - low.clv(margin=0.42), rel=1e-12)
    assert high.clv_gap(low, margin=0.42)["value"].tolist() == pytest.approx((-parts).tolist())
    # Section 5: the better cohort wins on all but the spike. Section 4: mostly by its order value.
    assert parts["order_value"] > parts["purchase_rate"] > parts["dropout"] > 0 > parts["spike"]
    alone = low.clv_gap(low, 10, 25).set_index("factor")["value"]
    assert alone.to_dict() == pytest.approx(
        {"purchase_rate": 0, "dropout": 0, "spike": 0, "order_value": 15 * low.det()}
    )


@pytest.mark.parametrize("cohort, variance", [(LOW, 4.32), (HIGH, 5.79)])  # an independent simulation
def test_the_distribution_of_value(fits, cohort, variance):
    fit = fits[cohort]
    dispersion = fit.value_distribution(margin=0.42, customers=400_000, seed=3)
    assert dispersion.loc["mean", "discounted_purchases"] == pytest.approx(
        fit.det(), abs=4 * (variance / 400_000) ** 0.5
    )
    assert dispersion.loc["variance", "discounted_purchases"] == pytest.approx(variance, rel=0.02)
    assert dispersion.loc["95%", "clv"] == pytest.approx(
        dispersion.loc["95%", "discounted_purchases"] * 0.42 * SPEND[cohort]
    )
    first, again, other = (fit.simulate_values(customers=100, seed=seed) for seed in (1, 1, 2))
    assert first.equals(again) and not first.equals(other)


def test_a_stored_model_comes_back_the_same(fits, published):
    for fit in (*fits.values(), published[LOW]):
        back = FittedHistogramModel.from_json(fit.to_json())
        assert (back.summary(), back.det(), back.to_json()) == (fit.summary(), fit.det(), fit.to_json())
    with pytest.raises(StorageError, match="version 2"):
        FittedHistogramModel.from_json(fits[LOW].to_json().replace('"version": 1', '"version": 2'))
    with pytest.raises(StorageError, match="not a stored histogram model"):
        FittedHistogramModel.from_json("[]")
    with pytest.raises(AttributeError):
        fits[LOW].period = "1 week"


def test_mistakes_are_named(tuscan, fits, published):
    model = HistogramModel(spike=True)
    with pytest.raises(InputError, match="2 cohorts: 'under 50', '50 and over'"):
        model.fit(tuscan)
    with pytest.raises(SettingsError, match="needs the mean order value"):
        published[LOW].clv()
    with pytest.raises(SettingsError, match="4200%"):
        fits[LOW].clv(margin=42)
    with pytest.raises(SettingsError, match="pi goes with spike=True"):
        HistogramModel().with_params(published[LOW].params)
    with pytest.raises(SettingsError, match="no period after period 5"):
        model.holdout(tuscan, 5, LOW)
    unfinished = HistogramModel(spike=True, max_steps=1).fit(tuscan, LOW)
    assert (unfinished.status, unfinished.params) == ("failed", {})
    with pytest.raises(FitError, match="no maximum was found"):
        unfinished.det()


def test_the_optimisers_result_is_hidden_but_still_answers(fits):
    fit = fits[LOW]
    assert "estimate" not in dir(fit) and not hasattr(fit, "estimates")
    for same in (fit, replace(fit, cohort="other"), copy.deepcopy(fit), pickle.loads(pickle.dumps(fit))):
        assert same.estimate.status == fit.status and same.params == fit.params
