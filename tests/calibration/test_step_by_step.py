"""The default is a model like the others: it is fitted, described, validated, drawn and tested in the same ways."""

import numpy as np
import pandas as pd
import pytest

import clvspark as clv
from tests.calibration.shops import SEASON, past, shop
from tests.operations.support import read

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
LOG = past(shop(2500, SEASON)).assign(channel=lambda log: np.where(log["customer_id"] % 2, "web", "shop"))
READING = {"cohort_period": "year", "by": "channel"}


@pytest.fixture(scope="module")
def base():
    return clv.customer_base(LOG, purchase_dates=True, **READING)


@pytest.fixture(scope="module")
def model(base):
    return clv.Calibrated(minimum_churn=0.2).fit(base)


def test_step_by_step_equals_estimate(base, model):
    result = clv.estimate(LOG, minimum_churn=0.2, margin=0.3, **READING)
    pd.testing.assert_frame_equal(model.predict(base, margin=0.3, lifecycle=True), result.customers)
    totals = model.totals(base, margin=0.3)
    pd.testing.assert_frame_equal(totals[["total_clv", "total_clv_low"]], result.total[["total_clv", "total_clv_low"]])
    assert "Purchases follow a season" in model.summary().text and "20%" in model.summary().text


def test_totals_by_a_column_add_up_its_cohorts(base, model):
    scores = model.predict(base).groupby(base.summary["channel"])["clv"].sum()
    totals = model.totals(base, "channel").set_index("channel")
    pd.testing.assert_series_equal(totals["total_clv"], scores, check_names=False)
    assert (totals["total_clv_low"] < totals["total_clv"]).all()
    with pytest.raises(clv.SettingsError, match="not split by 'country'. Use one of: cohort, channel, period"):
        model.totals(base, "country")


def test_the_papers_models_take_a_base_and_the_default_refuses_a_bare_summary(base):
    assert clv.BGNBD().fit(base).params == clv.BGNBD().fit(base.summary).params
    with pytest.raises(clv.InputError, match="This is a summary.*customer_base"):
        clv.Calibrated().fit(base.summary)
    with pytest.raises(clv.SettingsError, match="cannot be used with time_unit: hour"):
        clv.Calibrated().fit(clv.customer_base(LOG.head(500), time_unit="hour"))


def test_the_tracking_plot_follows_the_season_that_the_plain_model_misses(base, model):
    data = clv.plots.tracking(base, [model, clv.ParetoNBD().fit_cohorts(base)], period="4 weeks").data
    errors = (data["expected"] - data["actual"]).abs().groupby(data["family"]).sum() / (data["actual"].sum() / 2)
    assert errors["Calibrated"] < 0.06 < 0.12 < errors["Pareto/NBD"]


def test_the_other_plots_take_it(base, model):
    counts = clv.plots.counts(base, model).data
    assert ((counts["expected"] - counts["actual"]).abs() < 4 * np.sqrt(counts["actual"])).all()
    alive = clv.plots.p_alive(model, "52 weeks").data.query("frequency == 5")["p_alive"]
    assert alive.is_monotonic_increasing and alive.iloc[0] < 0.5 and alive.iloc[-1] == 1
    assert clv.plots.expected_purchases(model, "52 weeks").data["expected_purchases"].min() > 0
    density = clv.plots.spend_density(base, model).data
    assert density["expected"].sum() == pytest.approx(density["customers"].sum())


def test_its_validation_is_its_own_in_the_report(base, model, tmp_path):
    tested = clv.validate(LOG, "26 weeks", model=[clv.Calibrated(), clv.ParetoNBD()], **READING)
    earlier = clv.estimate(LOG, as_of=tested.cutoff, horizon="26 weeks", **READING)
    forecast = tested.table().loc["purchases_predicted", "calibrated"]
    assert forecast == pytest.approx(earlier.total["expected_purchases"][0])
    page = clv.write_report(tmp_path / "a.html", base, model, validation=tested).read_text(encoding="utf-8")
    assert f"it forecast {forecast:,.0f} purchases" in page
    with pytest.raises(clv.SettingsError, match="0 of the validated models"):
        clv.write_report(tmp_path / "b.html", base, model, validation=clv.validate(LOG, **READING))


def promoted():
    """A shop in which members buy three times as often, and everyone twice as often during a sale."""
    rng, days = np.random.default_rng(0), pd.date_range("2022-01-01", "2023-12-31")
    sales = pd.DataFrame({"date": pd.date_range("2022-01-01", "2025-06-01", freq="MS")})
    sales["sale"] = sales["date"].between("2022-05-01", "2022-07-01") | sales["date"].between(
        "2023-07-01", "2023-12-01"
    )
    members = pd.DataFrame({"customer_id": range(600), "member": np.arange(600) % 2})
    pace = np.outer(
        rng.gamma(2, 0.004, 600) * 3.0 ** members["member"],
        1 + sales.set_index("date")["sale"].reindex(days, method="ffill"),
    )
    age = np.arange(len(days)) - rng.integers(0, 300, (600, 1))
    who, day = np.nonzero(
        (age == 0) | (age > 0) & (age < rng.exponential(2000, (600, 1))) & (rng.random(pace.shape) < pace)
    )
    return pd.DataFrame({"customer_id": who, "date": days[day], "amount": rng.gamma(5, 4, len(who))}), members, sales


@pytest.mark.parametrize("family", ["calibrated", "bg_nbd"])
def test_the_backtest_is_of_the_model_in_use_with_its_covariates(family):
    log, members, sales = promoted()
    covariates = clv.Covariates(members, sales)
    terms = {
        "family": family,
        "cohort_period": None,
        "covariates": covariates,
        "purchase_covariates": ["member", "sale"],
    }
    rows = clv.estimate(log, horizon="26 weeks", **terms).backtest
    last = rows[rows["origin"] == rows["origin"].max()].set_index(["method", "metric"])["value"]
    assert abs(last[family, "purchases_bias"]) < 0.1 and last["pareto_nbd", "purchases_bias"] < -0.3
    then = clv.estimate(log, as_of=rows["origin"].max(), horizon=f"{rows['horizon_days'][0]:.0f} days", **terms)
    assert last[family, "purchases_predicted"] == pytest.approx(then.total["expected_purchases"][0], rel=2e-3)


def test_the_backtest_takes_the_sample_s_covariates_from_spark(spark):
    log, members, sales = promoted()
    log = log.assign(date=log["date"].dt.date, tier=np.where(log["customer_id"] % 3, "gold", "plain"))
    terms = {"family": "bg_nbd", "cohort_period": None, "by": "tier", "purchase_covariates": ["member", "tier"]}
    terms["pooling"] = "complete"
    ours = clv.estimate(spark.createDataFrame(log), covariates=spark.createDataFrame(members), **terms).backtest
    pd.testing.assert_frame_equal(ours, clv.estimate(log, covariates=members, **terms).backtest, rtol=1e-4)


def test_a_closure_that_fills_most_of_an_earlier_part_of_the_log_does_not_stop_the_backtest():
    log = past(shop(1500, first=np.arange(1500) * 730 // 1500))
    assert len(clv.estimate(log, cohort_period=None, closed="2021-07-01 to 2022-03-15").backtest)


def test_a_static_covariate_costs_neither_the_job_nor_the_backtest_its_season(tmp_path):
    members = LOG[["customer_id"]].drop_duplicates().assign(member=lambda rows: rows["customer_id"] % 3 // 2)
    result = clv.estimate(LOG, covariates=members, purchase_covariates="member", cohort_period="year")
    plain = clv.estimate(LOG, cohort_period="year")
    ours, theirs = (
        each.backtest.query("method == 'calibrated' and metric == 'purchases_bias'") for each in (result, plain)
    )
    np.testing.assert_allclose(ours["value"], theirs["value"], atol=0.01)

    LOG.to_parquet(tmp_path / "log.parquet")
    members.to_parquet(tmp_path / "members.parquet")
    settings = {"engine": "local", "input": {"path": tmp_path / "log.parquet"}, "output": {"path": tmp_path / "out"}}
    settings |= {"cohorts": {"period": "year"}, "model": {"purchase_covariates": "member"}}
    clv.pipeline.run(settings | {"covariates": {"static": {"path": tmp_path / "members.parquet"}}})
    assert result.model.calibration.season
    assert read(tmp_path / "out", "base_clv")["total_clv"][0] == pytest.approx(result.total["total_clv"][0], rel=1e-6)


def test_a_base_is_not_taken_for_a_log(base):
    with pytest.raises(clv.InputError, match="This is a summary.*Pass the log"):
        clv.validate(base, model=clv.Calibrated())


def test_a_seasonal_model_refuses_a_summary_without_one_date(base, model):
    summer = clv.summarize(LOG, as_of="2022-06-30", family="calibrated", **READING)
    for summary in (pd.concat([summer, base.summary]), summer.drop(columns="as_of")):
        for ask in (model.predict, model.totals):
            with pytest.raises(clv.InputError, match="do not share one `as_of`"):
                ask(summary)
