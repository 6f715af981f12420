import datetime as dt
import json
import random

import pandas as pd
import pytest

from clvspark.config.input import InputSettings
from clvspark.errors import InputError
from clvspark.io.logs.rows_spark import parse_spark_transactions
from clvspark.io.parsing.columns_spark import ColumnReader
from tests.io.spellings import AMOUNTS, COMMA_AMOUNTS, DATES


@pytest.fixture(params=[("true", "Asia/Tokyo"), ("false", "America/Los_Angeles")], ids=["ansi", "not ansi"])
def any_session(spark, request):
    keys = ("spark.sql.ansi.enabled", "spark.sql.session.timeZone")
    before = [spark.conf.get(key) for key in keys]
    for key, value in zip(keys, request.param, strict=True):
        spark.conf.set(key, value)
    yield spark
    for key, value in zip(keys, before, strict=True):
        spark.conf.set(key, value)


def mistyped(rng, value):
    place = rng.randrange(len(value) + 1)
    return value[:place] + rng.choice(["", *"0123456789 .,-/:+(TZe\n"]) + value[place + rng.randrange(2) :]


def random_rows(seed, amounts):
    rng = random.Random(seed)
    changes = [dt.datetime(2024, 3, 10), dt.datetime(2024, 11, 3)]
    moments = [rng.choice(changes) + dt.timedelta(minutes=rng.randrange(-600, 600)) for _ in range(300)]
    formats = ["%Y-%m-%d %H:%M:%S", "%Y-%m-%dT%H:%M:%SZ", "%d %b %Y %I:%M %p", "%Y/%m/%d %H:%M -0330"]
    dates = [*DATES, *(moment.strftime(rng.choice(formats)) for moment in moments)]
    dates += [mistyped(rng, rng.choice(dates)) for _ in range(2000)]
    prices = [*amounts, *(mistyped(rng, rng.choice(list(amounts))) for _ in range(1000))]
    ids = ["007", " 7 ", "", None, "N/A", "Total", "1.2E+17", *map(str, range(30))]
    rows = [
        (rng.choice(ids), date, prices[i % len(prices)], rng.choice([" web", "", None])) for i, date in enumerate(dates)
    ]
    return [*rows, (None,) * 4, ("Total", None, "9", None), ("Customer_ID", "Date", "x", "y"), (None, None, "9", None)]


def assert_same(on_spark, on_pandas, rows, **arguments):
    ours, theirs = on_spark(rows, **arguments), on_pandas(rows, **arguments)
    pd.testing.assert_frame_equal(ours, theirs, check_exact=True)
    return ours


def test_spark_and_pandas_agree_on_mistyped_values(any_session, on_spark, on_pandas):
    ansi = any_session.conf.get("spark.sql.ansi.enabled") == "true"
    parsed = assert_same(
        on_spark,
        on_pandas,
        random_rows(int(ansi), AMOUNTS if ansi else COMMA_AMOUNTS),
        columns=["customer_id", "date", "amount", "sales.`channel`"],
        attributes=["Sales channel"],
        timezone="America/New_York",
        date_format="day-first" if ansi else "month-first",
        decimal_mark="point" if ansi else "comma",
    )
    assert 200 < parsed["reason"].isna().sum() < len(parsed) - 200


def test_spark_and_pandas_decide_formats_alike(on_spark, on_pandas):
    amounts, signups = list(AMOUNTS), ["1996-12-31", None, "n/a", "never", "1996-12-31T23:00:00-05:00"]
    rows = [("a", date, amounts[i % len(amounts)], signups[i % 5]) for i, date in enumerate(DATES)]
    parsed = assert_same(on_spark, on_pandas, rows, columns=["customer_id", "date", "amount", "day"], signup_date="day")
    assert list(parsed["reason"][:5]) == [None, None, None, "unreadable sign-up date", None]


def test_dates_that_are_counts(on_spark, on_pandas):
    rows = [("a", value, "1") for value in ("35462.5", "35462,25", "1e30", "x")]
    parsed = assert_same(on_spark, on_pandas, rows, date_format="excel", timezone="Europe/Berlin")
    assert list(parsed["day"].dropna()) == [pd.Timestamp("1997-02-01")] * 2


@pytest.mark.parametrize(
    "rows, message",
    [
        ([("a", "01/02/1997", "1")], "'01/02/1997'.*input.date_format"),
        ([("a", "1997-01-02", "1,234")], "'1,234'.*input.decimal_mark"),
        ([(None, None, None)], "no rows"),
    ],
)
def test_refusals(on_spark, rows, message):
    with pytest.raises(InputError, match=message):
        on_spark(rows)


def test_typed_columns_follow_the_input_zone(any_session):
    frame = any_session.sql(
        "SELECT 9007199254740993 AS customer_id, TIMESTAMP'2024-03-11 03:30:00Z' AS instant, 20240310 AS packed, "
        "TIMESTAMP_NTZ'2024-03-10 23:30:00' AS wall, DATE'2024-03-10' AS date, double('nan') AS amount, 1 AS x, 2 AS X"
    )
    # On 10 March 2024 New York began at -5 and ended at -4.
    late, midnight = (pd.Timestamp(text).timestamp() for text in ("2024-03-11 03:30", "2024-03-10 05:00"))
    for name, second in {"instant": late, "wall": late, "date": midnight, "packed": midnight}.items():
        settings = InputSettings(date=name, timezone="America/New_York")
        (row,) = parse_spark_transactions(frame, settings, seconds=True).collect()
        assert row[:5] == (2**53 + 1, dt.date(2024, 3, 10), second, None, "unreadable amount")
        assert json.loads(row.raw)["customer_id"] == 2**53 + 1


def test_a_typed_table_is_read_without_patterns_shuffles_or_spare_columns(spark, tmp_path):
    spark.sql("SELECT 1 AS customer_id, DATE'2024-01-01' AS date, 2.5 AS amount, 'x' AS spare").write.parquet(
        str(tmp_path / "log")
    )
    parsed = parse_spark_transactions(spark.read.parquet(str(tmp_path / "log")), InputSettings())
    plan = spark.sql("EXPLAIN SELECT customer_id, day, amount, reason FROM {rows}", rows=parsed).collect()[0][0]
    assert "FileScan" in plan
    assert not any(word in plan for word in ("RLIKE", "regexp", "Exchange", "spare"))


def test_numbers_or_text(spark):
    frame = spark.createDataFrame([("1,5", "1", True), ("NA", " north", False)], "a string, b string, c boolean")
    reader = ColumnReader(frame, numbers=frame.columns)
    rows = frame.select(*[reader.numbers_or_text(name) for name in frame.columns]).collect()
    assert [tuple(row) for row in rows] == [(1.5, "1", 1.0), (None, "north", 0.0)]
