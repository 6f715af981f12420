"""The calibrated default on shops whose truth is known."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import integrate

import clvspark as clv
from benchmarks.accuracy import whole_sample
from clvspark.models.statistics import CALIBRATION
from tests.calibration.shops import AS_OF, SEASON, estimate, past, shop, total

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
LOG, SEASONAL = shop(), shop(season=SEASON)


@pytest.fixture(scope="module")
def flat():
    return estimate(LOG)


@pytest.fixture(scope="module")
def seasonal():
    return estimate(SEASONAL, horizon=["52 weeks", "13 weeks", "10 years"])


def made(log, result, days=364):
    future = log[log["date"].between(AS_OF, AS_OF + pd.Timedelta(days=days), "right")]
    return future.groupby("customer_id").size().reindex(result.customers["customer_id"], fill_value=0).to_numpy()


@pytest.mark.parametrize("beta", [84, 420, 2000])
def test_where_the_plain_model_is_true_little_is_lost(beta):
    log = shop(beta=beta, seed=beta)
    ours, plain = estimate(log), estimate(log, family="pareto_nbd")
    forecasts = [result.customers["expected_purchases"].to_numpy() for result in (ours, plain)]
    rmse = [np.sqrt(np.mean((forecast - made(log, ours)) ** 2)) for forecast in forecasts]
    assert ours.model.calibration.season is None
    assert rmse[0] == pytest.approx(rmse[1], rel=0.02)
    assert forecasts[0].sum() == pytest.approx(forecasts[1].sum(), rel=0.06)


def test_a_season_is_recovered_and_corrects_the_next_quarter(seasonal):
    np.testing.assert_allclose(seasonal.model.season, SEASON / SEASON.mean(), atol=0.15)
    outcome = made(SEASONAL, seasonal, 91).sum()
    assert seasonal.customers["expected_purchases_13_weeks"].sum() == pytest.approx(outcome, rel=0.1)
    plain = estimate(SEASONAL, family="pareto_nbd", horizon="13 weeks")
    assert plain.customers["expected_purchases"].sum() > 1.25 * outcome


def test_scores_are_coherent(seasonal):
    customers, cohorts = seasonal.customers, seasonal.cohorts.set_index("cohort")
    months = seasonal.model.forecast(seasonal.summary).groupby("cohort")
    for name in ("expected_purchases", "expected_revenue"):
        np.testing.assert_allclose(customers.groupby("cohort")[name].sum(), cohorts[name])
        np.testing.assert_allclose(months[name].sum(), cohorts[name])
    np.testing.assert_allclose(customers.groupby("cohort")["clv"].sum(), cohorts["total_clv"])
    rising = customers[["horizon_clv_13_weeks", "horizon_clv", "horizon_clv_10_years", "clv"]]
    assert (np.diff(rising) >= 0).all()
    assert (customers["p_purchase"] <= np.minimum(customers["p_alive"], customers["expected_purchases"]) + 1e-12).all()


def test_intervals_widen_with_the_distance(seasonal):
    ends = ("_13_weeks", "", "_10_years")
    cohorts = seasonal.cohorts
    widths = [cohorts[f"total_horizon_clv_high{end}"] / cohorts[f"total_horizon_clv_low{end}"] for end in ends]
    assert (np.diff(widths, axis=0) > 0).all()
    assert (widths[0] > 1.5).all()


@pytest.mark.parametrize("churn", [0.0, 0.15, 0.6])
def test_the_floor_is_the_least_hazard(flat, churn):
    model = replace(
        flat.model, calibration=replace(flat.model.calibration, activity=None, months=()), minimum_churn=churn
    )
    customer = flat.summary.nlargest(1, "frequency")
    score, (x, age) = model.predict(customer).iloc[0], customer[["frequency", "age"]].iloc[0]
    params = model.purchases.cohorts[score["cohort"]].params
    weeks = np.append(0, np.geomspace(1e-3, 3e4, 20_000))
    hazard = np.maximum(params["s"] / (params["beta"] + age + weeks), -np.log1p(-churn) * 7 / 365.25)
    alive = np.exp(-integrate.cumulative_trapezoid(hazard, weeks, initial=0))
    lifetime = integrate.trapezoid(alive * 1.1 ** (-weeks * 7 / 365.25), weeks)
    expected = score["p_alive"] * (params["r"] + x) / (params["alpha"] + age) * lifetime
    assert score["discounted_purchases"] == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize(("column", "churn"), [("total_clv_no_floor", 0.0), ("total_clv_higher_floor", 0.3)])
def test_the_values_at_other_floors(flat, column, churn):
    other = replace(flat.model, minimum_churn=churn).cohort_values(flat.summary)
    np.testing.assert_allclose(flat.cohorts[column], other["total_clv"], rtol=0.02)


def test_orders_on_the_next_day_add_only_themselves(flat):
    again = past(LOG).sample(frac=0.1, random_state=0)
    more = estimate(pd.concat([LOG, again.assign(date=again["date"] + pd.Timedelta(days=1))]))
    assert total(more) / total(flat) == pytest.approx(1.1, abs=0.06)


def test_daily_shoppers_are_not_taken_for_follow_ups():
    days = pd.date_range(end=AS_OF, periods=300)
    daily = pd.DataFrame({"customer_id": np.repeat(np.arange(-20, 0), 300), "date": np.tile(days, 20), "amount": 40.0})
    assert estimate(pd.concat([LOG, daily])).model.calibration.follow_up_chance == 0


def test_lognormal_spending_levels_and_the_first_order(flat):
    levels = np.random.default_rng(1).lognormal(0, 1, 3000)
    result = estimate(LOG.assign(amount=LOG["amount"] * levels[LOG["customer_id"]]))
    new = result.cohorts["new_customer_clv"] / flat.cohorts["new_customer_clv"]
    np.testing.assert_allclose(new, levels.mean(), rtol=0.1)
    once = result.customers.query("frequency == 0")
    assert np.corrcoef(once["expected_order_value"], levels[once["customer_id"]])[0, 1] > 0.7


def test_rising_order_values_are_forecast_at_todays_level():
    result = estimate(LOG.assign(amount=LOG["amount"] * 1.4 ** ((LOG["date"] - AS_OF).dt.days / 365)))
    assert result.cohorts["expected_revenue"].sum() / result.cohorts["expected_purchases"].sum() >= 40
    assert any("have grown by about" in warning for warning in result.warnings)


@pytest.mark.parametrize("keep", ["first", "last"])
def test_one_huge_order_is_bounded_and_named(flat, keep):
    log = past(LOG).sort_values("date")
    row = log[log.duplicated("customer_id", keep=False)].drop_duplicates("customer_id", keep=keep).index[200]
    log.loc[row, "amount"] = 168_470
    result = estimate(log)
    assert total(result) == pytest.approx(total(flat), rel=0.02)
    assert any(f"168,470 of customer '{log['customer_id'][row]}'" in warning for warning in result.warnings)


@pytest.mark.parametrize("family", ["calibrated", "pareto_nbd"])
def test_a_few_price_points_are_not_called_constant(family):
    rng = np.random.default_rng(0)
    point = np.where(rng.random(len(LOG)) < 0.8, LOG["customer_id"] % 4, rng.integers(0, 4, len(LOG)))
    result = estimate(LOG.assign(amount=np.array([9.0, 19, 29, 49])[point]), family=family)
    assert "not vary" not in " ".join(result.warnings)


def test_the_sample_is_summarised_as_the_log_is():
    log = past(LOG).copy()
    log.loc[log.index[5::9], "amount"] *= -0.5
    sample, cut = whole_sample(log), AS_OF - pd.Timedelta(days=200)
    names = ["frequency", "recency", "age", "first_order_value", "mean_order_value", *(s.name for s in CALIBRATION)]
    theirs = clv.summarize(log, as_of=cut, family="calibrated").astype({"customer_id": str}).sort_values("customer_id")
    np.testing.assert_allclose(sample.until(sample.as_of - 200).summary[names], theirs[names], atol=1e-8)


@pytest.mark.parametrize("factor", [0.0, 0.025, 0.5, 4.0])
def test_first_orders_that_are_unlike_later_ones_bias_nothing(factor):
    log = clv.simulate_orders(3000).sort_values("date")  # Acquisition stops, so first orders grow rare.
    log["amount"] = np.random.default_rng(0).gamma(4, 10, len(log)) * np.where(log.duplicated("customer_id"), 1, factor)
    result = estimate(log, as_of=None, cohort_period=None)
    assert result.customers["expected_order_value"].mean() == pytest.approx(40, rel=0.04)
    assert "a year" not in " ".join(result.warnings)


def test_a_season_that_no_model_uses_changes_nothing(seasonal):
    assert total(estimate(SEASONAL, seasons={"sale": "July"})) == pytest.approx(total(seasonal))
