"""The definitions of the summary, on pandas. Expected values are worked out by hand from the rows beside them."""

import datetime as dt
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from clvspark.customers.summarize import summarize
from clvspark.errors import InputError, SettingsError
from clvspark.histogram.counting import histograms

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def log(*rows, extra=()):
    return pd.DataFrame(rows, columns=["customer_id", "date", "amount", *extra])


def only(transactions, **options):
    (row,) = summarize(transactions, **{"time_unit": "day", **options}).to_dict("records")
    return row


def steady(days=400, first="2020-01-01"):
    """One new customer a day."""
    return log(*((str(i), str(day.date()), 10.0) for i, day in enumerate(pd.date_range(first, periods=days))))


def test_text_dates_newest_first():
    row = only(log(("a", "01/15/2026", 70), ("a", "12/20/2025", 60), ("a", "11/01/2025", 50)))
    assert (row["frequency"], row["recency"], row["age"]) == (2, 75, 75)
    assert (row["first_order_value"], row["mean_order_value"], row["cohort"]) == (50, 65, "2025-11")


def test_line_items_are_one_purchase_and_zero_is_a_purchase():
    row = only(log(("a", "2020-01-01", 3), ("a", "2020-01-01", 4), ("a", "2020-01-03", 0), ("a", "2020-01-09", 8)))
    assert (row["frequency"], row["first_order_value"], row["mean_order_value"]) == (2, 7, 4)


@pytest.mark.parametrize(("unit", "days"), [("day", 1), ("week", 7), ("month", 30.4375), ("year", 365.25)])
def test_age_runs_to_the_end_of_the_whole_log(unit, days):
    rows = log(("a", "2020-01-01", 1), ("a", "2020-01-11", 1), ("b", "2020-12-31", 1))
    first = summarize(rows, time_unit=unit).iloc[0]
    assert (first["recency"], first["age"]) == pytest.approx((10 / days, 365 / days), rel=1e-12)


def test_hours_run_to_the_end_of_the_local_day_across_a_clock_change():
    rows = log(("a", "2024-03-31T00:00:00+01:00", 1), ("a", "2024-03-31T03:30:00+02:00", 1))
    row = only(rows, time_unit="hour", timezone="Europe/Berlin")
    assert (row["frequency"], row["recency"], row["age"]) == (1, 2.5, 23)


@pytest.mark.parametrize(("refunds", "first", "mean"), [("net", 45, 15), ("ignore", 60, 20)])
def test_refunds_lower_the_order_they_follow_and_move_nobody_between_cohorts(refunds, first, mean):
    dates = ["2020-01-01", "2020-01-02", "2020-01-05", "2020-01-05", "2020-01-07"]
    rows = log(*zip("aaaaa", dates, [60, -15, 20, -2, -3], strict=True), ("refunds only", "2020-01-08", -1))
    row = only(rows, refunds=refunds, first_amount_breaks=[50])
    assert (row["frequency"], row["recency"], row["age"]) == (1, 4, 7)
    assert (row["first_order_value"], row["mean_order_value"]) == (first, mean)
    assert row["cohort"] == "2020-01|first_order=50+"


def test_rounding_decides_nothing():
    rows = log(*zip("aaaaa", ["2020-01-01"] * 2 + ["2020-01-02"] * 3, [0.7, 0.1, 0.1, 0.2, -0.3], strict=True))
    row = only(rows, first_amount_breaks=[0.8])  # In floating point 0.7 + 0.1 < 0.8 and 0.1 + 0.2 > 0.3.
    assert (row["segment"], row["mean_order_value"]) == ("first_order=0.8+", 0)


def test_without_amounts_there_are_no_values():
    row = only(log(("a", "2020-01-01", 1), ("a", "2020-01-02", 1)).drop(columns="amount"), amount=None)
    assert row["frequency"] == 1
    assert np.isnan([row["first_order_value"], row["mean_order_value"]]).all()


@pytest.mark.parametrize(
    ("period", "label", "start"),
    [("week", "2020-W53", "2020-12-28"), ("quarter", "2021-Q1", "2021-01-01"), ("year", "2021", "2021-01-01")],
)
def test_cohort_periods(period, label, start):
    row = only(log(("a", "2021-01-02", 1)), cohort_period=period)
    assert (row["cohort"], row["cohort_start"], row["segment"]) == (label, pd.Timestamp(start), "")


def test_labels_sort_by_time_and_amount():
    rows = [("a", "2019-12-31", 5, "x"), ("b", "2020-01-01", 5, None), ("c", "2020-01-01", 50, "x")]
    rows += [("d", "2020-01-01", 100, "x"), ("d", "2020-01-02", 1, "a")]
    options = {"merge_before": "2020-01-01", "first_amount_breaks": [100, 50], "by": "segment"}
    summary = summarize(log(*rows, extra=["segment"]), **options)
    assert list(summary["cohort"]) == [
        "(before 2020-01-01)|first_order=0..050|segment=x",
        "2020-01|first_order=0..050|segment=(missing)",
        "2020-01|first_order=050..100|segment=x",
        "2020-01|first_order=100+|segment=x",
    ]
    assert summary["cohort"].is_monotonic_increasing
    assert pd.isna(summary["cohort_start"][0]) and summary["first_segment"][3] == "x"


def test_a_signup_starts_the_clock_and_the_first_purchase_counts():
    rows = log(("a", "2020-02-03", 10, "2020-01-30"), ("a", "2020-02-09", 20, None), extra=["joined"])
    row = only(rows, signup_date="joined", purchase_dates=True)
    assert (row["cohort"], row["frequency"], row["recency"], row["mean_order_value"]) == ("2020-01", 2, 10, 15)
    assert row["repeat_purchase_dates"] == [dt.date(2020, 2, 3), dt.date(2020, 2, 9)]


@pytest.mark.parametrize("joined", ["1900-01-01", "2020-03-01"])
def test_an_impossible_signup_is_ignored_with_a_warning(joined):
    with pytest.warns(UserWarning, match="clock starts at the first purchase"):
        row = only(log(("a", "2020-02-03", 10, joined), extra=["joined"]), signup_date="joined")
    assert (row["cohort"], row["frequency"], row["age"]) == ("2020-02", 0, 0)


def test_start_and_as_of_cut_the_log():
    row = only(log(*(("a", f"2020-01-0{d}", d) for d in range(1, 9))), start="2020-01-03", as_of="2020-01-05")
    assert (row["frequency"], row["age"], row["first_order_value"], row["mean_order_value"]) == (2, 2, 3, 4.5)


def test_a_price_index_restates_amounts_but_not_cohorts(tmp_path):
    rows = log(("a", "2020-01-15", 40), ("a", "2020-02-01", 10), ("a", "2020-03-05", 10))
    (tmp_path / "cpi.csv").write_text("Date,Index\n2020-03-01,150\n2020-01-01,100\n2020-02-01,120\n2020-04-01,999\n")
    row = only(rows, price_index=tmp_path / "cpi.csv", first_amount_breaks=[50])
    assert (row["first_order_value"], row["mean_order_value"], row["segment"]) == (60, 11.25, "first_order=0..50")


@pytest.mark.parametrize(
    ("index", "message"),
    [
        ([("2020-02-01", 1)], "begins on 2020-02-01"),
        ([("2020-01-01", 0)], "above 0"),
        ([("2020-01-01", 1), ("2020-01-01", 2)], "more than once"),
    ],
)
def test_a_bad_price_index_is_refused(index, message):
    with pytest.raises(InputError, match=message):
        summarize(log(("a", "2020-01-15", 40)), price_index=pd.DataFrame(index, columns=["date", "index"]))


@pytest.mark.parametrize("typo", ["2099-01-01", "1900-01-01", "2022-01-20", "2019-01-05"])
def test_a_mistyped_date_changes_nothing(typo):
    with pytest.warns(UserWarning) as caught:
        summary = summarize(pd.concat([steady(), log(("7", typo, 10.0))]))
    assert any(typo in str(warning.message) for warning in caught)
    pd.testing.assert_frame_equal(summary, summarize(steady()))


def test_a_mistyped_date_in_a_tiny_log_stops_it_unless_the_user_vouches_for_it():
    rows = log(("a", "2020-01-01", 1), ("a", "2099-01-01", 1))
    with pytest.raises(InputError, match="2099-01-01.*latest_date"):
        summarize(rows)
    assert only(rows, latest_date="2099-12-31")["frequency"] == 1


def test_a_quiet_end_of_the_log_is_warned_of():
    with pytest.warns(UserWarning, match="almost no row is dated after 2021-02-03"):
        summarize(pd.concat([steady(), log(("7", "2021-04-03", 10.0))]), as_of="2021-04-03")
    with pytest.warns(UserWarning, match="hardly any purchases after 2021-02-03"):
        summarize(steady(), as_of="2021-12-31")


def test_a_guest_id_is_flagged_and_can_be_excluded():
    rows = pd.concat([steady(), steady().assign(customer_id="guest").sample(5000, replace=True, random_state=0)])
    with pytest.warns(UserWarning, match=r"'guest' \(5,000 rows\).*exclude_customers"):
        summarize(rows)
    pd.testing.assert_frame_equal(summarize(rows, exclude_customers=["guest"]), summarize(steady()))


def test_a_swollen_first_cohort_is_warned_of_until_it_is_merged():
    old = steady(20).sample(200, replace=True, random_state=0).assign(customer_id=[f"old{i}" for i in range(200)])
    with pytest.warns(UserWarning, match="merge_before: 2020-01-31"):
        summarize(pd.concat([steady(), old]))
    assert summarize(pd.concat([steady(), old]), merge_before="2020-01-31")["cohort"].min() == "(before 2020-01-31)"


def test_limits_and_unusable_input():
    with pytest.raises(SettingsError, match="more than 2,000 cohorts"):
        summarize(steady(2100).assign(order=range(2100)), by="order")
    with pytest.raises(SettingsError, match="limit of 2,000"):
        histograms(steady(2100), "1 day")
    with pytest.raises(InputError, match="no rows"):
        summarize(log())
    with pytest.raises(InputError, match="after as of: 400"):
        summarize(steady(), as_of="2001-01-01")
    with pytest.raises(InputError, match="This is a list, not a frame"):
        summarize([("a", "2024-01-01", 5)])


def cells(table):
    return [tuple(row) for row in table[["period", "purchases", "customers", "or_more"]].to_numpy()]


def test_histograms_count_each_customers_own_full_periods():
    days = {"a": [1, 8, 9, 10, 16], "b": [4, 5, 12], "c": [12, 13]}  # On the 16th they are 15, 12 and 4 days old.
    rows = log(*((who, f"2020-01-{day:02}", 2) for who, own in days.items() for day in own))
    table = histograms(rows, "1 week")
    assert cells(table) == [(1, 1, 2, False), (2, 2, 1, False)]
    assert set(table["period_days"]) == {7} and set(table["mean_order_value"]) == {2}
    assert histograms(rows, "1 year").empty


@pytest.mark.parametrize(
    ("least", "expected"),
    [
        (2, [(1, 0, 6, False), (1, 1, 4, False), (1, 2, 3, True)]),
        (4, [(1, 0, 6, False), (1, 1, 7, True)]),
        (7, []),
    ],
)
def test_small_cells_merge_into_an_open_top_bin(least, expected):
    repeats = [0] * 6 + [1] * 4 + [3] + [4] * 2
    rows = log(*((str(who), f"2020-01-0{1 + k}", 1) for who, n in enumerate(repeats) for k in range(n + 1)))
    assert cells(histograms(rows, "1 week", min_cell_count=least, as_of="2020-01-08")) == expected


def test_the_cdnow_sample_matches_its_published_summary():
    """The `lifetimes` package ships both the log and Fader and Hardie's summary of it, rounded to two decimals."""
    folder = Path(find_spec("lifetimes").origin).parent / "datasets"
    names = ["master_id", "customer_id", "date", "cds", "amount"]
    rows = pd.read_csv(folder / "CDNOW_sample.txt", sep=r"\s+", names=names, dtype={"date": str})
    published = pd.read_csv(folder / "cdnow_customers_summary.csv")
    summary = summarize(rows, as_of="1997-09-30")
    np.testing.assert_allclose(summary[["frequency", "recency", "age"]], published.iloc[:, 1:4], atol=0.0051)
