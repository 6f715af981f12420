"""Values hold still, without being wrong or deaf."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate

import clvspark as clv
from clvspark.calibration.order_value import OrderValue
from tests.calibration.shops import AS_OF, START, estimate, past, shop, total

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def true_value(summary, s, beta):
    """Under the parameters of `shop`, with 15% as the least yearly churn and 10% discount. Times are in weeks."""
    model = clv.ParetoNBD().with_params({"r": 0.6, "alpha": 10, "s": s, "beta": beta / 7})
    alive = model.predict(summary[["customer_id", "frequency", "recency", "age"]])["p_alive"].to_numpy()
    ages, place = np.unique(summary["age"], return_inverse=True)
    weeks, year = np.linspace(0, 3000, 3001), 365.25 / 7
    hazard = np.maximum(s / (beta / 7 + ages[:, None] + weeks), -np.log(0.85) / year) + np.log(1.1) / year
    lifetimes = integrate.trapezoid(np.exp(-integrate.cumulative_trapezoid(hazard, weeks, initial=0)), weeks)
    return 40 * alive @ ((0.6 + summary["frequency"]) / (10 + summary["age"]) * lifetimes[place])


@pytest.mark.slow
@pytest.mark.parametrize("s", [0.2, 0.6, 2, 8])
def test_three_years_give_the_true_value_and_one_year_an_interval_that_holds_it(s):
    for days in (1095, 365):
        log = shop(20_000, s=s, beta=700 * s, days=days)
        result = estimate(log, as_of=START + pd.Timedelta(days=days), cohort_period="quarter")
        truth = true_value(result.summary, s, 700 * s)
        assert result.total["total_clv_low"][0] < truth < result.total["total_clv_high"][0]
        assert days == 365 or total(result) == pytest.approx(truth, rel=0.15)


@pytest.mark.parametrize("seed", range(2))
def test_a_real_loss_of_half_the_customers_shows_within_two_quarters(seed):
    log, later = shop(4000, seed=seed, first=np.arange(4000) * 911 // 4000), AS_OF + pd.Timedelta(weeks=26)
    had = past(log)["customer_id"].unique()
    struck = log[~(log["customer_id"].isin(had[had % 2 == 0]) & (log["date"] > AS_OF))]
    after, usual = (estimate(each, as_of=later).customers.set_index("customer_id")["clv"] for each in (struck, log))
    assert 0.35 < 1 - after[had].sum() / usual[had].sum() < 0.6


def with_large_buyers(log, every_days):
    dates = AS_OF - pd.to_timedelta(every_days * np.arange(12), "D")
    return pd.concat([log, *(pd.DataFrame({"customer_id": who, "date": dates, "amount": 9000.0}) for who in (-1, -2))])


def test_a_burst_of_large_orders_does_not_carry_the_total_but_a_large_buyer_counts():
    log = past(shop())
    burst, steady = estimate(with_large_buyers(log, 3)), estimate(with_large_buyers(log, 50))
    assert total(burst) == pytest.approx(total(estimate(log)), rel=0.1)
    assert any("several huge orders" in each and "'-1'" in each for each in burst.warnings)
    assert steady.customers.set_index("customer_id")["expected_order_value"][-1] > 0.7 * 9000


@pytest.mark.slow
def test_a_seasonal_retailer_is_valued_alike_all_year(reference):
    log = pd.read_csv(reference / "logs" / "online_retail_ii.csv.gz").iloc[:, :3]
    log = log.set_axis(["customer_id", "date", "amount"], axis=1)
    days = pd.date_range("2010-12-09", periods=5, freq="91D")
    results = [estimate(log, as_of=day, margin=0.3, cohort_period="month") for day in days]
    assert np.abs(np.diff(np.log([total(each) for each in results]))).max() < np.log(1.25)
    planned, before = results[0].total.iloc[0][["planned_revenue", "revenue_year_before"]]
    assert before == pytest.approx(8.4e6, rel=0.03) and planned < 1.3 * before
    assert f"The year before brought {before:,.0f}" in repr(results[0])


def test_the_rounding_of_sums_moves_no_order_value():
    value, mean = OrderValue(40.0, 200.0, (0.0, 1.0, 0.5), ceiling=97.0), np.linspace(110, 190, 200)
    rows = {"orders": 20.0, "first": mean, "largest_order": 1.3 * mean, "last_order": mean, "weighted_purchases": 5.0}
    rows["weighted_spend"] = 6.5 * mean
    found = [value.expected(rows | {"value": mean * (1 + error)}) for error in (0, 1e-15)]
    np.testing.assert_allclose(*found, rtol=1e-12)
