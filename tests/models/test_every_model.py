"""The suite that every model must pass. A new family joins it with a line in `CASES`."""

from dataclasses import dataclass, field
from functools import cache

import numpy as np
import pandas as pd
import pytest

import clvspark as clv
from benchmarks.synthetic import PARAMS, PERIOD_WEEKS, SPEND, customers, with_weekly_covariate
from clvspark.models.registry import FAMILIES
from clvspark.models.rows import Rows
from clvspark.valuation.forecasts import trained
from clvspark.valuation.scoring.scorer import prepare

WEEKS = 60
PERIOD = f"{PERIOD_WEEKS} weeks"
CALENDAR = pd.DataFrame({"date": pd.date_range("2020-01-06", periods=130, freq="7D"), "promo": np.arange(130) % 13 > 9})
BOTH = {"purchase_covariates": "z", "dropout_covariates": "z"}
STATIC = {"purchase.z": 0.4, "dropout.z": -0.5}


@dataclass(frozen=True)
class Case:
    estimator: object
    story: str
    effects: dict = field(default_factory=dict)

    @property
    def spend(self):
        return isinstance(self.estimator, clv.GammaGamma)

    @property
    def truth(self):
        return (SPEND if self.spend else PARAMS[self.story]) | self.effects

    @property
    def covariates(self):
        return CALENDAR if "purchase.promo" in self.effects else None


CASES = {
    "pareto": Case(clv.ParetoNBD(), "pareto_nbd"),
    "bg": Case(clv.BGNBD(), "bg_nbd"),
    "mbg": Case(clv.MBGNBD(), "mbg_nbd"),
    "ggom": Case(clv.GGomNBD(), "ggom_nbd"),
    "correlated": Case(clv.ParetoNBD(correlation=True), "correlated"),
    "spend": Case(clv.GammaGamma(), "pareto_nbd"),
    "spend with first": Case(clv.GammaGamma(include_first=True), "pareto_nbd"),
    "static pareto": Case(clv.ParetoNBD(**BOTH), "pareto_nbd", STATIC),
    "static ggom": Case(clv.GGomNBD(**BOTH), "ggom_nbd", STATIC),
    "static correlated": Case(clv.ParetoNBD(**BOTH, correlation=True), "correlated", STATIC),
    "static bg": Case(clv.BGNBD(**BOTH), "bg_nbd", {"purchase.z": 0.4, "dropout_a.z": -0.5, "dropout_b.z": 0.0}),
    "static mbg": Case(clv.MBGNBD(**BOTH), "mbg_nbd", {"purchase.z": 0.4, "dropout_a.z": -0.5, "dropout_b.z": 0.0}),
    "static spend": Case(clv.GammaGamma(covariates="z"), "pareto_nbd", {"spend.z": 0.3}),
    "varying pareto": Case(
        clv.ParetoNBD(purchase_covariates="promo", dropout_covariates="promo"),
        "pareto_nbd",
        {"purchase.promo": 0.7, "dropout.promo": 0.5},
    ),
    "varying correlated": Case(
        clv.ParetoNBD(purchase_covariates="promo", correlation=True), "correlated", {"purchase.promo": 0.7}
    ),
    "varying bg": Case(clv.BGNBD(purchase_covariates="promo"), "bg_nbd", {"purchase.promo": 0.7}),
    "varying mbg": Case(clv.MBGNBD(purchase_covariates="promo"), "mbg_nbd", {"purchase.promo": 0.7}),
    "cnbd": Case(clv.MBGCNBD(), "mbg_cnbd"),
    "bgbb": Case(clv.BGBB(PERIOD), "bg_bb"),
    "sbg": Case(clv.SBG(PERIOD), "sbg"),
    "bdw": Case(clv.BdW(PERIOD), "bdw"),
    "static cnbd": Case(clv.MBGCNBD(**BOTH), "mbg_cnbd", {"purchase.z": 0.4, "dropout_a.z": -0.5, "dropout_b.z": 0.0}),
    "static bgbb": Case(clv.BGBB(PERIOD, **BOTH), "bg_bb", STATIC),
    "static sbg": Case(clv.SBG(PERIOD, dropout_covariates="z"), "sbg", {"dropout.z": -0.5}),
    "static bdw": Case(clv.BdW(PERIOD, dropout_covariates="z"), "bdw", {"dropout.z": -0.5}),
}
every_model = pytest.mark.parametrize("name", CASES)
with_futures = pytest.mark.parametrize("name", [n for n, c in CASES.items() if not c.spend and c.covariates is None])


@cache
def simulated(name):
    case, rng = CASES[name], np.random.default_rng(list(CASES).index(name))
    size = 1500 if "correlated" in name else 5000
    start, effect = rng.integers(0, 140, size), case.effects.get
    if case.covariates is not None:
        effects = (effect("purchase.promo"), effect("dropout.promo", 0.0))
        return with_weekly_covariate(case.story, CALENDAR["promo"].to_numpy(float), start, WEEKS * 7 - 3, effects, rng)
    z = rng.choice([-1.0, 0.0, 0.5, 2.0], size)
    effects = {
        "purchase_effect": z * effect("purchase.z", 0),
        "dropout_effect": z * effect("dropout.z", effect("dropout_a.z", 0)),
        "spend_effect": z * effect("spend.z", 0),
    }
    return customers(case.story, WEEKS - start / 7, rng, **effects).assign(z=z)


def fit(name, summary, **options):
    return CASES[name].estimator.fit(summary, covariates=CASES[name].covariates, **options)


@cache
def fitted(name):
    return fit(name, simulated(name))


def scores(name, model, summary, **options):
    if CASES[name].spend:
        purchases = clv.ParetoNBD().with_params(PARAMS["pareto_nbd"], options.get("time_unit", "week"))
        return purchases.predict(summary, spend=model, **options)[["expected_order_value"]]
    predicted = model.predict(summary, covariates=CASES[name].covariates, **options)
    return predicted[["p_alive", "p_purchase", "expected_purchases", "discounted_purchases"]]


def test_every_family_is_in_the_suite():
    assert {case.estimator.specification.family.name for case in CASES.values()} == set(FAMILIES)


@every_model
def test_derivatives_match_finite_differences(name):
    attached = prepare(simulated(name).head(700), [trained(fitted(name)).pooled], CASES[name].covariates, None, 0.0)
    model, rows = (
        fitted(name).bound(attached.layout),
        fitted(name).rows(attached.frame, attached.layout, with_sums=True),
    )
    rows = rows.take(rows["value"] > 0) if CASES[name].spend else rows
    point = fitted(name).estimate.point * 0.93 + 0.02
    totals, steps = model.totals(point, rows), np.eye(model.size) * 1e-4
    assert totals.log_likelihood == pytest.approx(model.row_log_likelihood(point, rows).sum(), rel=1e-12)
    above, below = ([model.totals(point + sign * step, rows) for step in steps] for sign in (1, -1))
    gradient = [(a.log_likelihood - b.log_likelihood) / 2e-4 for a, b in zip(above, below, strict=True)]
    curvature = [(b.gradient - a.gradient) / 2e-4 for a, b in zip(above, below, strict=True)]
    np.testing.assert_allclose(totals.gradient, gradient, atol=1e-5 * np.abs(gradient).max())
    np.testing.assert_allclose(totals.curvature, curvature, atol=1e-5 * np.abs(curvature).max())


@every_model
def test_recovers_the_parameters_of_a_simulation(name):
    case, model = CASES[name], fitted(name)
    truth = case.estimator.with_params(case.truth).row_log_likelihood(simulated(name), covariates=case.covariates).sum()
    # Twice the gain over the truth is chi-squared, here with at most 7 degrees of freedom.
    assert 0 <= 2 * (model.log_likelihood - truth) < 25
    assert model.status == "converged" or "correlation is at the limit" in model.message
    errors = {key: (abs(model.params[key] - value), model.std_errors[key]) for key, value in case.truth.items()}
    assert all(error <= 4 * deviation for key, (error, deviation) in errors.items() if key != "m"), errors


@every_model
def test_row_order_and_weights_change_nothing(name):
    summary = simulated(name).head(600)
    counts = np.arange(600) % 3
    weighted = fit(name, summary.assign(n=counts), weights="n")
    repeated = fit(name, summary.loc[summary.index.repeat(counts)].sample(frac=1, random_state=0))
    assert weighted.customers == repeated.customers
    assert weighted.log_likelihood == pytest.approx(repeated.log_likelihood, abs=1e-6)
    assert weighted.params == pytest.approx(repeated.params, rel=1e-5)


@every_model
def test_time_unit_and_currency_change_nothing(name):
    summary, weekly = simulated(name), fitted(name)
    other = summary.assign(recency=summary["recency"] * 7, age=summary["age"] * 7)
    if CASES[name].spend:
        other[["mean_order_value", "first_order_value"]] *= 1e4
    daily = fit(name, other, time_unit="day")
    factor = 1e4 if CASES[name].spend else 1
    expected = scores(name, weekly, summary.head(200)) * factor
    np.testing.assert_allclose(scores(name, daily, other.head(200), time_unit="day"), expected, rtol=1e-4)
    jacobian = weekly.customers * np.log(1e4) if CASES[name].spend else summary["frequency"].sum() * np.log(7)
    jacobian *= "delta" not in CASES[name].truth  # In discrete time the likelihood is no density.
    assert daily.log_likelihood == pytest.approx(weekly.log_likelihood - jacobian, abs=1e-4)


@every_model
def test_a_stored_model_and_its_parameters_give_the_same_scores(name):
    model, summary = fitted(name), simulated(name).head(100)
    again = clv.FittedModel.from_json(model.to_json())
    assert (again.params, again.log_likelihood, again.status) == (model.params, model.log_likelihood, model.status)
    pd.testing.assert_frame_equal(scores(name, again, summary), scores(name, model, summary), check_exact=True)
    given = CASES[name].estimator.with_params(model.params)
    np.testing.assert_allclose(scores(name, given, summary), scores(name, model, summary), rtol=1e-9)


@with_futures
def test_forecasts_are_borne_out_by_the_simulated_future(name):
    summary, model = simulated(name), CASES[name].estimator.with_params(CASES[name].truth)
    predicted, future = model.predict(summary, prediction_intervals=True), summary["future_purchases"]
    for column, outcome in (("p_alive", summary["alive"]), ("p_purchase", future > 0), ("expected_purchases", future)):
        error = outcome - predicted[column]
        assert abs(error.sum()) <= 4 * np.sqrt((error**2).sum()), column
    # Counts are whole, so each tail holds less than its 5%, and would hold more if the interval lost its end.
    assert (future > predicted["purchases_high"]).mean() < 0.06 < (future >= predicted["purchases_high"]).mean()
    assert (future < predicted["purchases_low"]).mean() < 0.05


@pytest.mark.parametrize("name", [name for name, case in CASES.items() if not case.spend])
def test_count_probabilities_agree_with_the_moments(name):
    case, counts = CASES[name], np.arange(400)
    model, who = case.estimator.with_params(case.truth), {"values": {"z": 0.5}, "acquired": "2020-03-04"}
    chances = model.count_probabilities(counts, "10 weeks", covariates=case.covariates, **who)
    new = model.new_customer(horizon="10 weeks", covariates=case.covariates, **who)
    assert chances.sum() == pytest.approx(1, abs=1e-8)
    assert chances @ counts == pytest.approx(new["expected_purchases"], rel=1e-7)
    assert 1 - chances[0] == pytest.approx(new["p_purchase"], rel=1e-8)


@pytest.mark.parametrize("name", ["pareto", "ggom", "correlated", "bg", "mbg", "cnbd", "bgbb", "sbg", "bdw"])
def test_second_moment_and_discounting_agree_with_sums_over_counts_and_time(name):
    from clvspark.models.posterior import PosteriorPredictive

    fit = CASES[name].estimator.with_params(CASES[name].truth).estimate
    with np.errstate(all="ignore"):
        # A subscriber's renewals then fall in the middle of the steps below.
        history = {"recency": 20, "age": 22.125 if name in ("sbg", "bdw") else 25, "log_gaps": 0}
        one = PosteriorPredictive(fit.model, fit.point, Rows.of(frequency=3, **history), np.inf)
        many = PosteriorPredictive(fit.model, fit.point, Rows.of(frequency=np.full(300, 3), **history), np.inf)
        counts = np.arange(300)
        assert many.count_probability(30.0, counts) @ (counts * (counts - 1)) == pytest.approx(
            one.purchase_pairs(30.0)[0], rel=1e-7
        )
        edges = np.linspace(0, 30, 121)
        gained = np.diff([one.purchases(edge)[0] for edge in edges])
        discounted = gained @ np.exp(-0.01 * (edges[1:] + edges[:-1]) / 2)
        assert one.purchases(30.0, 0.01)[0] == pytest.approx(discounted, rel=1e-5)
        assert one.purchases(np.inf, 0.01)[0] == pytest.approx(one.purchases(3000.0, 0.01)[0], rel=1e-9)


@pytest.mark.parametrize("name", ["pareto", "ggom", "bg", "mbg", "cnbd", "bgbb", "sbg", "bdw"])
def test_any_parameters_and_histories_give_ordered_finite_scores(name):
    rng, estimator = np.random.default_rng(5), CASES[name].estimator
    for _ in range(25):
        params = {
            key: 10 ** rng.uniform(*((-4, 0) if (key, name) == ("b", "ggom") else (-2, 4))) for key in CASES[name].truth
        }
        if "k" in params or "c" in params:
            params |= {"k": rng.integers(1, 13)} if "k" in params else {"c": 10 ** rng.uniform(-1, 0.7)}
        age, x = 10 ** rng.uniform(-1, 3, 12), np.floor(10 ** rng.uniform(-1, 4, 12))
        rows = pd.DataFrame({"frequency": x, "recency": age * rng.random(12) ** 0.05 * (x > 0), "age": age})
        model = estimator.with_params(params)
        rows = rows.assign(log_gaps=0.0)
        s = model.predict(rows, alive_after="1 year").drop(columns="remaining_periods", errors="ignore")
        assert np.isfinite(model.row_log_likelihood(rows)).all(), params
        assert np.isfinite(s.drop(columns="model_source")).all(axis=None), params
        assert ((s["p_purchase"] >= 0) & (s["p_alive_later"] <= s["p_alive"]) & (s["p_alive"] <= 1)).all(), params
        assert (s["p_purchase"] <= s["expected_purchases"] * (1 + 1e-7) + 1e-300).all(), params
        assert (s["expected_purchases"] <= s["discounted_purchases"] * 1.1 + 1e-300).all(), params


@pytest.mark.parametrize(
    ("larger", "smaller"),
    [
        (clv.GGomNBD(), clv.ParetoNBD()),
        (clv.ParetoNBD(correlation=True), clv.ParetoNBD()),
        (clv.BGNBD(**BOTH), clv.BGNBD(**BOTH, equal_covariates="z")),
        (clv.ParetoNBD(**BOTH), clv.ParetoNBD(purchase_covariates="z")),
    ],
)
def test_a_larger_model_never_fits_worse(larger, smaller):
    for name in ("static pareto", "static mbg", "static ggom"):
        summary = simulated(name).tail(400)
        assert larger.fit(summary).log_likelihood >= smaller.fit(summary).log_likelihood - 1e-4


def test_bdw_never_fits_worse_than_sbg():
    for name in ("sbg", "bdw", "static sbg"):
        summary = simulated(name).tail(400)
        assert clv.BdW(PERIOD).fit(summary).log_likelihood >= clv.SBG(PERIOD).fit(summary).log_likelihood - 1e-4


def test_shared_terms_give_the_likelihood_of_one_row_at_a_time():
    rng = np.random.default_rng(0)
    summary = customers("pareto_nbd", rng.integers(50, 60, 4000) / 7, rng, whole_days=True)
    for name in ("pareto", "ggom"):
        model = CASES[name].estimator.with_params(CASES[name].truth)
        apart = pd.concat([model.row_log_likelihood(summary[start : start + 400]) for start in range(0, 4000, 400)])
        np.testing.assert_allclose(model.row_log_likelihood(summary), apart, atol=1e-9)
