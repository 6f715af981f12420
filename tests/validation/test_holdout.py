"""What is held out, what is measured, and what never reaches the fit."""

import datetime as dt

import numpy as np
import pandas as pd
import pytest

import clvspark as clv
from tests.validation.logs import CUTOFF, PARETO, SPEND, by_hand, cdnow

LOG = cdnow()
# a: two orders on one day are one purchase, a free order counts, and a refund lowers the repeat spend.
# b: a refund before the second purchase belongs to the first. c: buys on the cut-off, then is only refunded.
# d is first seen in the holdout.
SMALL = by_hand(
    "a 2020-01-01 10; a 2020-01-11 20; a 2020-02-05 5; a 2020-02-05 7; a 2020-02-10 0; a 2020-02-12 -2;"
    "b 2020-01-02 30; b 2020-02-02 -30; b 2020-02-20 8;"
    "c 2020-01-01 9; c 2020-01-31 6; c 2020-02-01 -6;"
    "d 2020-02-03 50; d 2020-03-01 50"
)


def small(**options):
    return clv.validate(options.pop("log", SMALL), "2020-01-31", model=PARETO, spend=SPEND, **options)


def test_the_holdout_follows_the_definitions_of_calibration():
    result = small()
    rows = result.predictions().set_index("customer_id")
    assert rows["actual_purchases"].to_dict() == {"a": 2, "b": 1, "c": 0}  # counted by hand, as are the others
    assert rows["actual_revenue"].to_dict() == pytest.approx({"a": 10, "b": 8, "c": -6})
    assert result.new_customers == result.table().loc["new_customers", "naive"] == 1
    # One repeat purchase in 30 days, and 30 days to go.
    assert rows["naive_purchases"].to_dict() == pytest.approx({"a": 1, "b": 0, "c": 1})
    assert rows["naive_revenue"].to_dict() == pytest.approx({"a": 20, "b": 0, "c": 6})
    assert small(refunds="ignore").predictions()["actual_revenue"].tolist() == pytest.approx([12, 8, 0])


def test_holdout_revenue_is_in_the_money_of_the_cutoff():
    index = pd.DataFrame({"date": ["2020-01-01", "2020-02-01"], "index": [100, 200]})
    result = small(price_index=index)
    assert result.predictions()["actual_revenue"].tolist() == pytest.approx([5, 4, -3])  # half of those above
    pd.testing.assert_frame_equal(result.holdout.calibration, small().holdout.calibration)


def test_a_signup_date_that_turns_up_later_adds_no_purchase():
    log = SMALL.assign(joined=np.where(SMALL["date"] == "2020-02-20", "2020-01-01", None))
    rows = small(log=log, signup_date="joined").predictions()
    assert rows["actual_purchases"].tolist() == [2, 1, 0]
    assert rows["actual_revenue"].tolist() == pytest.approx([10, 8, -6])


def test_nothing_after_the_cutoff_reaches_the_fit():
    late = LOG[LOG["date"] > CUTOFF]
    changed = pd.concat(
        [
            LOG[LOG["date"] <= CUTOFF],
            late.iloc[::2].assign(amount=-3.0),
            late.iloc[1::2].assign(amount=500.0),
            late.assign(customer_id=late["customer_id"] + 10_000),
        ]
    )
    ids = changed["customer_id"].unique()
    static = pd.DataFrame({"customer_id": ids, "channel": np.where(ids > 10_000, "app", np.where(ids % 2, "b", "c"))})
    index = pd.DataFrame({"date": ["1997-01-01", "1997-06-01", "1997-10-01", "1998-06-01"], "index": [1, 1.1, 2, 3]})
    model = clv.ParetoNBD(purchase_covariates="channel")
    result = clv.validate(changed, CUTOFF, model=model, covariates=static, price_index=index, cohort_period=None)

    past = clv.summarize(LOG[LOG["date"] <= CUTOFF], price_index=index[:2], cohort_period=None)
    assert result.models["pareto_nbd"].base.params == pytest.approx(
        model.fit_cohorts(past, covariates=static).base.params, rel=1e-9
    )
    assert result.spend.base.params == pytest.approx(clv.GammaGamma().fit_cohorts(past).base.params, rel=1e-5)
    assert result.new_customers == late["customer_id"].nunique()


@pytest.mark.parametrize("cohort", ["all", "1997-02"])
def test_each_metric_equals_its_formula_on_the_predictions(cohort):
    result = clv.validate(LOG, CUTOFF, model=PARETO, spend=SPEND)
    rows, table = result.predictions(), result.table(cohort)
    rows = rows if cohort == "all" else rows[rows["cohort"] == cohort]
    for family, prefix in (("pareto_nbd", "expected"), ("naive", "naive")):
        for kind in ("purchases", "revenue"):
            forecast, actual = rows[f"{prefix}_{kind}"], rows[f"actual_{kind}"]
            found = table[family]
            assert found[f"{kind}_mae"] == pytest.approx((forecast - actual).abs().mean())
            assert found[f"{kind}_rmse"] == pytest.approx(((forecast - actual) ** 2).mean() ** 0.5)
            assert found[f"{kind}_bias"] == pytest.approx(forecast.sum() / actual.sum() - 1)
            # Ranking is by bins, so the few customers at the tenth's edge count pro rata.
            top = actual[forecast.nlargest(round(len(rows) / 10)).index].sum() / actual.sum()
            assert found[f"{kind}_top_decile_share"] == pytest.approx(top, abs=0.003 if cohort == "all" else 0.01)
    gap = rows["p_purchase"] - (rows["actual_purchases"] > 0)
    assert table.loc["p_purchase_brier", "pareto_nbd"] == pytest.approx((gap**2).mean())
    binned = gap.groupby(np.floor(rows["p_purchase"] * 10)).sum().abs().sum() / len(rows)
    assert table.loc["p_purchase_calibration_error", "pareto_nbd"] == pytest.approx(binned)


@pytest.mark.parametrize(("unit", "extra_days"), [("hour", 1), ("month", 0)])
def test_the_time_unit_does_not_change_what_is_held_out(unit, extra_days):
    weekly = clv.summarize(LOG, as_of=CUTOFF)
    weekly["age"] += extra_days / 7  # With hours, ages run to the end of the cut-off's day.
    expected = clv.ParetoNBD().fit(weekly).predict(weekly, "39 weeks")["expected_purchases"].sum()
    table = clv.validate(LOG, CUTOFF, time_unit=unit, cohort_period=None, amount=None).table()["pareto_nbd"]
    assert table["purchases_actual"] == 1882  # as CLVTools 0.12.1 counts them
    assert table["purchases_predicted"] == pytest.approx(expected, rel=1e-3)
    assert "revenue_mae" not in table


def test_the_default_holdout_is_the_horizon_up_to_a_third_of_the_log():
    assert clv.validate(LOG, model=PARETO, spend=False).holdout.days == 175  # 545 days / 3, in whole weeks
    longer = by_hand("a 2010-01-01 1; a 2010-02-01 1; a 2010-07-01 1; a 2011-06-01 1; a 2014-01-01 1")
    assert clv.validate(longer, model=PARETO, spend=False).holdout.days == 364
    assert clv.validate(LOG, "39 weeks", model=PARETO, spend=False).cutoff == dt.date(1997, 9, 30)


def test_a_holdout_without_purchases_has_no_bias():
    log = by_hand("a 2020-01-01 1; a 2020-01-05 1; b 2020-03-01 1")
    table = small(log=log).table()["pareto_nbd"]
    assert table["purchases_actual"] == 0
    assert table[["purchases_bias", "revenue_top_decile_share"]].isna().all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"holdout": "2 years"}, "2 years is as long as the data or longer.*2020-01-01 to 2020-03-01"),
        ({"holdout": "2019-06-01"}, "leaves nothing to fit"),
        ({"holdout": "2020-01-05"}, "leaves nothing to fit: up to then 3 customers made no repeat purchase"),
        ({"holdout": "2020-03-01"}, "holds no whole day"),
        ({"holdout": 26}, "neither a duration nor a date"),
        ({"model": clv.GammaGamma()}, "not a model of purchases"),
        ({"model": "best"}, "not a model of purchases"),
        ({"model": [PARETO, PARETO]}, "a name of its own"),
        ({"model": {"naive": PARETO}}, "a name of its own"),
        ({"spend": PARETO}, "not a model of spend"),
        ({"spend": SPEND, "amount": None}, "amount is None"),
        ({"horizon": "1 week"}, "no argument horizon"),
    ],
)
def test_a_mistake_is_explained(arguments, message):
    with pytest.raises(clv.ClvsparkError, match=message):
        clv.validate(SMALL, **arguments)


def test_a_model_that_may_have_seen_the_holdout_is_refused():
    with pytest.raises(clv.SettingsError, match="may have seen the holdout"):
        clv.validate(LOG, model=clv.BGNBD().fit(clv.summarize(LOG)))


def test_the_best_model_wins_and_a_tie_goes_to_the_earlier():
    worse, hair = (clv.ParetoNBD().with_params(PARETO.params | {"r": r}) for r in (3.0, PARETO.params["r"] * 1.001))
    result = clv.validate(LOG, CUTOFF, model={"worse": worse, "first": PARETO, "hair": hair}, spend=False)
    errors = result.table().loc["purchases_rmse"]
    assert errors["hair"] < errors["first"] < errors["worse"]
    assert result.best == "first"
    assert "a tie goes to the earlier" in result.reason


def test_a_candidate_that_the_covariates_rule_out_is_left_out_with_the_reason():
    options = {"dropout_covariates": "summer", "seasons": {"summer": "June to August"}}
    result = clv.validate(LOG, CUTOFF, model=[clv.BGNBD(**options), clv.MBGNBD()], spend=False, cohort_period=None)
    assert result.best == "mbg_nbd"
    assert "varies over time" in result.left_out["bg_nbd"]
