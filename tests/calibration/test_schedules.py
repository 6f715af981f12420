"""The default notices purchases on a schedule, and only those."""

import numpy as np
import pandas as pd
import pytest

import clvspark as clv
from benchmarks.accuracy import whole_sample
from clvspark.calibration.schedules import find_schedules
from tests.calibration import shops
from tests.calibration.subscribers import AS_OF, outcome, payments

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def estimate(log, **options):
    return shops.estimate(log, **{"as_of": AS_OF} | options)


def in_a_shop(subscribers):
    shop = shops.shop(2500)
    return pd.concat([shop.assign(date=shop["date"] + (AS_OF - shops.AS_OF)), subscribers], ignore_index=True)


def assert_near_the_truth(result, subscribers):
    truth = outcome(subscribers)
    found = result.customers.set_index("customer_id").loc[truth.index, truth.columns]
    assert found.sum().to_dict() == pytest.approx(truth.sum().to_dict(), rel=0.15)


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
