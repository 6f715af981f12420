"""Spark doubts the same logs as pandas does."""

import pandas as pd
import pytest

import clvspark as clv
from clvspark.io.parsing.columns_spark import ColumnReader
from clvspark.report import data_checks, distributions
from clvspark.report.same_log import require_same_log
from tests.customers.test_warnings import added, warned
from tests.validation.logs import PARETO, simulated

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def test_misleading_cells(spark):
    days = pd.date_range("2024-01-01", periods=100)
    rows = [(f"{day:%y-%b-%d}", "2,087" if i else "1,23") for i, day in enumerate(days)]
    frame = spark.createDataFrame(rows, "day string, amount string")
    reader = ColumnReader(frame, dates=["day"], numbers=["amount"])
    assert [row[0] for row in frame.select(reader.moments("day").day).collect()] == list(days.date)
    with pytest.raises(clv.InputError, match="'1,23'.*99 like it.*decimal_mark"):
        reader.numbers("amount")


def test_text_among_the_numbers_of_a_summary_is_refused(spark):
    rows = [("a", "1", "2", "9"), ("a", "0", "0", "abc")]
    summary = spark.createDataFrame(rows, "cohort string, frequency string, recency string, age string")
    with pytest.raises(clv.InputError, match="recency 0.0, age nan"):
        clv.ParetoNBD().fit_cohorts(summary)


def test_warnings_and_data_checks(spark):
    log = simulated(2000, 900)
    log = added(log[log["date"] >= "2016-06-01"], "till", pd.date_range("2016-06-01", "2017-06-18"))
    log = added(log, ["typo", "staff"], ["2016-03-01", "2017-12-01"])
    frame = spark.createDataFrame(log.assign(date=log["date"].dt.date))
    options = {"exclude_customers": ["staff", "nobody"], "cohort_period": "quarter"}
    judged = {"model": PARETO, "spend": False, **options}
    said = warned(frame, clv.validate, **judged)
    assert said == warned(log, **options)
    assert all(word in said for word in ("(nobody)", "'till'", "merge_before", "earliest_date"))

    summaries = clv.summarize(log, **options), clv.summarize(frame, **options)
    local, distributed = (data_checks.check_data(each, distributions.describe(each)) for each in summaries)
    assert local == distributed and len(local.cautions) == 3 and local.left_censored
    holdout = clv.validate(log, **judged).holdout
    require_same_log(summaries[1], holdout.as_of, holdout)
