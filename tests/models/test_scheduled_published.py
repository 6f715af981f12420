"""Regular buyers, periodic buyers and subscribers, on the data of their papers."""

import numpy as np
import pandas as pd
import pytest
from lifetimes import BetaGeoBetaBinomFitter
from lifetimes.datasets import load_donations

import clvspark as clv

# Fader and Hardie (2007), Table 1: of 1,000 subscribers, those left after each year.
SURVIVORS = {
    "regular": [1000, 631, 468, 382, 326, 289, 262, 241],
    "high end": [1000, 869, 743, 653, 593, 551, 517, 491],
}


def test_mbg_cnbd_on_the_grocery_log(reference):
    # The values are from a separate implementation of the paper's likelihood, and of the exact forecast.
    log = pd.read_csv(reference / "logs" / "grocery.csv.gz")
    summary = clv.summarize(log, amount=None, as_of="2006-12-31", family="mbg_cnbd")
    model = clv.MBGCNBD().fit(summary)
    assert model.params == pytest.approx({"k": 2, "r": 1.3292, "alpha": 2.8126, "a": 0.4247, "b": 0.7900}, abs=3e-4)
    found = [model.log_likelihood, *(clv.MBGCNBD(k).fit(summary).log_likelihood for k in (1, 3))]
    assert found == pytest.approx([-14978.21, -15781.94, -14996.85], abs=0.01)
    assert found[1] == pytest.approx(clv.MBGNBD().fit(summary).log_likelihood, abs=1e-4)

    forecast = model.predict(summary, "52 weeks").set_index("customer_id")["expected_purchases"]
    later = log[pd.to_datetime(log["date"]).between("2007-01-01", "2007-12-30")].drop_duplicates(
        ["customer_id", "date"]
    )
    made = later.groupby("customer_id").size().reindex(forecast.index, fill_value=0)
    assert forecast.sum() == pytest.approx(3811.5, abs=0.1)
    assert (forecast - made).abs().mean() == pytest.approx(1.3998, abs=1e-4)


def test_bg_bb_on_the_donors_of_its_paper():
    # Fader, Hardie and Shang (2010), to the digits of a separate implementation.
    donors = load_donations().rename(columns={"periods": "age"})
    model = clv.BGBB("1 year").fit(donors, weights="weights", time_unit="year")
    assert model.params == pytest.approx({"alpha": 1.2035, "beta": 0.7497, "gamma": 0.6567, "delta": 2.7834}, abs=2e-4)
    assert model.log_likelihood == pytest.approx(-33225.581, abs=1e-3)
    forecast = model.predict(donors, "5 years", time_unit="year")["expected_purchases"]
    assert forecast @ donors["weights"] == pytest.approx(12884.2, abs=0.1)
    assert [forecast.max(), *forecast[donors["frequency"] == 0]] == pytest.approx([3.7525, 0.07286], rel=1e-4)


def test_bg_bb_equals_lifetimes_where_customers_have_different_numbers_of_periods():
    rows = pd.DataFrame({"frequency": [0, 2, 1, 9, 3], "recency": [0, 2, 3, 11, 4], "age": [1, 2, 7, 12, 30]})
    params = {"alpha": 1.2, "beta": 0.75, "gamma": 0.66, "delta": 2.8}
    theirs = BetaGeoBetaBinomFitter._loglikelihood(list(params.values()), *(rows[name] for name in rows))
    ours = clv.BGBB("1 year").with_params(params, "year").row_log_likelihood(rows, time_unit="year")
    np.testing.assert_allclose(ours, theirs, rtol=1e-10)


def test_bg_bb_from_a_log_that_is_dated_by_year(reference):
    log = pd.read_csv(reference / "logs" / "annual_donors.csv.gz")
    summary = clv.summarize(log, amount=None, as_of="2001-12-31")
    model = clv.BGBB("1 year").fit(summary)
    assert model.log_likelihood == pytest.approx(-33225.581, abs=1e-3)
    assert model.predict(summary, "5 years")["expected_purchases"].sum() == pytest.approx(12884.2, abs=0.1)


@pytest.mark.parametrize(
    ("estimator", "segment", "years", "params", "log_likelihood"),
    [
        (clv.SBG, "regular", 7, {"gamma": 0.7041, "delta": 1.1820}, -1680.265),
        (clv.SBG, "high end", 7, {"gamma": 0.6681, "delta": 3.8061}, -1611.158),
        (clv.BdW, "regular", 4, {"gamma": 0.5230, "delta": 0.8943, "c": 1.1964}, -1401.383),
        (clv.BdW, "high end", 4, {"gamma": 0.2593, "delta": 1.7226, "c": 1.5844}, -1222.749),
    ],
)
def test_subscriptions_from_survivors_and_from_payments(estimator, segment, years, params, log_likelihood):
    left = SURVIVORS[segment][: years + 1]
    table = pd.DataFrame({"period": range(years + 1), "customers": left})
    paid = [(who, f"{2010 + year}-03-31") for year, count in enumerate(left) for who in range(count)]
    log = pd.DataFrame(paid, columns=["customer_id", "date"])
    summary = clv.summarize(log, amount=None, as_of=f"{2011 + years}-03-30")  # The next renewal is not yet due.
    for model in (estimator("1 year").fit_survivors(table).pooled, estimator("1 year").fit(summary)):
        assert model.params == pytest.approx(params, abs=5e-4)
        assert model.log_likelihood == pytest.approx(log_likelihood, abs=1e-3)


def test_retention_and_remaining_lifetime_have_their_closed_forms():
    # Retention is (delta + t - 1) / (gamma + delta + t - 1), and (delta + t) / (gamma - 1) periods remain.
    table = clv.SBG("1 month").with_params({"gamma": 2.5, "delta": 6.0}).retention(24).iloc[1:]
    np.testing.assert_allclose(table["retention"], (5 + table["period"]) / (7.5 + table["period"]))
    np.testing.assert_allclose(table["remaining_periods"], (6 + table["period"]) / 1.5, rtol=1e-6)
    endless = clv.SBG("1 month").with_params({"gamma": 0.9, "delta": 6.0}).retention(2)
    assert endless["remaining_periods"].isna().all() and endless["discounted_remaining_periods"].notna().all()
