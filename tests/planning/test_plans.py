"""The plans, on simulated shops whose future is known."""

import pickle
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import clvspark as clv
from benchmarks.planning import late_start
from clvspark.planning.forecast_checks import forecast_checks, surprises
from tests.calibration.shops import AS_OF, START, estimate, past, shop

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
LOG = shop(4000).assign(channel=lambda log: np.where(log["customer_id"] % 2, "web", "Ads"))
LOG.loc[4005::60, "amount"] *= -0.5
CUT = pd.Timestamp("2022-06-20")
COSTS = pd.DataFrame({"channel": ["web", "ads"], "cost_per_customer": [30, 500]})


@pytest.fixture(scope="module")
def result():
    return estimate(LOG, as_of=CUT, by="channel", margin=0.5, acquisition_costs=COSTS, purchase_counts=[0, 1])


def test_the_actual_months_are_those_of_the_log(result):
    seen = LOG[LOG["date"] <= CUT].assign(month=lambda log: log["date"].dt.to_period("M").dt.start_time)
    actual, bought = (
        result.periods.query("kind == 'actual'").groupby("month"),
        seen[seen["amount"] > 0].groupby("month"),
    )
    np.testing.assert_allclose(actual["revenue"].sum(), seen.groupby("month")["amount"].sum())
    assert actual["purchases"].sum().tolist() == bought.size().tolist()
    assert actual["active_customers"].sum().tolist() == bought["customer_id"].nunique().tolist()
    assert result.customers["past_revenue"].sum() == pytest.approx(seen["amount"].sum())


def test_the_tables_agree_with_each_other(result):
    ahead, total, customers = result.periods.query("kind == 'forecast'"), result.total.iloc[0], result.customers
    expected = customers["expected_revenue"].sum()
    assert [
        ahead["revenue"].sum(),
        result.revenue["existing_revenue"].sum(),
        total["expected_revenue"],
    ] == pytest.approx([expected] * 3)
    assert total["total_clv_low"] < total["total_clv"] == pytest.approx(customers["clv"].sum())
    np.testing.assert_allclose(customers["total_value"], 0.5 * customers["past_revenue"] + customers["clv"])
    np.testing.assert_allclose(customers["value_percentile"], 100 * customers["clv"].rank(pct=True), atol=0.5)
    np.testing.assert_allclose(customers["p_exactly_0"], 1 - customers["p_purchase"], atol=1e-6)


def test_the_forecast_of_the_whole_business_holds(result):
    months = result.revenue.set_index("month").loc["2022-07":"2022-11"]  # This shop stops acquiring in December.
    later = LOG.groupby(LOG["date"].dt.to_period("M").dt.start_time)["amount"].sum()[months.index]
    assert months["revenue"].sum() == pytest.approx(later.sum(), rel=0.08)
    assert months["new_customers"].sum() == pytest.approx(4000 / 700 * 153, rel=0.12)
    july = LOG[(LOG["date"].dt.to_period("M") == "2022-07") & LOG["customer_id"].isin(result.customers["customer_id"])]
    active = result.periods.loc[result.periods["month"] == "2022-07-01", "active_customers"].sum()
    assert active == pytest.approx(july["customer_id"].nunique(), rel=0.1)


def test_a_plan_counts_those_who_have_come_already():
    log = LOG[LOG["customer_id"] < 800]
    planned = estimate(log, as_of=CUT, family="pareto_nbd", new_customers={"2022-06": 100, "2022-07": 0})
    come = log.groupby("customer_id")["date"].min().between("2022-06-01", CUT).sum()
    assert planned.revenue["new_customers"][:2].tolist() == pytest.approx([100 - come, 0])
    assert any("no row for 11 months" in warning for warning in planned.warnings)


def test_payback_is_when_the_value_of_a_new_customer_reaches_the_cost(result):
    cohorts = result.cohorts.set_index("cohort")
    assert cohorts["pays_back"].tolist() == [False, True] * 2
    assert cohorts["payback_months"].isna().tolist() == [True, False] * 2
    row = cohorts.loc["2021|channel=web"]
    reached = result.model.new_customer({"cohort": row.name}, f"{row['payback_months']} months", margin=0.5)
    assert reached["horizon_clv_with_first"] == pytest.approx(30, rel=0.03)


def test_a_total_cost_is_shared_among_the_customers_of_its_month():
    log = LOG[LOG["customer_id"] < 800]
    months = pd.period_range(START, AS_OF, freq="M").astype(str)
    found = estimate(
        log, family="pareto_nbd", acquisition_costs=pd.DataFrame({"Month": months, "total_cost": 100})
    ).cohorts
    assert found["acquisition_cost"][0] == pytest.approx(1200 / found["customers"][0])


@pytest.mark.parametrize(
    ("costs", "message"),
    [
        ({"cost": [5]}, "cost_per_customer or total_cost"),
        ({"cac": [5], "country": ["de"]}, "cohorts.by"),
        ({"cac": [5, 6], "cohort": "a"}, "keep one"),
    ],
)
def test_costs_that_could_be_misread(costs, message):
    with pytest.raises(clv.InputError, match=message):
        estimate(LOG, acquisition_costs=pd.DataFrame(costs))


def test_labels_and_days_say_what_customers_then_do(result):
    scores = result.customers.set_index("customer_id")
    later = LOG[(LOG["date"] > CUT) & (LOG["amount"] > 0)].groupby("customer_id")["date"].min()
    waited = (later - CUT).dt.days.reindex(scores.index)
    bought = (waited <= 365).groupby(scores["lifecycle"]).mean()
    assert bought["active"] > 0.7 > 0.5 > bought["at risk"] > 0.1
    days = scores["days_to_next_purchase"].dropna()
    assert (waited[days.index] <= days).mean() == pytest.approx(0.5, abs=0.05)


def test_a_history_ends_with_todays_scores(result):
    best = result.customers.nlargest(1, "frequency").iloc[0]
    days = result.history(best["customer_id"])
    assert days[["frequency", "p_alive", "clv"]].iloc[-1].tolist() == pytest.approx(
        best[["frequency", "p_alive", "clv"]].tolist()
    )
    assert (days.loc[days["purchased"], "p_alive"] == 1).all()
    with pytest.raises(clv.InputError, match="No customer has the id 'nobody'"):
        result.history("nobody")


def test_rfm():
    summary = pd.DataFrame(
        {"customer_id": range(4), "frequency": [0, 0, 3, 9], "recency": [0, 0, 5, 9], "age": [9, 1, 10, 9]}
    )
    summary = summary.assign(first_order_value=[10, 900, 10, 10], mean_order_value=[None, None, 10, 10])
    assert clv.rfm(summary, bins=4)["rfm"].tolist() == ["121", "324", "232", "443"]


def test_a_month_outside_its_interval_is_warned_of_once(result):
    actual = result.revenue[["month", "purchases", "revenue"]][:3].copy()
    actual["revenue"] *= 3  # The month in which the forecast was made is not checked.
    checks = forecast_checks(result.revenue, actual, pd.Timestamp("2022-08-30"))
    assert checks.query("measure == 'revenue'")["inside"].tolist() == [False]
    (warning,) = surprises(checks, CUT)
    assert "revenue of July 2022" in warning and surprises(checks, pd.Timestamp("2022-08-01")) == []


def test_known_first_purchases_make_a_cohort_of_the_old(result):
    known = past(LOG).assign(since=LOG.groupby("customer_id")["date"].transform("min"))
    found = estimate(known, start="2022-01-01", first_purchase_date="since", family="pareto_nbd").cohorts
    assert found["cohort"].tolist() == ["(before 2022-01-01)", "2022"]
    assert found["customers"][1] == known.loc[known["since"] >= "2022-01-01", "customer_id"].nunique()
    assert result.model.calibration.old_customers is None  # This log starts with its business.


@pytest.mark.slow
def test_a_log_that_starts_three_years_late():
    assert late_start(seed=5).tolist() == [pytest.approx(1, abs=0.25), pytest.approx(1, abs=0.12)]


def test_merging_cohorts_changes_neither_arrivals_nor_costs():
    log, options = LOG[LOG["customer_id"] < 800], {"as_of": CUT, "family": "pareto_nbd", "acquisition_costs": 60}
    apart, merged = (estimate(log, merge_before=day, **options) for day in (None, "2022-06-01"))
    assert merged.revenue["new_customers"].equals(apart.revenue["new_customers"])
    assert merged.cohorts["acquisition_cost"].tolist() == [60, 60]


def test_what_cannot_be_planned_is_withheld():
    log = past(LOG[LOG["customer_id"] < 500])
    joined = log.assign(joined=log.groupby("customer_id")["date"].transform("min") - pd.Timedelta(days=3))
    assert estimate(joined, signup_date="joined", family="pareto_nbd").revenue.empty
    with pytest.raises(clv.InputError, match="unreadable first-purchase date"):
        estimate(log.assign(since="unknown"), first_purchase_date="since")


def test_an_estimate_can_be_pickled(result):
    assert pickle.loads(pickle.dumps(result)).revenue.equals(result.revenue)


def with_a_stranger(*amounts):
    dates = AS_OF - pd.to_timedelta([40, 10][: len(amounts)], "D")
    log = past(shop(1000)).assign(amount=lambda log: log["amount"] * (1 + log["customer_id"] % 5) / 3)
    return pd.concat([log, pd.DataFrame({"customer_id": 99_999, "date": dates, "amount": amounts})])


@pytest.mark.parametrize("amounts", [[1e6], [50, -1e6]])
def test_a_huge_first_order_or_refund_moves_neither_the_plan_nor_payback(amounts):
    usual, odd = (estimate(with_a_stranger(*each), acquisition_costs=1000) for each in ([50], amounts))
    assert odd.revenue["new_revenue"].sum() == pytest.approx(usual.revenue["new_revenue"].sum(), rel=0.02)
    np.testing.assert_allclose(odd.cohorts["value_to_cost"], usual.cohorts["value_to_cost"], rtol=0.02)
    assert "a few customers" not in " ".join([*usual.warnings, *odd.warnings])


@pytest.mark.parametrize(
    ("family", "amounts", "column"),
    [
        ("pareto_nbd", [1e6, 1e6], "expected_revenue"),
        ("pareto_nbd", [1e6], "first_order_value"),
        ("pareto_nbd", [50, -1e6], "first_order_value"),
    ],
)
def test_a_total_that_rests_on_one_customer_is_doubted(family, amounts, column):
    result = estimate(with_a_stranger(*amounts), family=family)
    assert f"a few customers. Sort them by {column}" in " ".join(result.warnings)
    assert (result.revenue[["revenue_low", "revenue", "revenue_high"]].diff(axis=1).iloc[:, 1:] > 0).all(axis=None)


def test_refunds_do_not_make_a_first_order_cost_money():
    result = estimate(with_a_stranger(50, -1e6), family="pareto_nbd", acquisition_costs=30)
    assert result.payback["value"].min() == 0
    assert (result.cohorts["new_customer_clv_with_first"] >= result.cohorts["new_customer_clv"]).all()


def test_a_plan_that_ends_before_the_horizon_says_when():
    printed = str(estimate(past(shop(500)), family="pareto_nbd", horizon="15 years"))
    assert "new customers, revenue up to 2032-12-31 comes to" in printed


def test_the_manuals_query_shows_only_whole_years(result):
    page = (Path(__file__).parents[2] / "docs" / "querying.md").read_text(encoding="utf-8")
    (query,) = (code for code in page.split("```") if "months_since_acquisition < 36" in code)
    with closing(sqlite3.connect(":memory:")) as database:
        database.create_function("floor", 1, int)
        result.periods.astype({"month": str, "as_of": str}).to_sql("cohort_periods", database)
        years = pd.read_sql(query.removeprefix("sql"), database)
    # The horizon ends in June 2023, within the third year of the first cohort and the second year of the next.
    assert years.groupby(years["cohort"].str[:4])["year"].max().to_dict() == {"2021": 2, "2022": 1}
