"""The default notices purchases on a schedule, and only those."""

import numpy as np
import pandas as pd
import pytest

import clvspark as clv
from benchmarks.accuracy import whole_sample
from clvspark.calibration.schedules import find_schedules
from tests.calibration import shops
from tests.calibration.subscribers import AS_OF, after_a_trial, billed_on_the_first, gifts, outcome, payments

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def estimate(log, **options):
    return shops.estimate(log, **{"as_of": AS_OF} | options)


def in_a_shop(subscribers):
    shop = shops.shop(2500)
    return pd.concat([shop.assign(date=shop["date"] + (AS_OF - shops.AS_OF)), subscribers], ignore_index=True)


def assert_near_the_truth(result, subscribers, rel=0.15):
    truth = outcome(subscribers, result.total["as_of"].item())
    found = result.customers.set_index("customer_id").loc[truth.index, truth.columns]
    assert found.sum().to_dict() == pytest.approx(truth.sum().to_dict(), rel=rel)


@pytest.mark.parametrize(
    ("months", "lapsing", "options", "said"),
    [
        (12, 0.4, {}, "every year"),
        (3, 0.2, {}, "every 3 months"),
        (1, (2, 18), {"late": 5}, "every month"),
        (1, 0.1, {"late": 4, "drifting": True}, "every month"),
    ],
)
def test_a_log_of_renewals(months, lapsing, options, said):
    log = payments(3000, months, lapsing, **options)
    result = estimate(log)
    assert_near_the_truth(result, log)
    assert any(said in warning for warning in result.warnings) and said in repr(result)
    assert result.total["total_clv_low"].item() < outcome(log)["clv"].sum() < result.total["total_clv_high"].item()
    if np.isscalar(lapsing):
        assert result.retention.query("period == 1")["retention"].mean() == pytest.approx(1 - lapsing, abs=0.03)


@pytest.mark.parametrize(
    ("months", "days", "family"),
    [(1, 14, "calibrated"), (1, 30, "calibrated"), (12, 14, "calibrated"), (1, 21, "sbg"), (1, 7, "bdw")],
)
def test_a_trial_has_a_length_and_a_conversion_of_its_own(months, days, family):
    log = after_a_trial(payments(2000, months, 0.1 if months == 1 else 0.3, late=2), days)
    result = estimate(log, family=family, **({} if family == "calibrated" else {"period": "1 month"}))
    assert_near_the_truth(result, log, rel=0.1)
    assert not any("not payments" in warning for warning in result.warnings)
    assert result.retention.query("period == 1")["retention"].mean() == pytest.approx(0.5, abs=0.04)


@pytest.mark.parametrize("options", [{}, {"family": "sbg", "period": "1 month"}])
def test_a_first_month_that_is_cut_short_makes_nobody_late(options):
    log = billed_on_the_first(payments(2000, 1, 0.1))
    result = estimate(log, **options)
    assert_near_the_truth(result, log, rel=0.1)
    paid_up = log.loc[log["date"] == "2024-12-01", "customer_id"]
    assert result.customers.set_index("customer_id").loc[paid_up, "p_alive"].min() > 0.95


def test_subscribers_go_on_paying_a_raised_price():
    log = payments(2000, 1, 0.1)
    log.loc[log["date"] >= "2024-10-01", "amount"] = 30.0
    assert_near_the_truth(estimate(log), log, rel=0.1)


def test_a_new_business_takes_its_schedule_from_a_prior():
    stored = estimate(payments(2000, 1, 0.1))
    log = payments(500, 1, 0.1, price=35.0, start=AS_OF - pd.Timedelta(days=20))
    assert_near_the_truth(estimate(log, prior=stored), log)
    assert_near_the_truth(estimate(log, prior=stored, family="sbg", period="monthly"), log)


@pytest.mark.parametrize("as_of", ["2024-06-30", "2024-12-31"])
@pytest.mark.parametrize("days", [range(365), range(320, 360)], ids=["any day", "an appeal"])
def test_yearly_gifts_are_forecast_when_they_come(days, as_of):
    log = gifts(8000, days)
    result = estimate(log, as_of=as_of, cohort_period=None)
    assert_near_the_truth(result, log, rel=0.1)
    assert result.model.purchases.pooled.params["gamma"] == pytest.approx(0.66, rel=0.25)
    assert not any("merge_before" in warning for warning in result.warnings)
    known = log[log["customer_id"].isin(result.customers["customer_id"])]
    made = known.groupby(known["date"].dt.to_period("M").dt.start_time)["amount"].sum()
    forecast = result.revenue.set_index("month")["existing_revenue"]
    assert (forecast - made.reindex(forecast.index, fill_value=0)).abs().sum() < 0.15 * forecast.sum()


@pytest.mark.parametrize(("frequency", "written"), [("Y", "yyyy"), ("Q", "yyyy'Q'Q")])
def test_dates_that_name_a_year_or_a_quarter(frequency, written):
    log = gifts(500, range(365)).query("date <= @AS_OF")
    periods = log["date"].dt.to_period(frequency)
    with pytest.warns(UserWarning, match="give its last day as as_of") as caught:
        found = clv.summarize(log.assign(date=periods.astype(str)), date_format=written)
    assert [each.category for each in caught].count(UserWarning) == 1
    pd.testing.assert_frame_equal(found, clv.summarize(log.assign(date=periods.dt.start_time)))


@pytest.mark.parametrize(("months", "lapsing"), [(1, 0.08), (3, 0.2)])
def test_a_plan_inside_a_shop(months, lapsing, tmp_path):
    subscribers = payments(1000, months, lapsing, start=pd.Timestamp("2023-01-02"))
    result = estimate(in_a_shop(subscribers))
    assert_near_the_truth(result, subscribers)
    alone = estimate(in_a_shop(subscribers.head(0)))
    assert result.customers.query("customer_id < 10**6")["clv"].sum() == pytest.approx(shops.total(alone), rel=0.1)

    result.model.save(tmp_path / "model.json")
    again = clv.CalibratedModel.load(tmp_path / "model.json").predict(result.summary)
    np.testing.assert_allclose(again["clv"], result.customers["clv"], rtol=1e-9)
    assert "valued as subscribers" in result.report(tmp_path / "page.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(("frequency", "said"), [("M", "1 month"), ("Q", "3 months")])
def test_a_log_with_coarse_dates_gets_the_bg_bb(frequency, said):
    log = shops.shop()
    log = log.assign(date=log["date"].dt.to_period(frequency).dt.start_time)
    log = log.groupby(["customer_id", "date"], as_index=False)["amount"].sum()
    result = estimate(log, as_of=shops.AS_OF)
    assert any("BG/BB" in warning and said in warning for warning in result.warnings)
    made = (log["date"] > shops.AS_OF).sum()
    assert result.customers["expected_purchases"].sum() == pytest.approx(made, rel=0.1)


def test_yearly_donors_get_the_bg_bb(reference):
    log = pd.read_csv(reference / "logs" / "annual_donors.csv.gz")
    result = estimate(log, as_of="2001-12-31", amount=None, horizon="5 years")
    assert result.customers["expected_purchases"].sum() == pytest.approx(12884.2, rel=1e-3)  # as its paper has it


@pytest.mark.parametrize(
    "name", ["complete_journey", "donations", "edible_grocery", "grocery", "multichannel", "online_retail_ii"]
)
def test_an_ordinary_log_has_no_schedule_at_any_date(reference, name):
    log = pd.read_csv(reference / "logs" / f"{name}.csv.gz", parse_dates=["date"])
    for share in (0.4, 0.75, 1.0):
        end = log["date"].min() + share * (log["date"].max() - log["date"].min())
        assert find_schedules(whole_sample(log[log["date"] <= end])) is None, share


@pytest.mark.parametrize("family", ["sbg", "bdw", "auto"])
def test_a_named_family_and_auto(family, tmp_path):
    log = payments(1500, 3, (3, 10))
    result = estimate(log, family=family, **({} if family == "auto" else {"period": "1 quarter"}))
    assert result.model.pooled.family in ("sbg", "bdw", "bg_bb")
    assert_near_the_truth(result, log)
    assert result.model.pooled.title in result.report(tmp_path / "page.html").read_text(encoding="utf-8")
    assert result.history(log["customer_id"].mode()[0])["p_alive"].between(0, 1).all()


@pytest.mark.parametrize(
    ("log", "period"), [(shops.past(shops.shop(1000)), "1 month"), (payments(500, 3, 0.2), "1 month")]
)
def test_a_subscription_model_doubts_other_purchases(log, period):
    result = estimate(log, family="sbg", period=period, as_of=shops.AS_OF)
    assert any("not payments every 1 month" in warning for warning in result.warnings)
    with pytest.warns(UserWarning, match="not payments every 1 month"):
        clv.SBG(period).fit(result.summary)


def test_a_renewal_counts_as_missed_only_once_it_is_due():
    log = pd.DataFrame({"customer_id": 1, "date": ["2023-12-31", "2024-01-31", "2024-02-29"], "amount": 9})
    model = clv.SBG("1 month").with_params({"gamma": 1.0, "delta": 9.0})
    alive = [model.predict(clv.summarize(log, as_of=day))["p_alive"].item() for day in ("2024-03-30", "2024-03-31")]
    assert alive == [1, 0]


@pytest.mark.slow
@pytest.mark.parametrize("family", ["calibrated", "mbg_cnbd", "bg_bb"])
def test_spark_equals_pandas(spark, family):
    log = in_a_shop(payments(600, 1, 0.1, late=3, start=pd.Timestamp("2023-01-02")))
    log = log[(log["customer_id"] % 3 == 0) & (log["date"] <= AS_OF)]
    options = {"family": family} | ({"period": "1 month"} if family == "bg_bb" else {})
    here, there = estimate(log, **options), estimate(spark.createDataFrame(log), execution="distributed", **options)
    found = there.customers.select("customer_id", "clv").toPandas().sort_values("customer_id")
    np.testing.assert_allclose(found["clv"], here.customers.sort_values("customer_id")["clv"], rtol=2e-3, atol=1e-3)
