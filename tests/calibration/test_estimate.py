"""One call from orders to values."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import clvspark as clv
from tests.calibration.shops import AS_OF, SEASON, START, estimate, past, shop

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
LOG = past(shop(1000, SEASON))


@pytest.fixture(scope="module")
def result():
    return estimate(LOG, tested=True)


@pytest.mark.parametrize("kind", ["csv", "parquet", "arrow", "shuffled"])
def test_a_file_or_another_frame_gives_the_same(result, kind, tmp_path):
    orders = pa.Table.from_pandas(LOG) if kind == "arrow" else LOG.sample(frac=1, random_state=0)
    if kind in ("csv", "parquet"):
        getattr(LOG, f"to_{kind}")(orders := tmp_path / f"orders.{kind}", index=False)
    np.testing.assert_allclose(estimate(orders).cohorts["total_clv"], result.cohorts["total_clv"], rtol=1e-5)


def test_a_named_family_is_that_of_the_classes():
    summary = clv.summarize(LOG, as_of=AS_OF, cohort_period="year")
    spend = clv.GammaGamma().fit_cohorts(summary)
    scores = clv.BGNBD().fit_cohorts(summary).predict(summary, spend=spend, lifecycle=True)
    pd.testing.assert_frame_equal(estimate(LOG, family="bg_nbd").customers, scores)


def test_a_saved_model_scores_alike(result, tmp_path):
    result.model.save(tmp_path / "model.json")
    loaded = clv.CalibratedModel.load(tmp_path / "model.json")
    pd.testing.assert_frame_equal(loaded.predict(result.summary, lifecycle=True), result.customers)
    with pytest.raises(clv.InputError, match="family='calibrated'"):
        loaded.predict(clv.summarize(LOG))
    with pytest.raises(clv.StorageError, match="Upgrade"):
        clv.CalibratedModel.from_json(loaded.to_json().replace('"calibration_version": 1', '"calibration_version": 9'))


def test_a_backtest_is_the_estimate_of_its_day_and_sees_nothing_later(result):
    rows = result.backtest.set_index(["origin", "method", "metric"])["value"]
    assert rows.index.levshape[:2] == (3, 3)
    origin, days = result.backtest[["origin", "horizon_days"]].iloc[-1]
    then = estimate(LOG[LOG["date"] <= origin], as_of=origin, horizon=f"{days} days").customers
    later = LOG[(LOG["date"] > origin) & LOG["customer_id"].isin(then["customer_id"])]
    assert rows[origin, "calibrated", "revenue_predicted"] == pytest.approx(then["expected_revenue"].sum(), rel=2e-3)
    assert rows[origin, "calibrated", "revenue_actual"] == pytest.approx(later["amount"].sum())


def test_the_text_and_the_page_lead_with_the_backtest_and_the_floor(result, tmp_path):
    page = result.report(tmp_path / "page.html", title="<b>").read_text()
    for text in (page, repr(result)):
        assert "15%" in text
        assert "the past repeats" in text.lower()
    assert "&lt;b&gt;" in page


def test_a_short_log_falls_back_part_by_part():
    short = estimate(LOG, as_of=START + pd.Timedelta(days=70), tested=True)
    said = " ".join(short.warnings)
    assert all(part in said for part in ("season", "recent activity", "order values"))
    assert np.isfinite(short.customers["clv"]).all()


def test_a_log_by_year_gets_no_season():
    rng = np.random.default_rng(0)
    who, year = np.nonzero(rng.random((800, 8)) < rng.random((800, 1)) * 0.85 ** np.arange(8))
    gifts = pd.DataFrame({"customer_id": who, "date": [f"{2010 + each}-01-01" for each in year]})
    assert clv.estimate(gifts, amount=None).model.calibration.season is None


def test_the_default_gives_way_where_a_named_calibrated_is_refused():
    assert "so pareto_nbd is used" in estimate(LOG, correlation=True, cohort_period=None).warnings[0]
    with pytest.raises(clv.SettingsError, match="cannot be used with time_unit: hour"):
        estimate(LOG, time_unit="hour", family="calibrated")


def test_covariates_act_as_in_the_plain_model():
    busy = LOG.groupby("customer_id").size().gt(2).rename("busy").astype(int).reset_index()
    assert estimate(LOG, covariates=busy, purchase_covariates="busy").model.purchases.pooled.params["purchase.busy"] > 1


@pytest.mark.parametrize("unit", ["day", "year"])
def test_the_time_unit_and_the_currency_change_nothing(result, unit):
    other = estimate(LOG.assign(amount=100 * LOG["amount"]), time_unit=unit)
    np.testing.assert_allclose(other.customers["clv"], 100 * result.customers["clv"], rtol=6e-3)


def test_without_discounting_the_floor_keeps_the_value_finite(result):
    values = [
        replace(result.model, minimum_churn=churn).predict(result.summary, annual_discount_rate=0)["clv"]
        for churn in (0.15, 0.5)
    ]
    assert np.isfinite(values).all()
    assert (values[1] <= values[0]).all()


def test_a_floor_is_read_as_in_the_settings(result):
    assert replace(result.model, minimum_churn="30%").minimum_churn == 0.3
    with pytest.raises(clv.SettingsError, match="minimum_churn"):
        replace(result.model, minimum_churn=15)
