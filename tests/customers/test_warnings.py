"""Logs whose faults must not pass in silence, and sound ones that must."""

import warnings

import pandas as pd
import pytest

import clvspark as clv
from tests.validation.logs import CUTOFF, PARETO, cdnow, simulated


def added(log, ids, days, amount=10.0):
    return pd.concat([log, pd.DataFrame({"customer_id": ids, "date": pd.to_datetime(days), "amount": amount})])


def warned(log, call=clv.summarize, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        call(log, **options)
    return " ".join(str(each.message) for each in caught if each.category is UserWarning)


def test_sound_logs_give_no_warning():
    seasonal = simulated(3000, 1900)
    for log in (cdnow(), cdnow()[:90], simulated(500, 700), seasonal[seasonal["date"].dt.month.between(3, 9)]):
        assert warned(log) == ""


def test_excluded_customers_change_nothing():
    log = added(cdnow(), 0, pd.date_range("1996-10-01", "1998-10-30"))
    pd.testing.assert_frame_equal(clv.summarize(log, exclude_customers=[0]), clv.summarize(cdnow()))
    assert "hardly any purchases after 1998-06-30" in warned(log, exclude_customers=[0], as_of="1998-09-30")
    assert "input.exclude_customers (00)" in warned(log, exclude_customers=["0", "00"])


def test_a_tail_of_refunds_is_a_quiet_end():
    said = warned(added(cdnow(), 1, pd.date_range("1998-07-01", "1998-09-30"), -1.0))
    assert "as_of is 1998-09-30" in said and "hardly any purchases after 1998-06-30. Only refunds" in said


@pytest.mark.parametrize(
    ("size", "rows", "day", "expected"),
    [
        (None, 108, "1999-06-15", "dated after 1998-06-30: 108 of"),
        (None, 800, "2005-01-01", "few rows are dated after 1998-06-30"),
        (90, 1, "2007-01-05", "set as_of"),
        (None, 80, "1990-01-01", "only 80 rows before 1997-01-01"),
    ],
)
def test_rows_beyond_a_silence_are_warned_of(size, rows, day, expected):
    assert expected in warned(added(cdnow()[:size], range(1, rows + 1), [day] * rows))


def test_strays_neither_hide_nor_feign_a_swollen_start():
    log = simulated(6000, 1460)
    log = log[log["date"] >= "2017-01-01"]
    advice = warned(log)
    assert "merge_before" in advice and advice in warned(added(log, "typo", ["2016-10-15"]))
    assert warned(added(cdnow(), 99999, ["1998-05-01"])) == ""
    assert warned(added(cdnow(), range(9000, 9040), pd.date_range("1997-05-01", periods=40, freq="10D"))) == ""


def test_validation_checks_the_log_as_a_summary_does():
    log = added(cdnow(), 0, pd.date_range("1997-01-01", "1998-06-30"))
    assert "buy on nearly every day: 0 (545)" in warned(log)
    assert warned(log, clv.validate, holdout=CUTOFF, model=PARETO, spend=False) == warned(log)
    with pytest.raises(clv.SettingsError, match="more than 2,000 cohorts"):
        clv.validate(cdnow().assign(key=lambda rows: rows["customer_id"]), by="key")
