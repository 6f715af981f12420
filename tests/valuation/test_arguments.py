"""Arguments that are documented have their effect, in every form that users have them in."""

import datetime as dt
import subprocess
import sys
import zoneinfo

import numpy as np
import pandas as pd
import pytest

import clvspark as clv
from clvspark.store.tables.results import COHORT_CLV, COHORT_FORECAST, CUSTOMER_CLV

ORDERS = clv.simulate_orders(600)
SUMMARY = clv.summarize(ORDERS, cohort_period="year")
PARAMS = {"r": 0.55, "alpha": 10.6, "s": 0.6, "beta": 11.7}
MODEL, SPEND = clv.ParetoNBD().fit(SUMMARY), clv.GammaGamma().fit(SUMMARY)
USUAL = pd.DataFrame({"date": pd.date_range("2023-01-01", "2026-06-01", freq="MS"), "sale": 0})
WITH_SALES = clv.ParetoNBD().with_params(PARAMS | {"purchase.sale": 0.4})


def compare(summary=SUMMARY, *horizon, **options):
    return WITH_SALES.scenario(summary, USUAL, USUAL[USUAL["date"] > "2025-01"].assign(sale=1), *horizon, **options)


@pytest.mark.parametrize(
    ("forecast", "count"),
    [
        (lambda horizon: MODEL.predict(SUMMARY, horizon, spend=SPEND), 4),
        (lambda horizon: MODEL.cohort_values(SUMMARY, horizon, spend=SPEND), 9),
        (lambda horizon: MODEL.forecast(SUMMARY, horizon, spend=SPEND).groupby("cohort").sum(numeric_only=True), 2),
        (lambda horizon: MODEL.new_customer(None, horizon, spend=SPEND).to_frame().T, 7),
        (lambda horizon: compare(SUMMARY, horizon, spend=SPEND).cohorts, 9),
    ],
    ids=["predict", "cohort_values", "forecast", "new_customer", "scenario"],
)
@pytest.mark.parametrize("horizons", [["10 weeks", "1 year"], ["1 year", "10 weeks"]])
def test_each_horizon_of_a_list_gives_what_it_gives_alone(forecast, count, horizons):
    both, first, second = forecast(horizons), *map(forecast, horizons)
    pd.testing.assert_frame_equal(both[list(first)], first)
    end, added = "_" + horizons[1].replace(" ", "_"), [name for name in both if name not in first]
    assert len(added) == count
    np.testing.assert_allclose(both[added], second[[name.removesuffix(end) for name in added]], rtol=1e-9)


def test_the_report_says_that_it_shows_one_horizon(tmp_path):
    with pytest.warns(UserWarning, match="one horizon, 1 year") as caught:
        clv.write_report(tmp_path / "report.html", SUMMARY, MODEL, horizon=["1 year", "2 years"])
    assert caught[0].filename == __file__


def test_results_have_the_columns_of_their_tables():
    tables, methods = (CUSTOMER_CLV, COHORT_CLV, COHORT_FORECAST), (MODEL.predict, MODEL.cohort_values, MODEL.forecast)
    for table, method in zip(tables, methods, strict=True):
        declared = {each.name for each in table.columns if not (each.optional or each.name.startswith("histogram"))}
        assert set(method(SUMMARY, spend=SPEND)) == declared
    assert set(MODEL.predict(SUMMARY, "2 weeks")["horizon_days"]) == {14}


def test_weights_count_as_the_rows_that_they_stand_for():
    repeaters = SUMMARY[SUMMARY["frequency"] > 0]
    unpaid = repeaters.head(2).assign(mean_order_value=0.0, n=len(repeaters) // 2)
    weighted = pd.concat([repeaters.assign(n=1), unpaid], ignore_index=True)
    expanded = weighted.loc[weighted.index.repeat(weighted["n"])]
    message = clv.GammaGamma().fit(weighted, weights="n").message
    assert "50% of the repeat customers" in message and message == clv.GammaGamma().fit(expanded).message
    pd.testing.assert_frame_equal(compare(weighted, weights="n").cohorts, compare(expanded).cohorts)


def test_validate_gives_each_model_its_own_start_values():
    usual = clv.validate(ORDERS, cohort_period=None)
    started = clv.validate(ORDERS, cohort_period=None, fit_options={"start": {"r": 0.5, "p": 5}})
    np.testing.assert_allclose(started.table().loc["revenue_predicted"], usual.table().loc["revenue_predicted"], 1e-3)
    with pytest.raises(clv.SettingsError, match="no parameter 'z'"):
        clv.validate(ORDERS, fit_options={"start": {"z": 1}})


def test_rows_add_up_to_the_likelihood_with_sign_ups_of_age_zero(tmp_path):
    last = pd.DataFrame({"customer_id": [9001, 9002], "date": ORDERS["date"].max(), "amount": 5.0})
    log = pd.concat([ORDERS, last], ignore_index=True)
    log["joined"] = log.groupby("customer_id")["date"].transform("min") - pd.to_timedelta(
        9 * (log["customer_id"] < 9000), "D"
    )
    summary = clv.summarize(log, signup_date="joined", time_unit="day", cohort_period=None)
    model = clv.ParetoNBD().fit(summary)
    assert model.row_log_likelihood(summary).sum() == pytest.approx(model.log_likelihood, abs=1e-5)
    assert "sign-up" in clv.write_report(tmp_path / "report.html", summary, model).read_text("utf-8")


@pytest.mark.parametrize(
    "day",
    [
        np.datetime64("2023-12-31T18:00", "ns"),
        np.datetime64("2023-12-31"),
        "2023-12-31 23:59:59",
        "2023-12-31T23:59:59.5+01:00",
        pd.Timestamp("2023-12-31 13:00", tz="America/New_York"),
    ],
)
def test_a_day_in_any_form(day):
    assert set(clv.summarize(ORDERS, as_of=day)["as_of"]) == {pd.Timestamp("2023-12-31")}


@pytest.mark.parametrize(
    ("length", "text"),
    [
        (pd.Timedelta(weeks=13), "91 days"),
        (dt.timedelta(hours=36), "1.5 days"),
        (np.timedelta64(91, "D").astype("m8[ns]"), "91 days"),
        (np.timedelta64(3, "M"), "3 months"),
        ("1 quarter", "3 months"),
    ],
)
def test_a_length_of_time_in_any_form(length, text):
    pd.testing.assert_frame_equal(MODEL.predict(SUMMARY, length), MODEL.predict(SUMMARY, text))
    assert MODEL.count_probabilities(1, length) == MODEL.count_probabilities(1, text)


@pytest.mark.parametrize("wrong", [{"as_of": "2023-12-31 soon"}, {"as_of": pd.NaT}, {"as_of": "2023-02-30 10:00"}])
def test_what_is_no_day_is_refused(wrong):
    with pytest.raises(clv.SettingsError, match="is not a date"):
        clv.summarize(ORDERS, **wrong)


@pytest.mark.parametrize(("zone", "day"), [(zoneinfo.ZoneInfo("Asia/Tokyo"), 2), (dt.timezone.utc, 1)])
def test_a_zone_as_an_object(zone, day):
    log = pd.DataFrame({"customer_id": [1], "date": ["2024-01-01T20:00:00Z"], "amount": 1})
    assert clv.summarize(log, timezone=zone)["first_purchase_date"][0].day == day


@pytest.mark.parametrize(
    "text",
    [
        "ParetoNBD()",
        "ParetoNBD(correlation=True)",
        "BGNBD(purchase_covariates=['sale'], purchase_penalty=2.0, seasons={'sale': 'July'})",
        "GammaGamma(covariates='zip', penalty=1, include_first=True, categorical='zip')",
    ],
)
def test_an_estimator_shows_its_arguments(text):
    assert repr(eval(f"clv.{text}")) == text


def test_a_stored_model_given_to_the_wrong_class_names_the_right_one(tmp_path):
    histogram = clv.HistogramModel().with_params(PARAMS)
    models = [MODEL, clv.CohortFits(MODEL, {"a": MODEL}), histogram]
    for model in models:
        path = tmp_path / "new" / "folder" / "model.json"
        model.save(path)
        assert type(model).load(path).to_json() == model.to_json()
        for other in {type(each) for each in models} - {type(model)}:
            with pytest.raises(clv.StorageError, match=f"Call `{type(model).__name__}.load`"):
                other.load(path)
    with pytest.raises(clv.StorageError, match="Cannot write a model"):
        MODEL.save(path / "inside a file.json")


def test_an_error_names_a_large_id_exactly():
    row = pd.DataFrame({"customer_id": [9007199254740993], "frequency": 1, "recency": 3.0, "age": 2.0})
    with pytest.raises(clv.InputError, match="Customer '9007199254740993'"):
        MODEL.predict(row)


def test_a_cohort_called_pooled_is_kept_apart_from_all_customers():
    fits = clv.BGNBD().fit_cohorts(SUMMARY.assign(cohort=np.where(SUMMARY.index < 200, "pooled", "other")))
    assert fits.table()[["cohort", "customers"]].values.tolist() == [["other", 400], ["pooled", 200], ["(pooled)", 600]]


def test_internals_work_but_are_not_shown():
    fits = clv.CohortFits(MODEL, {})
    assert not {"estimate", "scorer", "bound", "rows", "base", "as_starts"} & {*dir(MODEL), *dir(fits)}
    assert fits.base.usable().for_cohort("any").estimate.status == "converged"


def test_importing_is_enough_to_reach_the_pipeline_and_allocates_little():
    code = """
import numpy, scipy.special, tracemalloc, clvspark
assert callable(clvspark.pipeline.run) and not hasattr(clvspark, "nothing")
tracemalloc.start()
import clvspark.models.rows
assert tracemalloc.get_traced_memory()[1] < 2**23
"""
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stderr == ""


def test_an_as_of_with_a_zone_warns_if_the_log_has_another_day_then():
    late = ORDERS.assign(date=(ORDERS["date"] + pd.Timedelta(hours=23)).dt.tz_localize("UTC"))
    with pytest.warns(UserWarning, match="taken as 2024-12-31, but in Asia/Tokyo it falls on 2025-01-01"):
        clv.summarize(late, timezone="Asia/Tokyo", as_of=late["date"].max())


@pytest.mark.filterwarnings("ignore:Could not infer format")
@pytest.mark.parametrize("as_of", ["end of 2024", SUMMARY["as_of"].where(SUMMARY.index > 0)])
def test_cohort_values_need_no_readable_as_of_but_a_forecast_by_month_does(as_of):
    summary = SUMMARY.assign(as_of=as_of)
    pd.testing.assert_frame_equal(MODEL.cohort_values(summary), MODEL.cohort_values(SUMMARY).drop(columns="as_of"))
    with pytest.raises(clv.InputError, match="all of one `as_of`"):
        MODEL.forecast(summary)


def test_a_forecast_by_month_says_where_it_stops():
    with pytest.warns(UserWarning, match="stops after 120 months"):
        MODEL.forecast(SUMMARY, "15 years")
