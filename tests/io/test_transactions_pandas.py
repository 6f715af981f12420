import datetime as dt
import decimal
import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from clvspark.config.fields import build
from clvspark.config.input import InputSettings
from clvspark.errors import InputError, SettingsError
from clvspark.io.logs.rows_pandas import parse_pandas_transactions
from clvspark.io.parsing.columns_pandas import numbers_or_text
from tests.io.spellings import AMOUNTS, COMMA_AMOUNTS, DATES


def dated(*dates):
    return [("a", date, "1") for date in dates]


def priced(*amounts):
    return [("a", "1997-01-31", amount) for amount in amounts]


def days(parsed):
    return [None if pd.isna(day) else str(day.date()) for day in parsed["day"]]


def test_date_spellings(on_pandas):
    parsed = on_pandas(dated(*DATES))
    read = [None if pd.isna(second) else str(pd.Timestamp(second, unit="s")) for second in parsed["second"]]
    assert dict(zip(DATES, read, strict=True)) == DATES
    assert days(parsed) == [moment and moment[:10] for moment in DATES.values()]
    assert list(parsed["reason"]) == [None if moment else "unreadable date" for moment in DATES.values()]


@pytest.mark.parametrize("spellings", [AMOUNTS, COMMA_AMOUNTS, {"12.50": 12.5, "12,50": 12.5}, {"$1,234": 1234.0}])
def test_amount_spellings(on_pandas, spellings):
    read = [None if np.isnan(amount) else amount for amount in on_pandas(priced(*spellings))["amount"]]
    assert dict(zip(spellings, read, strict=True)) == spellings


def test_one_later_date_settles_the_whole_column(on_pandas):
    parsed = on_pandas([("a", "11/01/2025", "50"), ("a", "12/20/2025", "60"), ("a", "01/15/2026", "70")])
    assert days(parsed) == ["2025-11-01", "2025-12-20", "2026-01-15"]
    assert (parsed["day"].max() - parsed["day"].min()).days == 75
    assert parsed["amount"][1:].mean() == 65


@pytest.mark.parametrize(
    "dates, expected",
    [
        (["03/01/24", "28/02/24"], ["2024-01-03", "2024-02-28"]),
        (["97/01/31", "98/02/01"], ["1997-01-31", "1998-02-01"]),
        (["01/01/1997", "02/02/1997"], ["1997-01-01", "1997-02-02"]),
    ],
)
def test_orders_that_the_column_settles(on_pandas, dates, expected):
    assert days(on_pandas(dated(*dates))) == expected


@pytest.mark.parametrize(
    "rows, message",
    [
        (dated("01/02/1997", "03/04/1997"), "'01/02/1997'.*1997-01-02 or 1997-02-01.*input.date_format"),
        (dated("13/02/1997", "02/13/1997"), "mixes orders.*input.date_format"),
        (dated("31.01.1997", "01/02/1997"), "'01/02/1997'"),
        (dated("24-01-03", "24-02-28"), "year-first"),
        (dated("854668800"), "epoch_seconds"),
        (priced("1,234", "5"), "'1,234'.*1.234 or 1234.*input.decimal_mark"),
        (priced("1.234", "1,5", "2.5"), "both '2.5' and '1,5'"),
        (priced("$5.00", "5.00 €"), "mixes currencies"),
        ([], "no rows"),
        ([(None, " ", None)], "no rows"),
    ],
)
def test_refusals_name_the_value_and_the_setting(on_pandas, rows, message):
    with pytest.raises(InputError, match=message):
        on_pandas(rows)


@pytest.mark.parametrize(
    "date_format, value",
    [
        ("day-first", "01/02/1997"),
        ("dd/mm/yyyy hh:mm", "1/2/97 10:00"),
        ("%m/%d/%Y %H:%M:%S", "02/01/1997 10:00:00"),
        ("ddMMyyyy", "01021997"),
        ("yyyy-dd-MM", "1997-01-02"),
        ("yy-MMM-dd", "97-Feb-01"),
        ("yyyy-MM", "1997-02"),
        ("MMM yyyy", "Feb 1997"),
        # 9893 days after 1970-01-01, which is day 25569 to a spreadsheet.
        ("epoch_seconds", str(9893 * 86400)),
        ("epoch_millis", str(9893 * 86400000)),
        ("excel", f"{9893 + 25569}.5"),
    ],
)
def test_date_format(on_pandas, date_format, value):
    assert days(on_pandas(dated(value), date_format=date_format)) == ["1997-02-01"]


def test_days_and_instants_across_changes_of_the_clocks(on_pandas):
    # New York was at -5 until 07:00 UTC on 10 March 2024, then at -4 until 06:00 UTC on 3 November.
    cases = {
        "2024-03-10T04:30:00Z": ("2024-03-09", "2024-03-10 04:30"),
        "2024-03-11T04:30:00Z": ("2024-03-11", "2024-03-11 04:30"),
        "2024-03-10 02:30:00": ("2024-03-10", "2024-03-10 07:30"),
        "2024-11-03 01:30:00": ("2024-11-03", "2024-11-03 05:30"),
        "2024-11-03 02:30:00": ("2024-11-03", "2024-11-03 07:30"),
        "2024-11-04": ("2024-11-04", "2024-11-04 05:00"),
    }
    parsed = on_pandas(dated(*cases), timezone="America/New_York")
    assert days(parsed) == [day for day, _ in cases.values()]
    assert list(parsed["second"]) == [pd.Timestamp(instant).timestamp() for _, instant in cases.values()]


def test_only_furniture_is_dropped(on_pandas):
    rows = [
        ("007", "1997-01-31", "5", None),
        (None, None, None, None),
        ("Customer ID", "DATE", "Amount", "Note"),
        ("Total", None, "15", None),
        ("Total", "1997-01-31", "5", None),
        (None, None, "5", None),
        (None, None, None, "call back"),
        ("NULL", "1997-01-31", "5", None),
        ("1.23457E+17", "1997-01-31", "5", None),
    ]
    parsed = on_pandas(rows, columns=["Customer ID", "Date", "AMOUNT", "note"])
    assert list(parsed["customer_id"][:2]) == ["007", "Total"]
    assert list(parsed["reason"]) == [None, None, *["no customer id"] * 3, "rounded customer id"]
    assert parsed["raw"][0] is None
    assert json.loads(parsed["raw"][2]) == {"Customer ID": None, "Date": None, "AMOUNT": "5", "note": None}


def test_typed_columns_keep_large_ids():
    frame = pd.DataFrame(
        {
            "customer_id": pd.array([2**53 + 1, None, 3], dtype="Int64"),
            "date": pd.to_datetime(["2024-01-01 23:30"] * 3, utc=True),
            "amount": [1.234, 1.0, np.inf],
        },
        index=[5, 5, 5],
    )
    parsed = parse_pandas_transactions(frame, InputSettings(timezone="Europe/Berlin"))
    assert list(parsed.columns) == ["customer_id", "day", "amount", "reason", "raw"]
    assert (parsed["customer_id"][0], days(parsed)[0], parsed["amount"][0]) == (2**53 + 1, "2024-01-02", 1.234)
    assert list(parsed["reason"].astype(object).fillna("")) == ["", "no customer id", "unreadable amount"]
    frame["customer_id"] = frame["customer_id"].astype(float)
    assert parse_pandas_transactions(frame, InputSettings())["reason"][0] == "rounded customer id"


def test_columns_of_mixed_objects(on_pandas):
    rows = [(7, dt.date(1997, 1, 31), decimal.Decimal("1.234")), ("7", 19970131, "2"), (7, "31 Jan 1997", 1.125)]
    parsed = on_pandas(rows)
    assert set(parsed["customer_id"]) == {"7"} and set(days(parsed)) == {"1997-01-31"}
    assert list(parsed["amount"]) == [1.234, 2, 1.125]


def test_a_log_without_amounts(on_pandas):
    with pytest.raises(InputError, match="`input.amount: null` forecasts purchases without money"):
        on_pandas([("a", "1997-01-31")], columns=["customer_id", "date"])
    assert "amount" not in on_pandas([("a", "1997-01-31")], columns=["customer_id", "date"], amount=None)


def test_numbers_or_text():
    frame = pd.DataFrame({"income": ["1,5", "NA", "2"], "region": ["1", " north", ""]})
    np.testing.assert_array_equal(numbers_or_text(frame, "income"), [1.5, np.nan, 2])
    assert list(numbers_or_text(frame, "region")) == ["1", "north", None]


def test_faults_in_the_settings_are_reported_together():
    values = {
        "path": "a.csv",
        "table": "b",
        "timezone": "Berlin",
        "delimiter": "ab",
        "encoding": "x",
        "date_format": "q",
    }
    with pytest.raises(SettingsError, match="5 faults") as error:
        build(InputSettings, values)
    assert "Did you mean Europe/Berlin?" in str(error.value)


def test_the_local_modules_do_not_import_spark():
    code = (
        "import sys, clvspark.io.files.small_files; assert 'pandas' not in sys.modules;"
        "import clvspark.io.logs.reading; assert 'pyspark' not in sys.modules"
    )
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
