"""Columns in which a few cells, or a likely spelling, could decide wrongly for all."""

import numpy as np
import pandas as pd
import pytest

import clvspark as clv
from clvspark.io.parsing.columns_pandas import parse_dates, parse_numbers


def numbers(values, **source):
    return parse_numbers(pd.DataFrame({"x": values}), "x", **source).tolist()


def dates(values):
    return parse_dates(pd.DataFrame({"x": values}), "x").tolist()


@pytest.mark.parametrize(("usual", "stray"), [("2,087", "1,23"), ("1.250", "12.5"), ("1.250 €", "12.5 €")])
def test_a_stray_cell_does_not_choose_the_decimal_mark(usual, stray):
    with pytest.raises(clv.InputError, match=f"{stray!r}.*3,000 like it.*decimal_mark"):
        numbers([usual] * 3000 + [stray])


def test_three_decimals_are_read_where_many_values_are_shorter():
    values = (np.arange(1000, 9000) / 1000).tolist()
    assert numbers([f"{value:g}" for value in values]) == values
    assert numbers(["1.250"] * 3000 + ["12.5"] * 60)[0] == 1.25  # Cells count, not distinct values.


@pytest.mark.parametrize("pattern", ["%y-%b-%d", "%d-%b-%y", "%d %b %y", "%y%b%d", "%y-%b-%d 10:30"])
@pytest.mark.parametrize("start", ["1997-01-01", "1999-06-01", "2024-01-01"])
def test_the_column_decides_whether_a_named_month_follows_the_day_or_the_year(pattern, start):
    days = pd.date_range(start, periods=400)
    assert dates(days.strftime(pattern)) == days.tolist()


@pytest.mark.parametrize(
    "values",
    [
        ["24-Jan-15", "24-Feb-20", "24-Mar-03"],
        pd.date_range("2020-01-01", periods=60, freq="MS").strftime("%y-%b-%d"),
        pd.date_range("2020-01-01", periods=60, freq="MS").strftime("%d-%b-%y"),
        ["31-Jan-97", "97-Jan-31"],
        [*pd.date_range("2024-01-01", periods=200).strftime("%y-%b-%d"), "24-Jan-45"],
    ],
)
def test_an_open_order_of_day_and_year_is_refused(values):
    with pytest.raises(clv.InputError, match="date_format"):
        dates(values)


def test_float_ids_among_objects_are_checked_for_lost_digits():
    ids = pd.Series([float(2**53), 2**53 + 2, 5.0], dtype=object)
    with pytest.raises(clv.InputError, match="rounded customer id: 1"):
        clv.summarize(pd.DataFrame({"customer_id": ids, "date": "2024-01-01", "amount": 1}))
