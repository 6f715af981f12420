"""Spark gives what pandas gives, on random logs and settings, in any row order and with one shuffle."""

import re
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from pyspark.sql import functions as F

from clvspark.histogram.counting import histograms
from clvspark.models.statistics import CALIBRATION
from clvspark.summary.steps import cohort_months, make_plan, parse_log
from clvspark.summary.summarize import log_settings, summarize

SCHEMA = "customer_id bigint, date string, amount double, channel string, joined string"


def random_log(rng):
    """Few customers and days, so that ties, same-day refunds and customers with only refunds all occur."""
    n, first = 400, pd.Timestamp("2020-12-20")
    who = rng.geometric(0.03, n)
    moments = first + pd.to_timedelta(rng.integers(0, 40, n) * 72 + rng.integers(0, 3, n) * 11, unit="h")
    joined = (first + pd.to_timedelta(who % 60 - 20, unit="D")).strftime("%Y-%m-%d %H:%M:%S")
    frame = pd.DataFrame(
        {
            "customer_id": 2**53 + who,
            "date": moments.strftime("%Y-%m-%d %H:%M:%S"),
            "amount": rng.choice([0, 0.1, 0.2, -0.3, 16.1, 33.9, 50, 120.55, -16.1], n),
            "channel": rng.choice(np.array(["web", "O'Neil/a|b", "東京", None], dtype=object), n),
            "joined": np.where(who % 5 == 0, None, joined),
        }
    )
    frame.loc[:1, "date"] = ["2099-01-01 00:00:00", "soon"]
    return frame


def random_options(rng, case):
    """Cases differ in a fixed pattern in the main switches, so that a few of them cover every choice."""
    options = {
        "time_unit": ["hour", "day", "week", "month", "year"][case % 5],
        "cohort_period": ["week", "month", "quarter", "year", "none"][(case + case // 5) % 5],
        "purchase_dates": case % 3 != 1,
        "signup_date": "joined" if case % 2 else None,
    }
    index = pd.DataFrame({"date": ["2020-01-01", "2021-01-15", "2021-03-01"], "index": [100, 104.5, 131]})
    sometimes = {
        "as_of": "2021-03-20",
        "start": "2020-12-27",
        "merge_before": "2021-01-06",
        "first_amount_breaks": [0.3, 50],
        "by": ["channel"],
        "timezone": "America/New_York",
        "exclude_customers": [2**53 + 1],
        "price_index": index,
    }
    options.update({name: value for name, value in sometimes.items() if rng.random() < 0.5})
    return options | {3: {"refunds": "ignore"}, 4: {"amount": None, "first_amount_breaks": []}}.get(case, {})


def comparable(frame, keys):
    if not isinstance(frame, pd.DataFrame):
        frame = pd.DataFrame([tuple(row) for row in frame.collect()], columns=frame.columns)
    frame = frame.sort_values(keys).reset_index(drop=True)
    for name in frame:
        if name.endswith(("_date", "_start", "as_of")):
            frame[name] = pd.to_datetime(frame[name]).astype("datetime64[ns]")
        elif name.endswith("_value"):
            frame[name] = frame[name].astype(float)
    return frame.astype(object).where(frame.notna(), None).infer_objects()


@pytest.mark.parametrize("case", range(7))
def test_spark_equals_pandas(spark, case):
    rng = np.random.default_rng(case)
    local, options = random_log(rng), random_options(rng, case)
    shuffled = spark.createDataFrame(local.sample(frac=1, random_state=case), SCHEMA)
    ansi = spark.conf.get("spark.sql.ansi.enabled")
    spark.conf.set("spark.sql.ansi.enabled", str(case % 4 < 2).lower())
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            both = [comparable(summarize(frame, **options), "customer_id") for frame in (local, shuffled)]
            pd.testing.assert_frame_equal(*both, rtol=1e-10, atol=0)
            assert both[0]["customer_id"].tolist() == both[1]["customer_id"].tolist()
            if case in (0, 1, 4, 5):
                del options["purchase_dates"]
                tables = [histograms(frame, "9 days", **options) for frame in (local, shuffled)]
                assert len(tables[0]) > 10
                pd.testing.assert_frame_equal(*(comparable(t, ["cohort", "period", "purchases"]) for t in tables))
    finally:
        spark.conf.set("spark.sql.ansi.enabled", ansi)


def test_one_shuffle_and_no_python(spark, capsys):
    log = spark.range(100).select(
        (F.col("id") % 7).alias("customer_id"),
        F.date_from_unix_date(F.col("id").cast("int") + 18_000).alias("date"),
        F.col("id").cast("double").alias("amount"),
        F.lit("web").alias("channel"),
    )
    summarize(log, by="channel", first_amount_breaks=[5], purchase_dates=True).explain()
    plan = capsys.readouterr().out
    assert re.findall(r"Exchange (\w+\(\w+)", plan) == ["hashpartitioning(customer_id"]
    assert not re.search("Python|Pandas|Arrow", plan)


@pytest.mark.parametrize(("unit", "refunds", "year"), [("week", "net", "1969"), ("hour", "ignore", "2020")])
def test_the_months_share_that_shuffle(spark, tmp_path, unit, refunds, year):
    local = random_log(np.random.default_rng(0)).iloc[2:]
    local = local.replace({"^2020": year, "^2021": str(int(year) + 1)}, regex=True)
    addresses = local["customer_id"].astype(str) + np.where(local.index % 2, "@example.com", "@Example.com")
    local.assign(customer_id=addresses).to_parquet(tmp_path / "log.parquet")
    options = {"by": "channel", "signup_date": "joined", "earliest_date": "1960-01-01"}
    settings = log_settings(time_unit=unit, refunds=refunds, **options)
    months = []
    for frame in (pd.read_parquet(tmp_path / "log.parquet"), spark.read.parquet(str(tmp_path / "log.parquet"))):
        log = parse_log(frame, settings)
        histories = log.histories(replace(make_plan(log, None, print), months=True, statistics=CALIBRATION))
        months.append(cohort_months(histories))
    pd.testing.assert_frame_equal(*months)
    histories.frame.collect()
    executed = histories.frame._jdf.queryExecution().executedPlan().toString().partition("Initial Plan")[0]
    assert sorted(re.findall(r"- (\w*Exchange) ", executed)) == ["Exchange", "ReusedExchange"]
