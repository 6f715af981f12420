"""Closures, broken feeds and dips are the calendar's, and not the customers'."""

import datetime as dt

import numpy as np
import pandas as pd
import pytest

import clvspark as clv
from clvspark.calibration.trading import TradingCalendar
from clvspark.config.loading import load_settings
from clvspark.customers.quiet_days import Stretch
from tests.calibration.shops import AS_OF, SEASON, START, estimate, past, shop, total

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
LOG = past(shop(4000, first=np.arange(4000) * 730 // 4000))


@pytest.fixture(scope="module")
def undisturbed():
    return estimate(LOG, tested=True)


def days_before_the_end(length, normal_after=0):
    last = AS_OF - pd.Timedelta(days=normal_after)
    return last - pd.Timedelta(days=length - 1), last


def thinned(log, first, last, lost=1.0):
    return log[~log["date"].between(first, last) | (np.random.default_rng(1).random(len(log)) >= lost)]


def value_of_earlier_customers(result, day):
    return result.customers.set_index("customer_id")["clv"][LOG["customer_id"][LOG["date"] < day].unique()].sum()


def said(result, words):
    return " ".join(each for each in result.warnings if words in each)


def test_an_even_shop_has_no_closure_and_no_warning(undisturbed):
    assert not undisturbed.model.calibration.closures and not undisturbed.warnings
    assert "total_clv_if_dip_lasts" not in undisturbed.cohorts


@pytest.mark.parametrize(
    ("length", "normal_after", "lost"), [(14, 7, 1), (31, 7, 1), (91, 30, 1), (31, 7, 0.95), (92, 92, 1)]
)
def test_a_closure_is_named_and_is_not_silence(undisturbed, length, normal_after, lost):
    first, last = days_before_the_end(length, normal_after)
    result = estimate(thinned(LOG, first, last, lost))
    assert f"from {first:%Y-%m-%d} to {last:%Y-%m-%d}" in said(result, "input.closed")
    assert not said(result, "mistyped")
    expected = value_of_earlier_customers(undisturbed, first)
    assert value_of_earlier_customers(result, first) == pytest.approx(expected, rel=0.1)


@pytest.mark.parametrize(("lost", "length"), [(1.0, 31), (0.4, 70)])
def test_a_dip_at_the_end_has_both_readings(undisturbed, lost, length):
    first, last = days_before_the_end(length)
    result = estimate(thinned(LOG, first, last, lost))
    passes, lasts = result.total.iloc[0][["total_clv_if_dip_passes", "total_clv_if_dip_lasts"]]
    assert f"is {passes:,.0f} if it passes, and {lasts:,.0f} if it lasts" in said(result, "ends in a dip")
    assert lasts / passes == pytest.approx(1 - lost, abs=0.07)
    if_passes = value_of_earlier_customers(result, first) * passes / total(result)
    assert if_passes == pytest.approx(value_of_earlier_customers(undisturbed, first), rel=0.1)


def test_a_stated_closure_needs_no_warning_even_at_the_end(undisturbed):
    first, last = days_before_the_end(31)
    result = estimate(thinned(LOG, first, last), tested=True, closed=f"{first:%Y-%m-%d} to {last:%Y-%m-%d}")
    assert not result.warnings
    expected = value_of_earlier_customers(undisturbed, first)
    assert value_of_earlier_customers(result, first) == pytest.approx(expected, rel=0.1)


def test_a_stated_closure_to_come_is_in_the_plan(undisturbed):
    plan, usual = estimate(LOG, closed="2023-03-01 to 2023-03-31").revenue, undisturbed.revenue
    share = plan.set_index("month")["revenue"] / usual.set_index("month")["revenue"]
    assert share["2023-03-01"] < 0.01 and share["2023-02-01"] == pytest.approx(1, abs=0.01)


def test_a_closure_of_every_year_is_the_season():
    result = estimate(LOG[LOG["date"].dt.month != 8])
    revenue = result.revenue.set_index("month")["revenue"]
    assert revenue["2023-08-01"] < 0.05 * revenue["2023-07-01"] and not said(result, "input.closed")


def test_a_pause_in_acquisition_is_no_closure():
    paused = LOG.groupby("customer_id")["date"].transform("min").between("2021-03-01", "2021-05-31")
    assert not estimate(LOG[~paused]).model.calibration.closures


def test_a_named_family_names_the_days_that_it_takes_for_silence():
    result = estimate(thinned(LOG, *days_before_the_end(14, 7)), family="pareto_nbd")
    assert "2022-12-11 to 2022-12-24" in said(result, "Only model.family: calibrated")


def test_a_saved_model_keeps_its_closures_and_its_dip():
    result = estimate(thinned(thinned(LOG, *days_before_the_end(40, 200)), *days_before_the_end(20)))
    loaded = clv.CalibratedModel.from_json(result.model.to_json())
    assert len(loaded.calibration.closures) == 2 and loaded.calibration.dip == result.model.calibration.dip
    pd.testing.assert_frame_equal(loaded.predict(result.summary, lifecycle=True), result.customers)


def test_a_stray_last_row_does_not_set_the_day(undisturbed):
    stray = LOG.iloc[:1].assign(date=AS_OF + pd.Timedelta(days=65))
    result = estimate(pd.concat([LOG, stray]), as_of=None)
    assert total(result) == pytest.approx(total(undisturbed)) and said(result, "2023-03-06")


def test_a_segment_with_another_season_is_named():
    north, south = shop(season=SEASON), shop(season=np.roll(SEASON, 6), seed=1)
    south = south.assign(customer_id=south["customer_id"] + 10_000, country="south")
    result = estimate(past(pd.concat([north.assign(country="north"), south])), by="country")
    assert "country=north" in said(result, "differs from that of all customers")


def test_cohorts_that_really_differ_show_it():
    late = LOG.groupby("customer_id")["date"].transform("min") >= "2022-01-01"
    halved = LOG[~(late & LOG.duplicated("customer_id") & (LOG["customer_id"] % 2 == 0))]
    first, second = estimate(halved).cohorts["new_customer_clv"]
    assert second / first == pytest.approx(0.5, abs=0.15)


def test_silence_costs_value(undisturbed):
    earlier = AS_OF - pd.Timedelta(weeks=13)
    before = estimate(LOG, as_of=earlier).customers.set_index("customer_id")["clv"]
    silent = before.index.difference(LOG["customer_id"][LOG["date"] > earlier])
    assert (undisturbed.customers.set_index("customer_id")["clv"][silent] > before[silent]).mean() < 0.02


def test_yearly_donors_in_their_first_year_get_a_warning_and_a_wide_interval(undisturbed):
    rng = np.random.default_rng(0)
    who = np.append(np.arange(3000), rng.integers(0, 3000, 250))
    log = pd.DataFrame({"customer_id": who, "date": START + pd.to_timedelta(rng.integers(0, 300, len(who)), "D")})
    result = estimate(log.assign(amount=rng.gamma(4, 10, len(log))), as_of=None)
    wide, usual = ((each.total["total_clv_high"] / each.total["total_clv_low"])[0] for each in (result, undisturbed))
    assert said(result, "buy about once a year") and wide > 3 * usual


@pytest.mark.parametrize(
    ("given", "days"),
    [
        ("2024-07-01 to 2024-07-03", [(1, 3)]),
        ("2024-07-05", [(5, 5)]),
        ([[dt.date(2024, 7, 1), "2024-07-02"], "2024-07-08 TO 2024-07-09"], [(1, 2), (8, 9)]),
    ],
)
def test_the_ways_to_state_closed_days(given, days):
    expected = tuple((dt.date(2024, 7, first), dt.date(2024, 7, last)) for first, last in days)
    assert load_settings(overrides={"input.closed": given}).input.closed == expected


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ("2024-07-03 to 2024-07-01", "ends before it begins"),
        ("July", "A range is written as"),
        (["2024-07-01", "2024-09-30"], "two days or the ends of a range"),
    ],
)
def test_unclear_closed_days_are_refused(given, words):
    with pytest.raises(clv.SettingsError, match=words):
        estimate(LOG, closed=given)


@pytest.mark.parametrize("seed", range(10))
def test_the_clock_is_the_sum_of_its_days(seed):
    rng = np.random.default_rng(seed)
    edges = np.sort(rng.choice(np.arange(18_000, 19_000), 8, replace=False)).reshape(4, 2)
    stretches = [Stretch(first, last, rng.uniform(0.01, 1)) for first, last in edges]
    calendar = TradingCalendar(rng.uniform(0.5, 2, 12) if seed % 2 else None, stretches[:2], stretches[1:])
    days = np.arange(17_900, 19_200)
    np.testing.assert_allclose(7 * calendar.weeks_between(days[0] - 1, days), calendar.factors(days).cumsum())


def test_two_outages_about_a_year_apart_are_no_season():
    result = estimate(thinned(thinned(LOG, "2021-12-01", "2021-12-20"), "2022-11-25", AS_OF, lost=0.9))
    assert said(result, "ends in a dip") and said(result, "2021-12-01 to 2021-12-20")


def test_days_of_trade_between_two_closures_are_in_neither():
    result = estimate(thinned(thinned(LOG, "2022-09-01", "2022-09-20"), "2022-10-01", "2022-11-15"))
    assert list(map(str, result.model.calibration.closures)) == ["2022-09-01 to 2022-09-20", "2022-10-01 to 2022-11-15"]


def test_stated_days_with_ordinary_trade_are_doubted_or_refused():
    result = estimate(thinned(LOG, "2022-07-01", "2022-09-30"), closed="2022-07-01 to 2023-09-30")
    assert said(result, "but purchases were as usual from 2022-1")
    with pytest.raises(clv.SettingsError, match="most of the log's purchases were made then"):
        estimate(LOG, closed="2021-01-01 to 2022-12-31")


def test_a_year_of_closure_to_come_costs_that_year(undisturbed):
    found, usual = estimate(LOG, closed="2023-01-01 to 2023-12-30").total.iloc[0], undisturbed.total.iloc[0]
    lost = undisturbed.customers["horizon_clv"].sum()
    assert found["total_clv"] == pytest.approx(usual["total_clv"] - lost, rel=0.01)
    assert found["total_clv_high"] / found["total_clv_low"] < 2 * usual["total_clv_high"] / usual["total_clv_low"]


def test_a_stated_closure_before_the_last_day_is_not_blamed_on_its_dates():
    result = estimate(thinned(LOG, "2022-11-30", "2022-12-30"), closed="2022-11-30 to 2022-12-30", as_of=None)
    assert total(result) > 0 and not said(result, "mistyped")
